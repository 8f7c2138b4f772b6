"""From the minima of χ² to a result: the noise, its intervals, and all that is doubtful about it."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.noise import OUNoise
from dfs_control.workbench.fitting import remarks
from dfs_control.workbench.fitting.decays import Decays
from dfs_control.workbench.fitting.intervals import (
    Dephasing,
    dephasing,
    envelope_of,
    feature_tests,
    ranges,
    shown_feature,
    simplest_modulation,
)
from dfs_control.workbench.fitting.likelihood import BASELINE, COUPLING, OFFSET, PHASE, PULSE_LOSS, R2, Likelihood
from dfs_control.workbench.fitting.model import DecayModel, single_train_spacing
from dfs_control.workbench.fitting.nested import MAX_TERMS, NestedFits
from dfs_control.workbench.fitting.result import Intervals, NoiseFit

_RISE = 4  # standard errors by which the late signals must exceed the early ones for the signal to rise


class Analysis(NamedTuple):
    """A fit, with its doubts in a form that the study can act on."""

    fit: NoiseFit
    added: list[str]  # features that were not asked for, and were fitted because the data show them
    confounded: list[str]  # features that the data cannot rule out, and that would change the noise
    bad_fit: str  # the remark that the model does not fit, if that is so
    open_terms: list[str]  # for each term, what the data leave open about it, if anything
    extremes: list[Dephasing]  # at the ends of the intervals


def _rises(decays: Decays) -> bool:
    """Whether the signal is clearly larger in size at the latest third of the times than at the earliest third."""
    sizes = np.abs(decays.signals)
    early = sizes[decays.durations <= np.quantile(decays.durations, 1 / 3)]
    late = sizes[decays.durations >= np.quantile(decays.durations, 2 / 3)]
    start = sizes[decays.durations == decays.durations.min()]
    standard_error = math.sqrt(late.var() / len(late) + start.var() / len(start))
    return late.mean() > early.mean() and late.mean() > 2 * start.mean() + _RISE * standard_error


def _intervals(logs: Array) -> Intervals:
    """One term's intervals, from the ends of ln Ω and ln τc."""
    (low, high), (shortest, longest) = np.exp(logs).tolist()
    return Intervals(rms_hz=(low / (2 * math.pi), high / (2 * math.pi)), tau_c=(shortest, longest))


def _static_if_open(term: OUNoise, intervals: Intervals, likelihood: Likelihood) -> OUNoise:
    """The term, made static if the data fix Ω and show no sign of a finite τc."""
    is_at_upper_bound = math.log(term.tau_c) > likelihood.max_log_tau - 1
    if is_at_upper_bound and intervals.tau_c[1] == math.inf and intervals.rms_hz[1] < math.inf:
        return replace(term, tau_c=math.inf)
    return term


def _noise_fit(fits: NestedFits, terms: int, supported_terms: int, logs: Array) -> NoiseFit:
    """The result for so many terms of free τc, still without its remarks and the interval of R₂."""
    likelihood = fits.likelihood
    chi2, parameters = fits.best(terms)
    noise, r2 = dephasing(likelihood, parameters)
    intervals = [_intervals(ends) for ends in logs]
    amplitudes = likelihood.largest_signal * parameters[likelihood.amplitudes]
    variance = fits.residual_variance(terms)
    return NoiseFit(
        noise=[_static_if_open(term, ends, likelihood) for term, ends in zip(noise, intervals, strict=True)],
        intervals=intervals,
        amplitude=float(amplitudes.mean()),
        supported_terms=supported_terms,
        chi2=float(chi2 / variance / fits.degrees_of_freedom(terms)),
        remarks=[],
        decays=likelihood.decays._replace(sigma=math.sqrt(variance) / likelihood.weights),
        r2=r2,
        baseline=float(likelihood.largest_signal * parameters[BASELINE]),
        pulse_loss=float(parameters[PULSE_LOSS] / likelihood.most_pulses),
        coupling_hz=math.sqrt(parameters[COUPLING]) / (math.pi * likelihood.longest_duration),
        offset_hz=math.sqrt(parameters[OFFSET]) / (2 * math.pi * likelihood.longest_duration),
        phase=math.remainder(parameters[PHASE], 2 * math.pi),
        amplitudes=amplitudes[likelihood.curves] if len(amplitudes) > 1 else None,
    )


