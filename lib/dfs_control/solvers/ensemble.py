"""One averaging method, run on every RF scale and every static state of the other nuclei."""

from __future__ import annotations

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dfs_control.model.channel import Sample
from dfs_control.model.checks import Array
from dfs_control.model.codes import encoding_on
from dfs_control.model.conditions import Case, Conditions
from dfs_control.model.encoding import Encoding
from dfs_control.model.neighbours import Simulated
from dfs_control.model.sequences import Sequence
from dfs_control.solvers.cumulant.average import cumulant_average
from dfs_control.solvers.exact.average import exact_average
from dfs_control.solvers.monte_carlo.average import monte_carlo_average
from dfs_control.solvers.shared.problem import Problem, Solution
from dfs_control.solvers.shared.threads import each_case


class Limit(NamedTuple):
    """The largest problem that a method takes."""

    spins: int
    size: int  # d·m, the dimension of the whole space times the number of the code's states that are followed


LIMITS = {
    "exact": Limit(spins=8, size=1024),
    "cumulant": Limit(spins=6, size=1024),
    "monte-carlo": Limit(spins=10, size=4096),
}
_SHARED_ENTRIES = 1280  # RF scales × d², up to which scales share one pass; more would not fit the processor's cache


class Method(NamedTuple):
    """An averaging method with its settings."""

    name: str = "exact"
    tol: float = 1e-6
    trajectories: int = 1000
    seed: int = 0
    seconds: float = math.inf  # allowed for each case

    def fits(self, spins: int, encoding: Encoding) -> bool:
        """Whether this code on this many spins is within the method's limits."""
        limit = LIMITS[self.name]
        return spins <= limit.spins and 2**spins * self.states(encoding) <= limit.size

    def states(self, encoding: Encoding) -> int:
        """The number of the code's states that the method follows. Only Monte Carlo follows each gauge state."""
        if self.name == "monte-carlo":
            return encoding.logical * encoding.gauge
        return encoding.logical


class Mean(NamedTuple):
    """The weighted mean over the cases, with any spectators traced out."""

    superoperator: Array
    error: float
    warning: str  # the first that any case gave, or ""
    samples: tuple[Sample, ...]  # trajectories from each case; only Monte Carlo has any


class Batch(NamedTuple):
    """Cases that differ only in RF scale, and are solved together."""

    case: Case  # the one with the strongest RF, carrying the weight of all
    rf_scales: dict[float, float]  # from each scale, relative to the strongest, to its share of that weight


def _joined(cases: list[Case]) -> Batch:
    strongest = max(cases, key=lambda case: case.rf_scale)
    reference_scale = strongest.rf_scale or 1  # the RF may be switched off altogether
    weight = math.fsum(case.weight for case in cases)
    rf_scales = {case.rf_scale / reference_scale: case.weight / weight for case in cases}
    return Batch(strongest._replace(weight=weight), rf_scales)


def batches(cases: list[Case], *, shared: bool) -> list[Batch]:
    """One batch for each case or, if a pass can be `shared`, for several that differ only in RF scale."""
    d_squared = 4 ** cases[0].system.spins
    size = max(1, _SHARED_ENTRIES // d_squared) if shared else 1
    joined = []
    for _, group in groupby(cases, key=lambda case: case.system):
        same_system = list(group)
        for start in range(0, len(same_system), size):
            joined.append(_joined(same_system[start : start + size]))
    return joined


def _solution(problem: Problem, method: Method, stream: int) -> Solution:
    """Solve one batch. `stream` gives it random numbers of its own."""
    if not (problem.sources or problem.system.relaxes) or not problem.sequence.duration:
        warning = f"rounding alone costs about {problem.rounding:.0e}" if problem.rounding > method.tol else ""
        return Solution(problem.noise_free.superoperator(), problem.rounding, warning)
    if method.name == "monte-carlo":
        return monte_carlo_average(problem.with_split_transients(), method.trajectories, [method.seed, stream])
    if method.name == "cumulant":
        return cumulant_average(problem.with_split_transients(), method.tol)
    return exact_average(problem, method.tol)


def _trace_out(superoperator: Array, spectators: int) -> Array:
    """The superoperator followed by the partial trace over the last `spectators` spins."""
    states = 2**spectators
    d = math.isqrt(len(superoperator)) // states
    images = superoperator.reshape(d, states, d, states, -1)
    return np.einsum("asbsk->abk", images).reshape(d * d, -1)


def ensemble_mean(part: Simulated, sequence: Sequence, conditions: Conditions, method: Method) -> Mean:
    """The channel averaged over all the cases. The sequence and the conditions are for the spins of `part.system`."""
    encoding = encoding_on(part.system, part.code)
    cases = conditions.cases(part.system)
    is_hierarchy = method.name == "exact" and bool(cases[0].sources or part.system.relaxes)
    work = batches(cases, shared=is_hierarchy)

    def solve_batch(index: int) -> Solution:
        case, rf_scales = work[index]
        seconds = method.seconds * len(rf_scales)
        played = case.played(sequence)
        problem = Problem(case.system, played, case.sources, encoding, seconds=seconds, rf_scales=rf_scales)
        solution = _solution(problem, method, stream=index)
        return solution._replace(superoperator=_trace_out(solution.superoperator, len(part.spectators)))

    map_cases = each_case(part.system)
    solutions = map_cases(solve_batch, range(len(work)))
    total = np.zeros(1)
    errors = []
    samples = []
    warning = ""
    for batch, solution in zip(work, solutions, strict=True):
        weight = batch.case.weight
        total = total + weight * solution.superoperator
        errors.append(weight * solution.error)
        warning = warning or solution.warning
        if solution.kraus is not None:
            samples.append(Sample(solution.kraus, weight / math.sqrt(method.trajectories)))
    # Standard errors are independent and add in quadrature, whereas bounds add up.
    error = math.hypot(*errors) if samples else math.fsum(errors)
    return Mean(total, error, warning, tuple(samples))
