"""Ornstein-Uhlenbeck dephasing noise."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.operators import spin_z
from dfs_control.model.spins import SpinSystem

# These limits keep the squares and products that the solvers form within the range of a float.
_SHORTEST_TAU_C = 1e-30  # in seconds
_LONGEST_TAU_C = 1e30  # in seconds, unless it is infinite
_LARGEST_RMS_HZ = 1e30  # in Hz


@dataclass(frozen=True)
class OUNoise:
    """One source of Ornstein-Uhlenbeck dephasing noise.

    It adds to the Hamiltonian a Gaussian random frequency ω(t) with an exponential correlation::

        H_st = ω(t) Σ w_k σz^k / 2,    <ω(t) ω(0)> = Ω² exp(-|t| / tau_c),    Ω = 2π rms_hz

    Wherever noise is asked for, a list of sources means independent ones.

    Parameters
    ----------
    rms_hz : float
        The root mean square of ω / 2π, in Hz, from 0 to 1e30.
    tau_c : float
        The correlation time in seconds, from 1e-30 to 1e30. ``inf`` is static noise: ω is random, but never changes.
    weights : sequence of float, shape (spins,), optional
        The weight w_k of each spin. The default is collective noise: ``w_k = 1``, or ``|γ_k / γ_driven|`` for other
        nuclei.

    References
    ----------
    G. E. Uhlenbeck and L. S. Ornstein, Phys. Rev. 36, 823 (1930).

    Examples
    --------
    >>> OUNoise(rms_hz=30, tau_c=1e-3)
    OUNoise(rms_hz=30.0, tau_c=0.001, weights=None)
    """

    rms_hz: float
    tau_c: float
    weights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        weights = None if self.weights is None else check.finite_tuple("weights", self.weights)
        if weights == ():
            raise check.refuse("weights", "None or one number a spin", self.weights)
        rms_hz = check.non_negative("rms_hz", self.rms_hz)
        tau_c = check.lifetime("tau_c", self.tau_c)
        if tau_c < math.inf and not _SHORTEST_TAU_C <= tau_c <= _LONGEST_TAU_C:
            raise check.refuse("tau_c", "from 1e-30 to 1e30 s, or inf for static noise", tau_c)
        if rms_hz > _LARGEST_RMS_HZ:
            raise check.refuse("rms_hz", "at most 1e30", rms_hz)
        check.assign(self, rms_hz=rms_hz, tau_c=tau_c, weights=weights)

    def spectrum(self, frequencies_hz: ArrayLike) -> Array:
        """The one-sided spectral density of ω, ``4 Ω² τc / (1 + (2π f τc)²)``. Over f ≥ 0 it integrates to Ω².

        Parameters
        ----------
        frequencies_hz : array_like
            The frequencies f, in Hz.

        Returns
        -------
        ndarray
            The density in (rad/s)²/Hz, in the shape of `frequencies_hz`.

        Raises
        ------
        ValueError
            If the noise is static, and so has no spectral density.

        Examples
        --------
        >>> float(OUNoise(1 / (2 * np.pi), 1.0).spectrum(0))
        4.0
        """
        f = check.finite_array("frequencies_hz", frequencies_hz)
        if self.tau_c == math.inf:
            raise ValueError(
                "static noise (tau_c=inf) has all its power at 0 Hz, and so no spectral density; its second-order "
                "error is (2π rms_hz)² times filter_function at 0 Hz"
            )
        variance = (2 * np.pi * self.rms_hz) ** 2
        return 4 * variance * self.tau_c / (1 + (2 * np.pi * f * self.tau_c) ** 2)


Noise = OUNoise | Iterable[OUNoise] | None


class Source(NamedTuple):
    """One noise source as the solvers see it."""

    generator: Array  # the diagonal of Ω Σ w_k σz^k / 2, in rad/s
    rate: float  # 1 / τc; 0 for static noise
    terms: tuple[Any, ...] = ()  # the sources that it is the sum of, if any; `rate` is then the fastest

    @property
    def spread(self) -> float:
        """The rms frequency of the most sensitive coherence, in rad/s."""
        return 2 * float(self.generator.max())

    def largest_phase(self, duration: float) -> float:
        """The rms phase that the most sensitive coherence gains within `duration` or τc, whichever is shorter."""
        if self.terms:
            return math.hypot(*(term.largest_phase(duration) for term in self.terms))
        return self.spread * duration / max(1.0, self.rate * duration)

    def largest_variance(self, duration: float) -> float:
        """An upper bound on the variance of that coherence's phase after the whole duration, in rad²."""
        if self.terms:
            return math.fsum(term.largest_variance(duration) for term in self.terms)
        return (self.spread * duration) ** 2 / max(1.0, self.rate * duration / 2)


def mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x, which is the mean of exp(-t) from 0 to x. It is 1 at x = 0."""
    is_positive = x > 0
    divisor = np.where(is_positive, x, 1)
    return np.where(is_positive, -np.expm1(-x) / divisor, 1.0)


def tanh_defect(x: Array) -> Array:
    """(x - tanh x) / x², without cancellation at small x.

    Below x = 1 it uses Lambert's continued fraction, tanh x = x / (1 + x² / tail) with tail = 3 + x² / (5 + ...).
    """
    small = np.minimum(x, 1)
    tail = np.full_like(small, 23.0)  # cut off here, the fraction is exact to rounding error
    for odd in range(21, 1, -2):
        tail = odd + small**2 / tail
    from_fraction = small / (tail + small**2)
    large = np.maximum(x, 1)
    from_tanh = (1 - np.tanh(large) / large) / large
    return np.where(x < 1, from_fraction, from_tanh)


def held_amplitude(x: float) -> float:
    """The factor on noise that is held constant over steps of x correlation times.

    With it, the held noise has the same spectral density at zero frequency as the true noise.
    """
    half = x / 2
    if half == 0:
        return 1.0
    return math.sqrt(math.tanh(half) / half)


def noise_list(noise: Noise) -> list[OUNoise]:
    """None, one source or several, as a checked list."""
    if noise is None:
        return []
    given = [noise] if isinstance(noise, OUNoise) else check.listed("noise", noise, "an OUNoise or a list of them")
    return [check.instance("each noise source", source, OUNoise) for source in given]


def weights_on(weights: Any, system: SpinSystem) -> Array:
    """The weight w_k of each spin, with None meaning collective noise; shape (spins,)."""
    if weights is None:
        return np.abs(system.gamma_ratios or np.ones(system.spins))  # a stronger field is higher ppm for any sign of γ
    weights = check.finite_tuple("weights", weights)
    if len(weights) != system.spins:
        raise ValueError(f"the noise has {len(weights)} weights, but the system has {system.spins} spins")
    return np.array(weights)


def weighted_z(weights: Any, system: SpinSystem) -> Array:
    """The diagonal of Σ w_k σz^k / 2."""
    return weights_on(weights, system) @ spin_z(system.spins)


def sources_on(system: SpinSystem, noise: Noise) -> list[Source]:
    """The noise as the solvers see it. Sources with equal weights and τc are merged, and those of size 0 dropped."""
    variances: dict[tuple[Any, float], float] = {}
    for source in noise_list(noise):
        key = (source.weights, source.tau_c)
        variances[key] = variances.get(key, 0) + (2 * math.pi * source.rms_hz) ** 2
    sources = []
    for (weights, tau_c), variance in variances.items():
        generator = math.sqrt(variance) * weighted_z(weights, system)
        if generator.any():
            sources.append(Source(generator, rate=1 / tau_c))
    return sources
