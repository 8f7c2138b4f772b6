"""The convergence rule of the exact method. docs/methods.md gives its reasons.

A pass through the hierarchy has a depth for each noise source, and a level: the number of times that its slices have
been halved. The result is a sum of terms. One is the pass at the present depths, and each other is the change from
making one source deeper. Every term is extrapolated to zero slice length on its own. Even the first slices
resolve the motion, so depth is always judged on slices that do, and slicing at a depth that resolves the noise.

The error of a depth or of a slicing is taken to be twice the change that its last refinement made. A term that has not
been halved yet counts as a change from zero, so its error is twice its whole size.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import Source
from dfs_control.model.probe import LONGEST_TRANSIENT
from dfs_control.solvers.exact.bath import Bath, merge_sources
from dfs_control.solvers.exact.hermite import TAIL_ERROR, Truncation
from dfs_control.solvers.exact.passes import ERROR_PER_CHANGE, Estimate, Passes, Term, Truncations, largest_norm
from dfs_control.solvers.exact.schedule import FROZEN_FOR, Schedule
from dfs_control.solvers.shared.problem import Problem, TooLarge
from dfs_control.solvers.shared.threads import each_case

MAX_DEPTH = 50_000  # levels of the hierarchy for one source
MAX_LEVEL = 12  # halvings of the first slices

_DEPTH_SHARE = 0.5  # of the tolerance; slicing gets what the depth leaves
_TRANSIENT_SHARE = 0.03  # of the tolerance, for the terms of a probe's series that are left out
_NOISE_FREE_SHARE = 0.25  # of the tolerance, for the cheaper part where relaxation is worked out alone
_SECOND_ORDER = 3  # the least depth at which every term of a bath acts
_DOUBLING_FROM = 20  # the depth from which each grid is twice as deep as the last, rather than a third deeper


def _first_depth(sources: list[Source]) -> int:
    """The depth to start from, which affects only the cost. The grids of many sources multiply, so they start small."""
    return 3 if len(sources) <= 2 else 2


def _next_depth(depth: int, bath: Bath | None) -> int:
    if bath:  # each level doubles its states
        return depth + 1
    if depth < _DOUBLING_FROM:
        return depth + max(1, depth // 3)
    return 2 * depth


def _check_depths(terms: Iterable[Term]) -> None:
    """Raise TooLarge if any term is too deep. A baseline is never deeper than its term."""
    if any(truncation.depth > MAX_DEPTH for term in terms for truncation in term.truncations):
        raise TooLarge(f"the noise builds up so much phase that the hierarchy needs more than {MAX_DEPTH} levels")


def _resolves(depth: int, source: Source, duration: float) -> bool:
    """A phase θ excites the levels up to about θ². A grid resolves that phase if it is twice as deep."""
    return depth >= 2 * source.largest_phase(duration) ** 2


def _echo_decay(source: Source, duration: float) -> float:
    """The fastest rate at which the noise's drift can spoil an echo, in units of 1/τc.

    An echo of length t loses about spread² t³ / τc, and at most everything.
    """
    if source.terms:
        slow_terms = (term for term in source.terms if term.rate * duration < 1)
        return sum(_echo_decay(term, duration) * term.rate for term in slow_terms) / source.rate
    if not source.rate:
        return 0.0
    over_whole_sequence = (source.spread * duration) ** 2
    until_all_is_lost = (source.spread / source.rate) ** (2 / 3)
    return min(over_whole_sequence, until_all_is_lost)


def _samples_transients(problem: Problem) -> bool:
    """Whether any noise acts between the slices of a probe's transient. Frozen noise is exact through a transient."""
    return any(
        source.terms or source.rate * LONGEST_TRANSIENT * problem.ring_time > FROZEN_FOR for source in problem.sources
    )


