"""Coherent error plus second-order noise error of a shaped pulse on a code, with its analytic gradient.

With W_k the propagator up to step k in that step's RF frame, and Z̄(a) the noise generator integrated over a step
in the step's own toggling frame, the code's states feel A_k = W_k† Z̄ W_k V, less its trace part, and the noise
error is Σ G_kl Re <A_k, A_l> / m. Exponential G makes the sum over l two recursive filters. Changing step k turns
everything after it by one generator, so one running sum from the end gives every derivative.
"""

import math

import numpy as np

from .._checks import Array
from ..noise import Source, held_amplitude
from ..operators import total_x, total_z
from ..solvers.shared.linalg import Interpolant, chebyshev_size, dagger, mix, running_products
from ..solvers.shared.steps import frame_hamiltonians
from ..spins import SpinSystem


def step_integral(energies: Array, vectors: Array, operator: Array, duration: Array | float) -> Array:
    """∫ exp(iHt) O exp(-iHt) dt over the duration, for a stack of real H given by their eigensystems."""
    turn = (energies[:, :, None] - energies[:, None, :]) * duration / 2
    transposed = vectors.swapaxes(1, 2)
    return (
        vectors @ (transposed @ operator @ vectors * np.exp(1j * turn) * np.sinc(turn / np.pi) * duration) @ transposed
    )


class GateCost:
    """The cost at one RF scale and carrier offset, as a function of the complex amplitudes a exp(iφ) in Hz."""

    def __init__(
        self,
        system: SpinSystem,
        isometry: Array,
        gate: Array,
        sources: list[Source],
        step: float,
        peak_hz: float,
        scale: float = 1.0,
        offset_hz: float = 0.0,
    ) -> None:
        self.isometry, self.target, self.peak_hz, self.z = isometry, isometry @ gate, peak_hz, total_z(system.spins)
        points = Interpolant.points(chebyshev_size(math.pi * system.spins * peak_hz * scale * step), peak_hz)
        energies, vectors = np.linalg.eigh(frame_hamiltonians(system, points * scale, offset_hz))
        unitaries = vectors * np.exp(-1j * step * energies)[:, None] @ vectors.swapaxes(1, 2)
        self.unitary = Interpolant(unitaries, peak_hz)
        # U† dU for a change of amplitude and of phase
        by_amplitude = -2j * np.pi * scale * step_integral(energies, vectors, total_x(system.spins), step)
        by_phase = -1j * (dagger(unitaries) @ (self.z[:, None] * unitaries) - np.diag(self.z))
        tables = [Interpolant(values, peak_hz).coefficients.swapaxes(1, 2) for values in (by_amplitude, by_phase)]
        self.generators = _real_part_rows(np.concatenate(tables))
        self.noise = []
        for source in sources:
            x = source.rate * step
            table = Interpolant(
                held_amplitude(x) * step_integral(energies, vectors, np.diag(source.generator), step), peak_hz
            )
            slope = np.polynomial.chebyshev.chebder(table.coefficients, scl=2 / peak_hz)
            self.noise.append((math.exp(-x), table, slope))

    def __call__(self, waveform: Array) -> tuple[float, Array]:
        """The cost, and its gradient as ∂/∂Re + i ∂/∂Im."""
        v, z, (d, m), steps = self.isometry, self.z, self.isometry.shape, len(waveform)
        amplitudes, phases = np.maximum(np.abs(waveform), 1e-7 * self.peak_hz), np.angle(waveform)
        basis = self.unitary.basis(amplitudes)
        unitaries = mix(basis, self.unitary.coefficients)
        unitaries *= np.exp(1j * np.outer(np.diff(phases, append=0), z))[:, :, None]
        products = running_products(unitaries, np.diag(np.exp(1j * phases[0] * z)))
        w, last = products[:-1], products[-1]
        w_dagger = w.conj().swapaxes(1, 2)
        overlap = np.vdot(self.target, last @ v) / m
        cost = 1 - abs(overlap) ** 2
        # The cost changes by Re Tr(Θ pull[k]) when all that follows step k is turned by Θ.
        pull = np.zeros((steps + 1, d, d), dtype=complex)
        pull[-1] = -2 / m * overlap.conjugate() * v @ dagger(self.target) @ last
        by_amplitude, by_phase = np.zeros(steps), np.zeros(steps)
        states = (w.reshape(-1, d) @ v).reshape(steps, d, m)
        for decay, table, slope in self.noise:
            z_bar = mix(basis, table.coefficients)
            kicked = z_bar @ states
            felt = w_dagger @ kicked
            centred = felt.reshape(steps, -1) - np.outer(felt.reshape(steps, -1) @ v.conj().ravel() / m, v)
            flat = centred.view(float)
            filtered = _correlate(flat, decay)
            cost += np.vdot(flat, filtered) / m
            field = (2 / m * filtered).view(complex).reshape(steps, d, m)
            field_now = w @ field
            field_kicked = z_bar @ field_now
            left = np.concatenate([np.broadcast_to(v, felt.shape), -felt], axis=2)
            pull[:-1] += left @ dagger(np.concatenate([w_dagger @ field_kicked, field], axis=2))
            by_amplitude += np.einsum(
                "kad,kad->k", field_now.view(float), (mix(basis[:, :-1], slope) @ states).view(float)
            )
            by_phase += (field_now.conj() * kicked - field_kicked.conj() * states).imag.sum(axis=2) @ z
        for k in range(steps - 1, 0, -1):
            pull[k] += pull[k + 1]
        traces = ((w @ pull[1:] @ w_dagger).reshape(steps, -1).view(float) @ self.generators.T).reshape(steps, 2, -1)
        by_amplitude += np.einsum("kp,kp->k", traces[:, 0], basis)
        by_phase += np.einsum("kp,kp->k", traces[:, 1], basis)
        return float(cost), (by_amplitude + 1j * by_phase / amplitudes) * np.exp(1j * phases)


def _real_part_rows(matrices: Array) -> Array:
    """Rows r such that r · (M viewed as reals) = Re Σ matrix_ab M_ab."""
    return np.ascontiguousarray(matrices.conj()).reshape(len(matrices), -1).view(float)


def _correlate(rows: Array, decay: float) -> Array:
    """Σ_l decay^|k - l| rows[l], by one filter forwards and one backwards."""
    from scipy.signal import lfilter

    backwards = lfilter([0, decay], [1, -decay], rows[::-1], axis=0)[::-1]
    return np.ascontiguousarray(lfilter([1], [1, -decay], rows, axis=0) + backwards)
