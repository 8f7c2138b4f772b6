"""Coherent error plus second-order noise error of a shaped pulse on a code, in one case of the conditions.

W_k is the propagator up to step k, in the frame of that step's RF, and V is the code's isometry, of shape (d, m). Its
m columns are l logical states times g gauge states. A small change of the RF in step j rotates everything after it,
W → W (1 + Θ_j), where Θ_j = W_j† D W_j and D = U† dU for that step alone.

The coherent error is |r|², with r = (exp(-iφ) W V - V gate) / √m at the best global phase φ, or for a subsystem the
best unitary on the gauge. That is 2 (1 - √F), which is 1 - F near a good gate and, unlike it, still slopes where F = 0.
The Jacobian of r is made of the Θ_j V.

The noise error is Σ G_kl Re <A_k, A_l>. G_kl is the covariance of the noise's phase in steps k and l, Z̄ is the noise's
generator averaged over a step, and A_k is W_k† Z̄ W_k V projected off the gauge. With the field Φ_k = 2 Σ_l G_kl A_l and
its past Y_k = Σ_(l ≤ k) G_kl A_l / G_kk, step j changes that error by

    Re <Σ_(k > j) W_k† Z̄ W_k Φ_k, Θ_j V> / √m  -  Re <Y_j, Θ_j Φ_j>  +  Re <Φ_j, W_j† dZ̄ W_j V> / √m.

The middle term has no sum over steps, because two steps that both come after j are rotated alike, which leaves their
overlap unchanged. Apart from the tables, only W is a d×d matrix; the other arrays are d×m.

Relaxation adds ∫ Σ γ (1 - <σ>²) dt, for each Pauli operator σ of each spin, where <σ>² stands for the fidelity of
σ W V with W V. So a pulse loses less for as long as it keeps a spin polarised, or in the gauge. The gradient of this
error has the form of the first term above.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from dfs_control.lab.design.shaper import Shaping
from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding, on_gauge
from dfs_control.model.noise import held_amplitude
from dfs_control.model.operators import single_paulis
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Case
from dfs_control.nmr.dynamics import SpinDynamics
from dfs_control.nmr.exponentials import frame_hamiltonians
from dfs_control.nmr.relaxation import pauli_rates
from dfs_control.solvers.shared.linalg import (
    Interpolant,
    chebyshev_basis,
    chebyshev_size,
    dagger,
    expm,
    mix,
    running_products,
)
from dfs_control.solvers.shared.second_order import exponential_convolution, step_integral

_GENERATOR_DIGITS = 12  # sources whose scaled generators agree to so many decimals share their tables


class _Coupling(NamedTuple):
    """The noise sources that share one generator, which is scaled to a size of one."""

    integral: Array  # the table of Z̄; (terms, d, d)
    slopes: Array  # the table of dZ̄, along the RF and across it; (terms, 2d, d)
    sources: list[tuple[float, float]]  # for each, G_kk and the step in correlation times


def _sources_by_generator(case: Case, step: float) -> dict[tuple[float, ...], list[tuple[float, float]]]:
    """The `sources` of each `_Coupling`, under the diagonal of its generator."""
    groups: dict[tuple[float, ...], list[tuple[float, float]]] = {}
    dynamics = SpinDynamics(case.system, Sequence(), case.noise)
    assert dynamics.diagonals is not None
    for source in dynamics.sources:
        decay = source.rate * step
        variance = (source.spread * step * held_amplitude(decay)) ** 2
        generator = tuple((source.rms * dynamics.diagonals[source.coupling] / source.spread).round(_GENERATOR_DIGITS))
        groups.setdefault(generator, []).append((variance, decay))
    return groups


class GateCost:
    """The part of the cost that does not depend on the waveform.

    In the frame of its RF, all that a step does is a smooth function of its amplitude. Each such function is stored as
    a table of Chebyshev coefficients, for amplitudes from 0 to the peak.
    """

    def __init__(self, case: Case, encoding: Encoding, target: Encoding, shaper: Shaping, dtype: type) -> None:
        system = case.system
        precision = np.finfo(dtype)
        self.real = precision.dtype
        self.step = shaper.step
        self.peak_hz = shaper.peak_hz

        # The free evolution before and after the steps is absorbed into the initial states and the target.
        before, after = (expm(-1j * time * system.hamiltonian) for time in shaper.margins)
        self.isometry: Array = (before @ encoding.states).astype(dtype)
        self.start = Encoding(self.isometry, encoding.gauge)
        self.target = Encoding((dagger(after) @ target.states).astype(dtype), encoding.gauge)

        x, self.z = system.rf_operators  # X, and the diagonal of Z
        largest_angle = math.pi * system.spins * case.rf_scale * self.peak_hz * self.step
        terms = chebyshev_size(largest_angle, float(precision.eps))
        self._amplitudes = Interpolant.points(terms, self.peak_hz)
        self._eigensystems = np.linalg.eigh(frame_hamiltonians(system, case.rf_scale * self._amplitudes, 0.0))
        energies, vectors = self._eigensystems
        unitaries = vectors * np.exp(-1j * self.step * energies)[:, None] @ vectors.swapaxes(1, 2)
        self.unitary = self._table(unitaries)  # U; (terms, d, d)
        x_and_y = np.concatenate([self._integral(x), self._integral(self._by_phase(x))], axis=1)
        self.turns = self._table(-2j * np.pi * case.rf_scale * x_and_y)  # D, along the RF and across it; (terms, 2d, d)

        groups = _sources_by_generator(case, self.step)
        self.couplings = [self._coupling(np.diag(generator), sources) for generator, sources in groups.items()]

        rates = pauli_rates(system).ravel()
        duration = shaper.steps * self.step + sum(shaper.margins)
        self.paulis: Array = single_paulis(system.spins)[rates > 0].astype(dtype)  # each σ with γ > 0; (paulis, d, d)
        self.losses = (self.step * rates[rates > 0]).astype(self.real)  # γ × step, for each of them
        self.relaxation = float(rates.sum()) * duration  # the relaxation error if every <σ> is 0

    def _table(self, values: Array) -> Array:
        """The Chebyshev coefficients of a function, from its values at the tabulated amplitudes."""
        return Interpolant(values, self.peak_hz).coefficients.astype(self.isometry.dtype)

    def _integral(self, operator: Array) -> Array:
        """∫ U(t)† operator U(t) dt over one step, at each tabulated amplitude."""
        return step_integral(*self._eigensystems, operator, self.step)

    def _by_phase(self, operator: Array) -> Array:
        """-i [Z, operator], which is the operator's derivative by the phase of the RF."""
        return -1j * np.subtract.outer(self.z, self.z) * operator

    def _coupling(self, generator: Array, sources: list[tuple[float, float]]) -> _Coupling:
        z_bar = self._integral(generator) / self.step
        coefficients = Interpolant(z_bar, self.peak_hz).coefficients
        along = np.polynomial.chebyshev.chebder(coefficients, scl=2 / self.peak_hz)
        along = np.pad(along, ((0, 1), (0, 0), (0, 0)))  # The derivative has one term fewer.
        across = self._table(self._by_phase(z_bar) / self._amplitudes[:, None, None])
        slopes = np.concatenate([along, across], axis=1, dtype=across.dtype)
        return _Coupling(self._table(z_bar), slopes, sources)


