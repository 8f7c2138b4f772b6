"""Ornstein-Uhlenbeck noise from measured decays."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.lab.fitting.decays import Decays, checked, checked_times, exponent
from dfs_control.lab.fitting.likelihood import AMPLITUDE, STATIC_LOG_TAU, Likelihood, log_tau_index, log_variance_index
from dfs_control.lab.fitting.nested import MAX_TERMS, MIN_SCATTER, SIGNIFICANCE, Interval, NestedFits
from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.html import quantity
from dfs_control.model.noise import OUNoise
from dfs_control.solvers.shared.threads import one_thread


class Intervals(NamedTuple):
    """The 95 % confidence intervals of one term. An end that the data do not fix is 0 or inf.

    Attributes
    ----------
    rms_hz : tuple of two floats
        The lowest and the highest strength, in Hz.
    tau_c : tuple of two floats
        The shortest and the longest correlation time, in s.
    """

    rms_hz: Interval
    tau_c: Interval


@dataclass(frozen=True, eq=False, repr=False)
class NoiseFit:
    """What ``fit_noise`` found. In a notebook cell it shows the curves, the residuals and the spectrum.

    Attributes
    ----------
    noise : list of OUNoise
        The fitted terms, by rising τc. Every solver takes this list as its noise.
    intervals : list of Intervals
        The 95 % confidence intervals of each term.
    amplitude : float
        The fitted signal at time 0, in the unit of the signals.
    supported_terms : int
        How many terms of free τc the data support.
    chi2 : float
        χ² for each degree of freedom.
    remarks : list of str
        What the data leave open or contradict. Each remark was also a warning.
    decays : Decays
        The data, with the standard deviations that were used, whether given or estimated.

    Examples
    --------
    >>> import dfs_control as dfs
    >>> fit = dfs.fit_noise(0, [0.0, 0.1, 0.2, 0.3], [1.0, 0.5, 0.25, 0.125], sigma=0.01, terms=0, white=True)
    >>> fit.signal(0, [0.1, 0.4]).round(2)
    array([0.5 , 0.06])
    """

    noise: list[OUNoise]
    intervals: list[Intervals]
    amplitude: float
    supported_terms: int
    chi2: float
    remarks: list[str]
    decays: Decays

    def signal(self, counts: ArrayLike, durations: ArrayLike) -> Array:
        """The fitted signal after a CPMG train or a free decay.

        Parameters
        ----------
        counts : int or array_like
            The number of ideal π pulses. 0 is a free decay.
        durations : float or array_like
            The total time, in s. If both arguments are arrays, they must have one shape.

        Returns
        -------
        ndarray
            The signal at each point, in the unit of the fitted signals.
        """
        pulses, times = checked_times(counts, durations)
        exponents = [(2 * np.pi * term.rms_hz) ** 2 * exponent(pulses, times, term.tau_c) for term in self.noise]
        return self.amplitude * np.exp(-np.sum(exponents, axis=0))

    def _rows(self) -> list[list[str]]:
        rows = []
        for number, (term, intervals) in enumerate(zip(self.noise, self.intervals, strict=True), start=1):
            rms = _with_interval(term.rms_hz, intervals.rms_hz, "Hz")
            tau_c = _with_interval(term.tau_c, intervals.tau_c, "s")
            rows.append([f"term {number}", f"rms {rms}", f"τc {tau_c}"])
        return rows

    def _caption(self) -> str:
        noun = "term" if self.supported_terms == 1 else "terms"
        support = f"the data support {self.supported_terms} {noun} of free τc"
        fitted = f"Noise fitted to {len(self.decays.signals)} points, with 95 % intervals"
        return f"{fitted}; χ² is {self.chi2:.2f} a degree of freedom; {support}"

    def __repr__(self) -> str:
        rows = ["  " + "  ".join(row) for row in self._rows()]
        return "\n".join([self._caption(), *rows, *self.remarks])

    def _repr_html_(self) -> str:
        from dfs_control.lab.fitting.plot import fit_html  # only now, as it loads matplotlib

        remarks = "".join(html.paragraph_html(remark) for remark in self.remarks)
        return html.table_html(self._caption(), self._rows()) + remarks + fit_html(self)


def _three_digits(value: float, unit: str) -> str:
    if value < math.inf:
        return quantity(float(f"{value:.3g}"), unit)
    return "∞"


def _with_interval(value: float, interval: Interval, unit: str) -> str:
    """Text such as "30 Hz (29 Hz to 31 Hz)"."""
    low, high = interval
    return f"{_three_digits(value, unit)} ({_three_digits(low, unit)} to {_three_digits(high, unit)})"


def _rms_hz(log_variance: float) -> float:
    """Ω / 2π, from ln Ω²."""
    return math.exp(log_variance / 2) / (2 * math.pi)


def _fitted_term(fits: NestedFits, terms: int, k: int) -> tuple[OUNoise, Intervals]:
    """Term k of the best fit that has `terms` free terms, and its intervals. The terms of fixed τc come first."""
    parameters = fits.best(terms).parameters
    rms_hz = _rms_hz(parameters[log_variance_index(k)])
    low_hz, high_hz = map(_rms_hz, fits.interval(terms, log_variance_index(k)))
    log_tau = parameters[log_tau_index(k)]
    tau_c = math.inf if log_tau == STATIC_LOG_TAU else math.exp(log_tau)
    if k < fits.fixed_terms:
        return OUNoise(rms_hz, tau_c), Intervals(rms_hz=(low_hz, high_hz), tau_c=(tau_c, tau_c))

    shortest, longest = map(math.exp, fits.interval(terms, log_tau_index(k)))
    is_at_upper_bound = log_tau > fits.likelihood.max_log_tau - 1
    if is_at_upper_bound and longest == math.inf and high_hz < math.inf:
        tau_c = math.inf  # the data fix Ω and show no sign of a finite τc, so the term is static
    if shortest == 0:
        high_hz = math.inf  # white noise fixes only Ω²τc, so Ω has no bound as τc goes to 0
    return OUNoise(rms_hz, tau_c), Intervals(rms_hz=(low_hz, high_hz), tau_c=(shortest, longest))


def _open_interval_remark(term: OUNoise, intervals: Intervals, likelihood: Likelihood) -> str:
    """What the data leave open about a term, and which measurement would settle it. Empty if nothing is open."""
    low_hz, high_hz = intervals.rms_hz
    shortest, longest = intervals.tau_c
    variance = (2 * math.pi * term.rms_hz) ** 2
    if low_hz > 0 and shortest == longest:  # its τc was fixed, and the data give its Ω
        return ""
    if low_hz == 0 or (shortest == 0 and longest == math.inf):
        return (
            "the data do not fix it; fit fewer terms, or measure more pulse counts, out to where the signal has decayed"
        )
    if shortest == 0:
        useful_spacing = min(longest, likelihood.shortest_spacing / 3)
        spacing = quantity(float(f"{useful_spacing:.1g}"), "s")
        return (
            f"the data fix only Ω²τc = {variance * term.tau_c:.3g} /s, as for white noise, and τc is under "
            f"{longest:.2g} s; a CPMG train with its pulses {spacing} apart or closer would tell Ω from τc"
        )
    if longest == math.inf and high_hz == math.inf:
        useful_duration = min(0.3 / low_hz, likelihood.longest_duration)
        return (
            f"the data fix only Ω²/τc = {variance / term.tau_c:.3g} /s³, and τc is over {shortest:.2g} s; a free decay "
            f"(no pulses), followed over its first {useful_duration:.1g} s, would fix Ω"
        )
    if longest == math.inf:
        return (
            f"it is static as far as the data tell, with τc over {shortest:.2g} s; an echo, followed until it decays, "
            "would fix τc"
        )
    return ""


def _autocorrelation_p_value(likelihood: Likelihood, residuals: Array) -> float:
    """The chance that independent residuals would have so high a correlation between neighbours along the decays."""
    from scipy.special import ndtr

    decays = likelihood.decays
    ordered = residuals[np.lexsort((decays.durations, decays.counts))]  # by pulse count, and then by duration
    min_sum_of_squares = len(ordered) * (MIN_SCATTER * likelihood.largest_signal) ** 2
    autocorrelation = ordered[1:] @ ordered[:-1] / max(ordered @ ordered, min_sum_of_squares)
    return ndtr(-autocorrelation * math.sqrt(len(ordered)))


def _bad_fit_remark(fits: NestedFits, terms: int, residuals: Array) -> str:
    """A remark if the model does not fit, or else an empty string. Without sigma, χ² cannot tell that."""
    from scipy.special import chdtrc

    suspects = "too few terms, pulse errors, an offset or a modulation"
    if fits.sigma_is_known:
        p_value = chdtrc(fits.degrees_of_freedom(terms), fits.best(terms).chi2)
        evidence = f"χ² is {fits.reduced_chi2(terms):.3g} a degree of freedom"
        suspects = f"a wrong sigma, {suspects}"
    else:
        p_value = _autocorrelation_p_value(fits.likelihood, residuals)
        evidence = "neighbouring residuals are alike"
    if p_value < SIGNIFICANCE:
        return f"the model does not fit ({evidence}), so do not trust the intervals; suspect {suspects}"
    return ""


def _remarks(fit: NoiseFit, fits: NestedFits, terms: int) -> list[str]:
    """All that the data contradict or leave open."""
    remarks = []
    residuals = fit.decays.signals - fit.signal(fit.decays.counts, fit.decays.durations)
    bad_fit = _bad_fit_remark(fits, terms, residuals)
    if bad_fit:
        remarks.append(bad_fit)
    if fit.supported_terms != terms:
        remarks.append(f"the data support terms={fit.supported_terms}, not {terms}")
    for number, (term, intervals) in enumerate(zip(fit.noise, fit.intervals, strict=True), start=1):
        left_open = _open_interval_remark(term, intervals, fits.likelihood)
        if left_open:
            remarks.append(f"term {number}: {left_open}")
    return remarks


def _noise_fit(fits: NestedFits, terms: int, supported_terms: int) -> NoiseFit:
    """The result for so many terms of free τc."""
    likelihood = fits.likelihood
    best = fits.best(terms)
    fitted_terms = [_fitted_term(fits, terms, k) for k in range(fits.fixed_terms + terms)]
    fitted_terms.sort(key=lambda term_and_intervals: term_and_intervals[0].tau_c)
    variance = fits.residual_variance(terms)
    sigma = math.sqrt(variance) / likelihood.weights
    fit = NoiseFit(
        noise=[term for term, _ in fitted_terms],
        intervals=[intervals for _, intervals in fitted_terms],
        amplitude=float(best.parameters[AMPLITUDE] * likelihood.largest_signal),
        supported_terms=supported_terms,
        chi2=float(best.chi2 / variance / fits.degrees_of_freedom(terms)),
        remarks=[],
        decays=likelihood.decays._replace(sigma=sigma),
    )
    fit.remarks.extend(_remarks(fit, fits, terms))
    return fit


@one_thread()
def fit_noise(
    counts: ArrayLike,
    durations: ArrayLike,
    signals: ArrayLike,
    sigma: ArrayLike | None = None,
    terms: int | None = 1,
    *,
    white: bool = False,
    static: bool = False,
) -> NoiseFit:
    """Fit Ornstein-Uhlenbeck terms and an amplitude to decays of one spin. No starting guess is needed.

    The model for n ideal CPMG π pulses in a total time T is a sum over the terms, each with its Ω = 2π rms_hz and τc::

        signal = amplitude × exp(-Σ Ω² τc² g),    y = T / τc,    x = y / 2n

        g = y - 1 + exp(-y)                                        for a free decay, n = 0
        g = 2n (x - tanh x) - (1 - (-1)ⁿ exp(-y)) (1 - sech x)²    for a train

    The fit is by weighted least squares, and the 95 % intervals are from the profile likelihood. The data support a
    further term if it lowers χ² significantly, at the 0.1 % level.

    Parameters
    ----------
    counts : int or array_like, shape (points,)
        The number of π pulses of each point. 0 is a free decay.
    durations : float or array_like, shape (points,)
        The total time of each point, in s.
    signals : array_like, shape (points,)
        The measured signals, all in one unit. There may be up to 10,000.
    sigma : float or array_like of shape (points,), optional
        The standard deviation of the signals. By default it is estimated from the residuals.
    terms : int or None, optional
        The number of terms of free τc, up to 6. None fits as many as the data support. It may be 0 with `white` or
        `static`.
    white : bool, optional
        Whether to add a term whose τc is held at the limit of white noise.
    static : bool, optional
        Whether to add a term whose τc is held at infinity. This needs a free decay among the data.

    Returns
    -------
    NoiseFit
        The terms as ``.noise``, with their intervals and the quality of the fit.

    Raises
    ------
    ValueError
        If the data are not valid, or have too few points for so many terms.

    Warns
    -----
    AccuracyWarning
        If the model does not fit, if the data support another number of terms, or if they leave a term open. In the
        last case the warning names the measurement that is missing.

    References
    ----------
    J. R. Klauder and P. W. Anderson, Phys. Rev. 125, 912 (1962), for echo decays under spectral diffusion.

    S. S. Wilks, Ann. Math. Stat. 9, 60 (1938), for the distribution of the likelihood ratio.

    Examples
    --------
    A free decay under noise of 30 Hz with a correlation time of 1 ms:

    >>> import numpy as np
    >>> import dfs_control as dfs
    >>> durations = np.geomspace(2e-4, 0.1, 30)
    >>> y = durations / 1e-3
    >>> signals = np.exp(-((2 * np.pi * 30 * 1e-3) ** 2) * (y - 1 + np.exp(-y)))
    >>> term = dfs.fit_noise(0, durations, signals, sigma=0.001).noise[0]
    >>> round(term.rms_hz, 2), round(term.tau_c, 6)
    (30.0, 0.001)
    """
    decays = checked(counts, durations, signals, sigma)
    has_free_decay = (decays.durations[decays.counts == 0] > 0).any()
    if static and not has_free_decay:
        raise ValueError("static=True needs a free decay: pulses refocus a static spread, so it leaves no trace")
    fits = NestedFits(Likelihood(decays, white=bool(white), static=bool(static)))
    if terms is not None:
        terms = check.integer("terms", terms, fits.min_terms, MAX_TERMS)
    degrees_of_freedom = fits.degrees_of_freedom(fits.min_terms if terms is None else terms)
    if degrees_of_freedom < 1:
        needed = fits.points - degrees_of_freedom + 1
        raise ValueError(f"{fits.points} points are too few: this fit needs {needed}")

    supported_terms = fits.supported_terms()
    if terms is None:
        terms = supported_terms
    fit = _noise_fit(fits, terms, supported_terms)
    for remark in fit.remarks:
        warnings.warn(remark, AccuracyWarning, stacklevel=3)
    return fit
