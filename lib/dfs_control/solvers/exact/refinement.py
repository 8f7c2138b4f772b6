"""The exact method's two refinements. docs/methods.md gives their reasons.

First the levels grow, until a proved bound on those that are left out is within a share of the tolerance. If any
segment is split, its slices are then halved, and the result is extrapolated to zero length by Romberg's method. That
error is an estimate: twice the last change.

Nearly all the error from slicing lies in the few lowest levels. So the result is a sum of contributions, of those
levels and of what each larger set adds to them, and each contribution is halved only as often as it needs.
"""

from __future__ import annotations

import copy
import math
from functools import partial

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.bound import largest_growth
from dfs_control.solvers.exact.grids import TAIL_ERROR, Axis
from dfs_control.solvers.exact.hierarchy import Hierarchy
from dfs_control.solvers.exact.oscillators import oscillators_by_axis
from dfs_control.solvers.exact.routes import Route, Routes
from dfs_control.solvers.exact.schedule import HELD_FOR, Schedule
from dfs_control.solvers.exact.truncation import Truncation, with_few_quanta
from dfs_control.solvers.shared.dynamics import Source
from dfs_control.solvers.shared.linalg import EPS, largest_norm
from dfs_control.solvers.shared.problem import Problem, TooLarge
from dfs_control.solvers.shared.threads import each_case

MAX_HALVINGS = 12  # of the first slices

_ERROR_PER_CHANGE = 2.0  # all later changes over the last one, if each is at most two thirds of the one before
_LEVELS_SHARE = 0.6  # of the tolerance, for the levels that are left out
_SERIES_SHARE = 0.03  # of the tolerance, for the terms of series that are left out, and for Krylov spaces
_NOISE_FREE_SHARE = 0.25  # of the tolerance, for the cheaper part where the jumps are worked out alone
_LITTLE = 0.1  # of the tolerance; a contribution this small needs no finer slices
_FAR_FEWER = 0.45  # so small a share of the levels pays for its own passes once the slices are halved twice


