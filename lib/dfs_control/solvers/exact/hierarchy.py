"""One pass of Kubo's stochastic Liouville equation at a fixed depth and slicing.

The state holds a matrix for each RF scale, each noise node and each operator of the code, in the layout of `planar`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Rotation
from dfs_control.solvers.exact.costs import MAX_DENSE
from dfs_control.solvers.exact.dense import Sector, apply_dense, dense_step
from dfs_control.solvers.exact.planar import conjugate, real_factors, to_complex, to_planar
from dfs_control.solvers.exact.routes import DENSE, Routes, Routing
from dfs_control.solvers.exact.schedule import Cut
from dfs_control.solvers.exact.surroundings import Surroundings
from dfs_control.solvers.shared.repeats import Block
from dfs_control.solvers.shared.steps import Action, Drive, chunks
from dfs_control.solvers.shared.threads import on_all_cores

Factors = tuple[Array, Array]

_CACHE_BYTES = 900_000  # of state


class _Rule(NamedTuple):
    """Where within a slice the surroundings act, as a quadrature rule on [0, 1] that includes both ends."""

    gaps: tuple[float, ...]  # between its points
    weights: tuple[float, ...]


_TRAPEZOID = _Rule((1.0,), (0.5, 0.5))
_INNER_GAP = math.sqrt(3 / 28)
# Five-point Gauss-Lobatto. Unlike the trapezoid rule, it follows a transient that is ten times shorter than the slice.
_LOBATTO = _Rule(
    (0.5 - _INNER_GAP, _INNER_GAP, _INNER_GAP, 0.5 - _INNER_GAP), (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)
)


class Hierarchy:
    """The hierarchy with one grid a source, and the schedule's slices halved `level` times.

    `routing` settles which steps take a dense exponential rather than slices.
    """

    def __init__(self, surroundings: Surroundings, operators: Array, level: int, routing: Routing) -> None:
        self.surroundings = surroundings
        self.schedule = surroundings.schedule
        self.problem = surroundings.problem
        self.grids = surroundings.grids
        self.nodes = math.prod(surroundings.sizes)
        self.rf_scales = surroundings.problem.rf_scales
        self.operators = operators
        self.level = level
        self.routes = Routes(self.schedule, surroundings.sizes, len(operators), level, routing)
        # What `run` did: whether it sliced any step, and which drives it took whole, whatever their phase.
        self.any_sliced = False
        self.dense_steps: set[tuple[float, ...]] = set()

    def _turn(self, state: Array, angle: float) -> Array:
        """Rotate about Z."""
        if not angle:
            return state
        phases = np.exp(-1j * angle * self.problem.system.rf_operators[1])
        return to_planar(to_complex(state) * np.outer(phases, phases.conj()))

    def _dense(self, state: Array, drive: Drive) -> Array:
        self.dense_steps.add(drive[:3])
        size = 16 * len(self.rf_scales) * min(self.nodes * self.problem.d**2, 2 * MAX_DENSE) ** 2
        scaled = [drive._replace(amplitude_hz=scale * drive.amplitude_hz) for scale in self.rf_scales]

        def make_maps() -> dict[tuple[float, ...], list[Sector]]:
            return {each[:3]: dense_step(self.problem, self.grids, each) for each in set(scaled)}

        maps = self.surroundings.remember(("dense", drive[:3]), size, make_maps)
        parts = np.split(to_complex(self._turn(state, -drive.phase)), len(scaled))
        state = to_planar(
            np.concatenate([apply_dense(maps[d[:3]], part) for d, part in zip(scaled, parts, strict=True)])
        )
        return self._turn(state, drive.phase + 2 * math.pi * drive.offset_hz * drive.duration)

    def _rule(self, step: Drive) -> _Rule:
        return _LOBATTO if step.transient_hz and not self.problem.sources else _TRAPEZOID

    def _different_slices(self, step: Action, cut: Cut) -> Iterator[Action]:
        """The slices of a step are all alike, unless the probe rings."""
        slices = cut.slices << self.level
        if not (slices and isinstance(step, Drive)):
            yield step
            return
        length, start = step.duration / slices, 0.0
        for gap in self._rule(step).gaps * (slices if step.transient_hz else 1):
            yield step.slice(start, gap * length)
            start += gap * length

    def _in_order(self, steps: list[Action], cuts: list[Cut], fast: tuple[bool, ...]) -> Iterator[Factors]:
        """The `real_factors` of the different slices of all the steps that treat the sources in this way."""
        members = (pair for pair in zip(steps, cuts, strict=True) if pair[1] is not DENSE and pair[1].fast == fast)
        pieces = chain.from_iterable(self._different_slices(*member) for member in members)
        for chunk in chunks(pieces, len(self.rf_scales) * self.nodes * self.problem.d**2 // 2):
            unitaries = self.surroundings.exponentials(fast)(chunk, leave_frame=False)
            yield from zip(*real_factors(unitaries), strict=True)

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
                    each_slice = factors[fast] if step.transient_hz else repeat(next(factors[fast]))
                    *before_each, at_end = (weight * step.duration / slices for weight in self._rule(step).weights)
                    for _ in range(slices):
                        for time in before_each:
                            state = conjugate(evolve(state, fast, owed + time), *next(each_slice))
                            owed = 0.0
                        owed = at_end
                    self.any_sliced = True
                    if step.offset_hz:
                        state = self._turn(state, 2 * math.pi * step.offset_hz * step.duration)
        return evolve(state, fast, owed) if owed else state

    def _power(self, state: Array, block: Block) -> Array:
        """All repeats of the block, from its matrix at each RF scale, which acts on (node, row, column)."""
        d, scales = self.problem.d, len(self.rf_scales)
        size = self.nodes * d**2
        basis = np.tile(np.eye(size).reshape(self.nodes, d, d, size).transpose(0, 3, 1, 2), (scales, 1, 1, 1))
        matrices = to_complex(self._advance(to_planar(basis), block)).transpose(0, 2, 3, 1).reshape(scales, size, size)
        columns = to_complex(state).transpose(0, 2, 3, 1).reshape(scales, size, -1)
        repeats = block.repeats
        while repeats:
            if repeats % 2:
                columns = matrices @ columns
            repeats //= 2
            if repeats:
                matrices = matrices @ matrices
        return to_planar(columns.reshape(scales * self.nodes, d, d, -1).transpose(0, 3, 1, 2))

    def run(self) -> Array:
        """The averaged images of the operators; shape (operators, d, d).

        A bath's state is large, so the operators go in batches that fit the processor's cache, on all cores.
        """
        if not self.schedule.has_bath:
            return self._images(self.operators)
        batches = 16 * len(self.rf_scales) * self.nodes * self.operators.size // _CACHE_BYTES
        parts = np.array_split(self.operators, max(1, min(batches, len(self.operators))))
        return np.concatenate(on_all_cores(self._images, parts))

    def _images(self, operators: Array) -> Array:
        stationary = reduce(np.multiply.outer, [g.modes[:, 0] for g in self.grids], np.ones(1)).ravel()
        state = np.multiply.outer(np.tile(stationary, len(self.rf_scales)), to_planar(operators))
        for block in self.problem.blocks:
            if block.repeats > 1 and self.routes.of_block(block)[1]:
                state = self._power(state, block)
            else:
                for _ in range(block.repeats):
                    state = self._advance(state, block)
        weights = np.kron([*self.rf_scales.values()], stationary)
        return to_complex((weights @ state.reshape(len(weights), -1)).reshape(state.shape[1:]))
