"""The noise's intervals, allowing for the features that were not fitted and that the data cannot rule out.

A small baseline, say, can move Ω by many standard errors long before it spoils χ². So the fit is repeated with each
such feature, and each interval is the envelope of all these fits, with Akaike's penalty on the added parameters. This
is the discrete profiling of P. D. Dauncey et al., JINST 10, P04015 (2015).
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import OUNoise
from dfs_control.workbench.fitting.likelihood import OFFSET, R2, STATIC_LOG_TAU, Likelihood
from dfs_control.workbench.fitting.nested import NestedFits

_PENALTY = 2.0  # in χ², for each parameter that a feature adds
_CONFOUNDED = math.log(2)  # a feature that would move an end of an interval by over this factor is named instead


class Dephasing(NamedTuple):
    """One explanation of the decays."""

    noise: list[OUNoise]
    r2: float  # 1/s


class Ranges(NamedTuple):
    """The intervals of all terms in one fit."""

    logs: Array  # the ends of ln Ω and ln τc; (terms by rising τc, the two quantities, the two ends)
    extremes: list[Dephasing]  # at each end, or as far out as an open end was followed


class FeatureTests(NamedTuple):
    """What the fits with one more feature found."""

    confounded: list[str]  # the features that the data cannot tell from the noise
    logs: Array  # as in Ranges, widened for the others
    extremes: list[Dephasing]  # at the ends of the intervals with each feature, where these are closed


def dephasing(likelihood: Likelihood, parameters: Array) -> Dephasing:
    """The noise in a vector of parameters, by rising τc, and the plain rate."""
    noise = []
    for log_variance, log_tau in parameters[likelihood.first_term :].reshape(-1, 2):
        tau_c = math.inf if log_tau == STATIC_LOG_TAU else math.exp(log_tau)
        noise.append(OUNoise(math.exp(log_variance / 2) / (2 * math.pi), tau_c))
    noise.sort(key=lambda term: term.tau_c)
    return Dephasing(noise, float(parameters[R2] / likelihood.longest_duration))


def ranges(fits: NestedFits, terms: int, threshold: float) -> Ranges:
    """Follow the profiles of each term out to this χ²."""
    likelihood = fits.likelihood
    log_taus = fits.best(terms).parameters[likelihood.log_taus]
    logs = np.empty((len(log_taus), 2, 2))
    extremes = []
    for of_term, k in zip(logs, np.argsort(log_taus).tolist(), strict=True):
        of_term[1] = math.inf if log_taus[k] == STATIC_LOG_TAU else log_taus[k]  # if it is fixed
        for quantity in (0,) if k < fits.fixed_terms else (0, 1):
            ends = fits.interval(terms, likelihood.first_term + 2 * k + quantity, threshold)
            of_term[quantity] = [end.value for end in ends]
            extremes += [dephasing(likelihood, end.parameters) for end in ends]
    logs[:, 0] /= 2  # from ln Ω²
    logs[logs[:, 1, 0] == -math.inf, 0, 1] = math.inf  # white noise fixes only Ω²τc, so Ω has no bound as τc goes to 0
    return Ranges(logs, extremes)


def _with_each_feature(fits: NestedFits, terms: int, features: Iterable[str]) -> dict[str, NestedFits]:
    """The fits with one more feature each. One that these data cannot have, or are too few for, is left out."""
    model = fits.likelihood.model
    wider_fits = {}
    for feature in features:
        known_r2 = 0.0 if feature == "r2" else model.known_r2
        wider = fits.with_features(feature, known_r2=known_r2)
        if 0 < wider.degrees_of_freedom(terms) < fits.degrees_of_freedom(terms):
            wider_fits[feature] = wider
    return wider_fits


def envelope_of(first: Array, second: Array) -> Array:
    """The intervals that hold both of these. The last axis is that of the two ends."""
    return np.stack([np.minimum(first, second)[..., 0], np.maximum(first, second)[..., 1]], axis=-1)


def _added_parameters(fits: NestedFits, wider: NestedFits, terms: int) -> int:
    return fits.degrees_of_freedom(terms) - wider.degrees_of_freedom(terms)


def _penalty(fits: NestedFits, wider: NestedFits, terms: int) -> float:
    """What the wider fit's χ² is charged for its further parameters."""
    return _PENALTY * _added_parameters(fits, wider, terms) * wider.residual_variance(terms)


def _is_needed(fits: NestedFits, wider: NestedFits, terms: int) -> bool:
    gain = fits.best(terms).chi2 - wider.best(terms).chi2
    return gain > wider.significant_gain(terms, _added_parameters(fits, wider, terms))


def shown_feature(fits: NestedFits, terms: int | None, features: Iterable[str]) -> tuple[NestedFits, str]:
    """The fits with the one of these features that the data show best, and its name; "" if they show none.

    If the terms are free too, a feature may take the place of some. A plain rate does so even if it fits no better,
    since it looks just like a term of white noise, and every spin has one.
    """
    count = fits.supported_terms() if terms is None else terms
    better = {}
    for feature, wider in _with_each_feature(fits, count, features).items():
        own_count = count if terms is not None else max(wider.supported_terms(most=count), min(count, fits.min_terms))
        added = fits.degrees_of_freedom(count) - wider.degrees_of_freedom(own_count)
        gain = fits.best(count).chi2 - wider.best(own_count).chi2
        if gain > wider.significant_gain(own_count, max(1, added)) or (feature == "r2" and added < 0):
            better[feature] = (wider, own_count)
    if not better:
        return fits, ""

    # Each parameter is charged what it must gain to be needed. Of features that do about as well, the first is taken.
    cost = min(wider.significant_gain(own_count, parameters=1) for wider, own_count in better.values())
    scores = {name: wider.best(n).chi2 - cost * wider.degrees_of_freedom(n) for name, (wider, n) in better.items()}
    best = next(name for name, score in scores.items() if score <= min(scores.values()) + cost / 2)
    return better[best][0], best


def feature_tests(fits: NestedFits, terms: int, logs: Array, features: Iterable[str]) -> FeatureTests:
    """Allow for each of these features, which the data do not show. `logs` are the intervals without any of them."""
    confounded = []
    widened = logs
    extremes = []
    for feature, wider in _with_each_feature(fits, terms, features).items():
        threshold = min(wider.threshold(terms), fits.threshold(terms) - _penalty(fits, wider, terms))
        if threshold <= wider.best(terms).chi2:
            continue
        with_feature = ranges(wider, terms, threshold)
        envelope = envelope_of(logs, with_feature.logs)
        if np.isfinite(envelope[:, 0]).all():
            extremes += with_feature.extremes
        if np.allclose(envelope, logs, rtol=0, atol=_CONFOUNDED):
            widened = envelope_of(widened, envelope)
        else:
            confounded.append(feature)
    return FeatureTests(confounded=confounded, logs=widened, extremes=extremes)


def simplest_modulation(fits: NestedFits, terms: int) -> tuple[NestedFits, NestedFits | None]:
    """The fits with as much modulation as the data need, and those with a beat if the data cannot choose.

    An offset has a phase once it makes half a turn. Before that, a phase could not be told from the amplitude.
    """
    likelihood = fits.likelihood
    if not likelihood.free_mask(likelihood.first_term)[OFFSET]:
        return fits, None
    phased = fits.with_features("phase")
    if phased.degrees_of_freedom(terms) < 2 or phased.best(terms).parameters[OFFSET] < math.pi**2:
        return fits, None
    if not likelihood.is_lone_free_decay:
        return phased, None
    beating = phased.with_features("beat")
    return (beating, None) if _is_needed(phased, beating, terms) else (phased, beating)
