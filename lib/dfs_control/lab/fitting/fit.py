"""Ornstein-Uhlenbeck noise from measured decays."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.lab.fitting.decays import Decays, checked, checked_times, exponent
from dfs_control.lab.fitting.likelihood import STATIC, Likelihood, Point
from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.html import quantity
from dfs_control.model.noise import OUNoise
from dfs_control.solvers.shared.threads import one_thread

MAX_TERMS = 6
CONFIDENCE = 0.95
_RARE = 1e-3  # the chance of a false alarm, for a bad fit and for one more term
_FINEST = 1e-5  # of the largest signal; the least scatter that is inferred from the residuals

Interval = tuple[float, float]


class Intervals(NamedTuple):
    """Of one term, at 95 %. An end that the data do not fix is 0 or inf."""

    rms_hz: Interval
    tau_c: Interval


@dataclass(frozen=True, eq=False, repr=False)
class NoiseFit:
    """What `fit_noise` found. In a notebook cell it shows the curves, the residuals and the spectrum."""

    noise: list[OUNoise]  # by rising τc
    intervals: list[Intervals]
    amplitude: float
    supported_terms: int  # how many terms of free τc the data support
    chi2: float  # for each degree of freedom
    remarks: list[str]  # what the data leave open or contradict; each was also a warning
    decays: Decays  # with the scatter that was used

    def signal(self, counts: ArrayLike, durations: ArrayLike) -> Array:
        """The fitted signal after so many π pulses in so much time."""
        pulses, times = checked_times(counts, durations)
        exponents = [(2 * np.pi * term.rms_hz) ** 2 * exponent(pulses, times, term.tau_c) for term in self.noise]
        return self.amplitude * np.exp(-np.sum(exponents, axis=0))

    def _rows(self) -> list[list[str]]:
        def told(value: float, interval: Interval, unit: str) -> str:
            low, best, high = (
                quantity(float(f"{x:.3g}"), unit) if x < math.inf else "∞" for x in (interval[0], value, interval[1])
            )
            return f"{best} ({low} to {high})"

        pairs = enumerate(zip(self.noise, self.intervals, strict=True), 1)
        return [
            [f"term {k}", f"rms {told(t.rms_hz, i.rms_hz, 'Hz')}", f"τc {told(t.tau_c, i.tau_c, 's')}"]
            for k, (t, i) in pairs
        ]

    def _caption(self) -> str:
        support = f"the data support {self.supported_terms} term{'s' * (self.supported_terms != 1)} of free τc"
        fitted = f"Noise fitted to {len(self.decays.signals)} points, with 95 % intervals"
        return f"{fitted}; χ² is {self.chi2:.2f} a degree of freedom; {support}"

    def __repr__(self) -> str:
        return "\n".join([self._caption(), *("  " + "  ".join(row) for row in self._rows()), *self.remarks])

    def _repr_html_(self) -> str:
        from dfs_control.lab.fitting.plot import fit_html  # only now, as it loads matplotlib

        remarks = "".join(map(html.paragraph_html, self.remarks))
        return html.table_html(self._caption(), self._rows()) + remarks + fit_html(self)


class _Fits:
    """The best points for ever more terms, and the scatter by which they are judged."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.points = likelihood, len(likelihood.decays.signals)
        self.known_sigma, self.fixed = likelihood.decays.sigma is not None, len(likelihood.fixed)
        self.minima: list[list[Point]] = []

    def freedom(self, terms: int) -> int:
        return self.points - 1 - self.fixed - 2 * terms

    def best(self, terms: int) -> Point:
        """With so many terms of free τc."""
        while len(self.minima) < self.fixed + terms:
            self.minima.append(self.likelihood.minima(self.minima[-1][0].p if self.minima else None))
        return self.minima[self.fixed + terms - 1][0]

    def variance(self, terms: int) -> float:
        """Of a weighted residual."""
        return 1.0 if self.known_sigma else max(_FINEST**2, self.best(terms).chi2 / self.freedom(terms))

    def rise(self, terms: int, parameters: int, chance: float) -> float:
        """The change of χ² that so many parameters exceed only by this chance."""
        from scipy.special import chdtri, fdtri

        if self.known_sigma:
            return float(chdtri(parameters, chance))
        return float(parameters * fdtri(parameters, self.freedom(terms), 1 - chance) * self.variance(terms))

    def supported(self) -> int:
        terms = 0 if self.fixed else 1
        while terms < MAX_TERMS and self.freedom(terms + 1) > 0:
            worse = max(1.0, self.best(terms + 1).chi2 / self.freedom(terms + 1)) if self.known_sigma else 1.0
            if self.best(terms).chi2 - self.best(terms + 1).chi2 < worse * self.rise(terms + 1, 2, _RARE):
                break
            terms += 1
        return terms

    def interval(self, terms: int, index: int) -> Interval:
        """From the profile of χ². Other minima that are as good widen it."""
        best = self.best(terms)
        ceiling = best.chi2 + self.rise(terms, 1, 1 - CONFIDENCE)
        rivals = (
            [point for point in self.minima[self.fixed + terms - 1] if point.chi2 < ceiling] if terms == 1 else [best]
        )
        low, high = (self.likelihood.edge(best, index, way, ceiling) for way in (-1, 1))
        for rival in rivals:
            if rival.p[index] < low:
                low = self.likelihood.edge(rival, index, -1, ceiling)
            if rival.p[index] > high:
                high = self.likelihood.edge(rival, index, 1, ceiling)
        return low, high


def _hz(log_variance: float) -> float:
    return math.exp(log_variance / 2) / (2 * math.pi)


