"""Weighted least squares of the decay model, which `model` states.

A vector of parameters starts with six features, each scaled to be of order 1 (see the indices below). Then come the
amplitudes, in units of the largest signal, and last ln Ω² and ln τc of each term. Ω is in rad/s and τc in s. A feature
that is not fitted keeps its place, and is held.
"""

import math
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy

from dfs_control.model.checks import Array
from dfs_control.workbench.fitting.decays import Decays, exponent
from dfs_control.workbench.fitting.model import DecayModel
from dfs_control.workbench.fitting.points import curve_numbers

BASELINE = 0  # in units of the largest signal
R2 = 1  # times the longest duration
PULSE_LOSS = 2  # times the largest pulse count
COUPLING = 3  # (π J × the longest duration)²; squared, so that the signal has a slope in it at J = 0
OFFSET = 4  # (2π offset × the longest duration)²
PHASE = 5  # of the offset's modulation at time 0, in radians
FIRST_AMPLITUDE = 6
LOSSES = [R2, PULSE_LOSS]
MODULATION = [COUPLING, OFFSET, PHASE]

STATIC_LOG_TAU = 700.0  # stands for τc = inf; its exponential is still a finite float
_WIDE_MARGIN = 20.0  # in a natural logarithm; a bound that is so far out does not affect the fit
_TAU_MARGIN = math.log(1e3)  # ln τc is sought up to so far outside the time scales of the data
_DIFFERENCE_STEP = 1e-5  # of the finite difference in ln τc; a start is also kept so far inside its bounds


class Minimum(NamedTuple):
    """A vector of parameters, with its sum of squared weighted residuals."""

    chi2: float
    parameters: Array


by_chi2 = attrgetter("chi2")  # the key by which estimates are compared


