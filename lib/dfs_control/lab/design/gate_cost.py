"""Coherent error plus second-order noise error of a shaped pulse on a code, in one case of the conditions.

W_k is the propagator up to step k, in the frame of that step's RF, and V is the code's isometry. A small change of the
RF in step j turns everything after it, W → W (1 + Θ_j), where Θ_j = W_j† D W_j and D = U† dU for that step alone.

The coherent error is |r|², with r = (exp(-iφ) W V - V gate) / √m at the best global phase φ, or for a subsystem the
best unitary on the gauge. That is 2 (1 - √F), which is 1 - F near a good gate and, unlike it, still slopes where F = 0.
The Jacobian of r is made of the Θ_j V.

The noise error is Σ G_kl Re <A_k, A_l>, where A_k is `off_gauge` of W_k† Z̄ W_k V, and Z̄ is the generator integrated over
a step. With the field Φ_k = 2 Σ_l G_kl A_l and its past Y_k = Σ_(l ≤ k) G_kl A_l / G_kk, step j changes that error by

    Re <Σ_(k > j) W_k† Z̄ W_k Φ_k, Θ_j V> / √m  -  Re <Y_j, Θ_j Φ_j>  +  Re <Φ_j, W_j† dZ̄ W_j V> / √m.

The middle term is short because pairs k, l that both come after j turn together. Only W is ever d×d.

Relaxation adds ∫ Σ γ (1 - <σ>²) dt, for each Pauli operator σ of each spin, averaged over the code. So a pulse loses
less for as long as it keeps a spin polarised, or in the gauge: <σ>² stands for the fidelity of σ W V with W V. That
change has the form of the first term above.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from dfs_control.lab.design.shaper import Shaping
from dfs_control.model.checks import Array
from dfs_control.model.conditions import Case
from dfs_control.model.encoding import Encoding, on_gauge
from dfs_control.model.noise import held_amplitude
from dfs_control.model.operators import single_paulis
from dfs_control.solvers.shared.linalg import (
    Interpolant,
    chebyshev_basis,
    chebyshev_size,
    dagger,
    expm,
    mix,
    running_products,
)
from dfs_control.solvers.shared.relaxation import pauli_rates
from dfs_control.solvers.shared.second_order import exponential_convolution, step_integral
from dfs_control.solvers.shared.steps import frame_hamiltonians


class _Coupling(NamedTuple):
    """The sources that share one generator, which is scaled to a size of one."""

    integral: Array  # the table of Z̄; (terms, d, d)
    slopes: Array  # the table of dZ̄, along the RF and across it; (terms, 2d, d)
    sources: list[tuple[float, float]]  # for each, G_kk and the step in correlation times


class GateCost:
    """All that one step does is a smooth function of its amplitude, and is tabulated as Chebyshev coefficients."""

    def __init__(self, case: Case, encoding: Encoding, target: Encoding, shaper: Shaping, dtype: type) -> None:
        step, peak_hz = shaper.step, shaper.peak_hz
        before, after = (expm(-1j * time * case.system.hamiltonian) for time in shaper.margins)
        spins, precision = case.system.spins, np.finfo(dtype)
        self.isometry: Array = (before @ encoding.states).astype(dtype)
        self.start = Encoding(self.isometry, encoding.gauge)
        self.target = Encoding((dagger(after) @ target.states).astype(dtype), encoding.gauge)
        (x, self.z), self.step, self.peak_hz, self.real = case.system.rf_operators, step, peak_hz, precision.dtype
        terms = chebyshev_size(math.pi * spins * case.rf_scale * peak_hz * step, float(precision.eps))
        self._amplitudes = Interpolant.points(terms, peak_hz)
        self._eigensystems = energies, vectors = np.linalg.eigh(
            frame_hamiltonians(case.system, case.rf_scale * self._amplitudes, 0.0)
        )
        self.unitary = self._table(vectors * np.exp(-1j * step * energies)[:, None] @ vectors.swapaxes(1, 2))
        x_and_y = [self._integral(x), self._integral(self._by_phase(x))]
        self.turns = self._table(-2j * np.pi * case.rf_scale * np.concatenate(x_and_y, axis=1))  # D; (terms, 2d, d)
        alike: dict[tuple[float, ...], list[tuple[float, float]]] = {}
        for source in case.sources:
            decay, generator = source.rate * step, tuple((source.generator / source.spread).round(12))
            alike.setdefault(generator, []).append(((source.spread * step * held_amplitude(decay)) ** 2, decay))
        self.couplings = [self._coupling(np.diag(generator), sources) for generator, sources in alike.items()]
        rates = pauli_rates(case.system).ravel()
        self.paulis: Array = single_paulis(spins)[rates > 0].astype(dtype)  # (kinds, d, d)
        self.losses = (step * rates[rates > 0]).astype(self.real)  # γ × step, for each of them
        self.relaxation = float(rates.sum()) * (shaper.steps * step + sum(shaper.margins))  # if none of it is harmless

    def _table(self, values: Array) -> Array:
        return Interpolant(values, self.peak_hz).coefficients.astype(self.isometry.dtype)

    def _integral(self, operator: Array) -> Array:
        return step_integral(*self._eigensystems, operator, self.step)

    def _by_phase(self, operator: Array) -> Array:
        """-i [Z, operator]: how it changes with the phase of the RF."""
        return -1j * np.subtract.outer(self.z, self.z) * operator

    def _coupling(self, generator: Array, sources: list[tuple[float, float]]) -> _Coupling:
        z_bar = self._integral(generator) / self.step
        along = np.polynomial.chebyshev.chebder(Interpolant(z_bar, self.peak_hz).coefficients, scl=2 / self.peak_hz)
        across = self._table(self._by_phase(z_bar) / self._amplitudes[:, None, None])
        slopes = np.concatenate([np.pad(along, ((0, 1), (0, 0), (0, 0))), across], axis=1, dtype=across.dtype)
        return _Coupling(self._table(z_bar), slopes, sources)


class _Noise(NamedTuple):
    """The noise error of one coupling, and what its gradient needs."""

    error: float
    integrals: Array  # Z̄ in each step; (steps, d, d)
    harmless: Array  # the B that `off_gauge` takes out; (steps, g, g)
    fields: list[Array]  # Φ of each source; (steps, d, m)
    pasts: list[Array]  # Y of each source


def _toggled(propagators: Array, states: Array) -> Array:
    """W† x for each step, without copying W."""
    return np.ascontiguousarray(dagger(dagger(states) @ propagators))


def _real_overlaps(bras: Array, kets: Array) -> Array:
    """Re <bra, ket> for bras (steps, d, m) and, for each, a pair of kets (steps, 2d, m); shape (steps, 2)."""
    steps, real = len(bras), bras.real.dtype
    return np.einsum("kx,kqx->kq", bras.reshape(steps, -1).view(real), kets.reshape(steps, 2, -1).view(real))


def _from_later_steps(kicks: Array, turned: Array) -> Array:
    """Re <Σ_(k > j) kicks_k, Θ_j V>; shape (steps, 2)."""
    return _real_overlaps(kicks.sum(axis=0) - np.cumsum(kicks, axis=0), turned)


class Evolution:
    """One waveform, of complex amplitudes a exp(iφ) in Hz, under a `GateCost`: its `error` and its `residual` r."""

    def __init__(self, cost: GateCost, waveform: Array) -> None:
        self.cost, self.rf_phases, (d, m) = cost, np.angle(waveform), cost.isometry.shape
        self.basis = chebyshev_basis(np.abs(waveform), cost.peak_hz, len(cost.unitary)).astype(cost.real)
        products = self._products()
        self.propagators = products[:-1]  # W; (steps, d, d)
        self.states = (self.propagators.reshape(-1, d) @ cost.isometry).reshape(-1, d, m)  # W V
        self.final, reached = products[-1], products[-1] @ cost.isometry
        left, _, right = np.linalg.svd(cost.target.gauge_part(reached))
        self.undone = dagger(left @ right)  # the best global phase, or unitary on the gauge
        miss = (on_gauge(reached, self.undone) - cost.target.states) / math.sqrt(m)
        self.residual = miss.ravel().view(cost.real).astype(float)
        self.noises = [self._noise(coupling) for coupling in cost.couplings]
        self.error = float(self.residual @ self.residual) + sum(noise.error for noise in self.noises)
        if cost.relaxation:
            self.error += cost.relaxation - self._spared()

    def _spared(self) -> float:
        """Σ γ <σ>² dt. It keeps σ W V, of shape (steps, kinds·g, d·l), and the gauge parts <σ>, (steps, kinds·g, g)."""
        cost, (steps, d, _), gauge = self.cost, self.states.shape, self.cost.start.gauge
        flipped = (cost.paulis.reshape(-1, d) @ self.states).reshape(steps, len(cost.paulis), -1, gauge)
        self.flipped = flipped.swapaxes(2, 3).reshape(steps, len(cost.paulis) * gauge, -1)
        self.polarisations = self.flipped @ self.states.conj().reshape(steps, -1, gauge) / cost.start.logical
        self.losses = np.repeat(cost.losses, gauge) / gauge
        return float((np.abs(self.polarisations) ** 2).sum(axis=(0, 2), dtype=float) @ self.losses)

    def _products(self) -> Array:
        """W before each step and, in the rotating frame, after the last; shape (steps + 1, d, d)."""
        angles = np.outer(np.diff(self.rf_phases, prepend=0, append=0), self.cost.z).astype(self.cost.real)
        to_next_frame = np.cos(angles) + 1j * np.sin(angles)  # diagonals; (steps + 1, d)
        unitaries = mix(self.basis, self.cost.unitary)
        unitaries *= to_next_frame[1:, :, None]
        return running_products(unitaries, np.diag(to_next_frame[0]))

    def _noise(self, coupling: _Coupling) -> _Noise:
        start, integrals = self.cost.start, mix(self.basis, coupling.integral)
        kicks = _toggled(self.propagators, integrals @ self.states)
        signals = start.off_gauge(kicks).reshape(len(kicks), -1).view(self.cost.real)  # A; (steps, 2dm)
        error, fields, pasts = 0.0, [], []
        for variance, decay in coupling.sources:
            past, future = (
                exponential_convolution(signals, decay)[1:],
                exponential_convolution(signals[::-1], decay)[-2::-1],
            )
            field = 2 * variance * (past + math.exp(-decay) * future)
            error += float(np.einsum("kx,kx->k", signals, field).sum(dtype=float)) / 2
            fields.append(field.view(kicks.dtype).reshape(kicks.shape))
            pasts.append(past.view(kicks.dtype).reshape(kicks.shape))
        return _Noise(error, integrals, start.gauge_part(kicks), fields, pasts)

    def _noise_gradient(self, coupling: _Coupling, noise: _Noise, turns: Array, turned: Array) -> Array:
        """The three terms above, from D and Θ V; shape (steps, 2)."""
        fields, pasts = ([self.propagators @ x for x in stacks] for stacks in (noise.fields, noise.pasts))  # W Φ, W Y
        field, toggled_field = reduce(np.add, fields), reduce(np.add, noise.fields)  # of all sources
        kicked = _toggled(self.propagators, noise.integrals @ field) - on_gauge(toggled_field, noise.harmless)
        from_later_steps = _from_later_steps(kicked, turned)
        across_this_step = sum(_real_overlaps(y, turns @ phi) for y, phi in zip(pasts, fields, strict=True))
        within_this_step = _real_overlaps(field, mix(self.basis, coupling.slopes) @ self.states)
        return (from_later_steps + within_this_step) / math.sqrt(self.states.shape[2]) - across_this_step

    def _relaxation_gradient(self, turned: Array) -> Array:
        weights = -4 * self.losses[:, None] * self.polarisations.conj() / self.cost.start.logical
        fields = (self.flipped.swapaxes(1, 2) @ weights).reshape(self.states.shape)
        return _from_later_steps(_toggled(self.propagators, fields), turned)

    def slopes(self) -> tuple[Array, Array]:
        """How `error` and `residual` change with Re and Im of each amplitude; shapes (steps, 2) and (steps, 2, 2dm)."""
        (steps, d, m), real = self.states.shape, self.cost.real
        turns = mix(self.basis, self.cost.turns)  # D, along the RF and across it; (steps, 2d, d)
        turned = _toggled(self.propagators[:, None], (turns @ self.states).reshape(steps, 2, d, m))  # Θ V
        jacobian = (
            on_gauge(self.final @ self.cost.start.off_gauge(turned), self.undone).reshape(2 * steps, -1).view(real)
        )
        gradient = 2 * (jacobian @ self.residual.astype(real)).reshape(steps, 2)
        for coupling, noise in zip(self.cost.couplings, self.noises, strict=True):
            gradient += self._noise_gradient(coupling, noise, turns, turned)
        if self.cost.relaxation:
            gradient += self._relaxation_gradient(turned)
        cos, sin = np.cos(self.rf_phases), np.sin(self.rf_phases)
        from_rf_frame = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1).astype(real, order="C")
        return (from_rf_frame @ gradient[:, :, None])[:, :, 0], from_rf_frame @ jacobian.reshape(steps, 2, -1)
