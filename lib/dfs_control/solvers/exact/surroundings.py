"""What happens between two unitaries of the hierarchy: the noise drifts and dephases, and the spins relax."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from itertools import pairwise, product
from typing import Any, TypeVar

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import held_amplitude
from dfs_control.solvers.exact.hermite import NoiseGrid
from dfs_control.solvers.exact.schedule import Schedule
from dfs_control.solvers.shared.relaxation import relax, relaxation_maps
from dfs_control.solvers.shared.steps import Exponentials

T = TypeVar("T")

_FEW_NUMBERS = 512  # nodes × d, up to which a copy of the dephasing map for each coherence is quickest
_CACHE_ENTRIES = 32  # enough for the few lengths of slice that most sequences have
_CACHE_BYTES = 2**29  # 537 MB

# To dephase by one source, the state is viewed with the axes (earlier, own, later, row, part, column). `own` holds that
# source's nodes, `earlier` the RF scales and the earlier sources' nodes, `later` the later sources' nodes and the
# operators, and `part` the real or the imaginary part.
_COHERENCE_FIRST = (3, 5, 1, 0, 2, 4)  # to (row, column, own, earlier, later, part)
_COHERENCE_LAST = (3, 2, 4, 0, 5, 1)  # and back


class MapCache:
    """Keeps maps that are costly to make. When it is full, it is emptied."""

    def __init__(self) -> None:
        self._maps: dict[Hashable, Any] = {}
        self._bytes = 0

    def get(self, key: Hashable, size_in_bytes: int, make: Callable[..., T], *arguments: Any) -> T:
        """The map that is kept under this key, or else `make(*arguments)`."""
        value = self._maps.get(key)
        if value is None:
            self._bytes += size_in_bytes
            if len(self._maps) >= _CACHE_ENTRIES or self._bytes > _CACHE_BYTES:
                self._maps = {}
                self._bytes = size_in_bytes
            value = make(*arguments)
            self._maps[key] = value
        return value


def _sort_by_gap(index: Array, gap_count: int, length: int) -> tuple[Array, Array, Array]:
    """How to sort `length` numbers of flattened planar matrices by the place of their gap in [gaps, -gaps[1:]].

    `index` is from `Schedule.coherences`. Returns the order, its inverse, and the edges of each gap's run.
    """
    places = np.where(index > gap_count, index - 1, index)
    places[index == gap_count] = 0  # the first gap is zero, whatever its sign
    for_both_parts = np.repeat(places, 2, axis=0)
    keys = np.resize(for_both_parts, length)
    order = np.argsort(keys, kind="stable")
    edges = np.searchsorted(keys[order], np.arange(2 * gap_count))
    return order, np.argsort(order), edges


class Surroundings:
    """The noise and the relaxation for all passes on these grids, one grid for each source.

    An `axis` is the number of a source, and `fast` says for each source whether it dephases between the unitaries.
    """

    def __init__(self, schedule: Schedule, grids: list[NoiseGrid], transient_accuracy: float) -> None:
        self.schedule = schedule
        self.problem = schedule.problem
        self.grids = grids
        self.transient_accuracy = transient_accuracy
        self.node_counts = [len(grid.nodes) for grid in grids]
        # For each source, the size of the state's axes before its nodes: the RF scales and the earlier sources.
        scales = len(self.problem.rf_scales)
        self._earlier_sizes = [scales * math.prod(self.node_counts[:axis]) for axis in range(len(grids))]
        self.cache = MapCache()
        # These gather interpolation tables as they are used, so they stay out of the cache, which can be emptied.
        self._exponentials: dict[tuple[bool, ...], Exponentials] = {}

    def exponentials(self, fast: tuple[bool, ...]) -> Exponentials:
        """The unitaries with the slow sources frozen at each of their nodes."""
        if fast not in self._exponentials:
            self._exponentials[fast] = Exponentials(
                self.problem.system,
                self.problem.sequence,
                shifts=None if all(fast) else partial(self._frozen_noise, fast),
                accuracy=self.transient_accuracy,
                rf_scales=list(self.problem.rf_scales),
            )
        return self._exponentials[fast]

    def _frozen_noise(self, fast: tuple[bool, ...], durations: Array) -> Array:
        """The diagonal in rad/s that the slow sources add to H, held for each duration; shape (durations, nodes, d)."""
        sources = self.problem.sources
        values = np.array(list(product(*(grid.nodes for grid in self.grids))))  # (nodes, sources)
        generators = np.array([source.generator for source in sources])
        generators[np.array(fast)] = 0
        factors = np.array([[held_amplitude(source.rate * time) for source in sources] for time in durations.tolist()])
        return (values * factors[:, None]) @ generators

    def evolve(self, state: Array, fast: tuple[bool, ...], time: float) -> Array:
        """The planar state after `time` seconds. Slow sources only drift here, since they dephase in the unitaries."""
        problem = self.problem
        if self.schedule.relaxation_rate:
            maps = self.cache.get(("relaxation", time), 8 * problem.d**3, relaxation_maps, problem.system, time)
            state = relax(maps, state, parts=2)
        for axis, nodes in enumerate(self.node_counts):
            if not fast[axis]:
                mixing = self.cache.get(("drift", axis, time), 8 * nodes * nodes, self._drift_map, axis, time)
                state = (mixing @ state.reshape(self._earlier_sizes[axis], nodes, -1)).reshape(state.shape)
            elif problem.sources[axis].terms:
                state = self._dephase_bath(state, axis, time)
            else:
                state = self._dephase(state, axis, time)
        return state

    def _drift_map(self, axis: int, time: float) -> Array:
        return self.grids[axis].drift(self.problem.sources[axis].rate * time)

    def _dephasing_maps(self, axis: int, time: float, per_coherence: bool) -> Array:
        """Matrices on the source's nodes: one for each of [gaps, -gaps], or else one for each of the d×d coherences."""
        gaps, index = self.schedule.coherences[axis]
        for_positive_gaps = self.grids[axis].dephasing(self.problem.sources[axis].rate * time, gaps * time)
        maps = np.concatenate([for_positive_gaps, for_positive_gaps.conj()])
        return maps[index] if per_coherence else maps

    def _dephase(self, state: Array, axis: int, time: float) -> Array:
        """Drift and dephasing by one source, exactly: each coherence has its own matrix on that source's nodes."""
        gaps, index = self.schedule.coherences[axis]
        nodes = self.node_counts[axis]
        d = self.problem.d
        per_coherence = nodes * d <= _FEW_NUMBERS
        map_count = d * d if per_coherence else 2 * len(gaps)
        map_bytes = 16 * nodes**2 * map_count
        maps = self.cache.get(("dephasing", axis, time), map_bytes, self._dephasing_maps, axis, time, per_coherence)

        by_coherence = state.reshape(self._earlier_sizes[axis], nodes, -1, d, 2, d).transpose(_COHERENCE_FIRST)
        vectors = by_coherence.copy().view(complex).reshape(d, d, nodes, -1)  # (row, column, own node, all the rest)
        if per_coherence:
            vectors = maps @ vectors
        else:
            for k, matrix in enumerate(maps):
                has_this_gap = index == k
                vectors[has_this_gap] = np.tensordot(matrix, vectors[has_this_gap], (1, 1)).swapaxes(0, 1)
        dephased = vectors.view(float).reshape(by_coherence.shape)
        return dephased.transpose(_COHERENCE_LAST).copy().reshape(state.shape)

    def _bath_maps(self, axis: int, time: float) -> Array:
        """One real matrix on the bath's states for each of [gaps, -gaps[1:]]."""
        gaps, _ = self.schedule.coherences[axis]
        signed_gaps = np.append(gaps, -gaps[1:])
        return self.grids[axis].dephasing(self.problem.sources[axis].rate * time, signed_gaps * time)

    def _dephase_bath(self, state: Array, axis: int, time: float) -> Array:
        """Drift and dephasing by a bath. Its matrices are large, so each takes all coherences of its gap at once."""
        gaps, index = self.schedule.coherences[axis]
        states = self.node_counts[axis]
        maps = self.cache.get(("bath", axis, time), 16 * states**2 * len(gaps), self._bath_maps, axis, time)
        flat = state.reshape(self._earlier_sizes[axis], states, -1)
        order, back, edges = self.cache.get(
            ("order", axis, flat.shape), 0, _sort_by_gap, index, len(gaps), flat.shape[-1]
        )
        by_gap = flat.take(order, axis=-1, mode="clip")  # "clip" skips the check of the indices
        dephased = np.empty_like(by_gap)
        for matrix, (start, stop) in zip(maps, pairwise(edges), strict=True):
            np.matmul(matrix, by_gap[..., start:stop], out=dephased[..., start:stop])
        return dephased.take(back, axis=-1, mode="clip").reshape(state.shape)
