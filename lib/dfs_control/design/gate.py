"""Shaped pulses that make a logical gate in spite of the noise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfs_control.design.bandwidth import warn_if_too_wide
from dfs_control.design.controls import controls_within, rf_within
from dfs_control.design.durations import first_duration
from dfs_control.design.grid import Gridding
from dfs_control.design.judge import judge, unjudged
from dfs_control.design.limits import peak_within, refuse_a_slow_probe, refuse_the_impossible
from dfs_control.design.reach import refuse_the_unreachable
from dfs_control.design.report import Design
from dfs_control.design.search import Search
from dfs_control.design.shaper import Shaper
from dfs_control.design.strategy import default_work, search_from, search_from_scratch
from dfs_control.design.task import Task
from dfs_control.design.textbook import best_of_the_textbook
from dfs_control.model import checks as check
from dfs_control.model.checks import Distribution
from dfs_control.model.codes import Code
from dfs_control.model.noise import Noise, noise_list
from dfs_control.model.sequences import Delay, Sequence, as_sequence
from dfs_control.model.system import AnySystem, System
from dfs_control.model.targets import Gate
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.neighbours import Simulated, given_matrices, simulated
from dfs_control.nmr.other_nuclei import static_error
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.methods import MAX_CHANNEL
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.threads import one_thread

MAX_STATES = 64  # that the code can reach; the search holds a d×d propagator for every step
MAX_SIZE = 1024  # the largest d·m, which is also the limit of the exact method that makes the report
_ITERATIONS = 2000  # of a search on a molecule without a spectrometer, by default
_ADVICE = "more iterations, another duration or stronger controls may help"  # if a target is missed


def _duration(duration: float | None, first: Sequence | None) -> float | None:
    """The duration that is given, or else that of the starting pulse, or None if the search is to choose it."""
    if duration is None and first is None:
        return None
    duration = check.positive("duration", first.duration if duration is None and first else duration)
    if first is not None and not math.isclose(first.duration, duration):
        raise ValueError(f"start must last the duration, {duration:g} s, but lasts {first.duration:g} s")
    return duration


class Request(NamedTuple):
    """What a gate is wanted for. The fields are arguments of `design_gate`."""

    system: AnySystem
    code: Code
    gate: Gate
    noise: Noise
    spectrometer: Spectrometer | None = None
    rf_scales: Distribution = None
    offsets_hz: Distribution = None


class PulseOptions(NamedTuple):
    """What kind of pulse is wanted. The fields are arguments of `design_gate`."""

    duration: float | None
    max_amplitude_hz: float | None
    bandwidth_hz: float | None = None
    steps: int | None = None
    start: Sequence | Design | None = None
    seed: int = 0
    limits_hz: Mapping[Any, Any] | None = None


def _on_a_molecule(request: Request, pulse: PulseOptions, part: Simulated) -> Gridding:
    lab = request.spectrometer
    if pulse.limits_hz is not None:
        raise ValueError(
            "limits_hz needs the named controls of a System: give molecule.to_system(), or max_amplitude_hz"
        )
    if 2**part.system.spins > MAX_STATES:
        raise TooLarge(f"design_gate is limited to 6 spins and d·m ≤ {MAX_SIZE}, got {part.system.spins} spins")
    conditions = Conditions(part.noise(request.noise), request.rf_scales, lab, request.offsets_hz, part.patterns)
    task = Task(part.system, part.code, request.gate, conditions, rf_is_continuous=bool(lab and lab.rf_scales))
    return Gridding(task, rf_within(peak_within(pulse.max_amplitude_hz, lab)), lab=lab)


def _on_a_system(request: Request, pulse: PulseOptions, first: Sequence | None) -> Gridding:
    system = request.system
    if not isinstance(system, System):
        raise check.refuse("system", "of type SpinSystem or System", system)
    if any(
        each is not None
        for each in (request.spectrometer, request.rf_scales, request.offsets_hz, pulse.max_amplitude_hz)
    ):
        raise ValueError(
            "max_amplitude_hz, spectrometer, rf_scales and offsets_hz are only for NMR, and need a SpinSystem; "
            "a System takes limits_hz, and a spread is static noise, such as ControlNoise(control, rms, tau_c=inf)"
        )
    controls = controls_within(system, pulse.limits_hz)
    if first:
        controls.check_start(system, first)
    if pulse.bandwidth_hz and (np.abs(controls.middle_hz) > controls.span_hz).any():
        raise ValueError("with bandwidth_hz a pulse rises from zero, so every limit must allow zero")
    return Gridding(Task(system, request.code, request.gate, Conditions(request.noise)), controls)


def _refuse_at_once(gridding: Gridding, duration: float | None, target_error: float) -> None:
    """Raise ValueError if the problem is too large, or no pulse could meet the request."""
    task = gridding.task
    d = len(gridding.target.start.states)
    logical = task.encoding.logical
    if d > MAX_STATES or d * logical > MAX_SIZE or len(task.encoding.states) * logical > MAX_CHANNEL:
        raise TooLarge(
            f"design_gate is limited to 6 spins, or d ≤ {MAX_STATES} states that the code can reach, and "
            f"d·m ≤ {MAX_SIZE}; got d = {d} and a code of m = {logical} states"
        )
    if task.is_on_molecule:
        refuse_the_impossible(task, duration, gridding.peak_hz, target_error, has_spectrometer=bool(gridding.lab))
    elif not any(gridding.ranges_hz[1:]):
        raise ValueError("this gate is out of reach of these controls: none of them acts on the code")
    refuse_the_unreachable(gridding.target, gridding.hamiltonians, duration)


@one_thread()
def _checked_start(gridding: Gridding, duration: float | None, search: Search, effort: float) -> float:
    """The duration of the first pulse, once the request has been checked. It also sets the work of the search."""
    task = gridding.task

    def playable(time: float) -> Shaper:
        if task.is_on_molecule:
            refuse_a_slow_probe(task.system, gridding.peak_hz, task.conditions, time)
        return gridding.shaper(time)

    shaper = playable(duration) if duration and task.is_on_molecule else None  # That is refused first.
    _refuse_at_once(gridding, duration, search.target)
    duration = duration or first_duration(gridding)
    shaper = shaper or playable(duration)
    if gridding.first:
        gridding.controls.waveform(gridding.first, 1)  # it refuses a start that has no waveform
    if search.max_iterations == math.inf:
        search.max_work = effort * default_work(task, shaper)
    return duration


def _describe(gridding: Gridding, duration: float | None, seed: int, sequence: Sequence) -> dict[str, Any]:
    """The designer's own settings, as a report stores them."""
    controls = gridding.controls
    limits = zip(controls.names, controls.middle_hz.tolist(), controls.span_hz.tolist(), strict=True)
    limits_hz = {name: [middle - span, middle + span] for name, middle, span in limits}
    return {
        "designer": "design_gate",
        "duration": duration or sequence.duration,
        **({"max_amplitude_hz": gridding.peak_hz} if gridding.task.is_on_molecule else {"limits_hz": limits_hz}),
        "bandwidth_hz": gridding.bandwidth_hz,
        "steps": sum(not isinstance(step, Delay) for step in sequence),
        "continued": gridding.first is not None,
        "seed": seed,
    }


