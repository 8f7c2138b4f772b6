"""What a sequence is judged against: a gate, its first columns, a gate up to z rotations, or another code."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code, encoding_in
from dfs_control.model.encoding import Encoding
from dfs_control.model.operators import spin_z, spins_in
from dfs_control.model.values import ArrayValue

_STARTS = 8  # of the ascent over the angles, which has local maxima only where the fidelity is poor
_MOST_SWEEPS = 500  # of that ascent
_SETTLED = 1e-13  # it ends when a sweep over all the angles gains less fidelity


@dataclass(frozen=True, eq=False)
class UpToZ(ArrayValue):
    """A gate that may have any z rotation of each logical qubit before and after it. It goes wherever a gate does.

    Such rotations cost nothing where they can be made by shifting the phases of later pulses. The fidelity is that
    with the best of them, which are the same for every history of the noise.

    Parameters
    ----------
    gate : array_like
        A unitary on one or more qubits.

    Examples
    --------
    >>> import dfs_control as dfs
    >>> about_y = dfs.Sequence([dfs.Rotation(1.0, phase=np.pi / 2)])
    >>> round(dfs.gate_fidelity(dfs.SpinSystem([0]), about_y, UpToZ(dfs.pauli_rotation("x", 1.0))), 9)
    1.0
    """

    gate: Array

    def __post_init__(self) -> None:
        check.fields(self, gate=check.unitary)
        if not spins_in(len(self.gate)):
            raise ValueError(f"z rotations need qubits, but the gate has {len(self.gate)} states")


Gate = ArrayLike | UpToZ | Code


class Target(NamedTuple):
    """The k logical states of `start` are to become the l logical states of `end`, times `gate`."""

    start: Encoding
    end: Encoding  # population outside it has leaked
    gate: Array  # shape (l, k)
    up_to_z: bool = False

    def on(self, reached: Array) -> Target:
        """The same target, in a space that has only these basis states."""
        return self._replace(start=self.start.on(reached), end=self.end.on(reached))

    def states(self, gate: Array | None = None) -> Encoding:
        """The states after a perfect sequence for this gate, or by default for the target's own."""
        columns = np.kron(self.gate if gate is None else gate, np.eye(self.end.gauge))
        return self.start._replace(states=self.end.states @ columns)

    @property
    def z_rotations(self) -> Array:
        """For each free rotation, the entries of the gate whose phase it turns; booleans (rotations, l, k)."""
        if not self.up_to_z:
            return np.zeros((0, *self.gate.shape), dtype=bool)
        after = np.repeat(spin_z(spins_in(len(self.gate)))[:, :, None] < 0, len(self.gate), axis=2)
        return np.concatenate([after, after.swapaxes(1, 2)])

    def process(self, reached: Array) -> Array:
        """The χ for which F = g† χ g with the flattened gate g, if the weighted start has become `reached` (d, k·g)."""
        gauge = self.end.gauge
        overlaps = (self.end.states.conj().T @ reached).reshape(self.end.logical, gauge, -1, gauge)
        amplitudes = overlaps.swapaxes(1, 2).reshape(self.gate.size, -1) / self.start.logical
        return amplitudes @ amplitudes.conj().T / gauge

    def best_gate(self, process: Array) -> Array:
        """The gate with the z rotations that suit this χ best. F is a cosine of each angle, so each is set in turn."""
        rotations = self.z_rotations.reshape(-1, self.gate.size)
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (_STARTS, len(rotations)))
        gates = self.gate.ravel() * np.exp(1j * angles @ rotations)  # (starts, l·k)
        best = 0.0
        for _ in range(_MOST_SWEEPS):
            for is_turned in rotations:
                interference = np.vecdot(gates * ~is_turned, (gates * is_turned) @ process.T)
                gates[:, is_turned] *= np.exp(-1j * np.angle(interference))[:, None]
            fidelities = np.vecdot(gates, gates @ process.T).real
            if fidelities.max() - best < _SETTLED:
                break
            best = fidelities.max()
        return gates[fidelities.argmax()].reshape(self.gate.shape)

    def fidelity(self, unitaries: Iterable[tuple[float, Array]]) -> float:
        """The mean fidelity of some d×d unitaries, each given after its weight."""
        members = [(weight, unitary @ self.start.weighted) for weight, unitary in unitaries]
        states = self.states()
        if self.up_to_z:
            process = np.sum([weight * self.process(reached) for weight, reached in members], axis=0)
            states = self.states(self.best_gate(process))
        return min(1.0, sum(float(weight * states.overlaps(reached)) for weight, reached in members))


def _encoder(encoding: Encoding, code: Code) -> Target:
    """Spins that a solver has added to the gauge come last, and are gauge at the end too."""
    spectators = encoding.gauge // code.gauge
    if len(code.isometry) * spectators != len(encoding.states):
        spectators = 1
    end = encoding_in(len(encoding.states) // spectators, code)
    if (end.logical, end.gauge * spectators) != (encoding.logical, encoding.gauge):
        raise ValueError(
            f"a code to encode into must have the {encoding.logical} logical and {encoding.gauge} gauge states of "
            f"the code that is encoded, got {end.logical} and {end.gauge}"
        )
    return Target(encoding, Encoding(np.kron(end.states, np.eye(spectators)), encoding.gauge), np.eye(end.logical))


def target_of(encoding: Encoding, gate: Gate) -> Target:
    """The target that a user's gate sets for a code. Raises ValueError if it does not fit."""
    if isinstance(gate, Code):
        return _encoder(encoding, gate)
    logical = encoding.logical
    matrix = check.complex_matrix("gate", gate.gate if isinstance(gate, UpToZ) else gate)
    if len(matrix) != logical or matrix.shape[1] > logical:
        raise ValueError(
            f"gate must have shape ({logical}, {logical}), the size of the code, or be the first columns of such a "
            f"gate, got {matrix.shape}"
        )
    columns = check.isometry("gate", matrix, "unitary, or the first columns of a unitary")
    start = encoding._replace(states=encoding.states[:, : columns.shape[1] * encoding.gauge])
    return Target(start, encoding, columns, isinstance(gate, UpToZ))
