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

# For each method: the most spins, and the largest d·m.
LIMITS = {"exact": (8, 1024), "cumulant": (6, 1024), "monte-carlo": (10, 4096)}
_SHARED_ENTRIES = 1280  # RF scales × d², up to which scales share one pass; more would not fit the processor's cache


class Method(NamedTuple):
    """An averaging method with its settings."""

    name: str = "exact"
    tol: float = 1e-6
    trajectories: int = 1000
    seed: int = 0
    seconds: float = math.inf  # allowed for each case

    def fits(self, spins: int, encoding: Encoding) -> bool:
        most_spins, largest_size = LIMITS[self.name]
        return spins <= most_spins and 2**spins * self.states(encoding) <= largest_size

    def states(self, encoding: Encoding) -> int:
        """Only Monte Carlo follows the gauge's states one by one."""
        return encoding.logical * (encoding.gauge if self.name == "monte-carlo" else 1)


class Mean(NamedTuple):
    """The weighted mean over the cases, with any spectators traced out."""

    superoperator: Array
    error: float
    warning: str
    samples: tuple[Sample, ...]


def batches(cases: list[Case], *, shared: bool) -> list[tuple[Case, dict[float, float]]]:
    """The cases, with those that differ only in RF scale joined if they are to be `shared`.

    A batch is its strongest case with the weight of all, and the RF scales relative to that with their shares.
    """
    size = max(1, _SHARED_ENTRIES // 4 ** cases[0].system.spins) if shared else 1
    joined = []
    for _, alike in groupby(cases, key=lambda case: case.system):
        same_system = list(alike)
        for start in range(0, len(same_system), size):
            members = same_system[start : start + size]
            strongest = max(members, key=lambda case: case.rf_scale)
            weight = math.fsum(case.weight for case in members)
            scales = {case.rf_scale / (strongest.rf_scale or 1): case.weight / weight for case in members}
            joined.append((strongest._replace(weight=weight), scales))
    return joined


def _solution(problem: Problem, method: Method, stream: int) -> Solution:
    if not (problem.sources or problem.system.relaxes) or not problem.sequence.duration:
        lost = f"rounding alone costs about {problem.rounding:.0e}" if problem.rounding > method.tol else ""
        return Solution(problem.noise_free.superoperator(), problem.rounding, lost)
    if method.name == "monte-carlo":
        return monte_carlo_average(problem.with_split_transients(), method.trajectories, [method.seed, stream])
    if method.name == "cumulant":
        return cumulant_average(problem.with_split_transients(), method.tol)
    return exact_average(problem, method.tol)


def _traced(superoperator: Array, spectators: int) -> Array:
    """With the last spins of each image traced out."""
    states = 2**spectators
    d = math.isqrt(len(superoperator)) // states
    return np.einsum("asbsk->abk", superoperator.reshape(d, states, d, states, -1)).reshape(d * d, -1)


def ensemble_mean(part: Simulated, sequence: Sequence, conditions: Conditions, method: Method) -> Mean:
    """The sequence and the conditions are for the simulated spins of `part`."""
    encoding = encoding_on(part.system, part.code)
    cases = conditions.cases(part.system)
    is_hierarchy = method.name == "exact" and bool(cases[0].sources or part.system.relaxes)
    work = batches(cases, shared=is_hierarchy)

    def solved(stream: int) -> Solution:
        case, scales = work[stream]
        seconds = method.seconds * len(scales)
        problem = Problem(case.system, case.played(sequence), case.sources, encoding, seconds, scales)
        solution = _solution(problem, method, stream)
        return solution._replace(superoperator=_traced(solution.superoperator, len(part.spectators)))

    total = np.zeros(1)
    errors = []
    samples = []
    trouble = ""
    for (case, _), solution in zip(work, each_case(part.system)(solved, range(len(work))), strict=True):
        total = total + case.weight * solution.superoperator
        errors.append(case.weight * solution.error)
        trouble = trouble or solution.warning
        if solution.kraus is not None:
            samples.append(Sample(solution.kraus, case.weight / math.sqrt(method.trajectories)))
    error = math.hypot(*errors) if samples else math.fsum(errors)
    return Mean(total, error, trouble, tuple(samples))
