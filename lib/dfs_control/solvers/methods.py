"""The three averaging methods, with their settings and their limits."""

from __future__ import annotations

import math
from typing import NamedTuple

from dfs_control.model.encoding import Encoding
from dfs_control.model.operators import spins_in
from dfs_control.solvers.cumulant.expansion import cumulant_average
from dfs_control.solvers.exact.method import exact_average
from dfs_control.solvers.monte_carlo.trajectories import monte_carlo_average
from dfs_control.solvers.shared.problem import Problem, Solution, TooLarge

MAX_CHANNEL = 4096  # d·m on the whole space, whose square is the size of a superoperator: 268 MB


class Limit(NamedTuple):
    """The largest problem that a method takes."""

    dimension: int  # d, the number of states that are simulated
    size: int  # d·m, where m is the number of the code's states that are followed


LIMITS = {
    "exact": Limit(dimension=256, size=1024),
    "cumulant": Limit(dimension=64, size=1024),
    "monte-carlo": Limit(dimension=1024, size=4096),
}


class Method(NamedTuple):
    """An averaging method with its settings."""

    name: str = "exact"
    tol: float = 1e-6
    trajectories: int = 1000
    seed: int = 0
    seconds: float = math.inf  # allowed for each case

    def fits(self, encoding: Encoding) -> bool:
        """Whether this code, on the states that are simulated, is within the method's limits."""
        limit = LIMITS[self.name]
        d = len(encoding.states)
        return d <= limit.dimension and d * self.states(encoding) <= limit.size

    def states(self, encoding: Encoding) -> int:
        """The number of the code's states that the method follows. Only Monte Carlo follows each gauge state."""
        if self.name == "monte-carlo":
            return encoding.logical * encoding.gauge
        return encoding.logical

    def check(self, encoding: Encoding, dissipation: str = "") -> None:
        """Refuse a problem that the method cannot take, and name one that can. `dissipation` names any jumps."""
        usable = ["exact"] if dissipation else list(LIMITS)
        fitting = [name for name in usable if Method(name).fits(encoding)]
        if self.name in fitting:
            return
        leave_out = f"leave {dissipation} out, with dataclasses.replace,"
        if fitting:
            advice = f'method="{fitting[0]}" still fits'
        elif Method("monte-carlo").fits(encoding):
            advice = f'use a smaller code or fewer spins, or {leave_out} and use method="monte-carlo"'
        else:
            advice = "no method fits, so use a smaller code or fewer spins"
        if self.name not in usable:
            advice = 'use method="exact", which can' if fitting else advice
            raise ValueError(f'method="{self.name}" cannot include the system\'s {dissipation}; {advice}')
        limit = LIMITS[self.name]
        d = len(encoding.states)
        m = self.states(encoding)
        raise TooLarge(
            f'method="{self.name}" is limited to {spins_in(limit.dimension)} spins, or d ≤ {limit.dimension} states '
            f"that the code can reach, and d·m ≤ {limit.size}; got d = {d} and a code of m = {m} states; {advice}"
        )

    def solve(self, problem: Problem, stream: int = 0) -> Solution:
        """Average one problem. `stream` gives it random numbers of its own."""
        if problem.has_gradients:
            if self.name != "exact":
                raise ValueError(f'method="{self.name}" cannot include a Gradient; use method="exact", which can')
        elif problem.is_unitary and len(problem.dynamics.weights) == 1:
            warning = f"rounding alone costs about {problem.rounding:.0e}" if problem.rounding > self.tol else ""
            return Solution(problem.noise_free.superoperator(), problem.rounding, warning)
        if self.name == "monte-carlo":
            return monte_carlo_average(problem.with_split_transients(), self.trajectories, [self.seed, stream])
        if self.name == "cumulant":
            return cumulant_average(problem.with_split_transients(), self.tol)
        return exact_average(problem, self.tol)
