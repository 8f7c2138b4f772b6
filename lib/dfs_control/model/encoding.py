"""Where a code's states are, and the fidelity of its logical factor.

The m = l·g columns of V are l logical states times g gauge states. Whatever happens to the gauge alone does no harm,
so the evolutions V (1 ⊗ B), for all g×g matrices B, are as good as V. With Π the projector onto them, an evolution K V
has the fidelity |Π K V|² / m. Without a gauge, B is a global phase, and that is |Tr V†KV / m|².
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import Array


class Encoding(NamedTuple):
    states: Array  # V; (d, m)
    gauge: int = 1

    @property
    def logical(self) -> int:
        """l, the size of a gate."""
        return int(self.states.shape[1]) // self.gauge

    def evolved(self, unitary: Array) -> Encoding:
        return Encoding(unitary @ self.states, self.gauge)

    def after(self, gate: ArrayLike) -> Encoding:
        """Where a logical gate takes the states."""
        matrix = check.unitary("gate", gate, self.logical)
        return Encoding(self.states @ np.kron(matrix, np.eye(self.gauge)), self.gauge)

    def lifted(self, operators: Array) -> Array:
        """V (operator ⊗ 1) V† / √g for a stack of l×l operators. It keeps their norm."""
        on_code = operators if self.gauge == 1 else np.kron(operators, np.eye(self.gauge) / math.sqrt(self.gauge))
        return self.states @ on_code @ self.states.conj().T

    def superoperator(self) -> Array:
        """From operators on the logical factor, with the gauge fully mixed, to the whole space; shape (d², l²)."""
        parts = (self.states[:, j :: self.gauge] for j in range(self.gauge))
        return np.asarray(sum(np.kron(part.conj(), part) for part in parts)) / self.gauge

    def gauge_part(self, evolutions: Array) -> Array:
        """The B of Π K for each of a stack (..., d, m); shape (..., g, g)."""
        rows = self.states.size // self.gauge  # d·l
        columns = evolutions.reshape(*evolutions.shape[:-2], rows, self.gauge)
        return (
            np.tensordot(columns, self.states.conj().reshape(-1, self.gauge), (-2, 0)).swapaxes(-1, -2) / self.logical
        )

    def overlaps(self, evolutions: Array) -> Array:
        """The fidelity with V of each of a stack (..., d, m)."""
        return (np.abs(self.gauge_part(evolutions)) ** 2).sum(axis=(-1, -2)) / self.gauge

    def off_gauge(self, kicks: Array) -> Array:
        """(1 - Π) K / √m for a stack (..., d, m): the part that does harm."""
        harmless = np.tensordot(self.gauge_part(kicks), self.states.reshape(-1, self.gauge), (-2, 1)).swapaxes(-1, -2)
        return (kicks - harmless.reshape(kicks.shape)) * self.states.shape[1] ** -0.5


def on_gauge(states: Array, matrices: Array) -> Array:
    """states (1 ⊗ B), for states (..., d, m) and one g×g matrix B or one for each."""
    columns = states.reshape(*states.shape[:-2], -1, gauge := matrices.shape[-1])
    return (columns * matrices if gauge == 1 else columns @ matrices).reshape(states.shape)
