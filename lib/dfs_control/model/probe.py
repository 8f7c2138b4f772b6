"""What a probe of first order makes of a sequence: ring_time dy/dt = x - y, with y(0) = 0.

In each step y is a steady pulse plus a transient that decays from the step's start.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from dfs_control.model.sequences import Delay, Pulse, Rotation, Sequence, Step

LONGEST_TRANSIENT = 36.0  # ring times, after which only rounding error is left of a transient
_CUTS = 4.0, 14.0  # ring times into a step; each piece between them is smooth on its own scale
_SHORTEST_REST = 1.5  # a step is cut only if it is so many times longer than that


@dataclass(frozen=True)
class Ringing(Pulse):
    """The RF is exp(i phase) (amplitude_hz exp(2πi offset_hz t) + transient_hz exp(-t / ring_time))."""

    transient_hz: complex = 0j
    ring_time: float = math.inf

    def between(self, start: float, end: float) -> Ringing:
        """The part of this step between two times."""
        turned = 2 * math.pi * self.offset_hz * start
        transient_hz = self.transient_hz * cmath.exp(-start / self.ring_time - 1j * turned)
        return Ringing(
            end - start, self.amplitude_hz, self.phase + turned, self.offset_hz, transient_hz, self.ring_time
        )


def through_probe(sequence: Sequence, ring_time: float) -> Sequence:
    """The sequence that the spins feel. Ideal rotations stay ideal."""
    if not ring_time or not sequence.peak_hz:
        return sequence
    steps: list[Step] = []
    field_hz = 0j  # y, at the start of each step
    for step in sequence.steps:
        if isinstance(step, Rotation):
            steps.append(step)
            continue
        pulse = Pulse(step.duration, 0) if isinstance(step, Delay) else step
        gain, lag = cmath.polar(1 / (1 + 2j * math.pi * pulse.offset_hz * ring_time))
        amplitude_hz = gain * pulse.amplitude_hz
        phase = pulse.phase + lag
        transient_hz = field_hz - cmath.rect(amplitude_hz, phase)
        ringing = min(pulse.duration, LONGEST_TRANSIENT * ring_time) if transient_hz else 0.0
        if ringing:
            at_zero_phase = transient_hz * cmath.exp(-1j * phase)
            steps.append(Ringing(ringing, amplitude_hz, phase, pulse.offset_hz, at_zero_phase, ring_time))
        field_hz = cmath.rect(amplitude_hz, phase + 2 * math.pi * pulse.offset_hz * pulse.duration)
        if ringing < pulse.duration:
            later_phase = phase + 2 * math.pi * pulse.offset_hz * ringing
            steps.append(Pulse(pulse.duration - ringing, amplitude_hz, later_phase, pulse.offset_hz))
        else:
            field_hz += transient_hz * math.exp(-pulse.duration / ring_time)
    return Sequence(steps)


def _smooth_pieces(step: Step) -> Iterator[Step]:
    if not isinstance(step, Ringing):
        yield step
        return
    cuts = [cut * step.ring_time for cut in _CUTS if _SHORTEST_REST * cut * step.ring_time < step.duration]
    yield from (step.between(start, end) for start, end in pairwise([0.0, *cuts, step.duration]))


def split_transients(sequence: Sequence) -> Sequence:
    """The same RF, with each ringing step cut so that a few samples of each piece can follow its transient."""
    if not any(isinstance(step, Ringing) for step in sequence.steps):
        return sequence
    return Sequence(piece for step in sequence.steps for piece in _smooth_pieces(step))
