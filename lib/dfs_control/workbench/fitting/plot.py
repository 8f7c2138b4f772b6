"""The pictures of decays and of their fit."""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfs_control import style
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.noise import OUNoise
from dfs_control.model.quantities import quantity
from dfs_control.workbench.fitting.points import Points

_MAX_CURVES = len(style.COLOURS)  # so that no two share a colour
_CURVE_POINTS = 200  # enough for a smooth curve
_MAX_CURVE_RANGE = 1e4  # the largest ratio of the last time of a fitted curve to its first
_MAX_LINEAR_RANGE = 30  # if the durations span a larger ratio, the time axis is logarithmic
_ALMOST_ZERO = 1e-30  # s; stands for time 0 on a geometric grid
_BAND_MARGIN = 1.2  # the spectrum is drawn to this factor beyond the frequencies that the data measure
_NAMES_OF_COUNTS = {0: "free decay", 1: "echo"}  # any other train is named by its number of pulses


class Fitted(Protocol):
    """What the picture needs of a `NoiseFit`, which imports this module to show itself."""

    @property
    def decays(self) -> Points: ...
    @property
    def noise(self) -> list[OUNoise]: ...
    def _curve(self, indices: Array, counts: Array, durations: Array) -> Array: ...


def _curves(points: Points) -> Iterator[tuple[str, Array]]:
    """The name of each curve, by rising pulse count, and the indices of its points, by rising duration.

    The points are grouped by their pulse count. If that gives too many curves they are grouped by their pulse
    spacing, and if that does too, all the trains are one curve.
    """
    counts, durations, _, _ = points
    names = np.array([_NAMES_OF_COUNTS.get(count, f"{count:g} pulses") for count in counts])
    if len(set(names)) > _MAX_CURVES:
        spacings = [f"{quantity(spacing, 's')} apart" for spacing in durations / np.maximum(counts, 1)]
        names = np.where(counts, spacings, "free decay")
    if len(set(names)) > _MAX_CURVES:
        names = np.where(counts, "trains", "free decay")
    by_duration = durations.argsort(kind="stable")
    for name in dict.fromkeys(names[counts.argsort(kind="stable")]):
        yield name, by_duration[names[by_duration] == name]


def _set_time_scale(ax: Axes, durations: Array) -> None:
    """Make the time axis logarithmic if the durations span a wide range, with a linear start if one of them is 0."""
    shortest = durations[durations > 0].min()
    if durations.max() <= _MAX_LINEAR_RANGE * shortest:
        return
    if durations.all():
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=shortest)


def _draw_decays(decay_ax: Axes, residual_ax: Axes, fit: Fitted) -> None:
    """Draw the points and the fitted curves on one panel, and the residuals in units of sigma on the other."""
    for i, (name, indices) in enumerate(_curves(fit.decays)):
        counts, times, signals, sigma = np.array(fit.decays)[:, indices]
        curve = fit._curve(indices, counts, times)
        decay_ax.errorbar(times, signals, sigma, label=name, elinewidth=0.6, markersize=3, **style.points(i))
        residual_ax.plot(times, (signals - curve) / sigma, markersize=3, **style.points(i))
        if len(set(counts)) == 1:  # only then is the signal defined between the points
            last = times[-1] or _ALMOST_ZERO
            times = np.geomspace(max(times[0], last / _MAX_CURVE_RANGE), last, _CURVE_POINTS)
            curve = fit._curve(indices[0], counts[0], times)
        decay_ax.plot(times, curve, linewidth=0.9, **style.line(i))
    residual_ax.sharex(decay_ax)
    residual_ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    _set_time_scale(decay_ax, fit.decays.durations)
    decay_ax.set(title="(a) decays and fit", ylabel="signal")
    decay_ax.tick_params(labelbottom=False)
    residual_ax.set(title="(b) residuals", xlabel="total time (s)", ylabel="in σ")


def _draw_spectrum(ax: Axes, fit: Fitted) -> None:
    """Draw the spectral density where the decays measure it. Static terms have none, so they are named in a note.

    A free decay of length T is sensitive to noise up to about 1/2πT, and a train of n pulses to noise near n/2T.
    """
    counts, durations, _, _ = np.array(fit.decays)[:, fit.decays.durations > 0]
    measured_hz = np.maximum(counts, 1 / np.pi) / (2 * durations)
    band_hz = (measured_hz.min() / _BAND_MARGIN, measured_hz.max() * _BAND_MARGIN)
    frequencies_hz = np.geomspace(*band_hz, _CURVE_POINTS)
    densities = [term.spectrum(frequencies_hz) for term in fit.noise if term.tau_c < math.inf]
    if len(densities) > 1:
        lines = ax.loglog(frequencies_hz, np.transpose(densities), color="0.6", linewidth=0.8)
        lines[0].set_label("each term")
    if densities:
        total = np.sum(densities, axis=0)
        ax.loglog(frequencies_hz, total, color="black", label="fitted noise")
        ax.set_ylim(total.min() / 3, total.max() * 3)
        ax.legend(loc="lower left")
    else:
        ax.set_yticks([])
    static = ", ".join(f"{term.rms_hz:.3g} Hz" for term in fit.noise if term.tau_c == math.inf)
    if static:
        ax.text(0.97, 0.97, f"static spread of {static}", ha="right", va="top", transform=ax.transAxes)
    ax.set(
        xscale="log",
        xlim=band_hz,
        title="(c) spectrum, where the data probe it",
        xlabel="frequency (Hz)",
        ylabel="one-sided density ((rad/s)²/Hz)",
    )


@mpl.rc_context(style.STYLE)
def draw_fit(figure: Figure, fit: Fitted) -> None:
    """Fill an empty figure with the decays, their residuals below them, and the spectrum to their right."""
    axes: Any = figure.subplot_mosaic("ac;bc", height_ratios=[2.5, 1], width_ratios=[1.4, 1])
    _draw_decays(axes["a"], axes["b"], fit)
    figure.legend(loc="outside lower center", ncols=_MAX_CURVES, handlelength=1)  # before the spectrum has labels
    _draw_spectrum(axes["c"], fit)


@mpl.rc_context(style.STYLE)
def fit_html(fit: Fitted) -> str:
    """The picture of a fit, as HTML for a notebook cell."""
    figure = style.off_screen(height=3.8)
    draw_fit(figure, fit)
    return html.figure_html(figure, "the decays with their fit, the residuals, and the spectrum")


@mpl.rc_context(style.STYLE)
def decays_html(points: Points, caption: str) -> str:
    """A row for each curve, and the picture of them all, as HTML for a notebook cell."""
    figure = style.off_screen(height=2.8)
    ax = figure.subplots()
    rows = [["curve", "points", "π pulses", "total time", "signal"]]
    for i, (name, indices) in enumerate(_curves(points)):
        counts, times, signals = np.take(points[:3], indices, axis=1)
        errors = None if points.sigma is None else points.sigma[indices]
        ax.errorbar(times, signals, errors, label=name, elinewidth=0.6, **style.points(i))
        pulses = f"{counts.min():g} to {counts.max():g}" if np.ptp(counts) else f"{counts[0]:g}"
        span = f"{quantity(times[0], 's')} to {quantity(times[-1], 's')}"
        rows.append([name, str(indices.size), pulses, span, f"{signals[0]:.4g} to {signals[-1]:.4g}"])
    _set_time_scale(ax, points.durations)
    ax.set(xlabel="total time (s)", ylabel="signal")
    figure.legend(loc="outside right center")
    return html.table_html(caption, rows) + html.figure_html(figure, "the signal of each curve against the total time")
