"""The fewest operators whose images fix a channel on a code."""

from __future__ import annotations

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.shared.linalg import dagger


def code_operators(isometry: Array) -> Array:
    """Half the code's operators, enough for a map that keeps Hermiticity: |i><j| for i < j, and |i><i| + i |j><j|."""
    m = isometry.shape[1]
    outer = [np.outer(isometry[:, i], isometry[:, j].conj()) for i in range(m) for j in range(i + 1, m)]
    populations = [np.outer(column, column.conj()) for column in isometry.T] + [0]
    return np.stack(outer + [populations[i] + 1j * populations[i + 1] for i in range(0, m, 2)])


def superoperator_from(images: Array, m: int) -> Array:
    """The (d², m²) matrix from the images of `code_operators`."""
    d = images.shape[-1]
    full = np.empty((m, m, d, d), dtype=complex)
    upper = [(i, j) for i in range(m) for j in range(i + 1, m)]
    for (i, j), image in zip(upper, images, strict=False):
        full[i, j], full[j, i] = image, dagger(image)
    for i, image in zip(range(0, m, 2), images[len(upper) :], strict=True):
        full[i, i] = (image + dagger(image)) / 2
        if i + 1 < m:
            full[i + 1, i + 1] = (image - dagger(image)) / 2j
    return full.transpose(3, 2, 1, 0).reshape(d * d, m * m)
