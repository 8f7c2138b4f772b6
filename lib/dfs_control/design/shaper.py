"""From free parameters to a playable waveform, so that the search needs no constraints on the amplitude.

Each knot has a complex parameter u, and amplitude sin|u| in the direction of u. Without a bandwidth limit each step
is a knot. With one, a knot is held for several steps, and a Hann window of unit area smooths the result. A sin² ramp
closes both ends. Neither can raise the amplitude.
"""

import math

import numpy as np

from .._checks import Array
from ..sequences import Sequence
from ..waveforms import from_waveform
from .bandwidth import MAX_SHARE, Bandwidth, smoothing_steps

_SHORTEST_RAMP = 4  # steps
_KNOTS = 3  # to a half-length of the window
_FIRST_SIZE = 0.7  # the rms of each part of a random u


class Shaper:
    def __init__(self, steps: int, step: float, peak_hz: float, bandwidth_hz: float | None) -> None:
        from scipy.sparse import csr_array

        self.step, self.peak_hz, self.bandwidth, half = step, peak_hz, None, 1
        if bandwidth_hz is not None:
            half = math.ceil(1 / (bandwidth_hz * step) - 1e-9)  # a Hann window of length 2/B has its first zero at B
            if 4 * half > steps:
                raise ValueError(
                    f"bandwidth_hz must be at least 4 / duration = {4 / (steps * step):g}, got {bandwidth_hz}"
                )
            half = max(half, min(smoothing_steps(step, bandwidth_hz), steps // 4))
            self.bandwidth = Bandwidth(steps, step, bandwidth_hz)
        window = np.hanning(2 * half + 1)[1:-1]
        self.half, self.hold = half, max(1, half // _KNOTS)
        self.steps, self.knots = steps, -(-(steps + len(window) - 1) // self.hold)
        from_end = np.minimum(np.arange(steps), np.arange(steps)[::-1]) + 0.5
        self.envelope = peak_hz * np.sin(np.pi / 2 * np.minimum(1, from_end / max(_SHORTEST_RAMP, 2 * half))) ** 2
        rows, taps = np.indices((steps, len(window))).reshape(2, -1)
        shares = self.envelope[rows] * window[taps] / window.sum()
        self.basis = csr_array((shares, (rows, (rows + taps) // self.hold)))  # each step's amplitude from each knot
        if self.bandwidth and not self.bandwidth.is_clear(self.envelope):
            raise ValueError(
                f"no pulse of {steps} steps keeps all but {MAX_SHARE:.1%} of its power within bandwidth_hz="
                f"{bandwidth_hz:g}, because each step begins with a jump; raise steps or bandwidth_hz"
            )

    def waveform(self, x: Array) -> Array:
        """The complex amplitude of each step, in Hz."""
        u = x.view(complex)
        return self.basis @ (u * np.sinc(np.abs(u) / np.pi))

    def pull_back(self, x: Array, slopes: Array) -> Array:
        """Derivatives by x, shape (len(x), k), from those by Re and Im of the waveform, shape (steps, 2, k)."""
        by_knot = (self.basis.T.astype(slopes.dtype) @ slopes.reshape(self.steps, -1)).reshape(self.knots, 2, -1)
        size, angle = np.abs(x.view(complex))[:, None, None], np.angle(x.view(complex))
        direction = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        radial = direction[:, :, None] * direction[:, None, :]  # projects on u; (knots, 2, 2)
        stretch = np.cos(size) * radial + np.sinc(size / np.pi) * (np.eye(2) - radial)
        return (stretch.astype(slopes.dtype) @ by_knot).reshape(len(x), -1)

    def barrier(self, waveform: Array) -> tuple[float, Array]:
        """The bandwidth's factor on the cost, and its gradient; shape (steps, 2)."""
        factor, gradient = self.bandwidth.barrier(waveform) if self.bandwidth else (1.0, np.zeros_like(waveform))
        return factor, gradient.view(float).reshape(-1, 2)

    def _within_bandwidth(self, x: Array) -> Array:
        """The parameters, smoothed ever more widely until their waveform is clear of the limit."""
        u, places, width = x.view(complex), np.arange(self.knots), 0.5  # in knots
        while self.bandwidth and not self.bandwidth.is_clear(self.waveform(x)):
            weights = np.exp(-((np.subtract.outer(places, places) / width) ** 2))
            x, width = (weights @ u / weights.sum(axis=1)).view(float), 1.3 * width
        return x

    def random(self, random: np.random.Generator) -> Array:
        """Strong RF in random directions. It averages noise and RF errors alike, which a spin lock does not."""
        alike = self.half // self.hold  # knots
        values = _FIRST_SIZE * random.normal(size=(-(-self.knots // alike), 2))
        return self._within_bandwidth(np.repeat(values, alike, axis=0)[: self.knots].ravel())

    def fit(self, waveform: Array) -> Array:
        """The parameters whose waveform is nearest to a given one."""
        relative = np.pad(waveform / self.envelope, self.half - 1)[:: self.hold]
        x = (np.arcsin(np.minimum(np.abs(relative), 1 - 1e-9)) * np.exp(1j * np.angle(relative))).view(float)
        if self.half > 1:
            from scipy.optimize import minimize

            def misfit(x: Array) -> tuple[float, Array]:
                residual = (self.waveform(x) - waveform) / self.peak_hz
                slopes = 2 * residual.view(float).reshape(-1, 2, 1) / self.peak_hz
                return np.vdot(residual, residual).real, self.pull_back(x, slopes)[:, 0]

            options = {"maxiter": 2000, "ftol": 1e-14, "gtol": 1e-9}
            x = minimize(misfit, x, jac=True, method="L-BFGS-B", options=options).x
        return x if self.barrier(self.waveform(x))[0] < math.inf else self._within_bandwidth(x)

    def sequence(self, x: Array) -> Sequence:
        """The pulse, rounded to six digits so that it is short to store."""
        waveform = self.waveform(x)
        amplitudes = np.abs(waveform).round(5 - math.floor(math.log10(self.peak_hz)))
        return from_waveform(np.minimum(amplitudes, self.peak_hz), np.angle(waveform).round(5), self.step)
