"""The parts of a pulse-sequence diagram. Each function fills one panel, with time along it.

A stave is the horizontal line on which the pulses of one spin or one control stand. Stave k is at height -k.
"""

from __future__ import annotations

from collections.abc import Collection
from itertools import accumulate, compress
from math import isclose, pi
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dfs_control.model.checks import Array
from dfs_control.model.quantities import quantity, si_prefix
from dfs_control.model.sequences import Drive, Sequence
from dfs_control.nmr.pulses import Pulse, Rotation, ZRotation
from dfs_control.style import COLOURS

MAX_LABELLED = 24  # rotations or pulses; more leave no room for labels or large dots
_BAR_HEIGHT = 0.55  # of a π rotation or the strongest pulse, in units of the distance between staves
_DRIVE_HEIGHT = 0.45  # of the strongest drive, which may have either sign; in the same unit
_BAR_SPACING = 1.3  # the least distance between the centres of two bars, in bar widths
_LABEL_GAP = 0.06  # between a bar and its label, in units of the distance between staves
_MIN_BARS_ACROSS = 70  # at least so many bars would fit across a diagram, which keeps them thin
_AXIS_NAMES = ["x", "y", r"\bar{x}", r"\bar{y}"]  # of the phases 0, π/2, π and 3π/2


def _axis_name(phase: float) -> str:
    """The rotation axis in LaTeX, or a space if the phase is not a multiple of π/2."""
    quarter_turns = phase / (pi / 2)
    if isclose(quarter_turns, round(quarter_turns), abs_tol=1e-9):
        return _AXIS_NAMES[round(quarter_turns) % 4]
    return " "


def _angle_name(angle: float) -> str:
    """The angle in LaTeX: as π or π/n if it is one of those, and otherwise in degrees."""
    if isclose(angle, pi):
        return r"\pi"
    if 0 < angle < pi and isclose(pi / angle, round(pi / angle)):
        return rf"\frac{{\pi}}{{{round(pi / angle)}}}"
    return rf"{np.degrees(angle):.3g}^\circ"


def time_axis(sequence: Sequence) -> tuple[str, float]:
    """The label of the time axis, and its unit in seconds."""
    prefix, unit = si_prefix(sequence.duration)
    return f"time ({prefix}s)", unit


def driven_controls(sequence: Sequence) -> list[str]:
    """The names of the controls, in the order in which the sequence first gives them."""
    return list(dict.fromkeys(name for step in sequence if isinstance(step, Drive) for name in step.amplitudes_hz))


def _edges(sequence: Sequence, unit: float = 1e-3) -> Array:
    """The time at which each step starts, and then that at which the last one ends. The unit is in seconds."""
    return np.append(0, np.cumsum([step.duration for step in sequence])) / unit


def _staircase(sequence: Sequence, control: str | None = None) -> Array:
    """The amplitude in Hz of a control, or else of the RF, from each edge on. The last amplitude comes twice."""
    steps = [*sequence, sequence.steps[-1]]
    if control is None:
        return np.array([getattr(step, "amplitude_hz", 0.0) for step in steps])
    return np.array([step.amplitudes_hz.get(control, 0) if isinstance(step, Drive) else 0 for step in steps])


def _draw_staves(ax: Axes, labels: Collection[str], **settings: Any) -> None:
    for k in range(len(labels)):
        ax.axhline(-k, color="0.4", linewidth=0.8)
    ax.set_yticks(-np.arange(len(labels)), labels, parse_math=False)
    ax.set(**settings)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)


def _draw_steps(ax: Axes, edges: Array, amplitudes: Array, name: str) -> None:
    ax.fill_between(edges, amplitudes, step="post", color=COLOURS[0], alpha=0.3, linewidth=0)
    ax.step(edges, amplitudes, where="post", color=COLOURS[0], linewidth=0.6, gid=name)


def draw_unitaries(ax: Axes, sequence: Sequence, unit: float) -> None:
    """Draw a dashed line at each ideal unitary and a dotted one at each gradient. The time's unit is in seconds."""
    for kind, style in (("unitary", "--"), ("gradient", ":")):
        times = _edges(sequence, unit)[1:][[step.kind == kind for step in sequence]]
        if len(times):
            ax.vlines(times, 0, 1, transform=ax.get_xaxis_transform(), color="0.2", linestyle=style, linewidth=0.8)


