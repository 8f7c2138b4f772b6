"""The states that a code can reach, and the sectors among them that no coherence ever joins.

A conserved quantity, such as the total S_z under exchange, shows as zeros in the matrices. So does a level that is only
decayed into. The density matrix then stays block diagonal, with one block for each sector.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding
from dfs_control.model.noise import OUNoise
from dfs_control.solvers.shared.linalg import EPS


def nonzero(matrix: Array) -> Array:
    """Where a matrix has entries that are more than the rounding error of its largest."""
    sizes = np.abs(matrix)
    return sizes > 16 * EPS * sizes.max(initial=0)


def components(links: Any) -> Array:
    """A label for each row of a square matrix, which is the same for any two that its nonzero entries connect."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(links, directed=False)[1]


def _joined(columns: Array) -> Array:
    """Links between any two rows that share a column; shape (rows, rows)."""
    as_numbers = columns.astype(np.float32)  # so that BLAS makes the product
    return as_numbers @ as_numbers.T > 0


def reached_sectors(encoding: Encoding, operators: list[Array], jumps: list[Array]) -> tuple[Array, Array]:
    """The numbers of the basis states that the code can reach, and the sector of each.

    `operators` are all the Hamiltonians, noise operators and unitaries that act.
    """
    d = len(encoding.states)
    # The logical states of one gauge state are in coherent superposition. Different gauge states are not.
    by_gauge_state = nonzero(encoding.states).reshape(d, encoding.logical, encoding.gauge).max(axis=1)
    links = _joined(by_gauge_state)
    for operator in operators:
        links |= nonzero(operator)
    patterns = [nonzero(jump) for jump in jumps]
    for pattern in patterns:
        links |= _joined(pattern.T)  # L†L
    reached = by_gauge_state.any(axis=1)
    while True:
        labels = components(links)
        members = labels[:, None] == np.unique(labels[reached])  # (d, sectors reached)
        reached = members.any(axis=1)
        # A jump takes the coherences of a sector along, so all the states that it leads to must share a sector.
        targets = [pattern @ members for pattern in patterns]
        landing = _joined(np.hstack([members, *targets]))
        if not (landing & ~_joined(members)).any():
            return np.flatnonzero(reached), labels[reached]
        links |= landing
        reached = landing.any(axis=1)


def without_constants(operator: Array, sectors: Array) -> Array:
    """The operator less its mean on each sector, which does nothing to any ρ."""
    same_sector = sectors[:, None] == sectors
    return operator - np.diag(same_sector @ operator.diagonal() / same_sector.sum(axis=1))


def independent_noise(terms: list[OUNoise], sectors: Array) -> list[OUNoise]:
    """The same noise in fewer terms, where some combination of these does nothing. All have operators, and one τc.

    Independent terms stay independent under a rotation among them. With a field on each dot, one combination is
    collective, and so is constant on each sector.
    """
    rms_hz = math.hypot(*(term.rms_hz for term in terms))
    if len(terms) == 1 or not rms_hz:
        return terms
    # The rounding gives the same operators for each τc of a spectrum that several sources have.
    shares = np.round([term.rms_hz / rms_hz for term in terms], 14)
    operators = shares[:, None, None] * [without_constants(np.asarray(term.operator), sectors) for term in terms]
    rotation, sizes, _ = np.linalg.svd(operators.reshape(len(terms), -1).view(float), full_matrices=False)
    acts = sizes > 16 * EPS * sizes[0]
    if acts.sum() == len(terms):
        return terms
    return [OUNoise(rms_hz, terms[0].tau_c, operator=np.tensordot(row, operators, 1)) for row in rotation.T[acts]]
