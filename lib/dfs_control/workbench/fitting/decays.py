"""Decays of one spin under CPMG trains, and their closed form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.noise import tanh_defect

MAX_POINTS = 10_000  # in one fit, which bounds its time
_SERIES_BELOW = 1e-3  # correlation times; a shorter free decay uses a Taylor series, as the closed form loses digits


class _Points(NamedTuple):
    counts: Array
    durations: Array
    signals: Array
    sigma: Array | None


class Decays(_Points):
    """Measured decays, with one entry for each point. They unpack as the first arguments of ``fit_noise``.

    Attributes
    ----------
    counts : ndarray, shape (points,)
        The number of ideal π pulses. 0 is a free decay.
    durations : ndarray, shape (points,)
        The total time, in s.
    signals : ndarray, shape (points,)
        The signal, in any unit.
    sigma : ndarray of shape (points,), or None
        The standard deviation of each signal, if it is known.
    reading : str
        Which column became what, if they come from a table.
    """

    reading = ""

    def _repr_html_(self) -> str:
        from dfs_control.workbench.fitting.plot import decays_html  # only now, as it loads matplotlib

        return decays_html(self)


def checked_times(counts: Any, durations: Any) -> tuple[Array, Array]:
    """Valid pulse counts and durations, as arrays of one shape. Either may be given as a single number."""
    pulses = check.finite_array("counts", counts)
    times = check.finite_array("durations", durations)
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


def _unmasked(*columns: Any) -> tuple[Any, ...]:
    """The columns without the points that a NumPy mask hides in any of them."""
    masked = [np.ma.getmaskarray(column) for column in columns if np.ma.isMaskedArray(column)]
    shapes = {np.shape(column) for column in columns if np.ndim(column)} if masked else set()
    if len(shapes) != 1:  # nothing is masked, or the shapes disagree, which the caller reports
        return columns
    kept = ~np.any(np.broadcast_arrays(np.zeros(shapes.pop(), bool), *masked), axis=0)
    return tuple(np.ma.getdata(column)[kept] if np.ndim(column) else column for column in columns)


def checked(counts: Any, durations: Any, signals: Any, sigma: Any = None) -> Decays:
    """Valid decays, as flat arrays of one length."""
    counts, durations, signals, sigma = _unmasked(counts, durations, signals, sigma)
    pulses, times = checked_times(counts, durations)
    values = check.finite_array("signals", signals)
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


def _free_decay_exponent(y: Array) -> Array:
    """`exponent` / T² for a free decay, with y = T / τc."""
    series = 1 / 2 - y / 6 + y**2 / 24
    large_y = np.maximum(y, _SERIES_BELOW)  # avoids dividing by 0 where the series is used
    closed_form = (1 + np.expm1(-large_y) / large_y) / large_y
    return np.where(y < _SERIES_BELOW, series, closed_form)


def _train_exponent(counts: Array, y: Array) -> Array:
    """`exponent` / T² for trains of one pulse or more, with y = T / τc."""
    two_n = 2 * np.maximum(counts, 1)
    x = np.maximum(y / two_n, 1e-300)  # avoids dividing by 0 for static noise
    end_factor = np.where(counts % 2, 1 + np.exp(-y), -np.expm1(-y))  # 1 - (-1)ⁿ exp(-y)
    sech_defect = np.expm1(-x) ** 2 / (1 + np.exp(-2 * x)) / x  # (1 - sech x) / x
    closed_form = (two_n * tanh_defect(x) - end_factor * sech_defect**2) / two_n**2
    return np.where(y > 0, closed_form, 0)


def exponent(counts: Array, durations: Array, tau_c: Array | float) -> Array:
    """The decay exponent per unit variance of the noise: -ln(coherence) / Ω², in s². The arguments broadcast.

    The n pulses of a train of length T are at the times (k - ½) T / n. With y = T / τc and x = y / 2n::

        free decay:  τc² [y - 1 + exp(-y)]
        train:       τc² [2n (x - tanh x) - (1 - (-1)ⁿ exp(-y)) (1 - sech x)²]

    >>> exponent(np.array([0, 1]), np.array([2.0, 2.0]), np.inf)
    array([2., 0.])
    """
    y = durations / tau_c
    return durations**2 * np.where(counts > 0, _train_exponent(counts, y), _free_decay_exponent(y))
