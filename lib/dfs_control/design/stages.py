"""The maps that take free parameters to a waveform within its limits, so that a search needs no constraints.

Each takes an array (n, controls) to another. Its `pull_back` is the chain rule: from the input and some derivatives by
the output, of shape (n, controls, k), it gives those by the input.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfs_control.design.controls import Controls
from dfs_control.model.checks import Array

Profile = Callable[[Array], tuple[Array, Array]]  # from a size s to f(s) / s and f'(s), where f is never above 1

_SATURATED = 1e3  # a size from which a soft cap is taken to be flat, so that its power cannot overflow
_WITHIN = 1 - 1e-12  # of a limit; rounding then cannot pass it


def sine(size: Array) -> tuple[Array, Array]:
    """It reaches the limit, and can come back from it."""
    return np.sinc(size / np.pi), np.cos(size)


def soft_cap(size: Array, power: int = 8) -> tuple[Array, Array]:
    """f(s) = s (1 + s^power)^(-1/power) is linear for longer than the sine, and so keeps a pulse's band."""
    factor = (1 + np.minimum(size, _SATURATED) ** power) ** (-1 / power) * _SATURATED / np.maximum(size, _SATURATED)
    return factor, factor ** (power + 1)


class Linear:
    """A dense or sparse matrix that acts along the time."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self._transposed = {dtype: matrix.T.astype(dtype) for dtype in (np.float32, np.float64)}

    def __call__(self, values: Array) -> Array:
        return self.matrix @ values

    def pull_back(self, values: Array, slopes: Array) -> Array:
        return (self._transposed[slopes.dtype.type] @ slopes.reshape(len(slopes), -1)).reshape(*values.shape, -1)


class PeakCap:
    """Takes each group's vector u in each step to middle + span f(|u|) u / |u|."""

    def __init__(self, controls: Controls, profile: Profile) -> None:
        self.profile = profile
        self.middle_hz = controls.middle_hz
        self.span_hz = _WITHIN * controls.span_hz
        self.in_one_group = np.equal.outer(controls.groups, controls.groups).astype(float)

    def _sizes(self, values: Array) -> Array:
        return np.sqrt(values**2 @ self.in_one_group)

    def __call__(self, values: Array) -> Array:
        factors, _ = self.profile(self._sizes(values))
        return self.middle_hz + self.span_hz * factors * values

    def pull_back(self, values: Array, slopes: Array) -> Array:
        sizes = self._sizes(values)
        across, along = self.profile(sizes)
        direction = values / np.where(sizes, sizes, 1)
        radial = direction[:, :, None] * direction[:, None, :] * self.in_one_group  # projects on u
        stretch = (along - across)[:, :, None] * radial + across[:, :, None] * np.eye(len(self.span_hz))
        return (stretch * self.span_hz).astype(slopes.dtype) @ slopes

    def inverse(self, amplitudes_hz: Array) -> Array:
        """The input that gives these amplitudes under the sine, or the nearest ones within the limits."""
        relative = (amplitudes_hz - self.middle_hz) / self.span_hz
        sizes = self._sizes(relative)
        return relative * np.arcsin(np.minimum(sizes, _WITHIN)) / np.where(sizes, sizes, 1)


class EnergyCap(NamedTuple):
    """A soft cap on the length of the whole waveform, taken as one vector."""

    most_squares: float  # the sum of its squares stays under this, in Hz²

    def _profile(self, values: Array) -> tuple[float, float]:
        across, along = soft_cap(np.linalg.norm(values) / math.sqrt(self.most_squares), power=32)
        return float(across), float(along)

    def __call__(self, values: Array) -> Array:
        across, _ = self._profile(values)
        return across * values

    def pull_back(self, values: Array, slopes: Array) -> Array:
        across, along = self._profile(values)
        direction = (values.ravel() / (np.linalg.norm(values) or 1)).astype(slopes.dtype)
        flat = slopes.reshape(values.size, -1)
        return (across * flat + np.outer((along - across) * direction, direction @ flat)).reshape(slopes.shape)
