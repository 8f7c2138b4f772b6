"""Strongly modulating pulses: a few segments, each with its own duration, amplitude, phase and offset."""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.design.descent import Descent
from dfs_control.design.evaluation import evaluate
from dfs_control.design.gauss_newton import Trial, gauss_newton
from dfs_control.design.report import Design
from dfs_control.design.request import Request
from dfs_control.design.rf.hardware import RF
from dfs_control.design.rf.limits import refuse_a_slow_probe
from dfs_control.design.rf.playback import between_delays
from dfs_control.design.rf.smp_cost import residual_of, with_static_noise
from dfs_control.design.search import Search
from dfs_control.model import checks as check
from dfs_control.model.checks import Array, Distribution
from dfs_control.model.noise import Noise, dephasing_only
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.dynamics import fitted
from dfs_control.nmr.molecule import moved, require_molecule
from dfs_control.nmr.neighbours import turns_undriven_spins
from dfs_control.nmr.nuclei import TWO_CHANNELS
from dfs_control.nmr.pulses import Pulse, Rotation, ZRotation
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.noise_free import propagator
from dfs_control.solvers.shared.linalg import expm
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.threads import one_thread

MAX_SPINS = 5  # the exact method, which makes the report, takes no more on the whole space
MAX_SEGMENTS = 100  # a pulse that needs more is better made by design_gate
_SHORTEST_SEGMENT = 0.02  # as a share of the longest that a segment may be
_TICK_SLACK = 1e-9  # of a tick; a length that falls short of whole ticks by less is taken to fill them
_STALLED = 0.1  # a descent is given up if it gains less than this share of its cost over a span of iterations
_LONG_SPAN = 200  # that span, once the cost is low
_HIGH_COST = 0.1  # a lower cost counts as low
_MAGNIFIED_TURNS = 0.45  # turns over the pulse, to which a continuation magnifies the couplings and offsets
_MOST_MAGNIFICATION = 10.0  # the largest factor for that
_CONTINUATION_STAGES = ((1.0, 150), (0.5, 100))  # for each stage, the power of that factor and the iterations
_POLISH_ITERATIONS = 40  # after the durations have been put on the clock

# The parameters form four rows, with a column for each segment: durations, amplitudes, phases and offsets.
_DURATIONS = 0  # the index of their row
_IS_PHASE = np.c_[[0, 0, 1, 0]]  # picks out the row that has no bounds
_RANDOM_RANGE = np.c_[[1, 1, np.pi, 0.5]]  # a random parameter of each row lies within ± this


def _largest_amplitude(lab: Spectrometer, peak_hz: float, length: float) -> float:
    """The amplitude, in Hz, that keeps the peak and the energy limit even if it is held for `length` seconds."""
    peak_hz = min(peak_hz, math.sqrt(lab._most_energy / length))
    if lab.amplitude_levels and lab.peak_hz:  # Take a whole level, so that rounding cannot pass it.
        level = math.floor(peak_hz / lab.peak_hz * lab.amplitude_levels)
        return lab.peak_hz * level / lab.amplitude_levels
    return peak_hz


def _between_dead_times(gate: Array, system: SpinSystem, lab: Spectrometer) -> Array:
    """What the segments must do for the whole sequence to make the gate. To first order, a probe only delays them."""
    undo_before = expm(1j * (lab.dead_time + lab.ring_time) * system.hamiltonian)
    undo_after = expm(1j * (lab.dead_time - lab.ring_time) * system.hamiltonian)
    return undo_after @ gate @ undo_before


