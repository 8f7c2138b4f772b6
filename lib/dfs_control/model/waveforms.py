"""Between sequences and complex amplitudes a exp(iφ), in Hz, on an even time grid."""

from __future__ import annotations

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Pulse, Rotation, Sequence


def require_finite_pulses(sequence: Sequence) -> None:
    for i, step in enumerate(sequence.steps):
        if isinstance(step, Rotation):
            raise ValueError(
                f"step {i} is an ideal rotation, which takes no time and so would need infinite RF power; replace "
                "it by finite pulses with Sequence.with_pulses, using Rotation.hard or design_smp"
            )
    if not sequence.duration:
        raise ValueError("the sequence takes no time, so it has no shape")


def pulse_table(sequence: Sequence) -> Array:
    """Four rows: the duration, amplitude, phase and offset of each step; zeros where a step has none."""
    rows = [
        (s.duration, s.amplitude_hz, s.phase, s.offset_hz) if isinstance(s, Pulse) else (s.duration, 0, 0, 0)
        for s in sequence.steps
    ]
    return np.array(rows, dtype=float).reshape(-1, 4).T


def to_waveform(sequence: Sequence, points: int) -> Array:
    """The mean of the complex amplitude over each of `points` equal intervals."""
    require_finite_pulses(sequence)
    durations, amplitudes, phases, offsets = pulse_table(sequence)
    edges = np.concatenate([[0], np.cumsum(durations)]) * (points / durations.sum())  # in intervals
    edges = np.where(np.abs(edges - edges.round()) < 1e-6, edges.round(), edges)
    cuts = np.union1d(edges, np.arange(points + 1))
    middles, widths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    step = np.searchsorted(edges, middles) - 1
    turns = offsets[step] * sequence.duration / points
    areas = amplitudes[step] * widths * np.sinc(turns * widths)
    waveform = np.zeros(points, dtype=complex)
    np.add.at(
        waveform, middles.astype(int), areas * np.exp(1j * (phases[step] + 2 * np.pi * turns * (middles - edges[step])))
    )
    return waveform


def from_waveform(amplitudes_hz: Array, phases: Array, step: float) -> Sequence:
    return Sequence(Pulse(step, a, phase) for a, phase in zip(amplitudes_hz.tolist(), phases.tolist(), strict=True))
