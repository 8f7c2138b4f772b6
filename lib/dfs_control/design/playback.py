"""A spectrometer as the search sees it: the dead times, a short filter that stands for the probe, and the rounding."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dfs_control.design.stages import Linear
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.waveforms import from_waveform

_SHRINK = 0.999  # the factor by which amplitudes are lowered, until the rounded pulse keeps the limits
_SAME_TIME = 1e-12  # of the duration; a smaller difference between times is a rounding error
_FILTER_REACH = 3  # steps that the probe's filter reaches either way
_FILTER_RING_TIMES = 10  # ring times that it reaches further into the past
_FILTER_BAND = 0.25  # in 1/step; the filter matches the probe up to this frequency
_WEIGHT_BEYOND_BAND = 0.003  # of higher frequencies in the filter's fit
_FREQUENCIES_PER_TAP = 8  # in that fit


def _response_taps(ring_steps: float) -> Array:
    """An FIR filter, from lag -_FILTER_REACH on, with the probe's gain 1 / (1 + 2πi f τ) at low frequencies.

    `ring_steps` is the ring time τ in steps.
    """
    lags = np.arange(-_FILTER_REACH, _FILTER_REACH + math.ceil(_FILTER_RING_TIMES * ring_steps))
    frequencies = np.linspace(-0.5, 0.5, _FREQUENCIES_PER_TAP * len(lags) + 1)
    weights = np.where(np.abs(frequencies) <= _FILTER_BAND, 1, _WEIGHT_BEYOND_BAND)
    waves = np.exp(-2j * np.pi * np.outer(frequencies, lags))
    gains = 1 / (1 + 2j * np.pi * frequencies * ring_steps)
    return np.linalg.lstsq(weights[:, None] * waves, weights * gains)[0].real


class Playback:
    """So many programmed `steps` of length `step`, within a `duration` that includes the dead times.

    `response` takes their waveform to that at the spins, which has a few more steps if the probe rings. `margins` are
    the seconds of free evolution before and after those, and `gain` bounds how far the filter can raise an amplitude.
    """

    def __init__(self, lab: Spectrometer, steps: int, step: float, duration: float) -> None:
        from scipy.sparse import diags_array

        self.lab = lab
        self.step = step
        # The last delay is the dead time, plus the ticks of the duration that the steps do not fill.
        time_left = duration - lab.dead_time - steps * step
        is_filled = time_left < lab.dead_time + _SAME_TIME * duration
        self.delays = (lab.dead_time, lab.dead_time if is_filled else lab._delay_on_clock(time_left))

        taps = _response_taps(lab.ring_time / step) if lab.ring_time else np.ones(1)
        steps_before = _FILTER_REACH if lab.ring_time else 0
        steps_after = _FILTER_REACH + int(time_left / step) if lab.ring_time else 0  # it rings on into the dead time
        shape = (steps_before + steps + steps_after, steps)
        self.gain = float(np.abs(taps).sum())
        # A margin is negative where the added steps outlast the delay.
        self.margins = (self.delays[0] - steps_before * step, self.delays[1] - steps_after * step)
        taps = taps[: shape[0]]
        response = diags_array(list(taps), offsets=-np.arange(len(taps)), shape=shape).tocsr()
        self.response = Linear(response - self._ringing_past_the_end(shape, steps_after) if lab.ring_time else response)

    def _ringing_past_the_end(self, shape: tuple[int, int], steps_after: int) -> Any:
        """The part of the probe's response that comes after the last delay, when the gate is over and is judged.

        It is a sparse matrix of this shape: the field at the end of the pulse, times its mean decay in each step.
        """
        from scipy.sparse import csr_array

        ring_steps = self.lab.ring_time / self.step
        steps_to_the_end = np.arange(shape[1])[::-1]
        final_field = -np.expm1(-1 / ring_steps) * np.exp(-steps_to_the_end / ring_steps)
        edges = np.maximum(np.arange(steps_after + 1), self.delays[1] / self.step)  # in steps from the pulse's end
        mean_decay = np.zeros(shape[0])
        mean_decay[-steps_after:] = -ring_steps * np.diff(np.exp(-edges / ring_steps))
        return csr_array(mean_decay[:, None]) @ csr_array(final_field[None, :])

    def rounded(self, waveform: Array, peak_hz: float) -> Sequence:
        """Rounding can take a pulse past its peak or its energy, so the amplitudes are lowered until it does not."""
        limits = Spectrometer(peak_hz=peak_hz, max_energy=self.lab.max_energy)
        amplitudes_hz = np.hypot(*waveform.T)
        phases = np.angle(waveform @ [1, 1j])
        while True:
            shape = self.lab.rounded(from_waveform(amplitudes_hz, phases, self.step))
            if not limits.faults(shape):
                return shape
            if shape.peak_hz > peak_hz:
                amplitudes_hz = np.minimum(amplitudes_hz, _SHRINK * amplitudes_hz.max())
            else:
                amplitudes_hz = _SHRINK * amplitudes_hz

    def between_delays(self, shape: Sequence) -> Sequence:
        before, after = ([Delay(time)] if time else [] for time in self.delays)
        return Sequence([*before, shape, *after])
