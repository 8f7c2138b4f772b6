"""One pass of Kubo's stochastic Liouville equation at a fixed depth and slicing.

The state holds a matrix for each noise node and each operator of the code, in the layout of `planar`.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial, reduce
from itertools import islice, pairwise, product, repeat
from typing import Any

import numpy as np

from ..._checks import Array
from ...noise import held_amplitude
from ...sequences import Rotation
from ..shared.relaxation import relax, relaxation_maps
from ..shared.repeats import Block
from ..shared.ringdown import Ringdown
from ..shared.steps import Action, Drive, Exponentials, chunks, ringing_among
from ..shared.threads import on_all_cores
from .costs import MAX_DENSE
from .dense import apply_dense, dense_step
from .hermite import Rung
from .planar import conjugate, real_factors, to_complex, to_planar
from .routes import DENSE, Routes, Routing
from .schedule import Cut, Schedule

Factors = tuple[Array, Array]

_FEW_NUMBERS = 512  # nodes × d, up to which a copy of the dephasing map for each coherence is quickest
_MEMO_ENTRIES, _MEMO_BYTES = 32, 2**29
_CACHE_BYTES = 900_000


def _by_gap(index: Array, gaps: int, length: int) -> tuple[Array, Array, Array]:
    """For a row of planar matrices: its order by place in [gaps, -gaps[1:]], the way back, and each gap's start."""
    places = np.where(index == gaps, 0, index - (index > gaps))  # the first gap is zero, whatever its sign
    keys = np.resize(np.repeat(places, 2, axis=0), length)
    order = np.argsort(keys, kind="stable")
    return order, np.argsort(order), np.searchsorted(keys[order], np.arange(2 * gaps))


