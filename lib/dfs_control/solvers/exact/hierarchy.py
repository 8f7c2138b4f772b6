"""One pass of Kubo's stochastic Liouville equation at a fixed depth and slicing.

The state holds a matrix for each noise node and each operator of the code, in the layout of `planar`.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial, reduce
from itertools import chain, islice, product, repeat

import numpy as np

from ..._checks import Array
from ...noise import held_amplitude
from ...sequences import Rotation
from ..shared.repeats import Block
from ..shared.steps import Action, Drive, Exponentials, chunks
from ..shared.threads import on_all_cores
from .costs import MAX_DENSE
from .dense import apply_dense, dense_step
from .hermite import Rung
from .planar import conjugate, real_factors, to_complex, to_planar
from .routes import DENSE, Routes, Routing
from .schedule import Cut, Schedule
from .surroundings import Surroundings

Factors = tuple[Array, Array]

_CACHE_BYTES = 900_000  # of state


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
        self.surroundings = Surroundings(schedule, self.grids)
        self._exponentials: dict[tuple[bool, ...], Exponentials] = {}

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

    def _turn(self, state: Array, angle: float) -> Array:
        """Rotate about Z."""
        if not angle:
            return state
        phases = np.exp(-1j * angle * self.problem.system.rf_operators[1])
        return to_planar(to_complex(state) * np.outer(phases, phases.conj()))

    def _dense(self, state: Array, drive: Drive) -> Array:
        self.dense.add(drive[:3])
        size = 16 * min(self.nodes * self.problem.d**2, 2 * MAX_DENSE) ** 2
        maps = self.surroundings.remember(
            ("dense", drive[:3]), size, lambda: dense_step(self.problem, self.grids, drive)
        )
        state = to_planar(apply_dense(maps, to_complex(self._turn(state, -drive.phase))))
        return self._turn(state, drive.phase + 2 * math.pi * drive.offset_hz * drive.duration)

    def _factors(self, pieces: list[Action], fast: tuple[bool, ...]) -> Iterator[Factors]:
        if all(fast):
            return zip(*self.schedule.bare_factors(tuple(pieces)), strict=True)
        return zip(*real_factors(self._frozen(fast)(pieces, leave_frame=False)), strict=True)

    def _different_slices(self, step: Action, cut: Cut) -> Iterator[Action]:
        """The slices of a step are all alike, unless the probe rings."""
        slices = cut.slices << self.level
        if not isinstance(step, Drive) or slices <= 1:
            return iter([step])
        length = step.duration / slices
        return (step.slice(j * length, length) for j in range(slices if step.transient_hz else 1))

    def _in_order(self, steps: list[Action], cuts: list[Cut], fast: tuple[bool, ...]) -> Iterator[Factors]:
        """The `real_factors` of the different slices of all the steps that treat the sources in this way."""
        members = (pair for pair in zip(steps, cuts, strict=True) if pair[1] is not DENSE and pair[1].fast == fast)
        pieces = chain.from_iterable(self._different_slices(*member) for member in members)
        for chunk in chunks(pieces, 4 * self.nodes * self.problem.d**2):
            yield from self._factors(chunk, fast)

    def _advance(self, state: Array, block: Block) -> Array:
        """One repeat of the block. The half relaxations of neighbouring slices are merged while they are owed."""
        fast, owed, evolve = self.schedule.commuting.fast, 0.0, self.surroundings.evolve
        for steps, cuts in self.routes.plan(block):
            factors = {kind: self._in_order(steps, cuts, kind) for kind in {cut.fast for cut in cuts}}
            for step, cut in zip(steps, cuts, strict=True):
                if owed and (cut.fast != fast or cut.slices <= 0):
                    state, owed = evolve(state, fast, owed), 0.0
                fast, slices = cut.fast, cut.slices << self.level
                if not slices or isinstance(step, Rotation):
                    state, owed = conjugate(state, *next(factors[fast])), step.duration
                elif cut is DENSE:
                    state = self._dense(state, step)
                else:
                    half = step.duration / (2 * slices)
                    each_slice = factors[fast] if step.transient_hz else repeat(next(factors[fast]))
                    for left, right in islice(each_slice, slices):
                        state, owed = conjugate(evolve(state, fast, owed + half), left, right), half
                    self.sliced, self.stiff = True, self.stiff or True in fast
                    if step.offset_hz:
                        state = self._turn(state, 2 * math.pi * step.offset_hz * step.duration)
        return evolve(state, fast, owed) if owed else state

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
