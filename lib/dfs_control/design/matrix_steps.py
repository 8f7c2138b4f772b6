"""The steps of any waveform under any noise, for `gate_cost`. Each is seen in the eigenbasis of its Hamiltonian.

There an operator O turns as O(t)_ab = O_ab exp(i (E_a - E_b) t), so its integrals over the step are closed forms. The
change of Z̄ with a control is the mean of [Z(t), D(t)], which takes a quadrature. If the noise is on that control, Z
changes too.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.design.controls import Controls
from dfs_control.model.checks import Array
from dfs_control.solvers.shared.dynamics import Dynamics
from dfs_control.solvers.shared.linalg import dagger, real_overlaps, running_products
from dfs_control.solvers.shared.sectors import without_constants

_SPARE_NODES = 3  # of the quadrature, beyond one for each two radians of the widest transition


def linear_parts(dynamics: Dynamics, controls: Controls) -> Array:
    """H and then each noise operator at rest, and what each Hz of each control adds to them.

    The shape is (1 + controls, 1 + couplings, d, d). H is in rad/s, and is less its mean on each sector.
    """
    values = []
    for amplitudes_hz in np.eye(1 + len(controls.names))[:, 1:] * controls.peak_hz:
        segment = dynamics.segment(controls.step(1.0, amplitudes_hz))
        hamiltonian = without_constants(dynamics.hamiltonians(segment)[0], dynamics.sectors)
        values.append([hamiltonian, *dynamics.noise_operators(segment)])
    at_rest, *driven = np.array(values, dtype=complex)
    return np.array([at_rest, *((each - at_rest) / controls.peak_hz for each in driven)])


class MatrixModel:
    """What does not depend on the waveform. Calling it with one gives its `MatrixSteps`."""

    def __init__(self, parts: Array, couplings: list[int], step: float, rf_scale: float, dtype: type) -> None:
        parts = np.concatenate([parts[:1], rf_scale * parts[1:]])
        self.hamiltonians = parts[:, 0]  # (1 + controls, d, d)
        self.operators: Array = parts[:, 1:][:, couplings].astype(dtype)  # (1 + controls, couplings, d, d)
        self.step = step
        self.dtype = dtype

    def __call__(self, waveform: Array) -> MatrixSteps:
        return MatrixSteps(self, waveform)


class MatrixSteps:
    """The `Steps` of one waveform."""

    def __init__(self, model: MatrixModel, waveform: Array) -> None:
        self.model = model
        amplitudes = np.column_stack([np.ones(len(waveform)), waveform])
        self.energies, vectors = np.linalg.eigh(np.tensordot(amplitudes, model.hamiltonians, 1))
        self.vectors: Array = vectors.astype(model.dtype)
        self.adjoints = np.ascontiguousarray(dagger(self.vectors))
        unitaries = (self.vectors * self._phases(-model.step)[:, None]) @ self.adjoints
        products = running_products(unitaries, np.eye(len(vectors[0]), dtype=model.dtype))
        self.for_jumps = products[:-1]
        self.propagators = self.adjoints @ self.for_jumps
        self.final = products[-1]
        self.mean_turn = self._mean_turn(model.step)
        operators = np.tensordot(amplitudes.astype(model.dtype), model.operators, 1)
        self.operators = self._in_eigenbasis(operators)  # (steps, couplings, d, d)
        self.means = list((self.operators * self.mean_turn[:, None]).swapaxes(0, 1))

    def _phases(self, time: float) -> Array:
        return np.exp(1j * time * self.energies).astype(self.model.dtype)

    def _mean_turn(self, time: float) -> Array:
        """The mean of exp(i (E_a - E_b) t) up to this time; shape (steps, d, d)."""
        halves = self._phases(time / 2)
        gaps = (self.energies[:, :, None] - self.energies[:, None, :]).astype(halves.real.dtype)
        return halves[:, :, None] * halves.conj()[:, None, :] * np.sinc(gaps * (time / 2 / np.pi))

    def _in_eigenbasis(self, operators: Array) -> Array:
        return self.adjoints[:, None] @ operators @ self.vectors[:, None]

    def turns(self) -> Array:
        self.controls = self._in_eigenbasis(self.model.hamiltonians[1:].astype(self.model.dtype))
        turns = -1j * self.model.step * self.controls * self.mean_turn[:, None]
        return turns.reshape(len(turns), -1, turns.shape[-1])

    def mean_slopes(self, fields: list[Array], states: Array) -> Array:
        """Re <Φ, [Z(t), D(t)] ψ> is Re Tr(D(t) K(t)), where K = Σ ψ (Z Φ)† - Z ψ Φ† over the couplings."""
        step = self.model.step
        stacked = np.stack(fields, axis=1)  # (steps, couplings, d, m)
        radians = step * np.ptp(self.energies, axis=1).max()
        nodes, weights = np.polynomial.legendre.leggauss(_SPARE_NODES + math.ceil(radians / 2))
        weighted = np.zeros_like(self.mean_turn)  # the sum over nodes of the conjugate of D Kᵀ, less the control
        for time, weight in zip((step * (nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True):
            phases = self._phases(time)[:, :, None]
            on_fields = phases * (self.operators @ (phases.conj()[:, None] * stacked)).sum(axis=1)
            on_states = phases[:, None] * (self.operators @ (phases.conj() * states)[:, None])
            adjoint = on_fields @ dagger(states) - (stacked @ dagger(on_states)).sum(axis=1)  # K†
            weighted += (1j * time * weight) * self._mean_turn(time).conj() * adjoint
        slopes = real_overlaps(weighted, self.controls)
        for control, coupling in np.argwhere(self.model.operators[1:].any(axis=(2, 3))):
            change = self.adjoints @ self.model.operators[1 + control, coupling] @ self.vectors * self.mean_turn
            slopes[:, control] += real_overlaps(fields[coupling], change @ states)[:, 0]
        return slopes

    def by_controls(self, slopes: Array) -> Array:
        return slopes
