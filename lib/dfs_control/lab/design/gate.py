"""Shaped pulses that make a logical gate in spite of the noise."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.lab.design.bandwidth import warn_if_too_wide
from dfs_control.lab.design.descent import Descent
from dfs_control.lab.design.durations import first_duration
from dfs_control.lab.design.grid import Gridding
from dfs_control.lab.design.judge import judge, unjudged
from dfs_control.lab.design.limits import peak_within, refuse_a_slow_probe, refuse_the_impossible
from dfs_control.lab.design.search import Search
from dfs_control.lab.design.shaper import Shaping
from dfs_control.lab.design.strategy import default_work, polish, search_from_scratch
from dfs_control.lab.design.task import Task
from dfs_control.model import checks as check
from dfs_control.model.checks import Array, Distribution
from dfs_control.model.codes import Code
from dfs_control.model.design import Design
from dfs_control.model.noise import Noise, dephasing_only
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.dynamics import encoding_on
from dfs_control.nmr.neighbours import Simulated, simulated
from dfs_control.nmr.other_nuclei import static_error
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.threads import one_thread

MAX_SPINS = 6  # the search holds a d×d propagator for every step
_ITERATIONS = 2000  # of a search without a spectrometer, by default
_ADVICE = "more iterations, another duration or more RF may help"  # if a target is missed
MAX_SIZE = 1024  # the largest d·m, which is also the limit of the exact method that makes the report


def _task(part: Simulated, gate: ArrayLike, conditions: Conditions) -> Task:
    """The task of making a gate or, if only its first columns are given, of preparing those states."""
    system = part.system
    encoding = encoding_on(system, part.code)
    isometry = encoding.states
    if system.spins > MAX_SPINS or isometry.size > MAX_SIZE:
        raise TooLarge(f"design_gate is limited to {MAX_SPINS} spins and d·m ≤ {MAX_SIZE}, got shape {isometry.shape}")
    columns = check.isometry("gate", gate, "unitary, or the first columns of a unitary")
    rows, count = columns.shape
    prepares_states = count < rows and rows == isometry.shape[1] and encoding.gauge == 1
    if prepares_states:
        initial = Code(isometry[:, :count])
        final = Code(isometry @ columns)
        return Task(system, initial, np.eye(count), conditions, end=final, prepared_in=Code(isometry))
    return Task(system, part.code, check.unitary("gate", gate, encoding.logical), conditions)


def _starting_pulse(start: Sequence | Design | None) -> Sequence | None:
    if start is None:
        return None
    sequence = start.sequence if isinstance(start, Design) else start
    return check.instance("start", sequence, Sequence)


def _duration(duration: float | None, first: Sequence | None, spectrometer: Spectrometer | None) -> float | None:
    """The duration that is given, or else that of the starting pulse, or None if the search is to choose it."""
    if duration is None and first is None:
        if spectrometer is None:
            raise ValueError("give a duration, or a spectrometer for which to choose one")
        return None
    if duration is None and first:
        duration = first.duration
    duration = check.positive("duration", duration)
    if first is not None and not math.isclose(first.duration, duration):
        raise ValueError(f"start must last the duration, {duration:g} s, but lasts {first.duration:g} s")
    return duration


@one_thread()
def _best_pulse(search: Search) -> Sequence:
    """Of the search's best point and the ends of its descents, the pulse that is best once it is rounded."""
    finalists = [(search.best_cost_function, search.best), *search.finalists]
    cost, x = min(finalists, key=lambda finalist: finalist[0].once_rounded(finalist[1]))
    sequence: Sequence = cost.shaper.sequence(x)
    return sequence


def _candidates(search: Search, shaper: Shaping, x: Array, continued: bool) -> list[Sequence]:
    """The search's best pulse, and the start x if it was given, since a lower cost need not be a lower exact error."""
    candidates = [_best_pulse(search) if search.best_cost_function else shaper.sequence(x)]
    if continued:
        candidates.append(shaper.sequence(x))
    return candidates


class Request(NamedTuple):
    """What a gate is wanted for. The fields are arguments of `design_gate`."""

    system: SpinSystem
    code: Code
    gate: ArrayLike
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


def _requested_task(request: Request, part: Simulated) -> Task:
    lab = request.spectrometer
    noise = dephasing_only(request.noise, "design_gate")
    if part.code is not None and part.code.gauge_populations is not None:
        raise ValueError("design_gate takes the gauge to be fully mixed, so the code cannot have gauge_populations")
    conditions = Conditions(part.noise(noise), request.rf_scales, request.offsets_hz, lab, part.patterns)
    return _task(part, request.gate, conditions)._replace(rf_is_continuous=bool(lab and lab.rf_scales))


