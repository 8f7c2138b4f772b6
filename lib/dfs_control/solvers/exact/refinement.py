"""The convergence rule of the exact method. docs/methods.md gives its reasons.

A pass through the hierarchy has a depth for each noise source, and a level: the number of times that its slices have
been halved. The result is a sum of terms. One is the pass at the present depths, and each other is the change from
making one source deeper. Every term is extrapolated to zero slice length on its own. Even the first slices
resolve the motion, so depth is always judged on slices that do, and slicing at a depth that resolves the noise.

The error of a depth or of a slicing is taken to be twice the change that its last refinement made. A term that has not
been halved yet has changed from nothing, so it is in doubt by twice its whole size.
"""

from __future__ import annotations

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import Source
from dfs_control.model.probe import LONGEST_TRANSIENT
from dfs_control.solvers.exact.bath import Bath, merged
from dfs_control.solvers.exact.hermite import DROPPED, Rung
from dfs_control.solvers.exact.hierarchy import Hierarchy
from dfs_control.solvers.exact.routes import Routing
from dfs_control.solvers.exact.schedule import Schedule
from dfs_control.solvers.exact.surroundings import Surroundings
from dfs_control.solvers.shared.problem import MAX_SECONDS, Problem, TooLarge
from dfs_control.solvers.shared.threads import each_case

MAX_DEPTH = 50_000
MAX_STATE = 2**24  # complex numbers: 268 MB
MAX_LEVEL = 12

_TAIL = 2.0  # all later changes over the last one, if each is at most two thirds of the one before
_DEPTH_SHARE = 0.5  # of the tolerance; slicing gets what the depth leaves
_TRANSIENT_SHARE = 0.03  # of the tolerance, for the terms of a probe's series that are left out
_NOISE_FREE_SHARE = 0.25  # of the tolerance, for the cheaper part where relaxation is worked out alone
_SECOND_ORDER = 3  # the least depth at which every term of a bath acts
_DOUBLING_FROM = 20  # the depth from which each grid is twice as deep as the last, rather than a third deeper
_WORTH_MODELLING = 10.0  # seconds; a pass that cannot take longer skips the cost model

Rungs = tuple[Rung, ...]  # one for each source


class _Term(NamedTuple):
    """The pass on one set of grids, less that on another."""

    rungs: Rungs
    less: Rungs | None = None


class _Estimate(NamedTuple):
    """A term, extrapolated from its first slices halved a number of times."""

    images: Array  # (operators, d, d)
    slicing_error: float


def _size(images: Array) -> float:
    """The largest norm of any operator's image. For a change, it bounds that of each entry and each fidelity."""
    return math.sqrt((np.abs(images) ** 2).sum(axis=(1, 2)).max())


def _romberg(values: list[Array]) -> tuple[Array, float]:
    """Extrapolate values whose slices are each half as long as the last. Returns that and its last change."""
    row = [values[0]]
    change = _size(values[0])
    for value in values[1:]:
        finer = [value]
        for order, coarse in enumerate(row, 1):
            finer.append(finer[-1] + (finer[-1] - coarse) / (4**order - 1))
        change = _size(finer[-1] - row[-1])
        row = finer
    return row[-1], change


