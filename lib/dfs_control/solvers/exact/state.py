"""The state of the hierarchy: a d×d matrix for each copy, each state of the noise and each operator of the code.

It has two layouts, both real, and is converted only when the route changes.

- *Planar*, for splitting, has the shape (copies × nodes, operators, row, 2, column); see `planar`.
- *Packed*, for exponentials, has the shape (copies × modes, entries, 2 × operators). It holds only the entries within
  sectors. An operator A + iB is two columns, and a Hermitian A is stored as the real matrix Re A + Im A.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.grids import Axis
from dfs_control.solvers.exact.planar import to_complex, to_planar
from dfs_control.solvers.shared.dynamics import Dynamics

T = TypeVar("T")


class Layout:
    """The shapes of the state for these axes, and the ways between them."""

    def __init__(self, dynamics: Dynamics, axes: list[Axis]) -> None:
        self.d = dynamics.d
        self.axes = axes
        self.weights = np.array(dynamics.weights)
        self.sizes = [axis.size for axis in axes]
        self.noise_states = math.prod(self.sizes)
        # The size of all that comes before each axis: the copies and the earlier axes.
        self.earlier = [len(self.weights) * math.prod(self.sizes[:k]) for k in range(len(axes))]
        self.rows, self.columns = np.nonzero(dynamics.sectors[:, None] == dynamics.sectors)
        self.entry = np.full((self.d, self.d), -1)  # the number of each entry, or -1 outside the sectors
        self.entry[self.rows, self.columns] = np.arange(len(self.rows))
        self.transposed = self.entry[self.columns, self.rows]
        self.stationary = reduce(np.multiply.outer, [axis.stationary for axis in axes], np.ones(1)).ravel()

    def _pack(self, matrices: Array) -> Array:
        """From complex (n, operators, d, d) to real (n, entries, 2 × operators)."""
        entries = matrices.transpose(0, 2, 3, 1)[:, self.rows, self.columns]
        return np.ascontiguousarray((0.5 - 0.5j) * entries + (0.5 + 0.5j) * entries[:, self.transposed]).view(float)

    def _unpack(self, packed: Array) -> Array:
        entries = np.ascontiguousarray(packed).view(complex)
        matrices = np.zeros((len(packed), self.d, self.d, entries.shape[-1]), dtype=complex)
        matrices[:, self.rows, self.columns] = (0.5 + 0.5j) * entries + (0.5 - 0.5j) * entries[:, self.transposed]
        return matrices.transpose(0, 3, 1, 2)

    def _in_basis(self, matrices: Array, *, to_nodes: bool) -> Array:
        for axis, earlier in zip(self.axes, self.earlier, strict=True):
            change = axis.to_nodes if to_nodes else axis.to_nodes.conj().T
            along_axis = matrices.reshape(earlier, axis.size, -1)
            changed = change @ along_axis if change.ndim == 2 else change[:, None] * along_axis
            matrices = changed.reshape(matrices.shape)
        return matrices

    def packed(self, state: Array) -> Array:
        return state if state.ndim == 3 else self._pack(self._in_basis(to_complex(state), to_nodes=False))

    def planar(self, state: Array) -> Array:
        return to_planar(self._in_basis(self._unpack(state), to_nodes=True)) if state.ndim == 3 else state

    def start(self, operators: Array) -> Array:
        """The state in which the noise is stationary, and independent of these operators (n, d, d)."""
        return np.tile(self.stationary, len(self.weights))[:, None, None] * self._pack(operators[None])

    def images(self, state: Array) -> Array:
        """The operators, averaged over the noise and the copies; shape (n, d, d)."""
        weights = np.outer(self.weights, self.stationary).ravel()
        return self._unpack(np.tensordot(weights, self.packed(state), 1)[None])[0]

    def mapped(self, state: Array, function: Callable[[Array], Array]) -> Array:
        """The packed state after a function of its complex matrices, which have the shape (n, operators, d, d)."""
        return self._pack(function(self._unpack(self.packed(state))))

    def squared_norms(self, state: Array, k: int) -> Array:
        """The squared norm in each mode of axis k, for the operator that has the largest; shape (modes,)."""
        axis = self.axes[k]
        copies = len(self.weights)
        along_axis = state.reshape(self.earlier[k], axis.size, -1)
        if state.ndim == 3:
            by_column = along_axis.reshape(self.earlier[k], axis.size, -1, state.shape[-1])
            squares = np.einsum("emxc,emxc->emc", by_column, by_column)
            by_operator = squares[..., ::2] + squares[..., 1::2]
        else:
            in_modes = axis.to_nodes.T @ along_axis if axis.to_nodes.ndim == 2 else along_axis
            matrices = in_modes.reshape(self.earlier[k], axis.size, -1, state.shape[1], 2 * self.d**2)
            by_operator = np.vecdot(matrices, matrices).sum(axis=2)
        by_copy = by_operator.reshape(copies, -1, *by_operator.shape[1:]).sum(axis=1)
        return (self.weights @ by_copy.reshape(copies, -1)).reshape(axis.size, -1).max(axis=1)


class Monitor:
    """Samples the squared norm of each level along a pass, for the bound on what flows out of the levels.

    An integrator calls it with the state, before it advances that state by `duration`. With an infinite `interval`
    it samples nothing.
    """

    def __init__(self, layout: Layout, interval: float = math.inf) -> None:
        self.layout = layout
        self.interval = interval  # the least time between two samples
        self.clock = 0.0
        self.times: list[float] = []
        self.samples: dict[int, list[Array]] = {k: [] for k, axis in enumerate(layout.axes) if axis.levels}

    def pieces(self, duration: float) -> int:
        """In how many equal pieces, a power of 2, a segment should be advanced so that it is sampled often enough."""
        return 2 ** math.floor(math.log2(max(1, duration / self.interval)))

    def __call__(self, state: Array, duration: float) -> None:
        is_due = not self.times or self.clock + duration > self.times[-1] + self.interval
        if is_due and self.interval < math.inf:
            self.times.append(self.clock)
            for k, samples in self.samples.items():
                samples.append(self.layout.squared_norms(state, k))
        self.clock += duration


class MapCache:
    """Keeps maps that are costly to make. When it is full, it is emptied."""

    _ENTRIES = 32  # enough for the few distinct steps or slices that most sequences have
    _BYTES = 2**29  # 537 MB

    def __init__(self) -> None:
        self._maps: dict[Hashable, Any] = {}
        self._bytes = 0

    def __call__(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(*arguments)`, made only if it is not kept. Its `nbytes`, if it has any, count against the limit."""
        key = (make.__name__, *arguments)
        value = self._maps.get(key)
        if value is None:
            value = make(*arguments)
            size = getattr(value, "nbytes", 0)
            if len(self._maps) >= self._ENTRIES or self._bytes + size > self._BYTES:
                self._maps = {}
                self._bytes = 0
            self._maps[key] = value
            self._bytes += size
        return value
