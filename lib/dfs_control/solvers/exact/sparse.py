"""Sparse and block-diagonal real matrices, with less overhead than SciPy's when they are small."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.shared.sectors import components

_ONE_BLOCK = 40  # rows; so small a matrix is not worth searching for blocks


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
    def sum(cls, terms: list[Triplets]) -> Triplets:
        rows, columns, values, sizes = zip(*terms, strict=True)
        return cls(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), sizes[0])

    def times(self, factor: float) -> Triplets:
        return self._replace(values=factor * self.values)

    def transposed(self) -> Triplets:
        return self._replace(rows=self.columns, columns=self.rows)

    def kron(self, other: Triplets) -> Triplets:
        rows = np.add.outer(self.rows * other.size, other.rows)
        columns = np.add.outer(self.columns * other.size, other.columns)
        return Triplets(
            rows.ravel(), columns.ravel(), np.outer(self.values, other.values).ravel(), self.size * other.size
        )

    def dense(self) -> Array:
        flat = np.bincount(self.rows * self.size + self.columns, self.values, minlength=self.size**2)
        return flat.reshape(self.size, self.size)

    def csr(self) -> Any:
        from scipy.sparse import csr_array

        matrix = csr_array((self.values, (self.rows, self.columns)), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix


def identity(size: int) -> Triplets:
    return Triplets.diagonal(np.ones(size))


class BlockDiagonal(NamedTuple):
    """A matrix whose dense blocks are gathered by their size."""

    places: list[Array]  # for each size, the rows of each block; shape (blocks, size)
    blocks: list[Array]  # for each size, the blocks; shape (blocks, size, size)

    @classmethod
    def of(cls, matrix: Triplets) -> BlockDiagonal:
        if matrix.size <= _ONE_BLOCK:
            return cls([np.arange(matrix.size)[None]], [matrix.dense()[None]])
        entries = matrix.csr().tocoo()
        labels = components(entries)
        sizes = np.bincount(labels)[labels]  # of each row's block
        by_block = np.argsort(labels, kind="stable")
        found = cls([], [])
        for size in np.unique(sizes):
            places = by_block[sizes[by_block] == size].reshape(-1, size)
            position = np.zeros(matrix.size, dtype=int)
            position[places.ravel()] = np.arange(places.size)
            inside = sizes[entries.row] == size
            blocks = np.zeros((places.size, size))
            blocks[position[entries.row[inside]], position[entries.col[inside]] % size] = entries.data[inside]
            found.places.append(places)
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
        for places, blocks in zip(self.places, self.blocks, strict=True):
            result[places] = blocks @ columns[places]
        return result.reshape(state.shape)
