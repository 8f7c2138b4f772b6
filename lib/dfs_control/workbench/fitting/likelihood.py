"""Weighted least squares of the decay model, which `model` states.

A vector of parameters starts with six features, each scaled to be of order 1 (see the indices below). Then come the
amplitudes, in units of the largest signal, and last ln Ω² and ln τc of each term. Ω is in rad/s and τc in s. A feature
that is not fitted keeps its place, and is held.
"""

from __future__ import annotations

import math
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.workbench.fitting.decays import Decays, exponent
from dfs_control.workbench.fitting.model import DecayModel, curve_numbers

BASELINE = 0  # in units of the largest signal
R2 = 1  # times the longest duration
PULSE_LOSS = 2  # times the largest pulse count
COUPLING = 3  # (π J × the longest duration)²; squared, so that the signal has a slope in it at J = 0
OFFSET = 4  # (2π offset × the longest duration)²
PHASE = 5  # of the offset's modulation at time 0, in radians
FIRST_AMPLITUDE = 6
_INDICES = {
    "baseline": [BASELINE],
    "r2": [R2],
    "pulse_loss": [PULSE_LOSS],
    "modulation": [COUPLING, OFFSET],
    "phase": [PHASE],
}

STATIC_LOG_TAU = 700.0  # stands for τc = inf; its exponential is still a finite float
WIDE_MARGIN = 20.0  # in a natural logarithm; a bound that is so far out does not affect the fit
_TAU_MARGIN = math.log(1e3)  # ln τc is sought up to so far outside the time scales of the data
_DIFFERENCE_STEP = 1e-5  # of the finite difference in ln τc; a start is also kept so far inside its bounds


class Estimate(NamedTuple):
    """A vector of parameters, with its sum of squared weighted residuals."""

    chi2: float
    parameters: Array


by_chi2 = attrgetter("chi2")  # the key by which estimates are compared


