"""Drawings of sequences, pulses, leakage and budgets, and the look that all our figures share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from math import isclose, pi
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfs_control.model import checks as check
from dfs_control.model.budget import Budget
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.design import Design
from dfs_control.model.sequences import Pulse, Rotation, Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.model.waveforms import pulse_table
from dfs_control.solvers.noise_free import leakage_curve
from dfs_control.solvers.shared.steps import check_fit
from dfs_control.solvers.spectrum import Spectrum

__all__ = ["budget", "leakage", "pulse", "sequence", "spectra"]

# Okabe and Ito's colours, each with its own dash and marker so that it also reads in grey.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00"]
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2))]
_MARKERS = "os^DvP"
_MOST_NAMED = 24  # rotations or pulses; more have no room for names or large dots
_LEAKAGE_POINTS = 601, 20_001  # the least and the most

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "figure.dpi": 100,
    "pdf.fonttype": 42,
}
TAU_C = r"correlation time $\tau_c$ (s)"


def line(index: int, *, markers: bool = False) -> dict[str, Any]:
    """The style of a figure's curve number `index`."""
    index %= len(COLOURS)
    return {"color": COLOURS[index], "linestyle": _DASHES[index], "marker": _MARKERS[index] if markers else ""}


def points(index: int) -> dict[str, Any]:
    """The style of the points that go with that curve."""
    return line(index, markers=True) | {"linestyle": "", "markerfacecolor": "white"}


def panels(rows: int = 1, columns: int = 1, *, height: float = 2.9, **options: Any) -> tuple[Figure, Any]:
    """A figure one or two journal columns wide."""
    mpl.rcParams.update(STYLE)
    size = options.pop("width", 4.6 if columns == 1 else 7.2), height * rows
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def _axis_name(phase: float) -> str:
    quarter = phase / (pi / 2)
    return (
        ["x", "y", r"\bar{x}", r"\bar{y}"][round(quarter) % 4] if isclose(quarter, round(quarter), abs_tol=1e-9) else ""
    )


def _angle_name(angle: float) -> str:
    if isclose(angle, pi):
        return r"\pi"
    is_a_fraction = 0 < angle < pi and isclose(pi / angle, round(pi / angle))
    return rf"\frac{{\pi}}{{{round(pi / angle)}}}" if is_a_fraction else rf"{np.degrees(angle):.3g}^\circ"


def draw_rotations(ax: Axes, sequence: Sequence, labels: tuple[str, ...], *, annotate: bool = True) -> None:
    """A stave for each spin, with a bar for each ideal rotation: tall for π, short and open for less."""
    ends = [1e3 * end for end in accumulate(step.duration for step in sequence.steps)]
    width = (1e3 * sequence.duration or 1) / max(70, 2 * len(sequence))
    for spin, label in enumerate(labels):
        ax.axhline(-spin, color="0.4", linewidth=0.8)
        marks = [
            (end, step)
            for end, step in zip(ends, sequence.steps, strict=True)
            if isinstance(step, Rotation) and (step.spins is None or spin in step.spins)
        ]
        times = np.array([time for time, _ in marks])
        for i in range(1, len(times)):  # rotations at one instant stand side by side
            times[i] = max(times[i], times[i - 1] + 1.3 * width)
        angles = np.array([abs(step.angle) for _, step in marks])
        faces = [COLOURS[0] if isclose(angle, pi) else "white" for angle in angles]
        ax.bar(times, 0.55 * angles / pi, width, -spin, color=faces, edgecolor=COLOURS[0], linewidth=0.8, zorder=3)
        ax.plot(
            [time for time, _ in marks], angles, visible=False, gid=f"{label}: angle (rad)", scalex=False, scaley=False
        )
        for time, (_, step) in zip(times, marks, strict=True) if annotate else ():
            angle = _angle_name(step.angle)
            side: Any = "center" if isclose(step.angle, pi) else "left"
            text = f"${angle}_{{{_axis_name(step.phase) or ' '}}}$"
            ax.text(time, 0.55 * abs(step.angle) / pi + 0.06 - spin, text, ha=side, va="bottom")
    ax.set_yticks(-np.arange(len(labels)), labels, parse_math=False)
    ax.set(xlabel="time (ms)", ylim=(0.8 - len(labels), 0.95))
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)


