"""A filter function over a whole band at once, in a time that grows with the band plus the number of pulses.

This is a non-uniform FFT. Each signal is convolved with a Gaussian and sampled on a uniform time grid. One FFT gives
its transform times that of the Gaussian, which is then divided out. F has no feature narrower than a lobe, which is
1/duration, so a spline fills the gaps between the frequencies of the FFT.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.filters.function import Filter
from dfs_control.solvers.shared.toggling import gauss_points

MAX_LOBES = 2**19  # the widest band that is ever tabulated
_ALWAYS_ALLOWED_LOBES = 2**16  # a band this wide is allowed however many signals there are
_MAX_WORK = 2**25  # lobes times signals, which limits a wider band

_STEPS_PER_PERIOD = 4  # of the time grid, at the top of the band
_SIGMA = 1.45  # the Gaussian's standard deviation in grid steps; aliasing then costs about 1e-9
_REACH = 10  # grid steps on either side, where the Gaussian is cut off; that too costs about 1e-9
_PANEL_STEPS = 8  # the convolution is integrated over panels of at most this many grid steps
_PANEL_POINTS = 11  # Gauss points that the Gaussian needs on a panel; the signal's polynomial adds its own
_SPLINE_DEGREE = 7  # so that the error falls as the eighth power of the spacing
_NEGLIGIBLE_SIGNAL = 1e-11  # a signal this much smaller than the largest is dropped
_GRID_NUMBERS = 2**24  # grid steps times signals that are held at once; it bounds the memory
_PANELS_AT_ONCE = 2**12  # it bounds the memory too


def _independent_signals(series: Array) -> Array:
    """The fewest signals that have the same F, from (orders, pieces, signals) to (pieces, orders, fewer signals).

    F is a sum of squares over the signals, so any rotation among them leaves it unchanged.
    """
    orders, _, signals = series.shape
    left, singular_values, _ = np.linalg.svd(series.reshape(-1, signals), full_matrices=False)
    rank = max(1, int(np.sum(singular_values > _NEGLIGIBLE_SIGNAL * singular_values[0])))
    rotated = left[:, :rank] * singular_values[:rank]
    return rotated.reshape(orders, -1, rank).swapaxes(0, 1)


def _add_gaussians(grid: Array, positions: Array, areas: Array) -> None:
    """Add to the grid (steps, signals) a Gaussian at each position, in grid steps, times its areas (n, signals)."""
    from scipy.sparse import csc_array

    offsets = np.arange(1 - _REACH, _REACH + 1)
    rows = positions.astype(int)[:, None] + offsets
    gaussians = np.exp((rows - positions[:, None]) ** 2 / (-2 * _SIGMA**2))
    low = rows.min()
    high = rows.max() + 1
    column_starts = np.arange(len(positions) + 1) * len(offsets)
    convolution = csc_array((gaussians.ravel(), rows.ravel() - low, column_starts), shape=(high - low, len(positions)))
    grid[low:high] += convolution @ areas


class FilterTable:
    """Tabulates a filter function with `samples` values in each lobe.

    The spline's relative error is about 2 / (samples - 1)⁸. `max_lobes` is the widest band that is affordable.
    """

    def __init__(self, filter_: Filter, samples: int) -> None:
        self.filter = filter_
        self.samples = samples
        self.series = _independent_signals(filter_.series)
        signals = self.series.shape[2]
        self.max_lobes = min(MAX_LOBES, max(_ALWAYS_ALLOWED_LOBES, _MAX_WORK // signals))

    def _gridded(self, series: Array, steps: int) -> Array:
        """The signals convolved with the Gaussian, on a grid of this many steps and a margin at each end.

        `series` has shape (pieces, orders, signals), and the result (steps + margins, signals).
        """
        _, orders, signals = series.shape
        lengths = self.filter.lengths
        step = self.filter.duration / steps
        counts = np.ceil(lengths / (_PANEL_STEPS * step)).astype(int)  # of the panels in each piece
        first_panels = np.cumsum(counts) - counts
        points, weights = gauss_points(_PANEL_POINTS + orders // 2)
        grid = np.zeros((steps + 2 * _REACH + 2, signals))
        for first in range(0, counts.sum(), _PANELS_AT_ONCE):
            panel = np.arange(first, min(first + _PANELS_AT_ONCE, counts.sum()))
            piece = np.searchsorted(first_panels, panel, side="right") - 1
            place = panel - first_panels[piece]
            within = (place[:, None] + points) / counts[piece, None] - 0.5  # (panels, points), -½ to ½ of the piece
            values = np.polynomial.legendre.legvander(2 * within, orders - 1) @ series[piece]
            areas = values * np.outer(lengths[piece] / counts[piece], weights)[:, :, None]
            times = self.filter.middles[piece, None] + within * lengths[piece, None]
            positions = times.ravel() / step + _REACH
            _add_gaussians(grid, positions, areas.reshape(-1, signals))
        return grid

    def up_to(self, lobes: int) -> Callable[[Array], Array]:
        """F as a function of frequencies in Hz, from 0 to lobes / duration."""
        from scipy.fft import next_fast_len, rfft
        from scipy.interpolate import make_interp_spline

        steps = _STEPS_PER_PERIOD * (lobes + _SPLINE_DEGREE)
        padded_size = next_fast_len(self.samples * steps, real=True)
        cycles = np.arange(padded_size // _STEPS_PER_PERIOD) / padded_size  # the frequencies, in cycles per grid step
        power = np.zeros(len(cycles))
        for series in np.array_split(self.series, 1 + self.series.shape[2] * steps // _GRID_NUMBERS, axis=2):
            for signal in self._gridded(series, steps).T:
                power += np.abs(rfft(signal, padded_size)[: len(cycles)]) ** 2
        gaussian_transform = math.sqrt(2 * math.pi) * _SIGMA * np.exp(-2 * (np.pi * _SIGMA * cycles) ** 2)
        frequencies_hz = cycles * steps / self.filter.duration
        return make_interp_spline(frequencies_hz, power / gaussian_transform**2, k=_SPLINE_DEGREE)
