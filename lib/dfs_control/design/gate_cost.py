"""The error of a waveform in one case of the conditions: coherent, plus noise to second order, plus jumps to first.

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
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from dfs_control.design.controls import Controls
from dfs_control.design.matrix_steps import MatrixModel, linear_parts
from dfs_control.design.rf_steps import RFTables
from dfs_control.design.shaper import Shaper
from dfs_control.design.task import Task
from dfs_control.model.checks import Array
from dfs_control.model.encoding import on_gauge
from dfs_control.model.noise import held_amplitude
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Isochromat
from dfs_control.nmr.dynamics import SpinDynamics
from dfs_control.solvers.experiments import experiment_on
from dfs_control.solvers.shared.dynamics import Dynamics
from dfs_control.solvers.shared.linalg import dagger, expm, hermitian_parts, real_overlaps
from dfs_control.solvers.shared.second_order import exponential_convolution


class Steps(Protocol):
    """The matrices of one waveform. Each step may have its own frame, and its own directions for the controls."""

    propagators: Array  # W, into the frame of each step; (steps, d, d)
    for_jumps: Array  # W, into a frame in which the jumps have their usual form
    final: Array  # W after the last step; (d, d)
    means: list[Array]  # Z̄ of each coupling; (steps, d, d)

    def turns(self) -> Array:
        """D for each direction; shape (steps, directions·d, d)."""

    def mean_slopes(self, fields: list[Array], states: Array) -> Array:
        """Re <field, dZ̄ states>, summed over the couplings; shape (steps, directions). It comes after `turns`."""

    def by_controls(self, slopes: Array) -> Array:
        """Derivatives (steps, controls, k), from those along the directions."""


def driven_dynamics(task: Task, case: Isochromat, controls: Controls) -> Dynamics:
    """The case's dynamics, on all the states that these controls can reach."""
    all_on = Sequence([controls.step(1.0, np.full(len(controls.names), controls.peak_hz))])
    dynamics, _ = experiment_on(case.system, all_on, case.noise, task.code).as_it_stands()
    return dynamics


class _Jumps(NamedTuple):
    """The jumps in one step, as combinations L = Σ_a C_a S_a of Hermitian operators."""

    operators: Array  # S; (a, d, d)
    products: Array  # Σ_L conj(C_a) C_b; (a, a)
    decay: Array  # Σ L†L; (d, d)

    @classmethod
    def of(cls, jumps: list[Array], step: float, dtype: type) -> _Jumps:
        stack = math.sqrt(step) * np.array(jumps, dtype=complex)
        parts = np.concatenate(hermitian_parts(stack))
        coefficients = np.hstack([np.eye(len(stack)), 1j * np.eye(len(stack))])
        acts = parts.any(axis=(1, 2))
        products = dagger(coefficients[:, acts]) @ coefficients[:, acts]
        return cls(*(each.astype(dtype) for each in (parts[acts], products, (dagger(stack) @ stack).sum(axis=0))))


class GateCost:
    """The part of the cost that does not depend on the waveform."""

    def __init__(self, task: Task, case: Isochromat, shaper: Shaper, dtype: type) -> None:
        dynamics = driven_dynamics(task, case, shaper.controls)
        parts = linear_parts(dynamics, shaper.controls)
        self.real = np.finfo(dtype).dtype

        # The free evolution before and after the steps is absorbed into the states at the start and at the end.
        before, after = (expm(-1j * time * parts[0, 0]) for time in shaper.margins)
        target = task.target
        self.start = target.start._replace(states=(before @ target.start.states[dynamics.reached]).astype(dtype))
        end = target.end._replace(states=dagger(after) @ target.end.states[dynamics.reached])
        self.target = target._replace(start=self.start, end=end)
        self.weights = np.sqrt(
            self.start.gauge * np.array(self.start.populations or 1 / self.start.gauge), dtype=self.real
        )

        # For each coupling, and each of its sources: G_kk, and the step in correlation times.
        self.sources: dict[int, list[tuple[float, float]]] = {}
        for source in dynamics.sources:
            decay = source.rate * shaper.step
            variance = (source.rms * shaper.step * held_amplitude(decay)) ** 2
            self.sources.setdefault(source.coupling, []).append((variance, decay))
        self.model: Callable[[Array], Steps]
        if isinstance(dynamics, SpinDynamics) and dynamics.only_dephases:
            self.model = RFTables(dynamics, list(self.sources), shaper, case.rf_scale, dtype)
        else:
            self.model = MatrixModel(parts, list(self.sources), shaper.step, case.rf_scale, dtype)

        self.jumps = _Jumps.of(dynamics.jumps, shaper.step, dtype) if dynamics.jumps else None
        loss_rate = sum(float(np.vdot(jump, jump).real) for jump in dynamics.jumps) / dynamics.d  # of a mixed state
        self.loss_in_margins = loss_rate * sum(shaper.margins)
        self.mixed_loss = loss_rate * shaper.steps * shaper.step + self.loss_in_margins

    def weighted(self, states: Array) -> Array:
        """States (..., d, m) times w."""
        return states * np.tile(self.weights, self.start.logical) if self.start.populations else states


