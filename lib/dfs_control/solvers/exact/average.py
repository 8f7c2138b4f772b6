"""The exact average: by the hierarchy, or directly where that would have to be deep."""

from __future__ import annotations

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.code_basis import code_operators, superoperator_from
from dfs_control.solvers.exact.flips import flip_average
from dfs_control.solvers.exact.refinement import hierarchy_average, is_shallow
from dfs_control.solvers.exact.static import static_average
from dfs_control.solvers.shared.problem import Problem, Solution, TooLarge


def _without_hierarchy(problem: Problem, operators: Array, tol: float) -> tuple[Array, float] | None:
    """Strong, slow noise needs a deep hierarchy and many terms a wide one, but two cases have a direct answer."""
    if len(problem.sources) < 3 and is_shallow(problem):
        return None
    return flip_average(problem, operators) or static_average(problem, operators, tol)


def _advice(problem: Problem) -> str:
    """For a problem past the hierarchy's limits. Monte Carlo cannot include relaxation."""
    if problem.allowance.limited:  # the caller has its own way out
        return ""
    return "; try a larger tol or a shorter sequence" if problem.system.relaxes else '; try method="monte-carlo"'


def exact_images(problem: Problem, operators: Array, tol: float) -> tuple[Array, float, str]:
    """What a stack of d×d operators becomes, the error of that, and why it is above `tol` if it is."""
    if direct := _without_hierarchy(problem, operators, tol):
        (images, error), trouble = direct, ""
    else:
        advice = _advice(problem)
        try:
            images, error, trouble = hierarchy_average(problem, operators, tol)
        except TooLarge as limit:
            raise TooLarge(f"{limit}{advice}") from None
        trouble = trouble and trouble + advice
    if error > tol and not trouble:
        trouble = f"rounding alone costs about {error:.0e} over this sequence"
    return images, error, trouble and f"the exact method did not converge to tol={tol:g}: {trouble}"


def exact_average(problem: Problem, tol: float) -> Solution:
    encoding = problem.encoding
    images, error, trouble = exact_images(problem, encoding.lifted(code_operators(np.eye(encoding.logical))), tol)
    return Solution(superoperator_from(images, encoding.logical) / encoding.gauge**0.5, error, trouble)
