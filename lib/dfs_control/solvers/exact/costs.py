"""What each route of the exact method costs, in seconds on one core of the machine in docs/performance.md.

These are fixed models and never timings, so that the choice of route, and with it the result, is reproducible. They
need only be right to a factor of two or three.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.dynamics import Dynamics, Segment
from dfs_control.solvers.exact.generator import Superoperators
from dfs_control.solvers.exact.sparse import Triplets
from dfs_control.solvers.exact.state import Layout
from dfs_control.solvers.sectors import components

MAX_DENSE = 2500  # rows of a real matrix that is exponentiated or raised to a power
ASSEMBLY = 6e-4  # seconds in Python to assemble the hierarchy's matrix

_MULTIPLY = 5e-11  # seconds for one real multiply and add inside a matrix product
_SPARSE_MULTIPLY = 3e-10  # the same for a sparse matrix
_READ_WRITE = 1.5e-9  # seconds to read and write one real number
_PER_NONZERO = 6e-8  # seconds to assemble one entry of the hierarchy's matrix
_BLAS_CALL = 1e-6  # seconds to start one small product in a stack
_NUMPY_CALLS = 1e-5  # seconds for the handful of NumPy calls that make a slice, or a term of a series
_EXPM_PRODUCTS = 7  # matrix products in a dense exponential, before its squarings
_TERMS_PER_RADIAN = 2.5  # of a Taylor series, beside the few with which it ends


def product_seconds(rows: Any) -> Any:
    """The cost of one product of two real matrices with this many rows."""
    return _MULTIPLY * rows**3 + 4 * _READ_WRITE * rows**2


class Costs:
    """The costs for a hierarchy of one size. Each takes the number of `operators` that the state holds."""

    def __init__(self, dynamics: Dynamics, layout: Layout) -> None:
        self.dynamics = dynamics
        self.layout = layout
        self.matrices = len(layout.weights) * layout.noise_states  # in the state, for each operator
        self.maps = Superoperators(dynamics, layout)
        self._structures: dict[bytes, tuple[Array, int]] = {}  # by where the operators are not zero

    def one_slice(self, operators: int) -> float:
        """Two products with a unitary for each node and operator, the mixing of the nodes, and any jumps."""
        d = self.layout.d
        for_jumps = 8 * d if self.dynamics.dissipation_rate else 0
        per_entry = _MULTIPLY * (8 * d + 2 * sum(self.layout.sizes) + for_jumps) + 2 * _READ_WRITE
        return _NUMPY_CALLS + self.matrices * (_BLAS_CALL + operators * d * d * per_entry)

    def _structure(self, operators: list[Array]) -> tuple[Array, int]:
        """For the map of one ρ under these operators and the jumps: the size of each block, and its nonzero entries."""
        pattern = np.any(operators, axis=0)
        key = pattern.tobytes()
        if key not in self._structures:
            generic = pattern * np.add.outer(*[np.arange(1.0, len(pattern) + 1)] * 2)  # with no two equal energies
            links = Triplets.sum([self.maps.commutator(generic), self.maps.dissipator])
            matrix = links._replace(values=np.abs(links.values)).csr()
            self._structures[key] = (np.bincount(components(matrix)), matrix.nnz)
        return self._structures[key]

    def _reach(self, hamiltonian: Array, duration: float) -> float:
        """About the norm of the hierarchy's matrix, times the duration."""
        layout = self.layout
        energies = hamiltonian.diagonal()
        rate = np.abs(energies[layout.rows] - energies[layout.columns]).max() + self.dynamics.dissipation_rate
        rate += 2 * np.abs(hamiltonian - np.diag(energies)).sum(axis=1).max()
        for axis in layout.axes:
            rate += axis.rates.max() + 2 * math.sqrt(axis.size) * max(source.spread for source in axis.sources)
        return float(rate * duration)

    def exponentials(self, segment: Segment, operators: int, uses: int) -> tuple[float, float]:
        """The costs of a Taylor series and of a dense exponential. What is kept is shared among the segment's uses."""
        axes = self.layout.axes
        hamiltonian = self.dynamics.hamiltonians(segment)[-1]
        entries_by_block, per_matrix = self._structure([hamiltonian, *self.dynamics.noise_operators(segment)])
        neighbours = sum(len(position.values) / axis.size for axis in axes for position in axis.positions)
        nonzeros = self.matrices * (per_matrix + (1 + neighbours) * len(self.layout.rows))
        assembly = (ASSEMBLY + _PER_NONZERO * nonzeros) / uses
        reach = self._reach(hamiltonian, segment.duration)
        one_term = _NUMPY_CALLS + nonzeros * (_READ_WRITE + 2 * operators * _SPARSE_MULTIPLY)
        taylor = assembly + (8 + _TERMS_PER_RADIAN * reach) * one_term

        # The copies never mix, and nor do the nodes of a deep static grid.
        mixed = math.prod(axis.size for axis in axes if axis.levels or axis.sources[0].rate)
        rows = float(mixed) * entries_by_block
        numbers = self.matrices / mixed * (rows**2).sum()
        if rows.max() > MAX_DENSE or numbers > 4 * MAX_DENSE**2:
            return taylor, math.inf
        products = _EXPM_PRODUCTS + math.log2(2 + 3 * reach)
        making = products * (_NUMPY_CALLS + self.matrices / mixed * product_seconds(rows).sum())
        using = 2 * _NUMPY_CALLS + numbers * (_READ_WRITE + 2 * operators * _MULTIPLY)
        return taylor, assembly + making / uses + using
