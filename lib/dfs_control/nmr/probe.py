"""The response of a probe of first order to a sequence: ring_time dy/dt = x - y, with y(0) = 0.

Here x is the complex RF amplitude that is sent to the probe, and y is that at the spins. In each step y is a steady
pulse plus a transient that decays from the step's start.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from dfs_control.model.sequences import Delay, Sequence, Step
from dfs_control.nmr.pulses import Pulse

LONGEST_TRANSIENT = 36.0  # ring times, after which only rounding error is left of a transient
_CUTS = (4.0, 14.0)  # ring times into a step at which it is cut, so that each piece is smooth on its own scale
_CUT_MARGIN = 1.5  # a cut is made only if the step lasts so many times longer than the time up to the cut


@dataclass(frozen=True)
class Ringing(Pulse):
    """A pulse with the probe's transient.

    Its RF is exp(i phase) (amplitude_hz exp(2πi offset_hz t) + transient_hz exp(-t / ring_time)).
    """

    transient_hz: complex = 0j
    ring_time: float = math.inf

    def _scaled(self, factor: float) -> Step:
        return replace(self, amplitude_hz=factor * self.amplitude_hz, transient_hz=factor * self.transient_hz)

    def _part(self, start: float, duration: float) -> Step:
        phase_gained = 2 * math.pi * self.offset_hz * start
        transient_hz = self.transient_hz * cmath.exp(-start / self.ring_time - 1j * phase_gained)
        return replace(self, duration=duration, phase=self.phase + phase_gained, transient_hz=transient_hz)


def _response(pulse: Pulse, start_field_hz: complex, ring_time: float) -> tuple[list[Step], complex]:
    """The steps that y goes through during one pulse, and y at its end, given y at its start."""
    gain, lag = cmath.polar(1 / (1 + 2j * math.pi * pulse.offset_hz * ring_time))
    amplitude_hz = gain * pulse.amplitude_hz  # of the steady state
    phase = pulse.phase + lag
    transient_hz = start_field_hz - cmath.rect(amplitude_hz, phase)
    ringing_duration = min(pulse.duration, LONGEST_TRANSIENT * ring_time) if transient_hz else 0.0
    steps: list[Step] = []
    if ringing_duration:
        ringing = Ringing(
            duration=ringing_duration,
            amplitude_hz=amplitude_hz,
            phase=phase,
            offset_hz=pulse.offset_hz,
            transient_hz=transient_hz * cmath.exp(-1j * phase),
            ring_time=ring_time,
        )
        steps.append(ringing)
    end_field_hz = cmath.rect(amplitude_hz, phase + 2 * math.pi * pulse.offset_hz * pulse.duration)
    if ringing_duration < pulse.duration:  # the transient dies out, and a steady pulse is left
        later_phase = phase + 2 * math.pi * pulse.offset_hz * ringing_duration
        steps.append(Pulse(pulse.duration - ringing_duration, amplitude_hz, later_phase, pulse.offset_hz))
    else:
        end_field_hz += transient_hz * math.exp(-pulse.duration / ring_time)
    return steps, end_field_hz


def through_probe(sequence: Sequence, ring_time: float) -> Sequence:
    """The sequence as it reaches the spins, for a ring time in seconds. Ideal steps stay ideal."""
    if not ring_time or not sequence.peak_hz:
        return sequence
    steps: list[Step] = []
    field_hz = 0j  # y, at the start of each step
    for step in sequence.steps:
        if not isinstance(step, Delay | Pulse):
            steps.append(step)
            continue
        pulse = Pulse(step.duration, amplitude_hz=0) if isinstance(step, Delay) else step
        response, field_hz = _response(pulse, field_hz, ring_time)
        steps += response
    return Sequence(steps)


def _smooth_pieces(step: Step) -> Iterator[Step]:
    if not isinstance(step, Ringing):
        yield step
        return
    cuts = [cut * step.ring_time for cut in _CUTS if _CUT_MARGIN * cut * step.ring_time < step.duration]
    for start, end in pairwise([0.0, *cuts, step.duration]):
        yield step._part(start, end - start)


def split_transients(sequence: Sequence) -> Sequence:
    """The same RF, with each ringing step cut so that a few samples of each piece can follow its transient."""
    return Sequence(piece for step in sequence.steps for piece in _smooth_pieces(step))
