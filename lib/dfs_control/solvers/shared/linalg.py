"""Linear algebra on stacks of small matrices."""

from __future__ import annotations

import math

import numpy as np

from dfs_control.model.checks import Array

EPS = float(np.finfo(float).eps)


_SMALL, _SHORTEST_RUN = 16, 8  # rows of a matrix; matrices


def dagger(a: Array) -> Array:
    return a.conj().swapaxes(-1, -2)


def conjugate_columns(u: Array, columns: Array) -> Array:
    """U ρ U† for each column vec(ρ) of a (d², n) matrix."""
    d = len(u)
    return (u.conj() @ (u @ columns.reshape(d, d, -1)).reshape(d, -1)).reshape(columns.shape)


def expm(a: Array) -> Array:
    """exp(A) for a stack of matrices, accurate also when some rates in A are 1e15 times the others.

    It squares exp(A/2ˢ) - 1 rather than exp(A/2ˢ), so slow rates are never rounded against the identity.
    """
    norm = float(np.abs(a).sum(axis=-1).max())
    squarings = max(0, math.ceil(math.log2(norm / 0.3))) if norm else 0
    one, a = np.eye(a.shape[-1]), a * 2.0**-squarings
    a2 = a @ a
    a3 = a2 @ a
    # Taylor's series to order 12, three terms to a product
    e = a / math.factorial(10) + a2 / math.factorial(11) + a3 / math.factorial(12)
    for k in (7, 4, 1):
        e = a / math.factorial(k) + a2 / math.factorial(k + 1) + a3 / math.factorial(k + 2) + a3 @ e
    for _ in range(squarings):
        e = 2 * e + e @ e
    return e + one


def product(stack: Array) -> Array:
    """U[n-1] ... U[1] U[0]."""
    while len(stack) > 1:
        even = len(stack) // 2 * 2
        stack = np.concatenate([stack[1:even:2] @ stack[:even:2], stack[even:]])
    return stack[0]


def running_products(stack: Array, start: Array) -> Array:
    """start, U[0] start, U[1] U[0] start, ...: one more matrix than the stack has.

    A long stack of small matrices is cut into runs, which advance together. That doubles the arithmetic, but needs
    few calls, and Python's lock is free during each.
    """
    count, d = len(stack), len(start)
    out = np.empty((count + 1, *start.shape), dtype=stack.dtype)
    out[0] = start
    length = math.isqrt(count)
    runs = count // length if length >= _SHORTEST_RUN and d <= _SMALL else 0
    if runs:
        within = stack[: runs * length].reshape(runs, length, d, d).copy()
        for i in range(1, length):
            within[:, i] = within[:, i] @ within[:, i - 1]
        starts = running_products(within[:-1, -1], start)
        np.matmul(within.reshape(runs, -1, d), starts, out=out[1 : runs * length + 1].reshape(runs, length * d, -1))
    for i in range(runs * length, count):
        np.dot(stack[i], out[i], out[i + 1])
    return out


def mix(weights: Array, stack: Array) -> Array:
    """Σ_j weights[i, j] stack[j] for real weights and a complex stack, at the cost of a real product."""
    flat = np.ascontiguousarray(stack).reshape(len(stack), -1).view(weights.dtype)
    return (weights @ flat).view(stack.dtype).reshape(len(weights), *stack.shape[1:])


def chebyshev_size(phase: float, accuracy: float = EPS / 4) -> int:
    """How many Chebyshev points interpolate exp(i phase x) on [-1, 1] to this accuracy."""
    size, term = 1, phase / 2
    while term > accuracy and size < 1000:
        size += 1
        term *= phase / 2 / size
    return size + 1


def chebyshev_basis(amplitudes: Array, peak: float, size: int) -> Array:
    """The first Chebyshev polynomials on [0, peak]; shape (amplitudes, size)."""
    return np.cos(np.multiply.outer(np.arccos(np.clip(2 * amplitudes / peak - 1, -1, 1)), np.arange(size)))


class Interpolant:
    """A matrix function of the amplitude on [0, peak], from its values at `Interpolant.points`."""

    def __init__(self, values: Array, peak: float) -> None:
        self.peak, self.size = peak, len(values)
        transform = self.basis(self.points(self.size, peak)).T * (2 / self.size)
        transform[0] /= 2
        self.coefficients = mix(transform, values)

    @staticmethod
    def points(size: int, peak: float) -> Array:
        return peak * (1 + np.cos(np.pi * (np.arange(size) + 0.5) / size)) / 2

    def basis(self, amplitudes: Array) -> Array:
        return chebyshev_basis(amplitudes, self.peak, self.size)

    def __call__(self, amplitudes: Array) -> Array:
        return mix(self.basis(amplitudes), self.coefficients)
