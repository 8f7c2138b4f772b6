"""Choosing Strang splitting, a Taylor series or a dense exponential for each segment, by estimated cost in seconds."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from enum import Enum
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.generator import Superoperators
from dfs_control.solvers.exact.schedule import Schedule, Slicing
from dfs_control.solvers.exact.sparse import Triplets
from dfs_control.solvers.exact.state import Layout
from dfs_control.solvers.shared.costs import (
    BLAS_CALL,
    MULTIPLY,
    NUMPY_CALLS,
    READ_WRITE,
    SPARSE_MULTIPLY,
    evolving_seconds,
    product_seconds,
)
from dfs_control.solvers.shared.dynamics import Segment
from dfs_control.solvers.shared.repeats import Block
from dfs_control.solvers.shared.sectors import components

MAX_DENSE = 2500  # rows of a real matrix that is exponentiated or raised to a power
MAX_SPLIT_LEVELS = 1200  # on an axis of many terms, for which splitting makes dense matrices

_ASSEMBLY = 6e-4  # seconds in Python to assemble the hierarchy's matrix
_PER_NONZERO = 6e-8  # seconds to assemble one of its entries
_EXPM_PRODUCTS = 7  # matrix products in a dense exponential, before its squarings
_TERMS_PER_RADIAN = 2.5  # of a Taylor series, beside the few with which it ends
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
        self.matrices = len(layout.weights) * layout.noise_states  # in the state, for each operator
        self.maps = Superoperators(self.dynamics, layout)
        self._structures: dict[bytes, tuple[Array, int]] = {}  # by where the operators are not zero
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

    def _one_slice(self, operators: int) -> float:
        """Two products with a unitary for each node and operator, the mixing of the nodes, and any jumps."""
        d = self.layout.d
        for_jumps = 8 * d if self.dynamics.dissipation_rate else 0
        per_operator = 2 * evolving_seconds(d, d) + MULTIPLY * d * d * (2 * sum(self.layout.sizes) + for_jumps)
        return NUMPY_CALLS + self.matrices * (BLAS_CALL + operators * per_operator)

    def _structure(self, operators: list[Array]) -> tuple[Array, int]:
        """For the map of one ρ under these operators and the jumps: the size of each block, and its nonzero entries."""
        pattern = np.any(operators, axis=0)
        key = pattern.tobytes()
        if key not in self._structures:
            generic = pattern * np.add.outer(*[np.arange(1.0, len(pattern) + 1)] * 2)  # with no two equal energies
            links = Triplets.sum([self.maps.commutator(generic), self.maps.dissipator])
            matrix = links._replace(values=np.abs(links.values)).csr()
            self._structures[key] = (np.bincount(components(matrix)), matrix.nnz)
        return self._structures[key]

    def _reach(self, hamiltonian: Array, duration: float) -> float:
        """About the norm of the hierarchy's matrix, times the duration."""
        layout = self.layout
        energies = hamiltonian.diagonal()
        rate = np.abs(energies[layout.rows] - energies[layout.columns]).max() + self.dynamics.dissipation_rate
        rate += 2 * np.abs(hamiltonian - np.diag(energies)).sum(axis=1).max()
        for axis in layout.axes:
            rate += axis.rates.max() + 2 * math.sqrt(axis.size) * max(source.spread for source in axis.sources)
        return float(rate * duration)

    def _taylor_and_dense(self, segment: Segment, operators: int, uses: int) -> tuple[float, float]:
        """The costs of a Taylor series and of a dense exponential. What is kept is shared among the segment's uses."""
        axes = self.layout.axes
        hamiltonian = self.dynamics.hamiltonians(segment)[-1]
        entries_by_block, per_matrix = self._structure([hamiltonian, *self.dynamics.noise_operators(segment)])
        neighbours = sum(len(position.values) / axis.size for axis in axes for position in axis.positions)
        nonzeros = self.matrices * (per_matrix + (1 + neighbours) * len(self.layout.rows))
        assembly = (_ASSEMBLY + _PER_NONZERO * nonzeros) / uses
        reach = self._reach(hamiltonian, segment.duration)
        one_term = NUMPY_CALLS + nonzeros * (READ_WRITE + 2 * operators * SPARSE_MULTIPLY)
        taylor = assembly + (8 + _TERMS_PER_RADIAN * reach) * one_term

        # The copies never mix, and nor do the nodes of a deep static grid.
        mixed = math.prod(axis.size for axis in axes if axis.levels or axis.sources[0].rate)
        rows = float(mixed) * entries_by_block
        numbers = self.matrices / mixed * (rows**2).sum()
        if rows.max() > MAX_DENSE or numbers > 4 * MAX_DENSE**2:
            return taylor, math.inf
        products = _EXPM_PRODUCTS + math.log2(2 + 3 * reach)
        making = products * (NUMPY_CALLS + self.matrices / mixed * product_seconds(rows).sum())
        using = 2 * NUMPY_CALLS + numbers * (READ_WRITE + 2 * operators * MULTIPLY)
        return taylor, assembly + making / uses + using

    def _split_seconds(self, segment: Segment, halvings: int, operators: int) -> float:
        slicing = self.schedule.slicing(segment)
        seconds = max(1, slicing.slices << halvings) * self._one_slice(operators)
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
            taylor, dense = self._taylor_and_dense(frame.segment, operators, uses=max(1, self._uses[frame.segment]))
            return {Route.TAYLOR: taylor, Route.DENSE: dense}
        if self.can_split:
            return {}
        slices = self.schedule.slicing(segment).slices << halvings
        uses = slices if self.dynamics.has_constant_noise else 1
        taylor, dense = self._taylor_and_dense(segment.part(0, segment.duration / slices), operators, uses)
        unitaries = 4 * self._one_slice(operators)  # two, each with its changes of layout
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
            if costs[Route.SPLIT] < _ASSEMBLY or (slicing.slices <= _FEW_SLICES and not any(slicing.fast)):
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
                total += count * self._one_slice(operators)
            elif route is Route.SPLIT:
                total += count * self._split_seconds(segment, halvings, operators)
            else:
                total += count * self._exponential_seconds(segment, halvings, operators)[route]
        return total
