"""BFGS descent, for the few parameters of a strongly modulating pulse."""

from collections.abc import Callable, Iterator

import numpy as np

from .._checks import Array


def bfgs(cost: Callable[[Array], tuple[float, Array]], x: Array) -> Iterator[tuple[Array, float]]:
    """Descend from x, yielding the point and its cost after each iteration until no step lowers it.

    The full inverse Hessian is kept, because on pulse problems it reaches a third of the error that the
    limited-memory form does in the same time.
    """
    from scipy.linalg.blas import dsymv, dsyr2

    inverse = np.eye(len(x), order="F")
    value, gradient = cost(x)
    while True:
        direction = -dsymv(1.0, inverse, gradient)
        slope = direction @ gradient
        if not slope < -1e-16:
            return
        length = min(1.0, 1 / np.abs(direction).max())
        for _ in range(20):
            new_value, new_gradient = cost(x + length * direction)
            if new_value <= value + 1e-4 * length * slope:
                break
            length *= 0.4
        else:
            return
        while direction @ new_gradient < 0.95 * slope and length * np.abs(direction).max() < 0.3:
            further = cost(x + 3 * length * direction)
            if further[0] >= new_value:
                break
            length, (new_value, new_gradient) = 3 * length, further
        step, change = length * direction, new_gradient - gradient
        if (curvature := step @ change) > 0:
            image = dsymv(1.0, inverse, change)
            other = ((1 + change @ image / curvature) / 2 * step - image) / curvature
            inverse = dsyr2(1.0, step, other, a=inverse, overwrite_a=True)
        x, value, gradient = x + step, new_value, new_gradient
        yield x, value