@one_thread()
def _candidates(search: Search, gridding: Gridding, duration: float, seed: int) -> list[Sequence]:
    """The search's best pulse once it is rounded, and any start, since a lower cost need not be a lower exact error."""
    candidates = []
    points = [point for point in search.points if point.value < math.inf]
    if points:
        best = min(points, key=lambda point: point.cost.once_rounded(point.x))
        candidates.append(best.cost.shaper.sequence(best.x))
    if gridding.first or not points:
        shaper = gridding.shaper(duration)
        x = shaper.fit(gridding.first) if gridding.first else shaper.random(np.random.default_rng(seed))
        candidates.append(shaper.sequence(x))
    return candidates


def run_design(
    request: Request, pulse: PulseOptions, search: Search, *, effort: float = 1.0, report_if_interrupted: bool = True
) -> Design:
    """`design_gate` with its arguments in groups. A search with no `iterations` gets `effort` × the default work."""
    first = None if pulse.start is None else as_sequence(pulse.start, "start")
    seed = check.integer("seed", pulse.seed)
    duration = _duration(pulse.duration, first)
    bandwidth_hz = None if pulse.bandwidth_hz is None else check.positive("bandwidth_hz", pulse.bandwidth_hz)
    flips_error = None
    if isinstance(request.system, SpinSystem):
        part = simulated(request.system, request.code, given_matrices(Sequence(), noise_list(request.noise)))
        gridding = _on_a_molecule(request, pulse, part)
        on_all_spins = Conditions(request.noise, request.rf_scales, request.spectrometer)
        flips_error = partial(static_error, part, conditions=on_all_spins)
    else:
        gridding = _on_a_system(request, pulse, first)
    gridding = replace(gridding, bandwidth_hz=bandwidth_hz, steps=pulse.steps, first=first)
    task = gridding.task
    start_duration = _checked_start(gridding, duration, search, effort)

    textbook = None
    with search.running("gate"):
        textbook = best_of_the_textbook(gridding, duration, longest=duration or 2 * start_duration)
        if first is None:
            search_from_scratch(search, gridding, duration, textbook, np.random.default_rng(seed))
        else:
            search_from(search, gridding, start_duration, np.random.default_rng(seed))

    candidates = _candidates(search, gridding, start_duration, seed)
    describe = partial(_describe, gridding, duration, seed)
    if search.stopped == "interrupted" and not report_if_interrupted:
        return unjudged(task, search, candidates[0], describe)
    if gridding.lab and bandwidth_hz:
        warn_if_too_wide(candidates[0], bandwidth_hz)
    is_any_shape_allowed = pulse.steps is None and bandwidth_hz is None
    return judge(task, search, candidates, describe, _ADVICE, flips_error, textbook, is_any_shape_allowed)


