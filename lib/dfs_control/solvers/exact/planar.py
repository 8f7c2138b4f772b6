"""ρ → U ρ U† in real matrix products, which BLAS does twice as fast as complex ones of this size.

In the planar layout, a stack of d×d matrices has the shape (..., row, 2, column). The real and imaginary parts lie
between the two indices, so that either side of the product can contract them without a copy.
"""

from __future__ import annotations

import numpy as np

from dfs_control.model.checks import Array


def to_planar(matrices: Array) -> Array:
    """From complex (..., row, column) to real (..., row, 2, column)."""
    planar = np.empty((*matrices.shape[:-1], 2, matrices.shape[-1]))
    planar[..., 0, :] = matrices.real
    planar[..., 1, :] = matrices.imag
    return planar


def to_complex(planar: Array) -> Array:
    """From real (..., row, 2, column) to complex (..., row, column)."""
    parts_last = planar.swapaxes(-1, -2).copy()
    return parts_last.view(complex)[..., 0]


def real_factors(u: Array) -> tuple[Array, Array]:
    """For a stack of unitaries, the real 2d×2d matrices that multiply by U from the left and by U† from the right."""
    *stack, d, _ = u.shape
    # Viewed as real numbers, these complex rows are [Re U, -Im U] and [Im U, Re U], interleaved.
    left = np.empty((*stack, d, 2, d), dtype=complex)
    np.conjugate(u, out=left[..., 0, :])
    left[..., 1, :] = 1j * u.conj()

    real = u.real.swapaxes(-1, -2)
    imag = u.imag.swapaxes(-1, -2)
    right = np.empty((*stack, 2, d, 2, d))
    right[..., 0, :, 0, :] = real
    right[..., 0, :, 1, :] = -imag
    right[..., 1, :, 0, :] = imag
    right[..., 1, :, 1, :] = real
    return left.view(float).reshape(*stack, 1, 2 * d, 2 * d), right.reshape(*stack, 2 * d, 2 * d)


def conjugate(state: Array, left: Array, right: Array) -> Array:
    """U ρ U† for a state of shape (node, operator, row, 2, column), with one U for each equal group of nodes."""
    groups = len(right)
    d = state.shape[-1]
    u_rho = left @ state.reshape(groups, -1, 2 * d, d)
    return (u_rho.reshape(groups, -1, 2 * d) @ right).reshape(state.shape)