def _steps(sequence: Sequence) -> tuple[Array, Array]:
    table = pulse_table(sequence)
    return 1e3 * np.concatenate([[0], np.cumsum(table[0])]), np.append(table, table[:, -1:], axis=1)


def draw_amplitude(ax: Axes, sequence: Sequence) -> None:
    times, table = _steps(sequence)
    ax.fill_between(times, table[1] / 1e3, step="post", color=COLOURS[0], alpha=0.3, linewidth=0)
    ax.step(times, table[1] / 1e3, where="post", color=COLOURS[0], linewidth=0.6, gid="amplitude")
    ax.set(xlabel="time (ms)", ylabel="RF amplitude (kHz)", ylim=(0, None))


def draw_phase(ax: Axes, sequence: Sequence) -> None:
    times, table = _steps(sequence)
    on = np.array([isinstance(step, Pulse) for step in sequence.steps])
    size = 1.5 if on.sum() > _MOST_NAMED else 6
    ax.plot(times[:-1][on], np.degrees(table[2, :-1][on]) % 360, ".", color=COLOURS[1], markersize=size, gid="phase")
    ax.set(xlabel="time (ms)", ylabel="RF phase (degrees)", yticks=[0, 90, 180, 270, 360])


# One line each. They draw on a new figure unless given axes, and return the axes.


def _axes(given: Any, rows: int, height: float) -> Any:
    if given is not None:
        return given
    return plt.subplots(rows, figsize=(7.2, height), sharex=True, layout="constrained")[1]


def _steps_of(value: Sequence | Design) -> Sequence:
    steps = check.instance("sequence", value.sequence if isinstance(value, Design) else value, Sequence)
    if not len(steps):
        raise ValueError("the sequence has no steps to draw")
    return steps


@mpl.rc_context(STYLE)
def sequence(sequence: Sequence | Design, system: SpinSystem | None = None, *, ax: Axes | None = None) -> Axes:
    """A stave for each spin, with a bar for each ideal rotation, and the amplitude of the finite pulses shaded.

    >>> import dfs_control as dfs
    >>> dfs.plots.sequence(dfs.selective_gate(1, 1e-3), dfs.load_molecule("crotonic-acid")).get_xlabel()
    'time (ms)'
    """
    steps = _steps_of(sequence)
    rotations = [step for step in steps if isinstance(step, Rotation)]
    spins = max((step.spins[-1] + 1 for step in rotations if step.spins), default=0)
    if system is not None:
        check_fit(system, steps)
    labels = system.labels if system else tuple(f"spin {k}" for k in range(spins)) or ("all spins",)
    driven = system.driven_spins if system else tuple(range(len(labels)))
    steps = steps.with_pulses(lambda rotation: replace(rotation, spins=rotation.spins or driven))
    axes = _axes(ax, 1, 0.9 + 0.5 * len(labels))
    draw_rotations(axes, steps, labels, annotate=len(rotations) <= _MOST_NAMED)
    if steps.peak_hz:
        times, table = _steps(steps)
        for stave in -np.array(driven):
            tops = stave + 0.55 * np.minimum(table[1] / steps.peak_hz, 1)
            axes.fill_between(times, stave, tops, step="post", color=COLOURS[1], linewidth=0.5)
        axes.set_title(f"finite pulses up to {steps.peak_hz / 1e3:.3g} kHz")
    return axes


