"""The error of a waveform in one member of an ensemble: coherent, plus noise to second order, plus jumps to first.

W_k is the propagator up to step k, and V is the code's isometry, of shape (d, m). Its m columns are l logical states
times g gauge states, and w scales each by the root of its population. A small change of a control in step j rotates
everything after it, W → W (1 + Θ_j), where Θ_j = W_j† D W_j and D = U† dU for that step alone.

The coherent error is |r|², with r = (W V w - T B w) / √m, for the target's states T and the best global phase or
unitary B on the gauge. That is 2 (1 - √F), which is 1 - F near a good gate and, unlike it, still slopes where F = 0.
The Jacobian of r is made of the Θ_j V w.

The noise error is Σ G_kl Re <A_k, A_l>. G_kl is the covariance of the noise's phase in steps k and l, Z̄ is the noise's
operator averaged over a step, and A_k is W_k† Z̄ W_k V w less its part V b_k on the gauge. With the field Φ_k = 2 Σ_l
G_kl A_l and its past Y_k = Σ_(l ≤ k) G_kl A_l / G_kk, step j changes that error by

    Re <Σ_(k > j) (W_k† Z̄ W_k Φ_k w - Φ_k b_k†), Θ_j V> / √m  -  Re <Y_j, Θ_j Φ_j>  +  Re <Φ_j, W_j† dZ̄ W_j V w> / √m.

The middle term has no sum over steps, because two steps that both come after j are rotated alike, which leaves their
overlap unchanged.

Each jump L adds ∫ dt (|L W V w|² - |its part on the gauge|²) / m. So a pulse loses less for as long as it keeps a spin
polarised, or in the gauge. The gradient of this error has the form of the first term above.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from dfs_control.design.hardware import Hardware, Member
from dfs_control.design.matrix_steps import MatrixSteps, Steps, linear_parts, real_overlaps
from dfs_control.design.parametrisation import Parametrisation
from dfs_control.model.checks import Array
from dfs_control.model.noise import held_amplitude
from dfs_control.solvers.shared.linalg import dagger, expm, hermitian_parts
from dfs_control.solvers.shared.second_order import exponential_convolution


def _on_gauge(states: Array, matrices: Array) -> Array:
    """V (1 ⊗ B) for a stack (..., d, m) of states V, and either one g×g matrix B or one for each V."""
    gauge = matrices.shape[-1]
    by_gauge = states.reshape(*states.shape[:-2], -1, gauge)
    return (by_gauge * matrices if gauge == 1 else by_gauge @ matrices).reshape(states.shape)  # * is faster


def _to_toggling_frame(propagators: Array, states: Array) -> Array:
    """W† states for each step, without copying W."""
    return np.ascontiguousarray(dagger(dagger(states) @ propagators))


def _as_real(states: Array) -> Array:
    """States (d, m) divided by √m, as a real vector."""
    return states.ravel().view(float) / math.sqrt(states.shape[1])


def _evolved(propagators: Array, states: Array) -> Array:
    """W states for each step, as one product."""
    return (propagators.reshape(-1, len(states)) @ states).reshape(-1, *states.shape)


def _hermitian_form(jumps: Array, dtype: type) -> list[Array]:
    """Jumps L = Σ_a C_a S_a, as the Hermitian S (a, d, d), the products Σ_L conj(C_a) C_b (a, a), and Σ L†L (d, d)."""
    parts = np.concatenate(hermitian_parts(jumps))
    acts = parts.any(axis=(1, 2))
    coefficients = np.kron([1, 1j], np.eye(len(jumps)))[:, acts]
    matrices = (parts[acts], dagger(coefficients) @ coefficients, (dagger(jumps) @ jumps).sum(axis=0))
    return [each.astype(dtype) for each in matrices]


class GateCost:
    """The part of one member's cost that does not depend on the waveform."""

    def __init__(self, hardware: Hardware, member: Member, pulse: Parametrisation, dtype: type) -> None:
        self.weight, scale, experiment = member
        self.root_weight = math.sqrt(self.weight)
        self.real = np.finfo(dtype).dtype
        dynamics, _ = experiment.as_it_stands()
        parts = linear_parts(dynamics, pulse.controls)
        step = pulse.step

        # The free evolution before and after the steps is absorbed into the states at the start and at the end.
        before, after = (expm(-1j * time * parts[0, 0]) for time in pulse.margins)
        target = hardware.target
        self.start = start = target.start._replace(states=(before @ target.start.states).astype(dtype))
        self.target = target._replace(start=start, end=target.end.evolved(dagger(after)))
        self.w = np.sqrt(start.gauge * np.array(start.populations or 1 / start.gauge), dtype=self.real)

        # For each coupling, and each of its sources: G_kk, and the step in correlation times.
        self.sources: dict[int, list[tuple[float, float]]] = {}
        for source in dynamics.sources:
            decay = source.rate * step
            variance = (source.rms * step * held_amplitude(decay)) ** 2
            self.sources.setdefault(source.coupling, []).append((variance, decay))
        couplings = list(self.sources)
        parts[1:] *= scale
        self.tables = hardware.tables(dynamics, couplings, pulse, scale, dtype)
        self.steps_of = self.tables or partial(MatrixSteps, parts[:, 0], parts[:, 1:][:, couplings].astype(dtype), step)

        jumps = np.array(dynamics.jumps, dtype=complex)
        self.jumps = _hermitian_form(math.sqrt(step) * jumps, dtype) if len(jumps) else []  # of one step
        loss_rate = sum(float(np.vdot(jump, jump).real) for jump in dynamics.jumps) / dynamics.d  # of a mixed state
        self.loss_in_margins = loss_rate * sum(pulse.margins)
        self.mixed_loss = loss_rate * pulse.steps_at_system * step + self.loss_in_margins

    def weighted(self, states: Array) -> Array:
        """States (..., d, m) times w."""
        return states * np.tile(self.w, self.start.logical) if self.start.populations else states


