"""Choosing the cheapest way through each step and each periodic block, for one pass of the hierarchy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from dfs_control.solvers.exact.costs import MAX_DENSE, dense_seconds, dephasing_seconds, product_seconds, slice_seconds
from dfs_control.solvers.exact.schedule import Cut, Schedule
from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.repeats import Block
from dfs_control.solvers.shared.steps import Action, Drive

DENSE = Cut(-1, ())  # marks a step that takes a dense exponential
_FEW_SLICES = 2  # of slow noise, which are never worth a dense exponential
_GENEROUS = 10  # on the bound that needs no plan


class Routing(NamedTuple):
    """Passes with equal routing slice the same steps, so their difference holds no error of slicing."""

    nodes: int  # for which the two routes are costed
    level: int  # the highest so far


class Routes:
    """For a pass with these numbers of nodes, one a source, and the schedule's slices halved `level` times."""

    def __init__(self, schedule: Schedule, sizes: list[int], operators: int, level: int, routing: Routing) -> None:
        self.schedule, self.sizes, self.operators, self.level, self.routing = schedule, sizes, operators, level, routing
        self.problem: Problem = schedule.problem
        self.nodes = math.prod(sizes)
        levels = max(1, routing.level) + 2  # from level 0 to one more than the highest so far
        self.sliced_seconds = 2**levels * slice_seconds(self.problem, routing.nodes, operators)

    def _dense_seconds(self, drive: Drive) -> tuple[float, float]:
        """The cost of the step's dense map, shared among its uses, and the cost of one use."""
        build, use = dense_seconds(self.problem, self.routing.nodes, drive, self.operators)
        return build if build == math.inf else build / max(1, self.schedule.uses[drive[:3]]), use

    def _dephasing_seconds(self) -> float:
        return dephasing_seconds([len(gaps) for gaps, _ in self.schedule.coherences], self.sizes)

    def _routed(self, step: Action, cut: Cut) -> Cut:
        if not isinstance(step, Drive) or cut.slices <= (0 if True in cut.fast else _FEW_SLICES):
            return cut
        return DENSE if sum(self._dense_seconds(step)) < cut.slices * self.sliced_seconds else cut

    def plan(self, block: Block) -> Iterator[tuple[list[Action], list[Cut]]]:
        """The block's steps and their cuts in chunks, with `DENSE` wherever that is cheaper than slices."""
        for steps, cuts in self.schedule.plan(block, 4 * self.nodes * self.problem.d**2):
            yield steps, list(map(self._routed, steps, cuts))

    def of_block(self, block: Block) -> tuple[float, bool]:
        """The block's cost in seconds, and whether to raise its matrix to a power."""
        slices, once, dephased = 0, 0.0, set()
        for steps, cuts in self.plan(block):
            for step, cut in zip(steps, cuts, strict=True):
                slices += max(1, cut.slices << self.level)
                if cut is DENSE and isinstance(step, Drive):
                    once += self._dense_seconds(step)[0] * block.repeats
                elif step.duration and True in cut.fast:
                    dephased.add(step.duration)
        once += len(dephased) * self._dephasing_seconds()
        size = self.nodes * self.problem.d**2
        direct = block.repeats * slices * slice_seconds(self.problem, self.nodes, self.operators)
        powered = slices * slice_seconds(self.problem, self.nodes, size) + math.log2(block.repeats) * product_seconds(
            size
        )
        power = size <= MAX_DENSE and powered < direct
        return once + (powered if power else direct), power

    def seconds(self) -> float:
        """The rough cost of the pass."""
        return len(self.problem.rf_scales) * sum(self.of_block(block)[0] for block in self.problem.blocks)

    def most_seconds(self) -> float:
        """A bound on `seconds` that needs no plan of the steps."""
        slices = self.schedule.most_slices * 2**self.level * slice_seconds(self.problem, self.nodes, self.operators)
        return len(self.problem.rf_scales) * (
            _GENEROUS * slices + len(self.problem.sequence) * self._dephasing_seconds()
        )
