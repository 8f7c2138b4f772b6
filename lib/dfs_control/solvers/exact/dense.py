"""One step of the hierarchy as a matrix exponential: exact for any length and any τc, at a cubic cost."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.operators import total_z
from dfs_control.solvers.exact.hermite import NoiseGrid
from dfs_control.solvers.shared.linalg import expm
from dfs_control.solvers.shared.liouvillian import spin_generator
from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.steps import Drive, frame_hamiltonians


class Sector(NamedTuple):
    """The entries ρ[rows[i], columns[i]], which a step mixes only with each other, and the step's map on them."""

    rows: Array
    columns: Array
    matrix: Array  # it acts on (node, entry), flattened


def _sector_entries(problem: Problem, drive: Drive) -> list[tuple[Array, Array]]:
    """The rows and the columns of the entries in each sector.

    RF mixes all entries. Without it, a step conserves the total Z of the row and that of the column. Relaxation
    conserves only their difference, the coherence order.
    """
    rows, columns = np.indices((problem.d, problem.d)).reshape(2, -1)
    if drive.amplitude_hz:
        return [(rows, columns)]
    z = total_z(problem.system.spins)
    # A complex number serves as a label for the pair of values.
    conserved = z[rows] - z[columns] if problem.system.relaxes else z[rows] + 1j * z[columns]
    masks = [conserved == value for value in np.unique(conserved)]
    return [(rows[mask], columns[mask]) for mask in masks]


def _on_all_grids(matrix: Array, axis: int, grids: list[NoiseGrid]) -> Array:
    """A matrix on the grid of one source, extended by the identity on the grids of the others."""
    factors = [matrix if i == axis else np.eye(len(grid.nodes)) for i, grid in enumerate(grids)]
    return reduce(np.kron, factors)


def dense_step(problem: Problem, grids: list[NoiseGrid], drive: Drive) -> list[Sector]:
    """The step's map in the frame of its RF. It is exponentiated in the basis of modes, where stiffness is harmless."""
    hamiltonian = frame_hamiltonians(problem.system, drive.amplitude_hz, drive.offset_hz)
    modes = reduce(np.kron, [grid.modes for grid in grids]) if grids else np.eye(1)
    sectors = []
    for rows, columns in _sector_entries(problem, drive):
        identity = np.eye(len(rows))
        generator: Array = np.kron(np.eye(len(modes)), spin_generator(problem.system, hamiltonian, rows, columns))
        for axis, (source, grid) in enumerate(zip(problem.sources, grids, strict=True)):
            gaps = source.generator[rows] - source.generator[columns]
            generator -= source.rate * np.kron(_on_all_grids(grid.decay, axis, grids), identity)
            generator -= 1j * np.kron(_on_all_grids(grid.position, axis, grids), np.diag(gaps))
        to_nodes = np.kron(modes, identity)
        matrix = to_nodes @ expm(generator * drive.duration) @ to_nodes.T
        sectors.append(Sector(rows, columns, matrix))
    return sectors


def apply_dense(sectors: list[Sector], state: Array) -> Array:
    """Apply a step's map to a complex state of shape (node, operator, row, column)."""
    old = state.transpose(0, 2, 3, 1)
    new = np.empty_like(old)
    for rows, columns, matrix in sectors:
        entries = old[:, rows, columns]
        new[:, rows, columns] = (matrix @ entries.reshape(len(matrix), -1)).reshape(entries.shape)
    return new.transpose(0, 3, 1, 2)