class _Noise(NamedTuple):
    """The noise error of one coupling, and what its gradient needs."""

    error: float
    integrals: Array  # Z̄ in each step; (steps, d, d)
    gauge_parts: Array  # the part of W† Z̄ W V that acts on the gauge alone, and does no harm; (steps, g, g)
    fields: list[Array]  # Φ of each source; (steps, d, m)
    pasts: list[Array]  # Y of each source; (steps, d, m)


def _to_toggling_frame(propagators: Array, states: Array) -> Array:
    """W† states for each step, without copying W."""
    return np.ascontiguousarray(dagger(dagger(states) @ propagators))


def _real_overlaps(bras: Array, kets: Array) -> Array:
    """Re <bra, ket> for bras (steps, d, m) and, for each, a pair of kets (steps, 2d, m); shape (steps, 2)."""
    steps = len(bras)
    real = bras.real.dtype
    return np.einsum("kx,kqx->kq", bras.reshape(steps, -1).view(real), kets.reshape(steps, 2, -1).view(real))


def _from_later_steps(terms: Array, theta_v: Array) -> Array:
    """Re <Σ_(k > j) terms_k, Θ_j V> for each step j; shape (steps, 2)."""
    return _real_overlaps(terms.sum(axis=0) - np.cumsum(terms, axis=0), theta_v)


