"""The fewest operators whose images fix a channel on a code."""

from __future__ import annotations

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.shared.linalg import dagger, hermitian_parts


def code_operators(isometry: Array) -> Array:
    """Half the operators of the code with this (d, m) isometry; shape (operators, d, d).

    They are enough for a map that keeps Hermiticity. First come the coherences |i><j| for i < j. Then come the
    populations, two to an operator: the first as its Hermitian part, and the second as its anti-Hermitian part.
    """
    units = np.einsum("ai,bj->ijab", isometry, isometry.conj())  # [i, j] is |i><j|
    populations = np.einsum("iiab->iab", units)
    paired = populations[::2].astype(complex)
    paired[: len(units) // 2] += 1j * populations[1::2]
    return np.concatenate([units[np.triu_indices(len(units), 1)], paired])


def superoperator_from(images: Array, m: int) -> Array:
    """The (d², m²) superoperator, from the images of `code_operators`."""
    d = images.shape[-1]
    i, j = np.triu_indices(m, 1)
    coherences, paired = np.split(images, [len(i)])
    image_of = np.empty((m, m, d, d), dtype=complex)  # [i, j] is the image of |i><j|
    image_of[i, j] = coherences
    image_of[j, i] = dagger(coherences)
    image_of[np.diag_indices(m)] = np.stack(hermitian_parts(paired), axis=1).reshape(-1, d, d)[:m]
    return image_of.transpose(3, 2, 1, 0).reshape(d * d, m * m)
