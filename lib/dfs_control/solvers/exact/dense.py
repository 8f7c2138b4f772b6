"""One step of the hierarchy as a matrix exponential: exact for any length and any τc, at a cubic cost."""

from __future__ import annotations

from functools import reduce

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.operators import total_z
from dfs_control.solvers.exact.hermite import Grid
from dfs_control.solvers.shared.linalg import expm
from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.relaxation import relaxation_generator
from dfs_control.solvers.shared.steps import Drive, frame_hamiltonians

Sector = tuple[Array, Array, Array]  # the row and the column of each of its entries, and the map on (node, entry)


def _sectors(problem: Problem, drive: Drive) -> list[tuple[Array, Array]]:
    """The sets of entries that the step never mixes.

    Without RF these have one total Z in their row and one in their column. Relaxation keeps only the difference.
    """
    z, (rows, columns) = total_z(problem.system.spins), np.indices((problem.d, problem.d)).reshape(2, -1)
    kept = z[rows] - z[columns] if problem.system.relaxes else z[rows] + 1j * z[columns]
    members = [np.full(len(kept), True)] if drive.amplitude_hz else [kept == value for value in np.unique(kept)]
    return [(rows[these], columns[these]) for these in members]


def dense_step(problem: Problem, grids: list[Grid], drive: Drive) -> list[Sector]:
    """The step's map in the frame of its RF. It is exponentiated in the basis of modes, where stiffness is harmless."""

    def on_axis(axis: int, matrix: Array) -> Array:
        return reduce(np.kron, [matrix if i == axis else np.eye(len(g.nodes)) for i, g in enumerate(grids)])

    hamiltonian = frame_hamiltonians(problem.system, drive.amplitude_hz, drive.offset_hz)
    modes, maps = reduce(np.kron, [g.modes for g in grids] or [np.eye(1)]), []
    for rows, columns in _sectors(problem, drive):
        from_left = hamiltonian[rows[:, None], rows] * (columns[:, None] == columns)
        from_right = hamiltonian[columns[:, None], columns] * (rows[:, None] == rows)
        of_spins, one = -1j * (from_left - from_right), np.eye(len(rows))
        if problem.system.relaxes:
            of_spins += relaxation_generator(problem.system, rows, columns)
        generator = np.kron(np.eye(len(modes)), of_spins)
        for axis, (source, g) in enumerate(zip(problem.sources, grids, strict=True)):
            gaps = source.generator[rows] - source.generator[columns]
            generator -= source.rate * np.kron(on_axis(axis, g.decay), one)
            generator -= 1j * np.kron(on_axis(axis, g.position), np.diag(gaps))
        basis = np.kron(modes, one)
        maps.append((rows, columns, basis @ expm(generator * drive.duration) @ basis.T))
    return maps


def apply_dense(maps: list[Sector], state: Array) -> Array:
    """Apply the maps to a state of shape (node, operator, row, column)."""
    old = state.transpose(0, 2, 3, 1)
    new = np.empty_like(old)
    for rows, columns, matrix in maps:
        part = old[:, rows, columns]
        new[:, rows, columns] = (matrix @ part.reshape(len(matrix), -1)).reshape(part.shape)
    return new.transpose(0, 3, 1, 2)
