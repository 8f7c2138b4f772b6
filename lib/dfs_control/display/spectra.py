"""Spectra as a spectroscopist draws them: higher shifts to the left, and a panel for each multiplet."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from dfs_control.display import plots
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.relaxation import relaxation_rates
from dfs_control.solvers.spectrum import Spectrum

_POINTS = 1500  # in a panel
_LEAST_HALF_WIDTH_HZ = 10.0  # of a panel
_LINES_ACROSS = 150  # the most line widths in a panel; narrower lines could not be seen


def _windows(system: SpinSystem) -> tuple[list[tuple[float, float]], list[list[str]]]:
    """The range in Hz of each multiplet, from the highest down, and the spins in it. Those that overlap are one."""
    coupling_sums = np.zeros(system.spins)
    for a, b, hz, _ in system.acting_couplings():
        coupling_sums[[a, b]] += abs(hz)
    half_width = max(_LEAST_HALF_WIDTH_HZ, coupling_sums[list(system.driven_spins)].max())
    ranges: list[tuple[float, float]] = []
    labels: list[list[str]] = []
    for k in sorted(system.driven_spins, key=lambda k: -system.shifts_hz[k]):
        high, low = system.shifts_hz[k] + half_width, system.shifts_hz[k] - half_width
        if ranges and high >= ranges[-1][1]:
            ranges[-1] = ranges[-1][0], low
            labels[-1].append(system.labels[k])
        else:
            ranges.append((high, low))
            labels.append([system.labels[k]])
    return ranges, labels


def _absorption(frequencies_hz: Array, amplitudes: Array, grid_hz: Array, width_hz: float) -> Array:
    """The real part of the Fourier transform of the decaying signal, scaled so that a lone line peaks at its height."""
    curve = np.zeros(len(grid_hz))
    for hz, amplitude in zip(frequencies_hz, amplitudes, strict=True):
        curve += (amplitude / (1 + 2j * (grid_hz - hz) / width_hz)).real
    return curve


def draw_spectra(figure: Figure, spectra: Mapping[str, Spectrum], *, magnitude: bool = False) -> Any:
    """A row for each named spectrum of one molecule, all on one scale. Returns the axes, of shape (rows, multiplets).

    Each is phased to make its tallest line absorptive. With `magnitude` every line is, whatever its phase.
    """
    system = next(iter(spectra.values()))._system
    ranges, labels = _windows(system)
    spans = [high - low for high, low in ranges]
    natural_width_hz = relaxation_rates(system)[1][list(system.driven_spins)].max() / np.pi
    width_hz = max(natural_width_hz, max(spans) / _LINES_ACROSS)
    axes = figure.subplots(len(spectra), len(ranges), squeeze=False, sharex="col", sharey=True, width_ratios=spans)
    for i, (name, lines) in enumerate(spectra.items()):
        tallest = lines.amplitudes[np.abs(lines.amplitudes).argmax()]
        heights = np.abs(lines.amplitudes) if magnitude else lines.amplitudes * np.exp(-1j * np.angle(tallest))
        for ax, (high, low) in zip(axes[i], ranges, strict=True):
            grid_hz = np.linspace(high, low, _POINTS)
            curve = _absorption(lines.frequencies_hz, heights, grid_hz, width_hz)
            ax.plot(grid_hz, curve, color=plots.COLOURS[i % len(plots.COLOURS)], linewidth=0.8)
            inside = (lines.frequencies_hz >= low) & (lines.frequencies_hz <= high)
            ax.plot(lines.frequencies_hz[inside], np.abs(heights[inside]), visible=False, gid=name or "lines")
            ax.set_xlim(high, low)
            ax.locator_params(axis="x", nbins=2)
            ax.ticklabel_format(axis="x", useOffset=False)
            ax.tick_params(axis="x", labelsize="small")
        axes[i, 0].set_ylabel(name or "signal")
    for ax, names in zip(axes[0], labels, strict=True):
        ax.set_title(", ".join(names), loc="center", parse_math=False)
    for ax in axes[:, 1:].flat:
        ax.spines["left"].set_visible(False)
        ax.tick_params(axis="y", length=0)
    mode = "the magnitude of each line" if magnitude else "absorption, phased on the tallest line"
    figure.supxlabel(f"frequency from the carrier (Hz); {mode}, {width_hz:.2g} Hz wide", fontsize="medium")
    return axes


@mpl.rc_context(plots.STYLE)
def spectrum_html(lines: Spectrum) -> str:
    figure = Figure(figsize=(7.2, 2.4), layout="constrained")
    draw_spectra(figure, {"": lines})
    return html.figure_html(figure, "the spectrum, with higher shifts to the left")