class _Cost:
    """The mean error of a pulse, as a function of 4 × segments free parameters x.

    Each bounded quantity is middle + span sin(x), so the search needs no constraints. A phase is x itself.
    """

    work = 0.0  # its budget counts only iterations
    floor = 0.0

    def __init__(self, rf: RF, segments: int, duration: float, max_offset_hz: float) -> None:
        self.lab = lab = rf.lab
        self.system: Any = rf.system
        tick = lab.shortest_step  # Segments of whole ticks fit an even grid that the spectrometer can play.
        longest = (duration - 2 * lab.dead_time) / segments
        if tick:
            longest = tick * math.floor(longest / tick + _TICK_SLACK)
        if longest <= 0:
            raise ValueError(f"max_duration is too short for the spectrometer's dead time and {segments} of its steps")
        shortest = max(_SHORTEST_SEGMENT * longest, tick)
        peak_hz = _largest_amplitude(lab, rf.peak_hz, segments * longest)
        self.upper = np.c_[[longest, peak_hz, math.inf, max_offset_hz]]
        self.middle = np.outer([longest + shortest, peak_hz, 0, 0], np.ones(segments)) / 2
        self.span = np.outer([longest - shortest, peak_hz, 0, 2 * max_offset_hz], np.ones(segments)) / 2
        self.cases = with_static_noise(rf.conditions.isochromats(rf.system), rf.conditions.noise, duration)
        self.changes_hz = np.subtract([case.system.shifts_hz for case in self.cases], rf.system.shifts_hz)
        # The turns that the largest coupling, or the largest change of a shift, makes over the pulse.
        self.perturbation_turns = duration * max(map(abs, [*rf.system.couplings_hz.values(), *self.changes_hz.flat]))
        self.targets = [_between_dead_times(rf.target.gate, case.system, lab) for case in self.cases]

    def random(self, random: np.random.Generator) -> Array:
        return (random.uniform(-1, 1, self.span.shape) * _RANDOM_RANGE).ravel()

    def rows(self, x: Array) -> Array:
        """The durations, amplitudes, phases and offsets; shape (4, segments)."""
        free = x.reshape(4, -1)
        return np.minimum(self.middle + self.span * np.sin(free) + _IS_PHASE * free, self.upper)

    def __call__(self, x: Array) -> Trial:
        rows = self.rows(x)
        residuals = []
        members = []
        for (weight, rf_scale, system), target in zip(self.cases, self.targets, strict=True):
            scaling = np.c_[[1, rf_scale, 1, 1]]
            unweighted, by_rows = residual_of(system, target, rows * scaling)
            residuals.append(math.sqrt(weight) * unweighted)
            members.append((math.sqrt(weight) * scaling, by_rows))
        residual = np.concatenate(residuals)

        def slopes() -> tuple[Array, Array]:
            rows_by_x = self.span * np.cos(x.reshape(4, -1)) + _IS_PHASE
            blocks = [(factors * rows_by_x)[..., None] * by_rows() for factors, by_rows in members]
            jacobian = np.dstack(blocks).reshape(len(x), -1)
            return 2 * jacobian @ residual, jacobian

        return Trial(float(residual @ residual), residual, slopes)

    def once_rounded(self, x: Array) -> float:
        """The rounding is made up for after the search, by `put_on_clock`."""
        return self(x).value

    def magnified(self, factor: float, x: Array) -> _Cost:
        """A copy with the couplings and each case's change of the shifts times `factor`, and the durations of x."""
        other = copy.deepcopy(self)
        other._fix_durations(self.rows(x)[_DURATIONS])
        coupled = replace(
            self.system, couplings_hz={pair: factor * hz for pair, hz in self.system.couplings_hz.items()}
        )
        other.cases = [
            case._replace(system=moved(coupled, factor * hz))
            for case, hz in zip(self.cases, self.changes_hz, strict=True)
        ]
        return other

    def _fix_durations(self, durations: Array) -> None:
        self.middle[_DURATIONS] = durations
        self.span[_DURATIONS] = 0

    def put_on_clock(self, x: Array) -> Array:
        """Fix this cost's durations at whole ticks, and return x with the other parameters making up for that."""
        tick = self.lab.shortest_step
        self._fix_durations(tick * np.round(self.rows(x)[_DURATIONS] / tick))
        with suppress(KeyboardInterrupt):
            for point, *_ in islice(gauss_newton(self, x), _POLISH_ITERATIONS):
                x = point
        return x

    def sequence(self, x: Array) -> Sequence:
        """The pulse to program, with its dead times."""
        durations, amplitudes_hz, phases, offsets_hz = self.rows(x)
        pulses = map(Pulse, durations, amplitudes_hz, phases % math.tau, offsets_hz)
        return self.lab.rounded(between_delays(self.lab.dead_time, Sequence(pulses), self.lab.dead_time))


def _start_by_continuation(search: Search, cost: _Cost) -> Array:
    """A random pulse with long segments, improved on problems whose couplings and offsets are magnified.

    At their true size they are so weak that a descent never learns to refocus them.
    """
    x = cost.random(search.random)
    x.reshape(4, -1)[_DURATIONS] = 1  # sin(1) is near their upper bound
    turns = cost.perturbation_turns
    if 0 < turns < _MAGNIFIED_TURNS:
        factor = min(_MOST_MAGNIFICATION, _MAGNIFIED_TURNS / turns)
        for power, iterations in _CONTINUATION_STAGES:
            x = Descent(search, cost.magnified(factor**power, x), x, is_rough=True).run(gain=0, most=iterations).x
    return x


def _best_point(search: Search, cost: _Cost, continuation_first: bool) -> Array:
    """Descend from random starts and from starts by continuation in turn, until one is on target or the budget ends."""
    first = cost.random(search.random)
    with search.running("SMP"):
        for attempt in count(continuation_first):
            if attempt % 2:
                x = _start_by_continuation(search, cost)
            else:
                x = cost.random(search.random) if attempt else first
            descent = Descent(search, cost, x).run(_STALLED)
            if descent.value < _HIGH_COST and not descent.is_on_target:
                descent.run(_STALLED, span=_LONG_SPAN)
            if descent.is_on_target:
                search.stopped = "target reached"
                break
    return min(search.points, key=lambda point: point.value).x if search.points else first


def _target_unitary(system: SpinSystem, target: Rotation | ArrayLike) -> Array:
    if isinstance(target, Rotation | ZRotation):
        if turns_undriven_spins(system, fitted(system, Sequence([target]))):
            raise ValueError(f"{target} turns spins that are not {system.driven}, the driven nucleus: {TWO_CHANNELS}")
        target = propagator(system, Sequence([target]))
    return check.unitary("target", target, 2**system.spins)


