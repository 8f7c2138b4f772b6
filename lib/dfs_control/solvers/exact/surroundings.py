"""What happens between two unitaries of the hierarchy: the noise drifts and dephases, and the spins relax."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import held_amplitude
from dfs_control.solvers.exact.hermite import Grid
from dfs_control.solvers.exact.schedule import Schedule
from dfs_control.solvers.shared.relaxation import relax, relaxation_maps
from dfs_control.solvers.shared.steps import Exponentials

_FEW_NUMBERS = 512  # nodes × d, up to which a copy of the dephasing map for each coherence is quickest
_MEMO_ENTRIES, _MEMO_BYTES = 32, 2**29


def _by_gap(index: Array, gaps: int, length: int) -> tuple[Array, Array, Array]:
    """For a row of planar matrices: its order by place in [gaps, -gaps[1:]], the way back, and each gap's start."""
    places = np.where(index == gaps, 0, index - (index > gaps))  # the first gap is zero, whatever its sign
    keys = np.resize(np.repeat(places, 2, axis=0), length)
    order = np.argsort(keys, kind="stable")
    return order, np.argsort(order), np.searchsorted(keys[order], np.arange(2 * gaps))


class Surroundings:
    """For the passes with one grid a source. It keeps the maps that it has made, as far as there is room."""

    def __init__(self, schedule: Schedule, grids: list[Grid], transient_accuracy: float) -> None:
        self.transient_accuracy = transient_accuracy
        self._exponentials: dict[tuple[bool, ...], Exponentials] = {}
        self.problem, self.schedule, self.grids = schedule.problem, schedule, grids
        self.sizes = [len(grid.nodes) for grid in grids]
        self._memo: dict[Hashable, Any] = {}
        self._memo_bytes = 0

    def remember(self, key: Hashable, size: int, make: Callable[[], Any]) -> Any:
        if (value := self._memo.get(key)) is None:
            self._memo_bytes += size
            if len(self._memo) >= _MEMO_ENTRIES or self._memo_bytes > _MEMO_BYTES:
                self._memo, self._memo_bytes = {}, size
            value = self._memo[key] = make()
        return value

    def _before(self, axis: int) -> int:
        """The size of the state's axes that come before this source's nodes: the RF scales and the earlier sources."""
        return len(self.problem.rf_scales) * math.prod(self.sizes[:axis])

    def _frozen_noise(self, fast: tuple[bool, ...], durations: Array) -> Array:
        """The diagonal that the slow sources add to H at each node, held for each duration; (durations, nodes, d)."""
        sources = self.problem.sources
        values = np.array(list(product(*(grid.nodes for grid in self.grids))))  # (nodes, sources)
        generators = np.array([s.generator * (not is_fast) for s, is_fast in zip(sources, fast, strict=True)])
        factors = np.array([[held_amplitude(s.rate * time) for s in sources] for time in durations.tolist()])
        return (values * factors[:, None]) @ generators

    def exponentials(self, fast: tuple[bool, ...]) -> Exponentials:
        """The unitaries with the slow sources frozen at each of their nodes."""
        if fast not in self._exponentials:
            problem = self.problem
            shifts = None if all(fast) else partial(self._frozen_noise, fast)
            self._exponentials[fast] = Exponentials(
                problem.system,
                problem.sequence,
                shifts,
                accuracy=self.transient_accuracy,
                rf_scales=[*problem.rf_scales],
            )
        return self._exponentials[fast]

    def _dephasing_maps(self, axis: int, time: float, spelt_out: bool) -> Array:
        """One matrix on the source's nodes for each gap and then for each negated gap, or else for each coherence."""
        gaps, index = self.schedule.coherences[axis]
        positive = self.grids[axis].dephasing(self.problem.sources[axis].rate * time, gaps * time)
        maps = np.concatenate([positive, positive.conj()])
        return maps[index] if spelt_out else maps

    def _dephase(self, state: Array, axis: int, time: float) -> Array:
        """Drift and dephasing by one source, exactly: each coherence has its own matrix on that source's nodes."""
        (gaps, index), size, d = self.schedule.coherences[axis], self.sizes[axis], self.problem.d
        spelt_out = size * d <= _FEW_NUMBERS
        memory = 16 * size**2 * (d * d if spelt_out else 2 * len(gaps))
        maps = self.remember((axis, time, True), memory, lambda: self._dephasing_maps(axis, time, spelt_out))
        # The state's axes are the nodes of the earlier sources, this source's nodes, the later sources' nodes with
        # the operators, the row, the real or imaginary part, and the column.
        earlier, own, later, row, part, column = range(6)
        order = (row, column, own, earlier, later, part)
        back = tuple(map(order.index, range(6)))
        by_coherence = state.reshape(self._before(axis), size, -1, d, 2, d).transpose(order)
        vectors = by_coherence.copy().view(complex).reshape(d, d, size, -1)  # (row, column, own node, all the rest)
        if spelt_out:
            vectors = maps @ vectors
        else:
            for k, matrix in enumerate(maps):
                vectors[index == k] = np.tensordot(matrix, vectors[index == k], (1, 1)).swapaxes(0, 1)
        return vectors.view(float).reshape(by_coherence.shape).transpose(back).copy().reshape(state.shape)

    def _dephase_bath(self, state: Array, axis: int, time: float) -> Array:
        """The same for a bath, whose large real matrices each take all the coherences of one gap in one product."""
        (gaps, index), size = self.schedule.coherences[axis], self.sizes[axis]
        grid, rate = self.grids[axis], self.problem.sources[axis].rate
        maps = self.remember(
            (axis, time),
            16 * size**2 * len(gaps),
            lambda: grid.dephasing(rate * time, np.append(gaps, -gaps[1:]) * time),
        )
        flat = state.reshape(self._before(axis), size, -1)
        order, back, edges = self.remember(flat.shape, 0, lambda: _by_gap(index, len(gaps), flat.shape[-1]))
        by_gap = flat.take(order, axis=-1, mode="clip")
        dephased = np.empty_like(by_gap)
        for matrix, (start, stop) in zip(maps, pairwise(edges), strict=True):
            np.matmul(matrix, by_gap[..., start:stop], out=dephased[..., start:stop])
        return dephased.take(back, axis=-1, mode="clip").reshape(state.shape)

    def evolve(self, state: Array, fast: tuple[bool, ...], time: float) -> Array:
        """The slow sources only drift here, since they dephase within the unitaries."""
        if self.schedule.relaxation_rate:
            maps = self.remember(time, 8 * self.problem.d**3, lambda: relaxation_maps(self.problem.system, time))
            state = relax(maps, state, parts=2)
        before = len(self.problem.rf_scales)
        for axis, size in enumerate(self.sizes):
            if fast[axis]:
                state = (self._dephase_bath if self.problem.sources[axis].terms else self._dephase)(state, axis, time)
            else:
                mixing = self._memo.get((axis, time, False))
                if mixing is None:
                    made = self.grids[axis].relaxation(self.problem.sources[axis].rate * time)
                    mixing = self.remember((axis, time, False), made.nbytes, made.copy)
                state = (mixing @ state.reshape(before, size, -1)).reshape(state.shape)
            before *= size
        return state
