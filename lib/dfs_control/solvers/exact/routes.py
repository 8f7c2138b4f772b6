"""Choosing the cheapest route through each segment and each periodic block, by estimated cost."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable
from enum import Enum
from functools import cached_property, lru_cache
from typing import NamedTuple

from dfs_control.solvers.dynamics import Segment
from dfs_control.solvers.exact.costs import ASSEMBLY, Costs, product_seconds
from dfs_control.solvers.exact.schedule import Schedule, Slicing
from dfs_control.solvers.exact.state import Layout
from dfs_control.solvers.shared.repeats import Block

MAX_SPLIT_LEVELS = 1200  # on an axis of many terms, for which splitting makes dense matrices
_FEW_SLICES = 2  # with only held noise, so few slices are always cheaper than an exponential
_USUAL_HALVINGS = 2  # of the slices, until they have converged
_SMALL_AXIS = 24  # the dephasing maps of an axis with no more states cost next to nothing
_DEPHASING_PRODUCTS = 20  # matrix products for each gap, in the maps for one length of slice
_COUNTED_SEGMENTS = 1000  # distinct ones whose uses are counted; it bounds the memory for a long shape


class Route(Enum):
    SPLIT = "Strang splitting"
    TAYLOR = "a Taylor series"
    DENSE = "a dense exponential"


class Plan(NamedTuple):
    """The way through one segment. An exponential is sliced only where no frame makes the segment constant."""

    route: Route
    slicing: Slicing


class Summary(NamedTuple):
    """What the plans for a whole sequence add up to."""

    slices: int  # the first slices, with at least one for each segment
    is_sliced: bool  # whether halving changes anything
    routes: set[Route]
    aliasing: float
    lags: dict[int, float]  # the errors from lags, by the number of halvings after which they show

    def hidden_error(self, halvings: int) -> float:
        """A bound on the error that so many halvings of the slices have not shown."""
        return self.aliasing + sum(error for shows, error in self.lags.items() if shows > halvings)


class Routes:
    """The plans for a hierarchy of this size. Smaller ones follow them too, so that their slicing errors are alike."""

    def __init__(self, schedule: Schedule, layout: Layout, operators: int) -> None:
        self.schedule = schedule
        self.dynamics = schedule.dynamics
        self.blocks = schedule.problem.blocks
        self.layout = layout
        self.operators = operators
        self.costs = Costs(self.dynamics, layout)
        largest_shared = max((axis.size for axis in layout.axes if axis.nodes is None), default=0)
        self.can_split = self.dynamics.diagonals is not None and largest_shared <= MAX_SPLIT_LEVELS
        self.plan = lru_cache(_COUNTED_SEGMENTS)(self._plan)

    @cached_property
    def _uses(self) -> Counter[Hashable]:
        """How often each duration occurs, and each of the first distinct segments in its own frame."""
        counts: Counter[Hashable] = Counter()
        for start, stop, repeats in self.blocks:
            for segment in self.dynamics.segments(start, stop):
                frame = self.dynamics.frame(segment) if segment.duration else None
                for key in (segment.duration, frame and frame.segment):
                    if len(counts) < _COUNTED_SEGMENTS or key in counts:
                        counts[key] += repeats
        return counts

    def _split_seconds(self, segment: Segment, halvings: int, operators: int) -> float:
        slicing = self.schedule.slicing(segment)
        seconds = max(1, slicing.slices << halvings) * self.costs.one_slice(operators)
        for k, size in enumerate(self.layout.sizes):
            if slicing.fast[k] and segment.duration and size > _SMALL_AXIS:
                gaps, _ = self.schedule.gaps[k]
                seconds += (
                    len(gaps) * _DEPHASING_PRODUCTS * product_seconds(size) / max(1, self._uses[segment.duration])
                )
        return seconds

    def _exponential_seconds(self, segment: Segment, halvings: int, operators: int) -> dict[Route, float]:
        frame = self.dynamics.frame(segment)
        if frame:
            taylor, dense = self.costs.exponentials(frame.segment, operators, uses=max(1, self._uses[frame.segment]))
            return {Route.TAYLOR: taylor, Route.DENSE: dense}
        if self.can_split:
            return {}
        slices = self.schedule.slicing(segment).slices << halvings
        uses = slices if self.dynamics.has_constant_noise else 1
        taylor, dense = self.costs.exponentials(segment.part(0, segment.duration / slices), operators, uses)
        unitaries = 4 * self.costs.one_slice(operators)  # two, each with its changes of layout
        return {Route.TAYLOR: slices * (taylor + unitaries), Route.DENSE: slices * (dense + unitaries)}

    def _plan(self, segment: Segment) -> Plan:
        """Choose Strang splitting or an exponential. `plan` is the same with a cache."""
        unsliced = self.schedule.commuting
        if not segment.duration:
            return Plan(Route.SPLIT, unsliced)
        has_frame = self.dynamics.frame(segment) is not None
        slicing = unsliced if has_frame and not self.can_split else self.schedule.slicing(segment)
        # Slices are paid for at every halving, and a lag that matters needs halvings until it shows.
        harmless_lag = self.schedule.allowed_aliasing / len(self.dynamics.sequence)
        halvings = 1 + max([_USUAL_HALVINGS, *(shows for error, shows in slicing.lags if error > harmless_lag)])
        costs = {}
        if self.can_split:
            costs[Route.SPLIT] = self._split_seconds(segment, halvings, self.operators)
            if costs[Route.SPLIT] < ASSEMBLY or (slicing.slices <= _FEW_SLICES and not any(slicing.fast)):
                return Plan(Route.SPLIT, slicing)
        costs |= self._exponential_seconds(segment, halvings, self.operators)
        route = min(costs, key=costs.__getitem__)
        return Plan(route, unsliced if route is not Route.SPLIT and has_frame else slicing)

    @cached_property
    def summary(self) -> Summary:
        slices = 0
        is_sliced = False
        routes = set()
        aliasing = 0.0
        lags: dict[int, float] = defaultdict(float)
        for start, stop, repeats in self.blocks:
            for route, slicing in map(self.plan, self.dynamics.segments(start, stop)):
                slices += repeats * max(1, slicing.slices)
                is_sliced = is_sliced or slicing.slices > 0
                routes.add(route)
                aliasing = max(aliasing, slicing.aliasing)
                for error, shows in slicing.lags:
                    lags[shows] += repeats * error
        return Summary(slices, is_sliced, routes, aliasing, lags)

    def seconds(self, block: Block, halvings: int, operators: int) -> float:
        """The cost of one repeat of a block, for a state with this many operators."""
        total = 0.0
        for segment, count in Counter(self.dynamics.segments(block.start, block.stop)).items():
            route = self.plan(segment).route
            if not segment.duration:
                total += count * self.costs.one_slice(operators)
            elif route is Route.SPLIT:
                total += count * self._split_seconds(segment, halvings, operators)
            else:
                total += count * self._exponential_seconds(segment, halvings, operators)[route]
        return total
