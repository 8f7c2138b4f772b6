"""The average of Ū ⊗ U over sampled noise trajectories.

A slice is U(h/2) exp(-i φ Z) U(h/2). The phase φ = ∫ ω dt and the noise at the slice's end are drawn from their
exact joint distribution, so a slice may be longer than τc, and a delay that commutes with the noise is one slice.
The factor exp(-i φ Z) is called a kick.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, repeat

import numpy as np

from dfs_control.model.channel import Sample
from dfs_control.model.checks import Array
from dfs_control.solvers.monte_carlo.paths import sampled_paths
from dfs_control.solvers.shared.chunks import chunks
from dfs_control.solvers.shared.costs import NUMPY_CALLS, evolving_seconds
from dfs_control.solvers.shared.dynamics import Dynamics, Segment, Unitaries
from dfs_control.solvers.shared.linalg import dagger
from dfs_control.solvers.shared.problem import MAX_SECONDS, Problem, Solution, TooLarge

_BATCH = 256  # trajectories that are propagated together
_PILOT = 64  # trajectories of the pilot run, which chooses the length of the slices
_MAX_KEPT = 1024  # trajectories that are kept, for the standard error of the fidelity with other gates
_MAX_KEPT_NUMBERS = 2**18  # complex numbers in those; it bounds the size of a channel
_CACHED_EIGENSYSTEMS = 8  # sets of noise operators whose eigenvectors are kept
_MAX_HALVINGS = 10  # of the slices; any bias that is then left goes into the error
_DRAW = 2e-7  # seconds to draw the phase and the next value of one source
_MAX_RUN_SECONDS = 4 * MAX_SECONDS  # an hour


def _sliced(problem: Problem, halvings: int) -> Iterator[tuple[Segment, int]]:
    """Each step with its number of slices, which is even; 0 where the step is exact without slicing."""
    dephasing_rate = sum(source.dephasing_rate for source in problem.sources)
    for step in problem.dynamics.segments():
        fastest_transition = problem.sampling_rate(step)
        radians = (fastest_transition + dephasing_rate) * step.duration if fastest_transition else 0
        yield step, 2 * math.ceil(radians / 2) * 2**halvings


def _unitaries_around_kicks(
    unitaries: Unitaries, chunk: list[tuple[Segment, int]], slices_per_kick: int
) -> Iterator[Iterator[Array]]:
    """For each step, the unitaries before, between and after the kicks in the middles of its slices."""
    first_slices = [
        step.part(0, step.duration * slices_per_kick / slices) if slices else step for step, slices in chunk
    ]
    for (step, slices), (half, whole) in zip(chunk, unitaries(first_slices), strict=True):
        kicks = slices // slices_per_kick
        if not kicks:
            yield iter([whole])
        elif step.is_constant:
            yield chain([half], repeat(whole, kicks - 1), [half])
        else:
            length = step.duration / kicks
            between = (step.part((i + 0.5) * length, length) for i in range(kicks - 1))
            later = chain(between, [step.part(step.duration - length / 2, length / 2)])
            batches = (unitaries(parts)[:, 1] for parts in chunks(later, math.prod(unitaries.shape)))
            yield chain([half], chain.from_iterable(batches))


def _with_phases(state: Array, factors: Array) -> Array:
    """The state (d, m × trajectories), multiplied in place by factors of shape (d, trajectories)."""
    by_trajectory = state.reshape(len(state), -1, factors.shape[1])
    by_trajectory *= factors[:, None]
    return state


def _kick_for(dynamics: Dynamics) -> Callable[[Array, Array, Segment, float], Array]:
    """What applies exp(-i φ Z) to a state, given the phases (couplings, trajectories), the step and the time in it."""
    if dynamics.diagonals is not None:
        # Many basis states have the same eigenvalues, and so share a phase factor.
        distinct, index = np.unique(dynamics.diagonals.T, axis=0, return_inverse=True)
        return lambda state, phases, *_: _with_phases(state, np.exp(-1j * (distinct @ phases))[index.ravel()])

    @lru_cache(_CACHED_EIGENSYSTEMS)
    def eigensystems(instant: Segment) -> list[tuple[int, Array, Array]]:
        return [(k, *np.linalg.eigh(each)) for k, each in enumerate(dynamics.noise_operators(instant)) if each.any()]

    def each_in_turn(state: Array, phases: Array, step: Segment, time: float) -> Array:
        for k, eigenvalues, vectors in eigensystems(step.part(time, 0.0)):
            state = vectors @ _with_phases(dagger(vectors) @ state, np.exp(-1j * np.outer(eigenvalues, phases[k])))
        return state

    return each_in_turn


def evolve_paths(
    problem: Problem, count: int, integrate: Callable[[float], Array], halvings: int = 0, slices_per_kick: int = 1
) -> Array:
    """U V for `count` trajectories; shape (count, d, m).

    `integrate` advances the noise by some seconds, and returns its phases on each coupling, as (couplings, count).
    With `slices_per_kick` = 2, the very same trajectories run on slices that are twice as long.
    """
    d = problem.d
    kick = _kick_for(problem.dynamics)
    unitaries = problem.dynamics.unitaries(fractions=(0.5, 1.0))
    state = np.repeat(problem.encoding.weighted, count, axis=1)  # (d, m × count)
    for chunk in chunks(_sliced(problem, halvings), 2 * d * d):
        unitaries_by_step = _unitaries_around_kicks(unitaries, chunk, slices_per_kick)
        for (step, slices), around_kicks in zip(chunk, unitaries_by_step, strict=True):
            state = next(around_kicks) @ state
            if not slices and step.duration:
                state = kick(state, integrate(step.duration), step, 0.0)
            for i, unitary in enumerate(around_kicks):
                length = step.duration / slices
                integrals = [integrate(length) for _ in range(slices_per_kick)]
                state = unitary @ kick(state, np.sum(integrals, axis=0), step, (i + 0.5) * length * slices_per_kick)
    return state.reshape(d, problem.m, count).transpose(2, 0, 1)


def _estimated_seconds(problem: Problem, trajectories: int, halvings: int) -> float:
    """The cost of a run, including its two pilot runs."""
    slices = sum(max(1, count) for _, count in _sliced(problem, halvings))
    drawing = _DRAW * len(problem.sources)  # for one slice of one trajectory
    propagating = evolving_seconds(problem.d, problem.m)  # likewise
    if problem.dynamics.diagonals is None:  # each kick changes the basis twice
        propagating *= 1 + 2 * len(problem.dynamics.couplings)
    arithmetic = slices * (trajectories + 2 * _PILOT) * (drawing + propagating)
    python_overhead = slices * 3 * NUMPY_CALLS * (2 + trajectories / _BATCH)  # for each slice of each batch
    return arithmetic + python_overhead


def _choose_halvings(problem: Problem, trajectories: int, seed: list[int]) -> tuple[int, float, str]:
    """Halve the slices until a pilot run shows a bias under half the standard error.

    Returns their number and, if that could not be reached, the bias that is left and a warning.
    """
    seconds = _estimated_seconds(problem, trajectories, halvings=0)
    if seconds > _MAX_RUN_SECONDS:
        raise TooLarge(f'{trajectories} trajectories would take about {seconds / 3600:.1f} hours; try method="exact"')
    if not any(map(problem.sampling_rate, problem.dynamics.segments())):  # then no step is sliced
        return 0, 0.0, ""
    for halvings in range(_MAX_HALVINGS + 1):
        pilots = (evolve_paths(problem, _PILOT, sampled_paths(problem, _PILOT, seed), halvings, n) for n in (1, 2))
        fine, coarse = map(problem.noise_free.overlaps, pilots)
        change = fine - coarse  # in the fidelity of each trajectory
        # The bias is second order in the slice length, so doubling that length adds three times the bias.
        bias = (abs(change.mean()) + 2 * change.std() / math.sqrt(_PILOT)) / 3  # with two standard errors
        standard_error = fine.std() / math.sqrt(trajectories)
        if bias <= standard_error / 2 + problem.rounding:
            return halvings, 0.0, ""
        if halvings == _MAX_HALVINGS or _estimated_seconds(problem, trajectories, halvings + 1) > _MAX_RUN_SECONDS:
            break
    return halvings, bias, f"Monte Carlo could not shorten its step enough: a bias of about {bias:.0e} is left"


def monte_carlo_average(problem: Problem, trajectories: int, seed: list[int]) -> Solution:
    """The sampled channel. Its error is the standard error of the fidelity with the noise-free evolution."""
    d = problem.d
    m = problem.encoding.logical
    gauge = problem.encoding.gauge
    halvings, bias, warning = _choose_halvings(problem, trajectories, [*seed, 0])
    choi = np.zeros((d * m, d * m), dtype=complex)
    fidelities = []
    kept: list[Array] = []
    max_kept = min(_MAX_KEPT, _MAX_KEPT_NUMBERS // (d * m * gauge))
    for batch, done in enumerate(range(0, trajectories, _BATCH), start=1):
        count = min(_BATCH, trajectories - done)
        kraus = evolve_paths(problem, count, sampled_paths(problem, count, [*seed, batch]), halvings)
        rows = kraus.reshape(count, d * m, gauge).swapaxes(1, 2).reshape(-1, d * m)  # one for each gauge state
        choi += rows.T @ rows.conj()
        fidelities.append(problem.noise_free.overlaps(kraus))
        if not kept or done < max_kept:
            kept.append(kraus)
    variance = np.concatenate(fidelities).var(ddof=1)
    superoperator = choi.reshape(d, m, d, m).transpose(2, 0, 3, 1).reshape(d * d, m * m) / (trajectories * gauge)
    error = math.sqrt(variance / trajectories) + bias + problem.rounding
    return Solution(superoperator, error, warning, (Sample(np.concatenate(kept), trajectories**-0.5),))
