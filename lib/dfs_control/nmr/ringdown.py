"""The evolution while a probe rings, to rounding error and for steps of any length.

In the frame of the steady RF, H(t) = H₀ + R(t). The transient R is a sum of terms R_w exp(-(1/τ + i w Ω) t), where τ is
the ring time, Ω the offset, and w = ±1. Schrödinger's equation is then solved by B(t) exp(-i H₀ t), with the series

    B(t) = Σ exp(-μ t) P_μ,      P_0 = 1,      (P_μ)_ab = i (Σ_w R_w P_earlier)_ab / (μ - i (E_a - E_b))

in the eigenbasis of H₀, whose energies are E. Each order adds 1/τ + i w Ω to μ. The real part of μ keeps every
denominator from zero, so the series converges like that of exp(|R| τ). The solution tends to a unitary, so it is one,
and the propagator from s to t is B(t) exp(-i H₀ (t - s)) B(s)†.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.chebyshev import Interpolant, chebyshev_basis
from dfs_control.nmr.molecule import Molecule
from dfs_control.nmr.probe import Ringing
from dfs_control.solvers.shared.linalg import dagger, mix

MAX_TURN = 25.0  # radians of `turn`; the series loses the factor exp(turn) in precision
_TABLE_BYTES = 2**27  # the largest table that is made: 134 MB


def turn(transient_hz: Any, ring_time: float, spins: int) -> Any:
    """|R| τ: the largest phase in radians that a transient can give any state, for one transient or an array."""
    return math.pi * spins * abs(transient_hz) * ring_time


def precision_lost(sequence: Sequence, spins: int) -> float:
    """How many rounding errors the series costs over all ringing steps. Raises ValueError if any is past MAX_TURN."""
    turns = [turn(step.transient_hz, step.ring_time, spins) for step in sequence.steps if isinstance(step, Ringing)]
    if max(turns, default=0) > MAX_TURN:
        raise ValueError(
            f"the probe rings too long for jumps this large: π × spins × jump × ring_time may be at most {MAX_TURN:g}, "
            f"got {max(turns):.3g}; is ring_time in seconds?"
        )
    return sum(map(math.exp, turns))


def _series(
    energies: Array, parts: dict[int, Array], rate: Callable[[int, int], Any], orders: int
) -> Iterator[tuple[int, int, Array]]:
    """Each P after P_0, as (order, key, matrices), for R = Σ parts in the eigenbasis of H₀.

    The key of a term is the sum of the keys of the parts that it is made of, and `rate(order, key)` is its μ.
    """
    gaps = energies[..., :, None] - energies[..., None, :]
    latest = {0: np.eye(energies.shape[-1], dtype=complex)}
    for order in range(1, orders + 1):
        numerators: dict[int, Any] = defaultdict(float)
        for key, term in latest.items():
            for part_key, part in parts.items():
                numerators[key + part_key] += part @ term
        latest = {key: numerator / (-1j * rate(order, key) - gaps) for key, numerator in numerators.items()}
        for key, term in latest.items():
            yield order, key, term


class Ringdown:
    """B for the ringing steps of one sequence, at zero phase.

    `hamiltonians` takes n amplitudes and their offsets to their H₀, of shape (n, shifts, d, d). Each shift has its own
    factor on the RF in `rf_scales`. Terms that are smaller than `accuracy` are left out.
    """

    def __init__(
        self,
        system: Molecule,
        sequence: Sequence,
        hamiltonians: Callable[[Array, Any], Array],
        rf_scales: Array,
        accuracy: float,
    ) -> None:
        steps = [step for step in sequence.steps if isinstance(step, Ringing)]
        self.accuracy = accuracy
        self.hamiltonians = hamiltonians
        self.spins = system.spins
        # R is transient_hz × lowering, plus its adjoint. The shape is (shifts, d, d).
        self.lowering = 2 * np.pi * rf_scales[:, None, None] * np.tril(system.rf_operators[0])
        self.ringing_steps = len(steps)
        self.ring_time = steps[0].ring_time
        self.peak_hz = max(step.amplitude_hz for step in steps)
        self.largest_transient_hz = max(abs(step.transient_hz) for step in steps)

    def __call__(self, amplitudes_hz: Array, offsets_hz: Array, transients_hz: Array, times: Array) -> Array:
        """B for n drives, each at its own row of `times` in seconds from its start; shape (n, shifts, times, d, d)."""
        if offsets_hz.any() or not self._table:
            return self._from_series(amplitudes_hz, offsets_hz, transients_hz, times)
        # B(t) is B(0) for what is left of the transient at t.
        remaining = transients_hz[:, None] * np.exp(-times / self.ring_time) / self.largest_transient_hz
        matrices, (degrees, powers_of_u, powers_of_v) = self._table
        size = max(powers_of_u.max(), powers_of_v.max()) + 1
        u_to_the, v_to_the = (
            np.vander(each.ravel(), size, increasing=True) for each in (remaining.real, remaining.imag)
        )
        chebyshev = chebyshev_basis(np.repeat(amplitudes_hz, times.shape[1]), self.peak_hz, degrees.max() + 1)
        factors = mix(chebyshev[:, degrees] * u_to_the[:, powers_of_u] * v_to_the[:, powers_of_v], matrices)
        return factors.reshape(*times.shape, *self.lowering.shape).swapaxes(1, 2)

    def _orders(self, transients_hz: Any) -> int:
        """The last order that matters for the largest of these transients. Order j is at most turn^j / j!."""
        largest_turn = turn(np.abs(transients_hz).max(), self.ring_time, self.spins)
        return next(j for j in count() if largest_turn ** (j + 1) <= self.accuracy * math.factorial(j + 1))

    def _from_series(self, amplitudes_hz: Array, offsets_hz: Array, transients_hz: Array, times: Array) -> Array:
        """B, summed for each drive; shape (n, shifts, times, d, d)."""
        # Each distinct pair of an amplitude and an offset is diagonalised once. A complex number holds the pair.
        distinct, place = np.unique(amplitudes_hz + 1j * offsets_hz, return_inverse=True)
        energies, vectors = np.linalg.eigh(self.hamiltonians(distinct.real, distinct.imag))
        energies = energies[place]
        vectors = vectors[place]
        lowering = transients_hz[:, None, None, None] * (dagger(vectors) @ self.lowering @ vectors)
        # The key of each part is its w. Without an offset the two have the same μ, and count as one.
        parts = {1: lowering, -1: dagger(lowering)} if offsets_hz.any() else {0: lowering + dagger(lowering)}

        def rate(order: int, total_w: int) -> Array:
            return (order / self.ring_time + 2j * np.pi * total_w * offsets_hz)[:, None, None, None]

        total = np.zeros((times.shape[1], *lowering.shape), dtype=complex)  # (times, n, shifts, d, d)
        for order, total_w, term in _series(energies, parts, rate, self._orders(transients_hz)):
            total += np.exp(-rate(order, total_w) * times.T[:, :, None, None, None]) * term
        return np.moveaxis(np.eye(2**self.spins) + vectors @ total @ dagger(vectors), 0, 2)

    @cached_property
    def _table(self) -> tuple[Array, Array] | None:
        """B(0) as a polynomial in the amplitude and the transient u + iv, which saves a series for each step.

        It is for pulses without an offset, with the transient in units of the largest. Each term has a matrix, of
        shape (shifts, d, d), and three exponents: the degree of its Chebyshev polynomial in the amplitude, and its
        powers of u and of v. Returns None if the table would not pay, or does not converge.
        """
        orders = self._orders(self.largest_transient_hz)
        if not (self.peak_hz and orders):
            return None
        # Chebyshev interpolation converges at a rate set by the nearest pole, a complex amplitude at which a
        # denominator of the series vanishes. With the amplitudes mapped to [-1, 1], this is half the distance to it.
        strip = 1 / (2 * math.pi * self.peak_hz * self.ring_time)
        points = math.ceil(-math.log(self.accuracy) / math.asinh(strip)) + 1
        terms = points * (orders + 1) * (orders + 2) // 2
        if terms > orders * self.ringing_steps or terms * 16 * self.lowering.size > _TABLE_BYTES:
            return None

        energies, vectors = np.linalg.eigh(self.hamiltonians(Interpolant.points(points, self.peak_hz), 0.0))
        vectors = vectors.astype(complex)
        adjoints = np.ascontiguousarray(dagger(vectors))
        lowering = self.largest_transient_hz * adjoints @ self.lowering @ vectors
        parts = {0: lowering + dagger(lowering), 1: 1j * (lowering - dagger(lowering))}  # a key is a power of v
        matrices = [np.broadcast_to(np.eye(2**self.spins), self.lowering.shape)]  # P_0
        exponents = [(0, 0, 0)]
        for order, power_of_v, term in _series(energies, parts, lambda order, _: order / self.ring_time, orders):
            coefficients = Interpolant(vectors @ term @ adjoints, self.peak_hz).coefficients  # (degree, shifts, d, d)
            matters = np.abs(coefficients.view(float)).max(axis=(1, 2, 3)) > self.accuracy / 4
            if matters[-1]:
                return None
            matrices.extend(coefficients[matters])
            exponents += [(degree, order - power_of_v, power_of_v) for degree in np.flatnonzero(matters).tolist()]
        return np.array(matrices, dtype=complex), np.transpose(exponents)
