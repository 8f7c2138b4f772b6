"""Filter functions, and the second-order error under any noise spectrum.

Spectra are one-sided densities in (rad/s)²/Hz: their integral over f ≥ 0 is the variance of ω(t).
"""

import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import AccuracyWarning, Array
from ..codes import Code, isometry_on
from ..noise import Source, weighted_z
from ..sequences import Sequence
from ..spins import SpinSystem
from .linalg import mix
from .problem import Problem, TooLarge
from .steps import Drive, action, check_fit
from .threads import one_thread
from .toggling import gauss_points, to_legendre, toggling_samples

MAX_SPINS = 6
_MAX_NUMBERS = 2**26
_MAX_PANELS, _POINTS = 100_000, 8


class _Filter:
    """The noise generator on the code as Legendre series over pieces, whose Fourier transforms are Bessel functions."""

    def __init__(
        self, system: SpinSystem, sequence: Sequence, code: Code | None, weights: Iterable[float] | None
    ) -> None:
        check_fit(system, sequence)
        if system.spins > MAX_SPINS:
            raise TooLarge(f"filter functions are limited to {MAX_SPINS} spins, got {system.spins}")
        v = isometry_on(system, code)
        problem = Problem(system, sequence, [Source(weighted_z(weights, system.spins), 1.0)], v)
        lengths, series = [], []
        for durations, (samples,) in toggling_samples(problem, 1e-6):
            felt = (samples[durations > 0] @ v).reshape(-1, samples.shape[1], v.size) / math.sqrt(problem.m)
            felt -= (felt @ v.conj().ravel() / problem.m)[..., None] * v.ravel()  # a global phase does no harm
            series.append(mix(to_legendre(samples.shape[1]), felt.swapaxes(0, 1)).view(float) if len(felt) else None)
            lengths.append(durations[durations > 0])
            if len(series) * samples.size * problem.m / problem.d > _MAX_NUMBERS:
                raise TooLarge("the sequence is too long for its filter function to fit in memory")
        self.lengths = np.concatenate([np.zeros(0), *lengths])
        self.series = np.concatenate([s for s in series if s is not None] or [np.zeros((1, 0, 1))], axis=1)
        self.middles = np.cumsum(self.lengths) - self.lengths / 2
        drives = (a for a in map(action, sequence.steps) if isinstance(a, Drive) and a.duration)
        self.band_hz = max((problem.tempo(a) for a in drives), default=0.0) / (2 * np.pi)
        # By Parseval's theorem, the integral of the filter function over f ≥ 0.
        self.area = float(
            np.einsum(
                "pkx,pkx,k,p->", self.series, self.series, self.lengths, 0.5 / (2 * np.arange(len(self.series)) + 1)
            )
        )

    def __call__(self, frequencies: Array) -> Array:
        from scipy.special import spherical_jn

        distinct, index = np.unique(self.lengths, return_inverse=True)
        orders, values = np.arange(len(self.series))[:, None], [np.zeros(0)]
        rows = self.series.reshape(-1, self.series.shape[-1])
        for f in np.array_split(frequencies.ravel(), 1 + frequencies.size * len(rows) // 2**19):
            bessel = spherical_jn(orders, np.pi * np.abs(f)[:, None, None] * distinct) * distinct * 1j**orders
            kernel = (bessel[:, :, index] * np.exp(2j * np.pi * np.outer(np.abs(f), self.middles))[:, None]).reshape(
                len(f), len(rows)
            )
            values.append(
                ((np.concatenate([kernel.real, kernel.imag]) @ rows) ** 2).sum(axis=1).reshape(2, -1).sum(axis=0)
            )
        return np.concatenate(values).reshape(frequencies.shape)


@one_thread()
def filter_function(
    system: SpinSystem,
    sequence: Sequence,
    frequencies_hz: ArrayLike,
    code: Code | None = None,
    *,
    weights: Iterable[float] | None = None,
) -> Array:
    """F(f) in s², such that the second-order noise error is ∫ S(f) F(f) df over f ≥ 0, for a one-sided S.

    The noise couples through Σ w_k σz^k / 2. The error is on the code, or on the whole space without one.

    >>> from dfs_control import Delay
    >>> filter_function(SpinSystem([0]), Sequence([Delay(2.0)]), [0, 0.5]).round(12)
    array([1., 0.])
    """
    return _Filter(system, sequence, code, weights)(check.finite_array("frequencies_hz", frequencies_hz))


class _Integral:
    """∫ S F df and ∫ F df by Gauss panels that are halved until they agree with their halves."""

    def __init__(self, filter_: _Filter, spectrum: Callable[[Array], ArrayLike], tol: float) -> None:
        self.filter, self.spectrum, self.tol = filter_, spectrum, tol
        self.total, self.panels = np.zeros(2), 0

    def density(self, f: Array) -> Array:
        values = np.broadcast_to(check.finite_array("the values of spectrum", self.spectrum(f.ravel())), f.size)
        if (values < 0).any():
            raise ValueError(f"spectrum must not be negative, but is at {f.ravel()[values < 0][0]:g} Hz")
        return values.reshape(f.shape)

    def _rule(self, low: Array, high: Array) -> Array:
        points, weights = gauss_points(_POINTS)
        f = low[:, None] + np.outer(high - low, points)
        self.panels += len(low)
        weighted = self.filter(f) * np.outer(high - low, weights)
        return np.stack([(weighted * self.density(f)).sum(axis=1), weighted.sum(axis=1)])

    def add(self, edges: Array) -> bool:
        low, high = edges[:-1], edges[1:]
        whole = self._rule(low, high)
        for _ in range(60):
            middle = (low + high) / 2
            left, right = self._rule(low, middle), self._rule(middle, high)
            rough = (
                np.abs(left + right - whole)[0]
                > self.tol * (self.total[0] + whole[0].sum()) / (10 * len(edges)) + 1e-25
            )
            self.total += (left + right)[:, ~rough].sum(axis=1)
            low, high = np.concatenate([low[rough], middle[rough]]), np.concatenate([middle[rough], high[rough]])
            whole = np.concatenate([left[:, rough], right[:, rough]], axis=1)
            if not rough.any() or self.panels > _MAX_PANELS:
                break
        self.total += whole.sum(axis=1)
        return not len(low)

    def tail(self, start: float) -> float:
        """The integral beyond `start`, with what is left of F's area spread there as 1/f²."""
        edges = np.concatenate([[0], np.geomspace(1e-9, 1, 61)])
        points, weights = gauss_points(_POINTS)
        mean = (self.density(start / (edges[:-1, None] + np.outer(np.diff(edges), points))) @ weights) @ np.diff(edges)
        return float(max(0.0, self.filter.area - self.total[1]) * mean)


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
    breaks = np.array([check.non_negative("each of breaks_hz", f) for f in check.listed("breaks_hz", breaks_hz)])
    filter_ = _Filter(system, sequence, code, weights)
    integral = _Integral(filter_, spectrum, check.positive("tol", tol))
    if not sequence.duration:
        return 0.0
    width, near = 2 / sequence.duration, np.geomspace(1e-12, 1, 25)
    marks = np.concatenate(
        [width * near, breaks, *(np.add.outer(breaks, sign * width * near).ravel() for sign in (-1, 1))]
    )
    rotations = sum(not step.duration for step in sequence.steps)
    low, high = 0.0, max(1.5 * filter_.band_hz + (4 + rotations / 2) * width, 1.1 * breaks.max(initial=0))
    if high / width > _MAX_PANELS / 6:
        raise TooLarge(f"the filter function has {high / width:.1e} lobes below {high:.3g} Hz, too many to integrate")
    estimate, settled = math.inf, True
    while True:
        even = np.linspace(low, high, math.ceil((high - low) / width) + 1)
        settled &= integral.add(np.union1d(even, marks[(marks > low) & (marks < high)]))
        previous, estimate = estimate, float(integral.total[0] + integral.tail(high))
        if abs(estimate - previous) <= tol * estimate / 2 + 1e-20 or not settled:
            break
        if integral.panels + 3 * high / width > _MAX_PANELS:
            settled = False
            break
        low, high = high, 2 * high
    if not settled:
        message = (
            f"the integral over frequency did not converge to tol={tol:g}; the spectrum may diverge or need breaks_hz"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    elif estimate > 0.1:
        message = f"an error of {estimate:.2g} is too large for second order in the noise to hold"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return estimate