class Likelihood:
    """χ² of the decays as a function of the parameters of one model.

    The terms of fixed τc come first. If the decays have no `sigma`, every point has the same weight.
    """

    def __init__(self, decays: Decays, model: DecayModel) -> None:
        counts, durations, signals, sigma = decays
        self.decays = decays
        self.model = model
        self.largest_signal = np.abs(signals).max()
        self.weights = np.ones_like(signals) / (self.largest_signal if sigma is None else sigma)

        self.shortest_spacing = (durations / np.maximum(counts, 1))[durations > 0].min()
        self.longest_duration = float(durations.max())
        self.most_pulses = counts.max(initial=1)
        self.min_log_tau = math.log(self.shortest_spacing) - _TAU_MARGIN
        self.max_log_tau = math.log(self.longest_duration) + _TAU_MARGIN
        self.times = durations / self.longest_duration
        self.is_free_decay = counts == 0
        self.is_lone_free_decay = not counts @ durations
        self._unit_losses = np.array([self.times, counts / self.most_pulses])  # the exponents for LOSSES of 1

        fitted = model.fitted
        # Which amplitude each point has.
        self.curves = curve_numbers(counts, durations) if "own_amplitudes" in fitted else np.zeros_like(counts, int)
        self.first_term = FIRST_AMPLITUDE + self.curves.max() + 1
        self.amplitudes = slice(FIRST_AMPLITUDE, self.first_term)
        self.log_variances = slice(self.first_term, None, 2)
        self.log_taus = slice(self.first_term + 1, None, 2)
        self.fixed_log_taus = [self.min_log_tau] * model.white + [STATIC_LOG_TAU] * model.static
        self.all_terms = len(self.fixed_log_taus) + model.terms

        self.is_fitted = np.full(self.first_term + 2 * self.all_terms, True)  # for each parameter
        self.is_fitted[:FIRST_AMPLITUDE] = (
            "baseline" in fitted,
            "r2" in fitted,
            "pulse_loss" in fitted and counts.any(),
            "modulation" in fitted and ("beat" in fitted or not self.is_lone_free_decay),  # the coupling
            "modulation" in fitted and self.is_free_decay @ durations > 0,  # the offset
            "phase" in fitted,
        )
        self.is_fitted[self.log_taus][: len(self.fixed_log_taus)] = False

    def unit_exponents(self, log_taus: Array) -> Array:
        """The decay exponents for Ω = 1 rad/s and each of these ln τc, with a last axis over the points."""
        return exponent(self.decays.counts, self.decays.durations, np.exp(log_taus)[..., None])

    def envelope(self, parameters: Array) -> Array:
        """The share of the signal that is left at each point, without its modulation."""
        by_noise = np.exp(parameters[self.log_variances]) @ self.unit_exponents(parameters[self.log_taus])
        return np.exp(-by_noise - parameters[LOSSES] @ self._unit_losses)

    def angles(self, coupling: Array, offset: Array, phase: Array) -> Array:
        """The angles from the coupling and from the offset, stacked. The modulation is the product of their cosines."""
        offset_angle = self.is_free_decay * (np.sqrt(offset) * self.times + phase)  # pulses refocus an offset
        return np.array([np.sqrt(coupling) * self.times, offset_angle])

    def residuals(self, parameters: Array) -> Array:
        """The model less the data, times the weights."""
        coherence = self.envelope(parameters) * np.cos(self.angles(*parameters[MODULATION])).prod(axis=0)
        signals = self.largest_signal * (parameters[BASELINE] + parameters[self.amplitudes][self.curves] * coherence)
        return self.weights * (signals - self.decays.signals)

    def jacobian(self, parameters: Array) -> Array:
        """The derivatives of the weighted residuals, of shape (points, parameters)."""
        # The derivative by ln τc is a finite difference. One call gives the exponents at both of its ends.
        log_taus = parameters[self.log_taus] + [[0], [_DIFFERENCE_STEP]]
        exponents, stepped_exponents = np.exp(parameters[self.log_variances, None]) * self.unit_exponents(log_taus)
        angles = self.angles(*parameters[MODULATION])
        coherence = np.exp(-exponents.sum(axis=0) - parameters[LOSSES] @ self._unit_losses) * np.cos(angles).prod(
            axis=0
        )

        # First the derivatives of -ln(coherence). That of -ln cos is tan.
        slopes = np.zeros((len(parameters), len(coherence)))
        slopes[LOSSES] = self._unit_losses
        slopes[[COUPLING, OFFSET]] = (
            np.tan(angles) * self.times / np.sqrt(4 * parameters[[COUPLING, OFFSET], None] + 1e-300)
        )
        slopes[PHASE] = np.tan(angles[1])
        slopes[self.log_variances] = exponents
        slopes[self.log_taus] = (stepped_exponents - exponents) / _DIFFERENCE_STEP

        derivatives = -parameters[self.amplitudes][self.curves] * coherence * slopes
        derivatives[BASELINE] = 1
        derivatives[FIRST_AMPLITUDE + self.curves, np.arange(len(coherence))] = coherence
        return (self.largest_signal * self.weights * derivatives).T

    def minimise(self, start: Array, held: int | None = None) -> Minimum:
        """The local minimum of χ² that is reached from `start`.

        The parameter at index `held` keeps its value. That gives a point of a profile, which needs less precision, and
        in which each τc may go beyond its range.
        """
        free = self.is_fitted.copy()
        tau_margin = 0.0
        if held is not None:
            free[held] = False
            tau_margin = _WIDE_MARGIN
        bounds = np.full((len(start), 2), [-np.inf, np.inf])
        bounds[R2:PHASE, 0] = 0  # the losses and the squared angles
        bounds[self.log_taus] = self.min_log_tau - tau_margin, self.max_log_tau + tau_margin
        bounds[self.log_variances] = (  # these only keep the arithmetic finite
            -2 * (math.log(self.longest_duration) + _WIDE_MARGIN),
            3 * _WIDE_MARGIN - 2 * math.log(self.shortest_spacing),
        )
        lower, upper = bounds[free].T

        def all_parameters(free_values: Array) -> Array:
            parameters = start.copy()
            parameters[free] = free_values
            return parameters

        result = scipy.optimize.least_squares(
            lambda free_values: self.residuals(all_parameters(free_values)),
            x0=start[free].clip(lower + _DIFFERENCE_STEP, upper - _DIFFERENCE_STEP),
            jac=lambda free_values: self.jacobian(all_parameters(free_values))[:, free],
            bounds=(lower, upper),
            ftol=1e-10 if held is None else 1e-5,
            gtol=1e-12,
            max_nfev=200 if held is None else 40,
        )
        return Minimum(2 * result.cost, all_parameters(result.x))