class _Noise(NamedTuple):
    """The noise error of one coupling, and what its gradient needs."""

    error: float
    means: Array  # Z̄; (steps, d, d)
    gauge_parts: Array  # b, which does no harm; (steps, g, g)
    fields: list[Array]  # Φ of each source; (steps, d, m)
    pasts: list[Array]  # Y of each source; (steps, d, m)


def _loss_to_jumps(cost: GateCost, propagators: Array) -> tuple[float, Callable[[], Array]]:
    """The error from the jumps, and a function for each step's term in the sum over later steps, (steps, d, m).

    Jumps take the population <Σ L†L> out of a state. What they put back by acting on the gauge alone is no loss. That
    is Σ_ab conj(C_a) C_b Tr(s_a† s_b w²), where s_a is the g×g part of S_a on the gauge.
    """
    operators, products, decay = cost.jumps
    states = _evolved(propagators, cost.start.states)  # W V
    steps, d, m = states.shape
    g = cost.start.gauge
    # A state's column for one gauge state has d·l entries. With that axis last, a partial trace is one product.
    by_gauge = (steps, -1, g)
    by_entry = (steps, -1, d * m // g)

    jumped = (operators.reshape(-1, d) @ states).reshape(*by_entry, g)  # S W V; (steps, a, d·l, g)
    jumped = jumped.swapaxes(2, 3).reshape(by_entry)  # (steps, a·g, d·l)
    gauge_parts = jumped @ states.conj().reshape(by_gauge) / (m // g)  # the transposes of s; (steps, a·g, g)
    summed = (products @ gauge_parts.reshape(steps, -1, g * g)).reshape(*by_gauge, g)  # over b; (steps, a, g, g)
    summed = summed * np.reshape(cost.w**2, (-1, 1))
    decayed = cost.weighted(cost.weighted(decay @ states))  # Σ L†L W V w²; (steps, d, m)
    lost = real_overlaps(states, decayed) / m - real_overlaps(gauge_parts, summed) / g

    def terms() -> Array:
        returned = jumped.swapaxes(1, 2) @ (summed.conj() + summed.swapaxes(2, 3)).reshape(by_gauge)
        return _to_toggling_frame(propagators, (decayed - returned.reshape(states.shape)) * (2 / m))

    return float(lost.sum(dtype=float)), terms


class Evolution:
    """One waveform under a `GateCost`. `aim_at` completes it, with its `residual` r.

    This is the inner loop of the search. Complex arrays are viewed as real ones of twice the length, without a copy,
    wherever only the real part of an overlap is needed.
    """

    def __init__(self, cost: GateCost, waveform: Array) -> None:
        self.cost = cost
        self.steps: Steps = cost.steps_of(waveform)
        self.states = _evolved(self.steps.propagators, cost.start.states)  # W V; (steps, d, m)
        self.reached = cost.weighted(self.steps.final @ cost.start.states)
        self.noises = list(map(self._noise, self.steps.means, cost.sources.values()))
        self.incoherent_error = sum(noise.error for noise in self.noises)
        if cost.jumps:
            loss, self.jump_terms = _loss_to_jumps(cost, self.steps.for_jumps)
            self.incoherent_error += cost.loss_in_margins + loss

    def aim_at(self, gate: Array) -> float:
        """The whole error with this gate."""
        cost = self.cost
        left, _, right = np.linalg.svd(cost.target.states(gate).gauge_part(cost.weighted(self.reached)))

        def wanted(gate: Array) -> Array:
            """T B w / √m, as a real vector."""
            return _as_real(cost.weighted(_on_gauge(cost.target.states(gate).states, left @ right)))

        self.residual = _as_real(self.reached.astype(complex)) - wanted(gate)
        # How the residual changes with each z rotation that is free.
        self.free_directions = [wanted(1j * is_turned * gate) for is_turned in cost.target.z_rotations]
        return float(self.residual @ self.residual) + self.incoherent_error

    def _noise(self, means: Array, sources: list[tuple[float, float]]) -> _Noise:
        """G_kl falls exponentially with |k - l|, so the sums over l are two exponential convolutions."""
        cost = self.cost
        toggled = cost.weighted(_to_toggling_frame(self.steps.propagators, means @ self.states))  # W† Z̄ W V w
        projected = cost.start.off_gauge(toggled).reshape(len(toggled), -1).view(cost.real)  # A; (steps, 2dm)
        error = 0.0
        fields = []
        pasts = []
        for variance, decay in sources:
            past = exponential_convolution(projected, decay)[1:]  # from the steps l ≤ k
            future = exponential_convolution(projected[::-1], decay)[-2::-1]  # from the steps l > k
            field = 2 * variance * (past + math.exp(-decay) * future)
            error += float(np.einsum("kx,kx->k", projected, field).sum(dtype=float)) / 2
            fields.append(field.view(toggled.dtype).reshape(toggled.shape))
            pasts.append(past.view(toggled.dtype).reshape(toggled.shape))
        return _Noise(error, means, cost.start.gauge_part(toggled), fields, pasts)

    def _noise_gradient(self, turns: Array) -> tuple[Array, Array]:
        """Each step's term in the sum over later steps, (steps, d, m), and the other two terms, (steps, directions)."""
        propagators = self.steps.propagators
        root_m = math.sqrt(self.states.shape[2])
        terms = []
        across_steps = []
        total_fields = []
        for _, means, gauge_parts, fields, pasts in self.noises:
            evolved = [propagators @ field for field in fields]  # W Φ of each source
            total_fields.append(reduce(np.add, evolved))  # Unlike sum(), this does not copy a single array.
            returned = self.cost.weighted(_to_toggling_frame(propagators, means @ total_fields[-1]))
            terms.append(returned - _on_gauge(reduce(np.add, fields), dagger(gauge_parts)))
            pairs = zip(pasts, evolved, strict=True)
            across_steps += [real_overlaps(propagators @ past, turns @ field) for past, field in pairs]
        within_steps = self.steps.mean_slopes(total_fields, self.cost.weighted(self.states))
        return reduce(np.add, terms) / root_m, within_steps / root_m - sum(across_steps)

    def slopes(self) -> tuple[Array, Array]:
        """How the error and `residual` change with each amplitude; (steps, controls, 1) and (steps, controls, 2dm)."""
        cost = self.cost
        steps = self.steps
        n, d, m = self.states.shape
        turns = steps.turns()
        theta_v = _to_toggling_frame(steps.propagators[:, None], (turns @ self.states).reshape(n, -1, d, m))
        jacobian = (steps.final @ cost.start.off_gauge(cost.weighted(theta_v))).reshape(n, -1, d * m)

        terms, gradient = self._noise_gradient(turns) if self.noises else (np.zeros_like(self.states), 0)
        if cost.jumps:
            terms += self.jump_terms()
        from_the_end = cost.weighted(dagger(steps.final) @ self.residual.view(complex).reshape(d, m)) * 2 / math.sqrt(m)
        from_later_steps = (from_the_end + terms.sum(axis=0)).astype(terms.dtype) - terms.cumsum(axis=0)
        gradient = gradient + real_overlaps(from_later_steps, theta_v)
        return steps.by_controls(gradient[..., None]), steps.by_controls(jacobian.view(cost.real))
