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

DENSE = Cut(slices=-1, fast=())  # marks a step that takes a dense exponential
_FEW_SLICES = 2  # with only slow noise, so few slices are always cheaper than a dense exponential
_SAFETY_FACTOR = 10  # on the cost of the slices in `most_seconds`


class Routing(NamedTuple):
    """The size of pass for which slices are weighed against dense exponentials.

    Passes with equal routing slice the same steps, so their difference holds no error from a change of route.
    """

    nodes: int  # the most of any pass in use
    level: int  # the highest so far


class BlockCost(NamedTuple):
    seconds: float  # for all repeats of the block, at one RF scale
    use_power: bool  # whether to raise the block's matrix to a power, rather than go through each repeat


class Routes:
    """The routes of a pass with these numbers of nodes, one for each source, and slices halved `level` times."""

    def __init__(
        self, schedule: Schedule, node_counts: list[int], operators: int, level: int, routing: Routing
    ) -> None:
        self.schedule = schedule
        self.problem: Problem = schedule.problem
        self.node_counts = node_counts
        self.nodes = math.prod(node_counts)
        self.operators = operators
        self.level = level
        self.routing = routing
        # One first slice is paid for at every level, from 0 to one more than the highest so far.
        levels = max(1, routing.level) + 2
        self.seconds_per_first_slice = 2**levels * slice_seconds(self.problem, routing.nodes, operators)

    def _dense_seconds(self, drive: Drive) -> tuple[float, float]:
        """The cost of building the step's dense map, shared among its uses, and the cost of one use."""
        build, use = dense_seconds(self.problem, self.routing.nodes, drive, self.operators)
        if build < math.inf:
            build /= max(1, self.schedule.uses[drive.key])
        return build, use

    def _dephasing_seconds(self) -> float:
        gap_counts = [len(gaps) for gaps, _ in self.schedule.coherences]
        return dephasing_seconds(gap_counts, self.node_counts)

    def _cheaper_route(self, step: Action, cut: Cut) -> Cut:
        """Either the step's own cut, or `DENSE`."""
        always_sliced_up_to = 0 if True in cut.fast else _FEW_SLICES
        if not isinstance(step, Drive) or cut.slices <= always_sliced_up_to:
            return cut
        if sum(self._dense_seconds(step)) < cut.slices * self.seconds_per_first_slice:
            return DENSE
        return cut

    def plan(self, block: Block) -> Iterator[tuple[list[Action], list[Cut]]]:
        """The block's steps and their cuts in chunks, with `DENSE` wherever that is cheaper than slices."""
        for steps, cuts in self.schedule.plan(block, numbers_each=4 * self.nodes * self.problem.d**2):
            yield steps, list(map(self._cheaper_route, steps, cuts))

    def _slices_and_setup(self, block: Block) -> tuple[int, float]:
        """The number of slices in one repeat of the block, and the seconds to build all the maps that it needs."""
        slices = 0
        setup = 0.0
        dephasing_times = set()
        for steps, cuts in self.plan(block):
            for step, cut in zip(steps, cuts, strict=True):
                slices += max(1, cut.slices << self.level)
                if cut is DENSE and isinstance(step, Drive):
                    build, _ = self._dense_seconds(step)
                    setup += build * block.repeats
                elif step.duration and True in cut.fast:
                    dephasing_times.add(step.duration)
        return slices, setup + len(dephasing_times) * self._dephasing_seconds()

    def block_cost(self, block: Block) -> BlockCost:
        """The cheaper way through all repeats of a block."""
        slices, setup = self._slices_and_setup(block)
        one_by_one = block.repeats * slices * slice_seconds(self.problem, self.nodes, self.operators)
        size = self.nodes * self.problem.d**2
        for_matrix = slices * slice_seconds(self.problem, self.nodes, operators=size)
        by_power = for_matrix + math.log2(block.repeats) * product_seconds(size)
        if size <= MAX_DENSE and by_power < one_by_one:
            return BlockCost(setup + by_power, use_power=True)
        return BlockCost(setup + one_by_one, use_power=False)

    def seconds(self) -> float:
        """The rough cost of the pass."""
        return len(self.problem.rf_scales) * sum(self.block_cost(block).seconds for block in self.problem.blocks)

    def most_seconds(self) -> float:
        """A bound on `seconds` that needs no plan of the steps."""
        slices = self.schedule.most_slices * 2**self.level
        for_slices = slices * slice_seconds(self.problem, self.nodes, self.operators)
        for_dephasing = len(self.problem.sequence) * self._dephasing_seconds()
        return len(self.problem.rf_scales) * (_SAFETY_FACTOR * for_slices + for_dephasing)
