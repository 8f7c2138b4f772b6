"""The spins' equation of motion without noise, as a matrix on chosen entries of the density matrix."""

from __future__ import annotations

from dfs_control.model.checks import Array
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.relaxation import relaxation_generator


def spin_generator(system: SpinSystem, hamiltonian: Array, rows: Array, columns: Array) -> Array:
    """The matrix of dρ/dt = -i[H, ρ] + relaxation on the n entries ρ[rows[i], columns[i]]; shape (n, n), in 1/s.

    The Hamiltonian is real and symmetric, in rad/s. It must not mix these entries with any others.
    """
    from_left = hamiltonian[rows[:, None], rows] * (columns[:, None] == columns)
    from_right = hamiltonian[columns[:, None], columns] * (rows[:, None] == rows)
    generator = -1j * (from_left - from_right)
    if system.relaxes:
        generator += relaxation_generator(system, rows, columns)
    return generator
