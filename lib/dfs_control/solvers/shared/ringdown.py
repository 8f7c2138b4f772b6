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
from typing import Any, NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.probe import Ringing
from dfs_control.model.sequences import Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import EPS, Interpolant, chebyshev_basis, dagger, mix

MAX_TURN = 25.0  # of `turn`; the series loses the factor exp(turn) in precision
_TABLE_BYTES = 2**27


def turn(transient_hz: Any, ring_time: float, spins: int) -> Any:
    """|R| τ: the largest phase that the transient can give any state."""
    return math.pi * spins * abs(transient_hz) * ring_time


def _highest_order(largest_turn: float, accuracy: float) -> int:
    """The last order of the series that matters. Order j is at most turn^j / j!."""
    order = 0
    next_bound = largest_turn
    while next_bound > accuracy:
        order += 1
        next_bound *= largest_turn / (order + 1)
    return order


def _series(
    energies: Array, parts: dict[int, Array], rate: Callable[[int, int], Any], orders: int
) -> Iterator[tuple[int, int, Array]]:
    """Each P after P_0, as (order, key, matrices), for R = Σ parts in the eigenbasis of H₀.

    The key of a term is the sum of the keys of the parts that it is made of, and `rate(order, key)` is its μ.
    """
    gaps = energies[..., :, None] - energies[..., None, :]
    latest = {0: np.eye(energies.shape[-1], dtype=complex)}
    for order in range(1, orders + 1):
        sources: dict[int, Any] = defaultdict(float)
        for key, term in latest.items():
            for part_key, part in parts.items():
                sources[key + part_key] += part @ term
        latest = {key: source / (-1j * rate(order, key) - gaps) for key, source in sources.items()}
        yield from ((order, key, term) for key, term in latest.items())


class _Table(NamedTuple):
    """B as a polynomial in the amplitude and in the transient u + iv, for pulses without an offset."""

    matrices: Array  # (terms, shifts, d, d), by rising order
    degrees: Array  # of each term's Chebyshev polynomial in the amplitude
    orders: Array  # its powers of u and v together
    powers_of_v: Array