def run_design(
    request: Request, pulse: PulseOptions, search: Search, *, effort: float = 1.0, report_if_interrupted: bool = True
) -> Design:
    """`design_gate` with its arguments in groups. A search with no `iterations` gets `effort` × the default work."""
    lab = request.spectrometer
    part = simulated(request.system, request.code)
    task = _requested_task(request, part)
    first = _starting_pulse(pulse.start)
    seed = check.integer("seed", pulse.seed)
    duration = _duration(pulse.duration, first, lab)
    peak_hz = peak_within(pulse.max_amplitude_hz, lab)
    bandwidth_hz = None if pulse.bandwidth_hz is None else check.positive("bandwidth_hz", pulse.bandwidth_hz)
    gridding = Gridding(task, peak_hz, bandwidth_hz=bandwidth_hz, steps=pulse.steps, first=first, lab=lab)

    with one_thread():
        start_duration = duration or first_duration(gridding)
        refuse_a_slow_probe(task.system, peak_hz, task.conditions, start_duration)
        shaper = gridding.shaper(start_duration)
        if lab:
            refuse_the_impossible(task, duration, peak_hz, search.target)
        x = shaper.random(np.random.default_rng(seed)) if first is None else shaper.fit(first)
        if search.max_iterations == math.inf:
            search.max_work = effort * default_work(task, shaper)

    with search.running("gate", x):
        if first is None:
            search_from_scratch(search, gridding, duration, np.random.default_rng(seed))
        else:
            polish(Descent(search, task, shaper, start_duration, x, surrogate=False))

    candidates = _candidates(search, shaper, x, continued=first is not None)
    settings = {
        "designer": "design_gate",
        "duration": duration or candidates[0].duration,
        "max_amplitude_hz": peak_hz,
        "bandwidth_hz": bandwidth_hz,
        "steps": sum(isinstance(step, Pulse) for step in candidates[0]),
        "continued": first is not None,
        "seed": seed,
    }
    if search.stopped == "interrupted" and not report_if_interrupted:
        return unjudged(task, search, candidates[0], settings)
    if lab and bandwidth_hz:
        warn_if_too_wide(candidates[0], bandwidth_hz)
    flips_error = partial(static_error, part, conditions=Conditions(request.noise, request.rf_scales, spectrometer=lab))
    return judge(task, search, candidates, settings, advice=_ADVICE, flips_error=flips_error)


def design_gate(
    system: SpinSystem,
    code: Code,
    gate: ArrayLike,
    noise: Noise,
    duration: float | None = None,
    max_amplitude_hz: float | None = None,
    *,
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

        coherent error (which includes leakage) + second-order noise error + relaxation error

    averaged over the RF scales, the carrier offsets and the states of any undriven nuclei. The pulse starts and ends
    smoothly. The search ends after `iterations`, after `time_budget`, at `target_error`, or on an interrupt, and
    returns its best pulse so far. The report then simulates that pulse by the exact method.

    Parameters
    ----------
    system : SpinSystem
        The molecule. At most 6 spins are simulated together.
    code : Code
        The subspace or subsystem of the logical qubits, with an isometry of shape (d, m) and d·m ≤ 1024.
    gate : array_like
        The logical unitary, of shape (m, m), or (m/g, m/g) with a gauge of dimension g. To prepare a state from
        logical 0, give only the first column, with shape (m, 1). The first few columns may be given too.
    noise : OUNoise, list of OUNoise or None
        The independent noise sources. None gives a noise-blind design.
    duration : float, optional
        The length of the gate in seconds, including any dead times; by default that of `start`. With neither, a
        `spectrometer` is needed, and the search chooses the best of the durations that its budget lets it try. If
        that is the shortest or the longest of them, ``report.stopped`` says so, or names the budget that ran out.
    max_amplitude_hz : float, optional
        The largest RF amplitude, in Hz; by default the spectrometer's peak.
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
        The number of steps, from 16 to 4000. By default it follows from the duration, the amplitude and the shifts,
        or from `start`.
    start : Sequence or Design, optional
        A pulse of the same duration, at which the search begins. By default it begins at a random pulse.
    seed : int, optional
        The seed of the random pulses. It fixes the result on one machine.
    iterations : int, optional
        The most iterations of the search, over all its descents. The default is 2000. With a `spectrometer` it is a
        fixed amount of work instead, which takes about 30 s on four spins.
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
        If an argument is invalid, the problem is too large, or no pulse could meet the request on the spectrometer.

    Warns
    -----
    AccuracyWarning
        If the pulse misses `target_error`, or fails between the given RF scales or offsets. Also if the report is
        interrupted, fails or would far outlast the budget: the pulse is then returned with a rougher report. The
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
    if iterations is None and spectrometer is None:
        iterations = _ITERATIONS
    search = Search(iterations, time_budget, target_error, progress)
    request = Request(system, code, gate, noise, spectrometer=spectrometer, rf_scales=rf_scales, offsets_hz=offsets_hz)
    pulse = PulseOptions(duration, max_amplitude_hz, bandwidth_hz=bandwidth_hz, steps=steps, start=start, seed=seed)
    return run_design(request, pulse, search)
