"""From free parameters to a playable waveform, so that the search needs no constraints.

Each step has a complex parameter u, and amplitude sin|u| in the direction of u. A Hann window of unit area smooths
the result if there is a bandwidth limit, and a sin² ramp closes both ends. Neither can raise the amplitude.
"""

import math

import numpy as np

from .._checks import Array
from ..sequences import Sequence
from ..waveforms import from_waveform


class Shaper:
    def __init__(self, steps: int, step: float, peak_hz: float, bandwidth_hz: float | None) -> None:
        self.step, self.peak_hz = step, peak_hz
        # A Hann window of length 2/B has its first zero at B, and passes under 0.1 % of the power beyond it.
        half = 1 if bandwidth_hz is None else max(1, math.ceil(1 / (bandwidth_hz * step)))
        if 4 * half > steps:
            raise ValueError(f"bandwidth_hz must be at least 4 / duration = {4 / (steps * step):g}, got {bandwidth_hz}")
        window = np.hanning(2 * half + 1)[1:-1]
        self.window, self.size = window / window.sum(), steps + len(window) - 1
        from_end = np.minimum(np.arange(steps), np.arange(steps)[::-1]) + 0.5
        self.envelope = peak_hz * np.sin(np.pi / 2 * np.minimum(1, from_end / max(4, 2 * half))) ** 2

    def waveform(self, x: Array) -> Array:
        u = x.view(complex)
        return self.envelope * np.convolve(u * np.sinc(np.abs(u) / np.pi), self.window, "valid")

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """The gradient in x, from that in the waveform."""
        u = x.view(complex)
        direction = np.exp(1j * np.angle(u))
        along = np.convolve(self.envelope * gradient, self.window) * direction.conj()
        return (direction * (along.real * np.cos(np.abs(u)) + 1j * along.imag * np.sinc(np.abs(u) / np.pi))).view(float)

    def random(self, random: np.random.Generator) -> Array:
        """Strong RF in random directions. It averages noise and RF errors alike, which a spin lock does not."""
        held = len(self.window) // 2 + 1
        values = 0.6 * random.normal(size=(-(-self.size // held), 2))
        return np.repeat(values, held, axis=0)[: self.size].ravel()

    def fit(self, waveform: Array) -> Array:
        """The parameters whose waveform is nearest to a given one."""
        relative = np.pad(waveform / self.envelope, len(self.window) // 2)
        x = (np.arcsin(np.minimum(np.abs(relative), 1 - 1e-9)) * np.exp(1j * np.angle(relative))).view(float)
        if len(self.window) == 1:
            return x
        from scipy.optimize import minimize

        def misfit(x: Array) -> tuple[float, Array]:
            residual = (self.waveform(x) - waveform) / self.peak_hz
            return np.vdot(residual, residual).real, self.pull_back(x, 2 * residual / self.peak_hz)

        return minimize(
            misfit, x, jac=True, method="L-BFGS-B", options={"maxiter": 2000, "ftol": 1e-14, "gtol": 1e-9}
        ).x

    def sequence(self, x: Array) -> Sequence:
        """The pulse, rounded to six digits so that it is short to store."""
        waveform = self.waveform(x)
        amplitudes = np.abs(waveform).round(5 - math.floor(math.log10(self.peak_hz)))
        return from_waveform(np.minimum(amplitudes, self.peak_hz), np.angle(waveform).round(5), self.step)
