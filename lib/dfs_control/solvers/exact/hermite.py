"""The Ornstein-Uhlenbeck process on a finite grid of noise values."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.bath import Bath
from dfs_control.solvers.shared.linalg import expm

REACH = 7.5  # standard deviations; the probability beyond is 6e-14
DROPPED = 2e-11  # what a channel may lose with the values beyond


class Rung(NamedTuple):
    """A choice of grid. To test for convergence, the modes from `damped_from` on relax faster by `damping` / τc."""

    depth: int
    damped_from: int = 0
    damping: float = 0.0
    bath: Bath | None = None

    def grid(self) -> Grid:
        if self.bath:
            return _bath_grid(self)
        plain = _grid(self.depth)
        if not self.damping:
            return plain
        return plain._replace(rates=plain.rates + self.damping * (plain.rates > self.damped_from - 0.5))


class Grid(NamedTuple):
    """The unit process in two bases: its values (nodes), and the Hermite functions that relax at k/τc (modes)."""

    nodes: Array
    modes: Array  # column k is mode k on the nodes; column 0 is the root of the stationary distribution
    rates: Array  # k; for a bath, which stays in the basis of its states, their matrix
    position: Array  # the noise value in the basis of modes

    @property
    def decay(self) -> Array:
        return self.rates if self.rates.ndim == 2 else np.diag(self.rates)

    def relaxation(self, time: float) -> Array:
        """How the nodes mix in `time` correlation times."""
        return (self.modes * np.exp(-self.rates * time)) @ self.modes.T

    def dephasing(self, time: float, phases: Array) -> Array:
        """The same while a coherence gains `phase` radians per unit of noise; one matrix a phase."""
        if not time:
            return np.exp(-1j * np.outer(phases, self.nodes))[:, :, None] * np.eye(len(self.nodes))
        generators = -time * self.decay - 1j * phases[:, None, None] * self.position
        if self.rates.ndim == 2:
            return expm(generators.real)
        return self.modes @ expm(generators) @ self.modes.T


@lru_cache(maxsize=8)
def _bath_grid(rung: Rung) -> Grid:
    assert rung.bath
    states = rung.bath.states(rung.depth)
    decay, position = rung.bath.matrices(states)
    decay += np.diag([rung.damping * (rung.bath.level(state) >= rung.damped_from) for state in states])
    return Grid(np.zeros(len(states)), np.eye(len(states)), decay, position)


@lru_cache(maxsize=64)
def _grid(depth: int) -> Grid:
    """The hierarchy cut after `depth` levels, on its Gauss-Hermite nodes.

    A static phase θ needs a depth of θ²/4, but only some 5 √depth nodes have any weight. The others are dropped.
    """
    ladder = np.sqrt(np.arange(1.0, depth))
    if depth <= 32:
        position = np.diag(ladder, 1) + np.diag(ladder, -1)
        nodes, vectors = np.linalg.eigh(position)
        return Grid(nodes, (vectors * np.copysign(1, vectors[0])).T, np.arange(float(depth)), position)
    from scipy.special import roots_hermitenorm

    nodes = roots_hermitenorm(depth)[0]
    nodes = nodes[np.abs(nodes) < REACH]
    values = np.empty((depth, len(nodes)))
    values[0], values[1] = 1, nodes
    for k in range(2, depth):
        values[k] = (nodes * values[k - 1] - ladder[k - 2] * values[k - 2]) / ladder[k - 1]
    values /= np.linalg.norm(values, axis=0)
    rates, modes = np.linalg.eigh((values.T * np.arange(depth)) @ values)
    rates[0] = 0  # nothing leaks through the edge of the grid
    return Grid(nodes, modes, rates, (modes.T * nodes) @ modes)
