"""The paper's closed forms for two weakly coupled spins, ideal pulses and collective noise.

`n`, `m` and `tau` broadcast as arrays. `noise` is one source or a list of independent ones. With x = τ/τc and
q = exp(-x), every form is arranged as a sum of positive terms, so that none cancels at small x.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.noise import Noise, mean_decay, noise_list, tanh_defect

__all__ = ["A", "B", "cp_cycles_needed", "cp_fidelity", "ts_fidelity", "zeta", "zeta1", "zeta2"]


def _summed(
    form: Callable[[Array, Array], Array], n: ArrayLike, tau: ArrayLike, noise: Noise, name: str = "n"
) -> Array:
    """Σ Ω² form(n, τ/τc) over the sources."""
    counts, times = check.finite_array(name, n), check.finite_array("tau", tau)
    if (counts < 1).any() or (counts % 1).any():
        raise check.refuse(name, "whole numbers of at least 1", n)
    if (times < 0).any():
        raise check.refuse("tau", "zero or positive", tau)
    total = np.zeros(np.broadcast_shapes(counts.shape, times.shape))
    for source in noise_list(noise):
        weights = source.weights or (1.0, 1.0)
        if weights != (weights[0], weights[0]):
            raise check.refuse(
                "weights", "None or two equal numbers: the closed forms are for collective noise", weights
            )
        total = total + (2 * np.pi * source.rms_hz * weights[0]) ** 2 * form(counts, times / source.tau_c)
    return total[()]


def A(tau: ArrayLike, noise: Noise) -> Array:
    """The ordered double integral of G over one delay: (Ωτc)² (q + x - 1)."""

    def form(_: Array, x: Array) -> Array:
        return tanh_defect(x / 2) / 2 + mean_decay(x) ** 2 / (1 + np.exp(-x))

    return _summed(form, 1, tau, noise) * np.square(tau)


def B(m: ArrayLike, tau: ArrayLike, noise: Noise) -> Array:
    """(-1)^m times the double integral of G over two delays m apart: (-1)^m (Ωτc)² (1 - q)² q^(m-1)."""

    def form(m: Array, x: Array) -> Array:
        return (-1) ** m * mean_decay(x) ** 2 * np.exp(-(m - 1) * x)

    return _summed(form, m, tau, noise, "m") * np.square(tau)


def zeta(n: ArrayLike, tau: ArrayLike, noise: Noise) -> Array:
    """ζ = 2 (Ωτc / 2nτ)² [2n (x - 2 tanh(x/2)) + tanh²(x/2) (1 - q^2n)] of Carr-Purcell, in (rad/s)².

    >>> from dfs_control import OUNoise
    >>> print(f"{zeta(2, 0.5, OUNoise(1 / (2 * np.pi), 1.0)):.11f}")
    0.04625887227
    """

    def form(n: Array, x: Array) -> Array:
        return (n * tanh_defect(x / 2) - (mean_decay(x) / (1 + np.exp(-x))) ** 2 * np.expm1(-2 * n * x)) / (2 * n**2)

    return _summed(form, n, tau, noise)


def _cross(n: Array, x: Array) -> Array:
    return -(mean_decay(x) ** 2) * np.expm1(-4 * n * x) / (1 + np.exp(-2 * x)) / (8 * n**2)


def zeta1(n: ArrayLike, tau: ArrayLike, noise: Noise) -> Array:
    """ζ₁ = 2 (Ωτc / 4nτ)² [2n (x - tanh x) + q (1 - q)² (1 - q^4n) / (1 + q²)²] of time suspension.

    This is the derived form; the paper prints another (see docs/errata.md).
    """

    def form(n: Array, x: Array) -> Array:
        return tanh_defect(x) / (4 * n) + _cross(n, x) * np.exp(-x) / (1 + np.exp(-2 * x))

    return _summed(form, n, tau, noise)


def zeta2(n: ArrayLike, tau: ArrayLike, noise: Noise) -> Array:
    """ζ₂ = 2 (Ωτc / 4nτ)² (1 - q)² (1 - q^4n) / (1 + q²) of time suspension, as derived."""
    return _summed(_cross, n, tau, noise)


def cp_fidelity(n: ArrayLike, tau: ArrayLike, noise: Noise) -> Array:
    """(3 + 4 exp(-2ζn²τ²) + exp(-8ζn²τ²)) / 8: Carr-Purcell's entanglement fidelity on the whole two-spin space."""
    exponent = 2 * zeta(n, tau, noise) * np.multiply(n, tau) ** 2
    return (3 + 4 * np.exp(-exponent) + np.exp(-4 * exponent)) / 8


def ts_fidelity(n: ArrayLike, tau: ArrayLike, noise: Noise) -> Array:
    """½ exp(-ζ₁t²) (cosh(ζ₁t²) + cosh(ζ₂t²/2)), t = 4nτ: time suspension's fidelity on the whole two-spin space."""
    sources = noise_list(noise)
    own, cross = zeta1(n, tau, sources), zeta2(n, tau, sources) / 2
    t2 = (4 * np.multiply(n, tau)) ** 2
    return (1 + np.exp(-2 * own * t2) + np.exp((cross - own) * t2) + np.exp(-(cross + own) * t2)) / 4


def cp_cycles_needed(fidelity: float, duration: float, noise: Noise) -> int:
    """The fewest Carr-Purcell cycles in this total time for which `cp_fidelity` reaches `fidelity`.

    >>> from dfs_control import OUNoise
    >>> cp_cycles_needed(0.999, 10e-3, OUNoise(30, 1e-3))
    31
    """
    if not 0 < check.finite("fidelity", fidelity) <= 1 - 1e-12:
        raise check.refuse("fidelity", "above 0 and at most 1 - 1e-12", fidelity)
    duration, sources = check.positive("duration", duration), noise_list(noise)
    counts = range(1, 2**53)
    index = bisect_left(counts, True, key=lambda n: bool(cp_fidelity(n, duration / (2 * n), sources) >= fidelity))
    if index == len(counts):
        raise ValueError(f"no number of cycles below 2**53 reaches a fidelity of {fidelity} under this noise")
    return counts[index]
