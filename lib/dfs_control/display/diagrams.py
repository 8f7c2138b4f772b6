"""The parts of a pulse-sequence diagram. Each function fills one panel, with time in ms along it.

A stave is the horizontal line on which one spin's pulses stand. That of spin k is at height -k.
"""

from __future__ import annotations

from itertools import accumulate
from math import isclose, pi
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dfs_control.display.style import COLOURS
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.pulses import Pulse, Rotation, ZRotation
from dfs_control.nmr.waveforms import pulse_table

MAX_LABELLED = 24  # rotations or pulses; more leave no room for labels or large dots
_BAR_HEIGHT = 0.55  # of a π rotation or the strongest pulse, in units of the distance between staves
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


def _rotations_of(spin: int, sequence: Sequence, ends_ms: list[float]) -> tuple[list[float], list[Any]]:
    """The times in ms of the ideal rotations that act on one spin, and those rotations."""
    times_ms = []
    rotations = []
    for end_ms, step in zip(ends_ms, sequence.steps, strict=True):
        if isinstance(step, Rotation | ZRotation) and (step.spins is None or spin in step.spins):
            times_ms.append(end_ms)
            rotations.append(step)
    return times_ms, rotations


def _bar_positions(times_ms: list[float], bar_width: float) -> Array:
    """The times, moved to the right where needed, so that rotations at one instant stand side by side."""
    positions = np.array(times_ms)
    for i in range(1, len(positions)):
        positions[i] = max(positions[i], positions[i - 1] + _BAR_SPACING * bar_width)
    return positions


def _label_bars(ax: Axes, spin: int, positions: Array, rotations: list[Rotation | ZRotation]) -> None:
    """Write the angle and the axis of each rotation above its bar."""
    for position, rotation in zip(positions, rotations, strict=True):
        axis = "z" if isinstance(rotation, ZRotation) else _axis_name(rotation.phase)
        text = f"${_angle_name(rotation.angle)}_{{{axis}}}$"
        height = _BAR_HEIGHT * abs(rotation.angle) / pi + _LABEL_GAP - spin
        alignment: Any = "center" if isclose(rotation.angle, pi) else "left"
        ax.text(position, height, text, ha=alignment, va="bottom")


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
    ends_ms = [1e3 * end for end in accumulate(step.duration for step in sequence.steps)]
    span_ms = 1e3 * sequence.duration if sequence.duration else 1
    bar_width = span_ms / max(_MIN_BARS_ACROSS, 2 * len(sequence))
    for spin, label in enumerate(labels):
        times_ms, rotations = _rotations_of(spin, sequence, ends_ms)
        positions = _bar_positions(times_ms, bar_width)
        angles = np.array([abs(rotation.angle) for rotation in rotations])
        faces = [COLOURS[0] if isclose(angle, pi) else "white" for angle in angles]
        ax.axhline(-spin, color="0.4", linewidth=0.8)
        ax.bar(
            positions,
            height=_BAR_HEIGHT * angles / pi,
            width=bar_width,
            bottom=-spin,
            color=faces,
            edgecolor=COLOURS[0],
            linewidth=0.8,
            zorder=3,
        )
        # This invisible curve holds the true times and angles, for the table that `publish` writes.
        ax.plot(times_ms, angles, visible=False, gid=f"{label}: angle (rad)", scalex=False, scaley=False)
        if annotate:
            _label_bars(ax, spin, positions, rotations)
    ax.set_yticks(-np.arange(len(labels)), labels, parse_math=False)
    ax.set(xlabel="time (ms)", ylim=(0.8 - len(labels), 0.95))
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)


def _edges_ms(durations: Array) -> Array:
    """The time in ms at which each step starts, and then that at which the last one ends."""
    return 1e3 * np.concatenate([[0], np.cumsum(durations)])


def _amplitude_staircase(sequence: Sequence) -> tuple[Array, Array]:
    """The edges of the steps in ms, and the amplitude in Hz from each edge on. The last amplitude comes twice."""
    durations, amplitudes_hz, _, _ = pulse_table(sequence)
    return _edges_ms(durations), np.append(amplitudes_hz, amplitudes_hz[-1:])


def draw_pulses_on_staves(ax: Axes, sequence: Sequence, spins: tuple[int, ...]) -> None:
    """Shade the amplitude of the finite pulses on the staves of these spins."""
    edges_ms, amplitudes_hz = _amplitude_staircase(sequence)
    heights = _BAR_HEIGHT * np.minimum(amplitudes_hz / sequence.peak_hz, 1)
    for spin in spins:
        ax.fill_between(edges_ms, -spin, heights - spin, step="post", color=COLOURS[1], linewidth=0.5)
    ax.set_title(f"finite pulses up to {sequence.peak_hz / 1e3:.3g} kHz")


def draw_amplitude(ax: Axes, sequence: Sequence) -> None:
    """Draw the amplitude of the finite pulses, in kHz, against time.

    Parameters
    ----------
    ax : Axes
        The panel to draw on.
    sequence : Sequence
        The sequence whose pulses are drawn.
    """
    edges_ms, amplitudes_hz = _amplitude_staircase(sequence)
    amplitudes_khz = amplitudes_hz / 1e3
    ax.fill_between(edges_ms, amplitudes_khz, step="post", color=COLOURS[0], alpha=0.3, linewidth=0)
    ax.step(edges_ms, amplitudes_khz, where="post", color=COLOURS[0], linewidth=0.6, gid="amplitude")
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
    durations, _, phases, _ = pulse_table(sequence)
    is_pulse = np.array([isinstance(step, Pulse) for step in sequence.steps])
    starts_ms = _edges_ms(durations)[:-1][is_pulse]
    degrees = np.degrees(phases[is_pulse]) % 360
    dot_size = 1.5 if is_pulse.sum() > MAX_LABELLED else 6
    ax.plot(starts_ms, degrees, ".", color=COLOURS[1], markersize=dot_size, gid="phase")
    ax.set(xlabel="time (ms)", ylabel="RF phase (degrees)", yticks=[0, 90, 180, 270, 360])
