"""The second-order cumulant in the toggling frame of the whole noise-free evolution.

S = S_U exp(K), with K ρ = -∫dt [Z(t), [Y(t), ρ]] and Y(t) = ∫ G(t - s) Z(s) ds over s < t. The time ordering is
kept, so K holds the coherent second-order shift as well as the decay. G is the correlation function of the noise,
and Y is called its memory.

Z and Y are Hermitian, so they are stored "packed" as the real matrices Re Z + Im Z. On each piece of the sequence they
are known at Gauss points, and l_i is the Lagrange polynomial that is 1 at point i and 0 at the others.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.cumulant.error import NoiseSizes, error_and_warning, error_bound
from dfs_control.solvers.shared.linalg import conjugate_columns, dagger, expm, unpack_hermitian
from dfs_control.solvers.shared.problem import Problem, Solution
from dfs_control.solvers.shared.second_order import exponential_convolution
from dfs_control.solvers.shared.toggling import (
    CommutationCheck,
    gauss_points,
    to_legendre,
    toggling_samples,
    toggling_seconds,
)

_ACCURACY = 1e-4  # of the interpolation; Gauss points make that of the integrals nearly its square
_LAG_POINTS = 48  # Gauss points for an integral over the lag t - s
_MAX_LAG = 40  # correlation times; the correlation is below rounding after that
_MAX_DENSE_DIMENSION = 16  # for a larger d, applying exp(K) to a code's operators is cheaper than forming it
_CHECK_SECONDS = 2.0  # measuring the error may always take this long
_CHECK_COST_FACTOR = 10  # and, on top of that, this many times the cost of the cumulant itself


def _lagrange(count: int, times: Array) -> Array:
    """The Lagrange polynomials of `count` Gauss points on [0, 1] at these times; shape (*times.shape, count)."""
    return np.polynomial.legendre.legvander(2 * times - 1, count - 1) @ to_legendre(count)


def _chebyshev_in_lag(count: int, lags: Array) -> Array:
    """The first 2·count Chebyshev polynomials on [0, 1], which span the overlaps of two Lagrange polynomials."""
    return np.polynomial.chebyshev.chebvander(2 * lags - 1, 2 * count - 1)


@cache
def _lag_tables(count: int) -> Array:
    """Chebyshev coefficients in the lag u of ∫ l_i(s + u) l_j(s) ds and, as a last column j, of l_i(u).

    The shape is (2·count, count × (count + 1)).
    """
    angles = np.pi * (np.arange(2 * count) + 0.5) / (2 * count)
    lags = (1 + np.cos(angles)) / 2
    points, weights = gauss_points(count)
    earlier_times = np.outer(1 - lags, points)  # s runs from 0 to 1 - u
    later = _lagrange(count, earlier_times + lags[:, None])
    earlier = _lagrange(count, earlier_times)
    overlaps = np.einsum("usi,usj,u,s->uij", later, earlier, 1 - lags, weights)
    values = np.concatenate([overlaps, _lagrange(count, lags)[:, :, None]], axis=2)
    return np.linalg.solve(_chebyshev_in_lag(count, lags), values.reshape(2 * count, -1))


def _kernels(count: int, decays: Array) -> tuple[Array, Array]:
    """Two integrals on [0, 1], for each piece's length x in correlation times.

    The first is ∫∫ l_i(t) l_j(s) exp(-x (t - s)) over s < t, with shape (pieces, count, count). The second is
    ∫ l_i(t) exp(-x t) dt, with shape (pieces, count).
    """
    distinct, index = np.unique(decays, return_inverse=True)
    points, weights = gauss_points(_LAG_POINTS)
    longest_lag = _MAX_LAG / np.maximum(distinct, _MAX_LAG)[:, None]
    lags = longest_lag * points
    weighted_correlation = longest_lag * weights * np.exp(-distinct[:, None] * lags)
    moments = np.einsum("xu,xuk->xk", weighted_correlation, _chebyshev_in_lag(count, lags))
    integrals = (moments @ _lag_tables(count)).reshape(-1, count, count + 1)[index]
    return integrals[:, :, :-1], integrals[:, :, -1]


def _weighted_memory(durations: Array, z: Array, rate: float, y_before: Array) -> tuple[Array, Array]:
    """Y at the Gauss points times their weights, and Y after the last piece.

    `z` is packed, with shape (pieces, points, d²), and so is the first result. `rate` is 1/τc, and `y_before` is Y at
    the start of the first piece.
    """
    decays = rate * durations
    double_integral, single_integral = _kernels(z.shape[1], decays)
    from_start = single_integral * durations[:, None]
    # The Gauss points are symmetric, so reversing them gives the weights for the decay towards a piece's end.
    added_by_piece = (from_start[:, None, ::-1] @ z)[:, 0]
    contributions = np.concatenate([y_before[None], added_by_piece])
    y_at_edges = exponential_convolution(contributions, np.append(0, decays))[1:]
    weighted_y = (double_integral * durations[:, None, None] ** 2) @ z  # from within the same piece
    weighted_y += from_start[:, :, None] * y_at_edges[:-1, None]  # from all the earlier pieces
    return weighted_y, y_at_edges[-1]


def _double_commutator(z_outer_y: Array, d: int) -> Array:
    """The superoperator of ρ → -∫dt [Z, [Y, ρ]], from the packed ∫ Z ⊗ Y dt. Both have the shape (d², d²)."""
    zy = unpack_hermitian(z_outer_y.reshape(d, d, d, d), axes=(0, 1))
    zy = unpack_hermitian(zy, axes=(2, 3))  # [a, b, c, e] = ∫ Z_ab Y_ce
    cumulant = zy.transpose(3, 0, 2, 1) + zy.transpose(1, 2, 0, 3)  # Z ρ Y + Y ρ Z, as [column, row, column, row]
    product = np.einsum("abbe->ae", zy)
    for k in range(d):
        cumulant[k, :, k, :] -= product  # Z Y ρ
        cumulant[:, k, :, k] -= product.conj()  # ρ Y Z
    return cumulant.reshape(d * d, d * d)


class _Integrals:
    """The time integrals that make up K and bound its error, accumulated along the sequence."""

    def __init__(self, problem: Problem) -> None:
        d = problem.d
        self.d = d
        self.equal_levels = problem.dynamics.equal_levels
        self.rates = [source.rate for source in problem.sources]
        self.z_outer_y = np.zeros((d * d, d * d))  # ∫ Z ⊗ Y dt, packed
        self.memories = np.zeros((len(self.rates), d * d))  # the present Y of each source, packed
        self.peak_y_squared = np.zeros(len(self.rates))  # the largest Tr Y² of each source
        self.zy = np.zeros((d, d))  # ∫ Z Y dt
        self.peak_zy = 0.0  # its largest norm
        self.commutation = CommutationCheck(problem)

    def add(self, durations: Array, generators: list[Array]) -> None:
        """Advance over some pieces, given each source's Z on them with shape (pieces, points, d, d)."""
        zy_by_piece = np.zeros((len(durations), self.d, self.d), dtype=complex)
        for source, samples in enumerate(generators):
            zy_by_piece += self._add_source(source, durations, samples)
        running = self.zy + np.cumsum(zy_by_piece, axis=0)
        self.zy = running[-1]
        self.peak_zy = max(self.peak_zy, np.linalg.norm(running, axis=(1, 2)).max())

    def _add_source(self, source: int, durations: Array, samples: Array) -> Array:
        """Advance one source, and return its ∫ Z Y dt over each piece; shape (pieces, d, d)."""
        pieces, points, d, _ = samples.shape
        takes_time = durations > 0
        self.commutation.add(samples[takes_time])

        z = (samples.real + samples.imag).reshape(pieces, points, d * d)
        weighted_y, y_after = _weighted_memory(durations, z, self.rates[source], self.memories[source])
        self.memories[source] = y_after
        self.z_outer_y += z.reshape(-1, d * d).T @ weighted_y.reshape(-1, d * d)

        weights = np.outer(durations[takes_time], gauss_points(points)[1])
        y_squared = np.einsum("ipk,ipk->ip", weighted_y, weighted_y)[takes_time] / weights**2
        self.peak_y_squared[source] = y_squared.max(initial=max(self.peak_y_squared[source], y_after @ y_after))

        stacked = (pieces, points * d, d)  # so that one product also sums over the points
        unpacked_y = unpack_hermitian(weighted_y.reshape(samples.shape), axes=(2, 3))
        return dagger(samples.reshape(stacked)) @ unpacked_y.reshape(stacked)

    def sizes(self) -> NoiseSizes:
        # A commutator is at most twice the largest eigenvalue, which is the Frobenius norm over √equal_levels.
        return NoiseSizes(
            cumulant=4 * self.peak_zy / math.sqrt(self.equal_levels),
            memory=2 * math.sqrt(self.peak_y_squared.sum() / self.equal_levels),
            commuting=self.commutation.holds,
        )


