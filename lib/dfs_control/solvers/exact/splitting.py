"""Going through segments by Strang splitting, where the noise is diagonal and commutes with the jumps.

The exact unitaries of short slices alternate with the *dissipator*: the noise drifts and dephases, and the jumps act.
A slow term is held at each of its nodes within the unitaries, so that it only drifts between them. The error is a
series in even powers of the slices' length.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, partial
from itertools import chain, pairwise, repeat
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import held_amplitude
from dfs_control.solvers.exact.planar import conjugate, real_factors
from dfs_control.solvers.exact.schedule import Schedule, Slicing
from dfs_control.solvers.exact.state import Layout, MapCache, Monitor
from dfs_control.solvers.shared.chunks import chunks
from dfs_control.solvers.shared.dynamics import Segment, Unitaries

Factors = tuple[Array, Array]  # the `real_factors` of one slice's unitaries

_FEW_NUMBERS = 512  # nodes × d, up to which a copy of the dephasing map for each coherence is quickest

# To dephase on one axis, the state is viewed with the axes (earlier, own, later, row, part, column). `later` holds the
# later axes and the operators, and `part` the real or the imaginary part.
_COHERENCE_FIRST = (3, 5, 1, 0, 2, 4)  # to (row, column, own, earlier, later, part)
_COHERENCE_LAST = (3, 2, 4, 0, 5, 1)  # and back


class _Quadrature(NamedTuple):
    """Where within a slice the dissipator acts, as a quadrature rule on [0, 1] that includes both ends."""

    intervals: tuple[float, ...]  # between its points
    weights: tuple[float, ...]  # of its points


def _lobatto(points: int) -> _Quadrature:
    """The Gauss-Lobatto rule. Its inner points are the extrema of a Legendre polynomial."""
    legendre = np.polynomial.Legendre.basis(points - 1)
    places = np.concatenate([[-1], legendre.deriv().roots(), [1]])
    weights = 1 / (points * (points - 1) * legendre(places) ** 2)
    return _Quadrature(tuple((np.diff(places) / 2).tolist()), tuple(weights.tolist()))


_TRAPEZOID = _lobatto(2)
_LOBATTO = _lobatto(6)  # unlike the trapezoid rule, it follows a transient that is ten times shorter than the slice


class Splitting:
    """Advances planar states. `fast` says for each axis whether it acts between the unitaries, or is held."""

    def __init__(self, schedule: Schedule, layout: Layout, accuracy: float) -> None:
        self.schedule = schedule
        self.dynamics = schedule.dynamics
        self.layout = layout
        self.accuracy = accuracy  # of each unitary
        self.cache = MapCache()
        # These gather interpolation tables as they are used, so they stay out of the cache, which can be emptied.
        self.unitaries = cache(self._unitaries)

    def _unitaries(self, fast: tuple[bool, ...]) -> Unitaries:
        return self.dynamics.unitaries(None if all(fast) else partial(self._held_noise, fast), accuracy=self.accuracy)

    def _held_noise(self, fast: tuple[bool, ...], durations: Array) -> Array:
        """The value on each coupling, where slow terms are held for each duration; (durations, nodes, couplings)."""
        layout = self.layout
        values = np.zeros((len(durations), layout.noise_states, len(self.dynamics.couplings)))
        places = np.unravel_index(np.arange(layout.noise_states), layout.sizes)
        for axis, is_fast, place in zip(layout.axes, fast, places, strict=True):
            if axis.nodes is not None and not is_fast:
                (source,) = axis.sources
                amplitudes = [source.rms * held_amplitude(source.rate * time) for time in durations.tolist()]
                values[:, :, source.coupling] += np.outer(amplitudes, axis.nodes[place])
        return values

    def _drift(self, k: int, time: float) -> Array:
        return self.layout.axes[k].drift(time)

    def _dephasing(self, k: int, time: float, per_coherence: bool) -> Array:
        """Matrices on the nodes of axis k: one for each distinct gap, or else one for each of the d×d coherences."""
        gaps, index = self.schedule.gaps[k]
        maps = self.layout.axes[k].dephasing(time, gaps)
        return maps[index] if per_coherence else maps

    def _dephase_grid(self, state: Array, k: int, time: float) -> Array:
        """Drift and dephasing by one term, exactly: each coherence has its own complex matrix on the nodes."""
        nodes = self.layout.sizes[k]
        d = self.layout.d
        per_coherence = nodes * d <= _FEW_NUMBERS
        maps = self.cache(self._dephasing, k, time, per_coherence)
        by_coherence = state.reshape(self.layout.earlier[k], nodes, -1, d, 2, d).transpose(_COHERENCE_FIRST)
        vectors = by_coherence.copy().view(complex).reshape(d, d, nodes, -1)  # (row, column, own node, all the rest)
        if per_coherence:
            vectors = maps @ vectors
        else:
            for gap, matrix in enumerate(maps):
                has_this_gap = self.schedule.gaps[k][1] == gap
                vectors[has_this_gap] = np.tensordot(matrix, vectors[has_this_gap], (1, 1)).swapaxes(0, 1)
        dephased = vectors.view(float).reshape(by_coherence.shape)
        return dephased.transpose(_COHERENCE_LAST).copy().reshape(state.shape)

    def _sorting(self, k: int, length: int) -> tuple[Array, Array, Array]:
        """The order that sorts flattened planar matrices by their gap, its inverse, and the edges of each gap's run."""
        gaps, index = self.schedule.gaps[k]
        keys = np.resize(np.repeat(index, 2, axis=0), length)
        order = np.argsort(keys, kind="stable")
        return order, np.argsort(order), np.searchsorted(keys[order], np.arange(len(gaps) + 1))

    def _dephase_levels(self, state: Array, k: int, time: float) -> Array:
        """The same for many terms. Their matrices are real and large, so each takes all its coherences at once."""
        maps = self.cache(self._dephasing, k, time, False)
        flat = state.reshape(self.layout.earlier[k], self.layout.sizes[k], -1)
        order, back, edges = self.cache(self._sorting, k, flat.shape[-1])
        by_gap = flat.take(order, axis=-1, mode="clip")  # "clip" skips the check of the indices
        dephased = np.empty_like(by_gap)
        for matrix, (start, stop) in zip(maps, pairwise(edges), strict=True):
            np.matmul(matrix, by_gap[..., start:stop], out=dephased[..., start:stop])
        return dephased.take(back, axis=-1, mode="clip").reshape(state.shape)

    def _dissipate(self, state: Array, fast: tuple[bool, ...], time: float) -> Array:
        """The state after the dissipator has acted for `time` seconds."""
        if self.dynamics.dissipation_rate:
            state = self.cache(self.dynamics.dissipation, time)(state)
        for k, axis in enumerate(self.layout.axes):
            if axis.nodes is None:
                state = self._dephase_levels(state, k, time)
            elif fast[k]:
                state = self._dephase_grid(state, k, time)
            elif axis.sources[0].rate:
                along_axis = state.reshape(self.layout.earlier[k], axis.size, -1)
                state = (self.cache(self._drift, k, time) @ along_axis).reshape(state.shape)
        return state

    def _quadrature(self, segment: Segment) -> _Quadrature:
        return _LOBATTO if segment.has_transient and not self.layout.axes else _TRAPEZOID

    def _distinct_slices(self, segment: Segment, slices: int) -> Iterator[Segment]:
        """The parts of a segment that each need a unitary. The slices of a constant one are all alike."""
        if not slices:
            yield segment
            return
        length = segment.duration / slices
        start = 0.0
        for interval in self._quadrature(segment).intervals * (1 if segment.is_constant else slices):
            yield segment.part(start, interval * length)
            start += interval * length

    def _factors(
        self, planned: list[tuple[Segment, Slicing]], fast: tuple[bool, ...], halvings: int
    ) -> Iterator[Factors]:
        """In order of time, the factors of the distinct slices of all those segments that have these fast axes."""
        slices = chain.from_iterable(
            self._distinct_slices(segment, slicing.slices << halvings)
            for segment, slicing in planned
            if slicing.fast == fast
        )
        unitaries = self.unitaries(fast)
        for chunk in chunks(slices, math.prod(unitaries.shape) // 2 + 1):
            yield from zip(*real_factors(unitaries(chunk)), strict=True)

    def _at_once(self, state: Array, duration: float, monitor: Monitor) -> Array:
        """The state after the dissipator has acted for the whole of a segment that commutes with it."""
        pieces = monitor.pieces(duration) if duration else 0
        for _ in range(pieces):
            monitor(state, duration / pieces)
            state = self._dissipate(state, self.schedule.commuting.fast, duration / pieces)
        return state

    def _slice(
        self,
        state: Array,
        segment: Segment,
        length: float,
        fast: tuple[bool, ...],
        factors: Iterator[Factors],
        pending: float,
        monitor: Monitor,
    ) -> tuple[Array, float]:
        """The state after one slice, and the time for which the dissipator has then still to act."""
        intervals, weights = self._quadrature(segment)
        for interval, weight in zip(intervals, weights, strict=False):
            state = self._dissipate(state, fast, pending + weight * length)
            monitor(state, interval * length)
            state = conjugate(state, *next(factors))
            pending = 0.0
        return state, weights[-1] * length

    def through(self, state: Array, planned: list[tuple[Segment, Slicing]], halvings: int, monitor: Monitor) -> Array:
        """The state after some segments, whose first slices are each halved so many times.

        The dissipator acts at the end of one slice and again at the start of the next. To do both in one call, the
        first is put off: `pending` is the time in seconds for which it has still to act.
        """
        state = self.layout.planar(state)
        factors = {fast: self._factors(planned, fast, halvings) for fast in {slicing.fast for _, slicing in planned}}
        fast = planned[0][1].fast
        pending = 0.0
        for segment, slicing in planned:
            if pending and (slicing.fast != fast or not slicing.slices):
                state = self._dissipate(state, fast, pending)
                pending = 0.0
            fast = slicing.fast
            slices = slicing.slices << halvings
            if slices:
                of_slices = repeat(next(factors[fast])) if segment.is_constant else factors[fast]
                for _ in range(slices):
                    state, pending = self._slice(
                        state, segment, segment.duration / slices, fast, of_slices, pending, monitor
                    )
            else:
                state = self._at_once(conjugate(state, *next(factors[fast])), segment.duration, monitor)
        return self._dissipate(state, fast, pending) if pending else state
