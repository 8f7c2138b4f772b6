"""Choosing the cheapest route through each segment and each periodic block.

The costs are seconds on one core of the machine in docs/performance.md. They are fixed models and never timings, so
that the choice, and with it the result, is reproducible. They need only be right to a factor of two or three.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable
from enum import Enum
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.dynamics import Segment
from dfs_control.solvers.exact.generator import Superoperators
from dfs_control.solvers.exact.schedule import Schedule, Slicing
from dfs_control.solvers.exact.sparse import Triplets
from dfs_control.solvers.exact.state import Layout
from dfs_control.solvers.sectors import components
from dfs_control.solvers.shared.repeats import Block

MAX_DENSE = 2500  # rows of a real matrix that is exponentiated or raised to a power
MAX_SPLIT_LEVELS = 1200  # on an axis of many terms, for which splitting makes dense matrices
MAX_STATE = 2**24  # complex numbers in the state of one pass: 268 MB
MAX_KRYLOV = 160  # iterations of Arnoldi's method
_FEWEST_KRYLOV = 24  # fewer iterations seldom converge
_FEW_SLICES = 2  # with only held noise, so few slices are always cheaper than an exponential
_USUAL_HALVINGS = 2  # of the slices, until they have converged
_COUNTED_SEGMENTS = 1000  # distinct ones whose uses are counted; it bounds the memory for a long shape

_MULTIPLY = 5e-11  # seconds for one real multiply and add inside a matrix product
_SPARSE_MULTIPLY = 3e-10  # the same for a sparse matrix
_READ_WRITE = 1.5e-9  # seconds to read and write one real number
_BLAS_CALL = 1e-6  # seconds to start one small product in a stack
_NUMPY_CALLS = 1e-5  # seconds for the handful of NumPy calls that make a slice, or a term of a series
_ASSEMBLY = 6e-4  # seconds in Python to assemble the hierarchy's matrix
_EXPM_PRODUCTS = 7  # matrix products in a dense exponential, before its squarings


class Route(Enum):
    SPLIT = "Strang splitting"
    DENSE = "a dense exponential"
    TAYLOR = "a Taylor series"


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
    lags: Counter[int]  # the errors from lags, by the number of halvings after which they show

    def hidden_error(self, halvings: int) -> float:
        """A bound on the error that so many halvings of the slices have not shown."""
        return self.aliasing + sum(error for shows, error in self.lags.items() if shows > halvings)


class BlockCost(NamedTuple):
    once: float  # seconds to go through one repeat
    by_matrix: float  # seconds for all the repeats, by raising the block's matrix to a power


class Routes:
    """The plans for a hierarchy of this size. Smaller ones follow them too, so that their slicing errors are alike."""

    def __init__(self, schedule: Schedule, layout: Layout, operators: int) -> None:
        self.schedule = schedule
        self.dynamics = schedule.dynamics
        self.blocks = schedule.problem.blocks
        self.layout = layout
        self.operators = operators
        self.states = len(layout.weights) * layout.noise_states
        largest_shared = max((axis.size for axis in layout.axes if axis.nodes is None), default=0)
        self.can_split = self.dynamics.diagonals is not None and largest_shared <= MAX_SPLIT_LEVELS
        self.plan = lru_cache(_COUNTED_SEGMENTS)(self._plan)
        self._block_sizes: dict[bytes, Array] = {}  # by the pattern of the Hamiltonian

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

    @cached_property
    def _slice_seconds(self) -> float:
        """For each operator: two products with a unitary for each node, the mixing of the nodes, and relaxation."""
        d = self.layout.d
        relaxation = 2 * d if self.dynamics.dissipation_rate else 0
        per_entry = _MULTIPLY * (8 * d + 2 * sum(self.layout.sizes) + 4 * relaxation) + 2 * _READ_WRITE
        return self.states * (_BLAS_CALL / self.operators + d * d * per_entry)

    def _split_seconds(self, segment: Segment, slicing: Slicing, halvings: int, operators: int) -> float:
        seconds = max(1, slicing.slices << halvings) * (_NUMPY_CALLS + operators * self._slice_seconds)
        for k, size in enumerate(self.layout.sizes):
            if slicing.fast[k] and segment.duration and size > _FEWEST_KRYLOV:  # smaller dephasing maps cost nothing
                maps = 2 * len(self.schedule.gaps[k][0]) * 3 * _EXPM_PRODUCTS * _MULTIPLY * size**3
                seconds += maps / max(1, self._uses[segment.duration])
        return seconds

    def _entries_by_block(self, hamiltonian: Array, operators: list[Array]) -> Array:
        """How many entries of ρ each block of the hierarchy's matrix has."""
        pattern = reduce(np.logical_or, operators, hamiltonian != 0)
        key = pattern.tobytes()
        if key not in self._block_sizes:
            sizes = np.bincount(components(pattern))
            _, per_sector = np.unique(self.dynamics.sectors, return_counts=True)
            if self.dynamics.dissipation_rate or len(per_sector) > 1:
                maps = Superoperators(self.dynamics, self.layout)
                links = Triplets.sum(
                    [maps.commutator(pattern * (1 + np.eye(len(pattern)).cumsum(0).cumsum(1))), maps.dissipator]
                )
                self._block_sizes[key] = np.bincount(components(links._replace(values=np.abs(links.values)).csr()))
            else:  # a pair of connected sets of states makes one block with its transpose
                pairs = np.outer(sizes, sizes)
                self._block_sizes[key] = np.append(pairs.diagonal(), 2 * pairs[np.triu_indices(len(sizes), 1)])
        return self._block_sizes[key]

    def _exponential_seconds(self, segment: Segment, operators: int, *, uses: int) -> dict[Route, float]:
        """The cost of each exponential. The assembly and a dense exponential are shared among the segment's uses."""
        layout = self.layout
        hamiltonian = self.dynamics.hamiltonians(segment)[-1]
        noise = self.dynamics.noise_operators(segment)
        gaps = hamiltonian.diagonal()[layout.rows] - hamiltonian.diagonal()[layout.columns]
        off_diagonal = np.abs(hamiltonian - np.diag(hamiltonian.diagonal()))
        rate = np.abs(gaps).max() + 2 * off_diagonal.sum(axis=1).max() + self.dynamics.dissipation_rate
        rate += sum(axis.rates.max() + 2 * np.sqrt(axis.size) * axis.sources[0].spread for axis in layout.axes)
        reach = rate * segment.duration

        # An operator with n entries in a row gives the hierarchy 2n in a row, for each neighbouring level.
        per_row = [
            2 * np.count_nonzero(operator) / layout.d for operator in [hamiltonian, *noise, *self.dynamics.jumps]
        ]
        neighbours = sum(len(position.values) / axis.size for axis in layout.axes for position in axis.positions)
        nonzeros = (
            self.states
            * len(layout.rows)
            * (1 + sum(per_row) + neighbours * max(per_row[1 : 1 + len(noise)], default=0))
        )
        assembly = (_ASSEMBLY + 40 * _READ_WRITE * nonzeros) / uses
        taylor = (8 + 2.5 * reach) * (_NUMPY_CALLS + nonzeros * (_READ_WRITE + 2 * operators * _SPARSE_MULTIPLY))

        mixed = math.prod(axis.size for axis in layout.axes if axis.levels or axis.sources[0].rate)
        rows = mixed * self._entries_by_block(hamiltonian, noise).astype(float)
        products = (_EXPM_PRODUCTS + math.log2(2 + 3 * reach)) / uses
        each_block = products * (_MULTIPLY * rows**3 + 4 * _READ_WRITE * rows**2) + rows**2 * (
            _READ_WRITE + 2 * operators * _MULTIPLY
        )
        dense = _NUMPY_CALLS * (2 + products) + self.states / mixed * each_block.sum()
        fits = rows.max() <= MAX_DENSE and self.states / mixed * (rows**2).sum() <= 4 * MAX_DENSE**2
        return {Route.TAYLOR: assembly + taylor, Route.DENSE: assembly + dense if fits else math.inf}

    def _seconds(self, segment: Segment, halvings: int, operators: int) -> dict[Route, float]:
        """The cost of each route that can take a segment which lasts some time."""
        frame = self.dynamics.frame(segment)
        costs = {}
        if self.can_split:
            costs[Route.SPLIT] = self._split_seconds(segment, self.schedule.slicing(segment), halvings, operators)
        if frame:
            costs |= self._exponential_seconds(frame.segment, operators, uses=max(1, self._uses[frame.segment]))
        elif not self.can_split:
            slices = self.schedule.slicing(segment).slices << halvings
            uses = slices if self.dynamics.has_constant_noise else 1
            for route, seconds in self._exponential_seconds(
                segment.part(0, segment.duration / slices), operators, uses=uses
            ).items():
                costs[route] = slices * (seconds + operators * 4 * self._slice_seconds)
        return costs

    def _plan(self, segment: Segment) -> Plan:
        """Choose Strang splitting or an exponential, by estimated cost. `plan` is the same with a cache."""
        unsliced = self.schedule.commuting
        if not segment.duration:
            return Plan(Route.SPLIT, unsliced)
        slicing = self.schedule.slicing(segment) if self.can_split or not self.dynamics.frame(segment) else unsliced
        # Slices are paid for at every halving, and a lag that matters needs halvings until it shows.
        lags = [
            shows
            for error, shows in slicing.lags
            if error * len(self.dynamics.sequence) > self.schedule.allowed_aliasing
        ]
        halvings = max([_USUAL_HALVINGS, *lags]) + 1
        if self.can_split:
            is_cheap = self._split_seconds(segment, slicing, halvings, self.operators) < _ASSEMBLY / 2
            if is_cheap or (slicing.slices <= _FEW_SLICES and not any(slicing.fast)):
                return Plan(Route.SPLIT, slicing)
        costs = self._seconds(segment, halvings, self.operators)
        route = min(costs, key=costs.__getitem__)
        return Plan(route, unsliced if route is not Route.SPLIT and self.dynamics.frame(segment) else slicing)

    @cached_property
    def summary(self) -> Summary:
        slices = 0
        used = set()
        aliasing = 0.0
        lags: Any = Counter()
        for start, stop, repeats in self.blocks:
            for route, slicing in map(self.plan, self.dynamics.segments(start, stop)):
                slices += repeats * max(1, slicing.slices)
                used.add((route, slicing.slices > 0))
                aliasing = max(aliasing, slicing.aliasing)
                for error, shows in slicing.lags:
                    lags[shows] += repeats * error
        is_sliced = any(has_slices for _, has_slices in used)
        return Summary(slices, is_sliced, {route for route, _ in used}, aliasing, lags)

    def _block_seconds(self, block: Block, halvings: int, operators: int) -> float:
        total = 0.0
        for segment, count in Counter(self.dynamics.segments(block.start, block.stop)).items():
            route, slicing = self.plan(segment)
            if route is Route.SPLIT:
                total += count * self._split_seconds(segment, slicing, halvings, operators)
            else:
                total += count * self._seconds(segment, halvings, operators)[route]
        return total

    def block_cost(self, block: Block, halvings: int, size: int) -> BlockCost:
        """The costs of a block, for a hierarchy whose packed state has `size` rows for each copy."""
        once = self._block_seconds(block, halvings, self.operators)
        if block.repeats == 1 or size > MAX_DENSE:
            return BlockCost(once, math.inf)
        squarings = math.log2(block.repeats) * len(self.layout.weights) * _MULTIPLY * size**3
        return BlockCost(once, self._block_seconds(block, halvings, size // 2 + 1) + squarings)


def krylov_iterations(cost: BlockCost, repeats: int, state_size: int) -> int:
    """How many iterations of Arnoldi's method are worth trying before another way is taken; 0 if none."""
    affordable = min(MAX_KRYLOV, repeats, cost.by_matrix / cost.once / 2, MAX_STATE * 2 / state_size)
    return int(affordable) if affordable >= _FEWEST_KRYLOV else 0
