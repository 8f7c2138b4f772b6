"""Strongly modulating pulses: a few segments, each with its own duration, amplitude, phase and offset."""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.lab.design.gate import MAX_SPINS
from dfs_control.lab.design.gauss_newton import Trial, gauss_newton
from dfs_control.lab.design.judge import judge
from dfs_control.lab.design.limits import peak_within, refuse_a_slow_probe
from dfs_control.lab.design.search import Search
from dfs_control.lab.design.smp_cost import Segments, with_noise_held
from dfs_control.lab.design.task import Task
from dfs_control.model import checks as check
from dfs_control.model.checks import Array, Distribution
from dfs_control.model.conditions import Conditions
from dfs_control.model.design import Design
from dfs_control.model.noise import Noise
from dfs_control.model.nuclei import TWO_CHANNELS
from dfs_control.model.sequences import Delay, Pulse, Rotation, Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import expm
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.threads import one_thread
from dfs_control.solvers.unitary import propagator

MAX_SEGMENTS = 100
_SHORTEST = 0.02  # of the longest that a segment may be
_STALL_RATIO = 0.9  # a descent is given up if it keeps this much of its cost over a span of iterations,
_SHORT_SPAN, _LONG_SPAN, _LOST = 20, 200, 0.1  # which is the short one while the cost is above the third
_TELLING, _MOST_FACTOR = 0.45, 10.0  # turns over the pulse, to which a rehearsal raises the couplings and offsets
_REHEARSALS = {1.0: 150, 0.5: 100}  # iterations at each power of that factor
_POLISH = 40  # iterations after the durations have been put on the clock
_IS_PHASE = np.array([[0], [0], [1], [0]])
_DURATIONS = 0  # their row