@one_thread()
def design_smp(
    system: SpinSystem,
    target: Rotation | ArrayLike,
    max_duration: float,
    max_amplitude_hz: float | None = None,
    *,
    segments: int = 8,
    max_offset_hz: float | None = None,
    rf_scales: Distribution = None,
    offsets_hz: Distribution = None,
    noise: Noise = None,
    spectrometer: Spectrometer | None = None,
    seed: int = 0,
    iterations: int = 20_000,
    time_budget: float | None = None,
    target_error: float = 1e-3,
    progress: bool = True,
) -> Design:
    """Design a strongly modulating pulse for an ideal rotation or any unitary on the whole space.

    The pulse has a few segments, each with its own duration, amplitude, phase and offset. The search minimises::

        2 (1 - |Tr(target† U)| / d)

    which is 1 - F near the target, averaged over the RF scales and carrier offsets. It restarts from random pulses
    until it meets `target_error`. It holds the noise constant over the pulse, and cannot lower relaxation. The report
    is exact in the noise, the relaxation and the spectrometer.

    Parameters
    ----------
    system : SpinSystem
        The molecule, of at most 5 spins.
    target : Rotation or array_like
        An ideal rotation of driven spins, or a unitary of shape (d, d).
    max_duration : float
        The longest that the pulse may be, in seconds. Each segment lasts at most ``max_duration / segments``.
    max_amplitude_hz : float, optional
        The largest RF amplitude, in Hz; by default the spectrometer's peak.
    segments : int, optional
        The number of segments, from 1 to 100.
    max_offset_hz : float, optional
        The largest offset of a segment from the carrier, in Hz; by default the larger of the largest shift and the
        RF limit.
    rf_scales : mapping of float to float, optional
        Factors on the RF amplitude, and their weights.
    offsets_hz : mapping of float to float, optional
        Offsets of the carrier in Hz, and their weights.
    noise : OUNoise or list of OUNoise, optional
        The independent noise sources.
    spectrometer : Spectrometer, optional
        The pulse then keeps its limits, lies on its clock and includes its dead times.
    seed : int, optional
        The seed of the random pulses. It fixes the result on one machine.
    iterations : int, optional
        The most iterations of the search, over all its descents.
    time_budget : float, optional
        The most seconds for the search. The report follows, and takes time of its own.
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
        If an argument is invalid, the system is too large, or the segments do not fit the spectrometer.

    Warns
    -----
    AccuracyWarning
        If `iterations` or `time_budget` runs out before `target_error` is met, the pulse fails between the given RF
        scales or offsets, or the report falls short. The warning carries the result as ``.design``.

    References
    ----------
    E. M. Fortunato et al., "Design of strongly modulating pulses to implement precise effective Hamiltonians for
    quantum information processing", J. Chem. Phys. 116, 7599 (2002).

    Examples
    --------
    >>> import dfs_control as dfs
    >>> pair = dfs.SpinSystem([2000, -2000], {(0, 1): 10})
    >>> flip_first = dfs.Rotation(np.pi, spins=[0])
    >>> sequence, report = dfs.design_smp(
    ...     pair, flip_first, max_duration=1e-3, max_amplitude_hz=10e3, segments=4, progress=False
    ... )
    >>> len(sequence), report.error < 1e-3
    (4, True)
    """
    require_molecule(system)
    if system.spins > MAX_SPINS:
        raise TooLarge(f"design_smp is limited to {MAX_SPINS} spins, got {system.spins}")
    segments = check.integer("segments", segments, 1, MAX_SEGMENTS)
    duration = check.positive("max_duration", max_duration)
    request = Request(
        system,
        code=None,
        gate=_target_unitary(system, target),
        noise=dephasing_only(noise, "design_smp"),
        max_amplitude_hz=max_amplitude_hz,
        spectrometer=spectrometer,
        rf_scales=rf_scales,
        offsets_hz=offsets_hz,
        seed=seed,
        iterations=iterations,
        time_budget=time_budget,
        target_error=check.positive("target_error", target_error),
        progress=progress,
    )
    rf = RF(request)
    refuse_a_slow_probe(system.spins, rf.turning_hz, rf.lab.ring_time, duration)
    if max_offset_hz is None:
        max_offset_hz = max(rf.peak_hz, *map(abs, system.shifts_hz))
    max_offset_hz = check.non_negative("max_offset_hz", max_offset_hz)

    search = Search(rf)
    cost = _Cost(rf, segments, duration, max_offset_hz)
    x = _best_point(search, cost, continuation_first=bool(request.noise or offsets_hz))
    if rf.lab.shortest_step:
        x = cost.put_on_clock(x)

    settings = {
        "designer": "design_smp",
        "max_duration": duration,
        "max_offset_hz": max_offset_hz,
        "segments": segments,
    }
    advice = "allow more segments, more iterations or a longer pulse"
    return evaluate(search, [cost.sequence(x)], lambda _: settings, advice)
