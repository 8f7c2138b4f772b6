"""What a probe of first order makes of a sequence: ring_time dy/dt = x - y, with y(0) = 0.

In each step y is a steady pulse plus a transient that decays from the step's start.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from .sequences import Delay, Pulse, Rotation, Sequence, Step

_CUTS = 4.0, 14.0  # ring times into a step; each piece between them is smooth on its own scale
_SHORTEST_REST = 1.5  # a step is cut only if it is so many times longer than that
_GONE = 36.0  # ring times, after which only rounding is left of the transient


@dataclass(frozen=True)
class Ringing(Pulse):
    """The RF is exp(i phase) (amplitude_hz exp(2πi offset_hz t) + transient_hz exp(-t / ring_time))."""

    transient_hz: complex = 0j
    ring_time: float = math.inf


def _pieces(steady: Pulse, transient_hz: complex, ring_time: float) -> Iterator[Step]:
    ringing = min(steady.duration, _GONE * ring_time)
    cuts = [cut * ring_time for cut in _CUTS if _SHORTEST_REST * cut * ring_time < ringing]
    for start, end in pairwise(sorted({0.0, *cuts, ringing, steady.duration})):
        phase = steady.phase + 2 * math.pi * steady.offset_hz * start
        left = transient_hz * cmath.exp(-start / ring_time - 1j * phase) if start < ringing else 0
        common = end - start, steady.amplitude_hz, phase, steady.offset_hz
        yield Ringing(*common, left, ring_time) if left else Pulse(*common)


def through_probe(sequence: Sequence, ring_time: float) -> Sequence:
    """The sequence that the spins feel. Ideal rotations stay ideal."""
    if not ring_time or not sequence.peak_hz:
        return sequence
    steps: list[Step] = []
    felt_hz = 0j  # y
    for step in sequence.steps:
        if isinstance(step, Rotation):
            steps.append(step)
            continue
        pulse = Pulse(step.duration, 0) if isinstance(step, Delay) else step
        gain, lag = cmath.polar(1 / (1 + 2j * math.pi * pulse.offset_hz * ring_time))
        steady = Pulse(pulse.duration, gain * pulse.amplitude_hz, pulse.phase + lag, pulse.offset_hz)
        transient_hz = felt_hz - cmath.rect(steady.amplitude_hz, steady.phase)
        steps += _pieces(steady, transient_hz, ring_time)
        felt_hz = cmath.rect(steady.amplitude_hz, steady.phase + 2 * math.pi * steady.offset_hz * steady.duration)
        if steady.duration < _GONE * ring_time:
            felt_hz += transient_hz * math.exp(-steady.duration / ring_time)
    return Sequence(steps)
