"""The evolution while a probe rings, to rounding error and for steps of any length.

In the frame of the steady RF, H(t) = H₀ + R(t), and the transient R is a sum of terms R_w exp(-(1/τ + i w Ω) t), with
w = ±1 and Ω the offset. In the eigenbasis of H₀, whose energies are E, Schrödinger's equation is then solved by

    W(t) = Σ exp(-μ t) P_μ exp(-iEt),      P_0 = 1,      (P_μ)_ab = i (Σ_w R_w P_earlier)_ab / (μ - i (E_a - E_b)).

Each order j adds 1/τ + i w Ω to μ. Its real part keeps every denominator from zero, so the series converges like that
of exp(|R| τ). W tends to a unitary, so it is one, and the propagator from s to t is W(t) W(s)†.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from ..._checks import Array
from ...spins import SpinSystem
from .linalg import EPS, dagger

MAX_TURN = 25.0  # of `turn`; the series loses the factor exp(turn) in precision


def turn(transient_hz: Any, ring_time: float, spins: int) -> Any:
    """|R| τ: the largest phase that the transient can give any state."""
    return math.pi * spins * abs(transient_hz) * ring_time


class Ringdown:
    """For n drives, from their H₀ at zero phase (n, d, d) and their other fields, each (n,)."""

    def __init__(
        self,
        system: SpinSystem,
        hamiltonians: Array,
        offsets_hz: Array,
        phases: Array,
        transients_hz: Array,
        tau: float,
    ) -> None:
        spins, (x, z) = system.spins, system.rf_operators
        self.energies, vectors = np.linalg.eigh(hamiltonians)
        self.basis = np.exp(-1j * np.outer(phases, z))[:, :, None] * vectors
        lowering = 2 * np.pi * transients_hz[:, None, None] * (dagger(vectors) @ np.tril(x) @ vectors)
        parts = {1: lowering, -1: dagger(lowering)} if offsets_hz.any() else {0: lowering + dagger(lowering)}
        gaps = self.energies[:, :, None] - self.energies[:, None, :]
        latest: dict[int, Array] = {0: np.broadcast_to(np.eye(len(gaps[0])), gaps.shape)}  # by their sum of w
        terms, rates = [latest[0]], [np.zeros(len(gaps), complex)]
        order, bound, size = 0, 1.0, turn(transients_hz, tau, spins).max()
        while (bound := bound * size / (order := order + 1)) > EPS:
            driven: dict[int, Any] = defaultdict(float)
            for winding, term in latest.items():
                for w, part in parts.items():
                    driven[winding + w] += part @ term
            latest = {}
            for winding, source in driven.items():
                rates.append(order / tau + 2j * np.pi * winding * offsets_hz)
                latest[winding] = source / (-1j * rates[-1][:, None, None] - gaps)
            terms += latest.values()
        self.terms, self.rates = np.stack(terms, axis=1), np.stack(rates, axis=1)  # (n, terms, d, d) and (n, terms)

    def frames(self, i: int, times: Array) -> Array:
        """W of drive i; shape (times, d, d)."""
        d = self.energies.shape[1]
        series = np.exp(-np.outer(times, self.rates[i])) @ self.terms[i].reshape(-1, d * d)
        return self.basis[i] @ (series.reshape(-1, d, d) * np.exp(-1j * np.outer(times, self.energies[i]))[:, None])

    def between(self, i: int, times: Array) -> Array:
        """The propagator from each time to the next, without the offset's turn about Z."""
        frames = self.frames(i, times)
        return frames[1:] @ dagger(frames[:-1])
