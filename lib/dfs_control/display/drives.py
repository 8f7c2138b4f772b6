"""Diagrams of the steps that a `System` takes. Times and amplitudes get the SI prefixes that suit them."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from dfs_control.display.style import COLOURS
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Drive, Sequence

_STAVE_HEIGHT = 0.45  # of the strongest amplitude, in units of the distance between staves


def time_axis(sequence: Sequence) -> tuple[str, float]:
    """The label of the time axis, and its unit in seconds."""
    prefix, unit = html.si_prefix(sequence.duration)
    return f"time ({prefix}s)", unit


def driven_controls(sequence: Sequence) -> list[str]:
    """The names of the controls, in the order in which the sequence first gives them."""
    return list(dict.fromkeys(name for step in sequence if isinstance(step, Drive) for name in step.amplitudes_hz))


def _staircase(sequence: Sequence, control: str) -> tuple[Array, Array]:
    """The edges of the steps on the time axis, and the amplitude in Hz from each edge on. The last comes twice."""
    edges = np.append(0, np.cumsum([step.duration for step in sequence])) / time_axis(sequence)[1]
    amplitudes_hz = [step.amplitudes_hz.get(control, 0) if isinstance(step, Drive) else 0 for step in sequence]
    return edges, np.append(amplitudes_hz, amplitudes_hz[-1])


def draw_unitaries(ax: Axes, sequence: Sequence, unit: float) -> None:
    """Draw a dashed line at each ideal unitary and a dotted one at each gradient. The time's unit is in seconds."""
    ends = np.cumsum([step.duration for step in sequence]) / unit
    for kind, style in (("unitary", "--"), ("gradient", ":")):
        times = ends[[step.kind == kind for step in sequence]]
        if len(times):
            ax.vlines(times, 0, 1, transform=ax.get_xaxis_transform(), color="0.2", linestyle=style, linewidth=0.8)


def draw_drives_on_staves(ax: Axes, sequence: Sequence, controls: list[str]) -> None:
    """Draw a stave for each control, with its amplitude shaded above or below it."""
    label, unit = time_axis(sequence)
    for k, control in enumerate(controls):
        edges, amplitudes_hz = _staircase(sequence, control)
        heights = _STAVE_HEIGHT * amplitudes_hz / (sequence.peak_hz or 1)
        ax.axhline(-k, color="0.4", linewidth=0.8)
        ax.fill_between(edges, -k, heights - k, step="post", color=COLOURS[1], linewidth=0)
        ax.plot(edges, amplitudes_hz, visible=False, gid=f"{control} (Hz)", scaley=False)  # for `publish`
    draw_unitaries(ax, sequence, unit)
    ax.set_yticks(-np.arange(len(controls)), controls, parse_math=False)
    ax.set(xlabel=label, ylim=(0.4 - max(1, len(controls)), 0.6))
    ax.set_title(f"drives up to {html.quantity(sequence.peak_hz, 'Hz')}")
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)


def draw_control(ax: Axes, sequence: Sequence, control: str) -> None:
    """Draw the amplitude of one control against time."""
    prefix, unit_hz = html.si_prefix(sequence.peak_hz)
    edges, amplitudes_hz = _staircase(sequence, control)
    ax.fill_between(edges, amplitudes_hz / unit_hz, step="post", color=COLOURS[0], alpha=0.3, linewidth=0)
    ax.step(edges, amplitudes_hz / unit_hz, where="post", color=COLOURS[0], linewidth=0.6, gid=control)
    ax.set_xlabel(time_axis(sequence)[0])
    ax.set_ylabel(f"{control} ({prefix}Hz)", parse_math=False)
    ax.label_outer()
