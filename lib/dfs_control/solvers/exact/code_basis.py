"""The fewest operators whose images fix a channel on a code."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.shared.linalg import dagger


def code_operators(isometry: Array) -> Array:
    """Half the operators of the code with this (d, m) isometry; shape (operators, d, d).

    They are enough for a map that keeps Hermiticity. First come the coherences |i><j| for i < j. Then come the
    populations, two to an operator: the first as its Hermitian part, and the second as its anti-Hermitian part.
    """
    m = isometry.shape[1]
    operators = [np.outer(isometry[:, i], isometry[:, j].conj()) for i, j in combinations(range(m), 2)]
    populations = [np.outer(state, state.conj()) for state in isometry.T]
    for i in range(0, m, 2):
        partner = populations[i + 1] if i + 1 < m else 0
        operators.append(populations[i] + 1j * partner)
    return np.stack(operators)


def superoperator_from(images: Array, m: int) -> Array:
    """The (d², m²) superoperator, from the images of `code_operators`."""
    d = images.shape[-1]
    image_of = np.empty((m, m, d, d), dtype=complex)  # [i, j] is the image of |i><j|
    pairs = list(combinations(range(m), 2))
    for (i, j), image in zip(pairs, images[: len(pairs)], strict=True):
        image_of[i, j] = image
        image_of[j, i] = dagger(image)
    for i, image in zip(range(0, m, 2), images[len(pairs) :], strict=True):
        image_of[i, i] = (image + dagger(image)) / 2
        if i + 1 < m:
            image_of[i + 1, i + 1] = (image - dagger(image)) / 2j
    return image_of.transpose(3, 2, 1, 0).reshape(d * d, m * m)