def draw_rotations(ax: Axes, sequence: Sequence, labels: tuple[str, ...], *, annotate: bool = True) -> None:
    """Draw a stave for each spin, with a bar for each ideal rotation: tall for π, and short and open for less.

    Parameters
    ----------
    ax : Axes
        The panel to draw on.
    sequence : Sequence
        The sequence whose rotations are drawn.
    labels : tuple of str
        The name of each spin, from the top stave down.
    annotate : bool, optional
        Whether to write each rotation's angle and axis above its bar.
    """
    bar_width = (1e3 * sequence.duration or 1) / max(_MIN_BARS_ACROSS, 2 * len(sequence))
    for spin, label in enumerate(labels):
        acts = [isinstance(step, Rotation | ZRotation) and spin in (step.spins or [spin]) for step in sequence]
        rotations: list[Any] = list(compress(sequence, acts))
        times_ms = _edges(sequence)[1:][acts]
        # Rotations at one instant stand side by side.
        positions = list(accumulate(times_ms, lambda last, time: max(time, last + _BAR_SPACING * bar_width)))
        angles = np.array([abs(rotation.angle) for rotation in rotations])
        faces = [COLOURS[0] if isclose(angle, pi) else "white" for angle in angles]
        heights = _BAR_HEIGHT * angles / pi
        ax.bar(positions, heights, bar_width, -spin, color=faces, edgecolor=COLOURS[0], linewidth=0.8, zorder=3)
        # This invisible curve holds the true times and angles, for the table that `publish` writes.
        ax.plot(times_ms, angles, visible=False, gid=f"{label}: angle (rad)", scalex=False, scaley=False)
        if annotate:
            for position, height, rotation in zip(positions, heights, rotations, strict=True):
                axis = "z" if isinstance(rotation, ZRotation) else _axis_name(rotation.phase)
                text = f"${_angle_name(rotation.angle)}_{{{axis}}}$"
                alignment: Any = "center" if isclose(rotation.angle, pi) else "left"
                ax.text(position, height + _LABEL_GAP - spin, text, ha=alignment, va="bottom")
    _draw_staves(ax, labels, xlabel="time (ms)", ylim=(0.8 - len(labels), 0.95))


def draw_pulses_on_staves(ax: Axes, sequence: Sequence, spins: tuple[int, ...]) -> None:
    """Shade the amplitude of the finite pulses on the staves of these spins."""
    heights = _BAR_HEIGHT * np.minimum(_staircase(sequence) / sequence.peak_hz, 1)
    for spin in spins:
        ax.fill_between(_edges(sequence), -spin, heights - spin, step="post", color=COLOURS[1], linewidth=0.5)
    ax.set_title(f"finite pulses up to {sequence.peak_hz / 1e3:.3g} kHz")


def draw_drives_on_staves(ax: Axes, sequence: Sequence, controls: list[str]) -> None:
    """Draw a stave for each control, with its amplitude shaded above or below it."""
    label, unit = time_axis(sequence)
    edges = _edges(sequence, unit)
    for k, control in enumerate(controls):
        amplitudes_hz = _staircase(sequence, control)
        heights = _DRIVE_HEIGHT * amplitudes_hz / (sequence.peak_hz or 1)
        ax.fill_between(edges, -k, heights - k, step="post", color=COLOURS[1], linewidth=0)
        ax.plot(edges, amplitudes_hz, visible=False, gid=f"{control} (Hz)", scaley=False)  # for `publish`
    title = f"drives up to {quantity(sequence.peak_hz, 'Hz')}"
    _draw_staves(ax, controls, xlabel=label, ylim=(0.4 - max(1, len(controls)), 0.6), title=title)
    draw_unitaries(ax, sequence, unit)


def draw_control(ax: Axes, sequence: Sequence, control: str) -> None:
    """Draw the amplitude of one control against time."""
    label, unit = time_axis(sequence)
    prefix, unit_hz = si_prefix(sequence.peak_hz)
    _draw_steps(ax, _edges(sequence, unit), _staircase(sequence, control) / unit_hz, control)
    ax.set_xlabel(label)
    ax.set_ylabel(f"{control} ({prefix}Hz)", parse_math=False)
    ax.label_outer()


def draw_amplitude(ax: Axes, sequence: Sequence) -> None:
    """Draw the amplitude of the finite pulses, in kHz, against time.

    Parameters
    ----------
    ax : Axes
        The panel to draw on.
    sequence : Sequence
        The sequence whose pulses are drawn.
    """
    _draw_steps(ax, _edges(sequence), _staircase(sequence) / 1e3, "amplitude")
    ax.set(xlabel="time (ms)", ylabel="RF amplitude (kHz)", ylim=(0, None))


def draw_phase(ax: Axes, sequence: Sequence) -> None:
    """Draw a dot for the phase, in degrees, at which each finite pulse begins.

    Parameters
    ----------
    ax : Axes
        The panel to draw on.
    sequence : Sequence
        The sequence whose pulses are drawn.
    """
    starts_ms = _edges(sequence)[:-1][[isinstance(step, Pulse) for step in sequence]]
    degrees = np.degrees([step.phase for step in sequence if isinstance(step, Pulse)]) % 360
    dot_size = 1.5 if len(degrees) > MAX_LABELLED else 6
    ax.plot(starts_ms, degrees, ".", color=COLOURS[1], markersize=dot_size, gid="phase")
    ax.set(xlabel="time (ms)", ylabel="RF phase (degrees)", yticks=[0, 90, 180, 270, 360])
