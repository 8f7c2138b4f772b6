"""From free parameters to a smooth pulse within a spectrometer's limits, and on to what the spins feel of it.

    parameters → cosines within a band → capped at the peak → scaled to the energy → the probe's response

Both limits hold by construction. The result is rounded only when it is finished.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.lab.design.shaper import Shaping, ramped, through_radial_map
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.model.spectrometer import Spectrometer, split_delays
from dfs_control.model.waveforms import from_waveform, to_waveform

_PEAK_SHARPNESS, _ENERGY_SHARPNESS = 8, 32  # the powers in `_capped`
_NEARLY = 1 - 1e-4  # of a limit; a pulse that is fitted is taken to be no nearer to it
_ENERGY_SHARE = 0.999  # leaves room for rounding
_FIRST_RMS = 0.6  # of the peak
_REACH, _RING_TIMES = 3, 10  # the response filter reaches so many steps either way, and so many ring times more back
_TRUE_BAND, _BEYOND = 0.25, 0.003  # it is true up to this frequency, in 1/step, and has this weight in its fit beyond


def _capped(size: Array, power: int) -> tuple[Array, Array]:
    """The factor that keeps a size under 1, and the slope of the size so capped."""
    factor = (1 + np.minimum(size, 1e3) ** power) ** (-1 / power) * 1e3 / np.maximum(size, 1e3)
    return factor, factor ** (power + 1)


def _uncapped(size: Array, power: int) -> Array:
    """The factor that undoes it."""
    return (1 - np.minimum(size, _NEARLY) ** power) ** (-1 / power) * _NEARLY / np.maximum(size, _NEARLY)


class SmoothShaper:
    """The parameters are the complex amplitudes of the cosines up to `band_hz`, in units of the peak."""

    margins = 0.0, 0.0

    def __init__(self, steps: int, step: float, peak_hz: float, band_hz: float, first_rms_hz: float) -> None:
        self.steps, self.step, self.peak_hz = steps, step, peak_hz
        count = min(steps, max(6, math.ceil(2 * band_hz * steps * step)))
        cosines = np.cos(np.pi * np.outer(np.arange(steps) + 0.5, np.arange(count)) / steps)
        self.basis = ramped(steps)[:, None] * cosines / np.linalg.norm(cosines, axis=0)  # (steps, count)
        self._single = self.basis.T.astype(np.float32)
        self._first_size = min(_FIRST_RMS, first_rms_hz / peak_hz) * math.sqrt(steps / count / 2)

    def _free(self, x: Array) -> Array:
        return (self.basis @ x.reshape(-1, 2)).view(complex)[:, 0]

    def waveform(self, x: Array) -> Array:
        free = self._free(x)
        return self.peak_hz * free * _capped(np.abs(free), _PEAK_SHARPNESS)[0]

    def pull_back(self, x: Array, slopes: Array) -> Array:
        free = self._free(x)
        across, along = _capped(np.abs(free), _PEAK_SHARPNESS)
        by_free = through_radial_map(free, self.peak_hz * along, self.peak_hz * across, slopes)
        transposed = self._single if slopes.dtype == np.float32 else self.basis.T
        return (transposed @ by_free.reshape(self.steps, -1)).reshape(len(x), -1)

    def barrier(self, x: Array) -> tuple[float, Array]:
        return 1.0, np.zeros_like(x)

    def random(self, random: np.random.Generator) -> Array:
        return self._first_size * random.normal(size=2 * self.basis.shape[1])

    def fit(self, sequence: Sequence) -> Array:
        relative = to_waveform(sequence, self.steps) / self.peak_hz
        free = relative * _uncapped(np.abs(relative), _PEAK_SHARPNESS)
        trust = _capped(np.abs(free), _PEAK_SHARPNESS)[1][:, None]  # near the peak, a step says little of `free`
        return np.linalg.lstsq(trust * self.basis, trust * free.view(float).reshape(-1, 2), rcond=1e-6)[0].ravel()

    def sequence(self, x: Array) -> Sequence:
        waveform = self.waveform(x)
        return from_waveform(np.minimum(np.abs(waveform), self.peak_hz), np.angle(waveform), self.step)


def _response_taps(ring_steps: float) -> Array:
    """A filter on the steps, from lag -_REACH on, with the probe's gain 1 / (1 + 2πi f τ) at low frequencies."""
    lags = np.arange(-_REACH, _REACH + math.ceil(_RING_TIMES * ring_steps))
    frequencies = np.linspace(-0.5, 0.5, 8 * len(lags) + 1)
    weights = np.where(np.abs(frequencies) <= _TRUE_BAND, 1, _BEYOND)
    waves, gains = np.exp(-2j * np.pi * np.outer(frequencies, lags)), 1 / (1 + 2j * np.pi * frequencies * ring_steps)
    return np.linalg.lstsq(weights[:, None] * waves, weights * gains)[0].real


