"""How the exact method cuts each step into its first slices, which are then halved.

Over a slice, a slow noise source is frozen at each of its nodes and goes into the unitary. A fast source dephases
exactly between the unitaries, and relaxation acts there too. The first slices follow one rule: they resolve every time
scale of the step, or else the cut carries a bound on what they miss, because halving them need not show it.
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
from dfs_control.solvers.shared.steps import Action, Drive, DriveKey, action, chunks

FROZEN_FOR = 0.5  # correlation times; the longest slice over which a source may be held constant
_LONGEST_SLICE = 2 * math.pi / 3  # radians of the fastest transition; half a turn would act as an echo on the noise
_LAG_SHOWS_FROM = 4.0  # correlation times; halving a longer slice hardly changes the lag that it misses
_ALIASING_SHARE = 0.05  # of the tolerance, for each of the two ways in which long slices can alias
_CACHED_CUTS = 512  # distinct steps whose cuts are kept
_COUNTED_DRIVES = 1000  # distinct drives whose uses are counted; it bounds the memory for a long shape


class Cut(NamedTuple):
    """The plan for one step, with bounds on the errors that halving its slices would not show."""

    slices: int  # 0 if the noise commutes with the step, which is then exact in one piece
    fast: tuple[bool, ...]  # for each source, whether it acts between the slices rather than being frozen in them
    aliasing: float = 0.0  # the error if the slices do not resolve the motion, for a whole sequence of such steps
    lags: tuple[tuple[float, float], ...] = ()  # for each fast term: an error, and the slice length over its τc


def _dephasing_rate(source: Source) -> float:
    """How fast a coherence is lost, in 1/s: at the rms frequency, unless motional narrowing slows that."""
    terms = source.terms or [source]
    return math.hypot(*(term.spread**2 / max(term.spread, term.rate) for term in terms))


def _freezing_error_rate(sources: list[Source], duration: float) -> float:
    """Freezing all the noise over slices of h seconds changes the channel by less than this rate times h."""
    return sum(source.spread**2 * duration * min(source.rate * duration, 2) for source in sources) / 4


class Schedule:
    """The cuts for one problem and tolerance. Nothing in it changes once it is made."""

    def __init__(self, problem: Problem, tol: float) -> None:
        sources = problem.sources
        self.problem = problem
        self.allowed_aliasing = _ALIASING_SHARE * tol
        self.relaxation_rate = float(np.sum(relaxation_rates(problem.system)))
        self.has_bath = any(source.terms for source in sources)
        self.commuting = Cut(slices=0, fast=(True,) * len(sources))
        self._freezing_error_rate = _freezing_error_rate(sources, problem.sequence.duration)
        # The slices per second that each source needs, for each way of treating it.
        self._rates_if_frozen = [max(source.rate / FROZEN_FOR, source.spread) for source in sources]
        self._rates_if_fast = [_dephasing_rate(source) for source in sources]
        self._spreads_and_rates = [
            [(term.spread, term.rate) for term in source.terms or [source]] for source in sources
        ]
        self.cut = lru_cache(_CACHED_CUTS)(self._cut)

    def _cut(self, step: Action) -> Cut:
        """The first slices of a step. `cut` is the same with a cache."""
        if not isinstance(step, Drive):
            return self.commuting
        duration = step.duration
        frequency = self.problem.fastest_transition.of_spins(step)
        if not frequency or not duration:
            return self.commuting

        # A source is fast if freezing it would take more slices than the spins' motion does. A bath has no nodes to
        # be frozen at, so it always counts as fast.
        fastest_frozen = max(frequency, FROZEN_FOR / duration)
        fast = tuple(bool(source.terms) or source.rate > fastest_frozen for source in self.problem.sources)
        noise_rates = (
            self._rates_if_fast[k] if is_fast else self._rates_if_frozen[k] for k, is_fast in enumerate(fast)
        )
        surroundings_rate = max([self.relaxation_rate, *noise_rates])  # slices per second
        resolving_slices = math.ceil(duration * max(frequency / _LONGEST_SLICE, surroundings_rate))
        if any(fast) or self.relaxation_rate:
            return Cut(resolving_slices, fast, lags=self._lags(step, fast, duration / resolving_slices))

        # With frozen noise alone, a slice of any length is exact but for the noise's drift, so fewer may do.
        sufficient_rate = self._freezing_error_rate / self.allowed_aliasing
        if not (step.amplitude_hz or step.transient_hz):
            sufficient_rate = min(sufficient_rate, max(self._sufficient_rate_in_a_delay, surroundings_rate))
        slices = max(1, math.ceil(duration * sufficient_rate))
        if slices >= resolving_slices:
            return Cut(resolving_slices, fast)
        aliasing = min(2 * self.allowed_aliasing, self._freezing_error_rate * duration / slices)
        return Cut(slices, fast, aliasing=aliasing)

    def _lags(self, drive: Drive, fast: tuple[bool, ...], slice_length: float) -> tuple[tuple[float, float], ...]:
        """The `lags` of a cut.

        Fast noise stays correlated for τc, and its generator turns in that time. Slices much longer than τc miss that
        lag at both ends of the step.
        """
        turning_hz = drive.amplitude_hz + abs(drive.transient_hz) + self.problem.fastest_transition.coupling_hz
        turning_rate = 2 * math.pi * turning_hz
        return tuple(
            (2 * spread**2 * turning_rate / rate**3, rate * slice_length)
            for terms, is_fast in zip(self._spreads_and_rates, fast, strict=True)
            for spread, rate in terms
            if is_fast and rate * slice_length > _LAG_SHOWS_FROM
        )

    @cached_property
    def _sufficient_rate_in_a_delay(self) -> float:
        """The slices per second at which aliasing a delay's flip-flop transitions does no harm.

        Aliasing loses the noise power at those transitions, and lets the noise's drift within a slice drive them.
        """
        duration = self.problem.sequence.duration
        energies, vectors = np.linalg.eigh(self.problem.system.hamiltonian)
        gaps = np.abs(np.subtract.outer(energies, energies))
        np.fill_diagonal(gaps, np.inf)
        lost_power_error = 0.0
        drift_error_rate = 0.0
        for source in self.problem.sources:
            if source.rate:
                in_eigenbasis = (vectors.T * source.generator) @ vectors
                mixing = np.abs(in_eigenbasis) / (gaps + source.rate)
                lost_power_error += 8 * source.rate * duration * (mixing**2).sum(axis=1).max()
                drift_error_rate += source.spread * source.rate * duration * mixing.sum(axis=1).max()
        if lost_power_error > self.allowed_aliasing:
            return math.inf
        return drift_error_rate / self.allowed_aliasing

    def _actions(self, block: Block) -> Iterator[Action]:
        return (action(self.problem.sequence.steps[i]) for i in range(block.start, block.stop))

    def plan(self, block: Block, numbers_each: int) -> Iterator[tuple[list[Action], list[Cut]]]:
        """The block's steps and their cuts, in `chunks` for steps that each need this many complex numbers."""
        for steps in chunks(self._actions(block), numbers_each):
            yield steps, list(map(self.cut, steps))

    @cached_property
    def _hidden_bounds(self) -> tuple[float, dict[int, float]]:
        """The bound on aliasing, and the bounds on lags, keyed by the number of halvings after which they show."""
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
        aliasing, lags = self._hidden_bounds
        return aliasing + sum(bound for halvings, bound in lags.items() if halvings > level)

    @cached_property
    def most_slices(self) -> float:
        """A bound on the number of slices before any halving."""
        problem = self.problem
        sequence = problem.sequence
        offset_hz = max((abs(step.offset_hz) for step in sequence.steps if isinstance(step, Pulse)), default=0.0)
        shift_hz = max(abs(shift) for shift in problem.system.shifts_hz)
        fastest_hz = sequence.peak_hz + offset_hz + 2 * shift_hz + problem.fastest_transition.coupling_hz
        surroundings_rate = self.relaxation_rate + sum(source.spread for source in problem.sources)
        return len(sequence) + sequence.duration * (2 * math.pi * fastest_hz + surroundings_rate)

    @cached_property
    def uses(self) -> Counter[DriveKey]:
        """How often each of the first distinct drives occurs, whatever its phase."""
        counts: Counter[DriveKey] = Counter()
        for block in self.problem.blocks:
            for step in self._actions(block):
                if not isinstance(step, Drive):
                    continue
                key = step.key
                if len(counts) < _COUNTED_DRIVES or key in counts:
                    counts[key] += block.repeats
        return counts

    @cached_property
    def coherences(self) -> list[tuple[Array, Array]]:
        """For each source, its distinct gaps and the index of each coherence among them.

        The gaps are the values of |z_a - z_b| in rad/s, rising from 0, where z is the source's generator. The index has
        shape (d, d), and gives the place of z_a - z_b in the list [gaps, -gaps].
        """
        tables = []
        for source in self.problem.sources:
            differences = np.subtract.outer(source.generator, source.generator)
            rounded = np.abs(differences / source.spread).round(13)
            _, first, index = np.unique(rounded, return_index=True, return_inverse=True)
            gaps = np.abs(differences).ravel()[first]
            index = index.reshape(differences.shape)
            index[differences < 0] += len(gaps)
            tables.append((gaps, index))
        return tables
