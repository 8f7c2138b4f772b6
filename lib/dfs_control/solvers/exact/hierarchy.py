"""One pass of Kubo's stochastic Liouville equation at a fixed depth and slicing.

The state holds a matrix for each RF scale, each noise node and each operator of the code. In the layout of `planar`,
its shape is (RF scales × nodes, operators, row, 2, column). Within a step, the unitaries of the slices alternate with
the action of the `Surroundings`, as in Strang splitting.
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
from dfs_control.solvers.shared.steps import Action, Drive, DriveKey, chunks
from dfs_control.solvers.shared.threads import on_all_cores

Factors = tuple[Array, Array]  # the `real_factors` of one slice's unitaries

_BATCH_BYTES = 900_000  # a state of this size stays in the processor's cache


class _Quadrature(NamedTuple):
    """Where within a slice the surroundings act, as a quadrature rule on [0, 1] that includes both ends."""

    intervals: tuple[float, ...]  # between its points
    weights: tuple[float, ...]  # of its points


_TRAPEZOID = _Quadrature(intervals=(1.0,), weights=(0.5, 0.5))
_INNER_INTERVAL = math.sqrt(3 / 28)  # from the middle Gauss-Lobatto point to its neighbours
# Five-point Gauss-Lobatto. Unlike the trapezoid rule, it follows a transient that is ten times shorter than the slice.
_LOBATTO = _Quadrature(
    intervals=(0.5 - _INNER_INTERVAL, _INNER_INTERVAL, _INNER_INTERVAL, 0.5 - _INNER_INTERVAL),
    weights=(1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20),
)


def _apply_power(matrices: Array, exponent: int, columns: Array) -> Array:
    """matrices^exponent @ columns, by repeated squaring."""
    while exponent:
        if exponent % 2:
            columns = matrices @ columns
        exponent //= 2
        if exponent:
            matrices = matrices @ matrices
    return columns


class Hierarchy:
    """The hierarchy with one grid for each source, and the schedule's slices halved `level` times.

    `routing` settles which steps take a dense exponential rather than slices.
    """

    def __init__(self, surroundings: Surroundings, operators: Array, level: int, routing: Routing) -> None:
        self.surroundings = surroundings
        self.schedule = surroundings.schedule
        self.problem = surroundings.problem
        self.grids = surroundings.grids
        self.nodes = math.prod(surroundings.node_counts)
        self.rf_scales = surroundings.problem.rf_scales
        self.operators = operators
        self.level = level
        self.routes = Routes(self.schedule, surroundings.node_counts, len(operators), level, routing)
        # `run` records whether it sliced any step, and which drives took a dense exponential.
        self.any_sliced = False
        self.dense_steps: set[DriveKey] = set()

    def run(self) -> Array:
        """The averaged images of the operators; shape (operators, d, d).

        A bath's state is large, so the operators then go in batches that fit the processor's cache, on all cores.
        """
        if not self.schedule.has_bath:
            return self._images(self.operators)
        state_bytes = 16 * len(self.rf_scales) * self.nodes * self.operators.size
        batch_count = max(1, min(state_bytes // _BATCH_BYTES, len(self.operators)))
        batches = np.array_split(self.operators, batch_count)
        return np.concatenate(on_all_cores(self._images, batches))

    def _images(self, operators: Array) -> Array:
        """Start with stationary noise, go through the sequence, and average over the nodes and the RF scales."""
        stationary = reduce(np.multiply.outer, [grid.modes[:, 0] for grid in self.grids], np.ones(1)).ravel()
        state = np.multiply.outer(np.tile(stationary, len(self.rf_scales)), to_planar(operators))
        for block in self.problem.blocks:
            if block.repeats > 1 and self.routes.block_cost(block).use_power:
                state = self._all_repeats(state, block)
            else:
                for _ in range(block.repeats):
                    state = self._one_repeat(state, block)
        weights = np.kron(list(self.rf_scales.values()), stationary)
        average = weights @ state.reshape(len(weights), -1)
        return to_complex(average.reshape(state.shape[1:]))

    def _all_repeats(self, state: Array, block: Block) -> Array:
        """All repeats of the block, as a power of its matrix at each RF scale, which acts on (node, row, column)."""
        d = self.problem.d
        scales = len(self.rf_scales)
        size = self.nodes * d**2

        def as_columns(planar: Array) -> Array:
            return to_complex(planar).transpose(0, 2, 3, 1).reshape(scales, size, -1)

        basis = np.eye(size).reshape(self.nodes, d, d, size).transpose(0, 3, 1, 2)
        basis = np.tile(basis, (scales, 1, 1, 1))
        columns = _apply_power(as_columns(self._one_repeat(to_planar(basis), block)), block.repeats, as_columns(state))
        return to_planar(columns.reshape(scales * self.nodes, d, d, -1).transpose(0, 3, 1, 2))

    def _one_repeat(self, state: Array, block: Block) -> Array:
        """The state after one repeat of the block.

        The surroundings act at the end of one slice and again at the start of the next. To do both in one call, the
        first is put off: `pending` is the time in seconds for which they have still to act.
        """
        evolve = self.surroundings.evolve
        fast = self.schedule.commuting.fast
        pending = 0.0
        for steps, cuts in self.routes.plan(block):
            factors = {kind: self._slice_factors(steps, cuts, kind) for kind in {cut.fast for cut in cuts}}
            for step, cut in zip(steps, cuts, strict=True):
                # Only a sliced step with the same fast sources can take over the pending time.
                if pending and (cut.fast != fast or cut.slices <= 0):
                    state = evolve(state, fast, pending)
                    pending = 0.0
                fast = cut.fast
                if not cut.slices or isinstance(step, Rotation):  # the step commutes with the surroundings
                    state = conjugate(state, *next(factors[fast]))
                    pending = step.duration
                elif cut is DENSE:
                    state = self._dense_step(state, step)
                else:
                    state, pending = self._sliced_step(state, step, cut, factors[fast], pending)
        return evolve(state, fast, pending) if pending else state

    def _sliced_step(
        self, state: Array, drive: Drive, cut: Cut, factors: Iterator[Factors], pending: float
    ) -> tuple[Array, float]:
        """The state after all slices of a drive, and the time for which the surroundings have then still to act."""
        self.any_sliced = True
        evolve = self.surroundings.evolve
        fast = cut.fast
        slices = cut.slices << self.level
        if not drive.transient_hz:
            factors = repeat(next(factors))
        *times_before, time_after = [weight * drive.duration / slices for weight in self._quadrature(drive).weights]
        for _ in range(slices):
            for time in times_before:
                state = evolve(state, fast, pending + time)
                state = conjugate(state, *next(factors))
                pending = 0.0
            pending = time_after
        if drive.offset_hz:  # leave the frame of the RF
            state = self._rotate_about_z(state, 2 * math.pi * drive.offset_hz * drive.duration)
        return state, pending

    def _quadrature(self, drive: Drive) -> _Quadrature:
        if drive.transient_hz and not self.problem.sources:
            return _LOBATTO
        return _TRAPEZOID

    def _distinct_slices(self, step: Action, cut: Cut) -> Iterator[Action]:
        """The parts of a step that each need a unitary. Its slices are all alike, unless the probe rings."""
        slices = cut.slices << self.level
        if not (slices and isinstance(step, Drive)):
            yield step
            return
        length = step.duration / slices
        distinct = slices if step.transient_hz else 1
        start = 0.0
        for interval in self._quadrature(step).intervals * distinct:
            yield step.slice(start, interval * length)
            start += interval * length

    def _slice_factors(self, steps: list[Action], cuts: list[Cut], fast: tuple[bool, ...]) -> Iterator[Factors]:
        """In order of time, the factors of the distinct slices of all those steps that have these fast sources."""
        slices = chain.from_iterable(
            self._distinct_slices(step, cut)
            for step, cut in zip(steps, cuts, strict=True)
            if cut is not DENSE and cut.fast == fast
        )
        numbers_each = len(self.rf_scales) * self.nodes * self.problem.d**2 // 2
        for chunk in chunks(slices, numbers_each):
            unitaries = self.surroundings.exponentials(fast)(chunk, leave_frame=False)
            yield from zip(*real_factors(unitaries), strict=True)

    def _dense_step(self, state: Array, drive: Drive) -> Array:
        """The state after a drive, by the dense exponential at each RF scale."""
        key = drive.key
        self.dense_steps.add(key)
        rows = min(self.nodes * self.problem.d**2, 2 * MAX_DENSE)
        map_bytes = 16 * len(self.rf_scales) * rows**2
        maps = self.surroundings.cache.get(("dense", key), map_bytes, self._dense_maps, drive)

        in_frame = to_complex(self._rotate_about_z(state, -drive.phase))
        parts = np.split(in_frame, len(maps))
        evolved = [apply_dense(sectors, part) for sectors, part in zip(maps, parts, strict=True)]
        final_phase = drive.phase + 2 * math.pi * drive.offset_hz * drive.duration
        return self._rotate_about_z(to_planar(np.concatenate(evolved)), final_phase)

    def _dense_maps(self, drive: Drive) -> list[list[Sector]]:
        """The drive's map at each RF scale. Equal drives, such as a delay at every scale, share one."""
        scaled = [drive._replace(amplitude_hz=scale * drive.amplitude_hz) for scale in self.rf_scales]
        maps = {each: dense_step(self.problem, self.grids, each) for each in set(scaled)}
        return [maps[each] for each in scaled]

    def _rotate_about_z(self, state: Array, angle: float) -> Array:
        if not angle:
            return state
        z = self.problem.system.rf_operators[1]
        phases = np.exp(-1j * angle * z)
        return to_planar(to_complex(state) * np.outer(phases, phases.conj()))