def _cosine_and_slopes(squared_angle: float, times: Array, phase: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """cos(√squared_angle × times + phase), and its derivatives by `squared_angle` and by the phase."""
    angle = math.sqrt(squared_angle) or 1e-9
    minus_sine = -np.sin(angle * times + phase)
    return np.cos(angle * times + phase), minus_sine * times / (2 * angle), minus_sine


class Likelihood:
    """χ² of the decays as a function of the parameters of a model, and its local minima.

    The terms of fixed τc come first. If the decays have no `sigma`, every point has the same weight.
    """

    def __init__(self, decays: Decays, model: DecayModel) -> None:
        self.decays = decays
        self.model = model
        self.largest_signal = float(np.abs(decays.signals).max())
        self.weights = np.ones(len(decays.signals)) / (self.largest_signal if decays.sigma is None else decays.sigma)

        pulse_spacings = decays.durations / np.maximum(decays.counts, 1)
        self.shortest_spacing = float(pulse_spacings[decays.durations > 0].min())
        self.longest_duration = float(decays.durations.max())
        self.most_pulses = max(1.0, float(decays.counts.max()))
        self.min_log_tau = math.log(self.shortest_spacing) - _TAU_MARGIN
        self.max_log_tau = math.log(self.longest_duration) + _TAU_MARGIN
        self._times = decays.durations / self.longest_duration
        self._is_free = decays.counts == 0
        self._free_times = self._is_free * self._times
        self.is_lone_free_decay = not self._times[~self._is_free].any()
        self._pulses = decays.counts / self.most_pulses

        self.fixed_log_taus = [self.min_log_tau] * model.white + [STATIC_LOG_TAU] * model.static

        self.curves = np.zeros(len(decays.signals), int)  # which amplitude each point has
        if "own_amplitudes" in model.fitted:
            self.curves = curve_numbers(decays)
        self.first_term = FIRST_AMPLITUDE + int(self.curves.max()) + 1
        self.amplitudes = slice(FIRST_AMPLITUDE, self.first_term)
        self.log_variances = slice(self.first_term, None, 2)
        self.log_taus = slice(self.first_term + 1, None, 2)

    def is_log_tau(self, index: int) -> bool:
        return index > self.first_term and (index - self.first_term) % 2 == 1

    def without_terms(self, amplitude: float = 1.0, baseline: float = 0.0) -> Array:
        """A vector of parameters with no noise, and with no other feature but a known R₂."""
        parameters = np.zeros(self.first_term)
        parameters[BASELINE] = baseline
        parameters[R2] = self.model.known_r2 * self.longest_duration
        parameters[self.amplitudes] = amplitude
        return parameters

    def unit_exponents(self, log_taus: Array) -> Array:
        """The decay exponent of each term for Ω = 1 rad/s, of shape (terms, points)."""
        return exponent(self.decays.counts, self.decays.durations, np.exp(log_taus)[:, None])

    def _plain_exponent(self, parameters: Array) -> Array:
        return parameters[R2] * self._times + parameters[PULSE_LOSS] * self._pulses

    def envelope(self, parameters: Array) -> Array:
        """The share of the signal that is left at each point, without its modulation."""
        variances = np.exp(parameters[self.log_variances])
        return np.exp(-variances @ self.unit_exponents(parameters[self.log_taus]) - self._plain_exponent(parameters))

    def residuals(self, parameters: Array) -> Array:
        """The model less the data, times the weights."""
        by_coupling = np.cos(math.sqrt(parameters[COUPLING]) * self._times)
        by_offset = np.cos(math.sqrt(parameters[OFFSET]) * self._free_times + parameters[PHASE] * self._is_free)
        coherence = self.envelope(parameters) * by_coupling * by_offset
        signals = self.largest_signal * (parameters[BASELINE] + parameters[self.amplitudes][self.curves] * coherence)
        return self.weights * (signals - self.decays.signals)

    def jacobian(self, parameters: Array) -> Array:
        """The derivatives of the weighted residuals, of shape (points, parameters)."""
        log_taus = parameters[self.log_taus]
        # The derivative by ln τc is a finite difference. One call gives the exponents at both of its ends.
        variances = np.exp(np.tile(parameters[self.log_variances], 2))
        unit_exponents = self.unit_exponents(np.append(log_taus, log_taus + _DIFFERENCE_STEP))
        exponents, stepped_exponents = np.split(variances[:, None] * unit_exponents, 2)
        envelope = np.exp(-exponents.sum(axis=0) - self._plain_exponent(parameters))
        by_coupling, coupling_slope, _ = _cosine_and_slopes(parameters[COUPLING], self._times)
        phases = parameters[PHASE] * self._is_free
        by_offset, offset_slope, phase_slope = _cosine_and_slopes(parameters[OFFSET], self._free_times, phases)
        amplitudes = parameters[self.amplitudes][self.curves]
        coherence = envelope * by_coupling * by_offset
        decaying = amplitudes * coherence

        derivatives = np.zeros((len(parameters), len(envelope)))
        derivatives[BASELINE] = 1
        derivatives[R2] = -decaying * self._times
        derivatives[PULSE_LOSS] = -decaying * self._pulses
        derivatives[COUPLING] = amplitudes * envelope * coupling_slope * by_offset
        derivatives[OFFSET] = amplitudes * envelope * by_coupling * offset_slope
        derivatives[PHASE] = amplitudes * envelope * by_coupling * phase_slope * self._is_free
        derivatives[FIRST_AMPLITUDE + self.curves, np.arange(len(envelope))] = coherence
        derivatives[self.log_variances] = -decaying * exponents
        derivatives[self.log_taus] = decaying * (exponents - stepped_exponents) / _DIFFERENCE_STEP
        return (self.largest_signal * self.weights * derivatives).T

    def free_mask(self, size: int) -> Array:
        """True for each parameter that is fitted, in a vector of this size."""
        free = np.full(size, True)
        for feature, indices in _INDICES.items():
            free[indices] = feature in self.model.fitted
        free[PULSE_LOSS] &= self._pulses.any()
        free[OFFSET] &= self._free_times.any()
        free[COUPLING] &= "beat" in self.model.fitted or not self.is_lone_free_decay
        free[self.log_taus][: len(self.fixed_log_taus)] = False
        return free

    def _bounds(self, size: int, tau_margin: float) -> tuple[Array, Array]:
        """The lower and the upper bound of each parameter. Those of Ω² only keep the arithmetic finite."""
        lower = np.full(size, -np.inf)
        upper = np.full(size, np.inf)
        lower[[R2, PULSE_LOSS, COUPLING, OFFSET]] = 0
        lower[self.log_variances] = -2 * math.log(self.longest_duration) - 2 * WIDE_MARGIN
        upper[self.log_variances] = -2 * math.log(self.shortest_spacing) + 3 * WIDE_MARGIN
        lower[self.log_taus] = self.min_log_tau - tau_margin
        upper[self.log_taus] = self.max_log_tau + tau_margin
        return lower, upper

    def minimise(self, start: Array, *, held: int | None = None, tau_margin: float = 0.0) -> Estimate:
        """The local minimum of χ² that is reached from `start`.

        The parameter at index `held` keeps its value. That gives a point of a profile, which needs less precision.
        `tau_margin` widens the range of each ln τc at both ends.
        """
        from scipy.optimize import least_squares

        free = self.free_mask(len(start))
        if held is not None:
            free[held] = False
        lower, upper = self._bounds(len(start), tau_margin)
        start = np.maximum(start, np.where(lower == 0, 0, -np.inf))  # an extrapolated start may have passed 0
        inside_bounds = np.clip(start, lower + _DIFFERENCE_STEP, upper - _DIFFERENCE_STEP)

        def all_parameters(free_values: Array) -> Array:
            parameters = start.copy()
            parameters[free] = free_values
            return parameters

        result = least_squares(
            lambda free_values: self.residuals(all_parameters(free_values)),
            x0=inside_bounds[free],
            jac=lambda free_values: self.jacobian(all_parameters(free_values))[:, free],
            bounds=(lower[free], upper[free]),
            ftol=1e-10 if held is None else 1e-5,
            gtol=1e-12,
            max_nfev=200 if held is None else 40,
        )
        return Estimate(2 * result.cost, all_parameters(result.x))
