"""One step of the hierarchy as a matrix exponential: exact for any length and any τc, at a cubic cost."""

from functools import reduce

import numpy as np

from ..._checks import Array
from ...operators import total_z
from ..shared.linalg import expm
from ..shared.problem import Problem
from ..shared.steps import Drive, frame_hamiltonians
from .hermite import Grid

Sector = tuple[Array, Array, Array]  # row states, column states, and the map on (node, row, column)


def _sectors(problem: Problem, drive: Drive) -> list[Array]:
    """The sets of states that the step never mixes: without RF, those of one total Z."""
    z = total_z(problem.system.spins)
    return [np.arange(len(z))] if drive.amplitude_hz else [np.flatnonzero(z == value) for value in np.unique(z)]


def dense_step(problem: Problem, grids: list[Grid], drive: Drive) -> list[Sector]:
    """The step's map in the frame of its RF. It is exponentiated in the basis of modes, where stiffness is harmless."""

    def on_axis(axis: int, matrix: Array) -> Array:
        return reduce(np.kron, [matrix if i == axis else np.eye(len(g.nodes)) for i, g in enumerate(grids)])

    hamiltonian = frame_hamiltonians(problem.system, drive.amplitude_hz, drive.offset_hz)
    modes = reduce(np.kron, [g.modes for g in grids])
    sectors, maps = _sectors(problem, drive), []
    for rows in sectors:
        for columns in sectors:
            left, right = hamiltonian[np.ix_(rows, rows)], hamiltonian[np.ix_(columns, columns)]
            commutator = np.kron(left, np.eye(len(columns))) - np.kron(np.eye(len(rows)), right)
            one = np.eye(len(commutator))
            generator = -1j * np.kron(np.eye(len(modes)), commutator)
            for axis, (source, g) in enumerate(zip(problem.sources, grids, strict=True)):
                gaps = np.subtract.outer(source.generator[rows], source.generator[columns]).ravel()
                generator -= source.rate * np.kron(on_axis(axis, np.diag(g.rates)), one)
                generator -= 1j * np.kron(on_axis(axis, g.position), np.diag(gaps))
            basis = np.kron(modes, one)
            maps.append((rows, columns, basis @ expm(generator * drive.duration) @ basis.T))
    return maps


def apply_dense(maps: list[Sector], state: Array) -> Array:
    """Apply the maps to a state of shape (node, operator, row, column)."""
    old = state.transpose(0, 2, 3, 1)
    new = np.empty_like(old)
    for rows, columns, matrix in maps:
        part = old[:, rows[:, None], columns]
        new[:, rows[:, None], columns] = (matrix @ part.reshape(len(matrix), -1)).reshape(part.shape)
    return new.transpose(0, 3, 1, 2)
