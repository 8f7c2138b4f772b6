"""The exact average: by the hierarchy, or directly where the hierarchy would have to be large."""

from __future__ import annotations

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.code_basis import code_operators, superoperator_from
from dfs_control.solvers.exact.refinement import hierarchy_average
from dfs_control.solvers.exact.static import static_average
from dfs_control.solvers.shared.linalg import dagger
from dfs_control.solvers.shared.problem import Problem, Solution, TooLarge
from dfs_control.solvers.shared.repeats import block_propagators, through_gradient

_MANY_SOURCES = 3  # from this many, even a shallow hierarchy is wide
_USELESS = 0.1  # a result with a larger error is refused
_SHALLOW = 1.2  # radians; less phase than this needs only a few levels


def _without_noise(problem: Problem, operators: Array) -> tuple[Array, float]:
    unitaries = problem.dynamics.unitaries()
    pathways = iter(problem.pathways)
    windings = operators[:, None, None]  # (operators, copies, windings, d, d)
    images = []
    for stage in problem.stages:
        unitary = block_propagators(problem.dynamics, unitaries, stage.blocks)[:, None]
        windings = unitary @ windings @ dagger(unitary)
        if stage.is_gradient:
            windings = through_gradient(windings, next(pathways))
        else:
            images.append((np.reshape(problem.dynamics.weights, (-1, 1, 1)) * windings[:, :, 0]).sum(axis=1))
    return np.stack(images, axis=1).reshape(-1, problem.d, problem.d), problem.rounding


def _without_hierarchy(problem: Problem, operators: Array, tol: float) -> tuple[Array, float] | None:
    """The images and their error by a direct route, or None if the hierarchy is cheap or no such route applies.

    Strong, slow noise needs a deep hierarchy, and many sources need a wide one.
    """
    if problem.is_unitary:
        return _without_noise(problem, operators)
    is_shallow = all(source.largest_phase(problem.duration) < _SHALLOW for source in problem.sources)
    if problem.has_gradients or (len(problem.sources) < _MANY_SOURCES and is_shallow):
        return None
    return problem.dynamics.closed_form(problem, operators) or static_average(problem, operators, tol)


def _advice(problem: Problem) -> str:
    """The end of the message for a problem that is past the hierarchy's limits."""
    if problem.allowance.limited:  # a caller that sets a time limit has its own fallback
        return ""
    if problem.dynamics.dissipation_rate:  # Monte Carlo cannot include jumps
        return "; try a larger tol or a shorter sequence"
    return '; try a larger tol, or method="monte-carlo"'


def exact_images(problem: Problem, operators: Array, tol: float) -> tuple[Array, float, str]:
    """The averaged images of a stack of d×d operators, their error, and a warning that is empty if `tol` was met.

    Each operator has an image at each `Snapshot`, and then one at the end.
    """
    direct = _without_hierarchy(problem, operators, tol)
    try:
        images, error, limit = (*direct, "") if direct else hierarchy_average(problem, operators, tol)
    except TooLarge as refusal:
        raise TooLarge(f"{refusal}{_advice(problem)}") from None
    if not limit and error <= tol:
        return images, error, ""
    cause = limit + _advice(problem) if limit else f"rounding alone costs about {error:.0e} over this sequence"
    warning = f"the exact method did not converge to tol={tol:g}: {cause}"
    if error > max(tol, _USELESS):
        raise TooLarge(warning)
    return images, error, warning


def exact_average(problem: Problem, tol: float) -> Solution:
    """The averaged channel on the problem's code."""
    encoding = problem.encoding
    logical_operators = code_operators(np.eye(encoding.logical))
    images, error, warning = exact_images(problem, encoding.lifted(logical_operators), tol)
    superoperator = superoperator_from(images, encoding.logical) / encoding.gauge**0.5
    return Solution(superoperator, error, warning)
