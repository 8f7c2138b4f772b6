"""Where the minimisations of χ² start, so that a fit needs no guess from the user."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.workbench.fitting.likelihood import COUPLING, OFFSET, PHASE, R2, Estimate, Likelihood, by_chi2
from dfs_control.workbench.fitting.model import modulation

_SCAN_TAUS_PER_DECADE = 3  # in the scan for the first term
_SCAN_EXPONENTS = np.geomspace(1e-2, 1e7, 64)  # that scan tries these for the exponent of the most decayed point
_SCAN_BANDS = 5  # the scan's range of τc is cut into so many bands, and the best point of each is a start
_MAX_SCAN_AMPLITUDE = 10  # times the largest signal; a curve that needs more is no use as a start
_SCAN_ANGLES = np.geomspace(0.5, 200, 90)  # rad, of a modulation at the longest duration; 7 % apart
_OFFSET_ANGLES = np.geomspace(0.5, 1000, 330)  # the same for an offset, which often makes many turns; 2.3 % apart
_SCAN_PHASES = (-math.pi / 3, 0, math.pi / 3)  # the sign of the amplitude covers the other half of the circle
_BEAT_STARTS = 4  # the best so many of the scan for a beat
_NEW_TERM_EXPONENT = 0.1  # that a further term starts with, at the points where there is still signal


def _modulations(likelihood: Likelihood) -> tuple[Array, Array]:
    """The modulations to scan: their three parameters, (candidates, 3), and their factors, (candidates, points)."""
    counts, durations, _, _ = likelihood.decays
    is_free = likelihood.free_mask(likelihood.first_term)
    candidates = [(0.0, 0.0, 0.0), *((angle, 0, 0) for angle in _SCAN_ANGLES if is_free[COUPLING])]
    if is_free[OFFSET]:
        # Beyond half a turn between the closest two times, even steps would fit an alias just as well.
        times = np.unique(durations[counts == 0])
        fastest = math.pi * likelihood.longest_duration / np.diff(times).min(initial=times[-1])
        angles = _OFFSET_ANGLES[: np.searchsorted(_OFFSET_ANGLES, fastest)]
        candidates += [(0, angle, phase) for angle in angles for phase in (_SCAN_PHASES if is_free[PHASE] else [0])]
    coupling, offset, phase = np.transpose(candidates)[:, :, None]
    unit = np.pi * likelihood.longest_duration
    factors = modulation(counts, durations, coupling / unit, offset / unit / 2, phase)
    return np.hstack([coupling**2, offset**2, phase]), factors


def _best_curve(likelihood: Likelihood, exponents: Array) -> tuple[int, Estimate]:
    """Which of these decay exponents, of shape (candidates, points), fits best, and the parameters that go with it.

    Each is tried with each modulation. The amplitude and the baseline come from linear least squares.
    """
    squared_angles, factors = _modulations(likelihood)
    weights = likelihood.weights**2
    signals = likelihood.decays.signals / likelihood.largest_signal
    envelopes = likelihood.envelope(likelihood.without_terms()) * np.exp(-exponents)
    has_baseline = "baseline" in likelihood.model.fitted

    # With a baseline, the sums are taken about the weighted means. Their shape is (candidates, modulations).
    mean_signal = has_baseline * weights @ signals / weights.sum()
    mean_curves = has_baseline * envelopes @ (weights * factors).T / weights.sum()
    overlaps = envelopes @ (weights * (signals - mean_signal) * factors).T
    squared_norms = envelopes**2 @ (weights * factors**2).T - weights.sum() * mean_curves**2
    amplitudes = overlaps / np.maximum(squared_norms, 1e-12 * weights.sum())  # a curve may be flat, or have decayed
    gains = np.where(np.abs(amplitudes) < _MAX_SCAN_AMPLITUDE, amplitudes * overlaps, -np.inf)

    best = np.unravel_index(np.argmax(gains), gains.shape)
    parameters = likelihood.without_terms(amplitudes[best], mean_signal - amplitudes[best] * mean_curves[best])
    parameters[[COUPLING, OFFSET, PHASE]] = squared_angles[best[1]]
    chi2 = likelihood.largest_signal**2 * (weights @ (signals - mean_signal) ** 2 - gains[best])
    return int(best[0]), Estimate(chi2, parameters)


def _log_taus(likelihood: Likelihood, term: int, per_decade: int) -> Array:
    """The values of ln τc from which to start this term: its own if that is fixed, and otherwise an even grid."""
    if term < len(likelihood.fixed_log_taus):
        return np.array([likelihood.fixed_log_taus[term]])
    decades = (likelihood.max_log_tau - likelihood.min_log_tau) / math.log(10)
    return np.linspace(likelihood.min_log_tau + 1, likelihood.max_log_tau - 1, math.ceil(decades * per_decade))


def without_noise(likelihood: Likelihood) -> Array:
    """The start of a fit with no term, from a scan of R₂ if that is fitted."""
    rates = _SCAN_EXPONENTS if "r2" in likelihood.model.fitted else np.zeros(1)
    times = likelihood.decays.durations / likelihood.longest_duration
    best, estimate = _best_curve(likelihood, np.outer(rates, times))
    estimate.parameters[R2] += rates[best]
    return estimate.parameters


def with_one_term(likelihood: Likelihood) -> list[Array]:
    """Scan Ω² and τc of a single term, and return the best parameters in each band of τc."""
    log_taus = _log_taus(likelihood, term=0, per_decade=_SCAN_TAUS_PER_DECADE)
    scan = []
    for log_tau, unit_exponents in zip(log_taus, likelihood.unit_exponents(log_taus), strict=True):
        variances = _SCAN_EXPONENTS / unit_exponents.max()
        best, estimate = _best_curve(likelihood, np.outer(variances, unit_exponents))
        parameters = np.append(estimate.parameters, [math.log(variances[best]), log_tau])
        scan.append(Estimate(estimate.chi2, parameters))
    bands = np.array_split(np.arange(len(scan)), min(len(scan), _SCAN_BANDS))
    return [min((scan[i] for i in band), key=by_chi2).parameters for band in bands]


def with_a_further_term(likelihood: Likelihood, parameters: Array) -> list[Array]:
    """The parameters with one more term, at a τc in each decade, just strong enough to change the signal a little."""
    terms = len(parameters[likelihood.log_taus])
    log_taus = _log_taus(likelihood, term=terms, per_decade=1)
    envelope = likelihood.envelope(parameters)
    starts = []
    for log_tau, unit_exponents in zip(log_taus, likelihood.unit_exponents(log_taus), strict=True):
        largest_effect = max((unit_exponents * envelope).max(), 1e-100)
        starts.append(np.append(parameters, [math.log(_NEW_TERM_EXPONENT / largest_effect), log_tau]))
    return starts


def with_a_beat(likelihood: Likelihood, parameters: Array) -> list[Array]:
    """Parameters with a coupling too. The line of the fit without one may be the middle of a doublet, or one half."""
    offset_angle = math.sqrt(parameters[OFFSET])
    candidates = []
    for angle, side in product(_SCAN_ANGLES, (-1, 0, 1)):
        candidate = parameters.copy()
        candidate[[COUPLING, OFFSET]] = angle**2, (offset_angle + side * angle) ** 2
        candidate[likelihood.amplitudes] *= 1 + abs(side)
        candidate[likelihood.log_variances] -= 1  # the beat takes over some of the decay
        candidates.append(candidate)
    return sorted(candidates, key=lambda each: np.linalg.norm(likelihood.residuals(each)))[:_BEAT_STARTS]
