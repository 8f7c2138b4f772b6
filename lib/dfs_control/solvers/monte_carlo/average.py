"""The average of Ū ⊗ U over sampled noise trajectories.

A slice is U(h/2) exp(-i φ Z) U(h/2). The phase φ = ∫ ω dt and the noise at the slice's end are drawn from their
exact joint distribution, so a slice may be longer than τc, and a delay that commutes with the noise is one slice.
The factor exp(-i φ Z) is called a kick, and the level is the number of times that the slices have been halved.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, pairwise, repeat

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.monte_carlo.paths import Paths
from dfs_control.solvers.shared.problem import MAX_SECONDS, Problem, Solution, TooLarge
from dfs_control.solvers.shared.steps import Action, Drive, Exponentials, action, chunks

_BATCH = 256  # trajectories that are propagated together
_PILOT = 64  # trajectories of the pilot run, which chooses the length of the slices
_MAX_KEPT = 1024  # trajectories that are kept, for the standard error of the fidelity with other gates
_MAX_KEPT_NUMBERS = 2**18  # complex numbers in those; it bounds the size of a channel
_MAX_HALVINGS = 10  # of the slices; any bias that is then left goes into the error
_MAX_RUN_SECONDS = 4 * MAX_SECONDS  # an hour


def _sliced(problem: Problem, level: int) -> Iterator[tuple[Action, int]]:
    """Each step with its number of slices, which is even; 0 where the step is exact without slicing."""
    dephasing_rate = sum(source.spread**2 / max(source.spread, source.rate) for source in problem.sources)
    for step in map(action, problem.sequence.steps):
        fastest_transition = problem.fastest_transition(step) if isinstance(step, Drive) else 0.0
        if fastest_transition:
            radians = (fastest_transition + dephasing_rate) * step.duration
            yield step, 2 * math.ceil(radians / 2) * 2**level
        else:
            yield step, 0


def _ringing_unitaries(exponentials: Exponentials, step: Drive, kicks: int) -> Array:
    """The unitaries before, between and after the kicks while the probe rings, when no two of them are equal."""
    middles = (np.arange(kicks) + 0.5) / kicks
    times = step.duration * np.concatenate([[0], middles, [1]])
    intervals: list[Action] = [step.slice(start, end - start) for start, end in pairwise(times.tolist())]
    return exponentials(intervals, leave_frame=False)[:, 1]


def _unitaries_around_kicks(
    exponentials: Exponentials, chunk: list[tuple[Action, int]], slices_per_kick: int
) -> Iterator[Iterator[Array]]:
    """For each step, the unitaries before, between and after the kicks in the middles of its slices."""
    first_slices: list[Action] = []
    for step, slices in chunk:
        if slices and isinstance(step, Drive):
            first_slices.append(step.part(0, step.duration * slices_per_kick / slices))
        else:
            first_slices.append(step)
    for (step, slices), (half, whole) in zip(chunk, exponentials(first_slices, leave_frame=False), strict=True):
        kicks = slices // slices_per_kick
        if not kicks:
            yield iter([whole])
        elif isinstance(step, Drive) and step.transient_hz:
            yield iter(_ringing_unitaries(exponentials, step, kicks))
        else:
            yield chain([half], repeat(whole, kicks - 1), [half])


def _evolve(problem: Problem, count: int, level: int, seed: list[int], slices_per_kick: int = 1) -> Array:
    """U V for `count` trajectories; shape (count, d, m).

    With `slices_per_kick` = 2, the very same trajectories run on slices that are twice as long.
    """
    d = problem.d
    m = problem.m
    paths = Paths(problem, count, np.random.default_rng(seed))
    # Many basis states have the same eigenvalues of the generators, and so share a phase factor.
    generators = np.array([source.generator for source in problem.sources]).T  # (d, sources)
    eigenvalues, index = np.unique(generators, axis=0, return_inverse=True)
    exponentials = Exponentials(problem.system, problem.sequence, fractions=(0.5, 1.0))
    state = np.repeat(problem.encoding.states[:, :, None], count, axis=2).reshape(d, -1)  # (d, m × count)

    def kick(state: Array, integrals: Array) -> None:
        """Apply exp(-i φ Z) in place, for the noise's integrals of shape (sources, count)."""
        factors = np.exp(-1j * (eigenvalues @ integrals))
        by_trajectory = state.reshape(d, m, count)
        by_trajectory *= factors[index.ravel(), None]

    for chunk in chunks(_sliced(problem, level), 2 * d * d):
        unitaries_by_step = _unitaries_around_kicks(exponentials, chunk, slices_per_kick)
        for (step, slices), unitaries in zip(chunk, unitaries_by_step, strict=True):
            state = next(unitaries) @ state
            if not slices and step.duration:
                kick(state, paths.integrate(step.duration))
            for unitary in unitaries:
                integrals = [paths.integrate(step.duration / slices) for _ in range(slices_per_kick)]
                kick(state, np.sum(integrals, axis=0))
                state = unitary @ state
            if isinstance(step, Drive) and step.offset_hz:  # leave the frame that turned with the pulse's phase
                state *= np.exp(-2j * np.pi * step.offset_hz * step.duration * exponentials.z)[:, None]
    return state.reshape(d, m, count).transpose(2, 0, 1)


