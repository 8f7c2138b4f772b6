"""Spectra as a spectroscopist draws them: higher shifts to the left, and a panel for each multiplet."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfs_control import style
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.nmr.neighbours import multiplet_widths_hz
from dfs_control.nmr.relaxation import relaxation_rates
from dfs_control.nmr.spins import SpinSystem

_POINTS_PER_PANEL = 1500  # ten or more to a line width
_MIN_HALF_WIDTH_HZ = 10.0  # of a panel, so that a singlet has one too
_MAX_LINE_WIDTHS = 150  # across a panel; narrower lines could not be seen


class Spectrum(Protocol):
    """What `nmr_spectrum` returns."""

    @property
    def frequencies_hz(self) -> Array: ...
    @property
    def amplitudes(self) -> Array: ...
    @property
    def _system(self) -> SpinSystem: ...


@dataclass
class _Multiplet:
    """The range of frequencies that one panel shows, and the labels of the spins in it."""

    high_hz: float
    low_hz: float
    labels: list[str]


def _multiplets(system: SpinSystem) -> list[_Multiplet]:
    """The multiplets of the driven spins, from the highest shift down. Those that overlap are joined."""
    half_width_hz = max(_MIN_HALF_WIDTH_HZ, multiplet_widths_hz(system)[list(system.driven_spins)].max())
    multiplets: list[_Multiplet] = []
    for spin in sorted(system.driven_spins, key=lambda k: -system.shifts_hz[k]):
        high_hz = system.shifts_hz[spin] + half_width_hz
        low_hz = system.shifts_hz[spin] - half_width_hz
        if multiplets and high_hz >= multiplets[-1].low_hz:
            multiplets[-1].low_hz = low_hz
            multiplets[-1].labels.append(system.labels[spin])
        else:
            multiplets.append(_Multiplet(high_hz, low_hz, [system.labels[spin]]))
    return multiplets


def _line_width_hz(system: SpinSystem, panel_span_hz: float) -> float:
    """The full width at half height to draw: the largest 1/πT₂, or more if that could not be seen in the panel."""
    _, transverse_rates = relaxation_rates(system)
    natural_width_hz = transverse_rates[list(system.driven_spins)].max() / np.pi
    return max(natural_width_hz, panel_span_hz / _MAX_LINE_WIDTHS)


def _phase_factor(spectrum: Spectrum) -> complex:
    """The zero-order phase correction that makes the tallest line absorptive."""
    tallest = spectrum.amplitudes[np.abs(spectrum.amplitudes).argmax()]
    return complex(np.exp(-1j * np.angle(tallest)))


def _absorption(frequencies_hz: Array, amplitudes: Array, grid_hz: Array, width_hz: float) -> Array:
    """The real part of a sum of complex Lorentzians, scaled so that a lone line peaks at its amplitude."""
    curve = np.zeros(len(grid_hz))
    for hz, amplitude in zip(frequencies_hz, amplitudes, strict=True):
        curve += (amplitude / (1 + 2j * (grid_hz - hz) / width_hz)).real
    return curve


def _set_frequency_axis(ax: Axes, multiplet: _Multiplet) -> None:
    """Put higher frequencies to the left, with ticks few and small enough for a narrow panel."""
    ax.set_xlim(multiplet.high_hz, multiplet.low_hz)
    ax.locator_params(axis="x", nbins=2)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.tick_params(axis="x", labelsize="small")


def _label_columns(axes: Any, multiplets: list[_Multiplet]) -> None:
    """Name the spins above each column of panels, and leave a vertical axis only on the first."""
    for ax, multiplet in zip(axes[0], multiplets, strict=True):
        ax.set_title(", ".join(multiplet.labels), loc="center", parse_math=False)
    for ax in axes[:, 1:].flat:
        ax.spines["left"].set_visible(False)
        ax.tick_params(axis="y", length=0)


def draw_spectra(
    figure: Figure, spectra: Mapping[str, Spectrum], *, magnitude: bool = False, share_phase: bool = False
) -> Any:
    """Draw a row for each named spectrum of one molecule, on one scale. Return the axes, of shape (rows, multiplets).

    Each spectrum is phased to make its tallest line absorptive, or that of the first if they `share_phase`. With
    `magnitude` every line is, whatever its phase.
    """
    first = next(iter(spectra.values()))
    system = first._system
    multiplets = _multiplets(system)
    spans_hz = [multiplet.high_hz - multiplet.low_hz for multiplet in multiplets]
    width_hz = _line_width_hz(system, max(spans_hz))
    axes = figure.subplots(
        len(spectra), len(multiplets), squeeze=False, sharex="col", sharey=True, width_ratios=spans_hz
    )
    for row, (name, spectrum) in enumerate(spectra.items()):
        frequencies_hz = spectrum.frequencies_hz
        phased = spectrum.amplitudes * _phase_factor(first if share_phase else spectrum)
        amplitudes = np.abs(spectrum.amplitudes) if magnitude else phased
        for ax, multiplet in zip(axes[row], multiplets, strict=True):
            grid_hz = np.linspace(multiplet.high_hz, multiplet.low_hz, _POINTS_PER_PANEL)
            curve = _absorption(frequencies_hz, amplitudes, grid_hz, width_hz)
            ax.plot(grid_hz, curve, color=style.colour(row), linewidth=0.8)
            # This invisible curve holds the panel's lines, for the table that `publish` writes.
            inside = (frequencies_hz >= multiplet.low_hz) & (frequencies_hz <= multiplet.high_hz)
            heights = amplitudes.real if share_phase else np.abs(amplitudes)
            ax.plot(frequencies_hz[inside], heights[inside], visible=False, gid=name or "lines")
            _set_frequency_axis(ax, multiplet)
        axes[row, 0].set_ylabel(name or "signal", parse_math=False)
    _label_columns(axes, multiplets)
    absorption = "absorption, all in one phase" if share_phase else "absorption, phased on the tallest line"
    mode = "the magnitude of each line" if magnitude else absorption
    figure.supxlabel(f"frequency from the carrier (Hz); {mode}, {width_hz:.2g} Hz wide", fontsize="medium")
    return axes


@mpl.rc_context(style.STYLE)
def spectrum_html(lines: Spectrum) -> str:
    """The picture of one spectrum, as HTML for a notebook cell."""
    figure = style.off_screen(height=2.4)
    draw_spectra(figure, {"": lines})
    return html.figure_html(figure, "the spectrum, with higher shifts to the left")
