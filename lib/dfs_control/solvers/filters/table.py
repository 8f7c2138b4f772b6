"""A filter function over a whole band at once, in a time that grows with the band plus the number of pulses.

Each signal is blurred by a Gaussian and sampled on an even time grid. One FFT gives its transform times that of the
Gaussian, which is then divided out. F changes no faster than once in 1/duration, a lobe, so a spline fills the gaps.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.filters.function import Filter
from dfs_control.solvers.shared.toggling import gauss_points

MAX_LOBES = 2**19
_LEAST_LIMIT, _MOST_WORK = 2**16, 2**25  # lobes that are always allowed; lobes times signals

_STEPS_A_PERIOD = 4  # of the time grid, at the top of the band
_SIGMA, _TAPS = 1.45, 10  # the Gaussian's width and reach in grid steps; aliasing and the cut each cost about 1e-9
_STRETCH, _POINTS = 8, 11  # the blur is integrated over so many grid steps at a time, with this many Gauss points
_SPLINE_DEGREE = 7
_ROUNDING = 1e-11  # a signal this much smaller than the largest is dropped
_GRID_NUMBERS, _STRETCHES_AT_ONCE = 2**24, 2**12  # these bound the memory


class FilterTable:
    """`samples` is the number of values a lobe. The spline's relative error is about 2 / (samples - 1)⁸."""

    def __init__(self, filter_: Filter, samples: int) -> None:
        self.lengths, self.middles, self.duration = filter_.lengths, filter_.middles, filter_.duration
        self.samples = samples
        # F is a sum of squares, so any rotation of the signals gives the same. Few are independent.
        rows = filter_.series.reshape(-1, filter_.series.shape[-1])
        left, sizes, _ = np.linalg.svd(rows, full_matrices=False)
        rank = max(1, int(np.sum(sizes > _ROUNDING * sizes[0])))
        self.series = (left[:, :rank] * sizes[:rank]).reshape(len(filter_.series), -1, rank).swapaxes(0, 1)
        self.most_lobes = min(MAX_LOBES, max(_LEAST_LIMIT, _MOST_WORK // rank))

    def _blurred(self, series: Array, steps: int) -> Array:
        """The signals with series (pieces, orders, signals) under the Gaussian; shape (steps + margins, signals)."""
        from scipy.sparse import csc_array

        step, orders = self.duration / steps, series.shape[1]
        counts = np.ceil(self.lengths / (_STRETCH * step)).astype(int)  # stretches in each piece
        pieces = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(pieces)) - np.repeat(np.cumsum(counts) - counts, counts)
        points, weights = gauss_points(_POINTS + orders // 2)
        taps, grid = np.arange(1 - _TAPS, _TAPS + 1), np.zeros((steps + 2 * _TAPS + 2, series.shape[2]))
        for first in range(0, len(pieces), _STRETCHES_AT_ONCE):
            piece, place = pieces[first : first + _STRETCHES_AT_ONCE], places[first : first + _STRETCHES_AT_ONCE]
            within = (place[:, None] + points) / counts[piece, None] - 0.5  # (stretches, points), -½ to ½ of the piece
            values = np.polynomial.legendre.legvander(2 * within, orders - 1) @ series[piece]
            areas = values * np.outer(self.lengths[piece] / counts[piece], weights)[:, :, None]
            at = (self.middles[piece, None] + within * self.lengths[piece, None]).ravel() / step + _TAPS
            near = at.astype(int)[:, None] + taps
            gaussian = np.exp((near - at[:, None]) ** 2 / (-2 * _SIGMA**2))
            low, high = near.min(), near.max() + 1
            columns = np.arange(len(at) + 1) * len(taps)
            blur = csc_array((gaussian.ravel(), near.ravel() - low, columns), shape=(high - low, len(at)))
            grid[low:high] += blur @ areas.reshape(len(at), -1)
        return grid

    def up_to(self, lobes: int) -> Callable[[Array], Array]:
        """F as a function of frequencies from 0 to lobes / duration."""
        from scipy.fft import next_fast_len, rfft
        from scipy.interpolate import make_interp_spline

        steps = _STEPS_A_PERIOD * (lobes + _SPLINE_DEGREE)
        size = next_fast_len(self.samples * steps, real=True)
        cycles = np.arange(size // _STEPS_A_PERIOD) / size  # the frequencies, in cycles a grid step
        power, at_once = np.zeros(len(cycles)), max(1, _GRID_NUMBERS // steps)
        for first in range(0, self.series.shape[2], at_once):
            for signal in self._blurred(self.series[:, :, first : first + at_once], steps).T:
                power += np.abs(rfft(signal, size)[: len(cycles)]) ** 2
        gaussian = math.sqrt(2 * math.pi) * _SIGMA * np.exp(-2 * (np.pi * _SIGMA * cycles) ** 2)
        return make_interp_spline(cycles * steps / self.duration, power / gaussian**2, k=_SPLINE_DEGREE)
