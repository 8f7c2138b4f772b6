"""One pass of Kubo's stochastic Liouville equation at a fixed depth and slicing.

The state holds a matrix for each noise node and each operator of the code, in the layout of `planar`.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ...noise import held_amplitude
from ...operators import total_z
from ...sequences import Rotation
from ..shared.problem import Problem
from ..shared.repeats import Block
from ..shared.steps import Action, Drive, Exponentials
from .dense import MAX_SIZE, apply_dense, dense_seconds, dense_step
from .hermite import Rung
from .planar import conjugate, real_factors, to_complex, to_planar
from .schedule import Cut, Schedule

_DENSE = Cut(-1, ())
_MEMO_ENTRIES, _MEMO_BYTES = 32, 2**29


class Routing(NamedTuple):
    """Passes with equal routing slice the same steps, so their difference holds no error of slicing."""

    nodes: int  # for which the two routes are costed
    patience: float  # how many times its first slicing a step is expected to cost in the end


class Hierarchy:
    """The hierarchy with one grid a source, and the schedule's slices halved `level` times.

    `routing` settles which steps take a dense exponential rather than slices.
    """

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        operators: Array,
        rungs: tuple[Rung, ...],
        level: int,
        routing: Routing,
    ) -> None:
        self.problem, self.schedule, self.level, self.routing = problem, schedule, level, routing
        self.grids = [rung.grid() for rung in rungs]
        self.sizes = [len(g.nodes) for g in self.grids]
        self.nodes, self.start, self.operators = math.prod(self.sizes), operators, len(operators)
        self.sliced = self.stiff = False  # whether any step was sliced, and any with a fast source
        self.dense: set[tuple[float, ...]] = set()  # the drives that were not, whatever their phase
        self._memo: dict[Hashable, Any] = {}
        self._memo_bytes = 0
        self._exponentials: dict[tuple[bool, ...], Exponentials] = {}

    def _remember(self, key: Hashable, size: int, make: Callable[[], Any]) -> Any:
        if key not in self._memo:
            self._memo_bytes += size
            if len(self._memo) >= _MEMO_ENTRIES or self._memo_bytes > _MEMO_BYTES:
                self._memo, self._memo_bytes = {}, size
            self._memo[key] = make()
        return self._memo[key]

    # Choosing the cheapest route. The costs are fixed models, never timings, so that results are reproducible.

    def _slice_seconds(self, operators: int, nodes: int = 0) -> float:
        d, nodes, sources = self.problem.d, nodes or self.nodes, len(self.sizes)
        return 1e-5 + nodes * (1e-6 + operators * d * d * (4e-10 * d + 3e-9 + 2e-10 * sources * nodes ** (1 / sources)))

    def _dephasing_seconds(self) -> float:
        """The cost of the maps that dephase over one length of time: an exponential for each gap of each source."""
        gaps = [len(gaps) for gaps, _ in self.schedule.coherences]
        return sum(20 * 2e-10 * count * size**3 for count, size in zip(gaps, self.sizes, strict=True))

    def _dense_seconds(self, drive: Drive) -> tuple[float, float]:
        """The cost of the step's dense map, shared among its uses, and the cost of one use."""
        build, use = dense_seconds(self.problem, self.routing.nodes, drive, self.operators)
        return build if build == math.inf else build / max(1, self.schedule.uses[drive[:3]]), use

    def _planned(self, block: Block) -> Iterator[tuple[list[Action], list[Cut]]]:
        """The block in chunks, with the steps marked for which a dense map is cheaper than slices."""
        each = self.routing.patience * self._slice_seconds(self.operators, self.routing.nodes)
        for steps, cuts in self.schedule.plan(block, 4 * self.nodes * self.problem.d**2):
            yield (
                steps,
                [
                    _DENSE
                    if (cut.slices > 2 or (cut.slices and True in cut.fast))
                    and isinstance(step, Drive)
                    and sum(self._dense_seconds(step)) < cut.slices * each
                    else cut
                    for step, cut in zip(steps, cuts, strict=True)
                ],
            )

    def _route(self, block: Block) -> tuple[float, bool]:
        """The block's cost in seconds, and whether to raise its matrix to a power."""
        slices, fixed, size = 0, 0.0, self.nodes * self.problem.d**2
        dephased = set()
        for steps, cuts in self._planned(block):
            for step, cut in zip(steps, cuts, strict=True):
                slices += max(1, cut.slices << self.level)
                if cut is _DENSE and isinstance(step, Drive):
                    fixed += self._dense_seconds(step)[0] * block.repeats
                elif step.duration and True in cut.fast:
                    dephased.add(step.duration)
        fixed += len(dephased) * self._dephasing_seconds()
        direct = block.repeats * slices * self._slice_seconds(self.operators)
        powered = slices * self._slice_seconds(size) + math.log2(block.repeats) * 2e-10 * size**3
        power = size <= MAX_SIZE and powered < direct
        return fixed + (powered if power else direct), power

    def most_seconds(self) -> float:
        """A generous bound on `seconds` that needs no plan of the steps."""
        slices = self.schedule.most_slices * 2**self.level * 10 * self._slice_seconds(self.operators)
        return slices + len(self.problem.sequence) * self._dephasing_seconds()

    def seconds(self) -> float:
        """The rough cost of `run`."""
        return sum(self._route(block)[0] for block in self.problem.blocks)

    # The pieces of a step

    def _frozen(self, fast: tuple[bool, ...]) -> Exponentials:
        """The unitaries with the slow sources frozen at each of their nodes."""
        if fast not in self._exponentials:
            values = np.stack(np.meshgrid(*(g.nodes for g in self.grids), indexing="ij"), axis=-1).reshape(
                self.nodes, -1
            )
            generators = np.array(
                [s.generator * (not quick) for s, quick in zip(self.problem.sources, fast, strict=True)]
            )
            rates = [source.rate for source in self.problem.sources]

            def shifts(durations: Array) -> Array:
                factors = np.array([[held_amplitude(rate * time) for rate in rates] for time in durations.tolist()])
                return (values * factors[:, None]) @ generators

            self._exponentials[fast] = Exponentials(self.problem.system, self.problem.sequence, shifts)
        return self._exponentials[fast]

    def _dephase(self, state: Array, axis: int, time: float) -> Array:
        """Relaxation and dephasing by one source, exactly: a small matrix on the nodes for each coherence."""
        source, size, d = self.problem.sources[axis], self.sizes[axis], self.problem.d

        gaps, index = self.schedule.coherences[axis]
        small = size * d <= 512

        def maps() -> Array:
            positive = self.grids[axis].dephasing(source.rate * time, gaps * time)
            both = np.concatenate([positive, positive.conj()])
            return both[index] if small else both

        matrices = self._remember((axis, time, True), 16 * size**2 * (d * d if small else 2 * len(gaps)), maps)
        old = state.reshape(math.prod(self.sizes[:axis]), size, -1, d, 2, d).transpose(3, 5, 1, 0, 2, 4)
        flat = old.copy().view(complex).reshape(d, d, size, -1)
        if small:
            flat = matrices @ flat
        else:
            for k, matrix in enumerate(matrices):
                flat[index == k] = np.tensordot(matrix, flat[index == k], (1, 1)).swapaxes(0, 1)
        return flat.view(float).reshape(old.shape).transpose(3, 2, 4, 0, 5, 1).copy().reshape(state.shape)

    def _relax(self, state: Array, fast: tuple[bool, ...], time: float) -> Array:
        """Let the noise evolve between two unitaries."""
        before = 1
        for axis, size in enumerate(self.sizes):
            if fast[axis]:
                state = self._dephase(state, axis, time)
            else:
                mixing = self._memo.get((axis, time, False))
                if mixing is None:
                    made = self.grids[axis].relaxation(self.problem.sources[axis].rate * time)
                    mixing = self._remember((axis, time, False), made.nbytes, made.copy)
                state = (mixing @ state.reshape(before, size, -1)).reshape(state.shape)
            before *= size
        return state

    def _turn(self, state: Array, angle: float) -> Array:
        """Rotate about Z."""
        if not angle:
            return state
        phases = np.exp(-1j * angle * total_z(self.problem.system.spins))
        return to_planar(to_complex(state) * np.outer(phases, phases.conj()))

    def _dense(self, state: Array, drive: Drive) -> Array:
        self.dense.add(drive[:3])
        size = 16 * min(self.nodes * self.problem.d**2, 2 * MAX_SIZE) ** 2
        maps = self._remember(("dense", drive[:3]), size, lambda: dense_step(self.problem, self.grids, drive))
        state = to_planar(apply_dense(maps, to_complex(self._turn(state, -drive.phase))))
        return self._turn(state, drive.phase + 2 * math.pi * drive.offset_hz * drive.duration)

    def _slices(self, steps: list[Action], cuts: list[Cut]) -> dict[int, tuple[Array, Array]]:
        """The `real_factors` of one slice of each step."""
        made: dict[int, tuple[Array, Array]] = {}
        for fast in {cut.fast for cut in cuts if cut is not _DENSE}:
            members = [i for i, cut in enumerate(cuts) if cut.fast == fast]
            pieces = [
                Drive(a.duration / n, *a[1:]) if isinstance(a, Drive) and n > 1 else a
                for a, n in ((steps[i], cuts[i].slices << self.level) for i in members)
            ]
            if all(fast):
                factors = self.schedule.bare_factors(tuple(pieces))
            else:
                factors = real_factors(self._frozen(fast)(pieces, leave_frame=False))
            made.update(zip(members, zip(*factors, strict=True), strict=True))
        return made

    def _advance(self, state: Array, block: Block) -> Array:
        """One repeat of the block. The half relaxations of neighbouring slices are merged while they are owed."""
        fast, owed = self.schedule.commuting.fast, 0.0
        for steps, cuts in self._planned(block):
            factors = self._slices(steps, cuts)
            for i, (step, cut) in enumerate(zip(steps, cuts, strict=True)):
                if owed and (cut.fast != fast or not cut.slices):
                    state, owed = self._relax(state, fast, owed), 0.0
                fast, slices = cut.fast, cut.slices << self.level
                if not slices or isinstance(step, Rotation):
                    state, owed = conjugate(state, *factors[i]), step.duration
                elif cut is _DENSE:
                    state = self._dense(state, step)
                else:
                    half = step.duration / (2 * slices)
                    for _ in range(slices):
                        state, owed = conjugate(self._relax(state, fast, owed + half), *factors[i]), half
                    self.sliced, self.stiff = True, self.stiff or True in fast
                    if step.offset_hz:
                        state = self._turn(state, 2 * math.pi * step.offset_hz * step.duration)
        return self._relax(state, fast, owed) if owed else state

    def _power(self, state: Array, block: Block) -> Array:
        d, size = self.problem.d, self.nodes * self.problem.d**2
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
        """The averaged images of the operators; shape (operators, d, d)."""
        stationary = reduce(np.multiply.outer, [g.modes[:, 0] for g in self.grids]).ravel()
        state = np.multiply.outer(stationary, to_planar(self.start))
        for block in self.problem.blocks:
            if block.repeats > 1 and self._route(block)[1]:
                state = self._power(state, block)
            else:
                for _ in range(block.repeats):
                    state = self._advance(state, block)
        return to_complex((stationary @ state.reshape(self.nodes, -1)).reshape(state.shape[1:]))
