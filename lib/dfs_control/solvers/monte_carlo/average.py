"""The average of Ū ⊗ U over sampled noise trajectories.

A slice is U(h/2) exp(-i φ Z) U(h/2). The phase φ = ∫ ω dt and the noise at the slice's end are drawn from their
exact joint distribution, so a slice may be longer than τc, and a delay that commutes with the noise is one slice.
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

_BATCH = 256
_PILOT = 64
_KEPT = 2**18  # complex numbers of trajectories, for the standard error with other gates
_HALVINGS = 10


def _sliced(problem: Problem, level: int) -> Iterator[tuple[Action, int]]:
    """Each step with its number of slices, which is even; 0 where one piece is exact."""
    strength = sum(s.spread**2 / max(s.spread, s.rate) for s in problem.sources)
    for step in map(action, problem.sequence.steps):
        tempo = problem.fastest_transition(step) if isinstance(step, Drive) else 0.0
        yield step, 2 * math.ceil((tempo + strength) * step.duration / 2) << level if tempo else 0


def _around_kicks(
    exponentials: Exponentials, chunk: list[tuple[Action, int]], merged: int
) -> Iterator[Iterator[Array]]:
    """For each step, the unitaries before, between and after the kicks in the middles of its slices."""
    pieces = [s.part(0, s.duration * merged / n) if n and isinstance(s, Drive) else s for s, n in chunk]
    for (step, slices), (half, whole) in zip(chunk, exponentials(pieces, leave_frame=False), strict=True):
        kicks = slices // merged
        if isinstance(step, Drive) and step.transient_hz and kicks:
            times = step.duration * np.concatenate([[0], (np.arange(kicks) + 0.5) / kicks, [1]])
            between: list[Action] = [step.slice(start, end - start) for start, end in pairwise(times.tolist())]
            yield iter(exponentials(between, leave_frame=False)[:, 1])
        else:
            yield chain([half], repeat(whole, kicks - 1), [half]) if kicks else iter([whole])


def _evolve(problem: Problem, count: int, level: int, seed: list[int], merged: int = 1) -> Array:
    """U V for `count` trajectories. `merged` = 2 runs the very same trajectories on slices twice as long."""
    d, m = problem.d, problem.m
    paths = Paths(problem, count, np.random.default_rng(seed))
    levels, index = np.unique(np.array([s.generator for s in problem.sources]).T, axis=0, return_inverse=True)
    exponentials = Exponentials(problem.system, problem.sequence, fractions=(0.5, 1.0))
    state = np.repeat(problem.encoding.states[:, :, None], count, axis=2).reshape(d, -1)

    def kick(state: Array, integrals: Array) -> None:
        state.reshape(d, m, count)[...] *= np.exp(-1j * (levels @ integrals))[index.ravel(), None]

    for chunk in chunks(_sliced(problem, level), 2 * d * d):
        for (step, slices), unitaries in zip(chunk, _around_kicks(exponentials, chunk, merged), strict=True):
            state = next(unitaries) @ state
            if not slices and step.duration:
                kick(state, paths.integrate(step.duration))
            for unitary in unitaries:
                kick(state, np.sum([paths.integrate(step.duration / slices) for _ in range(merged)], axis=0))
                state = unitary @ state
            if isinstance(step, Drive) and step.offset_hz:
                state *= np.exp(-2j * np.pi * step.offset_hz * step.duration * exponentials.z)[:, None]
    return state.reshape(d, m, count).transpose(2, 0, 1)


def _seconds(problem: Problem, trajectories: int, level: int) -> float:
    slices = sum(max(1, n) for _, n in _sliced(problem, level))
    each = 2e-7 * len(problem.sources) + problem.d * problem.m * (2e-9 + 2e-10 * problem.d)
    return slices * (trajectories + 2 * _PILOT) * each + slices * 3e-5 * (2 + trajectories / _BATCH)


def _choose_level(problem: Problem, trajectories: int, seed: list[int]) -> tuple[int, float, str]:
    """Halve the slices until a pilot run shows a bias under half the standard error. Returns any bias left."""
    if (seconds := _seconds(problem, trajectories, 0)) > 4 * MAX_SECONDS:
        raise TooLarge(f'{trajectories} trajectories would take about {seconds / 3600:.1f} hours; try method="exact"')
    if not any(slices for _, slices in _sliced(problem, 0)):
        return 0, 0.0, ""
    for level in range(_HALVINGS + 1):
        fine, coarse = (problem.noise_free.overlaps(_evolve(problem, _PILOT, level, seed, k)) for k in (1, 2))
        change = fine - coarse
        bias = (abs(change.mean()) + 2 * change.std() / math.sqrt(_PILOT)) / 3
        if bias <= fine.std() / math.sqrt(trajectories) / 2 + problem.rounding:
            return level, 0.0, ""
        if level == _HALVINGS or _seconds(problem, trajectories, level + 1) > 4 * MAX_SECONDS:
            break
    return level, bias, f"Monte Carlo could not shorten its step enough: a bias of about {bias:.0e} is left"


def monte_carlo_average(problem: Problem, trajectories: int, seed: list[int]) -> Solution:
    d, m, gauge = problem.d, problem.encoding.logical, problem.encoding.gauge
    level, bias, trouble = _choose_level(problem, trajectories, [*seed, 0])
    choi, kept = np.zeros((d * m, d * m), dtype=complex), []
    losses = np.zeros(2)  # the sums of 1 - F and of its square
    for batch, done in enumerate(range(0, trajectories, _BATCH), 1):
        kraus = _evolve(problem, min(_BATCH, trajectories - done), level, [*seed, batch])
        flat = kraus.reshape(len(kraus), d * m, gauge).swapaxes(1, 2).reshape(-1, d * m)  # a row for each gauge state
        choi += flat.T @ flat.conj()
        loss = 1 - problem.noise_free.overlaps(kraus)
        losses += loss.sum(), (loss**2).sum()
        if not done or done < min(1024, _KEPT // (d * m * gauge)):
            kept.append(kraus)
    variance = max(0.0, losses[1] - losses[0] ** 2 / trajectories) / (trajectories - 1)
    superoperator = choi.reshape(d, m, d, m).transpose(2, 0, 3, 1).reshape(d * d, m * m) / (trajectories * gauge)
    error = math.sqrt(variance / trajectories) + bias + problem.rounding
    return Solution(superoperator, error, trouble, np.concatenate(kept))
