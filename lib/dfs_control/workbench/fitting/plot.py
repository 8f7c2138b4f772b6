"""The picture of a noise fit: the decays with their curves, the residuals, and the spectrum that the data measure."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfs_control import style
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.quantities import quantity
from dfs_control.workbench.fitting.decays import Decays

if TYPE_CHECKING:
    from dfs_control.workbench.fitting.result import NoiseFit

_MAX_CURVES = len(style.COLOURS)  # so that no two share a colour
_CURVE_POINTS = 200  # enough for a smooth curve
_MAX_CURVE_RANGE = 1e4  # the largest ratio of the last time of a fitted curve to its first
_MAX_LINEAR_RANGE = 30  # if the durations span a larger ratio, the time axis is logarithmic
_ALMOST_ZERO = 1e-30  # s; stands for time 0 on a geometric grid
_BAND_MARGIN = 1.2  # the spectrum is drawn to this factor beyond the frequencies that the data measure
_NAMES_OF_COUNTS = {0: "free decay", 1: "echo"}  # any other train is named by its number of pulses


def _curve_names(decays: Decays) -> list[str]:
    """For each point, the name of its curve.

    The points are grouped by their pulse count. If that gives too many curves they are grouped by their pulse
    spacing, and if that does too, all the trains are one curve.
    """
    by_count = [_NAMES_OF_COUNTS.get(count, f"{count:g} pulses") for count in decays.counts]
    if len(set(by_count)) <= _MAX_CURVES:
        return by_count
    by_spacing = [
        f"{quantity(duration / count, 's')} apart" if count else "free decay"
        for count, duration in zip(decays.counts, decays.durations, strict=True)
    ]
    if len(set(by_spacing)) <= _MAX_CURVES:
        return by_spacing
    return ["trains" if count else "free decay" for count in decays.counts]


def _curves(decays: Decays) -> Iterator[tuple[str, Array]]:
    """The name of each curve, by rising pulse count, and the indices of its points, by rising duration."""
    names = _curve_names(decays)
    by_rising_count = np.argsort(decays.counts, kind="stable")
    for name in dict.fromkeys(names[i] for i in by_rising_count):
        indices = np.flatnonzero(np.array(names) == name)
        yield name, indices[np.argsort(decays.durations[indices])]


def _smooth_times(times: Array) -> Array:
    """A fine geometric grid over the range of these sorted times."""
    first = max(times[0], times[-1] / _MAX_CURVE_RANGE)
    return np.geomspace(first or _ALMOST_ZERO, times[-1] or _ALMOST_ZERO, _CURVE_POINTS)


def _fitted(fit: NoiseFit, indices: Array, counts: Array, times: Array) -> Array:
    """The fitted signal, with the amplitudes that the points at these indices have."""
    signals = fit.signal(counts, times)
    if fit.amplitudes is None:
        return signals
    return fit.baseline + (signals - fit.baseline) * fit.amplitudes[indices] / fit.amplitude


def _draw_decays(decay_ax: Axes, residual_ax: Axes, fit: NoiseFit) -> None:
    """Draw the points and the fitted curves on one panel, and the residuals in units of sigma on the other."""
    decays = fit.decays
    assert decays.sigma is not None
    for i, (name, indices) in enumerate(_curves(decays)):
        counts = decays.counts[indices]
        times = decays.durations[indices]
        signals = decays.signals[indices]
        sigma = decays.sigma[indices]
        fitted = _fitted(fit, indices, counts, times)
        point_style: dict[str, Any] = style.points(i) | {"markersize": 3}
        decay_ax.errorbar(times, signals, yerr=sigma, label=name, elinewidth=0.6, **point_style)
        residual_ax.plot(times, (signals - fitted) / sigma, **point_style)
        if len(set(counts)) == 1:  # only then is the signal defined between the points
            times = _smooth_times(times)
            fitted = _fitted(fit, indices[0], counts[0], times)
        line_style: dict[str, Any] = style.line(i) | {"linewidth": 0.9}
        decay_ax.plot(times, fitted, **line_style)


def _set_time_scale(ax: Axes, durations: Array) -> None:
    """Make the time axis logarithmic if the durations span a wide range, with a linear start if one of them is 0."""
    shortest = durations[durations > 0].min()
    if durations.max() <= _MAX_LINEAR_RANGE * shortest:
        return
    if durations.all():
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=shortest)


def _measured_band(decays: Decays) -> Array:
    """A grid over the frequencies in Hz to which the decays are sensitive.

    A free decay of length T is sensitive to noise up to about 1/2πT, and a train of n pulses to noise near n/2T.
    """
    has_duration = decays.durations > 0
    measured_hz = np.maximum(decays.counts[has_duration], 1 / np.pi) / (2 * decays.durations[has_duration])
    return np.geomspace(measured_hz.min() / _BAND_MARGIN, measured_hz.max() * _BAND_MARGIN, _CURVE_POINTS)


def _draw_spectrum(ax: Axes, fit: NoiseFit) -> None:
    """Draw the spectral density of the fitted noise. Static terms have none, so they are named in a note."""
    frequencies_hz = _measured_band(fit.decays)
    densities = [term.spectrum(frequencies_hz) for term in fit.noise if term.tau_c < math.inf]
    if len(densities) > 1:
        for k, density in enumerate(densities):
            label = "each term" if k == 0 else "_nolegend_"
            ax.loglog(frequencies_hz, density, color="0.6", linewidth=0.8, label=label)
    if densities:
        total = np.sum(densities, axis=0)
        ax.loglog(frequencies_hz, total, color="black", label="fitted noise")
        ax.set_ylim(total.min() / 3, total.max() * 3)
        ax.legend(loc="lower left")
    else:
        ax.set_yticks([])
    static_spreads = [f"{term.rms_hz:.3g} Hz" for term in fit.noise if term.tau_c == math.inf]
    if static_spreads:
        note = f"static spread of {', '.join(static_spreads)}"
        ax.text(0.97, 0.97, note, ha="right", va="top", transform=ax.transAxes)
    ax.set(xscale="log", xlim=frequencies_hz[[0, -1]], title="(c) spectrum, where the data probe it")
    ax.set(xlabel="frequency (Hz)", ylabel="one-sided density ((rad/s)²/Hz)")


@mpl.rc_context(style.STYLE)
def draw_fit(figure: Figure, fit: NoiseFit) -> None:
    """Fill an empty figure with the decays, their residuals below them, and the spectrum to their right."""
    axes: Any = figure.subplot_mosaic("ac;bc", height_ratios=[2.5, 1], width_ratios=[1.4, 1])
    decay_ax = axes["a"]
    residual_ax = axes["b"]
    _draw_decays(decay_ax, residual_ax, fit)
    residual_ax.sharex(decay_ax)
    residual_ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    _set_time_scale(decay_ax, fit.decays.durations)
    decay_ax.set(title="(a) decays and fit", ylabel="signal")
    decay_ax.tick_params(labelbottom=False)
    residual_ax.set(title="(b) residuals", xlabel="total time (s)", ylabel="in σ")
    handles, labels = decay_ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=_MAX_CURVES, handlelength=1)
    _draw_spectrum(axes["c"], fit)


@mpl.rc_context(style.STYLE)
def fit_html(fit: NoiseFit) -> str:
    """The picture of a fit, as HTML for a notebook cell."""
    figure = style.off_screen(height=3.8)
    draw_fit(figure, fit)
    return html.figure_html(figure, "the decays with their fit, the residuals, and the spectrum")


@mpl.rc_context(style.STYLE)
def decays_html(decays: Decays) -> str:
    """A row for each curve, and the picture of them all, as HTML for a notebook cell."""
    figure = style.off_screen(height=2.8)
    ax = figure.subplots()
    rows = [["curve", "points", "π pulses", "total time", "signal"]]
    for i, (name, indices) in enumerate(_curves(decays)):
        counts, times, signals = (column[indices] for column in decays[:3])
        errors = None if decays.sigma is None else decays.sigma[indices]
        ax.errorbar(times, signals, yerr=errors, label=name, elinewidth=0.6, **style.points(i))
        pulses = " to ".join(dict.fromkeys(f"{count:g}" for count in (counts.min(), counts.max())))
        span = f"{quantity(times[0], 's')} to {quantity(times[-1], 's')}"
        rows.append([name, str(len(indices)), pulses, span, f"{signals[0]:.4g} to {signals[-1]:.4g}"])
    _set_time_scale(ax, decays.durations)
    ax.set(xlabel="total time (s)", ylabel="signal")
    figure.legend(loc="outside right center")
    table = html.table_html(decays.reading or "Decays", rows)
    return table + html.figure_html(figure, "the signal of each curve against the total time")