def _term(fits: _Fits, terms: int, k: int) -> tuple[OUNoise, Intervals]:
    log_variance, log_tau = fits.best(terms).p[1 + 2 * k : 3 + 2 * k]
    low, high = map(_hz, fits.interval(terms, 1 + 2 * k))
    tau_c = math.inf if log_tau == STATIC else math.exp(log_tau)
    if k < fits.fixed:
        return OUNoise(_hz(log_variance), tau_c), Intervals((low, high), (tau_c, tau_c))
    shortest, longest = map(math.exp, fits.interval(terms, 2 + 2 * k))
    if log_tau > fits.likelihood.highest - 1 and high < math.inf and longest == math.inf:
        tau_c = math.inf
    return OUNoise(_hz(log_variance), tau_c), Intervals((low, high if shortest else math.inf), (shortest, longest))


def _left_open(term: OUNoise, intervals: Intervals, likelihood: Likelihood) -> str:
    (low, high), (shortest, longest), variance = *intervals, (2 * math.pi * term.rms_hz) ** 2
    if low and shortest == longest:  # its τc was held
        return ""
    if not low or (not shortest and longest == math.inf):
        return (
            "the data do not fix it; fit fewer terms, or measure more pulse counts, out to where the signal has decayed"
        )
    if not shortest:
        spacing = quantity(float(f"{min(longest, likelihood.shortest / 3):.1g}"), "s")
        return (
            f"the data fix only Ω²τc = {variance * term.tau_c:.3g} /s, as for white noise, and τc is under "
            f"{longest:.2g} s; a CPMG train with its pulses {spacing} apart or closer would tell Ω from τc"
        )
    if longest == math.inf and high == math.inf:
        return (
            f"the data fix only Ω²/τc = {variance / term.tau_c:.3g} /s³, and τc is over {shortest:.2g} s; a free decay "
            f"(no pulses), followed over its first {min(0.3 / low, likelihood.longest):.1g} s, would fix Ω"
        )
    if longest == math.inf:
        return (
            f"it is static as far as the data tell, with τc over {shortest:.2g} s; an echo, followed until it decays, "
            "would fix τc"
        )
    return ""


def _misfit(fits: _Fits, terms: int, residuals: Array) -> str:
    from scipy.special import chdtrc, ndtr

    chi2, decays = fits.best(terms).chi2, fits.likelihood.decays
    if fits.known_sigma:
        chance, sign = chdtrc(fits.freedom(terms), chi2), f"χ² is {chi2 / fits.freedom(terms):.3g} a degree of freedom"
    else:
        along = residuals[np.lexsort((decays.durations, decays.counts))]
        alike = along[1:] @ along[:-1] / max(along @ along, len(along) * (_FINEST * fits.likelihood.scale) ** 2)
        chance, sign = ndtr(-alike * math.sqrt(len(along))), "neighbouring residuals are alike"
    causes = "a wrong sigma, " * fits.known_sigma + "too few terms, pulse errors, an offset or a modulation"
    return f"the model does not fit ({sign}), so do not trust the intervals; suspect {causes}" if chance < _RARE else ""


def _result(fits: _Fits, terms: int, supported: int) -> NoiseFit:
    likelihood, best = fits.likelihood, fits.best(terms)
    found = sorted((_term(fits, terms, k) for k in range(fits.fixed + terms)), key=lambda pair: pair[0].tau_c)
    variance = fits.variance(terms)
    decays = likelihood.decays._replace(sigma=math.sqrt(variance) / likelihood.weights)
    fit = NoiseFit(
        noise=[term for term, _ in found],
        intervals=[intervals for _, intervals in found],
        amplitude=float(best.p[0] * likelihood.scale),
        supported_terms=supported,
        chi2=float(best.chi2 / variance / fits.freedom(terms)),
        remarks=[],
        decays=decays,
    )
    if misfit := _misfit(fits, terms, decays.signals - fit.signal(decays.counts, decays.durations)):
        fit.remarks.append(misfit)
    if supported != terms:
        fit.remarks.append(f"the data support terms={supported}, not {terms}")
    for k, (term, intervals) in enumerate(found, 1):
        if remark := _left_open(term, intervals, likelihood):
            fit.remarks.append(f"term {k}: {remark}")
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

    Each point has a number of ideal CPMG π pulses (0 is a free decay), a total time in seconds, and a signal. `sigma`
    is the signals' standard deviation, or else is taken from the residuals. `terms=None` fits as many as the data
    support. `white` and `static` each add a term whose τc is held at that limit; `terms` may then be 0.

    It warns when the model does not fit, when the data support another number of terms, and when they leave a term
    open, in which case it names the measurement that is missing.

    >>> counts, durations = np.repeat([0, 1, 8], 10), np.tile(np.linspace(5e-3, 0.1, 10), 3)
    >>> signals = np.exp(-(2 * np.pi * 30) ** 2 * exponent(counts, durations, 1e-3))
    >>> term = fit_noise(counts, durations, signals, sigma=0.01).noise[0]
    >>> round(term.rms_hz, 2), round(term.tau_c, 6)
    (30.0, 0.001)
    """
    decays = checked(counts, durations, signals, sigma)
    if static and not (decays.durations[decays.counts == 0] > 0).any():
        raise ValueError("static=True needs a free decay: pulses refocus a static spread, so it leaves no trace")
    fits = _Fits(Likelihood(decays, bool(white), bool(static)))
    fewest = 0 if fits.fixed else 1
    terms = None if terms is None else check.integer("terms", terms, fewest, MAX_TERMS)
    if fits.freedom(terms or fewest) < 1:
        raise ValueError(
            f"{fits.points} points are too few: this fit needs {fits.points - fits.freedom(terms or fewest) + 1}"
        )
    supported = fits.supported()
    fit = _result(fits, supported if terms is None else terms, supported)
    for remark in fit.remarks:
        warnings.warn(remark, AccuracyWarning, stacklevel=3)
    return fit