class Ringdown:
    """B for the ringing steps of one sequence, at zero phase.

    `hamiltonians` takes n amplitudes and n offsets to their H₀, of shape (n, shifts, d, d). Each shift has its own
    factor on the RF in `rf_scales`. Terms that are smaller than `accuracy` are left out.
    """

    def __init__(
        self,
        system: SpinSystem,
        sequence: Sequence,
        hamiltonians: Callable[[Array, Array], Array],
        rf_scales: Array,
        accuracy: float,
    ) -> None:
        self.accuracy = accuracy
        steps = [step for step in sequence.steps if isinstance(step, Ringing)]
        self.hamiltonians = hamiltonians
        self.spins = system.spins
        # R = transient × lowering + its adjoint
        self.lowering = 2 * np.pi * rf_scales[:, None, None] * np.tril(system.rf_operators[0])
        self.ringing_steps = len(steps)
        self.ring_time = steps[0].ring_time
        self.peak_hz = max(step.amplitude_hz for step in steps)
        self.largest_transient_hz = max(abs(step.transient_hz) for step in steps)

    def _orders(self, transients_hz: Any) -> int:
        return _highest_order(turn(np.abs(transients_hz).max(), self.ring_time, self.spins), self.accuracy)

    @cached_property
    def _table(self) -> _Table | None:
        """A shape has many amplitudes, and a table saves a diagonalisation for each. None if it would not pay."""
        orders = self._orders(self.largest_transient_hz)
        if not (self.peak_hz and orders):
            return None
        # Far enough from the real amplitudes, mapped to ±1, a denominator of the series vanishes. We stay within half.
        strip = 1 / (2 * math.pi * self.peak_hz * self.ring_time)
        size = math.ceil(-math.log(self.accuracy) / math.asinh(strip)) + 1
        terms = size * (orders + 1) * (orders + 2) // 2
        bytes_a_term = 16 * self.hamiltonians(np.zeros(1), np.zeros(1)).size
        if terms > orders * self.ringing_steps or terms * bytes_a_term > _TABLE_BYTES:
            return None

        energies, vectors = np.linalg.eigh(self.hamiltonians(Interpolant.points(size, self.peak_hz), np.zeros(size)))
        lowering = self.largest_transient_hz * dagger(vectors) @ self.lowering @ vectors
        parts = {0: lowering + dagger(lowering) + 0j, 1: 1j * (lowering - dagger(lowering))}  # for u and for v
        series = _series(energies, parts, lambda order, _: order / self.ring_time, orders)
        one = np.broadcast_to(np.eye(2**self.spins), vectors.shape)
        term_orders, powers_of_v, matrices = zip(*series, strict=True)
        in_eigenbasis = Interpolant(vectors[:, None] @ np.stack(matrices, 1) @ dagger(vectors)[:, None], self.peak_hz)
        coefficients = in_eigenbasis.coefficients.swapaxes(0, 1)  # (term, degree, shifts, d, d)
        term, degree = np.nonzero(np.abs(coefficients.view(float)).max(axis=(2, 3, 4)) > self.accuracy / 4)
        if degree.max(initial=0) == size - 1:  # the polynomial has not converged
            return None
        return _Table(
            matrices=np.concatenate([one[:1], coefficients[term, degree]]),
            degrees=np.append(0, degree),
            orders=np.append(0, np.array(term_orders)[term]),
            powers_of_v=np.append(0, np.array(powers_of_v)[term]),
        )

    def _polynomial(self, table: _Table, order: int, amplitudes_hz: Array, transients_hz: Array) -> Array:
        """The table's terms up to this order, at n values of both; shape (n, shifts, d, d)."""
        needed = int(np.searchsorted(table.orders, order, side="right"))
        matrices, degrees, orders, powers_of_v = (column[:needed] for column in table)
        scaled = transients_hz / self.largest_transient_hz
        u_powers = np.vander(scaled.real, order + 1, increasing=True)
        v_powers = np.vander(scaled.imag, order + 1, increasing=True)
        chebyshev = chebyshev_basis(amplitudes_hz, self.peak_hz, degrees.max() + 1)
        return mix(chebyshev[:, degrees] * u_powers[:, orders - powers_of_v] * v_powers[:, powers_of_v], matrices)

    def _from_table(self, table: _Table, amplitudes_hz: Array, transients_hz: Array, times: Array) -> Array:
        """B; shape (n, times, shifts, d, d)."""
        now_hz = (transients_hz[:, None] * np.exp(-times / self.ring_time)).ravel()
        amplitudes_hz = np.repeat(amplitudes_hz, times.shape[1])
        # One slice ends where the next begins, so half the values are repeats.
        is_new = (np.diff(amplitudes_hz, prepend=-1) != 0) | (
            np.abs(np.diff(now_hz, prepend=0)) > 8 * EPS * abs(now_hz)
        )
        now_hz, amplitudes_hz = now_hz[is_new], amplitudes_hz[is_new]
        # A transient that has nearly died away needs only the low orders.
        highest = int(table.orders[-1])
        low = highest // 2
        is_low = turn(now_hz, self.ring_time, self.spins) ** (low + 1) < self.accuracy * math.factorial(low + 1)
        factors = np.empty((len(now_hz), *table.matrices.shape[1:]), dtype=complex)
        for order, chosen in ((low, is_low), (highest, ~is_low)):
            if chosen.any():
                factors[chosen] = self._polynomial(table, order, amplitudes_hz[chosen], now_hz[chosen])
        return factors[np.cumsum(is_new) - 1].reshape(*times.shape, *factors.shape[1:])

    def _from_series(self, amplitudes_hz: Array, offsets_hz: Array, transients_hz: Array, times: Array) -> Array:
        """B; shape (n, times, shifts, d, d)."""
        distinct, place = np.unique(amplitudes_hz + 1j * offsets_hz, return_inverse=True)
        energies, vectors = (part[place] for part in np.linalg.eigh(self.hamiltonians(distinct.real, distinct.imag)))
        lowering = transients_hz[:, None, None, None] * (dagger(vectors) @ self.lowering @ vectors)
        parts = {1: lowering, -1: dagger(lowering)} if offsets_hz.any() else {0: lowering + dagger(lowering)}

        def rate(order: int, winding: int) -> Array:
            return (order / self.ring_time + 2j * np.pi * winding * offsets_hz)[:, None, None, None]

        total = np.zeros((times.shape[1], *lowering.shape), dtype=complex)
        for order, winding, term in _series(energies, parts, rate, self._orders(transients_hz)):
            total += np.exp(-rate(order, winding) * times.T[:, :, None, None, None]) * term
        return np.moveaxis(np.eye(2**self.spins) + vectors @ total @ dagger(vectors), 0, 1)

    def __call__(self, amplitudes_hz: Array, offsets_hz: Array, transients_hz: Array, times: Array) -> Array:
        """For n drives, each at its own row of `times` from its start; shape (n, shifts, times, d, d)."""
        table = None if offsets_hz.any() else self._table
        if table is None:
            return self._from_series(amplitudes_hz, offsets_hz, transients_hz, times).swapaxes(1, 2)
        return self._from_table(table, amplitudes_hz, transients_hz, times).swapaxes(1, 2)
