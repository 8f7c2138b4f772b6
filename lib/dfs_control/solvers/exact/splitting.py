"""Going through segments by Strang splitting, where the noise is diagonal and commutes with the jumps.

The exact unitaries U of short slices alternate with the *dissipator* D, in which the noise drifts and dephases, and
the jumps act. For a slice of length h,

    ρ → exp(D h/2) U [exp(D h/2) ρ] U†.

A quasi-static term has its value at each node within U, so that it only drifts in D. A motionally narrowed term acts in
D alone. The error is a series in even powers of h.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import chain, pairwise, repeat

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import quasi_static_amplitude
from dfs_control.solvers.exact.hierarchy import Hierarchy, Monitor
from dfs_control.solvers.exact.routes import Route, Schedule
from dfs_control.solvers.exact.sparse import MapCache
from dfs_control.solvers.shared.chunks import chunks
from dfs_control.solvers.shared.dynamics import Segment, Unitaries

Factors = tuple[Array, Array]  # the real 2d×2d matrices that multiply by U from the left, and by U† from the right
Rule = tuple[list[float], list[float]]  # where in a slice D acts: the intervals between some points, and their weights

_FEW_NUMBERS = 512  # nodes × d, up to which a copy of the dephasing map for each coherence is quickest

# To dephase on one axis, the state is viewed with the axes (earlier, own, later, row, part, column). `later` holds the
# later axes and the operators, and `part` the real or the imaginary part.
_COHERENCE_FIRST = (3, 5, 1, 0, 2, 4)  # to (row, column, own, earlier, later, part)
_COHERENCE_LAST = (3, 2, 4, 0, 5, 1)  # and back


def _lobatto(points: int) -> Rule:
    """The Gauss-Lobatto rule on [0, 1]. Its points are both ends, and the extrema of a Legendre polynomial."""
    legendre = np.polynomial.Legendre.basis(points - 1)
    places = np.concatenate([[-1], legendre.deriv().roots(), [1]])
    weights = 1 / (points * (points - 1) * legendre(places) ** 2)
    return (np.diff(places) / 2).tolist(), weights.tolist()


_TRAPEZOID = _lobatto(2)
_LOBATTO = _lobatto(6)  # unlike the trapezoid rule, it follows a transient that is ten times shorter than the slice


def _real_factors(u: Array) -> Iterator[Factors]:
    """The factors for each slice, from unitaries of shape (slices, nodes, d, d)."""
    slices, nodes, d, _ = u.shape
    # Viewed as real numbers, these complex rows are [Re U, -Im U] and [Im U, Re U], interleaved.
    rows = np.empty((slices, nodes, d, 2, d), dtype=complex)
    np.multiply(1j, np.conjugate(u, out=rows[..., 0, :]), out=rows[..., 1, :])
    left = rows.view(float).reshape(slices, nodes, 1, 2 * d, 2 * d)
    right = left.reshape(slices, nodes, d, -1).swapaxes(2, 3).reshape(slices, nodes, 2 * d, -1)  # U's row comes last
    return zip(left, right, strict=True)


def conjugate(state: Array, factors: Factors) -> Array:
    """U ρ U† for the state as matrices, with one U for each equal group of nodes.

    BLAS does these real products twice as fast as complex ones of this size.
    """
    left, right = factors
    d = state.shape[-1]
    u_rho = left @ state.reshape(len(left), -1, 2 * d, d)
    return (u_rho.reshape(len(left), -1, 2 * d) @ right).reshape(state.shape)


class Splitting:
    """Advances the state as matrices. Each unitary has this `accuracy`."""

    def __init__(self, schedule: Schedule, hierarchy: Hierarchy, accuracy: float) -> None:
        self.schedule = schedule
        self.dynamics = schedule.dynamics
        self.hierarchy = hierarchy
        self.accuracy = accuracy
        self.cache = MapCache()
        # These gather interpolation tables as they are used, so they stay out of the cache, which can be emptied.
        self.unitaries = cache(self._unitaries)

    def through(self, state: Array, routed: list[tuple[Segment, Route]], halvings: int, monitor: Monitor) -> Array:
        """The state after some segments, whose first slices are each halved so many times.

        The dissipator acts at the end of one slice and again at the start of the next. To do both in one call, the
        first is put off: `pending` is the time in seconds for which it has still to act.
        """
        state = self.hierarchy.as_matrices(state)
        # The unitaries of all the segments that treat the axes alike are made together.
        factors = {
            narrowed: self.factors(self._distinct_slices(routed, narrowed, halvings), narrowed)
            for narrowed in {route.narrowed for _, route in routed}
        }
        narrowed = self.schedule.unsliced.narrowed
        pending = 0.0
        for segment, route in routed:
            if route.narrowed != narrowed or not route.slices:
                state = self._dissipate(state, narrowed, pending)
                pending = 0.0
            narrowed = route.narrowed
            if not route.slices:
                state = self._at_once(conjugate(state, next(factors[narrowed])), segment.duration, monitor)
                continue
            slices = route.slices << halvings
            length = segment.duration / slices
            of_slices = repeat(next(factors[narrowed])) if segment.is_constant else factors[narrowed]
            intervals, weights = self._rule(segment)
            for _ in range(slices):
                for interval, weight in zip(intervals, weights, strict=False):
                    state = self._dissipate(state, narrowed, pending + weight * length)
                    monitor(state, interval * length)
                    state = conjugate(state, next(of_slices))
                    pending = 0.0
                pending = weights[-1] * length
        return self._dissipate(state, narrowed, pending)

    def _at_once(self, state: Array, duration: float, monitor: Monitor) -> Array:
        """The state after the dissipator has acted for the whole of a segment that commutes with it."""
        pieces = monitor.pieces(duration) if duration else 0
        for _ in range(pieces):
            monitor(state, duration / pieces)
            state = self._dissipate(state, self.schedule.unsliced.narrowed, duration / pieces)
        return state

    def _rule(self, segment: Segment) -> Rule:
        return _LOBATTO if segment.has_transient and not self.hierarchy.axes else _TRAPEZOID

    def _distinct_slices(
        self, routed: list[tuple[Segment, Route]], narrowed: tuple[bool, ...], halvings: int
    ) -> Iterator[Segment]:
        """The parts that each need a unitary, in the segments with these narrowed axes. A constant one has only one."""
        for segment, route in routed:
            if route.narrowed != narrowed:
                continue
            if not route.slices:
                yield segment
                continue
            slices = route.slices << halvings
            length = segment.duration / slices
            intervals, _ = self._rule(segment)
            start = 0.0
            for interval in intervals * (1 if segment.is_constant else slices):
                yield segment.part(start, interval * length)
                start += interval * length

    def factors(self, parts: Iterable[Segment], narrowed: tuple[bool, ...]) -> Iterator[Factors]:
        """The factors of each part's unitaries, which hold the noise of the axes that are not narrowed."""
        unitaries = self.unitaries(narrowed)
        batches = map(unitaries, chunks(parts, math.prod(unitaries.shape) // 2 + 1))
        return chain.from_iterable(map(_real_factors, batches))

    def _unitaries(self, narrowed: tuple[bool, ...]) -> Unitaries:
        noise = None if all(narrowed) else partial(self._quasi_static_noise, narrowed)
        return self.dynamics.unitaries(noise, accuracy=self.accuracy)

    def _quasi_static_noise(self, narrowed: tuple[bool, ...], durations: Array) -> Array:
        """The value on each coupling, during slices of these durations; shape (durations, nodes, couplings)."""
        hierarchy = self.hierarchy
        values = np.zeros((len(durations), hierarchy.noise_states, len(self.dynamics.couplings)))
        for axis, is_narrowed, place in zip(hierarchy.axes, narrowed, np.indices(hierarchy.sizes), strict=True):
            if axis.nodes is not None and not is_narrowed:
                (source,) = axis.sources
                amplitudes = [source.rms * quasi_static_amplitude(source.rate * time) for time in durations.tolist()]
                values[:, :, source.coupling] += np.outer(amplitudes, axis.nodes[place])
        return values

    def _dissipate(self, state: Array, narrowed: tuple[bool, ...], time: float) -> Array:
        """The state after the dissipator has acted for `time` seconds."""
        if not time:
            return state
        if self.dynamics.dissipation_rate:
            state = self.cache(self.dynamics.dissipation, time)(state)
        for k, axis in enumerate(self.hierarchy.axes):
            along_axis = state.reshape(self.hierarchy.earlier[k], axis.size, -1)
            if axis.nodes is None:
                along_axis = self._dephase_levels(along_axis, k, time)
            elif narrowed[k]:
                along_axis = self._dephase_nodes(along_axis, k, time)
            elif axis.sources[0].rate:
                along_axis = self.cache(axis.mixing, time) @ along_axis
            state = along_axis.reshape(state.shape)
        return state

    def _dephasing(self, k: int, time: float, per_coherence: bool) -> Array:
        """Matrices on the nodes of axis k: one for each distinct gap, or else one for each of the d×d coherences."""
        gaps, index = self.schedule.gaps[k]
        maps = self.hierarchy.axes[k].dephasing(time, gaps)
        return maps[index] if per_coherence else maps

    def _dephase_nodes(self, along_axis: Array, k: int, time: float) -> Array:
        """Drift and dephasing by one term, exactly: each coherence has its own complex matrix on the nodes."""
        earlier, nodes, _ = along_axis.shape
        d = self.dynamics.d
        per_coherence = nodes * d <= _FEW_NUMBERS
        maps = self.cache(self._dephasing, k, time, per_coherence)
        by_coherence = along_axis.reshape(earlier, nodes, -1, d, 2, d).transpose(_COHERENCE_FIRST)
        vectors = by_coherence.copy().view(complex).reshape(d, d, nodes, -1)  # (row, column, own node, all the rest)
        if per_coherence:
            vectors = maps @ vectors
        else:
            for gap, matrix in enumerate(maps):
                has_this_gap = self.schedule.gaps[k][1] == gap
                vectors[has_this_gap] = np.tensordot(matrix, vectors[has_this_gap], (1, 1)).swapaxes(0, 1)
        return vectors.view(float).reshape(by_coherence.shape).transpose(_COHERENCE_LAST).copy()

    def _sorting(self, k: int, length: int) -> tuple[Array, Array, Array]:
        """The order that sorts flattened matrices by their gap, its inverse, and the edges of each gap's run."""
        gaps, index = self.schedule.gaps[k]
        keys = np.resize(np.repeat(index, 2, axis=0), length)
        order = np.argsort(keys, kind="stable")
        return order, np.argsort(order), np.searchsorted(keys[order], np.arange(len(gaps) + 1))

    def _dephase_levels(self, along_axis: Array, k: int, time: float) -> Array:
        """The same for many terms. Their matrices are real and large, so each takes all its coherences at once."""
        maps = self.cache(self._dephasing, k, time, False)
        order, back, edges = self.cache(self._sorting, k, along_axis.shape[-1])
        by_gap = along_axis.take(order, axis=-1, mode="clip")  # "clip" skips the check of the indices
        dephased = np.empty_like(by_gap)
        for matrix, (start, stop) in zip(maps, pairwise(edges), strict=True):
            np.matmul(matrix, by_gap[..., start:stop], out=dephased[..., start:stop])
        return dephased.take(back, axis=-1, mode="clip")