def _estimated_seconds(problem: Problem, trajectories: int, level: int) -> float:
    """A rough and fixed model of the cost of a run, including its two pilot runs."""
    slices = sum(max(1, count) for _, count in _sliced(problem, level))
    drawing = 2e-7 * len(problem.sources)  # seconds for one slice of one trajectory
    propagating = problem.d * problem.m * (2e-9 + 2e-10 * problem.d)  # likewise
    arithmetic = slices * (trajectories + 2 * _PILOT) * (drawing + propagating)
    python_overhead = slices * 3e-5 * (2 + trajectories / _BATCH)  # for each slice of each batch
    return arithmetic + python_overhead


def _pilot_run(problem: Problem, level: int, seed: list[int]) -> tuple[float, float]:
    """A bound on the fidelity's bias at this level, and the fidelity's standard deviation over the trajectories."""
    fine = problem.noise_free.overlaps(_evolve(problem, _PILOT, level, seed))
    coarse = problem.noise_free.overlaps(_evolve(problem, _PILOT, level, seed, slices_per_kick=2))
    change = fine - coarse
    largest_change = abs(change.mean()) + 2 * change.std() / math.sqrt(_PILOT)  # with two standard errors
    # The bias is second order in the slice length, so doubling that length adds three times the bias.
    return largest_change / 3, fine.std()


def _choose_level(problem: Problem, trajectories: int, seed: list[int]) -> tuple[int, float, str]:
    """Halve the slices until a pilot run shows a bias under half the standard error.

    Returns the level and, if that could not be reached, the bias that is left and a warning.
    """
    seconds = _estimated_seconds(problem, trajectories, level=0)
    if seconds > _MAX_RUN_SECONDS:
        raise TooLarge(f'{trajectories} trajectories would take about {seconds / 3600:.1f} hours; try method="exact"')
    if not any(slices for _, slices in _sliced(problem, level=0)):
        return 0, 0.0, ""
    for level in range(_MAX_HALVINGS + 1):
        bias, deviation = _pilot_run(problem, level, seed)
        standard_error = deviation / math.sqrt(trajectories)
        if bias <= standard_error / 2 + problem.rounding:
            return level, 0.0, ""
        if level == _MAX_HALVINGS or _estimated_seconds(problem, trajectories, level + 1) > _MAX_RUN_SECONDS:
            break
    return level, bias, f"Monte Carlo could not shorten its step enough: a bias of about {bias:.0e} is left"


def monte_carlo_average(problem: Problem, trajectories: int, seed: list[int]) -> Solution:
    """The sampled channel. Its error is the standard error of the fidelity with the noise-free evolution."""
    d = problem.d
    m = problem.encoding.logical
    gauge = problem.encoding.gauge
    level, bias, warning = _choose_level(problem, trajectories, [*seed, 0])
    choi = np.zeros((d * m, d * m), dtype=complex)
    infidelity_sum = 0.0
    infidelity_square_sum = 0.0
    kept: list[Array] = []
    max_kept = min(_MAX_KEPT, _MAX_KEPT_NUMBERS // (d * m * gauge))
    for batch, done in enumerate(range(0, trajectories, _BATCH), start=1):
        count = min(_BATCH, trajectories - done)
        kraus = _evolve(problem, count, level, [*seed, batch])
        rows = kraus.reshape(count, d * m, gauge).swapaxes(1, 2).reshape(-1, d * m)  # one for each gauge state
        choi += rows.T @ rows.conj()
        infidelities = 1 - problem.noise_free.overlaps(kraus)
        infidelity_sum += infidelities.sum()
        infidelity_square_sum += (infidelities**2).sum()
        if not kept or done < max_kept:
            kept.append(kraus)
    variance = max(0.0, infidelity_square_sum - infidelity_sum**2 / trajectories) / (trajectories - 1)
    superoperator = choi.reshape(d, m, d, m).transpose(2, 0, 3, 1).reshape(d * d, m * m) / (trajectories * gauge)
    error = math.sqrt(variance / trajectories) + bias + problem.rounding
    return Solution(superoperator, error, warning, kraus=np.concatenate(kept))
