"""The second-order cumulant in the toggling frame of the whole noise-free evolution.

S = S_U exp(K), with K ρ = -∫dt [Z(t), [Y(t), ρ]] and Y(t) = ∫ G(t - s) Z(s) ds over s < t. The time ordering is
kept, so K holds the coherent second-order shift as well as the decay.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.cumulant.error import Sizes, error_bound, judge
from dfs_control.solvers.shared.linalg import conjugate_columns, dagger, expm
from dfs_control.solvers.shared.problem import Problem, Solution
from dfs_control.solvers.shared.second_order import exponential_convolution
from dfs_control.solvers.shared.toggling import gauss_points, to_legendre, toggling_samples, toggling_seconds

_ACCURACY = 1e-4  # of the interpolation; Gauss points make that of the integrals nearly its square
_QUADRATURE, _HORIZON = 48, 40  # points for the lag, over at most so many correlation times
_CHECK_SECONDS, _CHECK_SHARE = 2.0, 10  # measuring the error may take so long, and so many times the method's own cost


def _lagrange(count: int, at: Array) -> Array:
    return np.polynomial.legendre.legvander(2 * at - 1, count - 1) @ to_legendre(count)


@cache
def _lag_tables(count: int) -> Array:
    """Chebyshev coefficients in the lag u of ∫ l_i(s + u) l_j(s) ds and, in a last column, of l_i(u)."""
    lags = (1 + np.cos(np.pi * (np.arange(2 * count) + 0.5) / (2 * count))) / 2
    points, weights = gauss_points(count)
    early = np.outer(1 - lags, points)
    late, early = _lagrange(count, early + lags[:, None]), _lagrange(count, early)
    overlap = np.einsum("usi,usj,u,s->uij", late, early, 1 - lags, weights)
    values = np.concatenate([overlap, _lagrange(count, lags)[:, :, None]], axis=2)
    return np.linalg.solve(
        np.polynomial.chebyshev.chebvander(2 * lags - 1, 2 * count - 1), values.reshape(2 * count, -1)
    )


def _kernels(count: int, decays: Array) -> tuple[Array, Array]:
    """∫∫ l_i(t) l_j(s) exp(-x (t - s)) over s < t, and ∫ l_i(t) exp(-x t), on the unit piece, for each x."""
    distinct, index = np.unique(decays, return_inverse=True)
    points, weights = gauss_points(_QUADRATURE)
    reach = _HORIZON / np.maximum(distinct, _HORIZON)[:, None]
    lags = reach * points
    basis = np.polynomial.chebyshev.chebvander(2 * lags - 1, 2 * count - 1)
    moments = np.einsum("xu,xuk->xk", reach * weights * np.exp(-distinct[:, None] * lags), basis)
    both = (moments @ _lag_tables(count)).reshape(-1, count, count + 1)[index]
    return both[:, :, :-1], both[:, :, -1]


def _hermitian(packed: Array, first: tuple[int, int]) -> Array:
    """Undo Z → Re Z + Im Z, which stores a Hermitian matrix in real numbers, on the two given axes."""
    return packed * (0.5 + 0.5j) + packed.swapaxes(*first) * (0.5 - 0.5j)


class _Commutation:
    """Watches whether all generators commute at all times, in which case the second order is exact."""

    def __init__(self) -> None:
        self.holds, self.blend, self.random = True, np.zeros(1), np.random.default_rng(0)

    def add(self, generators: Array) -> None:
        if self.holds and len(generators):
            unit = generators / np.abs(generators).max()
            blend = np.tensordot(self.random.normal(size=len(unit)), unit, 1)
            self.blend = self.blend + blend
            self.holds = bool(np.abs(blend @ self.blend - self.blend @ blend).max() < 1e-9)
            self.holds = self.holds and bool(np.abs(unit @ self.blend - self.blend @ unit).max() < 1e-9)


def _weighted_memory(durations: Array, z: Array, rate: float, before: Array) -> tuple[Array, Array]:
    """Y at the Gauss points times their weights, shaped like z (pieces, points, d²), and Y after the last piece."""
    within, entering = _kernels(z.shape[1], rate * durations)
    entering = entering * durations[:, None]
    left = (entering[:, None, ::-1] @ z)[:, 0]  # what each piece leaves in Y at its end
    at_edges = exponential_convolution(np.concatenate([before[None], left]), np.append(0, rate * durations))[1:]
    return (within * durations[:, None, None] ** 2) @ z + entering[:, :, None] * at_edges[:-1, None], at_edges[-1]


def _double_commutator(pairs: Array, d: int) -> Array:
    """The superoperator of ρ → -∫dt [Z, [Y, ρ]], from the packed ∫ Z ⊗ Y dt."""
    zy = _hermitian(_hermitian(pairs.reshape(d, d, d, d), (0, 1)), (2, 3))  # [a, b, c, e] = ∫ Z_ab Y_ce
    cumulant = zy.transpose(3, 0, 2, 1) + zy.transpose(1, 2, 0, 3)  # Z ρ Y + Y ρ Z, as [column, row, column, row]
    product = np.einsum("abbe->ae", zy)
    for k in range(d):
        cumulant[k, :, k, :] -= product  # Z Y ρ
        cumulant[:, k, :, k] -= product.conj()  # ρ Y Z
    return cumulant.reshape(d * d, d * d)


def second_cumulant(problem: Problem) -> tuple[Array, Sizes]:
    """K as a (d², d²) superoperator, and what is needed to bound the orders that it neglects."""
    d, commutation = problem.d, _Commutation()
    pairs = np.zeros((d * d, d * d))  # ∫ Z ⊗ Y dt, packed
    memories = np.zeros((len(problem.sources), d * d))  # the present Y of each source, packed
    squared_memories = np.zeros(len(problem.sources))  # the largest Tr Y² of each source
    built_up, peak = np.zeros((d, d)), 0.0  # ∫ Z Y dt so far, and its largest norm
    for durations, generators in toggling_samples(problem, _ACCURACY):
        (pieces, points), timed = generators[0].shape[:2], durations > 0
        weights = np.outer(durations, gauss_points(points)[1])
        gains = np.zeros((pieces, d, d), dtype=complex)  # ∫ Z Y dt over each piece
        for k, (source, samples) in enumerate(zip(problem.sources, generators, strict=True)):
            commutation.add(samples[timed].reshape(-1, d, d) if commutation.holds else samples)
            z = (samples.real + samples.imag).reshape(pieces, points, d * d)
            y, memories[k] = _weighted_memory(durations, z, source.rate, memories[k])
            pairs += z.reshape(-1, d * d).T @ y.reshape(-1, d * d)
            squares = np.einsum("ipk,ipk->ip", y, y)[timed] / weights[timed] ** 2
            squared_memories[k] = squares.max(initial=max(squared_memories[k], memories[k] @ memories[k]))
            stacked = (pieces, points * d, d)  # so that one product also sums over the points
            gains += dagger(samples.reshape(stacked)) @ _hermitian(y.reshape(samples.shape), (2, 3)).reshape(stacked)
        running = built_up + np.cumsum(gains, axis=0)
        built_up, peak = running[-1], max(peak, np.linalg.norm(running, axis=(1, 2)).max())
    # On one spin, each commutator with an operator has twice that operator's rms eigenvalue.
    sizes = Sizes(4 * peak / math.sqrt(d), 2 * math.sqrt(squared_memories.sum() / d), commutation.holds)
    return _double_commutator(pairs, d), sizes


def _exponential(cumulant: Array, d: int) -> Array:
    """exp(K). K keeps Hermiticity, so it is a real matrix on packed operators, four times cheaper to exponentiate."""
    blocks = cumulant.reshape(d, d, d, d)
    packed = (blocks.real + blocks.imag.swapaxes(2, 3)).reshape(d * d, d * d)
    e = expm(packed).reshape(d, d, d, d)
    return ((e + e.transpose(1, 0, 3, 2)) / 2 + 0.5j * (e.swapaxes(2, 3) - e.swapaxes(0, 1))).reshape(d * d, d * d)


def cumulant_average(problem: Problem, tol: float) -> Solution:
    problem.allowance.spend(seconds := toggling_seconds(problem))
    cumulant, sizes = second_cumulant(problem)
    d, encoding = problem.d, problem.encoding
    whole = encoding.logical == d and np.array_equal(encoding.states, np.eye(d))
    embedding = None if whole else encoding.superoperator()
    if embedding is None:
        toggled = _exponential(cumulant, d)
    elif d <= 16:
        toggled = _exponential(cumulant, d) @ embedding
    else:
        from scipy.sparse.linalg import expm_multiply

        toggled = expm_multiply(cumulant, embedding)
    superoperator = conjugate_columns(problem.unitary, toggled)
    bound = error_bound(problem, sizes)
    return Solution(superoperator, *judge(problem, superoperator, bound, tol, _CHECK_SECONDS + _CHECK_SHARE * seconds))
