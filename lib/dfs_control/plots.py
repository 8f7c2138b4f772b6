"""The look that all figures share, and drawings of sequences. Part of the notebooks, not of the public interface."""

from itertools import accumulate
from math import isclose, pi
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._checks import Array
from .sequences import Rotation, Sequence
from .waveforms import pulse_table

# Okabe and Ito's colours, each with its own dash and marker so that it also reads in grey.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00"]
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2))]
_MARKERS = "os^DvP"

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


def draw_rotations(ax: Axes, sequence: Sequence, labels: tuple[str, ...], *, annotate: bool = True) -> None:
    """A stave for each spin, with a bar for each ideal rotation: tall for π, short and open for less."""
    ends = [1e3 * end for end in accumulate(step.duration for step in sequence.steps)]
    width = 1e3 * sequence.duration / max(70, 2 * len(sequence))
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
            angle = r"\pi" if isclose(step.angle, pi) else rf"\frac{{\pi}}{{{pi / step.angle:.3g}}}"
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
    ax.plot(times[:-1], np.degrees(table[2, :-1]) % 360, ".", color=COLOURS[1], markersize=1.5, gid="phase")
    ax.set(xlabel="time (ms)", ylabel="RF phase (degrees)", yticks=[0, 90, 180, 270, 360])
