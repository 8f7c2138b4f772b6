"""T₁ and T₂ of each spin alone, at infinite temperature.

dρ/dt += Σ γ (σρσ - ρ), with γ = 1/(4T₁) for σx and σy, and 1/(2T₂) - 1/(4T₁) for σz. So an entry ρ_ab decays at 1/T₂
for each spin that differs between a and b. For each that does not, it trades with the entry that has this spin flipped
on both sides, at 1/(2T₁). This commutes with every rotation about z, and so with the shifts and the noise.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import EPS

MAX_LIFETIMES = 1e8  # of the shortest T₁ or T₂, in one sequence


def relaxation_rates(system: SpinSystem) -> tuple[Array, Array]:
    """1/T₁ and 1/T₂ of each spin."""
    longitudinal, transverse = (1 / np.array(times or [np.inf] * system.spins) for times in (system.t1, system.t2))
    return longitudinal, np.maximum(transverse, longitudinal / 2)


def relaxation_rounding(system: SpinSystem, duration: float) -> float:
    """What double precision loses. Relaxation keeps the trace only by a balance of rates, which rounding upsets."""
    lifetimes = duration * float(np.max(relaxation_rates(system)))
    if lifetimes > MAX_LIFETIMES:
        raise ValueError(
            f"a sequence may last at most {MAX_LIFETIMES:.0e} times the shortest T1 or T2, got {lifetimes:.1e}; "
            "are they in seconds?"
        )
    return 16 * EPS * system.spins * lifetimes


def pauli_rates(system: SpinSystem) -> Array:
    """γ for σx, σy and σz of each spin; shape (spins, 3). Their sum is the error a second on the whole space."""
    longitudinal, transverse = relaxation_rates(system)
    return np.stack([longitudinal / 4, longitudinal / 4, transverse / 2 - longitudinal / 4], axis=1)


def relaxation_generator(system: SpinSystem, rows: Array, columns: Array) -> Array:
    """The matrix of the equation above, on the entries ρ[rows[i], columns[i]]."""
    generator, differs = np.zeros((len(rows), len(rows))), rows ^ columns
    for k, (longitudinal, transverse) in enumerate(zip(*relaxation_rates(system), strict=True)):
        bit = 1 << (system.spins - 1 - k)
        partners = ((rows[:, None] ^ rows) == bit) & (differs[:, None] == differs) & (differs & bit == 0)
        generator += partners * longitudinal / 2 - np.diag(np.where(differs & bit, transverse, longitudinal / 2))
    return generator


def relaxation_maps(system: SpinSystem, time: float) -> Array:
    """Its solution. Map c is the symmetric matrix that mixes the entries ρ[a, a ^ c] over a; shape (d, d, d)."""
    maps = np.ones((1, 1, 1))
    for longitudinal, transverse in zip(*relaxation_rates(system), strict=True):
        flipped = -np.expm1(-longitudinal * time) / 2
        alike, different = [[1 - flipped, flipped], [flipped, 1 - flipped]], np.exp(-transverse * time) * np.eye(2)
        maps = np.kron(maps, np.array([alike, different]))
    return maps


@cache
def _sorting(d: int, parts: int) -> tuple[Array, Array]:
    """From the order (row, part, column) to (part, c, row), and back."""
    part, c, row = np.indices((parts, d, d))
    order = ((row * parts + part) * d + (row ^ c)).ravel()
    return order, np.argsort(order)


def relax(maps: Array, state: Array, parts: int = 1) -> Array:
    """Apply `relaxation_maps` to a stack of matrices (..., row, column), or of their parts (..., row, part, column)."""
    d = len(maps)
    order, back = _sorting(d, parts)
    by_pattern = state.reshape(-1, parts * d * d).take(order, axis=1, mode="clip").reshape(-1, d, d)
    mixed = np.empty_like(by_pattern)
    np.matmul(by_pattern.swapaxes(0, 1), maps, out=mixed.swapaxes(0, 1))
    return mixed.reshape(-1, parts * d * d).take(back, axis=1, mode="clip").reshape(state.shape)