class LabShaper:
    """Adds a spectrometer's energy limit, probe, dead time and rounding to a shaper that keeps its peak."""

    def __init__(self, inner: Shaping, lab: Spectrometer, duration: float) -> None:
        from scipy.sparse import diags_array

        self.inner, self.lab, self.step = inner, lab, inner.step
        self.energy = _ENERGY_SHARE * (lab.max_energy or math.inf)
        after = duration - lab.dead_time - inner.steps * inner.step
        self.delays = lab.dead_time, lab.dead_time if after < lab.dead_time + 1e-12 * duration else after
        taps, padding = (_response_taps(lab.ring_time / self.step), _REACH) if lab.ring_time else (np.ones(1), 0)
        more = padding + (int(after / self.step) if lab.ring_time else 0)  # the probe rings on into the dead time
        self.steps, self.peak_hz = padding + inner.steps + more, inner.peak_hz * np.abs(taps).sum()
        self.margins = self.delays[0] - padding * self.step, self.delays[1] - more * self.step
        taps = taps[: self.steps]
        self.response = diags_array(list(taps), offsets=-np.arange(len(taps)), shape=(self.steps, inner.steps)).tocsr()

    def _size(self, waveform: Array) -> Array:
        """The root of its energy over the limit."""
        return np.sqrt(np.vdot(waveform, waveform).real * self.step / self.energy)

    def _programmed(self, x: Array) -> Array:
        free = self.inner.waveform(x)
        return free * _capped(self._size(free), _ENERGY_SHARPNESS)[0]

    def waveform(self, x: Array) -> Array:
        return self.response @ self._programmed(x)

    def pull_back(self, x: Array, slopes: Array) -> Array:
        free, real = self.inner.waveform(x), slopes.dtype
        across, along = map(float, _capped(self._size(free), _ENERGY_SHARPNESS))
        by_step = (self.response.T.astype(real) @ slopes.reshape(self.steps, -1)).reshape(2 * len(free), -1)
        direction = (free.view(float) / (np.linalg.norm(free) or 1)).astype(real)
        by_step -= np.outer((1 - along / across) * direction, direction @ by_step)
        return across * self.inner.pull_back(x, by_step.reshape(len(free), 2, -1))

    def barrier(self, x: Array) -> tuple[float, Array]:
        return self.inner.barrier(x)

    def random(self, random: np.random.Generator) -> Array:
        return self.inner.random(random)

    def fit(self, sequence: Sequence) -> Array:
        _, shape, _ = split_delays(sequence)
        if abs(shape.duration - self.inner.steps * self.step) > self.step:  # its delays are more than a dead time
            shape = sequence
        size = np.sqrt(shape.energy / self.energy)
        return self.inner.fit(shape.scaled(float(_uncapped(size, _ENERGY_SHARPNESS))))

    def sequence(self, x: Array) -> Sequence:
        waveform, power = self._programmed(x), Spectrometer(peak_hz=self.inner.peak_hz, max_energy=self.lab.max_energy)
        amplitudes_hz, phases = np.abs(waveform), np.angle(waveform)
        while power.faults(shape := self.lab.rounded(from_waveform(amplitudes_hz, phases, self.step))):
            too_high = shape.peak_hz > self.inner.peak_hz
            amplitudes_hz = (
                np.minimum(amplitudes_hz, _ENERGY_SHARE * amplitudes_hz.max())
                if too_high
                else _ENERGY_SHARE * amplitudes_hz
            )
        before, after = ([Delay(time)] if time else [] for time in self.delays)
        return Sequence([*before, shape, *after])
