"""Weighted least squares of signal = amplitude × exp(-Σ Ω² exponent(τc)), without a starting guess.

A vector of parameters holds the amplitude, in units of the largest signal, and then ln Ω² and ln τc of each term.
Ω is in rad/s and τc in s.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dfs_control.lab.fitting.decays import Decays, exponent
from dfs_control.model.checks import Array

AMPLITUDE = 0  # its index in a vector of parameters
LOG_VARIANCES = slice(1, None, 2)  # where ln Ω² of every term is
LOG_TAUS = slice(2, None, 2)  # where ln τc of every term is

STATIC_LOG_TAU = 700.0  # stands for τc = inf; its exponential is still a finite float
WIDE_MARGIN = 20.0  # in a natural logarithm; a bound that is so far out does not affect the fit
_TAU_MARGIN = math.log(1e3)  # ln τc is sought up to so far outside the time scales of the data
_SCAN_TAUS_PER_DECADE = 3  # in the scan for the first term
_SCAN_EXPONENTS = np.geomspace(1e-2, 1e7, 64)  # that scan tries these for the exponent of the most decayed point
_SCAN_BANDS = 5  # the scan's range of τc is cut into so many bands, and the best point of each is a start
_MAX_SCAN_AMPLITUDE = 10  # times the largest signal; a curve that needs more is no use as a start
_NEW_TERM_EXPONENT = 0.1  # that a further term starts with, at the points where there is still signal
_DIFFERENCE_STEP = 1e-5  # of the finite difference in ln τc; a start is also kept so far inside its bounds


def log_variance_index(term: int) -> int:
    """The index of a term's ln Ω² in a vector of parameters."""
    return 1 + 2 * term


def log_tau_index(term: int) -> int:
    """The index of a term's ln τc in a vector of parameters."""
    return 2 + 2 * term


class Estimate(NamedTuple):
    """A vector of parameters, with its sum of squared weighted residuals."""

    chi2: float
    parameters: Array


def best_of(estimates: Iterable[Estimate]) -> Estimate:
    """The estimate with the least χ²."""
    return min(estimates, key=lambda estimate: estimate.chi2)


