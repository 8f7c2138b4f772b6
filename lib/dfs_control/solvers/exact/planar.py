"""ρ → U ρ U† in real matrix products, which BLAS does twice as fast as complex ones of this size.

A stack of d×d matrices is stored with shape (..., row, 2, column): real and imaginary parts lie between the two
indices, so that either side of the product can contract them without a copy.
"""

from __future__ import annotations

import numpy as np

from dfs_control.model.checks import Array


def to_planar(matrices: Array) -> Array:
    planar = np.empty((*matrices.shape[:-1], 2, matrices.shape[-1]))
    planar[..., 0, :], planar[..., 1, :] = matrices.real, matrices.imag
    return planar


def to_complex(planar: Array) -> Array:
    return planar.swapaxes(-1, -2).copy().view(complex)[..., 0]


def real_factors(u: Array) -> tuple[Array, Array]:
    """For a stack of unitaries, the real 2d×2d matrices that multiply by U from the left and by U† from the right."""
    *stack, d, _ = u.shape
    left, right = np.empty((*stack, d, 2, d), dtype=complex), np.empty((*stack, 2, d, 2, d))
    np.conjugate(u, out=left[..., 0, :])
    left[..., 1, :] = 1j * u.conj()
    real, imag = u.real.swapaxes(-1, -2), u.imag.swapaxes(-1, -2)
    right[..., 0, :, 0, :] = right[..., 1, :, 1, :] = real
    right[..., 0, :, 1, :], right[..., 1, :, 0, :] = -imag, imag
    return left.view(float).reshape(*stack, 1, 2 * d, 2 * d), right.reshape(*stack, 2 * d, 2 * d)


def conjugate(state: Array, left: Array, right: Array) -> Array:
    """U ρ U† for a state of shape (node, operator, row, 2, column), with one U for each equal group of nodes."""
    groups, d = len(right), state.shape[-1]
    half = left @ state.reshape(groups, -1, 2 * d, d)
    return (half.reshape(groups, -1, 2 * d) @ right).reshape(state.shape)