def _remarks(analysis: Analysis, terms: int) -> list[str]:
    """All that the data contradict or leave open."""
    texts = [analysis.bad_fit] if analysis.bad_fit else []
    if analysis.fit.supported_terms != terms:
        texts.append(f"the data support terms={analysis.fit.supported_terms}, not {terms}")
    texts += [f"term {number}: {text}" for number, text in enumerate(analysis.open_terms, start=1) if text]
    if analysis.confounded:
        texts.append(remarks.confounded_features(analysis.confounded))
    return texts


def _refuse_a_single_train(decays: Decays, model: DecayModel) -> None:
    """Any noise with the right rate fits the echoes of one train."""
    spacing = single_train_spacing(decays)
    if spacing:
        exponential = NestedFits(Likelihood(decays, DecayModel(fitted=model.fitted & {"baseline"} | {"r2"})))
        rate = dephasing(exponential.likelihood, exponential.best(0).parameters).r2
        raise ValueError(remarks.single_train(spacing, rate))


def _checked_terms(fits: NestedFits, terms: int | None) -> int | None:
    if terms is not None:
        terms = check.integer("terms", terms, fits.min_terms, MAX_TERMS)
    degrees_of_freedom = fits.degrees_of_freedom(fits.min_terms if terms is None else terms)
    if degrees_of_freedom < 1:
        needed = fits.points - degrees_of_freedom + 1
        raise ValueError(f"{fits.points} points are too few: this fit needs {needed}")
    return terms


def _baseline_for_a_rise(decays: Decays, model: DecayModel, to_test: Collection[str]) -> list[str]:
    """The feature to add at the outset, if any, since no fit without it could even start."""
    if "baseline" in model.fitted or not _rises(decays):
        return []
    if "baseline" not in to_test:
        raise ValueError("the signal rises instead of falling; fit it with baseline=True")
    return ["baseline"]


def _with_shown_features(
    plain: NestedFits, terms: int | None, features: list[str]
) -> tuple[NestedFits, NestedFits | None, list[str]]:
    """Add features one by one while the data show any. Returns their `simplest_modulation`, and the features."""
    fits, beating = simplest_modulation(plain, plain.min_terms if terms is None else terms)
    wider, best = shown_feature(fits, terms, features)
    if not best:
        return fits, beating, []
    fits, beating, later = _with_shown_features(wider, terms, [each for each in features if each != best])
    return fits, beating, [best, *later]


def analyse(decays: Decays, model: DecayModel, terms: int | None, to_test: Collection[str]) -> Analysis:
    """Fit the model with so many terms of free τc, or as many as the data support, and each feature that they show."""
    added = _baseline_for_a_rise(decays, model, to_test)
    fits = NestedFits(Likelihood(decays, replace(model, fitted=model.fitted.union(added))))
    terms = _checked_terms(fits, terms)
    if terms != 0:
        _refuse_a_single_train(decays, fits.likelihood.model)

    fits, beating, shown = _with_shown_features(fits, terms, [each for each in to_test if each not in added])
    added += shown
    to_test = [each for each in to_test if each not in added]
    likelihood = fits.likelihood
    supported_terms = fits.supported_terms()
    if terms is None:
        terms = supported_terms
    logs, extremes = ranges(fits, terms, fits.threshold(terms))
    if beating and beating.degrees_of_freedom(terms) > 0:
        with_beat = ranges(beating, terms, beating.threshold(terms))
        logs = envelope_of(logs, with_beat.logs)
        extremes += with_beat.extremes
    tests = feature_tests(fits, terms, logs, to_test)
    fit = _noise_fit(fits, terms, supported_terms, tests.logs)
    if "r2" in likelihood.model.fitted:
        low, high = fits.interval(terms, R2, fits.threshold(terms))
        r2_interval = (low.value / likelihood.longest_duration, high.value / likelihood.longest_duration)
        fit = replace(fit, r2_interval=r2_interval)
        extremes += [dephasing(likelihood, end.parameters) for end in (low, high)]
    analysis = Analysis(
        fit=fit,
        added=added,
        confounded=tests.confounded,
        bad_fit=remarks.bad_fit(fits, terms),
        open_terms=[remarks.open_term(*term, likelihood) for term in zip(fit.noise, fit.intervals, strict=True)],
        extremes=extremes + tests.extremes,
    )
    fit.remarks.extend(_remarks(analysis, terms))
    return analysis
