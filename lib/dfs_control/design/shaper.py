"""One pipeline from the free parameters x to the waveform that reaches the system.

    x → cosines within a band → capped at the peak → smoothed and ramped → scaled to the energy → the probe's response

A design leaves out the stages that it does not need. Without cosines, x holds the value at each *knot*: one for each
step, or for several if a window then smooths them. No later stage can raise an amplitude, so all limits hold by
construction. The result is rounded only when it is finished.
"""

from __future__ import annotations

import math
from itertools import accumulate
from typing import Any

import numpy as np

from dfs_control.design.bandwidth import MAX_SHARE, Bandwidth, smoothing_steps
from dfs_control.design.controls import RF, Controls
from dfs_control.design.playback import Playback
from dfs_control.design.stages import EnergyCap, Linear, PeakCap, sine, soft_cap
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.spectrometer import split_delays

_SHORTEST_RAMP = 4  # steps over which RF rises from zero, and falls back
_KNOTS_PER_HALF_WINDOW = 3  # the window would smooth away the detail of more knots
_FEWEST_COSINES = 6  # however narrow the band
_RANDOM_RMS = 0.7  # of each random parameter, which makes the drive strong
_ENERGY_SHARE = 0.999  # of the energy limit; it leaves room for rounding
_PRICE_OF_ENERGY = 0.005  # the share by which the cost of a pulse at the energy limit is raised
_FIT_OPTIONS = {"maxiter": 2000, "ftol": 1e-14, "gtol": 1e-9}  # tight, so that a continued design starts where it ended


def _ramped(steps: int, ramp: int) -> Array:
    """An envelope of ones, with a sin² ramp of `ramp` steps at either end."""
    from_end = np.minimum(np.arange(steps), np.arange(steps)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(1, from_end / ramp)) ** 2


