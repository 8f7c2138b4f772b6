"""The Ornstein-Uhlenbeck process on a finite grid of noise values."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.bath import Bath
from dfs_control.solvers.shared.linalg import expm

LARGEST_VALUE = 7.5  # of the noise, in standard deviations; the probability beyond is 6e-14
TAIL_ERROR = 2e-11  # what a channel may lose with the values beyond that
_DEEPEST_WHOLE_GRID = 32  # a deeper grid drops its nodes beyond LARGEST_VALUE


class NoiseGrid(NamedTuple):
    """A process of unit variance in two bases: its values (nodes), and Hermite functions that decay at k/τc (modes).

    A bath stays in the basis of its states: its nodes are all 0, and its modes are the identity.
    """

    nodes: Array  # shape (n,), in standard deviations
    modes: Array  # (n, n); column k is mode k on the nodes, and column 0 the square root of the stationary distribution
    rates: Array  # (n,), the modes' decay rates in units of 1/τc; for a bath, an (n, n) matrix
    position: Array  # (n, n), the noise value in the basis of modes

    @property
    def is_bath(self) -> bool:
        return self.rates.ndim == 2

    @property
    def decay(self) -> Array:
        """The decay rates as an (n, n) matrix."""
        return self.rates if self.is_bath else np.diag(self.rates)

    def drift(self, time: float) -> Array:
        """The (n, n) matrix that mixes the nodes over `time` correlation times."""
        return (self.modes * np.exp(-self.rates * time)) @ self.modes.T

    def dephasing(self, time: float, phases: Array) -> Array:
        """The drift while a coherence gains each of these phases per unit of noise; shape (phases, n, n)."""
        if not time:
            return np.exp(-1j * np.outer(phases, self.nodes))[:, :, None] * np.eye(len(self.nodes))
        generators = -time * self.decay - 1j * phases[:, None, None] * self.position
        if self.is_bath:  # its position is imaginary, so the generators are real
            return expm(generators.real)
        return self.modes @ expm(generators) @ self.modes.T


class Truncation(NamedTuple):
    """Where the hierarchy of one source is cut off.

    To test for convergence, the modes from level `damped_from` on decay faster by `damping` / τc.
    """

    depth: int
    damped_from: int = 0
    damping: float = 0.0
    bath: Bath | None = None

    def grid(self) -> NoiseGrid:
        if self.bath:
            return _bath_grid(self)
        grid = _hermite_grid(self.depth)
        if not self.damping:
            return grid
        is_damped = grid.rates > self.damped_from - 0.5
        return grid._replace(rates=grid.rates + self.damping * is_damped)


@lru_cache(maxsize=8)
def _bath_grid(truncation: Truncation) -> NoiseGrid:
    bath = truncation.bath
    assert bath
    states = bath.states(truncation.depth)
    decay, position = bath.matrices(states)
    decay += np.diag([truncation.damping if bath.level(state) >= truncation.damped_from else 0.0 for state in states])
    return NoiseGrid(nodes=np.zeros(len(states)), modes=np.eye(len(states)), rates=decay, position=position)


@lru_cache(maxsize=64)
def _hermite_grid(depth: int) -> NoiseGrid:
    """The hierarchy cut after `depth` levels, on its Gauss-Hermite nodes."""
    if depth > _DEEPEST_WHOLE_GRID:
        return _central_grid(depth)
    ladder = np.sqrt(np.arange(1.0, depth))
    position = np.diag(ladder, 1) + np.diag(ladder, -1)
    nodes, vectors = np.linalg.eigh(position)
    modes = (vectors * np.copysign(1, vectors[0])).T  # the signs make mode 0 positive on every node
    return NoiseGrid(nodes=nodes, modes=modes, rates=np.arange(float(depth)), position=position)


def _central_grid(depth: int) -> NoiseGrid:
    """A deep grid without its outer nodes.

    A static phase θ needs a depth of θ²/4, but only some 5 √depth nodes have any weight.
    """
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
    rates, modes = np.linalg.eigh(decay_on_nodes)
    rates[0] = 0  # no probability leaks through the edge of the grid
    return NoiseGrid(nodes=nodes, modes=modes, rates=rates, position=(modes.T * nodes) @ modes)
