"""Least squares of signal = amplitude × exp(-Σ Ω² exponent(τc)), from no starting guess, and its profiles.

A point p holds the amplitude, and then ln Ω² and ln τc of each term.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfs_control.lab.fitting.decays import Decays, exponent
from dfs_control.model.checks import Array

STATIC = 700.0  # as ln τc
_BEYOND = math.log(1e3)  # τc is sought so far outside the time scales of the data
_FAR, _FAR_PROFILED = 20.0, 12.0  # in a logarithm: how much farther a profile may move τc, and how far it walks
_TAUS_A_DECADE, _STRENGTHS = 3, np.geomspace(1e-2, 1e7, 64)  # of the first scan; the second are of the exponent
_NEW_TERM = 0.1  # the exponent that a new term starts with, where the signal is still alive
_STEP = 1e-5  # of a finite difference in ln τc
_LONGEST_STRIDE, _BISECTIONS = 2.0, 3


class Point(NamedTuple):
    chi2: float
    p: Array


class Likelihood:
    """The first terms may have a fixed ln τc. Without `sigma`, every point counts alike."""

    def __init__(self, decays: Decays, white: bool, static: bool) -> None:
        self.decays, self.scale = decays, float(np.abs(decays.signals).max())
        self.weights = 1 / decays.sigma if decays.sigma is not None else np.full(len(decays.signals), 1 / self.scale)
        timed = decays.durations > 0
        self.shortest = float((decays.durations / np.maximum(decays.counts, 1))[timed].min())  # between two pulses
        self.longest = float(decays.durations.max())
        self.lowest, self.highest = math.log(self.shortest) - _BEYOND, math.log(self.longest) + _BEYOND
        self.fixed = [self.lowest] * white + [STATIC] * static

    def shapes(self, log_taus: Array) -> Array:
        """Shape (terms, points)."""
        return exponent(self.decays.counts, self.decays.durations, np.exp(log_taus)[:, None])

    def _residuals(self, p: Array) -> Array:
        coherence = np.exp(-np.exp(p[1::2]) @ self.shapes(p[2::2]))
        return self.weights * (p[0] * self.scale * coherence - self.decays.signals)

    def _jacobian(self, p: Array) -> Array:
        here, there = np.split(
            np.exp(np.tile(p[1::2], 2))[:, None] * self.shapes(np.append(p[2::2], p[2::2] + _STEP)), 2
        )
        signal, slopes = self.weights * self.scale * np.exp(-here.sum(axis=0)), np.empty((len(p), here.shape[1]))
        slopes[0], slopes[1::2], slopes[2::2] = signal, -p[0] * signal * here, p[0] * signal * (here - there) / _STEP
        return slopes.T

    def is_free(self, p: Array) -> Array:
        free = np.full(len(p), True)
        free[2 : 2 + 2 * len(self.fixed) : 2] = False
        return free

    def descend(self, start: Array, held: int | None = None, margin: float = 0.0) -> Point:
        """The nearest minimum, with parameter `held` as it is, and τc allowed so much farther out."""
        from scipy.optimize import least_squares

        free, low, high = self.is_free(start), np.full(len(start), -np.inf), np.full(len(start), np.inf)
        free[[] if held is None else held] = False
        low[1::2], high[1::2] = -2 * math.log(self.longest) - 2 * _FAR, -2 * math.log(self.shortest) + 3 * _FAR
        low[2::2], high[2::2] = self.lowest - margin, self.highest + margin

        def whole(x: Array) -> Array:
            (p := start.copy())[free] = x
            return p

        result = least_squares(
            lambda x: self._residuals(whole(x)),
            np.clip(start, low + _STEP, high - _STEP)[free],
            lambda x: self._jacobian(whole(x))[:, free],
            (low[free], high[free]),
            ftol=1e-10 if held is None else 1e-5,
            gtol=1e-12,
            max_nfev=200 if held is None else 40,
        )
        return Point(2 * result.cost, whole(result.x))

    def _scanned(self, log_taus: Array) -> list[Point]:
        """One term at each τc, with its best strength on a grid and its best amplitude."""
        points, signals = [], self.weights * self.decays.signals
        for log_tau, shape in zip(log_taus, self.shapes(log_taus), strict=True):
            variances = _STRENGTHS / shape.max()
            curves = self.weights * np.exp(-np.outer(variances, shape))
            amplitudes = curves @ signals / np.maximum((curves**2).sum(axis=1), 1e-200)
            misfits = ((amplitudes[:, None] * curves - signals) ** 2).sum(axis=1)
            best = int(np.argmin(np.where(np.abs(amplitudes) < 10 * self.scale, misfits, np.inf)))
            points.append(
                Point(misfits[best], np.array([amplitudes[best] / self.scale, math.log(variances[best]), log_tau]))
            )
        return points

    def _with_new_term(self, p: Array, log_tau: float) -> Array:
        alive = np.exp(-np.exp(p[1::2]) @ self.shapes(p[2::2]))
        return np.append(
            p, [math.log(_NEW_TERM / max((self.shapes(np.array([log_tau]))[0] * alive).max(), 1e-100)), log_tau]
        )

    def minima(self, earlier: Array | None) -> list[Point]:
        """With one term more than the `earlier` point has, from starts at every τc. The best comes first."""
        known = 0 if earlier is None else len(earlier) // 2
        count = math.ceil((self.highest - self.lowest) / math.log(10) * (_TAUS_A_DECADE if earlier is None else 1))
        log_taus = np.array(self.fixed[known : known + 1] or np.linspace(self.lowest + 1, self.highest - 1, count))
        if earlier is None:
            scan = self._scanned(log_taus)
            bands = np.array_split(np.arange(len(scan)), min(len(scan), 5))
            starts = [min((scan[i] for i in some), key=lambda point: point.chi2).p for some in bands]
        else:
            starts = [self._with_new_term(earlier, log_tau) for log_tau in log_taus]
        return sorted(map(self.descend, starts), key=lambda point: point.chi2)

    def edge(self, best: Point, index: int, way: int, ceiling: float) -> float:
        """Where χ², minimised over all else, first passes the ceiling as one parameter goes this way; ±inf if never."""
        slope = float(np.linalg.norm(self._jacobian(best.p)[:, index]))  # the profile can only be flatter
        stride = min(_LONGEST_STRIDE, 1.5 * math.sqrt(ceiling - best.chi2) / max(slope, 1e-100))
        inside, trend = best, np.eye(len(best.p))[index]

        def at(value: float) -> Point:
            starts = inside.p + (value - inside.p[index]) * np.array([trend, np.eye(len(trend))[index]])
            point = self.descend(starts[0], index, _FAR)
            if point.chi2 > ceiling and not np.array_equal(*starts):
                return min(point, self.descend(starts[1], index, _FAR), key=lambda point: point.chi2)
            return point

        while (outside := at(inside.p[index] + way * stride)).chi2 <= ceiling:
            trend, inside = np.clip((outside.p - inside.p) / (way * stride), -3, 3), outside
            stride = min(_LONGEST_STRIDE, 2 * stride)
            is_tau = index and index % 2 == 0
            if (
                (not self.lowest < inside.p[index] < self.highest)
                if is_tau
                else abs(inside.p - best.p)[index] > _FAR_PROFILED
            ):
                return way * math.inf
        for left in range(_BISECTIONS, -1, -1):  # The root of the rise in χ² is nearly linear.
            low, wanted, high = (math.sqrt(max(0.0, c - best.chi2)) for c in (inside.chi2, ceiling, outside.chi2))
            value = inside.p[index] + (outside.p - inside.p)[index] * (wanted - low) / (high - low)
            if not left or min(wanted - low, high - wanted) < 0.02 * wanted:
                break
            middle = at(value)
            inside, outside = (middle, outside) if middle.chi2 <= ceiling else (inside, middle)
        return float(value)