class Evolution:
    """One waveform, of complex amplitudes a exp(iφ) in Hz, under a `GateCost`: its `error` and its `residual` r.

    This is the inner loop of the search. Complex arrays are viewed as real ones of twice the length, without a copy,
    wherever only the real part of an overlap is needed.
    """

    def __init__(self, cost: GateCost, waveform: Array) -> None:
        d, m = cost.isometry.shape
        self.cost = cost
        self.rf_phases = np.angle(waveform)
        self.basis = chebyshev_basis(np.abs(waveform), cost.peak_hz, len(cost.unitary)).astype(cost.real)
        products = self._products()
        self.propagators = products[:-1]  # W; (steps, d, d)
        self.states = (self.propagators.reshape(-1, d) @ cost.isometry).reshape(-1, d, m)  # W V
        self.final = products[-1]

        reached = self.final @ cost.isometry
        left, _, right = np.linalg.svd(cost.target.gauge_part(reached))
        self.gauge_correction = dagger(left @ right)  # the best global phase, or unitary on the gauge
        miss = (on_gauge(reached, self.gauge_correction) - cost.target.states) / math.sqrt(m)
        self.residual = miss.ravel().view(cost.real).astype(float)

        self.noises = [self._noise(coupling) for coupling in cost.couplings]
        self.error = float(self.residual @ self.residual) + sum(noise.error for noise in self.noises)
        if cost.relaxation:
            gauge = cost.start.gauge
            self.flipped, self.polarisations = self._pauli_expectations()
            self.losses = np.repeat(cost.losses, gauge) / gauge
            squares = (np.abs(self.polarisations) ** 2).sum(axis=(0, 2), dtype=float)
            self.error += cost.relaxation - float(squares @ self.losses)

    def _pauli_expectations(self) -> tuple[Array, Array]:
        """σ W V, of shape (steps, paulis·g, d·l), and <σ> as a matrix on the gauge, of shape (steps, paulis·g, g)."""
        steps, d, _ = self.states.shape
        paulis = self.cost.paulis
        gauge = self.cost.start.gauge
        flipped = (paulis.reshape(-1, d) @ self.states).reshape(steps, len(paulis), -1, gauge)
        flipped = flipped.swapaxes(2, 3).reshape(steps, len(paulis) * gauge, -1)
        polarisations = flipped @ self.states.conj().reshape(steps, -1, gauge) / self.cost.start.logical
        return flipped, polarisations

    def _products(self) -> Array:
        """W before each step and, in the rotating frame, after the last; shape (steps + 1, d, d)."""
        phase_jumps = np.diff(self.rf_phases, prepend=0, append=0)
        angles = np.outer(phase_jumps, self.cost.z).astype(self.cost.real)
        to_next_frame = np.cos(angles) + 1j * np.sin(angles)  # diagonals; (steps + 1, d)
        unitaries = mix(self.basis, self.cost.unitary)
        unitaries *= to_next_frame[1:, :, None]
        return running_products(unitaries, np.diag(to_next_frame[0]))

    def _noise(self, coupling: _Coupling) -> _Noise:
        """G_kl falls exponentially with |k - l|, so the sums over l are two exponential convolutions."""
        start = self.cost.start
        integrals = mix(self.basis, coupling.integral)
        toggled = _to_toggling_frame(self.propagators, integrals @ self.states)  # W† Z̄ W V
        projected = start.off_gauge(toggled).reshape(len(toggled), -1).view(self.cost.real)  # A; (steps, 2dm)
        error = 0.0
        fields = []
        pasts = []
        for variance, decay in coupling.sources:
            past = exponential_convolution(projected, decay)[1:]  # from the steps l ≤ k
            future = exponential_convolution(projected[::-1], decay)[-2::-1]  # from the steps l > k
            field = 2 * variance * (past + math.exp(-decay) * future)
            error += float(np.einsum("kx,kx->k", projected, field).sum(dtype=float)) / 2
            fields.append(field.view(toggled.dtype).reshape(toggled.shape))
            pasts.append(past.view(toggled.dtype).reshape(toggled.shape))
        return _Noise(error, integrals, start.gauge_part(toggled), fields, pasts)

    def _noise_gradient(self, coupling: _Coupling, noise: _Noise, turns: Array, theta_v: Array) -> Array:
        """The three terms in the module's docstring, from D and Θ V; shape (steps, 2)."""
        m = self.states.shape[2]
        fields = [self.propagators @ field for field in noise.fields]  # W Φ of each source
        pasts = [self.propagators @ past for past in noise.pasts]  # W Y of each source
        total_field = reduce(np.add, fields)  # Unlike sum(), this does not copy the array of a single source.
        toggled_field = reduce(np.add, noise.fields)
        terms = _to_toggling_frame(self.propagators, noise.integrals @ total_field)
        terms -= on_gauge(toggled_field, noise.gauge_parts)
        from_later_steps = _from_later_steps(terms, theta_v)
        across_this_step = sum(_real_overlaps(past, turns @ field) for past, field in zip(pasts, fields, strict=True))
        within_this_step = _real_overlaps(total_field, mix(self.basis, coupling.slopes) @ self.states)
        return (from_later_steps + within_this_step) / math.sqrt(m) - across_this_step

    def _relaxation_gradient(self, theta_v: Array) -> Array:
        weights = -4 * self.losses[:, None] * self.polarisations.conj() / self.cost.start.logical
        fields = (self.flipped.swapaxes(1, 2) @ weights).reshape(self.states.shape)
        return _from_later_steps(_to_toggling_frame(self.propagators, fields), theta_v)

    def slopes(self) -> tuple[Array, Array]:
        """How `error` and `residual` change with Re and Im of each amplitude; shapes (steps, 2) and (steps, 2, 2dm)."""
        steps, d, m = self.states.shape
        real = self.cost.real
        turns = mix(self.basis, self.cost.turns)  # D, along the RF and across it; (steps, 2d, d)
        theta_v = _to_toggling_frame(self.propagators[:, None], (turns @ self.states).reshape(steps, 2, d, m))
        jacobian = on_gauge(self.final @ self.cost.start.off_gauge(theta_v), self.gauge_correction)
        jacobian = jacobian.reshape(2 * steps, -1).view(real)
        gradient = 2 * (jacobian @ self.residual.astype(real)).reshape(steps, 2)
        for coupling, noise in zip(self.cost.couplings, self.noises, strict=True):
            gradient += self._noise_gradient(coupling, noise, turns, theta_v)
        if self.cost.relaxation:
            gradient += self._relaxation_gradient(theta_v)

        # So far the two directions are along each step's RF and across it. Rotate them to Re and Im.
        cos = np.cos(self.rf_phases)
        sin = np.sin(self.rf_phases)
        from_rf_frame = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1).astype(real, order="C")
        gradient = (from_rf_frame @ gradient[:, :, None])[:, :, 0]
        return gradient, from_rf_frame @ jacobian.reshape(steps, 2, -1)
