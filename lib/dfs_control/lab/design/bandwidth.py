"""Keeping the power of the staircase that is played, not just of its samples, within a bandwidth.

Each jump between steps puts power near every multiple of the step rate. A tone at f loses (π f step)² / 3 of its power
there, so a limit on bandwidth also needs steps that are some twenty times shorter than 1 / bandwidth.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence
from dfs_control.model.spectrometer import split_delays
from dfs_control.model.waveforms import to_waveform

MAX_SHARE = 1e-3  # of the power, beyond the limit
_WALL = 0.98 * MAX_SHARE  # leaves room for rounding the pulse
_ONSET, _STIFFNESS = 0.8, 0.25  # where the barrier begins, as a fraction of the wall, and its scale
_SMOOTH_STEPS = 24  # after a Hann window of this half-length, the jumps hold half the allowed share


def smoothing_steps(step: float, bandwidth_hz: float) -> int:
    """The half-length of the Hann window that hides the jumps. A wide limit takes in some of their power."""
    return math.ceil(_SMOOTH_STEPS / math.sqrt(max(1.0, math.pi**2 / 6 * bandwidth_hz * step)))


class Bandwidth:
    def __init__(self, steps: int, step: float, bandwidth_hz: float) -> None:
        from scipy.special import sici

        # The power within the limit is Σ conj(a_k) overlaps[k - l] a_l. In units of the step, overlaps[n] is
        # ∫ sinc²(f) exp(2πi f n) df over the band, which is the second difference of g(n) = ∫ (1 - cos 2πfn) / (2πf)².
        limit, lags = bandwidth_hz * step, np.arange(-steps, steps + 1)
        angles = 2 * np.pi * limit * lags
        g = lags * sici(angles)[0] / np.pi - np.sin(angles / 2) ** 2 / (np.pi**2 * limit)
        self.overlaps = np.diff(g, 2)

    def share(self, waveform: Array) -> tuple[float, Array]:
        """The share of the power beyond the limit, and its gradient as ∂/∂Re + i ∂/∂Im."""
        from scipy.signal import fftconvolve

        if not (total := np.vdot(waveform, waveform).real):
            return 0.0, np.zeros_like(waveform)
        beyond = waveform - fftconvolve(waveform, self.overlaps, "valid")
        share = np.vdot(waveform, beyond).real / total
        return float(share), 2 * (beyond - share * waveform) / total

    def is_clear(self, waveform: Array) -> bool:
        """Whether the waveform is well inside the wall."""
        return self.share(waveform)[0] < (1 + _ONSET) / 2 * _WALL

    def barrier(self, waveform: Array) -> tuple[float, Array]:
        """A factor on the cost, with its gradient. It is 1 up to the onset, and infinite from the wall on."""
        share, gradient = self.share(waveform)
        past, left = max(0.0, share / _WALL - _ONSET), 1 - share / _WALL
        if left <= 0:
            return math.inf, np.zeros_like(waveform)
        slope = _STIFFNESS * (2 * past / left + (past / left) ** 2) / _WALL
        return 1 + _STIFFNESS * past**2 / left, slope * gradient


def warn_if_too_wide(sequence: Sequence, bandwidth_hz: float) -> None:
    """The search keeps a pulse within the band, but a spectrometer's rounding then adds power at every frequency."""
    _, shape, _ = split_delays(sequence)
    share, _ = Bandwidth(len(shape), shape.steps[0].duration, bandwidth_hz).share(to_waveform(shape, len(shape)))
    if share > MAX_SHARE:
        warnings.warn(
            f"rounded to the spectrometer's resolution, the pulse has {share:.2%} of its power beyond bandwidth_hz, "
            f"more than {MAX_SHARE:.1%}; lower the spectrometer's peak_hz, so that the pulse uses more of its levels",
            stacklevel=3,
        )
