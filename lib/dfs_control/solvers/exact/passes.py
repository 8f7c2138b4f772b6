"""Making and keeping passes through the hierarchy, and extrapolating them to zero slice length.

A pass has a truncation for each noise source, and a level: the number of times that its slices have been halved.
`refinement` decides which passes are needed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.hermite import Truncation
from dfs_control.solvers.exact.hierarchy import Hierarchy
from dfs_control.solvers.exact.routes import Routing
from dfs_control.solvers.exact.schedule import Schedule
from dfs_control.solvers.exact.surroundings import Surroundings
from dfs_control.solvers.shared.problem import MAX_SECONDS, TooLarge
from dfs_control.solvers.shared.steps import DriveKey

MAX_STATE = 2**24  # complex numbers in the state of one pass: 268 MB
ERROR_PER_CHANGE = 2.0  # all later changes over the last one, if each is at most two thirds of the one before
_WORTH_MODELLING = 10.0  # seconds; a pass that cannot take longer skips the cost model

Truncations = tuple[Truncation, ...]  # one for each source


class Term(NamedTuple):
    """One term of the result: the pass with these truncations, minus the pass with those of `baseline` if given."""

    truncations: Truncations
    baseline: Truncations | None = None

    @property
    def needs(self) -> list[Truncations]:
        """The truncations of the one or two passes that the term is made of."""
        if self.baseline is None:
            return [self.truncations]
        return [self.truncations, self.baseline]


class Estimate(NamedTuple):
    """A term, extrapolated to zero slice length."""

    images: Array  # (operators, d, d)
    slicing_error: float


def largest_norm(images: Array) -> float:
    """The largest Frobenius norm of any image. For a change, it bounds that of each entry and each fidelity."""
    squared_norms = (np.abs(images) ** 2).sum(axis=(1, 2))
    return math.sqrt(squared_norms.max())


def _romberg(values: list[Array]) -> tuple[Array, float]:
    """Romberg's extrapolation of values whose slices are each half as long as the last, and its last change.

    A single value counts as a change from zero.
    """
    row = [values[0]]
    change = largest_norm(values[0])
    for value in values[1:]:
        finer = [value]
        for order, coarse in enumerate(row, 1):
            finer.append(finer[-1] + (finer[-1] - coarse) / (4**order - 1))
        change = largest_norm(finer[-1] - row[-1])
        row = finer
    return row[-1], change


def _node_count(truncations: Truncations) -> int:
    return math.prod(len(truncation.grid().nodes) for truncation in truncations)


class Passes:
    """Makes passes and keeps their images.

    All the passes that it keeps use dense exponentials for the same steps. If two did not, their difference would hold
    the slicing error of a step, on top of the change that it was meant to show.
    """

    def __init__(self, schedule: Schedule, operators: Array, transient_accuracy: float) -> None:
        self.schedule = schedule
        self.operators = operators
        self.transient_accuracy = transient_accuracy
        self.images: dict[tuple[Truncations, int], Array] = {}  # by truncations and level
        self.surroundings: dict[Truncations, Surroundings] = {}
        self.dense_steps: set[DriveKey] = set()
        self.any_sliced = True

    def estimates(self, levels: dict[Term, int]) -> dict[Term, Estimate]:
        """Each term, extrapolated from the passes up to its level."""
        in_use = {truncations for term in levels for truncations in term.needs}
        self._keep_only(in_use)
        routing = Routing(nodes=max(map(_node_count, in_use)), level=max(levels.values()))
        missing = self._missing(levels)
        while missing:  # a pass that takes other routes discards the earlier ones, which must then be made again
            self._make(missing, routing)
            missing = self._missing(levels)
        return {term: self._extrapolated(term, level) for term, level in levels.items()}

    def _keep_only(self, in_use: set[Truncations]) -> None:
        self.images = {key: images for key, images in self.images.items() if key[0] in in_use}
        self.surroundings = {key: kept for key, kept in self.surroundings.items() if key in in_use}

    def _levels_up_to(self, highest: int) -> range:
        """If no step is sliced, all levels give the same images and the first is enough."""
        return range(highest + 1 if self.any_sliced else 1)

    def _missing(self, levels: dict[Term, int]) -> list[tuple[Truncations, int]]:
        """The truncations and the level of each pass that has still to be made."""
        wanted = (
            (truncations, level)
            for term, highest in levels.items()
            for truncations in term.needs
            for level in self._levels_up_to(highest)
        )
        return [key for key in dict.fromkeys(wanted) if key not in self.images]

    def _make(self, missing: list[tuple[Truncations, int]], routing: Routing) -> None:
        """Run these passes. All of them are checked against the limits before any is run."""
        hierarchies = [self._prepare(truncations, level, routing) for truncations, level in missing]
        for key, hierarchy in zip(missing, hierarchies, strict=True):
            images = hierarchy.run()
            if hierarchy.dense_steps != self.dense_steps:
                self.images = {}
            self.images[key] = images
            self.dense_steps = hierarchy.dense_steps
            self.any_sliced = hierarchy.any_sliced

    def _prepare(self, truncations: Truncations, level: int, routing: Routing) -> Hierarchy:
        """A pass that is ready to run. Raises TooLarge if it would need too much memory or time."""
        problem = self.schedule.problem
        nodes = _node_count(truncations)
        if nodes * len(problem.rf_scales) * self.operators.size > MAX_STATE:
            raise TooLarge(f"the hierarchy needs {nodes} noise nodes, more than fit in memory at this size")
        if truncations not in self.surroundings:
            grids = [truncation.grid() for truncation in truncations]
            self.surroundings[truncations] = Surroundings(self.schedule, grids, self.transient_accuracy)
        hierarchy = Hierarchy(self.surroundings[truncations], self.operators, level, routing)
        if hierarchy.routes.most_seconds() > _WORTH_MODELLING or problem.allowance.limited:
            seconds = hierarchy.routes.seconds()
            if seconds > MAX_SECONDS:
                raise TooLarge(f"one pass through the hierarchy would take about {seconds / 60:.0f} minutes")
            problem.allowance.spend(seconds)
        return hierarchy

    def _value(self, term: Term, level: int) -> Array:
        images = self.images[term.truncations, level]
        if term.baseline is None:
            return images
        return images - self.images[term.baseline, level]

    def _extrapolated(self, term: Term, highest: int) -> Estimate:
        images, change = _romberg([self._value(term, level) for level in self._levels_up_to(highest)])
        slicing_error = ERROR_PER_CHANGE * change if self.any_sliced else 0.0
        return Estimate(images, slicing_error)
