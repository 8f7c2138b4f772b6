"""Measured points, and which of them form a curve."""

from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array

_LEAST_POINTS_OF_A_CURVE = 3  # with fewer, an amplitude of its own would leave nothing to measure a decay with
_SAME_SPACING = 0.02  # spacings that differ by less than this fraction are one, as tables round their times


class Points(NamedTuple):
    """The columns of `Decays`, each of shape (points,)."""

    counts: Array
    durations: Array
    signals: Array
    sigma: Array | None


def curve_numbers(counts: Array, durations: Array) -> Array:
    """For each point, the number of its curve, counted from 0.

    A curve has one pulse count or one pulse spacing, whichever makes fewer curves. Points that are too few for a curve
    of their own, as in an experiment at a constant time, are one curve together.
    """
    is_train = counts * durations > 0
    log_spacings = np.log(durations[is_train] / counts[is_train])
    ascending = np.sort(log_spacings)
    starts_a_group = np.diff(ascending, prepend=-np.inf) > _SAME_SPACING
    by_spacing = np.zeros_like(counts)  # free decays keep the 0
    by_spacing[is_train] = np.searchsorted(ascending[starts_a_group], log_spacings, side="right")

    keys = by_spacing if len(set(by_spacing)) < len(set(counts)) else counts
    _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    groups[sizes[groups] < _LEAST_POINTS_OF_A_CURVE] = -1
    return np.unique(groups, return_inverse=True)[1]


def single_train_spacing(counts: Array, durations: Array) -> float | None:
    """The pulse spacing in s if all the points are echoes of one train, and otherwise None."""
    has_duration = durations > 0
    pulses = counts[has_duration]
    if not pulses.all() or len(set(pulses)) < _LEAST_POINTS_OF_A_CURVE:
        return None
    spacings = durations[has_duration] / pulses
    return np.median(spacings) if np.ptp(np.log(spacings)) <= _SAME_SPACING else None