def _half_window(steps: int, step: float, bandwidth_hz: float) -> int:
    """The half-length, in steps, of a Hann window that both limits the band and makes the jumps small."""
    for_band = math.ceil(round(1 / (bandwidth_hz * step), 9))  # A window of length 2/B has its first zero at B.
    if 4 * for_band > steps:  # Each of the two ramps is as long as the whole window.
        raise ValueError(f"bandwidth_hz must be at least 4 / duration = {4 / (steps * step):g}, got {bandwidth_hz}")
    for_jumps = min(smoothing_steps(step, bandwidth_hz), steps // 4)
    return max(for_band, for_jumps)


def _window(envelope: Array, half_window: int, steps_per_knot: int) -> Any:
    """The sparse matrix (steps, knots) that holds each knot, smooths by a Hann window, and applies the envelope."""
    from scipy.sparse import csr_array

    taps = np.hanning(2 * half_window + 1)[1:-1]
    rows, places = np.indices((len(envelope), len(taps))).reshape(2, -1)
    return csr_array((envelope[rows] * taps[places] / taps.sum(), (rows, (rows + places) // steps_per_knot)))


def _cosines(shares: Array, count: int, steps: int) -> Array:
    """The cosines at these shares of a pulse, (shares, count). At the middles of its steps they are orthonormal."""
    orders = np.arange(count)
    return np.cos(np.pi * np.outer(shares, orders)) / np.sqrt(np.where(orders, steps / 2, steps))


class Shaper:
    """The pipeline for `steps` steps of `step` seconds. With `cosines_up_to_hz`, x holds the amplitudes of cosines.

    A random pulse has about `strength` times the largest amplitude, as an rms.
    """

    def __init__(
        self,
        controls: Controls,
        steps: int,
        step: float,
        *,
        bandwidth_hz: float | None = None,
        cosines_up_to_hz: float | None = None,
        playback: Playback | None = None,
        strength: float = 1.0,
    ) -> None:
        self.controls = controls
        self.step = step
        self.length = steps * step
        self.programmed_steps = steps
        self.playback = playback
        self.strength = strength
        self.bandwidth = Bandwidth(steps, step, bandwidth_hz) if bandwidth_hz else None
        self.half_window = _half_window(steps, step, bandwidth_hz) if bandwidth_hz else 1
        self.steps_per_knot = max(1, self.half_window // _KNOTS_PER_HALF_WINDOW)
        is_ramped = isinstance(controls, RF) or bandwidth_hz
        self.envelope = _ramped(steps, max(_SHORTEST_RAMP, 2 * self.half_window)) if is_ramped else np.ones(steps)
        self.cap = PeakCap(controls, soft_cap if cosines_up_to_hz else sine)
        self.cosines: Array | None = None
        count = self._set_stages(cosines_up_to_hz)
        self.shape = (count, len(controls.names))  # of x, which the search sees flattened
        self.parameters = math.prod(self.shape)
        self.most_squares = _ENERGY_SHARE * playback.lab._most_energy / step if playback else math.inf
        if self.most_squares < math.inf:
            self.stages.append(EnergyCap(self.most_squares))
        if self.bandwidth and not self.bandwidth.is_well_within(self.envelope[:, None]):
            raise ValueError(
                f"no pulse of {steps} steps keeps all but {MAX_SHARE:.1%} of its power within bandwidth_hz="
                f"{bandwidth_hz:g}, because each step begins with a jump; raise steps or bandwidth_hz"
            )

        # These describe the waveform at the system.
        self.steps = playback.response.matrix.shape[0] if playback else steps
        self.margins = playback.margins if playback else (0.0, 0.0)
        self.peak_hz = controls.peak_hz * (playback.gain if playback else 1)

    def _set_stages(self, cosines_up_to_hz: float | None) -> int:
        """Set the stages up to the energy's, and return the number of parameters for each control."""
        steps = self.programmed_steps
        if not cosines_up_to_hz:
            window = _window(self.envelope, self.half_window, self.steps_per_knot)
            self.knots: int = window.shape[1]
            self.stages: list[Any] = [self.cap, Linear(window)]
            return self.knots
        self.knots = steps
        count = min(steps, max(_FEWEST_COSINES, math.ceil(2 * cosines_up_to_hz * self.length)))
        self.cosines = _cosines(self._knot_shares, count, steps)
        self.stages = [Linear(self.envelope[:, None] * self.cosines), self.cap]
        return count

    @property
    def _knot_shares(self) -> Array:
        return (np.arange(self.knots) + 0.5) / self.knots

    def through_stages(self, x: Array) -> list[Array]:
        """The input of each stage, and last the waveform that is programmed."""
        return list(accumulate(self.stages, lambda values, stage: stage(values), initial=x.reshape(self.shape)))

    def at_the_system(self, programmed: Array) -> Array:
        return self.playback.response(programmed) if self.playback else programmed

    def pull_back(self, inputs: list[Array], slopes: Array, *, from_system: bool = True) -> Array:
        """Derivatives by x, (len(x), k), from those by either waveform, (steps, controls, k)."""
        if self.playback and from_system:
            slopes = self.playback.response.pull_back(inputs[-1], slopes)
        for stage, values in zip(self.stages[::-1], inputs[-2::-1], strict=True):
            slopes = stage.pull_back(values, slopes)
        return slopes.reshape(self.parameters, -1)

    def barrier(self, programmed: Array) -> tuple[float, Array]:
        """A factor on the cost, and its gradient. It keeps the band, and favours the gentler of equal pulses."""
        price = 1 + _PRICE_OF_ENERGY * np.vdot(programmed, programmed) / self.most_squares
        price_gradient = 2 * _PRICE_OF_ENERGY * programmed / self.most_squares
        if not self.bandwidth:
            return price, price_gradient
        factor, gradient = self.bandwidth.barrier(programmed)
        return factor * price, gradient * price + (factor * price_gradient if factor < math.inf else 0)

    def _within_bandwidth(self, x: Array) -> Array:
        """The flat parameters, smoothed by ever wider Gaussians until their waveform is well within the band."""
        places = np.arange(self.knots)
        smoothed = x
        width = 0.5  # in knots
        while self.bandwidth and not self.bandwidth.is_well_within(self.through_stages(smoothed)[-1]):
            weights = np.exp(-((np.subtract.outer(places, places) / width) ** 2))
            smoothed = weights / weights.sum(axis=1)[:, None] @ x.reshape(self.shape)
            width *= 1.3
        return smoothed.ravel()

    def _from_knots(self, values: Array) -> Array:
        return values if self.cosines is None else self.cosines.T @ values

    def random(self, random: np.random.Generator) -> Array:
        """Strong drives in random directions. They average noise and amplitude errors alike, which a lock does not."""
        count, controls = self.shape
        repeats = self.half_window // self.steps_per_knot  # the window would average faster changes to nothing
        values = np.repeat(random.normal(size=(math.ceil(count / repeats), controls)), repeats, axis=0)[:count]
        return self._within_bandwidth(_RANDOM_RMS * self.strength * math.sqrt(self.knots / count) * values)

    def fit(self, sequence: Sequence) -> Array:
        """The parameters whose pulse is nearest to a given one."""
        from scipy.optimize import minimize

        _, shape, _ = split_delays(sequence)
        has_dead_times = self.playback and abs(shape.duration - self.length) <= self.step
        wanted = self.controls.waveform(shape if has_dead_times else sequence, self.programmed_steps)
        margin = self.half_window - 1
        at_knots = np.pad(wanted / self.envelope[:, None], [(margin, margin), (0, 0)])[:: self.steps_per_knot]

        def misfit(x: Array) -> tuple[float, Array]:
            inputs = self.through_stages(x)
            residual = (inputs[-1] - wanted) / self.peak_hz
            slopes = 2 * residual[:, :, None] / self.peak_hz
            return float(np.vdot(residual, residual)), self.pull_back(inputs, slopes, from_system=False)[:, 0]

        guess = self._from_knots(self.cap.inverse(at_knots)).ravel()
        x = minimize(misfit, guess, jac=True, method="L-BFGS-B", options=_FIT_OPTIONS).x
        factor, _ = self.barrier(self.through_stages(x)[-1])
        return x if factor < math.inf else self._within_bandwidth(x)

    def spliced(self, old: Shaper, x: Array, cut: float) -> Array:
        """The pulse x of another shaper, with a stretch around the share `cut` of it left out or repeated."""
        times = self._knot_shares * self.length
        is_early = times < cut * min(self.length, old.length) + max(0, self.length - old.length)
        old_shares = np.where(is_early, times, times + old.length - self.length) / old.length
        columns = x.reshape(old.shape)
        if old.cosines is None:
            values = np.transpose([np.interp(old_shares, old._knot_shares, column) for column in columns.T])
        else:
            gain = old.controls.peak_hz / self.controls.peak_hz
            values = gain * _cosines(old_shares, len(columns), old.knots) @ columns
        return self._within_bandwidth(self._from_knots(values))

    def _shape(self, x: Array) -> Sequence:
        programmed = self.through_stages(x)[-1]
        if self.playback:
            return self.playback.rounded(programmed, self.controls.peak_hz)
        return self.controls.sequence(programmed, self.step)

    def rounded(self, x: Array) -> Array:
        """The programmed waveform, as it is once it is finished."""
        return self.controls.waveform(self._shape(x), self.programmed_steps)

    def sequence(self, x: Array) -> Sequence:
        """The pulse to program."""
        return self.playback.between_delays(self._shape(x)) if self.playback else self._shape(x)
