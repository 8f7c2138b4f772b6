"""The noise and the T₂ that a study assumes: from its settings, or from measured decays.

The two must be kept apart. The noise is collective, so the code protects against it. T₂ belongs to each spin alone.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.noise import OUNoise
from dfs_control.model.quantities import quantity
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.shared.threads import one_thread
from dfs_control.workbench.fitting.analysis import Analysis, analyse
from dfs_control.workbench.fitting.decays import Decays, checked, exponent
from dfs_control.workbench.fitting.intervals import Dephasing
from dfs_control.workbench.fitting.model import FEATURES, DecayModel
from dfs_control.workbench.fitting.remarks import added_feature
from dfs_control.workbench.fitting.result import NoiseFit
from dfs_control.workbench.study.arrangement import Arrangement
from dfs_control.workbench.study.command import option

DEFAULT_NOISE = OUNoise(rms_hz=30.0, tau_c=1e-3)
SIGNAL_FEATURES = ("baseline", "own_amplitudes", "pulse_loss", "modulation")  # each is an option of the study
_ECHO_TIMES = np.geomspace(1e-9, 1e4, 3000)  # s; 1 % apart
_NO_DECAY = 1e-3  # a plain rate that loses less than this over the longest decay is no measurement of T₂


class Assumptions(NamedTuple):
    """What dephases the spins, and how that was decided."""

    spins: Arrangement  # with the T₂ that is used
    noise: list[OUNoise]
    statements: list[str]  # sentences for the first lines of the report
    fit: NoiseFit | None = None
    alternatives: tuple[tuple[SpinSystem, list[OUNoise]], ...] = ()  # driven spins and noise that the data also allow
    guessed: bool = False  # whether any of the noise is our default


def _seconds(time: float) -> str:
    return quantity(time, "s", digits=2)


def _paired_rates(spins: Arrangement) -> list[float]:
    """1/T₂ of each paired spin that has a T₂, in 1/s."""
    return [1 / t2 for t2 in (spins.molecule.t2 or ())[: 2 * spins.qubits] if t2 < math.inf]


def _echo_decay_time(noise: OUNoise) -> float:
    """The time in s at which this noise alone brings a spin echo down to 1/e, or inf."""
    exponents = (2 * np.pi * noise.rms_hz) ** 2 * exponent(np.array(1), _ECHO_TIMES, noise.tau_c)
    return float(min(_ECHO_TIMES[exponents >= 1], default=math.inf))


def from_settings(spins: Arrangement, rms_hz: float | None, tau_c: float | None) -> Assumptions:
    """Take the noise as given, with a default for None. Say what is a default, and warn if T₂ contradicts the noise."""
    defaults = []
    if rms_hz is None:
        rms_hz = DEFAULT_NOISE.rms_hz
        defaults.append(f"strength of {rms_hz:g} Hz")
    if tau_c is None:
        tau_c = DEFAULT_NOISE.tau_c
        defaults.append(f"correlation time of {quantity(tau_c, 's')}")
    noise = OUNoise(rms_hz, tau_c)
    echo_time = _echo_decay_time(noise)
    statements = []
    if defaults:
        verb = "are only defaults" if len(defaults) == 2 else "is only a default"
        effect = f" This noise makes an echo decay in {_seconds(echo_time)}." if echo_time < math.inf else ""
        statements.append(
            f"The noise's {' and '.join(defaults)} {verb}, not measured.{effect} "
            f"Give your own with {option('decays')}, or with {option('rms_hz')} and {option('tau_c')}."
        )
    rates = _paired_rates(spins)
    if rates and echo_time < 1 / max(rates):
        warnings.warn(
            f"the assumed noise contradicts the molecule's T₂ of {_seconds(1 / max(rates))}, if that was measured with "
            f"an echo: the noise alone makes an echo decay in {_seconds(echo_time)}",
            stacklevel=2,
        )
    return Assumptions(spins, [noise], statements, guessed=bool(defaults))


def _with_rate(spins: Arrangement, r2: float) -> Arrangement:
    """The spins, with 1/T₂ of each driven one raised to at least this rate."""
    molecule = spins.molecule
    if not r2:
        return spins
    longest = molecule.t2 or [2 * t1 for t1 in molecule.t1 or [math.inf] * molecule.spins]
    t2 = [min(time, 1 / r2) if spin in molecule.driven_spins else time for spin, time in enumerate(longest)]
    return spins._replace(molecule=replace(molecule, t2=tuple(t2)))


def _plain_rate(decays: Decays, asked: Collection[str], rates: list[float]) -> tuple[Analysis, str]:
    """Fit the decays over the molecule's own rate if they agree with it, and otherwise over a fitted one.

    `rates` are the paired spins' 1/T₂. Returns the fit, and a sentence that says which was done.
    """
    others = [feature for feature in SIGNAL_FEATURES if feature not in asked]
    free = analyse(decays, DecayModel(fitted=frozenset({"r2", *asked})), None, others)
    check.warn(*(f"{added_feature(feature)}, as with {option(feature)}" for feature in free.added), stacklevel=2)
    features = frozenset({*asked, *free.added})
    low, high = free.fit.r2_interval or (0.0, 0.0)
    fitted = f"a plain rate of {free.fit.r2:.3g} /s ({low:.2g} to {high:.2g})"
    if not rates and not _measured_rate(free.fit):
        return (
            free,
            f"The molecule has no T₂, so one was fitted to the decays: they show no plain rate over {high:.2g} /s.",
        )
    if not rates:
        t2 = _seconds(1 / free.fit.r2)
        return free, f"The molecule has no T₂, so the decays were fitted with {fitted}, which is used as T₂ = {t2}."

    known = min(max(free.fit.r2, min(rates)), max(rates))  # we are not told which of the spins was measured
    to_test = ["r2", *(feature for feature in SIGNAL_FEATURES if feature not in features)]
    fixed = analyse(decays, DecayModel(fitted=features, known_r2=known), len(free.fit.noise), to_test)
    t2 = f"T₂ of {_seconds(1 / known)}"
    if "r2" not in fixed.added:
        return fixed, f"The molecule's {t2} was taken out of the decays, so it is counted once, and not as noise."
    check.warn(f"the decays show {fitted}, which contradicts the molecule's {t2}", stacklevel=2)
    return free, (
        f"The decays contradict the molecule's {t2}, so they were fitted with {fitted}. "
        "Each spin gets the shorter T₂ of the two, and none of that rate is counted as noise."
    )


def _measured_rate(fit: NoiseFit) -> float:
    """The fitted plain rate in 1/s, or 0 if it was not fitted or is too small to see."""
    is_visible = fit.r2 * fit.decays.durations.max() > _NO_DECAY
    return fit.r2 if fit.r2_interval and is_visible else 0.0


def _settled_noise(analysis: Analysis) -> tuple[list[OUNoise], list[str]]:
    """The noise to design against, and the assumptions that it takes. Refuses a term whose strength is left open."""
    noise = []
    statements = []
    fit = analysis.fit
    for term, intervals, left_open in zip(fit.noise, fit.intervals, analysis.open_terms, strict=True):
        shortest = intervals.tau_c[0]
        if not left_open:
            noise.append(term)
        elif shortest > 0 and intervals.rms_hz[0] > 0 and intervals.rms_hz[1] < math.inf:
            noise.append(replace(term, tau_c=shortest))
            statements.append(
                f"The term of {term.rms_hz:.3g} Hz is static as far as the decays tell. The study assumes the "
                f"shortest correlation time that they allow, τc = {_seconds(shortest)}."
            )
        else:
            raise ValueError(f"the decays leave a term of the noise open, so no gate is designed for it: {left_open}")
    if not noise:
        statements.append("They show no noise besides that rate.")
    return noise, statements


def _untested(analysis: Analysis) -> list[str]:
    """Sentences on what the decays could not show, and is taken to be absent."""
    features = [feature for feature in analysis.confounded if feature != "r2"]
    statements = []
    if features:
        names = " or ".join(f"{FEATURES[feature][0]} ({option(feature)})" for feature in features)
        statements.append(f"The decays cannot rule out {names}; the study assumes that there is none.")
    decays = analysis.fit.decays
    if not decays.durations[decays.counts == 0].any():
        statements.append("They hold no free decay, so they cannot show a static spread; the study assumes none.")
    return statements


@one_thread()
def from_decays(spins: Arrangement, table: Decays, features: Collection[str]) -> Assumptions:
    """Split measured decays into collective noise and T₂. `features` are those that the user asks to be fitted."""
    analysis, about_t2 = _plain_rate(checked(*table), features, _paired_rates(spins))
    noise, about_noise = _settled_noise(analysis)
    check.warn(analysis.bad_fit, stacklevel=2)

    def alternative(extreme: Dephasing) -> tuple[SpinSystem, list[OUNoise]]:
        molecule = _with_rate(spins, extreme.r2 if analysis.fit.r2_interval else 0.0).molecule
        return molecule.select(range(spins.kept)), extreme.noise

    return Assumptions(
        spins=_with_rate(spins, _measured_rate(analysis.fit)),
        noise=noise,
        statements=[about_t2, *about_noise, *_untested(analysis)],
        fit=analysis.fit,
        alternatives=tuple(map(alternative, analysis.extremes)),
    )