class _Cost:
    """Each bounded quantity is middle + span sin(x), so the search is free. The phase is x itself."""

    def __init__(self, task: Task, segments: int, duration: float, peak_hz: float, widest_hz: float) -> None:
        self.lab = lab = task.conditions.spectrometer
        self.tick = lab.shortest_step  # whole ticks fit an even grid that the spectrometer can play
        longest = (duration - 2 * lab.dead_time) / segments
        longest = self.tick * math.floor(longest / self.tick + 1e-9) if self.tick else longest
        if longest <= 0:
            raise ValueError(f"max_duration is too short for the spectrometer's dead time and {segments} of its steps")
        shortest = max(_SHORTEST * longest, self.tick)
        peak_hz = min(peak_hz, math.sqrt((lab.max_energy or math.inf) / (segments * longest)))
        if lab.amplitude_levels and lab.peak_hz:  # so that rounding cannot pass it
            peak_hz = lab.peak_hz * math.floor(peak_hz / lab.peak_hz * lab.amplitude_levels) / lab.amplitude_levels
        self.most = np.array([[longest], [peak_hz], [np.inf], [widest_hz]])
        self.middle = np.repeat([[(longest + shortest) / 2], [peak_hz / 2], [0], [0]], segments, axis=1)
        self.span = np.repeat([[(longest - shortest) / 2], [peak_hz / 2], [0], [widest_hz]], segments, axis=1)
        self.cases = with_noise_held(task.conditions.cases(task.system), task.conditions.noise, duration)
        margins = lab.dead_time + lab.ring_time, lab.dead_time - lab.ring_time  # to first order, a probe is a delay
        undone = ([expm(1j * time * case.system.hamiltonian) for time in margins] for case in self.cases)
        self.targets = [after @ task.gate @ before for before, after in undone]

    def rows(self, x: Array) -> Array:
        return np.minimum(self.middle + self.span * np.sin(x.reshape(4, -1)) + _IS_PHASE * x.reshape(4, -1), self.most)

    def __call__(self, x: Array) -> Trial:
        scalings = [np.array([[1], [case.rf_scale], [1], [1]]) for case in self.cases]
        members = zip(self.cases, self.targets, scalings, strict=True)
        evolutions = [Segments(case.system, target, self.rows(x) * scaling) for case, target, scaling in members]
        roots = [math.sqrt(case.weight) for case in self.cases]
        residual = np.concatenate([root * e.residual for root, e in zip(roots, evolutions, strict=True)])

        def slopes() -> tuple[Array, Array]:
            by_x = self.span * np.cos(x.reshape(4, -1)) + _IS_PHASE
            parts = zip(roots, scalings, evolutions, strict=True)
            jacobian = np.concatenate([(r * s * by_x)[:, :, None] * e.jacobian() for r, s, e in parts], axis=2)
            return 2 * jacobian.reshape(len(x), -1) @ residual, jacobian.reshape(len(x), -1)

        return Trial(float(residual @ residual), residual, slopes)

    def exaggerated(self, system: SpinSystem, factor: float, x: Array) -> _Cost:
        """With the couplings, and each case's shifts from `system`, times the factor, and the durations held at x's."""
        other = copy.copy(self)
        other.middle, other.span, other.cases = self.middle.copy(), self.span.copy(), []
        other.middle[_DURATIONS], other.span[_DURATIONS] = self.rows(x)[_DURATIONS], 0
        for case in self.cases:
            shifts_hz = system.shifts_hz + factor * np.subtract(case.system.shifts_hz, system.shifts_hz)
            couplings_hz = {pair: factor * hz for pair, hz in system.couplings_hz.items()}
            other.cases.append(
                case._replace(system=replace(system, shifts_hz=tuple(shifts_hz), couplings_hz=couplings_hz))
            )
        return other

    def on_clock(self, x: Array) -> Array:
        """Fix the durations at whole ticks, and let the other parameters make up for that."""
        self.middle[_DURATIONS] = self.tick * np.round(self.rows(x)[_DURATIONS] / self.tick)
        self.span[_DURATIONS] = 0
        with suppress(KeyboardInterrupt), one_thread():
            for point, _ in islice(gauss_newton(self, x), _POLISH):
                x = point
        return x

    def sequence(self, x: Array) -> Sequence:
        pulses = (Pulse(t, a, phase % (2 * np.pi), offset) for t, a, phase, offset in self.rows(x).T.tolist())
        dead = [Delay(self.lab.dead_time)] if self.lab.dead_time else []
        return self.lab.rounded(Sequence([*dead, *pulses, *dead]))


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
    """Design a strongly modulating pulse for an ideal rotation or any d×d unitary.

    Each segment lasts at most `max_duration / segments`. Offsets stay within `max_offset_hz`, by default the larger
    of the largest shift and the RF limit. The search restarts from random pulses until it meets `target_error`,
    averaged over `rf_scales` and `offsets_hz`, and warns if `iterations` or `time_budget` seconds run out first.

    The search holds `noise` constant over the pulse, and cannot lower relaxation. With a `spectrometer` the pulse keeps
    its limits, lies on its clock and includes its dead times. The report is exact in all of these.

    >>> spins = SpinSystem([2000, -2000], {(0, 1): 10})
    >>> sequence, report = design_smp(spins, Rotation(np.pi, spins=[0]), 1e-3, 10e3, segments=4, progress=False)
    >>> len(sequence), report.error < 1e-3
    (4, True)
    """
    search = Search(iterations, time_budget, check.positive("target_error", target_error), progress)
    if check.instance("system", system, SpinSystem).spins > MAX_SPINS - 1:
        raise TooLarge(f"design_smp is limited to {MAX_SPINS - 1} spins, got {system.spins}")
    if isinstance(target, Rotation) and not set(target.spins or ()) & set(range(system.spins)) <= set(
        system.driven_spins
    ):
        raise ValueError(f"{target} turns spins that are not {system.driven}, the driven nucleus: {TWO_CHANNELS}")
    wanted = propagator(system, Sequence([target])) if isinstance(target, Rotation) else target
    task = Task(
        system,
        None,
        check.unitary("target", wanted, 2**system.spins),
        Conditions(noise, rf_scales, offsets_hz, spectrometer),
    )
    segments, seed = check.integer("segments", segments, 1, MAX_SEGMENTS), check.integer("seed", seed)
    duration, peak_hz = check.positive("max_duration", max_duration), peak_within(max_amplitude_hz, spectrometer)
    refuse_a_slow_probe(system, peak_hz, task.conditions, duration)
    widest = max(peak_hz, *map(abs, system.shifts_hz)) if max_offset_hz is None else max_offset_hz
    widest = check.non_negative("max_offset_hz", widest)
    cost, random = _Cost(task, segments, duration, peak_hz, widest), np.random.default_rng(seed)

    def guess() -> Array:
        return (random.uniform(-1, 1, (4, segments)) * [[1], [1], [np.pi], [0.5]]).ravel()

    def rehearsed(x: Array) -> Array:
        """Couplings and offsets are so weak that a descent never learns to refocus them, unless they are magnified."""
        misses_hz = [abs(a - b) for c in cost.cases for a, b in zip(c.system.shifts_hz, system.shifts_hz, strict=True)]
        turns = duration * max(*misses_hz, *map(abs, system.couplings_hz.values()), 0)
        x[:segments] = 1  # long segments
        for power, count in _REHEARSALS.items() if 0 < turns < _TELLING else ():
            factor = min(_MOST_FACTOR, _TELLING / turns) ** power
            x = search.rehearse(gauss_newton, cost.exaggerated(system, factor, x), x, count)
        return x

    def stalled(costs: list[float]) -> bool:
        span = _SHORT_SPAN if costs[-1] > _LOST else _LONG_SPAN
        return len(costs) > span and costs[-1] > _STALL_RATIO * costs[-span]

    with search.running("SMP", x := guess()):
        if task.conditions.noise or offsets_hz:
            search.descend(gauss_newton, cost, rehearsed(guess()), stalled)
        while True:
            search.descend(gauss_newton, cost, x, stalled)
            search.descend(gauss_newton, cost, rehearsed(guess()), stalled)
            x = guess()
    sequence = cost.sequence(cost.on_clock(search.best) if cost.tick else search.best)
    settings = {
        "designer": "design_smp",
        "max_duration": duration,
        "max_amplitude_hz": peak_hz,
        "max_offset_hz": widest,
        "segments": segments,
        "seed": seed,
    }
    return judge(task, search, [sequence], settings, "allow more segments, more iterations or a longer pulse")
