"""A fit of the noise: the decays with their curves, the residuals, and the spectrum where the data probe it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from dfs_control.display import plots
from dfs_control.lab.fitting.decays import Decays
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.html import quantity

if TYPE_CHECKING:
    from dfs_control.lab.fitting.fit import NoiseFit

_MOST_CURVES = len(plots.COLOURS)


def _curves(decays: Decays) -> Iterator[tuple[str, Array]]:
    """The points of each curve: by their pulse count, or else by their spacing, or else all together."""
    counts, durations = decays.counts, decays.durations
    names = [{0: "free decay", 1: "echo"}.get(n, f"{n:g} pulses") for n in counts]
    if len(set(names)) > _MOST_CURVES:
        names = [f"{quantity(t / n, 's')} apart" if n else "free decay" for n, t in zip(counts, durations, strict=True)]
    if len(set(names)) > _MOST_CURVES:
        names = ["trains" if n else "free decay" for n in counts]
    for name in dict.fromkeys(names[i] for i in np.argsort(counts, kind="stable")):
        members = np.flatnonzero(np.array(names) == name)
        yield name, members[np.argsort(durations[members])]


def _draw_spectrum(ax: Any, fit: NoiseFit) -> None:
    """A free decay of length T feels the noise up to about 1/2πT, and a train of n pulses that near n/2T."""
    counts, durations = (values[fit.decays.durations > 0] for values in fit.decays[:2])
    probed = np.maximum(counts, 1 / np.pi) / (2 * durations)
    frequencies = np.geomspace(probed.min() / 1.2, probed.max() * 1.2, 200)
    densities = [term.spectrum(frequencies) for term in fit.noise if term.tau_c < math.inf]
    for k, density in enumerate(densities if len(densities) > 1 else []):
        ax.loglog(frequencies, density, color="0.6", linewidth=0.8, label="_" * k + "each term")
    if densities:
        total = np.sum(densities, axis=0)
        ax.loglog(frequencies, total, color="black", label="fitted noise")
        ax.set_ylim(total.min() / 3, total.max() * 3)
        ax.legend(loc="lower left")
    if static := [f"{term.rms_hz:.3g} Hz" for term in fit.noise if term.tau_c == math.inf]:
        ax.text(0.97, 0.97, f"static spread of {', '.join(static)}", ha="right", va="top", transform=ax.transAxes)
    ax.set(xscale="log", xlim=frequencies[[0, -1]], title="(c) spectrum, where the data probe it")
    ax.set(xlabel="frequency (Hz)", ylabel="one-sided density ((rad/s)²/Hz)")
    if not densities:
        ax.set_yticks([])


@mpl.rc_context(plots.STYLE)
def draw_fit(figure: Figure, fit: NoiseFit) -> None:
    axes: Any = figure.subplot_mosaic("ac;bc", height_ratios=[2.5, 1], width_ratios=[1.4, 1])
    counts, durations, signals, sigma = fit.decays
    assert sigma is not None
    for i, (name, members) in enumerate(_curves(fit.decays)):
        times, look = durations[members], plots.points(i) | {"markersize": 3}
        axes["a"].errorbar(times, signals[members], sigma[members], label=name, elinewidth=0.6, **look)
        fitted = fit.signal(counts[members], times)
        axes["b"].plot(times, (signals[members] - fitted) / sigma[members], **look)
        if len(set(counts[members])) == 1:
            times = np.geomspace(max(times[0], times[-1] / 1e4) or 1e-30, times[-1] or 1e-30, 200)
            fitted = fit.signal(counts[members[0]], times)
        axes["a"].plot(times, fitted, **plots.line(i) | {"linewidth": 0.9})
    axes["b"].sharex(axes["a"])
    axes["b"].axhline(0, color="0.6", linewidth=0.6, zorder=0)
    if durations.max() > 30 * (first := durations[durations > 0].min()):
        axes["a"].set_xscale(**{"value": "log"} if durations.all() else {"value": "symlog", "linthresh": first})
    axes["a"].set(title="(a) decays and fit", ylabel="signal")
    axes["a"].tick_params(labelbottom=False)
    axes["b"].set(title="(b) residuals", xlabel="total time (s)", ylabel="in σ")
    figure.legend(
        *axes["a"].get_legend_handles_labels(), loc="outside lower center", ncols=_MOST_CURVES, handlelength=1
    )
    _draw_spectrum(axes["c"], fit)


@mpl.rc_context(plots.STYLE)
def fit_html(fit: NoiseFit) -> str:
    draw_fit(figure := Figure(figsize=(7.2, 3.8), layout="constrained"), fit)
    return html.figure_html(figure, "the decays with their fit, the residuals, and the spectrum")