def _deeper(depth: int, bath: Bath | None) -> int:
    if bath:  # each level doubles its states
        return depth + 1
    return depth + max(1, depth // 3) if depth < _DOUBLING_FROM else 2 * depth


def _nodes(rungs: Rungs) -> int:
    if any(rung.depth > MAX_DEPTH for rung in rungs):
        raise TooLarge(f"the noise builds up so much phase that the hierarchy needs more than {MAX_DEPTH} levels")
    return math.prod(len(rung.grid().nodes) for rung in rungs)


def _first_depth(sources: list[Source]) -> int:
    """This sets only the cost. The grids of many sources multiply, so they start as small as they can."""
    return 3 if len(sources) <= 2 else 2


def _resolves(depth: int, source: Source, duration: float) -> bool:
    """A phase θ excites the levels up to about θ². A grid resolves it if it is twice as deep."""
    return depth >= 2 * source.largest_phase(duration) ** 2


def _echo_decay(source: Source, duration: float) -> float:
    """The fastest rate at which the noise's drift can spoil an echo, in units of 1/τc.

    An echo of length t loses about spread² t³ / τc, and at most everything.
    """
    if source.terms:
        slow = (term for term in source.terms if term.rate * duration < 1)
        return sum(_echo_decay(term, duration) * term.rate for term in slow) / source.rate
    if not source.rate:
        return 0.0
    return min((source.spread * duration) ** 2, (source.spread / source.rate) ** (2 / 3))


class _Passes:
    """Makes passes and keeps them. All that it keeps take the same steps as dense exponentials.

    The difference of two passes that did not would hold the slicing error of a step, whatever it was meant to show.
    """

    def __init__(self, schedule: Schedule, operators: Array, transient_accuracy: float) -> None:
        self.schedule = schedule
        self.operators = operators
        self.transient_accuracy = transient_accuracy
        self.images: dict[tuple[Rungs, int], Array] = {}
        self.surroundings: dict[Rungs, Surroundings] = {}
        self.dense_steps: set[tuple[float, ...]] = set()
        self.any_sliced = True

    def _prepare(self, rungs: Rungs, level: int, routing: Routing) -> Hierarchy:
        if _nodes(rungs) * len(self.schedule.problem.rf_scales) * self.operators.size > MAX_STATE:
            raise TooLarge(f"the hierarchy needs {_nodes(rungs)} noise nodes, more than fit in memory at this size")
        if rungs not in self.surroundings:
            grids = [rung.grid() for rung in rungs]
            self.surroundings[rungs] = Surroundings(self.schedule, grids, self.transient_accuracy)
        hierarchy = Hierarchy(self.surroundings[rungs], self.operators, level, routing)
        allowance = self.schedule.problem.allowance
        if hierarchy.routes.most_seconds() > _WORTH_MODELLING or allowance.limited:
            seconds = hierarchy.routes.seconds()
            if seconds > MAX_SECONDS:
                raise TooLarge(f"one pass through the hierarchy would take about {seconds / 60:.0f} minutes")
            allowance.spend(seconds)
        return hierarchy

    def _missing(self, levels: dict[_Term, int]) -> list[tuple[Rungs, int]]:
        wanted = (
            (rungs, level)
            for term, highest in levels.items()
            for rungs in term
            for level in range(highest + 1 if self.any_sliced else 1)
            if rungs is not None
        )
        return [key for key in dict.fromkeys(wanted) if key not in self.images]

    def estimates(self, levels: dict[_Term, int]) -> dict[_Term, _Estimate]:
        """Each term up to its level. Passes are checked against the limits before any of them is made."""
        in_use = {rungs for term in levels for rungs in term if rungs is not None}
        self.images = {key: images for key, images in self.images.items() if key[0] in in_use}
        self.surroundings = {rungs: kept for rungs, kept in self.surroundings.items() if rungs in in_use}
        routing = Routing(max(map(_nodes, in_use)), max(levels.values()))
        while missing := self._missing(levels):
            for key, hierarchy in [(key, self._prepare(*key, routing)) for key in missing]:
                images = hierarchy.run()
                if hierarchy.dense_steps != self.dense_steps:
                    self.images = {}
                self.images[key] = images
                self.dense_steps = hierarchy.dense_steps
                self.any_sliced = hierarchy.any_sliced
        return {term: self._extrapolated(term, level) for term, level in levels.items()}

    def _extrapolated(self, term: _Term, highest: int) -> _Estimate:
        values = [
            self.images[term.rungs, level] - (0 if term.less is None else self.images[term.less, level])
            for level in range(highest + 1 if self.any_sliced else 1)
        ]
        images, change = _romberg(values)
        if not self.any_sliced:
            return _Estimate(images, 0.0)
        return _Estimate(images, _TAIL * change)


class _Refinement:
    """The images of `operators` so far are in `best`, and their error in `error`.

    With `only_noise`, they are what the noise adds to the images without it.
    """

    def __init__(self, problem: Problem, operators: Array, tol: float, floor: float, only_noise: bool) -> None:
        self.only_noise = only_noise
        axes = merged(problem.sources, problem.sequence.duration, tol)
        problem = copy.copy(problem)
        problem.sources = [source for source, _ in axes]
        # Frozen noise is exact through a probe's transient. Noise that acts between the slices must sample it.
        if any(s.terms or s.rate * LONGEST_TRANSIENT * problem.ring_time > 0.5 for s in problem.sources):
            problem = problem.with_split_transients()
        self.problem = problem
        self.tol = tol * (1 - _TRANSIENT_SHARE)
        self.floor = floor
        self.transient_error = _TRANSIENT_SHARE * tol if problem.ring_time else 0.0
        self.passes = _Passes(Schedule(problem, tol), operators, self.transient_error / (8 * len(problem.sequence)))
        self.present: Rungs = tuple(Rung(_first_depth(problem.sources), bath=bath) for _, bath in axes)
        self.best: Array | None = None
        self.error = math.inf

    def _main_terms(self) -> list[_Term]:
        """Terms that sum to the present pass. A bath's slicing error lies nearly all in its second order."""
        noise_free = tuple(rung._replace(depth=1) for rung in self.present) if self.only_noise else None
        second_order = tuple(
            rung._replace(depth=min(rung.depth, _SECOND_ORDER)) if rung.bath else rung for rung in self.present
        )
        rest = [] if second_order == self.present else [_Term(self.present, second_order)]
        return [_Term(second_order, noise_free), *rest]

    def _depth_checks(self, axis: int) -> list[_Term]:
        """The changes from making one source deeper.

        One deeper grid is enough if the present one resolves the phase. If not, every shallow grid gives a perfect
        echo, and all of them agree. So a second grid damps its new modes, which any unresolved phase must pass
        through, as fast as the true noise could spoil that echo. It agrees only if no such phase matters.
        """
        source, duration = self.problem.sources[axis], self.problem.sequence.duration
        depth, bath = self.present[axis].depth, self.present[axis].bath
        deeper = [Rung(_deeper(depth, bath), bath=bath)]
        if not _resolves(depth, source, duration):
            damped_from = depth if bath else deeper[0].depth  # a bath's next level would cost more than all the rest
            deeper.append(Rung(_deeper(damped_from, bath), damped_from, _echo_decay(source, duration), bath))
        return [_Term((*self.present[:axis], rung, *self.present[axis + 1 :]), self.present) for rung in deeper]

    def _depth_error(self, axis: int, checks: list[_Estimate]) -> float:
        change = max(_size(check.images) for check in checks)
        bath = self.present[axis].bath
        return max(change, _TAIL * (change - self.floor)) + (bath.left_out if bath else 0.0)

    def _halve_until_settled(self) -> list[float]:
        """Halve the slices of the term in most doubt, until all is within `tol` or the depth proves too shallow.

        Returns the error that each source's depth leaves.
        """
        main = self._main_terms()
        checks = [self._depth_checks(axis) for axis in range(len(self.present))]
        levels = dict.fromkeys([*(first for first, *_ in checks), *main], 0)
        while True:
            estimates = self.passes.estimates(levels)
            made = [[estimates[term] for term in terms if term in estimates] for terms in checks]
            depth_errors = [self._depth_error(axis, each) for axis, each in enumerate(made)]
            self.best = np.sum([estimates[term].images for term in [*main, *(first for first, *_ in checks)]], axis=0)
            self.error = math.inf  # grids that have not settled say nothing of the next one
            if sum(depth_errors) > _DEPTH_SHARE * self.tol:
                return depth_errors
            not_made = [term for terms in checks for term in terms if term not in levels]
            if not_made:
                levels = dict.fromkeys(not_made, 0) | levels
                continue
            slicing_errors = {term: estimate.slicing_error for term, estimate in estimates.items()}
            if self.passes.any_sliced:
                slicing_errors[main[0]] += self.passes.schedule.hidden_error(levels[main[0]])
            self.error = sum(depth_errors) + sum(slicing_errors.values())
            if self.error <= self.tol:
                return depth_errors
            worst = max(levels, key=slicing_errors.__getitem__)
            if levels[worst] == MAX_LEVEL:
                raise TooLarge(f"the result still changed after the time slices were halved {MAX_LEVEL} times")
            levels[worst] += 1

    def converge(self) -> None:
        while True:
            depth_errors = self._halve_until_settled()
            if self.error <= self.tol:
                return
            share = _DEPTH_SHARE * self.tol / len(depth_errors)
            self.present = tuple(
                rung._replace(depth=_deeper(rung.depth, rung.bath)) if error > share else rung
                for rung, error in zip(self.present, depth_errors, strict=True)
            )


def is_shallow(problem: Problem) -> bool:
    """Whether the first grids already resolve all the phase that the noise can build up."""
    depth = _first_depth(problem.sources)
    return all(_resolves(depth, source, problem.sequence.duration) for source in problem.sources)


def hierarchy_average(problem: Problem, operators: Array, tol: float) -> tuple[Array, float, str]:
    """What a stack of d×d operators becomes, the error of that, and why it did not converge if it did not.

    Relaxation during a probe's transients needs fine slices, but no noise nodes. So that part is worked out alone.
    """
    if not (problem.sources and problem.system.relaxes and problem.ring_time):
        return _converged(problem, operators, tol)
    without_noise = copy.copy(problem)
    without_noise.sources = []
    without_noise.allowance = copy.copy(problem.allowance)  # they run side by side
    parts = [
        partial(_converged, problem, operators, (1 - _NOISE_FREE_SHARE) * tol, only_noise=True),
        partial(_converged, without_noise, operators, _NOISE_FREE_SHARE * tol),
    ]
    images, errors, troubles = zip(*each_case(problem.system)(lambda part: part(), parts), strict=True)
    return np.sum(images, axis=0), min(1.0, sum(errors)), troubles[0] or troubles[1]


def _converged(problem: Problem, operators: Array, tol: float, only_noise: bool = False) -> tuple[Array, float, str]:
    floor = problem.rounding + DROPPED
    refinement = _Refinement(problem, operators, max(tol - floor, 2 * floor), floor, only_noise)
    trouble = ""
    try:
        refinement.converge()
    except TooLarge as limit:
        if refinement.best is None:
            raise
        trouble = str(limit)
    assert refinement.best is not None
    return refinement.best, min(1.0, refinement.error + refinement.transient_error + floor), trouble