def second_cumulant(problem: Problem) -> tuple[Array, NoiseSizes]:
    """K as a (d², d²) superoperator, and what is needed to bound the orders that it neglects."""
    integrals = _Integrals(problem)
    for durations, operators in toggling_samples(problem, _ACCURACY):
        integrals.add(durations, [source.rms * operators[source.coupling] for source in problem.sources])
    return _double_commutator(integrals.z_outer_y, problem.d), integrals.sizes()


def _exponential(cumulant: Array, d: int) -> Array:
    """exp(K). K keeps Hermiticity, so it is a real matrix on packed operators, four times cheaper to exponentiate."""
    blocks = cumulant.reshape(d, d, d, d)
    packed = (blocks.real + blocks.imag.swapaxes(2, 3)).reshape(d * d, d * d)
    exponential = expm(packed).reshape(d, d, d, d)
    real = (exponential + exponential.transpose(1, 0, 3, 2)) / 2
    twice_imaginary = exponential.swapaxes(2, 3) - exponential.swapaxes(0, 1)
    return (real + 0.5j * twice_imaginary).reshape(d * d, d * d)


def _toggling_frame_channel(problem: Problem, cumulant: Array) -> Array:
    """exp(K) applied to the code's logical operators; shape (d², m²)."""
    d = problem.d
    encoding = problem.encoding
    is_whole_space = encoding.logical == d and np.array_equal(encoding.states, np.eye(d))
    if is_whole_space:
        return _exponential(cumulant, d)
    if d <= _MAX_DENSE_DIMENSION:
        return _exponential(cumulant, d) @ encoding.superoperator()
    from scipy.sparse.linalg import expm_multiply

    return expm_multiply(cumulant, encoding.superoperator())


def cumulant_average(problem: Problem, tol: float) -> Solution:
    """The second-order channel. Its error is measured if the quick bound on it is above `tol`."""
    seconds = toggling_seconds(problem)
    problem.allowance.spend(seconds)
    cumulant, sizes = second_cumulant(problem)
    superoperator = conjugate_columns(problem.unitary, _toggling_frame_channel(problem, cumulant))
    error, warning = error_and_warning(
        problem,
        superoperator,
        bound=error_bound(problem, sizes),
        tol=tol,
        seconds=_CHECK_SECONDS + _CHECK_COST_FACTOR * seconds,
    )
    return Solution(superoperator, error, warning)
