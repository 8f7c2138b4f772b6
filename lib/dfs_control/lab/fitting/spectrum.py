"""A falling spectrum as a sum of Ornstein-Uhlenbeck terms."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.noise import OUNoise
from dfs_control.solvers.shared.threads import one_thread

MAX_TERMS, MAX_DECADES = 16, 15
_POINTS_A_DECADE, _CHECKED = 25, 20  # that are fitted; the misfit is taken on so many times more
_BEYOND = math.log(100)  # a term's corner may lie so far outside the band
_WORTHWHILE = 0.97  # two more terms must bring the misfit under this share


class SpectrumFit(NamedTuple):
    noise: list[OUNoise]  # by rising τc
    misfit: float  # the largest relative error of their spectrum within the band


def _fitted(frequencies: Array, wanted: Array, count: int) -> list[OUNoise]:
    """A term is a plateau and a corner frequency. Their logarithms are fitted to that of the spectrum."""
    from scipy.optimize import least_squares

    log_f, log_wanted = np.log(frequencies), np.log(wanted)

    def parts(p: Array) -> Array:
        return np.exp(p[:count, None]) / (1 + np.exp(2 * (log_f - p[count:, None])))

    def jacobian(p: Array) -> Array:
        shares = parts(p) / parts(p).sum(axis=0)
        return np.concatenate([shares, 2 * shares / (1 + np.exp(2 * (p[count:, None] - log_f)))]).T

    corners = np.linspace(log_f[0], log_f[-1], 2 * count + 1)[1::2]
    low = np.repeat([log_wanted.min() - 30, log_f[0] - _BEYOND], count)
    high = np.repeat([log_wanted.max() + 30, log_f[-1] + _BEYOND], count)
    start = np.append(np.interp(corners, log_f, log_wanted), corners)
    p = least_squares(lambda p: np.log(parts(p).sum(axis=0)) - log_wanted, start, jacobian, (low, high)).x
    plateaus, taus = np.exp(p[:count]), np.exp(-p[count:]) / (2 * np.pi)
    return [OUNoise(math.sqrt(plateaus[k] / (4 * taus[k])) / (2 * math.pi), taus[k]) for k in np.argsort(taus)]


@one_thread()
def fit_spectrum(
    spectrum: Callable[[Array], ArrayLike], low_hz: float, high_hz: float, *, tol: float = 0.05
) -> SpectrumFit:
    """The fewest terms whose sum is within a relative `tol` of a one-sided `spectrum(f)`, in (rad/s)²/Hz, on a band.

    Such a sum is flat below the band and falls as 1/f² above it. It can neither rise nor fall faster than that, so a
    spectrum that does comes with a warning.

    >>> noise, misfit = fit_spectrum(lambda f: 1e3 / f, 1, 1e4)
    >>> len(noise), misfit < 0.05
    (6, True)
    """
    if not callable(spectrum):
        raise check.refuse("spectrum", "a function of an array of frequencies in Hz", spectrum)
    decades, tol = (
        math.log10(check.positive("high_hz", high_hz) / check.positive("low_hz", low_hz)),
        check.positive("tol", tol),
    )
    if not 0 < decades <= MAX_DECADES:
        raise check.refuse("high_hz", f"above low_hz, by at most {MAX_DECADES} decades", high_hz)
    frequencies = np.geomspace(low_hz, high_hz, 1 + _CHECKED * math.ceil(_POINTS_A_DECADE * max(2, decades)))
    wanted = check.finite_array("the spectrum", spectrum(frequencies))
    if wanted.shape not in ((), frequencies.shape) or (wanted <= 0).any():
        raise ValueError("the spectrum must give one positive number for each frequency in the band")
    wanted, fits = np.broadcast_to(wanted, frequencies.shape), list[SpectrumFit]()
    for count in range(1, MAX_TERMS + 1):
        noise = _fitted(frequencies[::_CHECKED], wanted[::_CHECKED], count)
        fits.append(SpectrumFit(noise, float(np.abs(sum(t.spectrum(frequencies) for t in noise) / wanted - 1).max())))
        if fits[-1].misfit <= tol:
            return fits[-1]
        if count > 2 + decades and fits[-1].misfit > _WORTHWHILE * fits[-3].misfit:
            break
    best = next(fit for fit in fits if _WORTHWHILE * fit.misfit <= min(other.misfit for other in fits))
    message = f"the terms miss the spectrum by up to {best.misfit:.0%}, more than tol={tol:g}"
    advice = "a sum of them cannot rise, or fall faster than 1/f²; spectral_error takes any spectrum"
    warnings.warn(f"{message}: {advice}", AccuracyWarning, stacklevel=3)
    return best