@mpl.rc_context(STYLE)
def pulse(sequence: Sequence | Design, *, axes: tuple[Axes, Axes] | None = None) -> tuple[Axes, Axes]:
    """The amplitude of the finite pulses over the phase at which each begins."""
    steps = _steps_of(sequence)
    if not steps.peak_hz:
        raise ValueError("the sequence has no finite pulse; plots.sequence draws ideal rotations")
    upper, lower = _axes(axes, 2, 3.2)
    draw_amplitude(upper, steps)
    draw_phase(lower, steps)
    upper.label_outer()
    return upper, lower


@mpl.rc_context(STYLE)
def leakage(system: SpinSystem, sequence: Sequence | Design, code: Code, *, ax: Axes | None = None) -> Axes:
    """The noise-free population outside the code through the sequence, at several points to each turn of a spin."""
    check_fit(system, steps := _steps_of(sequence))
    turns = steps.duration * (np.ptp(system.shifts_hz) + sum(map(abs, system.couplings_hz.values())))
    turns += sum(np.prod(pulse_table(steps)[:2], axis=0))
    times = np.linspace(0, steps.duration, int(np.clip(8 * turns, *_LEAKAGE_POINTS)))
    axes = _axes(ax, 1, 2.2)
    axes.plot(1e3 * times, leakage_curve(system, steps, code, times).round(12), linewidth=0.7, gid="leakage")
    axes.set(xlabel="time (ms)", ylabel="population outside the code", ylim=(0, None))
    return axes


@mpl.rc_context(STYLE)
def spectra(named: Mapping[str, Spectrum], *, magnitude: bool = False) -> Any:
    """Spectra of one molecule, by their names: a row for each, and a panel for each multiplet, on one scale.

    Each is phased to make its tallest line absorptive. With `magnitude` every line is, whatever its phase.
    """
    from dfs_control.display.spectra import draw_spectra

    if not isinstance(named, Mapping) or not named or not all(isinstance(s, Spectrum) for s in named.values()):
        raise check.refuse("named", "a mapping from names to what nmr_spectrum returns", named)
    figure = plt.figure(figsize=(7.2, 0.8 + len(named)), layout="constrained")
    return draw_spectra(figure, named, magnitude=magnitude)


@mpl.rc_context(STYLE)
def budget(budgets: Budget | Mapping[str, Budget], *, ax: Axes | None = None) -> Axes:
    """A bar for each cause of error and for the total. Several budgets, by their names, stand side by side."""
    named = {"error": budgets} if isinstance(budgets, Budget) else budgets
    if not isinstance(named, Mapping) or not named or not all(isinstance(b, Budget) for b in named.values()):
        raise check.refuse("budgets", "what error_budget returns, or a mapping from names to such", budgets)
    causes = [*dict.fromkeys(cause for each in named.values() for cause in each), "total"]
    axes, height = _axes(ax, 1, 1.2 + 0.17 * len(causes) * len(named)), 0.8 / len(named)
    for i, (name, each) in enumerate(named.items()):
        errors = np.array([each.get(cause, 0.0) for cause in causes[:-1]] + [each.total])
        errors[np.abs(errors) <= 2 * each.accuracy] = 0
        places = np.arange(len(causes)) + height * (i + 0.5) - 0.4
        look: Any = {"color": COLOURS[i % len(COLOURS)], "hatch": "//" * i, "edgecolor": "white", "linewidth": 0}
        axes.barh(places, errors, height, label=name, **look)
        axes.plot(errors, places, visible=False, gid=name)
        for error, place in zip(errors, places, strict=True):
            text = f"{error:.1e}".replace("-", "−") if error else "0"
            axes.annotate(text, (max(error, 0), place), (3, 0), textcoords="offset points", va="center", fontsize=8)
    axes.set_yticks(range(len(causes)), causes)
    axes.set(xlabel="error $1 - F$ from each cause", ylim=(len(causes) - 0.5, -0.5))
    axes.margins(x=0.15)
    if len(named) > 1:
        axes.legend(loc="upper right")
    return axes
