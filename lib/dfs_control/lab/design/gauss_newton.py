"""Damped Gauss-Newton descent, for a cost that is |r|² plus a gentler rest.

The stiff directions of a pulse problem are those that change the gate. There are hundreds, and they turn as the pulse
moves, so BFGS spends most of its iterations on learning them. The Jacobian J of r gives them at once. A step p solves

    (2 J Jᵀ + B) p = -gradient,

where B starts as a multiple of the identity, the damping, and learns by limited-memory BFGS the curvature that J lacks.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array

_MEMORY = 20  # steps that B learns from
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 1e-7  # relative to the mean squared slope of a residual
_POOR_GAIN, _GOOD_GAIN = 0.2, 0.5  # the cost's fall over the expected one
_ADJUSTMENT, _AFTER_REFUSAL = 1.5, 3.0  # factors on the damping
_PATIENCE = 3  # refused steps in a row, after which B forgets what it has learnt
_LEAST_COSINE = 0.01  # between a step and its change of gradient, for the pair to be learnt
_STILL = 1e-7  # of the cost; a descent that expects to gain less has converged


class Trial(NamedTuple):
    """A cost at one point x of n parameters. `slopes` gives its gradient (n,) and J (n, len(residual))."""

    value: float
    residual: Array
    slopes: Callable[[], tuple[Array, Array]]


class _Curvature:
    """2 J Jᵀ at one point, held as the smaller of J Jᵀ and Jᵀ J."""

    def __init__(self, jacobian: Array) -> None:
        self.jacobian, self.is_wide = jacobian.astype(float), jacobian.shape[1] >= len(jacobian)
        j = self.jacobian
        self.gram = j @ j.T if self.is_wide else j.T @ j
        self.typical = float(np.trace(self.gram)) / jacobian.shape[1]

    def step(self, gradient: Array, damping: float, pairs: list[tuple[Array, Array]]) -> Array:
        from scipy.linalg import cho_factor, solve_triangular

        shifted = self.gram.copy()
        shifted.flat[:: len(shifted) + 1] += damping / 2
        lower, _ = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)

        def halfway(vectors: Array, transposed: int = 0) -> Array:
            return solve_triangular(lower, vectors, trans=transposed, lower=True, check_finite=False)

        # In its compact form, B = damping - columns middle⁻¹ columnsᵀ. With M = (2 J Jᵀ + damping)⁻¹, Woodbury's
        # identity then needs only the overlaps under M of the columns and the gradient.
        steps, changes = (np.array([pair[i] for pair in pairs]).reshape(-1, len(gradient)) for i in (0, 1))
        crossed = steps @ changes.T
        below = np.tril(crossed, -1)
        middle = np.block([[damping * steps @ steps.T, below], [below.T, -np.diag(np.diag(crossed))]])
        vectors = np.concatenate([damping * steps, changes, gradient[None]]).T  # the columns, and the gradient last
        half = halfway(vectors if self.is_wide else self.jacobian.T @ vectors)
        overlaps = half.T @ half / 2 if self.is_wide else (vectors.T @ vectors - half.T @ half) / damping
        weights = np.append(np.linalg.solve(middle - overlaps[:-1, :-1], overlaps[:-1, -1]), 1)
        back = halfway(half @ weights, transposed=1)
        return -back / 2 if self.is_wide else (self.jacobian @ back - vectors @ weights) / damping


def _damping_factor(gain: float) -> float:
    if not gain > 0:
        return _AFTER_REFUSAL
    return _ADJUSTMENT if gain < _POOR_GAIN else 1 / _ADJUSTMENT if gain > _GOOD_GAIN else 1.0


def gauss_newton(cost: Callable[[Array], Trial], x: Array) -> Iterator[tuple[Array, float]]:
    """Descend from x, yielding the point and its cost after each iteration until no step lowers it."""
    here = cost(x)
    gradient, jacobian = here.slopes()
    curvature, refused = _Curvature(jacobian), 0
    damping = _FIRST_DAMPING * curvature.typical
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)  # a step, and its change of gradient that J misses
    while curvature.typical:
        damping = max(damping, _LEAST_DAMPING * curvature.typical)
        step = curvature.step(gradient, damping, list(pairs))
        expected = abs(float(gradient @ step)) / 2
        if not expected > _STILL * here.value:
            return
        there = cost(x + step)
        damping *= _damping_factor((here.value - there.value) / expected)
        if there.value < here.value:
            new_gradient, jacobian = there.slopes()
            change = new_gradient - gradient - 2 * curvature.jacobian @ (there.residual - here.residual)
            if step @ change > _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
                pairs.append((step, change))
            x, here, gradient, curvature, refused = x + step, there, new_gradient, _Curvature(jacobian), 0
        elif (refused := refused + 1) >= _PATIENCE:
            pairs.clear()
        yield x, here.value
