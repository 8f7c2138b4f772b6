"""What a decay holds besides the noise, and which of its points form a curve.

The whole model of a point with n pulses in the total time T is::

    signal = baseline + amplitude × modulation × exp(-R₂ T - n pulse_loss - Σ Ω² exponent(τc))

The modulation is cos(π J T) from a coupling to a spin that the pulses also flip. A free decay has also
cos(2π offset T + phase). Alone, it cannot tell the two apart, so it gets only the second, unless it shows a beat.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.workbench.fitting.decays import Decays

_LEAST_POINTS_OF_A_CURVE = 3  # with fewer, an amplitude of its own would leave nothing to measure a decay with
_SAME_SPACING = 0.02  # spacings that differ by less than this fraction are one, as tables round their times


@dataclass(frozen=True)
class DecayModel:
    """Which parameters a fit has, besides the terms of free τc."""

    white: bool = False  # a term whose τc is held at the limit of white noise
    static: bool = False  # a term whose τc is held at infinity
    fitted: frozenset[str] = field(default_factory=frozenset)  # keys of FEATURES, and "phase" and "beat"
    known_r2: float = 0.0  # 1/s; the plain rate, unless it is fitted


# What each feature is called in a warning, and the argument of fit_noise that fits it.
FEATURES = {
    "r2": ("a plain rate R₂ under the noise", 'r2="fit"'),
    "baseline": ("a baseline", "baseline=True"),
    "own_amplitudes": ("a different amplitude for each curve", "own_amplitudes=True"),
    "pulse_loss": ("a loss at each pulse", "pulse_loss=True"),
    "modulation": ("a modulation by a coupling or an offset", "modulation=True"),
}


def spacing_groups(decays: Decays) -> Array:
    """For each point, a number that is the same for trains of one pulse spacing. Free decays get 0."""
    is_train = (decays.counts > 0) & (decays.durations > 0)
    log_spacings = np.log(decays.durations[is_train] / decays.counts[is_train])
    ascending = np.sort(log_spacings)
    starts_a_group = np.diff(ascending, prepend=-np.inf) > _SAME_SPACING
    groups = np.zeros(len(is_train), int)
    groups[is_train] = np.searchsorted(ascending[starts_a_group], log_spacings, side="right")
    return groups


def curve_numbers(decays: Decays) -> Array:
    """For each point, the number of its curve, counted from 0.

    A curve has one pulse count or one pulse spacing, whichever makes fewer curves. Points that are too few for a curve
    of their own, as in an experiment at a constant time, are one curve together.
    """
    keys = min(decays.counts, spacing_groups(decays), key=lambda keys: len(np.unique(keys)))
    _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    groups[sizes[groups] < _LEAST_POINTS_OF_A_CURVE] = -1
    return np.unique(groups, return_inverse=True)[1]


def single_train_spacing(decays: Decays) -> float | None:
    """The pulse spacing in s if all the points are echoes of one train, and otherwise None."""
    has_duration = decays.durations > 0
    counts = decays.counts[has_duration]
    if not counts.all() or len(np.unique(counts)) < _LEAST_POINTS_OF_A_CURVE:
        return None
    spacings = decays.durations[has_duration] / counts
    if np.ptp(np.log(spacings)) > _SAME_SPACING:
        return None
    return float(np.median(spacings))


def modulation(counts: Array, durations: Array, coupling_hz: Any, offset_hz: Any, phase: Any = 0.0) -> Array:
    """The factor by which a coupling and an offset modulate each point. The arguments broadcast."""
    offset_angle = (counts == 0) * (2 * np.pi * offset_hz * durations + phase)  # pulses refocus an offset
    return np.cos(np.pi * coupling_hz * durations) * np.cos(offset_angle)
