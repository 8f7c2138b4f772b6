"""What the decays contradict or leave open, in sentences that name the remedy. An empty one says that all is well."""

import math

import numpy as np
import scipy

from dfs_control.model.checks import Array
from dfs_control.model.noise import OUNoise
from dfs_control.model.quantities import quantity
from dfs_control.workbench.fitting.model import FEATURES
from dfs_control.workbench.fitting.nested import MIN_SCATTER, SIGNIFICANCE, Fit
from dfs_control.workbench.fitting.result import Intervals

_LAGS = (1, 2, 3)
_FAR_OFF = 0.1  # of the largest signal; a model that does not fit, and leaves more, says nothing of the noise
_POOR_SCATTER = 0.25  # of the largest signal; a fit that leaves more explains little of the data


def single_train(spacing: float, rate: float) -> str:
    """That one train gives only its decay rate, in 1/s, and which spacings to measure next."""
    closer, wider, widest = (quantity(factor * spacing, "s", digits=1) for factor in (0.2, 5, 25))
    return (
        f"the points are the echoes of one train, with pulses {quantity(spacing, 's', digits=3)} apart. That "
        f"gives a rate, {rate:.3g} /s, and nothing else: neither Ω nor τc, nor how much of it is a plain R₂. Measure "
        f"trains at other spacings, such as {closer}, {wider} and {widest}, and a free decay. For the rate alone, fit "
        'with terms=0 and r2="fit"'
    )


def added_feature(feature: str) -> str:
    return f"the decays show {FEATURES[feature][0]}, so that is fitted too"


def confounded_features(features: list[str]) -> str:
    """That the result rests on the absence of features which the data cannot rule out."""
    names = ", or ".join("{} (fit it with {})".format(*FEATURES[feature]) for feature in features)
    return (
        f"the intervals hold only without something that these data cannot rule out: {names}. "
        "If you know that one is absent, pass False for it; for r2, pass the spin's 1/T₂"
    )


def open_term(fit: Fit, term: OUNoise, intervals: Intervals) -> str:
    """What the data leave open about a term, and which measurement would settle it. Empty if nothing is open."""
    (low_hz, high_hz), (shortest, longest) = intervals
    variance = (math.tau * term.rms_hz) ** 2
    if low_hz > 0 and shortest == longest:  # its τc was fixed, and the data give its Ω
        return ""
    if low_hz == 0 or (shortest == 0 and longest == math.inf):
        return (
            "the data do not fix it; fit fewer terms, or measure more pulse counts, out to where the signal has decayed"
        )
    if shortest == 0:
        spacing = quantity(min(longest, fit.shortest_spacing / 3), "s", digits=1)
        return (
            f"the data fix only Ω²τc = {variance * term.tau_c:.3g} /s, as for white noise, and τc is under "
            f"{longest:.2g} s; a CPMG train with its pulses {spacing} apart or closer would tell Ω from τc"
        )
    if longest == high_hz == math.inf:
        useful_duration = min(0.3 / low_hz, fit.longest_duration)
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


def _autocorrelation_p_value(residuals: Array) -> float:
    """The chance that independent residuals would be as correlated as these, which are in order along the decays.

    A slow misfit makes neighbours alike. A fast oscillation need not, so the first few lags are also tested together.
    """
    variance = max(np.mean(residuals**2), MIN_SCATTER**2)
    scores = np.array([residuals[lag:] @ residuals[:-lag] for lag in _LAGS]) / variance / math.sqrt(residuals.size)
    return min(scipy.special.ndtr(-scores[0]), scipy.special.chdtrc(scores.size, scores @ scores))


def bad_fit(fit: Fit) -> str:
    """That the model does not fit. Raises ValueError if it is far off."""
    counts, durations, _, sigma = fit.decays
    residuals = fit.residuals(fit.best.parameters)
    scatter = math.sqrt(np.mean((residuals / fit.weights) ** 2)) / fit.largest_signal
    suspects = "too few terms, pulse errors, a baseline, unequal amplitudes or a modulation"
    if sigma is None:  # χ² cannot tell
        p_value = _autocorrelation_p_value(residuals[np.lexsort((durations, counts))]) if scatter < _POOR_SCATTER else 0
        evidence = "neighbouring residuals are alike"
    else:
        p_value = scipy.special.chdtrc(fit.degrees_of_freedom, fit.best.chi2)
        evidence = f"χ² is {fit.reduced_chi2:.3g} a degree of freedom"
        suspects = f"a wrong sigma, {suspects}"
    if p_value >= SIGNIFICANCE:
        return ""
    if scatter > _FAR_OFF:
        raise ValueError(
            f"the model does not fit: the residuals are {scatter:.0%} of the largest signal. Check the table's times "
            f"and pulse counts, and that no option rules out what the decays have; suspect {suspects}"
        )
    return f"the model does not fit ({evidence}), so do not trust the intervals; suspect {suspects}"
