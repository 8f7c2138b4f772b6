"""From free parameters to a playable waveform, so that the search needs no constraints on the amplitude.

Each knot has a complex parameter u, and amplitude sin|u| in the direction of u. Without a bandwidth limit each step
is a knot. With one, a knot is held for several steps, and a Hann window of unit area smooths the result. A sin² ramp
closes both ends. Neither can raise the amplitude.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from dfs_control.lab.design.bandwidth import MAX_SHARE, Bandwidth, smoothing_steps
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence
from dfs_control.model.waveforms import from_waveform, to_waveform

_SHORTEST_RAMP = 4  # steps
_KNOTS = 3  # to a half-length of the window
_FIRST_SIZE = 0.7  # the rms of each part of a random u


def ramped(steps: int, ramp: int = _SHORTEST_RAMP) -> Array:
    """Ones, with a sin² ramp of so many steps at either end."""
    from_end = np.minimum(np.arange(steps), np.arange(steps)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(1, from_end / ramp)) ** 2


def through_radial_map(u: Array, along: Array, across: Array, slopes: Array) -> Array:
    """Slopes (n, 2, k) by the complex u, from those by a map that stretches each u by `along` and `across` itself."""
    direction = np.stack([np.cos(np.angle(u)), np.sin(np.angle(u))], axis=1)
    radial = direction[:, :, None] * direction[:, None, :]  # projects on u; (n, 2, 2)
    stretch = along[:, None, None] * radial + across[:, None, None] * (np.eye(2) - radial)
    return stretch.astype(slopes.dtype) @ slopes


class Shaping(Protocol):
    """What a cost needs. The spins feel `steps` steps, with free evolution for `margins` before and after them."""

    steps: int
    step: float
    peak_hz: float
    margins: tuple[float, float]

    def waveform(self, x: Array) -> Array:
        """The complex amplitude of each step, in Hz."""

    def pull_back(self, x: Array, slopes: Array) -> Array:
        """Derivatives by x, shape (len(x), k), from those by Re and Im of the waveform, shape (steps, 2, k)."""

    def barrier(self, x: Array) -> tuple[float, Array]:
        """A factor on the cost, and its gradient by x."""

    def random(self, random: np.random.Generator) -> Array:
        """Strong RF in random directions. It averages noise and RF errors alike, which a spin lock does not."""

    def fit(self, sequence: Sequence) -> Array:
        """The parameters whose pulse is nearest to a given one."""

    def sequence(self, x: Array) -> Sequence:
        """The pulse to program."""


class Shaper:
    margins = 0.0, 0.0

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
        self.envelope = peak_hz * ramped(steps, max(_SHORTEST_RAMP, 2 * half))
        rows, taps = np.indices((steps, len(window))).reshape(2, -1)
        shares = self.envelope[rows] * window[taps] / window.sum()
        self.basis = csr_array((shares, (rows, (rows + taps) // self.hold)))  # each step's amplitude from each knot
        if self.bandwidth and not self.bandwidth.is_clear(self.envelope):
            raise ValueError(
                f"no pulse of {steps} steps keeps all but {MAX_SHARE:.1%} of its power within bandwidth_hz="
                f"{bandwidth_hz:g}, because each step begins with a jump; raise steps or bandwidth_hz"
            )

    def waveform(self, x: Array) -> Array:
        u = x.view(complex)
        return self.basis @ (u * np.sinc(np.abs(u) / np.pi))

    def pull_back(self, x: Array, slopes: Array) -> Array:
        by_knot = (self.basis.T.astype(slopes.dtype) @ slopes.reshape(self.steps, -1)).reshape(self.knots, 2, -1)
        u = x.view(complex)
        return through_radial_map(u, np.cos(np.abs(u)), np.sinc(np.abs(u) / np.pi), by_knot).reshape(len(x), -1)

    def barrier(self, x: Array) -> tuple[float, Array]:
        if not self.bandwidth:
            return 1.0, np.zeros_like(x)
        factor, gradient = self.bandwidth.barrier(self.waveform(x))
        return factor, self.pull_back(x, gradient.view(float).reshape(-1, 2, 1))[:, 0]

    def _within_bandwidth(self, x: Array) -> Array:
        """The parameters, smoothed ever more widely until their waveform is clear of the limit."""
        u, places, width = x.view(complex), np.arange(self.knots), 0.5  # in knots
        while self.bandwidth and not self.bandwidth.is_clear(self.waveform(x)):
            weights = np.exp(-((np.subtract.outer(places, places) / width) ** 2))
            x, width = (weights @ u / weights.sum(axis=1)).view(float), 1.3 * width
        return x

    def random(self, random: np.random.Generator) -> Array:
        alike = self.half // self.hold  # knots
        values = _FIRST_SIZE * random.normal(size=(-(-self.knots // alike), 2))
        return self._within_bandwidth(np.repeat(values, alike, axis=0)[: self.knots].ravel())

    def fit(self, sequence: Sequence) -> Array:
        waveform = to_waveform(sequence, self.steps)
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
        return x if self.barrier(x)[0] < math.inf else self._within_bandwidth(x)

    def sequence(self, x: Array) -> Sequence:
        """The pulse, rounded to six digits so that it is short to store."""
        waveform = self.waveform(x)
        amplitudes = np.abs(waveform).round(5 - math.floor(math.log10(self.peak_hz)))
        return from_waveform(np.minimum(amplitudes, self.peak_hz), np.angle(waveform).round(5), self.step)
