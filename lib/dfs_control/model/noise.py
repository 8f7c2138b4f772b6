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


@dataclass(frozen=True)
class OUNoise:
    """H_st = ω(t) Σ w_k σz^k / 2 with Gaussian ω and <ω(t) ω(0)> = Ω² exp(-|t| / tau_c), Ω = 2π rms_hz.

    `weights=None` is collective noise: w_k = 1, or |γ_k / γ_driven| for other nuclei.
    `tau_c=inf` is static noise: ω is random, but never changes.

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
        if tau_c < math.inf and not 1e-30 <= tau_c <= 1e30:
            raise check.refuse("tau_c", "from 1e-30 to 1e30 s, or inf for static noise", tau_c)
        if rms_hz > 1e30:
            raise check.refuse("rms_hz", "at most 1e30", rms_hz)
        check.assign(self, rms_hz=rms_hz, tau_c=tau_c, weights=weights)

    def spectrum(self, frequencies_hz: ArrayLike) -> Array:
        """The one-sided density of ω, 4Ω²τc / (1 + (2π f τc)²) in (rad/s)²/Hz. Over f ≥ 0 it integrates to Ω².

        >>> float(OUNoise(1 / (2 * np.pi), 1.0).spectrum(0))
        4.0
        """
        f = check.finite_array("frequencies_hz", frequencies_hz)
        if self.tau_c == math.inf:
            raise ValueError(
                "static noise (tau_c=inf) has all its power at 0 Hz, and so no spectral density; its second-order "
                "error is (2π rms_hz)² times filter_function at 0 Hz"
            )
        return 4 * (2 * np.pi * self.rms_hz) ** 2 * self.tau_c / (1 + (2 * np.pi * f * self.tau_c) ** 2)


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
        """The rms phase that this coherence can gain within the duration while the noise stays correlated."""
        if self.terms:
            return math.hypot(*(term.largest_phase(duration) for term in self.terms))
        return self.spread * duration / max(1.0, self.rate * duration)

    def largest_variance(self, duration: float) -> float:
        """A bound on the variance of its phase after the whole duration."""
        if self.terms:
            return math.fsum(term.largest_variance(duration) for term in self.terms)
        return (self.spread * duration) ** 2 / max(1.0, self.rate * duration / 2)


def mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x."""
    return np.where(x > 0, -np.expm1(-x) / np.where(x > 0, x, 1), 1.0)


def tanh_defect(x: Array) -> Array:
    """(x - tanh x) / x², from Lambert's continued fraction below x = 1."""
    small, large = np.minimum(x, 1), np.maximum(x, 1)
    tail = np.full_like(small, 23.0)
    for odd in range(21, 1, -2):
        tail = odd + small**2 / tail
    return np.where(x < 1, small / (tail + small**2), (1 - np.tanh(large) / large) / large)


def held_amplitude(x: float) -> float:
    """The factor on noise that is held constant over steps of x correlation times, so that it keeps its spectrum."""
    return math.sqrt(math.tanh(x / 2) / (x / 2)) if x / 2 else 1.0


def noise_list(noise: Noise) -> list[OUNoise]:
    if noise is None:
        return []
    given = [noise] if isinstance(noise, OUNoise) else check.listed("noise", noise, "an OUNoise or a list of them")
    return [check.instance("each noise source", source, OUNoise) for source in given]


def weights_on(weights: Any, system: SpinSystem) -> Array:
    if weights is None:
        return np.abs(system.gamma_ratios or np.ones(system.spins))  # a stronger field is higher ppm for any sign of γ
    if len(weights := check.finite_tuple("weights", weights)) != system.spins:
        raise ValueError(f"the noise has {len(weights)} weights, but the system has {system.spins} spins")
    return np.array(weights)


def weighted_z(weights: Any, system: SpinSystem) -> Array:
    """The diagonal of Σ w_k σz^k / 2."""
    return weights_on(weights, system) @ spin_z(system.spins)


def sources_on(system: SpinSystem, noise: Noise) -> list[Source]:
    """The sources that act at all. Those with equal weights and τc add up to one."""
    variances: dict[tuple[Any, float], float] = {}
    for source in noise_list(noise):
        key = source.weights, source.tau_c
        variances[key] = variances.get(key, 0) + (2 * math.pi * source.rms_hz) ** 2
    sources = [Source(math.sqrt(v) * weighted_z(w, system), 1 / tau_c) for (w, tau_c), v in variances.items()]
    return [source for source in sources if source.generator.any()]