def design_gate(
    system: AnySystem,
    code: Code,
    gate: Gate,
    noise: Noise,
    duration: float | None = None,
    max_amplitude_hz: float | None = None,
    *,
    limits_hz: Mapping[Any, Any] | None = None,
    spectrometer: Spectrometer | None = None,
    rf_scales: Distribution = None,
    offsets_hz: Distribution = None,
    bandwidth_hz: float | None = None,
    steps: int | None = None,
    start: Sequence | Design | None = None,
    seed: int = 0,
    iterations: int | None = None,
    time_budget: float | None = None,
    target_error: float | None = None,
    progress: bool = True,
) -> Design:
    """Design a shaped pulse of equal steps that makes a logical gate on a code, against the noise.

    A damped Gauss-Newton search minimises the cost::

        coherent error (which includes leakage) + second-order noise error + first-order error from jumps

    averaged over any RF scales, carrier offsets and states of undriven nuclei. RF starts and ends smoothly. The search
    ends after `iterations`, after `time_budget`, at `target_error`, or on an interrupt, and returns its best pulse so
    far. The report then simulates that pulse by the exact method.

    It first tries the textbook: a plain delay, and XY8 trains on a molecule or a few square pulses on a `System`. The
    best of those is ``report.rival``. If it beats the search, and neither `steps` nor `bandwidth_hz` is given, it is
    returned in place of the search's pulse.

    Parameters
    ----------
    system : SpinSystem or System
        The system. The code may reach at most 64 states, which is 6 spins.
    code : Code
        The subspace or subsystem, with m logical states and d·m ≤ 1024.
    gate : array_like, UpToZ or Code
        The logical unitary, of shape (m, m). To prepare a state from logical 0, give only the first column, with shape
        (m, 1). The first few columns may be given too. ``UpToZ(gate)`` leaves z rotations of each qubit free. Another
        `Code` asks for an encoder, which takes each logical state of `code` to that of the other.
    noise : OUNoise, ControlNoise, a list of them, or None
        The independent noise sources. None gives a noise-blind design.
    duration : float, optional
        The length of the gate in seconds, including any dead times; by default that of `start`. With neither, the
        search chooses the best of the durations that its budget lets it try. If that is the shortest or the longest
        of them, ``report.stopped`` says so, or names the budget that ran out.
    max_amplitude_hz : float, optional
        The largest RF amplitude on a molecule, in Hz; by default the spectrometer's peak.
    limits_hz : mapping, optional
        The controls of a `System` that may be used, each with its ``(lowest, highest)`` amplitude in Hz, or with one
        number for its largest size. A tuple of names shares a limit on the length of its vector, and ``"1H"`` stands
        for ``("1H.x", "1H.y")``. A control without a limit is off.
    spectrometer : Spectrometer, optional
        The pulse is then smooth, keeps all its limits, allows for its probe and RF profile, and is rounded to its
        resolution. Its RF scales are taken for samples of a continuous profile. A request that no pulse could meet is
        refused.
    rf_scales : mapping of float to float, optional
        Factors on the RF amplitude, and their weights. Unlike a spectrometer's, they are meant as they are.
    offsets_hz : mapping of float to float, optional
        Offsets of the carrier in Hz, and their weights.
    bandwidth_hz : float, optional
        The steps as played keep 99.9 % of their power within this distance of the carrier, in Hz. That takes some 24
        steps in each ``1 / bandwidth_hz``, which is then the default.
    steps : int, optional
        The number of steps: up to 4000, and at least 16 of RF. By default it follows from the duration, the amplitude
        and the shifts, or from `start`.
    start : Sequence or Design, optional
        A pulse of the same duration, at which the search begins. By default it begins at a random pulse.
    seed : int, optional
        The seed of the random pulses. It fixes the result on one machine.
    iterations : int, optional
        The most iterations of the search, over all its descents. The default is a fixed amount of work, which takes
        about 30 s on four spins. For a molecule without a `spectrometer` it is 2000.
    time_budget : float, optional
        The most seconds for the search. If they run out, ``report.stopped`` says so, and the pulse depends on the
        machine's speed. The report follows, and takes time of its own.
    target_error : float, optional
        The mean error 1 - F at which the search stops.
    progress : bool, optional
        Whether to show progress bars, one for the search and one for the report.

    Returns
    -------
    Design
        The pair ``(sequence, report)``.

    Raises
    ------
    ValueError
        If an argument is invalid, the problem is too large, a symmetry puts the gate out of the controls' reach, or no
        pulse could meet the request on the spectrometer.

    Warns
    -----
    AccuracyWarning
        If the search stalls at an error above 0.05, or the pulse misses `target_error` or fails between the given RF
        scales or offsets. Also if the report is interrupted,
        fails or would far outlast the budget: the pulse is then returned with a rougher report. The
        warning carries the result as ``.design``.
    UserWarning
        If the steps are too few to use the bandwidth, or the spectrometer's rounding breaks that limit.

    Examples
    --------
    >>> import dfs_control as dfs
    >>> pair = dfs.SpinSystem([300, -300], {(0, 1): 50})
    >>> x90 = dfs.pauli_rotation("x", np.pi / 2)
    >>> noise = dfs.OUNoise(rms_hz=30, tau_c=1e-3)
    >>> sequence, report = dfs.design_gate(
    ...     pair, dfs.pair_code(1), x90, noise, duration=10e-3, max_amplitude_hz=5e3, target_error=1e-2, progress=False
    ... )
    >>> len(sequence), report.error < 1e-2
    (100, True)
    """
    if iterations is None and spectrometer is None and isinstance(system, SpinSystem):
        iterations = _ITERATIONS
    search = Search(iterations, time_budget, target_error, progress)
    request = Request(system, code, gate, noise_list(noise), spectrometer, rf_scales, offsets_hz)
    pulse = PulseOptions(duration, max_amplitude_hz, bandwidth_hz, steps, start, seed, limits_hz)
    return run_design(request, pulse, search)