def _romberg(values: list[Array]) -> tuple[Array, float]:
    """Romberg's extrapolation of values whose slices are each half as long as the last, and its error.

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
    return row[-1], _ERROR_PER_CHANGE * change


def _added(hierarchies: list[Hierarchy], halvings: int) -> Array:
    """What the first hierarchy adds to the images of the second, if there is one."""
    larger, *smaller = (hierarchy.run(halvings).images for hierarchy in hierarchies)
    return larger - sum(smaller)


def _samples_transients(problem: Problem, groups: list[list[Source]]) -> bool:
    """Whether any noise acts between the slices of a transient. Held noise is exact through one."""
    longest_transient = -math.log(EPS) * problem.dynamics.transient_time
    if problem.dynamics.diagonals is None:
        return True
    return any(len(group) > 1 or group[0].rate * longest_transient > HELD_FOR for group in groups)


class _Refinement:
    """Refines until the error is within `tol`.

    The images of `operators` so far are in `best`, and their error is in `error`. With `only_noise`, they are what the
    noise adds to the images without it.
    """

    def __init__(self, problem: Problem, operators: Array, tol: float, *, only_noise: bool) -> None:
        self.operators = operators
        self.tol = tol
        self.only_noise = only_noise
        self.best: Array | None = None
        self.error = math.inf
        self.accuracy = _SERIES_SHARE * tol / largest_growth(problem.dynamics)
        by_axis = oscillators_by_axis(problem)
        groups = [oscillators.sources for oscillators in by_axis]
        if _samples_transients(problem, groups):
            problem = problem.with_split_transients()
        self.schedule = Schedule(problem, groups, tol)
        allowed = _LEVELS_SHARE * tol / max(1, len(groups))
        self.truncations = [Truncation(problem.dynamics, each, operators, allowed) for each in by_axis]
        self.too_small: list[Hierarchy] = []  # their passes may serve again

    def _hierarchy(self, axes: list[Axis], routes: Routes | None = None) -> Hierarchy:
        return Hierarchy(self.schedule, axes, self.operators, self.accuracy, routes)

    def _with_enough_levels(self) -> Hierarchy:
        """A hierarchy whose bound is met on the first slices."""
        while True:
            hierarchy = self._hierarchy([each.axis for each in self.truncations])
            unsettled = {k: each for k, each in enumerate(self.truncations) if not each.is_settled}
            first = hierarchy.run(halvings=0, sampled=bool(unsettled))
            for k, truncation in unsettled.items():
                truncation.measure(first.times, first.norms[k])
            if not self.only_noise:
                self.best = first.images
                self.error = math.inf if hierarchy.routes.summary.is_sliced else self._proved_error(hierarchy)
            too_small = [each for each in self.truncations if not each.is_settled]
            if not too_small:
                return hierarchy
            if hierarchy.routes.summary.is_sliced:
                self.too_small.append(hierarchy)
            for truncation in too_small:
                truncation.grow()

    def _proved_error(self, hierarchy: Hierarchy) -> float:
        """The bounds on the levels that are left out, and on any series or Krylov space."""
        problem = self.schedule.problem
        is_periodic = any(block.repeats > 1 for block in problem.blocks)
        has_series = Route.TAYLOR in hierarchy.routes.summary.routes or problem.dynamics.transient_time or is_periodic
        from_series = _SERIES_SHARE * self.tol if has_series else 0.0
        return from_series + sum(each.error for each in self.truncations)

    def _hierarchies(self, largest: Hierarchy) -> list[Hierarchy]:
        """That one, and those of the smaller ones that save slices. With `only_noise`, the last has no noise.

        One does if it has far fewer levels, or if the further levels add very little.
        """
        hierarchies = [largest]
        for smaller in reversed(self.too_small):
            adds_little = largest_norm(_added([largest, smaller], halvings=0)) <= _LITTLE * self.tol
            if adds_little or smaller.numbers <= _FAR_FEWER * hierarchies[-1].numbers:
                same_routes = smaller.routes.summary.routes == largest.routes.summary.routes == {Route.SPLIT}
                hierarchies.append(smaller if same_routes else self._hierarchy(smaller.layout.axes, largest.routes))
        axes = hierarchies[-1].layout.axes
        if any(axis.nodes is None for axis in axes):  # the second order in many terms needs one quantum
            second_order = [with_few_quanta(axis, 1) if axis.nodes is None else axis for axis in axes]
            hierarchies.append(self._hierarchy(second_order, largest.routes))
        if self.only_noise:
            hierarchies.append(self._hierarchy([with_few_quanta(axis, 0) for axis in axes], largest.routes))
        return hierarchies

    def converge(self) -> None:
        """Refine until the error is within the tolerance. Raises TooLarge if a limit comes first."""
        largest = self._with_enough_levels()
        summary = largest.routes.summary
        if not (summary.is_sliced or self.only_noise):
            return
        hierarchies = self._hierarchies(largest)

        # Contribution n is what hierarchy n adds to the next smaller one.
        halvings = [0] * (len(hierarchies) - self.only_noise)
        while True:
            values = [[_added(hierarchies[n : n + 2], h) for h in range(most + 1)] for n, most in enumerate(halvings)]
            contributions, errors = map(list, zip(*map(_romberg, values), strict=True))
            errors[-1] += summary.hidden_error(halvings[-1])
            self.best = np.sum(contributions, axis=0)
            self.error = self._proved_error(largest) + (sum(errors) if summary.is_sliced else 0.0)
            if self.error <= self.tol:
                return
            worst = int(np.argmax(errors))
            if halvings[worst] == MAX_HALVINGS:
                raise TooLarge(f"the result still changed after the time slices were halved {MAX_HALVINGS} times")
            halvings[worst] += 1


def _converged(problem: Problem, operators: Array, tol: float, only_noise: bool = False) -> tuple[Array, float, str]:
    """The best images within the limits, their error, and the limit that stopped the refinement if one did."""
    floor = problem.rounding + TAIL_ERROR
    refinement = _Refinement(problem, operators, max(tol - floor, 2 * floor), only_noise=only_noise)
    warning = ""
    try:
        refinement.converge()
    except TooLarge as limit:
        if refinement.best is None:
            raise
        warning = str(limit)
    assert refinement.best is not None
    return refinement.best, min(1.0, refinement.error + floor), warning


def hierarchy_average(problem: Problem, operators: Array, tol: float) -> tuple[Array, float, str]:
    """The averaged images of a stack of d×d operators, their error, and why they did not converge if they did not.

    Jumps during transients need fine slices, but no levels. So that part is worked out alone.
    """
    dynamics = problem.dynamics
    if not (
        problem.sources and dynamics.dissipation_rate and dynamics.transient_time and dynamics.diagonals is not None
    ):
        return _converged(problem, operators, tol)
    without_noise = copy.copy(problem)
    without_noise.sources = []
    without_noise.allowance = copy.copy(problem.allowance)  # the two parts run side by side
    parts = [
        partial(_converged, problem, operators, (1 - _NOISE_FREE_SHARE) * tol, only_noise=True),
        partial(_converged, without_noise, operators, _NOISE_FREE_SHARE * tol),
    ]
    map_over = each_case(problem.d)
    results = map_over(lambda part: part(), parts)
    images, errors, warnings = zip(*results, strict=True)
    return np.sum(images, axis=0), min(1.0, sum(errors)), warnings[0] or warnings[1]
