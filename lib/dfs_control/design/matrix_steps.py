"""The steps of any waveform under any noise, for `gate_cost`. Each is seen in the eigenbasis of its Hamiltonian.

There an operator O turns as O(t)_ab = O_ab exp(i (E_a - E_b) t), so its integrals over the step are closed forms. The
change of Z̄ with a control is the mean of [Z(t), D(t)], which takes a quadrature. If the noise is on that control, Z
changes too.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from dfs_control.design.controls import Controls
from dfs_control.model.checks import Array
from dfs_control.solvers.shared.dynamics import Dynamics
from dfs_control.solvers.shared.linalg import dagger, running_products
from dfs_control.solvers.shared.sectors import without_constants

_SPARE_NODES = 3  # of the quadrature, beyond one for each two radians of the widest transition


def real_overlaps(bras: Array, kets: Array) -> Array:
    """Re <bra, ket> for a stack of n bras and, for each, any number q of kets of its size; shape (n, q)."""
    real = bras.real.dtype
    flat = np.ascontiguousarray(bras).reshape(len(bras), -1).view(real)
    return np.einsum("kx,kqx->kq", flat, np.ascontiguousarray(kets).view(real).reshape(len(bras), -1, flat.shape[1]))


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


class Steps(ABC):
    """The matrices of one waveform. Each step may have its own frame, and its own directions for the controls."""

    propagators: Array  # W, into the frame of each step; (steps, d, d)
    for_jumps: Array  # W, into a frame in which the jumps have their usual form
    final: Array  # W after the last step; (d, d)
    means: list[Array]  # Z̄ of each coupling; (steps, d, d)

    @abstractmethod
    def turns(self) -> Array:
        """D for each direction; shape (steps, directions·d, d)."""

    @abstractmethod
    def mean_slopes(self, fields: list[Array], states: Array) -> Array:
        """Re <field, dZ̄ states>, summed over the couplings; shape (steps, directions). It comes after `turns`."""

    def by_controls(self, slopes: Array) -> Array:
        """Derivatives (steps, controls, k), from those along the directions."""
        return slopes


class MatrixSteps(Steps):
    """The first two arguments are `linear_parts`: (1 + controls, d, d) and (1 + controls, couplings, d, d)."""

    def __init__(self, hamiltonians: Array, noise_parts: Array, step: float, waveform: Array) -> None:
        self.dtype = dtype = noise_parts.dtype
        self.control_parts = hamiltonians[1:].astype(dtype)
        self.noise_on_controls = noise_parts[1:]
        self.step = step
        amplitudes = np.insert(waveform, 0, 1, axis=1)
        self.energies, vectors = np.linalg.eigh(np.tensordot(amplitudes, hamiltonians, 1))
        self.vectors = vectors = vectors.astype(dtype)
        self.adjoints = adjoints = np.ascontiguousarray(dagger(vectors))
        unitaries = (vectors * self._phases(-step)[:, None]) @ adjoints
        products = running_products(unitaries, np.eye(len(vectors[0]), dtype=dtype))
        self.for_jumps = products[:-1]
        self.propagators = adjoints @ self.for_jumps
        self.final = products[-1]
        self.mean_turn = self._mean_turn(step)
        operators = np.tensordot(amplitudes.astype(dtype), noise_parts, 1)
        self.operators = self._in_eigenbasis(operators)  # (steps, couplings, d, d)
        self.means = list((self.operators * self.mean_turn[:, None]).swapaxes(0, 1))

    def _phases(self, time: float) -> Array:
        return np.exp(1j * time * self.energies).astype(self.dtype)

    def _mean_turn(self, time: float) -> Array:
        """The mean of exp(i (E_a - E_b) t) up to this time; shape (steps, d, d)."""
        halves = self._phases(time / 2)
        gaps = (self.energies[..., None] - self.energies[:, None]).astype(halves.real.dtype)
        return halves[..., None] * halves.conj()[:, None] * np.sinc(gaps * (time / 2 / np.pi))

    def _in_eigenbasis(self, operators: Array) -> Array:
        return self.adjoints[:, None] @ operators @ self.vectors[:, None]

    def turns(self) -> Array:
        self.controls = self._in_eigenbasis(self.control_parts)
        turns = -1j * self.step * self.controls * self.mean_turn[:, None]
        return turns.reshape(len(turns), -1, turns.shape[-1])

    def mean_slopes(self, fields: list[Array], states: Array) -> Array:
        """Re <Φ, [Z(t), D(t)] ψ> is Re Tr(D(t) K(t)), where K = Σ ψ (Z Φ)† - Z ψ Φ† over the couplings."""
        step = self.step
        stacked = np.stack(fields, axis=1)  # (steps, couplings, d, m)
        radians = step * np.ptp(self.energies, axis=1).max()
        nodes, weights = np.polynomial.legendre.leggauss(_SPARE_NODES + math.ceil(radians / 2))
        weighted = np.zeros_like(self.mean_turn)  # the sum over nodes of the conjugate of D Kᵀ, less the control
        for time, weight in zip((step * (nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True):
            phases = self._phases(time)[..., None]
            on_fields = phases * (self.operators @ (phases.conj()[:, None] * stacked)).sum(axis=1)
            on_states = phases[:, None] * (self.operators @ (phases.conj() * states)[:, None])
            adjoint = on_fields @ dagger(states) - (stacked @ dagger(on_states)).sum(axis=1)  # K†
            weighted += (1j * time * weight) * self._mean_turn(time).conj() * adjoint
        slopes = real_overlaps(weighted, self.controls)
        for control, coupling in np.argwhere(self.noise_on_controls.any(axis=(2, 3))):
            change = self.adjoints @ self.noise_on_controls[control, coupling] @ self.vectors * self.mean_turn
            slopes[:, control] += real_overlaps(fields[coupling], change @ states)[:, 0]
        return slopes
