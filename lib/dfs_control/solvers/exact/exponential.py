"""Going through a segment by the exponential of the hierarchy's matrix. It takes any operators, and needs no slices.

A dense exponential costs the same for any length and any τc, but the cube of the size. A Taylor series costs only
products with the sparse matrix, but a few for each radian and each correlation time.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.generator import Superoperators, hierarchy_generator
from dfs_control.solvers.exact.powers import apply_power
from dfs_control.solvers.exact.sparse import BlockDiagonal
from dfs_control.solvers.exact.state import Layout, MapCache, Monitor
from dfs_control.solvers.shared.dynamics import Dynamics, Frame, Segment
from dfs_control.solvers.shared.linalg import EPS, expm
from dfs_control.solvers.shared.threads import stop_if_abandoned

TAYLOR_REACH = 12.0  # the largest norm of the matrix times the duration that one series is summed for
_SPARSER_SAMPLES = 2  # each piece of a segment needs a Taylor series of its own, so those are made longer


class _Sparse(NamedTuple):
    matrix: Any  # SciPy's, in 1/s
    norm: float  # a bound on its largest singular value

    @property
    def nbytes(self) -> int:
        return 16 * self.matrix.nnz


def _taylor_series(generator: _Sparse, time: float, state: Array, accuracy: float) -> Array:
    """exp(generator × time) @ state, summed until a bound on all the later terms is under `accuracy`."""
    reach = generator.norm * time
    term = state.reshape(-1, state.shape[-1])
    total = term.copy()
    order = 0
    while True:
        order += 1
        term = generator.matrix @ term
        term *= time / order
        total += term
        # Each later term is at most `reach / order` times the one before it.
        tail_factor = reach / (order + 1 - reach) if order >= reach else math.exp(reach)
        if math.sqrt(np.vdot(term, term)) * tail_factor <= accuracy:
            return total.reshape(state.shape)


class Exponential:
    """Advances packed states, and loses at most `accuracy` in each second."""

    def __init__(self, dynamics: Dynamics, layout: Layout, accuracy: float) -> None:
        self.dynamics = dynamics
        self.layout = layout
        self.accuracy = accuracy
        self.maps = Superoperators(dynamics, layout)
        self.cache = MapCache()

    def _sparse(self, instant: Segment, with_hamiltonian: bool) -> _Sparse:
        matrix = hierarchy_generator(self.maps, instant, with_hamiltonian=with_hamiltonian).csr()
        sizes = abs(matrix)
        return _Sparse(matrix, math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max()))

    def _dense(self, segment: Segment, with_hamiltonian: bool) -> BlockDiagonal:
        generator = hierarchy_generator(self.maps, segment, with_hamiltonian=with_hamiltonian)
        return BlockDiagonal.of(generator.times(segment.duration)).mapped(expm)

    def evolve(
        self, state: Array, segment: Segment, monitor: Monitor, *, dense: bool, with_hamiltonian: bool = True
    ) -> Array:
        """The state after a segment, with the matrix that holds at the segment's start."""
        state = self.layout.packed(state)
        pieces = monitor.pieces(segment.duration if dense else segment.duration / _SPARSER_SAMPLES)
        if dense:
            piece = segment.part(0, segment.duration / pieces)
            matrix = self.cache(self._dense, piece, with_hamiltonian)
            return apply_power(matrix, pieces, state, piece.duration, monitor, interval=0.0)
        generator = self.cache(self._sparse, segment.part(0, 0), with_hamiltonian)
        # The terms grow to about exp(reach) before they fall, and their rounding errors with them.
        margin = self.accuracy / (EPS * generator.norm) if generator.norm else math.inf
        reach = min(TAYLOR_REACH, max(2.0, math.log(margin)))
        pieces = max(pieces, math.ceil(generator.norm * segment.duration / reach))
        time = segment.duration / pieces
        for _ in range(pieces):
            stop_if_abandoned()
            monitor(state, time)
            state = _taylor_series(generator, time, state, self.accuracy * time)
        return state

    def _turned(self, state: Array, angles: Array) -> Array:
        """ρ → U ρ U†, for the diagonal U = exp(-i angles)."""
        layout = self.layout
        state = layout.packed(state)
        phases = (angles[layout.columns] - angles[layout.rows])[:, None]
        return np.cos(phases) * state + np.sin(phases) * state[:, layout.transposed]

    def through(self, state: Array, frame: Frame, monitor: Monitor, *, dense: bool) -> Array:
        """The state after a segment that is constant in this frame."""
        if frame.before is not None:
            state = self._turned(state, -frame.before)
        state = self.evolve(state, frame.segment, monitor, dense=dense)
        return state if frame.after is None else self._turned(state, frame.after)
