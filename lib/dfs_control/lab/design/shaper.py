"""From free parameters to a playable waveform, so that the search needs no constraints on the amplitude.

Each knot has a complex parameter u, and the amplitude sin|u| in the direction of u, in units of the peak. Without a
bandwidth limit each step is a knot. With one, a knot is held for several steps, and a Hann window of unit area smooths
the result. A sin² ramp closes both ends. Neither the window nor the ramp can raise the amplitude.

The search sees the real vector x, in which the real and imaginary parts of the u alternate.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from dfs_control.lab.design.bandwidth import MAX_SHARE, Bandwidth, smoothing_steps
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.waveforms import from_waveform, to_waveform

_SHORTEST_RAMP = 4  # steps over which the pulse rises from zero, and falls back
_KNOTS_PER_HALF_WINDOW = 3  # the window would smooth away the detail of more knots
_RANDOM_RMS = 0.7  # of the real and the imaginary part of a random u, which makes the RF strong
_ROUNDING_SLACK = 1e-9  # keeps a rounding error from adding a step to the window
_FIRST_SMOOTHING = 0.5  # in knots; the width of the first Gaussian that is tried on a pulse whose band is too wide
_SMOOTHING_GROWTH = 1.3  # the factor from each such width to the next
_LARGEST_SINE = 1 - 1e-9  # a fitted amplitude stays under the peak, where the slope of sin|u| vanishes
_FIT_OPTIONS = {"maxiter": 2000, "ftol": 1e-14, "gtol": 1e-9}  # tight, so that a continued design starts where it ended
_DECIMALS = 5  # that are stored of a phase, and of an amplitude after the leading digit of the peak


def ramped(steps: int, ramp: int = _SHORTEST_RAMP) -> Array:
    """An envelope of ones, with a sin² ramp of `ramp` steps at either end."""
    from_end = np.minimum(np.arange(steps), np.arange(steps)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(1, from_end / ramp)) ** 2


def through_radial_map(u: Array, along: Array, across: Array, slopes: Array) -> Array:
    """The chain rule for a map that changes the modulus of each complex u, and keeps its phase.

    The map stretches a small change of u by `along` in the direction of u, and by `across` at right angles to it.
    `slopes` holds derivatives by Re and Im of the map's value, and the result those by Re and Im of u; both (n, 2, k).
    """
    direction = np.stack([np.cos(np.angle(u)), np.sin(np.angle(u))], axis=1)
    radial = direction[:, :, None] * direction[:, None, :]  # projects on u; (n, 2, 2)
    stretch = along[:, None, None] * radial + across[:, None, None] * (np.eye(2) - radial)
    return stretch.astype(slopes.dtype) @ slopes


class Shaping(Protocol):
    """A map from the free parameters x to the waveform that reaches the spins."""

    steps: int
    step: float  # the length of each, in seconds
    peak_hz: float  # no amplitude of the waveform is larger
    parameters: int  # the length of x
    margins: tuple[float, float]  # the seconds of free evolution before and after the steps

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

    def spliced(self, old: Any, x: Array, cut: float) -> Array:
        """The parameters for the pulse x of another shaper of this kind, made to fit at this share of its length."""

    def sequence(self, x: Array) -> Sequence:
        """The pulse to program."""


def spliced_times(times: Array, length: float, old_length: float, cut: float) -> Array:
    """For these times in a new pulse, the times in an old one that starts and ends alike.

    Around the share `cut` of the shorter of the two, a stretch of the old pulse is left out or repeated.
    """
    return np.where(
        times < cut * min(length, old_length) + max(0, length - old_length), times, times + old_length - length
    )


def _half_window(steps: int, step: float, bandwidth_hz: float) -> int:
    """The half-length, in steps, of a Hann window that both limits the band and makes the jumps small."""
    for_band = math.ceil(1 / (bandwidth_hz * step) - _ROUNDING_SLACK)  # A window of length 2/B has its first zero at B.
    if 4 * for_band > steps:  # Each of the two ramps is as long as the whole window.
        raise ValueError(f"bandwidth_hz must be at least 4 / duration = {4 / (steps * step):g}, got {bandwidth_hz}")
    for_jumps = min(smoothing_steps(step, bandwidth_hz), steps // 4)
    return max(for_band, for_jumps)


class Shaper:
    """The `Shaping` by knots and a window that the module's docstring describes."""

    margins = (0.0, 0.0)

    def __init__(self, steps: int, step: float, peak_hz: float, bandwidth_hz: float | None) -> None:
        from scipy.sparse import csr_array

        self.steps = steps
        self.step = step
        self.peak_hz = peak_hz
        self.half_window = 1 if bandwidth_hz is None else _half_window(steps, step, bandwidth_hz)
        self.bandwidth = None if bandwidth_hz is None else Bandwidth(steps, step, bandwidth_hz)
        window = np.hanning(2 * self.half_window + 1)[1:-1]
        self.steps_per_knot = max(1, self.half_window // _KNOTS_PER_HALF_WINDOW)
        self.knots = math.ceil((steps + len(window) - 1) / self.steps_per_knot)
        self.parameters = 2 * self.knots
        self.envelope = peak_hz * ramped(steps, max(_SHORTEST_RAMP, 2 * self.half_window))

        rows, taps = np.indices((steps, len(window))).reshape(2, -1)
        columns = (rows + taps) // self.steps_per_knot
        shares = self.envelope[rows] * window[taps] / window.sum()
        self.basis = csr_array((shares, (rows, columns)))  # each step's amplitude from each knot; (steps, knots)
        if self.bandwidth and not self.bandwidth.is_well_within(self.envelope):
            raise ValueError(
                f"no pulse of {steps} steps keeps all but {MAX_SHARE:.1%} of its power within bandwidth_hz="
                f"{bandwidth_hz:g}, because each step begins with a jump; raise steps or bandwidth_hz"
            )

    def waveform(self, x: Array) -> Array:
        u = x.view(complex)
        return self.basis @ (u * np.sinc(np.abs(u) / np.pi))  # u sin|u| / |u|

    def pull_back(self, x: Array, slopes: Array) -> Array:
        by_knot = self.basis.T.astype(slopes.dtype) @ slopes.reshape(self.steps, -1)
        u = x.view(complex)
        along = np.cos(np.abs(u))
        across = np.sinc(np.abs(u) / np.pi)
        return through_radial_map(u, along, across, by_knot.reshape(self.knots, 2, -1)).reshape(len(x), -1)

    def barrier(self, x: Array) -> tuple[float, Array]:
        if not self.bandwidth:
            return 1.0, np.zeros_like(x)
        factor, gradient = self.bandwidth.barrier(self.waveform(x))
        return factor, self.pull_back(x, gradient.view(float).reshape(-1, 2, 1))[:, 0]

    def _within_bandwidth(self, x: Array) -> Array:
        """The parameters, smoothed by ever wider Gaussians until their waveform is well within the band."""
        u = x.view(complex)
        places = np.arange(self.knots)
        width = _FIRST_SMOOTHING
        while self.bandwidth and not self.bandwidth.is_well_within(self.waveform(x)):
            weights = np.exp(-((np.subtract.outer(places, places) / width) ** 2))
            x = (weights @ u / weights.sum(axis=1)).view(float)
            width *= _SMOOTHING_GROWTH
        return x

    def random(self, random: np.random.Generator) -> Array:
        # Each value is held for half a window, since the window would average faster changes to nothing.
        repeats = self.half_window // self.steps_per_knot
        values = _RANDOM_RMS * random.normal(size=(math.ceil(self.knots / repeats), 2))
        knots = np.repeat(values, repeats, axis=0)[: self.knots]
        return self._within_bandwidth(knots.ravel())

    def fit(self, sequence: Sequence) -> Array:
        waveform = to_waveform(sequence, self.steps)
        relative = np.pad(waveform / self.envelope, self.half_window - 1)[:: self.steps_per_knot]
        moduli = np.arcsin(np.minimum(np.abs(relative), _LARGEST_SINE))
        x = (moduli * np.exp(1j * np.angle(relative))).view(float)
        if self.half_window > 1:  # The inverse above ignores the window.
            x = self._least_squares(waveform, x)
        factor, _ = self.barrier(x)
        return x if factor < math.inf else self._within_bandwidth(x)

    def spliced(self, old: Shaper, x: Array, cut: float) -> Array:
        length = self.steps * self.step
        old_length = old.steps * old.step
        times = spliced_times(np.linspace(0, length, self.knots), length, old_length, cut)
        knots = np.interp(times, np.linspace(0, old_length, old.knots), x.view(complex))
        return self._within_bandwidth(knots.view(float))

    def _least_squares(self, waveform: Array, guess: Array) -> Array:
        """The parameters whose waveform is nearest to this one."""
        from scipy.optimize import minimize

        def misfit(x: Array) -> tuple[float, Array]:
            residual = (self.waveform(x) - waveform) / self.peak_hz
            slopes = 2 * residual.view(float).reshape(-1, 2, 1) / self.peak_hz
            return np.vdot(residual, residual).real, self.pull_back(x, slopes)[:, 0]

        return minimize(misfit, guess, jac=True, method="L-BFGS-B", options=_FIT_OPTIONS).x

    def sequence(self, x: Array) -> Sequence:
        """The pulse, rounded to six digits so that it is short to store."""
        waveform = self.waveform(x)
        decimals = _DECIMALS - math.floor(math.log10(self.peak_hz))
        amplitudes_hz = np.minimum(np.abs(waveform).round(decimals), self.peak_hz)
        return from_waveform(amplitudes_hz, np.angle(waveform).round(_DECIMALS), self.step)