class Likelihood:
    """χ² of the decays as a function of the parameters, and its minima.

    `white` and `static` each add a term whose τc is fixed at that limit, and those terms come first. If the decays
    have no `sigma`, every point has the same weight.
    """

    def __init__(self, decays: Decays, *, white: bool, static: bool) -> None:
        self.decays = decays
        self.largest_signal = float(np.abs(decays.signals).max())
        if decays.sigma is None:
            self.weights = np.full(len(decays.signals), 1 / self.largest_signal)
        else:
            self.weights = 1 / decays.sigma

        pulse_spacings = decays.durations / np.maximum(decays.counts, 1)
        self.shortest_spacing = float(pulse_spacings[decays.durations > 0].min())
        self.longest_duration = float(decays.durations.max())
        self.min_log_tau = math.log(self.shortest_spacing) - _TAU_MARGIN
        self.max_log_tau = math.log(self.longest_duration) + _TAU_MARGIN

        self.fixed_log_taus: list[float] = []
        if white:
            self.fixed_log_taus.append(self.min_log_tau)
        if static:
            self.fixed_log_taus.append(STATIC_LOG_TAU)

    def _unit_exponents(self, log_taus: Array) -> Array:
        """The decay exponent of each term for Ω = 1 rad/s, of shape (terms, points)."""
        return exponent(self.decays.counts, self.decays.durations, np.exp(log_taus)[:, None])

    def _coherence(self, parameters: Array) -> Array:
        """The share of the signal that is left at each point."""
        variances = np.exp(parameters[LOG_VARIANCES])
        return np.exp(-variances @ self._unit_exponents(parameters[LOG_TAUS]))

    def _residuals(self, parameters: Array) -> Array:
        signals = parameters[AMPLITUDE] * self.largest_signal * self._coherence(parameters)
        return self.weights * (signals - self.decays.signals)

    def jacobian(self, parameters: Array) -> Array:
        """The derivatives of the weighted residuals, of shape (points, parameters)."""
        amplitude = parameters[AMPLITUDE]
        log_taus = parameters[LOG_TAUS]
        # The derivative by ln τc is a finite difference. One call gives the exponents at both of its ends.
        variances = np.exp(np.tile(parameters[LOG_VARIANCES], 2))
        unit_exponents = self._unit_exponents(np.append(log_taus, log_taus + _DIFFERENCE_STEP))
        exponents, stepped_exponents = np.split(variances[:, None] * unit_exponents, 2)
        unit_signal = self.weights * self.largest_signal * np.exp(-exponents.sum(axis=0))

        derivatives = np.empty((len(parameters), len(unit_signal)))
        derivatives[AMPLITUDE] = unit_signal
        derivatives[LOG_VARIANCES] = -amplitude * unit_signal * exponents
        derivatives[LOG_TAUS] = amplitude * unit_signal * (exponents - stepped_exponents) / _DIFFERENCE_STEP
        return derivatives.T

    def _free_mask(self, size: int, held: int | None) -> Array:
        """True for each parameter that may vary: all but the fixed τc and the one at index `held`."""
        free = np.full(size, True)
        for term in range(min(len(self.fixed_log_taus), size // 2)):
            free[log_tau_index(term)] = False
        if held is not None:
            free[held] = False
        return free

    def _bounds(self, size: int, tau_margin: float) -> tuple[Array, Array]:
        """The lower and the upper bound of each parameter. Those of Ω² only keep the arithmetic finite."""
        lower = np.full(size, -np.inf)
        upper = np.full(size, np.inf)
        lower[LOG_VARIANCES] = -2 * math.log(self.longest_duration) - 2 * WIDE_MARGIN
        upper[LOG_VARIANCES] = -2 * math.log(self.shortest_spacing) + 3 * WIDE_MARGIN
        lower[LOG_TAUS] = self.min_log_tau - tau_margin
        upper[LOG_TAUS] = self.max_log_tau + tau_margin
        return lower, upper

    def minimise(self, start: Array, *, held: int | None = None, tau_margin: float = 0.0) -> Estimate:
        """The local minimum of χ² that is reached from `start`.

        The parameter at index `held` keeps its value. That gives a point of a profile, which needs less precision.
        `tau_margin` widens the range of each ln τc at both ends.
        """
        from scipy.optimize import least_squares

        free = self._free_mask(len(start), held)
        lower, upper = self._bounds(len(start), tau_margin)
        inside_bounds = np.clip(start, lower + _DIFFERENCE_STEP, upper - _DIFFERENCE_STEP)

        def all_parameters(free_values: Array) -> Array:
            parameters = start.copy()
            parameters[free] = free_values
            return parameters

        result = least_squares(
            lambda free_values: self._residuals(all_parameters(free_values)),
            x0=inside_bounds[free],
            jac=lambda free_values: self.jacobian(all_parameters(free_values))[:, free],
            bounds=(lower[free], upper[free]),
            ftol=1e-10 if held is None else 1e-5,
            gtol=1e-12,
            max_nfev=200 if held is None else 40,
        )
        return Estimate(2 * result.cost, all_parameters(result.x))

    def _scan(self, log_taus: Array) -> list[Estimate]:
        """For a single term at each τc: the best Ω² on a grid, with the amplitude from linear least squares."""
        signals = self.weights * self.decays.signals
        estimates = []
        for log_tau, unit_exponents in zip(log_taus, self._unit_exponents(log_taus), strict=True):
            variances = _SCAN_EXPONENTS / unit_exponents.max()
            curves = self.weights * np.exp(-np.outer(variances, unit_exponents))  # shape (variances, points)
            squared_norms = np.maximum((curves**2).sum(axis=1), 1e-200)  # a curve may have decayed to 0
            amplitudes = curves @ signals / squared_norms
            chi2 = ((amplitudes[:, None] * curves - signals) ** 2).sum(axis=1)
            is_plausible = np.abs(amplitudes) < _MAX_SCAN_AMPLITUDE * self.largest_signal
            best = int(np.argmin(np.where(is_plausible, chi2, np.inf)))
            parameters = np.array([amplitudes[best] / self.largest_signal, math.log(variances[best]), log_tau])
            estimates.append(Estimate(chi2[best], parameters))
        return estimates

    def _starting_log_taus(self, term: int, per_decade: int) -> Array:
        """The values of ln τc from which to start this term: its own if that is fixed, and otherwise an even grid."""
        if term < len(self.fixed_log_taus):
            return np.array([self.fixed_log_taus[term]])
        decades = (self.max_log_tau - self.min_log_tau) / math.log(10)
        return np.linspace(self.min_log_tau + 1, self.max_log_tau - 1, math.ceil(decades * per_decade))

    def _first_term_starts(self) -> list[Array]:
        """The best parameters of the scan in each band of τc."""
        scan = self._scan(self._starting_log_taus(term=0, per_decade=_SCAN_TAUS_PER_DECADE))
        bands = np.array_split(np.arange(len(scan)), min(len(scan), _SCAN_BANDS))
        return [best_of(scan[i] for i in band).parameters for band in bands]

    def _with_new_term(self, parameters: Array, log_tau: float) -> Array:
        """The parameters with one more term at this τc, just strong enough to change the signal a little."""
        unit_exponents = self._unit_exponents(np.array([log_tau]))[0]
        largest_effect = max((unit_exponents * self._coherence(parameters)).max(), 1e-100)
        log_variance = math.log(_NEW_TERM_EXPONENT / largest_effect)
        return np.append(parameters, [log_variance, log_tau])

    def minima(self, previous: Array | None) -> list[Estimate]:
        """Local minima with one term more than the `previous` parameters have, or with one term. The best is first.

        The new term is started at correlation times across the whole range.
        """
        if previous is None:
            starts = self._first_term_starts()
        else:
            log_taus = self._starting_log_taus(term=len(previous) // 2, per_decade=1)
            starts = [self._with_new_term(previous, log_tau) for log_tau in log_taus]
        estimates = [self.minimise(start) for start in starts]
        return sorted(estimates, key=lambda estimate: estimate.chi2)