class Hierarchy:
    """The hierarchy with one grid a source, and the schedule's slices halved `level` times.

    `routing` settles which steps take a dense exponential rather than slices.
    """

    def __init__(
        self, schedule: Schedule, operators: Array, rungs: tuple[Rung, ...], level: int, routing: Routing
    ) -> None:
        self.problem, self.schedule, self.operators, self.level = schedule.problem, schedule, operators, level
        self.grids = [rung.grid() for rung in rungs]
        self.sizes = [len(g.nodes) for g in self.grids]
        self.nodes, self.routes = math.prod(self.sizes), Routes(schedule, self.sizes, len(operators), level, routing)
        self.sliced = self.stiff = False  # whether any step was sliced, and any with a fast source
        self.dense: set[tuple[float, ...]] = set()  # the drives that were not, whatever their phase
        self._memo: dict[Hashable, Any] = {}
        self._memo_bytes = 0
        self._exponentials: dict[tuple[bool, ...], Exponentials] = {}

    def _remember(self, key: Hashable, size: int, make: Callable[[], Any]) -> Any:
        if (value := self._memo.get(key)) is None:
            self._memo_bytes += size
            if len(self._memo) >= _MEMO_ENTRIES or self._memo_bytes > _MEMO_BYTES:
                self._memo, self._memo_bytes = {}, size
            value = self._memo[key] = make()
        return value

    @cached_property
    def _values(self) -> Array:
        """Of each source at each node; shape (nodes, sources)."""
        return np.array(list(product(*(g.nodes for g in self.grids))))

    def _held(self, fast: tuple[bool, ...], durations: Array) -> Array:
        """The diagonal that the slow sources add to H at each node, held for each duration; (durations, nodes, d)."""
        sources = self.problem.sources
        generators = np.array([s.generator * (not quick) for s, quick in zip(sources, fast, strict=True)])
        factors = np.array([[held_amplitude(s.rate * time) for s in sources] for time in durations.tolist()])
        return (self._values * factors[:, None]) @ generators

    def _frozen(self, fast: tuple[bool, ...]) -> Exponentials:
        """The unitaries with the slow sources frozen at each of their nodes."""
        if fast not in self._exponentials:
            shifts = partial(self._held, fast)
            self._exponentials[fast] = Exponentials(self.problem.system, self.problem.sequence, shifts)
        return self._exponentials[fast]

    def _dephasing_maps(self, axis: int, time: float, spelt_out: bool) -> Array:
        """One matrix on the source's nodes for each gap and then for each negated gap, or else for each coherence."""
        gaps, index = self.schedule.coherences[axis]
        positive = self.grids[axis].dephasing(self.problem.sources[axis].rate * time, gaps * time)
        maps = np.concatenate([positive, positive.conj()])
        return maps[index] if spelt_out else maps

    def _dephase(self, state: Array, axis: int, time: float) -> Array:
        """Relaxation and dephasing by one source, exactly: each coherence has its own matrix on that source's nodes."""
        (gaps, index), size, d = self.schedule.coherences[axis], self.sizes[axis], self.problem.d
        spelt_out = size * d <= _FEW_NUMBERS
        memory = 16 * size**2 * (d * d if spelt_out else 2 * len(gaps))
        maps = self._remember((axis, time, True), memory, lambda: self._dephasing_maps(axis, time, spelt_out))
        # The state's axes are the nodes of the earlier sources, this source's nodes, the later sources' nodes with
        # the operators, the row, the real or imaginary part, and the column.
        earlier, own, later, row, part, column = range(6)
        order = (row, column, own, earlier, later, part)
        back = tuple(map(order.index, range(6)))
        by_coherence = state.reshape(math.prod(self.sizes[:axis]), size, -1, d, 2, d).transpose(order)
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
        maps = self._remember(
            (axis, time),
            16 * size**2 * len(gaps),
            lambda: grid.dephasing(rate * time, np.append(gaps, -gaps[1:]) * time),
        )
        flat = state.reshape(math.prod(self.sizes[:axis]), size, -1)
        order, back, edges = self._remember(flat.shape, 0, lambda: _by_gap(index, len(gaps), flat.shape[-1]))
        by_gap = flat.take(order, axis=-1, mode="clip")
        dephased = np.empty_like(by_gap)
        for matrix, (start, stop) in zip(maps, pairwise(edges), strict=True):
            np.matmul(matrix, by_gap[..., start:stop], out=dephased[..., start:stop])
        return dephased.take(back, axis=-1, mode="clip").reshape(state.shape)

    def _relax(self, state: Array, fast: tuple[bool, ...], time: float) -> Array:
        """Let the noise evolve and the spins relax, between two unitaries."""
        if self.schedule.relaxing:
            maps = self._remember(time, 8 * self.problem.d**3, lambda: relaxation_maps(self.problem.system, time))
            state = relax(maps, state, parts=2)
        before = 1
        for axis, size in enumerate(self.sizes):
            if fast[axis]:
                state = (self._dephase_bath if self.problem.sources[axis].terms else self._dephase)(state, axis, time)
            else:
                mixing = self._memo.get((axis, time, False))
                if mixing is None:
                    made = self.grids[axis].relaxation(self.problem.sources[axis].rate * time)
                    mixing = self._remember((axis, time, False), made.nbytes, made.copy)
                state = (mixing @ state.reshape((before, size, -1) if axis else (size, -1))).reshape(state.shape)
            before *= size
        return state

    def _turn(self, state: Array, angle: float) -> Array:
        """Rotate about Z."""
        if not angle:
            return state
        phases = np.exp(-1j * angle * self.problem.system.rf_operators[1])
        return to_planar(to_complex(state) * np.outer(phases, phases.conj()))

    def _dense(self, state: Array, drive: Drive) -> Array:
        self.dense.add(drive[:3])
        size = 16 * min(self.nodes * self.problem.d**2, 2 * MAX_DENSE) ** 2
        maps = self._remember(("dense", drive[:3]), size, lambda: dense_step(self.problem, self.grids, drive))
        state = to_planar(apply_dense(maps, to_complex(self._turn(state, -drive.phase))))
        return self._turn(state, drive.phase + 2 * math.pi * drive.offset_hz * drive.duration)

    def _ringing_slices(self, series: Ringdown, i: int, drive: Drive, cut: Cut) -> Iterator[Factors]:
        """While the probe rings, each slice has its own unitary, and slow noise acts in a half kick on either side."""
        slices = max(1, cut.slices << self.level)
        length, kicks = drive.duration / slices, np.ones((1, 1, 1))
        if not all(cut.fast):
            kicks = self._remember((cut.fast, length), 0, lambda: self._half_kicks(cut.fast, length))
        for numbers in chunks(range(slices), kicks.size):
            unitaries = series.between(i, length * np.arange(numbers[0], numbers[-1] + 2))
            yield from zip(*real_factors(unitaries[:, None] * kicks), strict=True)

    def _half_kicks(self, fast: tuple[bool, ...], length: float) -> Array:
        phases = np.exp(-0.5j * length * self._held(fast, np.array([length]))[0])  # (nodes, d)
        return phases[:, :, None] * phases[:, None, :]

    def _slices(self, steps: list[Action], cuts: list[Cut]) -> dict[int, Iterator[Factors]]:
        """The `real_factors` of the slices of each step that is not dense."""
        made: dict[int, Iterator[Factors]] = {}
        if ringing := ringing_among(steps):
            series = self.schedule.ringdown(tuple(ringing.values()))
            made = {i: self._ringing_slices(series, n, ringing[i], cuts[i]) for n, i in enumerate(ringing)}
        steady = [i for i, cut in enumerate(cuts) if cut is not DENSE and i not in ringing]
        for fast in {cuts[i].fast for i in steady}:
            members = [i for i in steady if cuts[i].fast == fast]
            pieces = [
                Drive(a.duration / n, *a[1:]) if isinstance(a, Drive) and n > 1 else a
                for a, n in ((steps[i], cuts[i].slices << self.level) for i in members)
            ]
            if all(fast):
                factors = self.schedule.bare_factors(tuple(pieces))
            else:
                factors = real_factors(self._frozen(fast)(pieces, leave_frame=False))
            made.update(zip(members, map(repeat, zip(*factors, strict=True)), strict=True))
        return made

    def _advance(self, state: Array, block: Block) -> Array:
        """One repeat of the block. The half relaxations of neighbouring slices are merged while they are owed."""
        fast, owed = self.schedule.commuting.fast, 0.0
        for steps, cuts in self.routes.plan(block):
            factors = self._slices(steps, cuts)
            for i, (step, cut) in enumerate(zip(steps, cuts, strict=True)):
                if owed and (cut.fast != fast or cut.slices <= 0):
                    state, owed = self._relax(state, fast, owed), 0.0
                fast, slices = cut.fast, cut.slices << self.level
                if not slices or isinstance(step, Rotation):
                    state, owed = conjugate(state, *next(factors[i])), step.duration
                elif cut is DENSE:
                    state = self._dense(state, step)
                else:
                    half = step.duration / (2 * slices)
                    for left, right in islice(factors[i], slices):
                        state, owed = conjugate(self._relax(state, fast, owed + half), left, right), half
                    self.sliced, self.stiff = True, self.stiff or True in fast
                    if step.offset_hz:
                        state = self._turn(state, 2 * math.pi * step.offset_hz * step.duration)
        return self._relax(state, fast, owed) if owed else state

    def _power(self, state: Array, block: Block) -> Array:
        d, size = self.problem.d, self.nodes * self.problem.d**2
        # A state is (node, operator, row, column), and the block's matrix acts on (node, row, column).
        basis = np.eye(size).reshape(self.nodes, d, d, size).transpose(0, 3, 1, 2)
        matrix = to_complex(self._advance(to_planar(basis), block)).transpose(0, 2, 3, 1).reshape(size, size)
        columns, count = to_complex(state).transpose(0, 2, 3, 1).reshape(size, -1), block.repeats
        while count:
            if count & 1:
                columns = matrix @ columns
            if count := count >> 1:
                matrix = matrix @ matrix
        return to_planar(columns.reshape(self.nodes, d, d, -1).transpose(0, 3, 1, 2))

    def run(self) -> Array:
        """The averaged images of the operators; shape (operators, d, d).

        A bath's state is large, so the operators go in batches that fit the processor's cache, on all cores.
        """
        if not self.schedule.has_bath:
            return self._images(self.operators)
        batches = 16 * self.nodes * self.operators.size // _CACHE_BYTES
        parts = np.array_split(self.operators, max(1, min(batches, len(self.operators))))
        return np.concatenate(on_all_cores(self._images, parts))

    def _images(self, operators: Array) -> Array:
        stationary = reduce(np.multiply.outer, [g.modes[:, 0] for g in self.grids], np.ones(1)).ravel()
        state = np.multiply.outer(stationary, to_planar(operators))
        for block in self.problem.blocks:
            if block.repeats > 1 and self.routes.of_block(block)[1]:
                state = self._power(state, block)
            else:
                for _ in range(block.repeats):
                    state = self._advance(state, block)
        return to_complex((stationary @ state.reshape(self.nodes, -1)).reshape(state.shape[1:]))