class _Noise(NamedTuple):
    """The noise error of one coupling, and what its gradient needs."""

    error: float
    gauge_parts: Array  # b, which does no harm; (steps, g, g)
    fields: list[Array]  # Φ of each source; (steps, d, m)
    pasts: list[Array]  # Y of each source; (steps, d, m)


def _to_toggling_frame(propagators: Array, states: Array) -> Array:
    """W† states for each step, without copying W."""
    return np.ascontiguousarray(dagger(dagger(states) @ propagators))


def _as_real(states: Array) -> Array:
    """States (d, m) divided by √m, as a real vector."""
    return states.ravel().view(float) / math.sqrt(states.shape[1])


def _evolved(propagators: Array, states: Array) -> Array:
    """W states for each step, as one product."""
    return (propagators.reshape(-1, len(states)) @ states).reshape(-1, *states.shape)


class Evolution:
    """One waveform under a `GateCost`. `aim_at` completes it, with its `error` and its `residual` r.

    This is the inner loop of the search. Complex arrays are viewed as real ones of twice the length, without a copy,
    wherever only the real part of an overlap is needed.
    """

    def __init__(self, cost: GateCost, waveform: Array) -> None:
        self.cost = cost
        self.steps = cost.model(waveform)
        self.states = _evolved(self.steps.propagators, cost.start.states)  # W V; (steps, d, m)
        self.reached = cost.weighted(self.steps.final @ cost.start.states)
        self.noises = [self._noise(*each) for each in zip(self.steps.means, cost.sources.values(), strict=True)]
        self.incoherent_error = sum(noise.error for noise in self.noises)
        if cost.jumps:
            self.incoherent_error += cost.loss_in_margins + self._loss_to_jumps(cost.jumps)

    def _wanted(self, gate: Array) -> Array:
        """T B w / √m for a gate, as a real vector."""
        return _as_real(self.cost.weighted(on_gauge(self.cost.target.states(gate).states, self.gauge_unitary)))

    def aim_at(self, gate: Array) -> None:
        left, _, right = np.linalg.svd(self.cost.target.states(gate).gauge_part(self.cost.weighted(self.reached)))
        self.gauge_unitary = left @ right
        self.residual = _as_real(self.reached.astype(complex)) - self._wanted(gate)
        self.error = float(self.residual @ self.residual) + self.incoherent_error
        # How the residual changes with each z rotation that is free.
        self.free_directions = [self._wanted(1j * is_turned * gate) for is_turned in self.cost.target.z_rotations]

    def _noise(self, means: Array, sources: list[tuple[float, float]]) -> _Noise:
        """G_kl falls exponentially with |k - l|, so the sums over l are two exponential convolutions."""
        start = self.cost.start
        toggled = self.cost.weighted(_to_toggling_frame(self.steps.propagators, means @ self.states))  # W† Z̄ W V w
        projected = start.off_gauge(toggled).reshape(len(toggled), -1).view(self.cost.real)  # A; (steps, 2dm)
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
        return _Noise(error, start.gauge_part(toggled), fields, pasts)

    def _loss_to_jumps(self, jumps: _Jumps) -> float:
        """The error from the jumps. It keeps what the gradient needs."""
        steps, d, m = self.states.shape
        gauge = self.cost.start.gauge
        logical = m // gauge
        states = _evolved(self.steps.for_jumps, self.cost.start.states)
        moved = (jumps.operators.reshape(-1, d) @ states).reshape(steps, -1, d * logical, gauge)
        self.moved = moved.swapaxes(2, 3).reshape(steps, -1, d * logical)  # S W V; (steps, a·g, d·l)
        on_gauge_alone = self.moved @ states.conj().reshape(steps, -1, gauge) / logical  # the transposes of <S>
        mixed = (jumps.products @ on_gauge_alone.reshape(steps, -1, gauge**2)).reshape(steps, -1, gauge, gauge)
        self.mixed = mixed * np.reshape(self.cost.weights**2, (-1, 1))
        self.decayed = self.cost.weighted(self.cost.weighted(jumps.decay @ states))
        lost = real_overlaps(states, self.decayed) / m - real_overlaps(on_gauge_alone, self.mixed) / gauge
        return float(lost.sum(dtype=float))

    def _jump_terms(self) -> Array:
        """The term for each step, in the sum over later steps."""
        steps, _, m = self.states.shape
        weights = (self.mixed.conj() + self.mixed.swapaxes(2, 3)).reshape(steps, -1, self.cost.start.gauge)
        kept = (self.moved.swapaxes(1, 2) @ weights).reshape(self.states.shape)
        return _to_toggling_frame(self.steps.for_jumps, (self.decayed - kept) * (2 / m))

    def _noise_gradient(self, turns: Array) -> tuple[Array, Array]:
        """Each step's term in the sum over later steps, (steps, d, m), and the other two terms, (steps, directions)."""
        propagators = self.steps.propagators
        root_m = math.sqrt(self.states.shape[2])
        terms = []
        across_steps = []
        total_fields = []
        for means, noise in zip(self.steps.means, self.noises, strict=True):
            fields = [propagators @ field for field in noise.fields]  # W Φ of each source
            total_fields.append(reduce(np.add, fields))  # Unlike sum(), this does not copy a single array.
            returned = self.cost.weighted(_to_toggling_frame(propagators, means @ total_fields[-1]))
            terms.append(returned - on_gauge(reduce(np.add, noise.fields), dagger(noise.gauge_parts)))
            pairs = zip(noise.pasts, fields, strict=True)
            across_steps += [real_overlaps(propagators @ past, turns @ field) for past, field in pairs]
        within_steps = self.steps.mean_slopes(total_fields, self.cost.weighted(self.states))
        return reduce(np.add, terms) / root_m, within_steps / root_m - sum(across_steps)

    def slopes(self) -> tuple[Array, Array]:
        """How `error` and `residual` change with each amplitude; (steps, controls, 1) and (steps, controls, 2dm)."""
        cost = self.cost
        steps, d, m = self.states.shape
        turns = self.steps.turns()
        theta_v = _to_toggling_frame(self.steps.propagators[:, None], (turns @ self.states).reshape(steps, -1, d, m))
        jacobian = (self.steps.final @ cost.start.off_gauge(cost.weighted(theta_v))).reshape(steps, -1, d * m)

        terms, gradient = (
            self._noise_gradient(turns) if self.noises else (np.zeros_like(self.states), np.zeros(1, cost.real))
        )
        if cost.jumps:
            terms += self._jump_terms()
        from_the_end = (
            cost.weighted(dagger(self.steps.final) @ self.residual.view(complex).reshape(d, m)) * 2 / math.sqrt(m)
        )
        from_later_steps = (from_the_end + terms.sum(axis=0)).astype(terms.dtype) - np.cumsum(terms, axis=0)
        gradient = gradient + real_overlaps(from_later_steps, theta_v)
        return self.steps.by_controls(gradient[:, :, None]), self.steps.by_controls(jacobian.view(cost.real))
