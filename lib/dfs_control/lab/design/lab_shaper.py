"""From free parameters to a smooth pulse within a spectrometer's limits, and on to the RF that reaches the spins.

    parameters → cosines within a band → capped at the peak → scaled to the energy → the probe's response

Both limits hold by construction. The result is rounded only when it is finished.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dfs_control.lab.design.shaper import Shaping, ramped, spliced_times, through_radial_map
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.nmr.spectrometer import Spectrometer, split_delays
from dfs_control.nmr.waveforms import from_waveform, to_waveform

_PEAK_SHARPNESS = 8  # the power in `_cap` for the amplitude of each step
_ENERGY_SHARPNESS = 32  # the power in `_cap` for the energy of the whole pulse
_SATURATED = 1e3  # a size from which the cap is taken to be flat, so that its power cannot overflow
_NEARLY_ONE = 1 - 1e-4  # a fitted pulse is taken to be no nearer to a limit, where the cap has no inverse
_ENERGY_SHARE = 0.999  # of the energy limit; it leaves room for rounding
_PRICE_OF_ENERGY = 0.005  # the share by which the cost of a pulse at the energy limit is raised
_SHRINK = 0.999  # the factor by which amplitudes are lowered, until the rounded pulse keeps the limits
_LARGEST_RANDOM_RMS = 0.6  # of the peak, for a random start
_FEWEST_COSINES = 6  # however narrow the band
_FIT_CUTOFF = 1e-6  # a fit ignores singular values under this share of the largest
_SAME_TIME = 1e-12  # of the duration; a smaller difference between times is a rounding error
_FILTER_REACH = 3  # steps that the probe's filter reaches either way
_FILTER_RING_TIMES = 10  # ring times that it reaches further into the past
_FILTER_BAND = 0.25  # in 1/step; the filter matches the probe up to this frequency
_WEIGHT_BEYOND_BAND = 0.003  # of higher frequencies in the filter's fit
_FREQUENCIES_PER_TAP = 8  # in that fit


def _cap(size: Array, power: int) -> tuple[Array, Array]:
    """The factor (1 + size^power)^(-1/power), which keeps a size smoothly under 1, and the slope of size × factor."""
    factor = (1 + np.minimum(size, _SATURATED) ** power) ** (-1 / power) * _SATURATED / np.maximum(size, _SATURATED)
    return factor, factor ** (power + 1)


def _inverse_cap(size: Array, power: int) -> Array:
    """The factor that takes a capped size back to the free one."""
    return (1 - np.minimum(size, _NEARLY_ONE) ** power) ** (-1 / power) * _NEARLY_ONE / np.maximum(size, _NEARLY_ONE)


class SmoothShaper:
    """A `Shaping` whose parameters are the complex amplitudes of the cosines up to `band_hz`, in units of the peak.

    A random start has an rms amplitude of about `random_rms_hz`.
    """

    margins = (0.0, 0.0)

    def __init__(self, steps: int, step: float, peak_hz: float, band_hz: float, random_rms_hz: float) -> None:
        self.steps = steps
        self.step = step
        self.peak_hz = peak_hz
        count = min(steps, max(_FEWEST_COSINES, math.ceil(2 * band_hz * steps * step)))
        self.parameters = 2 * count
        self._middles = (np.arange(steps) + 0.5) * step  # s
        self.basis = ramped(steps)[:, None] * self._cosines(self._middles)  # (steps, count)
        self._transposed_float32 = self.basis.T.astype(np.float32)
        self._random_size = min(_LARGEST_RANDOM_RMS, random_rms_hz / peak_hz) * math.sqrt(steps / count / 2)

    def _cosines(self, times: Array) -> Array:
        """The cosines at these times, of shape (times, count). At the middles of the steps they are orthonormal."""
        orders = np.arange(self.parameters // 2)
        norms = np.sqrt(np.where(orders, self.steps / 2, self.steps))
        return np.cos(np.pi * np.outer(times / (self.steps * self.step), orders)) / norms

    def _uncapped(self, x: Array) -> Array:
        """The sum of the cosines, in units of the peak; complex, of shape (steps,)."""
        return (self.basis @ x.reshape(-1, 2)).view(complex)[:, 0]

    def waveform(self, x: Array) -> Array:
        uncapped = self._uncapped(x)
        factor, _ = _cap(np.abs(uncapped), _PEAK_SHARPNESS)
        return self.peak_hz * uncapped * factor

    def pull_back(self, x: Array, slopes: Array) -> Array:
        uncapped = self._uncapped(x)
        across, along = _cap(np.abs(uncapped), _PEAK_SHARPNESS)
        by_uncapped = through_radial_map(uncapped, self.peak_hz * along, self.peak_hz * across, slopes)
        transposed = self._transposed_float32 if slopes.dtype == np.float32 else self.basis.T
        return (transposed @ by_uncapped.reshape(self.steps, -1)).reshape(len(x), -1)

    def barrier(self, x: Array) -> tuple[float, Array]:
        return 1.0, np.zeros_like(x)

    def random(self, random: np.random.Generator) -> Array:
        return self._random_size * random.normal(size=2 * self.basis.shape[1])

    def fit(self, sequence: Sequence) -> Array:
        relative = to_waveform(sequence, self.steps) / self.peak_hz
        uncapped = relative * _inverse_cap(np.abs(relative), _PEAK_SHARPNESS)
        # Near the peak, a step says little about its uncapped value. So each is weighted by the slope of the cap.
        _, slope = _cap(np.abs(uncapped), _PEAK_SHARPNESS)
        weights = slope[:, None]
        parts = uncapped.view(float).reshape(-1, 2)
        return np.linalg.lstsq(weights * self.basis, weights * parts, rcond=_FIT_CUTOFF)[0].ravel()

    def spliced(self, old: SmoothShaper, x: Array, cut: float) -> Array:
        times = spliced_times(self._middles, self.steps * self.step, old.steps * old.step, cut)
        uncapped = old.peak_hz / self.peak_hz * old._cosines(times) @ x.reshape(-1, 2)
        return (self._cosines(self._middles).T @ uncapped).ravel()

    def sequence(self, x: Array) -> Sequence:
        waveform = self.waveform(x)
        return from_waveform(np.minimum(np.abs(waveform), self.peak_hz), np.angle(waveform), self.step)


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


class LabShaper:
    """A `Shaping` that adds a spectrometer's energy limit, probe, dead time and rounding to an `inner` one.

    The inner shaper keeps the peak amplitude. `duration` includes the dead times.
    """

    def __init__(self, inner: Shaping, lab: Spectrometer, duration: float) -> None:
        from scipy.sparse import diags_array

        self.inner = inner
        self.lab = lab
        self.step = inner.step
        self.parameters = inner.parameters
        self.max_energy = _ENERGY_SHARE * (lab.max_energy or math.inf)

        # The last delay is the dead time, plus whatever part of the duration the steps do not fill.
        time_left = duration - lab.dead_time - inner.steps * inner.step
        is_filled = time_left < lab.dead_time + _SAME_TIME * duration
        last_delay = lab.dead_time if is_filled else time_left
        self.delays = (lab.dead_time, last_delay)

        if lab.ring_time:
            taps = _response_taps(lab.ring_time / self.step)
            steps_before = _FILTER_REACH
            steps_after = _FILTER_REACH + int(time_left / self.step)  # The probe rings on into the dead time.
        else:
            taps = np.ones(1)
            steps_before = 0
            steps_after = 0
        self.steps = steps_before + inner.steps + steps_after
        self.peak_hz = inner.peak_hz * np.abs(taps).sum()
        # A margin is negative where the added steps outlast the delay.
        self.margins = (lab.dead_time - steps_before * self.step, last_delay - steps_after * self.step)
        taps = taps[: self.steps]
        self.response = diags_array(list(taps), offsets=-np.arange(len(taps)), shape=(self.steps, inner.steps)).tocsr()
        if lab.ring_time:
            self.response -= self._ringing_past_the_end(steps_after)

    def _ringing_past_the_end(self, steps_after: int) -> Any:
        """The part of the probe's response that comes after the last delay, when the gate is over and is judged.

        It is a sparse matrix like `response`: the field at the end of the shape, times its mean decay in each step.
        """
        from scipy.sparse import csr_array

        ring_steps = self.lab.ring_time / self.step
        steps_to_the_end = np.arange(self.inner.steps)[::-1]
        final_field = -np.expm1(-1 / ring_steps) * np.exp(-steps_to_the_end / ring_steps)
        edges = np.maximum(np.arange(steps_after + 1), self.delays[1] / self.step)  # in steps from the shape's end
        mean_decay = np.zeros(self.steps)
        mean_decay[-steps_after:] = -ring_steps * np.diff(np.exp(-edges / ring_steps))
        return csr_array(mean_decay[:, None]) @ csr_array(final_field[None, :])

    def _energy_cap(self, waveform: Array) -> tuple[Array, Array]:
        """`_cap` for the square root of the waveform's energy, in units of the limit."""
        energy = np.vdot(waveform, waveform).real * self.step
        return _cap(np.sqrt(energy / self.max_energy), _ENERGY_SHARPNESS)

    def _programmed(self, x: Array) -> Array:
        """The waveform that is sent to the probe, before rounding."""
        uncapped = self.inner.waveform(x)
        factor, _ = self._energy_cap(uncapped)
        return uncapped * factor

    def waveform(self, x: Array) -> Array:
        return self.response @ self._programmed(x)

    def rounded_waveform(self, x: Array) -> Array:
        """Like `waveform`, but of the finished pulse, which is rounded to the spectrometer's resolution."""
        shape = Sequence(step for step in self.sequence(x) if not isinstance(step, Delay))
        return self.response @ to_waveform(shape, self.inner.steps)

    def pull_back(self, x: Array, slopes: Array) -> Array:
        uncapped = self.inner.waveform(x)
        real = slopes.dtype
        by_step = self.response.T.astype(real) @ slopes.reshape(self.steps, -1)
        by_step = by_step.reshape(2 * len(uncapped), -1)
        # The energy cap is a radial map too, of the whole waveform taken as one vector.
        across, along = map(float, self._energy_cap(uncapped))
        direction = (uncapped.view(float) / (np.linalg.norm(uncapped) or 1)).astype(real)
        by_step -= np.outer((1 - along / across) * direction, direction @ by_step)
        return across * self.inner.pull_back(x, by_step.reshape(len(uncapped), 2, -1))

    def barrier(self, x: Array) -> tuple[float, Array]:
        """The inner shaper's factor, times a slight price on energy, so that the gentler of two equal pulses wins."""
        factor, gradient = self.inner.barrier(x)
        uncapped = self.inner.waveform(x)
        size = math.sqrt(np.vdot(uncapped, uncapped).real * self.step / self.max_energy)
        cap, slope = _cap(np.array(size), _ENERGY_SHARPNESS)
        price = 1 + _PRICE_OF_ENERGY * float(size * cap) ** 2
        by_waveform = 2 * _PRICE_OF_ENERGY * cap * slope * self.step / self.max_energy * uncapped
        price_gradient = self.inner.pull_back(x, by_waveform.view(float).reshape(-1, 2, 1))[:, 0]
        return factor * price, gradient * price + (factor * price_gradient if factor < math.inf else 0)

    def random(self, random: np.random.Generator) -> Array:
        return self.inner.random(random)

    def fit(self, sequence: Sequence) -> Array:
        _, shape, _ = split_delays(sequence)
        if abs(shape.duration - self.inner.steps * self.step) > self.step:  # Its delays are not just dead times.
            shape = sequence
        factor = _inverse_cap(np.sqrt(shape.energy / self.max_energy), _ENERGY_SHARPNESS)
        return self.inner.fit(shape.scaled(float(factor)))

    def spliced(self, old: LabShaper, x: Array, cut: float) -> Array:
        return self.inner.spliced(old.inner, x, cut)

    def _rounded_within_limits(self, waveform: Array) -> Sequence:
        """Rounding can take a pulse past its peak or its energy, so the amplitudes are lowered until it does not."""
        limits = Spectrometer(peak_hz=self.inner.peak_hz, max_energy=self.lab.max_energy)
        amplitudes_hz = np.abs(waveform)
        phases = np.angle(waveform)
        while True:
            shape = self.lab.rounded(from_waveform(amplitudes_hz, phases, self.step))
            if not limits.faults(shape):
                return shape
            if shape.peak_hz > self.inner.peak_hz:
                amplitudes_hz = np.minimum(amplitudes_hz, _SHRINK * amplitudes_hz.max())
            else:
                amplitudes_hz = _SHRINK * amplitudes_hz

    def sequence(self, x: Array) -> Sequence:
        shape = self._rounded_within_limits(self._programmed(x))
        before, after = ([Delay(time)] if time else [] for time in self.delays)
        return Sequence([*before, shape, *after])
