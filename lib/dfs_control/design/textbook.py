"""What a physicist would try first. The best of these is the design's rival, and a start for its search.

On a molecule they are a plain delay, and the paper's decoupled evolution: an XY8 train, which refocuses the shifts and
the noise and lets the couplings act. On a `System` they are a few square pulses, on one control at a time and at its
limit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from dfs_control.design.controls import RF
from dfs_control.design.grid import Gridding
from dfs_control.design.shaper import Shaper
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.model.targets import Target
from dfs_control.nmr.neighbours import without_other_nuclei
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.spectrometer import Spectrometer, halvings, pulses_that_fit
from dfs_control.solvers.average import averaged
from dfs_control.solvers.experiments import experiment_on
from dfs_control.solvers.methods import Method
from dfs_control.solvers.shared.linalg import dagger, evolution
from dfs_control.solvers.shared.problem import TooLarge

NEARLY_THE_GATE = 0.1  # a sequence with a smaller coherent error is worth simulating with noise, and starting from
_XY8 = np.pi / 2 * np.array([0, 1, 0, 1, 1, 0, 1, 0])  # the phases of one cycle
_MOST_PULSES = 4096  # in a train; with its gaps, a longer one would not fit a shape
_POINTS_PER_TURN = 8  # of the fastest transition, in the scan of a duration
_MOST_TIMES = (20_000, 100)  # in that scan: for a fixed gate, and for one whose z rotations must be found at each
_MOST_WORDS = 40  # orders of square pulses that are tried, the shortest first
_STARTS = 6  # for the lengths of the pulses in each
_ROUGHLY = 1e-2  # a fit of those lengths ends once a step gains less than this share of its miss
_AS_GOOD = 1.01  # of the sequences whose errors are within this factor of the least, the gentlest is taken
_RANKING = Method(tol=1e-6, seconds=2.0)  # for comparing the sequences


class Textbook(NamedTuple):
    """A textbook sequence that keeps the limits, with estimates of its mean error and of the coherent part."""

    error: float
    coherent_error: float
    name: str
    sequence: Sequence


def _best_time(
    hamiltonian: Array, target: Target, span: tuple[float, float], slack: float = NEARLY_THE_GATE / 2
) -> float:
    """The first time in the span at which this Hamiltonian makes the gate within `slack` of its best error there."""
    from scipy.optimize import minimize_scalar

    energies, vectors = np.linalg.eigh(hamiltonian)
    parts = vectors.T[:, :, None] * (dagger(vectors) @ target.start.weighted)[:, None, :]  # of each eigenstate
    amplitudes = target.states().gauge_part(parts).reshape(len(parts), -1)

    def errors(times: Array) -> Array:
        if target.up_to_z:
            return np.array([1 - target.fidelity([(1.0, evolution(energies, vectors, time))]) for time in times])
        phases = np.exp(-1j * np.outer(times, energies))
        return 1 - (np.abs(phases @ amplitudes) ** 2).sum(axis=1) / target.start.gauge

    turns = 1 + span[1] * np.ptp(energies) / (2 * np.pi)
    times, spacing = np.linspace(*span, min(_MOST_TIMES[target.up_to_z], int(_POINTS_PER_TURN * turns)), retstep=True)
    scanned = errors(times[1:])
    is_trough = scanned <= np.minimum(np.append(scanned[1:], np.inf), np.append(np.inf, scanned[:-1]))
    time = times[1:][np.argmax(is_trough & (scanned <= scanned.min() + slack))]
    bounds = (time - spacing / 2, time + spacing / 2)
    refined = minimize_scalar(lambda t: errors(np.array([t]))[0], bounds=bounds, options={"xatol": 1e-6 * spacing})
    return float(refined.x)


def xy8_train(lab: Spectrometer, peak_hz: float, duration: float, cycles: int) -> Sequence | None:
    """The train with pulses as short as the limits allow, on an even grid of the clock; None if that has no room."""
    pulses = len(_XY8) * cycles
    strongest_hz = min(peak_hz, 2 * lab._most_energy / pulses) - lab.amplitude_step  # it may be rounded up
    period = (duration - 2 * lab.dead_time) / pulses
    slots = int(period / (max(1 / (2 * strongest_hz), lab.min_step) + (lab.clock or 0))) if strongest_hz > 0 else 0
    if slots < 1:
        return None
    width = lab.clock * int(period / slots / lab.clock) if lab.clock else period / slots
    gap = [Delay((slots - 1) * width)] if slots > 1 else []
    cycle = lab.rounded(Sequence(step for phase in _XY8 for step in (Pulse(width, 1 / (2 * width), phase), *gap)))
    train = Sequence((cycle * cycles).steps[: -1 if gap else None])
    waits = [lab.dead_time, lab._delay_on_clock((duration - train.duration) / 2) - lab.dead_time]
    ends = [Delay(wait) for wait in waits if wait > 0]
    return Sequence([*ends, train, *ends[::-1]])


def _on_a_molecule(gridding: Gridding, duration: float | None, longest: float) -> Iterator[tuple[str, Sequence]]:
    system = gridding.task.system
    target = gridding.task.target
    lab = gridding.lab or Spectrometer()
    span = (gridding.shortest(), longest)
    time = duration or _best_time(system.hamiltonian, target, span)
    yield "a plain delay", gridding.delay(time)

    refocused_hz = tuple(0.0 if k in system.driven_spins else hz for k, hz in enumerate(system.shifts_hz))
    couplings_alone = replace(without_other_nuclei(system), shifts_hz=refocused_hz)
    time = duration or _best_time(couplings_alone.hamiltonian, target, span)
    most_pulses = min(_MOST_PULSES, pulses_that_fit(replace(lab, peak_hz=gridding.peak_hz), time))
    for cycles in halvings(most_pulses / len(_XY8)):
        train = xy8_train(lab, gridding.peak_hz, time, cycles)
        if train:
            yield f"XY8 with {len(_XY8) * cycles} pulses", train


def _lengths(word: list[Array], rest: Array, target: Target, duration: float | None, longest: float) -> Iterator[Array]:
    """Times for these Hamiltonians in turn that come nearest to the gate. `rest` fills any `duration`."""
    from scipy.optimize import least_squares

    if len(word) == 1:
        for slack in (0, NEARLY_THE_GATE / 2):
            yield np.array([min(longest, _best_time(word[0], target, (0, longest), slack))])
        return
    eigensystems = [np.linalg.eigh(hamiltonian) for hamiltonian in [*word, rest]]
    periods = np.minimum([2 * np.pi / np.ptp(energies) for energies, _ in eigensystems[:-1]], longest / len(word))
    wanted = target.states()

    def misses(turns: Array) -> Array:
        states = target.start.weighted
        times = [*(turns * periods), duration - turns @ periods if duration else 0]
        for time, (energies, vectors) in zip(times, eigensystems, strict=True):
            states = vectors * np.exp(-1j * time * energies) @ (dagger(vectors) @ states)
        return wanted.off_gauge(states).ravel().view(float)

    for start in np.random.default_rng(0).random((_STARTS, len(word))):
        yield periods * least_squares(misses, start, bounds=(0, longest / periods), ftol=_ROUGHLY, max_nfev=30).x


def _on_a_system(gridding: Gridding, duration: float | None, longest: float) -> Iterator[tuple[str, Sequence]]:
    controls = gridding.controls
    limits_hz = controls.middle_hz + np.outer([1, -1], controls.span_hz)  # the highest and the lowest
    rest_hz = np.clip(0, *limits_hz[::-1])
    pulses = [
        (name, np.where(np.arange(len(rest_hz)) == k, limit_hz, rest_hz))
        for k, name in enumerate(controls.names)
        for limit_hz in limits_hz[:, k]
        if limit_hz != rest_hz[k]
    ]
    names, amplitudes_hz = zip(("nothing", rest_hz), *pulses, strict=True)
    hamiltonians = np.tensordot(np.column_stack([np.ones(len(names)), amplitudes_hz]), gridding.hamiltonians, 1)
    letters = [k for k, hamiltonian in enumerate(hamiltonians) if hamiltonian.any()]
    if duration:
        yield "a plain delay", Sequence([controls.step(duration, rest_hz)])
    for length in range(1, 5):
        if len(letters) * (len(letters) - 1) ** (length - 1) > _MOST_WORDS and length > 1:
            return
        for word in (each for each in product(letters, repeat=length) if all(a != b for a, b in pairwise(each))):
            for times in _lengths(list(hamiltonians[list(word)]), hamiltonians[0], gridding.target, duration, longest):
                steps = [controls.step(time, amplitudes_hz[k]) for k, time in zip(word, times.tolist(), strict=True)]
                left = duration - times.sum() if duration else 0.0
                if left >= 0:
                    name = f"square pulses on {', '.join(names[k] for k in word)}" if any(word) else "a plain delay"
                    yield name, Sequence([*steps, *([controls.step(left, rest_hz)] if left else [])])


def best_of_the_textbook(gridding: Gridding, duration: float | None, longest: float) -> Textbook | None:
    """The best sequence of this duration, or of any up to `longest`. None if there is no sequence to try."""
    task = gridding.task
    cases = task.conditions.isochromats(task.system)
    nominal = task.conditions.nominal(task.system)[0]
    ideal = nominal._replace(spectrometer=Spectrometer())
    found = (_on_a_molecule if task.is_on_molecule else _on_a_system)(gridding, duration, longest)
    distinct = {
        (name, f"{sequence.steps[0].duration:.3g} {sequence.duration:.3g}"): sequence
        for name, sequence in found
        if sequence.duration
    }
    rough = [(task.coherent_error([ideal], sequence), name, sequence) for (name, _), sequence in distinct.items()]
    judged: list[Textbook] = []
    for rough_error, name, sequence in sorted(rough, key=lambda each: each[0]):
        to_beat = min([NEARLY_THE_GATE, *(each.error for each in judged)])
        if judged and rough_error > to_beat:
            break
        error = coherent_error = task.coherent_error(cases, sequence)
        if coherent_error < to_beat:
            with suppress(TooLarge):  # then the coherent error must do
                channel, _ = averaged(experiment_on(nominal.system, sequence, nominal.noise, task.code), _RANKING)
                error += 1 - channel.fidelity()
        if coherent_error < to_beat or not judged:
            judged.append(Textbook(error, coherent_error, name, sequence))
    as_good = [each for each in judged if each.error <= _AS_GOOD * min(other.error for other in judged)]
    return min(as_good, key=lambda each: each.sequence.energy, default=None)


def as_a_start(textbook: Textbook, shaper: Shaper) -> Sequence:
    """What a smooth pulse can follow of it. For a train, that is one of weaker pulses which leave no gaps."""
    if not isinstance(shaper.controls, RF) or not textbook.sequence.peak_hz:
        return textbook.sequence
    usual_hz = min(shaper.controls.peak_hz / 2, math.sqrt(shaper.most_squares / shaper.programmed_steps))
    cycles = max(1, int(2 * usual_hz * shaper.length / len(_XY8)))
    width = shaper.length / cycles / len(_XY8)
    return Sequence(Pulse(width, 1 / (2 * width), phase) for phase in _XY8) * cycles
