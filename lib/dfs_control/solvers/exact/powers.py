"""Many repeats of one linear map: by squaring its matrix, or in a Krylov space if the matrix would be too large."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.sparse import BlockDiagonal
from dfs_control.solvers.exact.state import Monitor

_CHECK_EVERY = 4  # iterations of Arnoldi's method, between two checks of its error
_POWERS_AT_ONCE = 1024  # of the Hessenberg matrix, in that check
_SAMPLES_AT_ONCE = 32  # states that are rebuilt in one product, for the monitor


def apply_power(
    matrix: BlockDiagonal,
    repeats: int,
    state: Array,
    duration: float,
    monitor: Callable[[Array, float], None],
    interval: float,
) -> Array:
    """matrix^repeats @ state, for a map that lasts `duration`. The monitor sees the state about every `interval`."""
    while True:
        is_last = repeats == 1 or 2 * duration > interval
        for _ in range(repeats if is_last else repeats % 2):
            monitor(state, duration)
            state = matrix @ state
        if is_last:
            return state
        matrix = matrix.mapped(lambda blocks: blocks @ blocks)
        repeats //= 2
        duration *= 2


def _accurate_repeats(hessenberg: Array, residual: float, repeats: int, accuracy: float) -> int:
    """For how many of the repeats the Krylov space loses less than `accuracy` in each, on average.

    With M V = V H + residual v e_lastᵀ, and a map M that lengthens no vector, n repeats lose at most the sum of
    residual |e_lastᵀ Hⁱ e_first| over i < n.
    """
    powers = np.eye(len(hessenberg), 1)  # column i is Hⁱ e_first
    stride = hessenberg
    while powers.shape[1] < min(repeats, _POWERS_AT_ONCE):
        powers = np.hstack([powers, stride @ powers])
        stride = stride @ stride
    lost = 0.0
    for done in range(0, repeats, powers.shape[1]):
        losses = lost + residual * np.cumsum(np.abs(powers[-1]))
        is_within = losses <= accuracy * (done + 1 + np.arange(len(losses)))
        if not is_within.all():
            return min(repeats, done + int(is_within.argmin()))
        lost = losses[-1]
        powers = stride @ powers
    return repeats


def _arnoldi(
    cycle: Callable[[Array], Array], state: Array, repeats: int, iterations: int, accuracy: float
) -> tuple[Array, Array, int]:
    """k orthogonal vectors with the state's norm, the cycle's matrix on them, and the repeats that it is good for."""
    norm = np.linalg.norm(state)
    basis = np.empty((iterations + 1, state.size))
    basis[0] = state.ravel()
    hessenberg = np.zeros((iterations, iterations))
    for k in range(1, iterations + 1):
        image = cycle(basis[k - 1].reshape(state.shape)).ravel()
        for _ in range(2):  # a second pass of Gram and Schmidt's method removes the rounding error of the first
            overlaps = basis[:k] @ image / norm**2
            image = image - overlaps @ basis[:k]
            hessenberg[:k, k - 1] += overlaps
        residual = float(np.linalg.norm(image))
        if k % _CHECK_EVERY == 0 or k == iterations or residual <= accuracy:
            with np.errstate(over="ignore", invalid="ignore"):  # a poor space may have growing powers
                reached = _accurate_repeats(hessenberg[:k, :k], residual, repeats, accuracy)
            if reached == repeats or k == iterations or not residual:
                break
        hessenberg[k, k - 1] = residual / norm
        basis[k] = image * (norm / residual)
    return basis[:k], hessenberg[:k, :k], reached


def krylov_power(
    cycle: Callable[[Array], Array],
    repeats: int,
    state: Array,
    duration: float,
    monitor: Monitor,
    *,
    iterations: int,
    accuracy: float,
) -> tuple[Array, int]:
    """The state after as many of the repeats as Arnoldi's method gets within `accuracy` for each, and their number."""
    basis, hessenberg, reached = _arnoldi(cycle, state, repeats, iterations, accuracy)
    if not reached:
        return state, 0
    seen: list[tuple[Array, float]] = []
    matrix = BlockDiagonal([np.arange(len(basis))[None]], [hessenberg[None]])
    final = apply_power(
        matrix, reached, np.eye(len(basis), 1), duration, lambda *sample: seen.append(sample), monitor.interval
    )
    for first in range(0, len(seen), _SAMPLES_AT_ONCE):
        coefficients, durations = zip(*seen[first : first + _SAMPLES_AT_ONCE], strict=True)
        for sample, time in zip(np.hstack(coefficients).T @ basis, durations, strict=True):
            monitor(sample.reshape(state.shape), time)
    return (final.T @ basis).reshape(state.shape), reached
