"""How splitting cuts each segment into its first slices, which are then halved.

The first slices follow one rule: they resolve every time scale of the segment, or else the slicing carries a bound on
what they miss, because halving them need not show it.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Delay
from dfs_control.solvers.shared.dynamics import Segment, Source
from dfs_control.solvers.shared.linalg import dagger
from dfs_control.solvers.shared.problem import Problem

HELD_FOR = 0.5  # correlation times; the longest slice over which a term may be held constant
_LONGEST_SLICE = 2 * math.pi / 3  # radians of the fastest transition; half a turn would act as an echo on the noise
_LAG_SHOWS_FROM = 4.0  # correlation times; halving a longer slice hardly changes the lag that it misses
_ALIASING_SHARE = 0.05  # of the tolerance, for each of the two ways in which long slices can alias
_CACHED_SLICINGS = 512  # distinct segments whose slicings are kept
_GAP_DECIMALS = 13  # gaps that agree to so many decimals of the largest share one map


class Slicing(NamedTuple):
    """The first slices of one segment, with bounds on the errors that halving them would not show."""

    slices: int  # 0 if the dissipator commutes with the segment, which is then exact in one piece
    fast: tuple[bool, ...]  # for each axis, whether it acts between the slices rather than being held in them
    aliasing: float = 0.0  # the error if the slices do not resolve the motion, for a whole sequence of such segments
    lags: tuple[tuple[float, int], ...] = ()  # for each fast term: an error, and the halvings after which it shows


class Schedule:
    """The slicings for one problem and tolerance. `groups` holds the noise terms of each axis."""

    def __init__(self, problem: Problem, groups: list[list[Source]], tol: float) -> None:
        duration = problem.duration
        self.problem = problem
        self.dynamics = problem.dynamics
        self.groups = groups
        self.allowed_aliasing = _ALIASING_SHARE * tol
        self.commuting = Slicing(slices=0, fast=(True,) * len(groups))
        # Holding all the noise over slices of h seconds changes the channel by less than this rate times h.
        self._holding_error_rate = sum(
            source.spread**2 * duration * min(source.rate * duration, 2) / 4 for source in problem.sources
        )
        # The slices per second that each axis needs, for each way of treating it.
        self._rates_if_held = [max(group[0].rate / HELD_FOR, group[0].spread) for group in groups]
        self._rates_if_fast = [math.hypot(*(source.dephasing_rate for source in group)) for group in groups]
        self.slicing = lru_cache(_CACHED_SLICINGS)(self._slicing)

    def _slicing(self, segment: Segment) -> Slicing:
        """The first slices of a segment. `slicing` is the same with a cache."""
        duration = segment.duration
        frequency = self.dynamics.fastest_transition(segment) if duration else 0.0
        if not frequency:
            return self.commuting

        # A term is fast if holding it would take more slices than the motion does. Terms that share an axis have no
        # nodes to be held at, so they always count as fast.
        fastest_held = -1.0 if self.dynamics.diagonals is None else max(frequency, HELD_FOR / duration)
        fast = tuple(len(group) > 1 or group[0].rate > fastest_held for group in self.groups)
        noise_rates = (self._rates_if_fast[k] if is_fast else self._rates_if_held[k] for k, is_fast in enumerate(fast))
        dissipator_rate = max([self.dynamics.dissipation_rate, *noise_rates])  # slices per second
        resolving_slices = math.ceil(duration * max(frequency / _LONGEST_SLICE, dissipator_rate))
        if any(fast) or self.dynamics.dissipation_rate:
            return Slicing(resolving_slices, fast, lags=self._lags(segment, fast, duration / resolving_slices))

        # With held noise alone, a slice of any length is exact but for the noise's drift, so fewer may do.
        sufficient_rate = self._holding_error_rate / self.allowed_aliasing
        if segment.part(0, 1.0) == self._delay:
            sufficient_rate = min(sufficient_rate, max(self._sufficient_rate_in_a_delay, dissipator_rate))
        slices = max(1, math.ceil(duration * sufficient_rate))
        if slices >= resolving_slices:
            return Slicing(resolving_slices, fast)
        aliasing = min(2 * self.allowed_aliasing, self._holding_error_rate * duration / slices)
        return Slicing(slices, fast, aliasing=aliasing)

    def _lags(self, segment: Segment, fast: tuple[bool, ...], slice_length: float) -> tuple[tuple[float, int], ...]:
        """The `lags` of a slicing.

        Fast noise stays correlated for τc, and its operator turns in that time. Slices much longer than τc miss that
        lag at both ends of the segment.
        """
        turning_rate = self.dynamics.turning_rate(segment)
        return tuple(
            (2 * spread**2 * turning_rate / rate**3, math.ceil(math.log2(rate * slice_length / _LAG_SHOWS_FROM)))
            for group, is_fast in zip(self.groups, fast, strict=True)
            for _, _, rate, spread in group
            if is_fast and rate * slice_length > _LAG_SHOWS_FROM
        )

    @cached_property
    def _delay(self) -> Segment:
        return self.dynamics.segment(Delay(1.0))

    @cached_property
    def _sufficient_rate_in_a_delay(self) -> float:
        """The slices per second at which aliasing a delay's transitions does no harm.

        Aliasing loses the noise power at those transitions, and lets the noise's drift within a slice drive them.
        """
        duration = self.problem.duration
        energies, vectors = np.linalg.eigh(self.dynamics.hamiltonians(self._delay)[0])
        operators = self.dynamics.noise_operators(self._delay)
        gaps = np.abs(np.subtract.outer(energies, energies))
        np.fill_diagonal(gaps, np.inf)
        lost_power_error = 0.0
        drift_error_rate = 0.0
        for source in self.problem.sources:
            if source.rate:
                in_eigenbasis = source.rms * dagger(vectors) @ operators[source.coupling] @ vectors
                mixing = np.abs(in_eigenbasis) / (gaps + source.rate)
                lost_power_error += 8 * source.rate * duration * (mixing**2).sum(axis=1).max()
                drift_error_rate += source.spread * source.rate * duration * mixing.sum(axis=1).max()
        if lost_power_error > self.allowed_aliasing:
            return math.inf
        return drift_error_rate / self.allowed_aliasing

    @cached_property
    def gaps(self) -> list[tuple[Array, Array]]:
        """For each axis, its distinct gaps (gaps, terms) and the number of each coherence's gap (d, d).

        A gap lists the frequency z_a - z_b of a coherence in rad/s for each term, where z is the term's diagonal.
        """
        assert self.dynamics.diagonals is not None
        tables = []
        for group in self.groups:
            diagonals = np.transpose([source.rms * self.dynamics.diagonals[source.coupling] for source in group])
            differences = (diagonals[:, None] - diagonals).reshape(-1, len(group))
            rounded = (differences / [source.spread or 1 for source in group]).round(_GAP_DECIMALS)
            _, first, index = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
            tables.append((differences[first], index.reshape(self.dynamics.d, -1)))
        return tables
