"""T₁ and T₂ of each spin alone, at infinite temperature.

dρ/dt += Σ γ (σρσ - ρ), with γ = 1/(4T₁) for σx and σy, and 1/(2T₂) - 1/(4T₁) for σz. So an entry ρ_ab decays at 1/T₂
for each spin that differs between a and b. For each spin that does not, it exchanges at 1/(2T₁) with the entry that has
this spin flipped on both sides. This commutes with every rotation about z, and so with the shifts and the noise.

The bits of a basis state's index are its spins, so the exclusive or `a ^ b` marks the spins that differ.
"""

from __future__ import annotations

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.operators import pauli, single_pauli_word

if TYPE_CHECKING:
    from dfs_control.nmr.spins import SpinSystem


def relaxation_rates(system: SpinSystem) -> tuple[Array, Array]:
    """1/T₁ and 1/T₂ of each spin, in 1/s. A T₁ that is not given is infinite, and T₂ is at most 2T₁."""
    never = [np.inf] * system.spins
    longitudinal = 1 / np.array(system.t1 or never)
    transverse = 1 / np.array(system.t2 or never)
    return longitudinal, np.maximum(transverse, longitudinal / 2)


def pauli_rates(system: SpinSystem) -> Array:
    """γ for σx, σy and σz of each spin; shape (spins, 3). Their sum is the error per second on the whole space."""
    longitudinal, transverse = relaxation_rates(system)
    return np.stack([longitudinal / 4, longitudinal / 4, transverse / 2 - longitudinal / 4], axis=1)


def relaxation_jumps(system: SpinSystem) -> list[Array]:
    """The Lindblad operators √γ σ of that equation, in 1/√s."""
    rates = pauli_rates(system)
    return [
        math.sqrt(rates[spin, axis]) * pauli(single_pauli_word("xyz"[axis], spin, system.spins))
        for spin, axis in np.argwhere(rates > 0)
    ]


def relaxation_maps(system: SpinSystem, time: float) -> Array:
    """The solution of that equation after `time` seconds; shape (d, d, d).

    Map c is the symmetric matrix that mixes the entries ρ[a, a ^ c] over a: those in which the spins c differ.
    """
    maps = np.ones((1, 1, 1))
    for longitudinal, transverse in zip(*relaxation_rates(system), strict=True):
        flipped = -np.expm1(-longitudinal * time) / 2  # the probability that this spin has flipped
        on_populations = [[1 - flipped, flipped], [flipped, 1 - flipped]]
        on_coherences = np.exp(-transverse * time) * np.eye(2)
        maps = np.kron(maps, np.array([on_populations, on_coherences]))
    return maps


@cache
def _sorting(d: int, parts: int) -> tuple[Array, Array]:
    """The permutations from the order (row, part, column) to (part, c, row) with c = row ^ column, and back."""
    part, c, row = np.indices((parts, d, d))
    column = row ^ c
    order = ((row * parts + part) * d + column).ravel()
    return order, np.argsort(order)


def relax(maps: Array, state: Array, parts: int = 1) -> Array:
    """Apply `relaxation_maps` to a stack of matrices (..., row, column), or of their parts (..., row, part, column)."""
    d = len(maps)
    order, back = _sorting(d, parts)
    flat = state.reshape(-1, parts * d * d)
    by_map = flat.take(order, axis=1, mode="clip").reshape(-1, d, d)  # (matrix and part, c, row)
    mixed = np.empty_like(by_map)
    np.matmul(by_map.swapaxes(0, 1), maps, out=mixed.swapaxes(0, 1))
    return mixed.reshape(flat.shape).take(back, axis=1, mode="clip").reshape(state.shape)
