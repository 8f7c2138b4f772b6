"""Large real matrices M, and exp(M t) or Mⁿ on a state.

`Triplets` assembles a matrix, with less overhead than SciPy where it is small. Its exponential is either dense, block
by block, or the Taylor series Σ (M t)ᵏ / k! on the state. A power is taken by squaring, or in the Krylov space that
the state, M state, M² state, ... span.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.shared.chunks import chunks
from dfs_control.solvers.shared.sectors import components

T = TypeVar("T")
Watcher = Callable[[Array, float], None]  # it is shown each state, and the seconds by which that will be advanced

_ONE_BLOCK = 40  # rows; so small a matrix is not worth searching for blocks
_CHECK_EVERY = 4  # iterations of Arnoldi's method, between two checks of its error
_POWERS_AT_ONCE = 1024  # of the Hessenberg matrix, in that check
_CACHED_MAPS = 32  # enough for the few distinct steps or slices that most sequences have
_CACHED_BYTES = 2**29  # 537 MB


class Triplets(NamedTuple):
    """A square matrix by its nonzero entries. Those that stand in the same place add up."""

    rows: Array
    columns: Array
    values: Array
    size: int

    @classmethod
    def of(cls, matrix: Array) -> Triplets:
        rows, columns = np.nonzero(matrix)
        return cls(rows, columns, matrix[rows, columns], len(matrix))

    @classmethod
    def diagonal(cls, values: Array) -> Triplets:
        places = np.flatnonzero(values)
        return cls(places, places, values[places], len(values))

    @classmethod
    def sum(cls, *terms: Triplets) -> Triplets:
        rows, columns, values, sizes = zip(*terms, strict=True)
        return cls(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), sizes[0])

    def times(self, factor: Array | float) -> Triplets:
        return self._replace(values=factor * self.values)

    def plus_transpose(self) -> Triplets:
        return Triplets.sum(self, self._replace(rows=self.columns, columns=self.rows))

    def kron(self, other: Triplets) -> Triplets:
        rows = np.add.outer(self.rows * other.size, other.rows).ravel()
        columns = np.add.outer(self.columns * other.size, other.columns).ravel()
        return Triplets(rows, columns, np.outer(self.values, other.values).ravel(), self.size * other.size)

    def dense(self) -> Array:
        flat = np.bincount(self.rows * self.size + self.columns, self.values, minlength=self.size**2)
        return flat.reshape(self.size, self.size).astype(float, copy=False)  # with no entries, bincount gives integers

    def csr(self) -> Any:
        from scipy.sparse import csr_array

        matrix = csr_array((self.values, (self.rows, self.columns)), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix


def identity(size: int) -> Triplets:
    return Triplets.diagonal(np.ones(size))


class SparseExponential:
    """exp(M t) on a state, by its Taylor series."""

    def __init__(self, matrix: Triplets) -> None:
        self.matrix = matrix.csr()
        self.nbytes = 16 * self.matrix.nnz
        sizes = abs(self.matrix)
        self.norm = math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())  # it bounds the singular values

    def __call__(self, time: float, state: Array, accuracy: float) -> Array:
        """The series is summed until a bound on all the later terms is under `accuracy`."""
        reach = self.norm * time
        term = state.reshape(-1, state.shape[-1])
        total = term.copy()
        for order in count(1):
            term = self.matrix @ term
            term *= time / order
            total += term
            # Each later term is at most `reach / order` times the one before it.
            tail_factor = reach / (order + 1 - reach) if order >= reach else math.exp(reach)
            if np.linalg.norm(term) * tail_factor <= accuracy:
                break
        return total.reshape(state.shape)


class BlockDiagonal(NamedTuple):
    """A matrix whose dense blocks are gathered by their size."""

    places: list[Array]  # for each size, the rows of each block; shape (blocks, size)
    blocks: list[Array]  # for each size, the blocks; shape (blocks, size, size)

    @classmethod
    def stacked(cls, blocks: Array) -> BlockDiagonal:
        """The matrix with these blocks of one size along its diagonal."""
        return cls([np.arange(blocks[..., 0].size).reshape(len(blocks), -1)], [blocks])

    @classmethod
    def of(cls, matrix: Triplets) -> BlockDiagonal:
        if matrix.size <= _ONE_BLOCK:
            return cls.stacked(matrix.dense()[None])
        entries = matrix.csr()
        labels = components(entries)
        by_block = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels)[labels[by_block]]  # of each row's block
        found = cls([], [])
        for size in np.unique(sizes):
            places = by_block[sizes == size]
            within = entries[places][:, places].tocoo()
            blocks = np.zeros((len(places), size))
            blocks[within.row, within.col % size] = within.data
            found.places.append(places.reshape(-1, size))
            found.blocks.append(blocks.reshape(-1, size, size))
        return found

    @property
    def nbytes(self) -> int:
        return sum(blocks.nbytes for blocks in self.blocks)

    def mapped(self, function: Callable[[Array], Array]) -> BlockDiagonal:
        """A function of the matrix, such as its square, given that function for stacks of matrices."""
        return self._replace(blocks=list(map(function, self.blocks)))

    def __matmul__(self, state: Array) -> Array:
        """The product with the last axis of the state as columns, and all its other axes as rows."""
        columns = state.reshape(-1, state.shape[-1])
        result = np.empty_like(columns)
        for places, blocks in zip(*self, strict=True):
            result[places] = blocks @ columns[places]
        return result.reshape(state.shape)

    def power_on(self, state: Array, repeats: int, duration: float, watch: Watcher, interval: float) -> Array:
        """Mⁿ state, for an M that lasts `duration`. It is squared for as long as that stays within `interval`."""
        matrix = self
        while True:
            is_last = repeats == 1 or 2 * duration > interval
            for _ in range(repeats if is_last else repeats % 2):
                watch(state, duration)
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


class KrylovSpace:
    """Arnoldi's method for the powers of a linear map, the `cycle`, on one state.

    The space grows until it is good for all the repeats, with `accuracy` in each, or until the iterations run out.
    `repeats` is the number that it is then good for.
    """

    def __init__(
        self, cycle: Callable[[Array], Array], state: Array, repeats: int, iterations: int, accuracy: float
    ) -> None:
        norm = np.linalg.norm(state)
        basis = np.empty((iterations, state.size))  # orthogonal vectors, each with the state's norm
        basis[0] = state.ravel()
        hessenberg = np.zeros((iterations, iterations))  # the cycle's matrix on them
        for k in count(1):
            image = cycle(basis[k - 1].reshape(state.shape)).ravel()
            for _ in range(2):  # a second pass of Gram and Schmidt's method removes the rounding error of the first
                overlaps = basis[:k] @ image / norm**2
                image = image - overlaps @ basis[:k]
                hessenberg[:k, k - 1] += overlaps
            residual = float(np.linalg.norm(image))
            if k % _CHECK_EVERY == 0 or k == iterations or residual <= accuracy:
                with np.errstate(over="ignore", invalid="ignore"):  # a poor space may have growing powers
                    self.repeats = _accurate_repeats(hessenberg[:k, :k], residual, repeats, accuracy)
                if self.repeats == repeats or k == iterations or not residual:
                    break
            hessenberg[k, k - 1] = residual / norm
            basis[k] = image * (norm / residual)
        self.basis = basis[:k].reshape(k, *state.shape)
        self.matrix = BlockDiagonal.stacked(hessenberg[None, :k, :k])

    def power(self, duration: float, watch: Watcher, interval: float) -> Array:
        """The state after those repeats. The arguments are those of `BlockDiagonal.power_on`."""
        seen: list[tuple[Array, float]] = []
        first = np.eye(len(self.basis), 1)
        final = self.matrix.power_on(first, self.repeats, duration, lambda *sample: seen.append(sample), interval)
        for chunk in chunks(seen, self.basis[0].size):  # many states are rebuilt in one product
            coefficients, durations = zip(*chunk, strict=True)
            for sample, time in zip(np.tensordot(np.hstack(coefficients).T, self.basis, 1), durations, strict=True):
                watch(sample, time)
        return np.tensordot(final[:, 0], self.basis, 1)


class MapCache:
    """Keeps maps that are costly to make. When it is full, it is emptied."""

    def __init__(self) -> None:
        self._maps: dict[Hashable, Any] = {}
        self._bytes = 0

    def __call__(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(*arguments)`, made only if it is not kept. Its `nbytes`, if it has any, count against the limit."""
        key = (make, *arguments)
        value = self._maps.get(key)
        if value is None:
            value = make(*arguments)
            size = getattr(value, "nbytes", 0)
            if len(self._maps) >= _CACHED_MAPS or self._bytes + size > _CACHED_BYTES:
                self._maps = {}
                self._bytes = 0
            self._maps[key] = value
            self._bytes += size
        return value
