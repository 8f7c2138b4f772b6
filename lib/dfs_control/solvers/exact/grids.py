"""The noise's axes of the hierarchy: a grid of values for a single term, or shared levels for many.

Each axis has two bases. In its *modes*, each state decays at its own rate. That is the basis for exponentials,
where stiffness is harmless. Splitting uses the *nodes*, which for a single term are values of the noise.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.levels import Levels
from dfs_control.solvers.exact.oscillators import Oscillators
from dfs_control.solvers.exact.sparse import Triplets
from dfs_control.solvers.shared.dynamics import Source
from dfs_control.solvers.shared.linalg import expm

LARGEST_VALUE = 7.5  # of the noise, in standard deviations; the probability beyond is 6e-14
TAIL_ERROR = 2e-11  # what a channel may lose with the values beyond that


class Axis(NamedTuple):
    """Some noise terms, each scaled to unit variance, on n states."""

    oscillators: Oscillators
    levels: Levels | None  # the levels that the modes are; None for a deep grid, which has fewer modes than levels
    rates: Array  # (n,), at which the modes decay, in 1/s
    hopping: Triplets  # the rest of their drift, along any chains, in 1/s
    positions: list[Triplets]  # each term's value, in the basis of modes
    stationary: Array  # (n,), the square root of the stationary distribution, in the basis of modes
    nodes: Array | None  # (n,), a single term's values in standard deviations; None for several terms
    to_nodes: Array  # the unitary change of basis, (n, n), or its diagonal (n,)

    @property
    def sources(self) -> list[Source]:
        return self.oscillators.sources

    @property
    def size(self) -> int:
        return len(self.rates)

    def drift(self, time: float) -> Array:
        """The (n, n) matrix that mixes the nodes of a single term that is not static."""
        return (self.to_nodes * np.exp(-self.rates * time)) @ self.to_nodes.T

    def dephasing(self, time: float, gaps: Array) -> Array:
        """The drift on the nodes, while a coherence has these frequencies (gaps, terms) per unit of each term.

        The shape is (gaps, n, n). For several terms it is real, since each quantum then carries the factor i.
        """
        decay = np.diag(self.rates) - self.hopping.dense()
        if self.nodes is None:
            # The gaps are sorted, and come with both signs. The sign of the noise is that of the levels' parity.
            upper_half = gaps[len(gaps) // 2 :]
            generators = np.stack([-decay] * len(upper_half))
            for (rows, columns, values, _), frequencies in zip(self.positions, upper_half.T, strict=True):
                generators[:, rows, columns] += np.outer(frequencies, np.sign(rows - columns) * values)
            maps = expm(time * generators)
            parity = (self.to_nodes**2).real
            return np.concatenate([maps[:0:-1] * np.outer(parity, parity), maps])
        if not self.sources[0].rate:
            return np.exp(-1j * time * gaps * self.nodes)[:, :, None] * np.eye(self.size)
        in_modes = expm(-time * (decay + 1j * gaps[:, :, None] * self.positions[0].dense()))
        return self.to_nodes @ in_modes @ self.to_nodes.T


def axis_with(oscillators: Oscillators, levels: Levels) -> Axis:
    """The axis whose modes are these levels."""
    sources, hops = oscillators
    outward = [levels.hopping(j, j + 1).times(hops[j]) for j in np.flatnonzero(hops).tolist()]
    hopping = Triplets.sum(
        [Triplets.diagonal(np.zeros(len(levels))), *outward, *(each.transposed() for each in outward)]
    )
    raising = [levels.raising(j) for j in range(len(sources))]
    positions = [Triplets.sum([each, each.transposed()]) for each in raising]
    rates = levels.quanta @ np.array([source.rate for source in sources])
    stationary = np.eye(1, len(levels))[0]
    if len(sources) > 1:
        powers_of_i = np.array([1, 1j, -1, -1j])[levels.quanta.sum(axis=1) % 4]
        return Axis(oscillators, levels, rates, hopping, positions, stationary, nodes=None, to_nodes=powers_of_i)
    nodes, vectors = np.linalg.eigh(positions[0].dense())  # the Gauss-Hermite nodes
    return Axis(oscillators, levels, rates, hopping, positions, stationary, nodes, to_nodes=vectors.T)


def central_nodes(depth: int) -> float:
    """About how many of the nodes of this depth lie within LARGEST_VALUE."""
    return min(depth, 2 * LARGEST_VALUE * math.sqrt(depth) / math.pi)


def deep_axis(oscillators: Oscillators, depth: int) -> Axis:
    """The grid of one term at this depth, without its outer nodes.

    A static phase θ needs a depth of about θ²/4, but only some 5 √depth nodes have any weight.
    """
    (source,) = oscillators.sources
    nodes, rates, modes = _central_grid(depth)
    none = Triplets.diagonal(0 * rates)
    if not source.rate:  # then the nodes never mix, and serve as modes
        return Axis(
            oscillators, None, 0 * rates, none, [Triplets.diagonal(nodes)], modes[:, 0], nodes, np.ones(len(nodes))
        )
    position = Triplets.of((modes.T * nodes) @ modes)
    return Axis(oscillators, None, source.rate * rates, none, [position], np.eye(1, len(nodes))[0], nodes, modes)


@lru_cache(maxsize=16)
def _central_grid(depth: int) -> tuple[Array, Array, Array]:
    """The nodes, the modes' decay rates in units of 1/τc, and the modes on the nodes as columns."""
    from scipy.special import roots_hermitenorm

    nodes = roots_hermitenorm(depth)[0]
    nodes = nodes[np.abs(nodes) < LARGEST_VALUE]

    # The normalised Hermite polynomials on these nodes, by their three-term recurrence.
    ladder = np.sqrt(np.arange(1.0, depth))
    hermite = np.empty((depth, len(nodes)))
    hermite[0] = 1
    hermite[1] = nodes
    for k in range(2, depth):
        hermite[k] = (nodes * hermite[k - 1] - ladder[k - 2] * hermite[k - 2]) / ladder[k - 1]
    hermite /= np.linalg.norm(hermite, axis=0)

    decay_on_nodes = (hermite.T * np.arange(depth)) @ hermite
    # No probability may leak through the edge of the grid, so the stationary distribution is projected out.
    stationary = hermite[0] / np.linalg.norm(hermite[0])
    projector = np.eye(len(nodes)) - np.outer(stationary, stationary)
    rates, modes = np.linalg.eigh(projector @ decay_on_nodes @ projector)
    rates[0] = 0
    return nodes, rates, modes