class _Refinement:
    """Deepens the grids and halves the slices until the error is within `tol`.

    The images of `operators` so far are in `best`, and their error is in `error`. With `only_noise`, they are what the
    noise adds to the images without it. `floor` is the error that no refinement can remove.
    """

    def __init__(self, problem: Problem, operators: Array, *, tol: float, floor: float, only_noise: bool) -> None:
        merged = merge_sources(problem.sources, problem.sequence.duration, tol)
        problem = copy.copy(problem)
        problem.sources = [source for source, _ in merged]
        if _samples_transients(problem):
            problem = problem.with_split_transients()
        self.problem = problem
        self.only_noise = only_noise
        self.tol = tol * (1 - _TRANSIENT_SHARE)
        self.floor = floor
        self.transient_error = _TRANSIENT_SHARE * tol if problem.ring_time else 0.0
        transient_accuracy = self.transient_error / (8 * len(problem.sequence))
        self.passes = Passes(Schedule(problem, tol), operators, transient_accuracy)
        self.present: Truncations = tuple(Truncation(_first_depth(problem.sources), bath=bath) for _, bath in merged)
        self.best: Array | None = None
        self.error = math.inf

    def converge(self) -> None:
        """Refine until the error is within the tolerance. Raises TooLarge if a limit comes first."""
        while True:
            depth_errors = self._halve_until_settled()
            if self.error <= self.tol:
                return
            self._deepen(depth_errors)

    def _deepen(self, depth_errors: list[float]) -> None:
        """Go to the next depth for each source whose error is more than its share."""
        share = _DEPTH_SHARE * self.tol / len(depth_errors)
        self.present = tuple(
            truncation._replace(depth=_next_depth(truncation.depth, truncation.bath)) if error > share else truncation
            for truncation, error in zip(self.present, depth_errors, strict=True)
        )

    def _main_terms(self) -> list[Term]:
        """Terms that sum to the present pass.

        Nearly all of a bath's slicing error lies in its second order, which has few states. That order is a term of
        its own, so that it can be sliced finely at little cost.
        """
        noise_free = None
        if self.only_noise:
            noise_free = tuple(truncation._replace(depth=1) for truncation in self.present)
        second_order = tuple(
            truncation._replace(depth=min(truncation.depth, _SECOND_ORDER)) if truncation.bath else truncation
            for truncation in self.present
        )
        terms = [Term(second_order, baseline=noise_free)]
        if second_order != self.present:
            terms.append(Term(self.present, baseline=second_order))
        return terms

    def _depth_checks(self, axis: int) -> list[Term]:
        """The changes from making one source deeper. The first is also added to the result.

        One deeper grid is enough if the present one resolves the phase. If not, every shallow grid gives a perfect
        echo, and all of them agree. So a second grid damps its new modes, which any unresolved phase must pass
        through, as fast as the true noise could spoil that echo. It agrees only if no such phase matters.
        """
        source = self.problem.sources[axis]
        duration = self.problem.sequence.duration
        depth = self.present[axis].depth
        bath = self.present[axis].bath
        deeper = [Truncation(_next_depth(depth, bath), bath=bath)]
        if not _resolves(depth, source, duration):
            damped_from = depth if bath else deeper[0].depth  # a bath's next level would cost more than all the rest
            damped = Truncation(
                depth=_next_depth(damped_from, bath),
                damped_from=damped_from,
                damping=_echo_decay(source, duration),
                bath=bath,
            )
            deeper.append(damped)
        before = self.present[:axis]
        after = self.present[axis + 1 :]
        return [Term((*before, truncation, *after), baseline=self.present) for truncation in deeper]

    def _depth_error(self, axis: int, checks: list[Term], estimates: dict[Term, Estimate]) -> float:
        """The error of one source's depth, from those of its checks that have been made."""
        change = max(largest_norm(estimates[term].images) for term in checks if term in estimates)
        error = max(change, ERROR_PER_CHANGE * (change - self.floor))
        bath = self.present[axis].bath
        if bath:
            error += bath.truncation_error
        return error

    def _halve_until_settled(self) -> list[float]:
        """Halve the slices of the term with the largest error, until all is within `tol` or a grid proves too shallow.

        Returns the error of each source's depth.
        """
        main = self._main_terms()
        checks = [self._depth_checks(axis) for axis in range(len(self.present))]
        corrections = [terms[0] for terms in checks]
        levels = dict.fromkeys(corrections + main, 0)
        while True:
            _check_depths(levels)
            estimates = self.passes.estimates(levels)
            depth_errors = [self._depth_error(axis, terms, estimates) for axis, terms in enumerate(checks)]
            self.best = np.sum([estimates[term].images for term in main + corrections], axis=0)
            self.error = math.inf  # there is no estimate until every check of the depth has passed
            if sum(depth_errors) > _DEPTH_SHARE * self.tol:
                return depth_errors

            # The damped grids cost the most, so they are made only once the other checks have passed.
            unmade_checks = [term for terms in checks for term in terms if term not in levels]
            if unmade_checks:
                levels = dict.fromkeys(unmade_checks, 0) | levels
                continue

            slicing_errors = {term: estimate.slicing_error for term, estimate in estimates.items()}
            if self.passes.any_sliced:
                slicing_errors[main[0]] += self.passes.schedule.hidden_error(levels[main[0]])
            self.error = sum(depth_errors) + sum(slicing_errors.values())
            if self.error <= self.tol:
                return depth_errors
            worst = max(levels, key=lambda term: slicing_errors[term])
            if levels[worst] == MAX_LEVEL:
                raise TooLarge(f"the result still changed after the time slices were halved {MAX_LEVEL} times")
            levels[worst] += 1


def _converged(problem: Problem, operators: Array, tol: float, only_noise: bool = False) -> tuple[Array, float, str]:
    """The best images within the limits, their error, and the limit that stopped the refinement if one did."""
    floor = problem.rounding + TAIL_ERROR
    reachable_tol = max(tol - floor, 2 * floor)
    refinement = _Refinement(problem, operators, tol=reachable_tol, floor=floor, only_noise=only_noise)
    warning = ""
    try:
        refinement.converge()
    except TooLarge as limit:
        if refinement.best is None:
            raise
        warning = str(limit)
    assert refinement.best is not None
    error = refinement.error + refinement.transient_error + floor
    return refinement.best, min(1.0, error), warning


def is_shallow(problem: Problem) -> bool:
    """Whether the first grids already resolve all the phase that the noise can build up."""
    depth = _first_depth(problem.sources)
    return all(_resolves(depth, source, problem.sequence.duration) for source in problem.sources)


def hierarchy_average(problem: Problem, operators: Array, tol: float) -> tuple[Array, float, str]:
    """The averaged images of a stack of d×d operators, their error, and why they did not converge if they did not.

    Relaxation during a probe's transients needs fine slices, but no noise nodes. So that part is worked out alone.
    """
    if not (problem.sources and problem.system.relaxes and problem.ring_time):
        return _converged(problem, operators, tol)
    without_noise = copy.copy(problem)
    without_noise.sources = []
    without_noise.allowance = copy.copy(problem.allowance)  # the two parts run side by side
    parts = [
        partial(_converged, problem, operators, (1 - _NOISE_FREE_SHARE) * tol, only_noise=True),
        partial(_converged, without_noise, operators, _NOISE_FREE_SHARE * tol),
    ]
    map_over = each_case(problem.system)
    results = map_over(lambda part: part(), parts)
    images, errors, warnings = zip(*results, strict=True)
    return np.sum(images, axis=0), min(1.0, sum(errors)), warnings[0] or warnings[1]
