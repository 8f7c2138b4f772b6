"""Decays of one spin under CPMG trains, and their closed form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.noise import tanh_defect

MAX_POINTS = 10_000
_SERIES_BELOW = 1e-3  # correlation times


class Decays(NamedTuple):
    """One entry a point. They unpack as the first arguments of `fit_noise`."""

    counts: Array  # of ideal π pulses; 0 is a free decay
    durations: Array  # the total time, in s
    signals: Array
    sigma: Array | None  # the standard deviation of each signal


def checked_times(counts: Any, durations: Any) -> tuple[Array, Array]:
    pulses, times = check.finite_array("counts", counts), check.finite_array("durations", durations)
    if (pulses < 0).any() or (pulses % 1).any():
        raise check.refuse("counts", "whole numbers of π pulses, 0 or more", counts)
    if (times < 0).any():
        raise check.refuse("durations", "zero or positive", durations)
    if pulses.ndim and times.ndim and pulses.shape != times.shape:
        raise ValueError(
            f"counts and durations must have one entry a point, got shapes {pulses.shape} and {times.shape}"
        )
    pulses, times = np.broadcast_arrays(pulses, times)
    return pulses, times


def checked(counts: Any, durations: Any, signals: Any, sigma: Any) -> Decays:
    (pulses, times), values = checked_times(counts, durations), check.finite_array("signals", signals)
    if values.shape != times.shape:
        raise ValueError(
            f"signals must have one entry a point, got shape {values.shape} for durations of {times.shape}"
        )
    if values.size > MAX_POINTS:
        raise ValueError(f"a fit takes at most {MAX_POINTS:,} points, got {values.size:,}")
    if not times.any() or not values.any():
        raise ValueError("there is no decay to fit: all the durations, or all the signals, are zero")
    if sigma is not None:
        errors = check.finite_array("sigma", sigma)
        if (errors <= 0).any() or errors.shape not in ((), values.shape):
            raise check.refuse("sigma", "one positive number, or one for each point", sigma)
        sigma = np.broadcast_to(errors, values.shape).flatten()
    return Decays(pulses.flatten(), times.flatten(), values.flatten(), sigma)


def exponent(counts: Array, durations: Array, tau_c: Array | float) -> Array:
    """-ln(coherence) / Ω², in s². The n pulses of a train of length T are at (k - ½) T / n.

    With y = T / τc, it is τc² (y - 1 + exp(-y)) for a free decay. With x = y / 2n, a train has
    τc² [2n (x - tanh x) - (1 - (-1)ⁿ exp(-y)) (1 - sech x)²].

    >>> exponent(np.array([0, 1]), np.array([2.0, 2.0]), np.inf)
    array([2., 0.])
    """
    y = durations / tau_c
    large = np.maximum(y, _SERIES_BELOW)
    free = np.where(y < _SERIES_BELOW, 1 / 2 - y / 6 + y**2 / 24, (1 + np.expm1(-large) / large) / large)
    halves = 2 * np.maximum(counts, 1)
    x = np.maximum(y / halves, 1e-300)
    ends = np.where(counts % 2, 1 + np.exp(-y), -np.expm1(-y))
    sech_defect = np.expm1(-x) ** 2 / (1 + np.exp(-2 * x)) / x  # (1 - sech x) / x
    train = (halves * tanh_defect(x) - ends * sech_defect**2) / halves**2
    return durations**2 * np.where(counts > 0, np.where(y > 0, train, 0), free)
