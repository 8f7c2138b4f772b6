"""From the decays to a result: the model that they need, its noise and intervals, and all that is doubtful."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.workbench.fitting import remarks
from dfs_control.workbench.fitting.decays import Decays
from dfs_control.workbench.fitting.intervals import Dephasing, dephasing, interval, widened_intervals
from dfs_control.workbench.fitting.likelihood import FIRST_AMPLITUDE, R2
from dfs_control.workbench.fitting.model import DecayModel
from dfs_control.workbench.fitting.nested import MAX_TERMS, Fit, shown_feature, simplest_modulation
from dfs_control.workbench.fitting.points import single_train_spacing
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


def _rises(signals: Array, durations: Array) -> bool:
    """Whether the signal is clearly larger in size at the latest third of the times than at the earliest third."""
    sizes = np.abs(signals)
    early = sizes[durations <= np.quantile(durations, 1 / 3)]
    late = sizes[durations >= np.quantile(durations, 2 / 3)]
    start = sizes[durations == durations.min()]
    standard_error = math.sqrt(late.var() / late.size + start.var() / start.size)
    return late.mean() > max(early.mean(), 2 * start.mean() + _RISE * standard_error)


def _noise_fit(fit: Fit, log_intervals: Array, r2_interval: tuple[float, float] | None) -> NoiseFit:
    """The result in the user's units, still without its remarks."""
    parameters = fit.best.parameters
    noise, r2 = dephasing(fit, parameters)
    intervals = []
    for k, (omega, tau_c) in enumerate(np.exp(log_intervals)):
        intervals.append(Intervals(tuple((omega / math.tau).tolist()), tuple(tau_c.tolist())))
        # A term is static if the data fix Ω and show no sign of a finite τc.
        if omega[1] < math.inf == tau_c[1] and math.log(noise[k].tau_c) > fit.max_log_tau - 1:
            noise[k] = replace(noise[k], tau_c=math.inf)
    baseline, _, pulse_loss, coupling, offset, phase = parameters[:FIRST_AMPLITUDE]
    amplitudes = fit.largest_signal * parameters[fit.amplitudes]
    return NoiseFit(
        noise=noise,
        intervals=intervals,
        amplitude=float(amplitudes.mean()),
        supported_terms=fit.with_supported_terms().model.terms,
        chi2=float(fit.reduced_chi2 / fit.residual_variance),
        remarks=[],
        decays=fit.decays._replace(sigma=math.sqrt(fit.residual_variance) / fit.weights),
        r2=r2,
        r2_interval=r2_interval,
        baseline=float(fit.largest_signal * baseline),
        pulse_loss=float(pulse_loss / fit.most_pulses),
        coupling_hz=math.sqrt(coupling) / (math.pi * fit.longest_duration),
        offset_hz=math.sqrt(offset) / (math.tau * fit.longest_duration),
        phase=math.remainder(phase, math.tau),
        amplitudes=amplitudes[fit.curves] if fit.curves.any() else None,
    )


def _simplest_fit(decays: Decays, model: DecayModel, terms: int | None, to_test: Collection[str]) -> Fit:
    """The fit to start from. It has a baseline if the signal rises, since no other could even start."""
    fit = Fit(decays, model, {})
    if "baseline" not in model.fitted and _rises(decays.signals, decays.durations):
        if "baseline" not in to_test:
            raise ValueError("the signal rises instead of falling; fit it with baseline=True")
        fit = fit.with_feature("baseline")
    fit = fit.varied(terms=fit.min_terms if terms is None else check.integer("terms", terms, fit.min_terms, MAX_TERMS))
    if fit.degrees_of_freedom < 1:
        raise ValueError(f"{decays.counts.size} points are too few: this fit needs {fit.is_fitted.sum() + 1}")
    spacing = single_train_spacing(decays.counts, decays.durations)
    if spacing and terms != 0:  # any noise with the right rate fits the echoes of one train
        exponential = fit.varied(white=False, static=False, terms=0, fitted=fit.model.fitted & {"baseline"} | {"r2"})
        raise ValueError(remarks.single_train(spacing, exponential.best.parameters[R2] / fit.longest_duration))
    return fit


def analyse(decays: Decays, model: DecayModel, terms: int | None, to_test: Collection[str]) -> Analysis:
    """Fit the model with so many terms of free τc, or as many as the data support, and each feature that they show."""
    fit = _simplest_fit(decays, model, terms, to_test)
    added = list(fit.model.fitted - model.fitted)
    while True:  # add the features one by one, for as long as the data show any
        fit, may_beat = simplest_modulation(fit.varied(terms=fit.min_terms if terms is None else terms))
        if terms is None:
            fit = fit.with_supported_terms()
        feature = shown_feature(fit, to_test, terms_are_free=terms is None)
        if not feature:
            break
        added.append(feature)
        fit = fit.with_feature(feature)

    log_intervals, extremes, confounded = widened_intervals(fit, to_test, may_beat=may_beat)
    r2_interval = None
    if fit.is_fitted[R2]:
        low, high = interval(fit, R2, fit.threshold)
        r2_interval = (low.value / fit.longest_duration, high.value / fit.longest_duration)
        extremes += [dephasing(fit, low.parameters), dephasing(fit, high.parameters)]
    result = _noise_fit(fit, log_intervals, r2_interval)

    bad_fit = remarks.bad_fit(fit)
    open_terms = [remarks.open_term(fit, *term) for term in zip(result.noise, result.intervals, strict=True)]
    if bad_fit:
        result.remarks.append(bad_fit)
    if terms not in (None, result.supported_terms):
        result.remarks.append(f"the data support terms={result.supported_terms}, not {terms}")
    result.remarks.extend(f"term {number}: {text}" for number, text in enumerate(open_terms, start=1) if text)
    if confounded:
        result.remarks.append(remarks.confounded_features(confounded))
    return Analysis(result, added, confounded, bad_fit, open_terms, extremes)
