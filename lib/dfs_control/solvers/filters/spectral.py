"""The second-order error ∫ S F df under any noise spectrum S.

Spectra are one-sided densities in (rad/s)²/Hz: their integral over f ≥ 0 is the variance of ω(t). The integral is
taken over a band, which widens until a bound on all that lies beyond it is small. A lobe is 1/duration.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.codes import Code
from dfs_control.model.sequences import Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.filters.function import ACCURACY, Filter
from dfs_control.solvers.filters.table import MAX_LOBES, FilterTable
from dfs_control.solvers.shared.threads import one_thread
from dfs_control.solvers.shared.toggling import gauss_points

Curve = Callable[[Array], Array]

SMALLEST_TOL = 1e-9
LARGEST_ERROR = 0.1  # that second order can be trusted for
_NEGLIGIBLE = 1e-20  # an error that needs no digits

_FIRST_LOBES, _WIDENING = 64, 4
_PANEL_LOBES, _POINTS, _PANELS_AT_ONCE = 2, 8, 2**15
_HALVINGS = 60
_MOST_ROUGH = 2**18  # panels that may be halved at once
_NEAR = np.geomspace(1e-12, 1, 25)  # panel edges at these numbers of lobes from 0 Hz and from each break
_NEARER = np.geomspace(1e-48, 1e-12, 19)  # and these from 0 Hz, where noise with τc = 1e30 s has all its power

# A spline is accurate only against the neighbouring values of F. So F is summed directly on narrow panels and in the
# first lobes, where it may be tiny, as long as frequencies times coefficients stay within the last number.
_NARROW_LOBES, _LOW_LOBES, _DIRECT_WORK = 0.1, 8, 2**26

_SCAN_DECADES, _SCAN_A_DECADE = 9, 10_000  # beyond the widest band, the spectrum is looked at so far and so often


def _checked(spectrum: Callable[[Array], ArrayLike]) -> Curve:
    def density(f: Array) -> Array:
        with np.errstate(over="ignore"):  # a steep cut-off may overflow on its way to zero
            values = np.broadcast_to(check.finite_array("the values of spectrum", spectrum(f.ravel())), f.size)
        if (values < 0).any():
            raise ValueError(f"spectrum must not be negative, but is at {f.ravel()[values < 0][0]:g} Hz")
        return values.reshape(f.shape)

    return density


class _Band:
    """∫ S F df and ∫ F df so far, in `totals`, by Gauss panels that are halved until they agree with their halves."""

    def __init__(self, filter_: Filter, density: Curve, marks: Array, tol: float) -> None:
        self.filter, self.density, self.marks, self.tol = filter_, density, marks, tol
        self.table = FilterTable(filter_, samples=8 if tol >= 1e-5 else 20)
        self.totals, self.lobes, self.settled = np.zeros(2), 0, True

    def _rule(self, tabulated: Curve, low: Array, high: Array) -> Array:
        """Both integrals over each panel; shape (2, panels)."""
        (points, weights), duration = gauss_points(_POINTS), self.filter.duration
        f = low[:, None] + np.outer(high - low, points)
        values = tabulated(f)
        delicate = ((high - low) * duration < _NARROW_LOBES) | (high * duration <= _LOW_LOBES)
        if f[delicate].size * self.filter.series[..., 0].size <= _DIRECT_WORK:
            values[delicate] = self.filter(f[delicate])
        weighted = values * np.outer(high - low, weights)
        return np.stack([(weighted * self.density(f)).sum(axis=1), weighted.sum(axis=1)])

    def _add(self, tabulated: Curve, low: Array, high: Array, share: float) -> None:
        """Add these panels. Each may be off by this share of the total."""
        whole = self._rule(tabulated, low, high)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            left, right = self._rule(tabulated, low, middle), self._rule(tabulated, middle, high)
            sizes = self.totals + whole.sum(axis=1) + _NEGLIGIBLE / self.tol
            rough = (np.abs(left + right - whole) > share * sizes[:, None]).any(axis=0)
            self.totals += (left + right)[:, ~rough].sum(axis=1)
            low, high = np.concatenate([low[rough], middle[rough]]), np.concatenate([middle[rough], high[rough]])
            whole = np.concatenate([left[:, rough], right[:, rough]], axis=1)
            if not 0 < len(low) <= _MOST_ROUGH:
                break
        self.totals += whole.sum(axis=1)
        self.settled &= not len(low)

    def widen(self, lobes: int) -> None:
        tabulated = self.table.up_to(lobes)
        even = np.append(np.arange(self.lobes, lobes, _PANEL_LOBES), lobes) / self.filter.duration
        edges = np.union1d(even, self.marks[(self.marks > even[0]) & (self.marks < even[-1])])
        for first in range(0, len(edges) - 1, _PANELS_AT_ONCE):
            some = edges[first : first + _PANELS_AT_ONCE + 1]
            self._add(tabulated, some[:-1], some[1:], share=self.tol / (10 * len(edges)))
        self.lobes = lobes


class _Beyond:
    """The spectrum, looked at once a lobe and then on a logarithmic grid, and the most that F can be there."""

    def __init__(self, filter_: Filter, density: Curve, marks: Array) -> None:
        far = np.geomspace(MAX_LOBES, MAX_LOBES * 10**_SCAN_DECADES, _SCAN_DECADES * _SCAN_A_DECADE)
        f = np.concatenate([np.arange(_FIRST_LOBES, MAX_LOBES), far]) / filter_.duration
        marks = np.sort(marks[marks > f[0]])
        self.f = np.insert(f, np.searchsorted(f, marks), marks)
        self.values, self.weights = density(self.f), np.gradient(self.f) / self.f**2
        self.envelope = (filter_.variation() / (2 * np.pi)) ** 2  # times `weights`, the most area that F has there

    def __call__(self, start: float, area: float) -> tuple[float, float]:
        """∫ S F df beyond `start`, given the area of F there, and a bound on the error of that.

        The estimate spreads the area as 1/f². The bound piles it up, as high as F can be, wherever S is farthest
        from its mean. So no line or cut-off is passed over, and a flat spectrum needs no band at all.
        """
        first = np.searchsorted(self.f, start)
        values, weights = self.values[first:], self.weights[first:]
        mean = values @ weights / weights.sum()
        deviations = np.abs(values - mean) + np.finfo(float).tiny
        octaves = np.frexp(deviations)[1]
        ranks = octaves.max() - octaves  # 0 for the largest deviations
        room, full = (self.envelope * np.bincount(ranks, w) for w in (weights, weights * deviations))
        taken = np.clip(area - (np.cumsum(room) - room), 0, room)
        bound = np.minimum(full, np.ldexp(taken, octaves.max() - np.arange(len(room)))).sum()
        return float(mean * area), float(bound)


@one_thread()
def spectral_error(
    system: SpinSystem,
    sequence: Sequence,
    spectrum: Callable[[Array], ArrayLike],
    code: Code | None = None,
    *,
    weights: Iterable[float] | None = None,
    breaks_hz: Iterable[float] = (),
    tol: float = 1e-3,
) -> float:
    """The second-order noise error ∫ S(f) F(f) df to a relative `tol`, for a one-sided `spectrum(f)` in (rad/s)²/Hz.

    List in `breaks_hz` the cut-offs of the spectrum, and the centres of lines narrower than 1/duration.

    >>> from dfs_control import Delay
    >>> round(spectral_error(SpinSystem([0]), Sequence([Delay(1.0)]), lambda f: 0.08 + 0 * f), 6)
    0.01
    """
    if not callable(spectrum):
        raise check.refuse("spectrum", "a function of an array of frequencies in Hz", spectrum)
    breaks = [check.non_negative("each of breaks_hz", f) for f in check.listed("breaks_hz", breaks_hz)]
    asked, tol = tol, max(check.positive("tol", tol), SMALLEST_TOL)
    filter_, density = Filter(system, sequence, code, weights, min(ACCURACY, tol)), _checked(spectrum)
    if system.relaxes:
        warnings.warn("spectral_error cannot include the system's T1 and T2; average_channel does", stacklevel=3)
    if not sequence.duration:
        return 0.0
    marks = np.add.outer([0, *breaks], np.concatenate([-_NEAR, [0], _NEAR]) / sequence.duration).ravel()
    marks = np.append(marks, _NEARER / sequence.duration)
    band, beyond, area = _Band(filter_, density, marks, tol), _Beyond(filter_, density, marks), filter_.area()
    estimate, doubt, trouble = 0.0, math.inf, ""
    while doubt > tol * estimate / 2 + _NEGLIGIBLE and band.settled and band.lobes < band.table.most_lobes:
        band.widen(min(max(_FIRST_LOBES, _WIDENING * band.lobes), band.table.most_lobes))
        rest, doubt = beyond(band.lobes / sequence.duration, abs(area - band.totals[1]))
        estimate = float(band.totals[0] + rest)
    unmet = f"the integral over frequency did not converge to tol={asked:g}"
    if not band.settled:
        trouble = f"{unmet}; the spectrum may diverge or need breaks_hz"
    elif doubt > tol * estimate + _NEGLIGIBLE:
        top = band.lobes / sequence.duration
        trouble = f"{unmet}: it stops at {top:.3g} Hz, and the spectrum beyond may change it by {doubt:.1e}"
    elif asked < tol:
        trouble = f"{unmet}: the filter function is good to {SMALLEST_TOL:g} at best"
    elif estimate > LARGEST_ERROR:
        trouble = f"an error of {estimate:.2g} is too large for second order in the noise to hold"
    if trouble:
        warnings.warn(trouble, AccuracyWarning, stacklevel=3)
    return estimate
