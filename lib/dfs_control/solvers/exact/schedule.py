"""How the exact method cuts each step into its first slices, which are then halved.

Over a slice, a slow noise source is frozen at each of its nodes and goes into the unitary. A fast source dephases
exactly between the unitaries, and so does relaxation. The first slices follow one rule: they resolve every time scale
of the step, or else the cut carries a bound on what they miss, because halving them need not show it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import Source
from dfs_control.model.sequences import Pulse
from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.relaxation import relaxation_rates
from dfs_control.solvers.shared.repeats import Block
from dfs_control.solvers.shared.steps import Action, Drive, action, chunks

_LONGEST_SLICE = 2 * math.pi / 3  # radians of the fastest transition; half a turn would act as an echo on the noise
_FROZEN_FOR = 0.5  # correlation times; the longest slice over which a source may be held constant
_LAG_SHOWS_FROM = 4.0  # correlation times; halving a longer slice hardly changes the lag that it misses
_ALIASING_SHARE = 0.05  # of the tolerance, for each of the two ways in which long slices can alias
_CACHED_CUTS = 512


class Cut(NamedTuple):
    """The plan for one step, with bounds on the errors that halving its slices would not show."""

    slices: int  # 0 if the noise commutes with the step, which is then exact in one piece
    fast: tuple[bool, ...]  # for each source
    aliasing: float = 0.0  # if the slices do not resolve the motion; it holds for a whole sequence of such steps
    lags: tuple[tuple[float, float], ...] = ()  # for each fast term: a bound, and a slice in its correlation times


def _dephasing_rate(source: Source) -> float:
    """How fast a coherence is lost, in 1/s: at the rms frequency, unless motional narrowing slows that."""
    return math.hypot(*(term.spread**2 / max(term.spread, term.rate) for term in source.terms or [source]))


class Schedule:
    """The cuts for one problem and tolerance. Nothing in it changes once it is made."""

    def __init__(self, problem: Problem, tol: float) -> None:
        sources, duration = problem.sources, problem.sequence.duration
        self.problem = problem
        self.allowed_aliasing = _ALIASING_SHARE * tol
        self.relaxation_rate = float(np.sum(relaxation_rates(problem.system)))
        self.has_bath = any(source.terms for source in sources)
        self.commuting = Cut(0, (True,) * len(sources))
        # Freezing all the noise over slices of length h changes the channel by less than drift × h.
        self._drift = sum(s.spread**2 * duration * min(s.rate * duration, 2) for s in sources) / 4
        self._rates_if_frozen = [max(source.rate / _FROZEN_FOR, source.spread) for source in sources]
        self._rates_if_fast = list(map(_dephasing_rate, sources))
        self._spreads_and_rates = [[(term.spread, term.rate) for term in s.terms or [s]] for s in sources]
        self.cut = lru_cache(_CACHED_CUTS)(self._cut)

    def _cut(self, drive: Action) -> Cut:
        if not isinstance(drive, Drive):
            return self.commuting
        duration = drive.duration
        frequency = self.problem.fastest_transition.of_spins(drive)
        if not frequency or not duration:
            return self.commuting

        # A source is fast if freezing it would take more slices than the spins' motion does. A bath has no nodes.
        fastest_frozen = max(frequency, _FROZEN_FOR / duration)
        fast = tuple(bool(source.terms) or source.rate > fastest_frozen for source in self.problem.sources)
        noise_rates = (
            self._rates_if_fast[k] if is_fast else self._rates_if_frozen[k] for k, is_fast in enumerate(fast)
        )
        for_surroundings = max([self.relaxation_rate, *noise_rates])  # slices a second
        resolving = math.ceil(duration * max(frequency / _LONGEST_SLICE, for_surroundings))
        if any(fast) or self.relaxation_rate:
            return Cut(resolving, fast, lags=self._lags(drive, fast, duration / resolving))

        # With frozen noise alone, a slice of any length is exact but for the noise's drift.
        harmless = self._drift / self.allowed_aliasing
        if not (drive.amplitude_hz or drive.transient_hz):
            harmless = min(harmless, max(self._harmless_in_a_delay, for_surroundings))
        slices = max(1, math.ceil(duration * harmless))
        if slices >= resolving:
            return Cut(resolving, fast)
        return Cut(slices, fast, aliasing=min(2 * self.allowed_aliasing, self._drift * duration / slices))

    def _lags(self, drive: Drive, fast: tuple[bool, ...], length: float) -> tuple[tuple[float, float], ...]:
        """Fast noise remembers the last τc, over which its generator has turned. Long slices miss that at both ends."""
        turning = (
            2 * math.pi * (drive.amplitude_hz + abs(drive.transient_hz) + self.problem.fastest_transition.coupling)
        )
        return tuple(
            (2 * spread**2 * turning / rate**3, rate * length)
            for terms, is_fast in zip(self._spreads_and_rates, fast, strict=True)
            for spread, rate in terms
            if is_fast and rate * length > _LAG_SHOWS_FROM
        )

    @cached_property
    def _harmless_in_a_delay(self) -> float:
        """The slices a second at which aliasing a delay's flip-flop transitions does no harm.

        Aliasing loses the noise power at those transitions, and lets the noise's drift within a slice drive them.
        """
        duration = self.problem.sequence.duration
        energies, vectors = np.linalg.eigh(self.problem.system.hamiltonian)
        gaps = np.abs(np.subtract.outer(energies, energies))
        np.fill_diagonal(gaps, np.inf)
        lost = 0.0
        driven = 0.0
        for source in self.problem.sources:
            if source.rate:
                mixing = np.abs((vectors.T * source.generator) @ vectors) / (gaps + source.rate)
                lost += 8 * source.rate * duration * (mixing**2).sum(axis=1).max()
                driven += source.spread * source.rate * duration * mixing.sum(axis=1).max()
        return math.inf if lost > self.allowed_aliasing else driven / self.allowed_aliasing

    def _actions(self, block: Block) -> Iterator[Action]:
        return (action(self.problem.sequence.steps[i]) for i in range(block.start, block.stop))

    def plan(self, block: Block, numbers_each: int) -> Iterator[tuple[list[Action], list[Cut]]]:
        """The block's steps and their cuts, in chunks."""
        for steps in chunks(self._actions(block), numbers_each):
            yield steps, list(map(self.cut, steps))

    @cached_property
    def _bounds(self) -> tuple[float, dict[int, float]]:
        """The bound on aliasing, and those on lags by the number of halvings from which they show."""
        aliasing = 0.0
        lags: dict[int, float] = {}
        for block in self.problem.blocks:
            for cut in map(self.cut, self._actions(block)):
                aliasing = max(aliasing, cut.aliasing)
                for bound, correlation_times in cut.lags:
                    halvings = math.ceil(math.log2(correlation_times / _LAG_SHOWS_FROM))
                    lags[halvings] = lags.get(halvings, 0.0) + block.repeats * bound
        return aliasing, lags

    def hidden_error(self, level: int) -> float:
        """A bound on the error that halving has not shown, once the slices have been halved `level` times."""
        aliasing, lags = self._bounds
        return aliasing + sum(bound for halvings, bound in lags.items() if halvings > level)

    @cached_property
    def most_slices(self) -> float:
        """A bound on the number of slices before any halving."""
        system, sequence = self.problem.system, self.problem.sequence
        offset_hz = max((abs(s.offset_hz) for s in sequence.steps if isinstance(s, Pulse)), default=0.0)
        fastest_hz = (
            sequence.peak_hz
            + offset_hz
            + 2 * max(map(abs, system.shifts_hz))
            + self.problem.fastest_transition.coupling
        )
        for_surroundings = self.relaxation_rate + sum(source.spread for source in self.problem.sources)
        return len(sequence) + sequence.duration * (2 * math.pi * fastest_hz + for_surroundings)

    @cached_property
    def uses(self) -> Counter[tuple[float, ...]]:
        """How often each of the first thousand drives occurs, whatever its phase."""
        counts: Counter[tuple[float, ...]] = Counter()
        for block in self.problem.blocks:
            for drive in self._actions(block):
                if isinstance(drive, Drive) and (len(counts) < 1000 or drive[:3] in counts):
                    counts[drive[:3]] += block.repeats
        return counts

    @cached_property
    def coherences(self) -> list[tuple[Array, Array]]:
        """For each source its distinct gaps |z_a - z_b|, and the place of each (a, b) in [gaps, -gaps]."""
        tables = []
        for source in self.problem.sources:
            gaps = np.subtract.outer(source.generator, source.generator)
            _, first, index = np.unique(np.abs(gaps / source.spread).round(13), return_index=True, return_inverse=True)
            tables.append((np.abs(gaps).ravel()[first], index.reshape(gaps.shape) + len(first) * (gaps < 0)))
        return tables
