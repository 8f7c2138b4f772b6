"""How the exact method cuts each step before it refines.

Over a slice a slow source is frozen at its nodes and goes into the unitary; a fast one dephases exactly between
the unitaries, and so does relaxation. These errors are even in the slice length, so halving the slices lets them be
extrapolated away, as long as the first slices are short enough that no frequency is aliased.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...sequences import Pulse
from ..shared.problem import Problem
from ..shared.relaxation import relaxation_rates
from ..shared.repeats import Block
from ..shared.steps import Action, Drive, action, chunks
from .planar import real_factors

_RESOLVED = 4.0  # radians of the fastest transition in a slice; aliasing needs 2π
_SMALL_TURN = 0.1  # radians in a step
_DEAD_TIME_RADIANS = 1.0
_MEMORY = 4.0  # correlation times; shorter slices begin to resolve them
_REMEMBERED = 256  # steps


class Cut(NamedTuple):
    slices: int  # 0 if the noise commutes with the step, which is then exact in one piece
    fast: tuple[bool, ...]  # for each source


class Schedule:
    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.slack = problem, tol / 20
        self.sources = [(s.spread, s.rate) for s in problem.sources]
        self.terms = [[(term.spread, term.rate) for term in s.terms or [s]] for s in problem.sources]
        self.has_bath = any(s.terms for s in problem.sources)  # which always dephases between the unitaries
        self.total = problem.sequence.duration
        self.commuting = Cut(0, (True,) * len(self.sources))
        # Freezing all noise over slices of length h changes the channel by less than drift × h.
        self.drift = sum(spread**2 * self.total * min(rate * self.total, 2) for spread, rate in self.sources) / 4
        # Slices may be too long to resolve a step where that does little harm. Halving them need not show that harm,
        # so this is a bound on it, for the steps that have been planned.
        self.excused = 0.0
        self.coarsest = 0.0  # the most radians in a slice that does resolve its step
        self.only_ringing = problem.rings  # whether all sliced steps so far ring, or are as short as a dead time
        self._plans: dict[Block, list[tuple[Action, Cut]]] = {}
        self._last: tuple[tuple[Action, ...], tuple[Array, Array]] | None = None
        self.frozen = Cut(1, (False,) * len(self.sources))
        self.relaxing = float(np.sum(relaxation_rates(problem.system))) if problem.system.relaxes else 0.0  # in 1/s
        self.quickest = max([self.relaxing, *(max(rate * 2, spread) for spread, rate in self.sources)])

    @cached_property
    def most_slices(self) -> float:
        """A bound on the number of slices before any halving."""
        system, sequence = self.problem.system, self.problem.sequence
        offset_hz = max((abs(s.offset_hz) for s in sequence.steps if isinstance(s, Pulse)), default=0.0)
        fastest_hz = sequence.peak_hz + offset_hz + 2 * max(map(abs, system.shifts_hz)) + self.problem.tempo.coupling
        return len(sequence) + self.total * (2 * math.pi * fastest_hz + sum(spread for spread, _ in self.sources))

    @cached_property
    def _delay_slices_per_second(self) -> float:
        """Enough slices that aliasing a delay's flip-flop transitions does no harm, which can be few for slow noise.

        Aliasing loses the noise power at those transitions, and lets the noise's drift within a slice drive them.
        """
        energies, vectors = np.linalg.eigh(self.problem.system.hamiltonian)
        gaps = np.abs(np.subtract.outer(energies, energies)) + np.diag(np.full(len(energies), np.inf))
        lost = driven = 0.0
        for source in (source for source in self.problem.sources if source.rate):
            reach = np.abs((vectors.T * source.generator) @ vectors) / (gaps + source.rate)
            lost += 8 * source.rate * self.total * (reach**2).sum(axis=1).max()
            driven += source.spread * source.rate * self.total * reach.sum(axis=1).max()
        return math.inf if lost > self.slack else driven / self.slack

    @cached_property
    def _plateau(self) -> tuple[float, float]:
        """The error that `lag_error` starts from, and the longest of its slices in correlation times."""
        error = longest = 0.0
        for start, stop, repeats in self.problem.blocks:
            for drive in map(action, self.problem.sequence.steps[start:stop]):
                if isinstance(drive, Drive) and (cut := self._cut(drive)).slices:
                    turn = 2 * math.pi * (drive.amplitude_hz + self.problem.tempo.coupling)  # of the generator, rad/s
                    dephasing = compress(self.terms, cut.fast if turn * drive.duration < _SMALL_TURN else ())
                    for spread, rate in (
                        term for terms in dephasing for term in terms if 2 * term[1] * drive.duration > 1
                    ):
                        error += 2 * repeats * spread**2 * turn / rate**3
                        longest = max(longest, rate * drive.duration / cut.slices)
        return error, longest

    def lag_error(self, level: int) -> float:
        """What slices miss, at the ends of a step, of the generator's turn within one correlation time.

        Halving does not change it until the slices are as short as τc. It matters where the step turns the generator
        so little that no larger error calls for halving.
        """
        error, longest = self._plateau
        return error * min(1.0, longest / 2**level / _MEMORY) ** 2

    @cached_property
    def uses(self) -> Counter[tuple[float, ...]]:
        """How often each of the first thousand drives occurs, whatever its phase."""
        counts: Counter[tuple[float, ...]] = Counter()
        for start, stop, repeats in self.problem.blocks:
            for i in range(start, stop):
                drive = action(self.problem.sequence.steps[i])
                if isinstance(drive, Drive) and (len(counts) < 1000 or drive[:3] in counts):
                    counts[drive[:3]] += repeats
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

    def bare_factors(self, pieces: tuple[Action, ...]) -> tuple[Array, Array]:
        """The `real_factors` of noise-free unitaries. The last are kept, as every pass asks for the same."""
        if (last := self._last) is None or last[0] != pieces:
            last = self._last = pieces, real_factors(self.problem.exponentials(list(pieces), leave_frame=False))
        return last[1]

    def plan(self, block: Block, numbers_each: int) -> Iterator[tuple[list[Action], list[Cut]]]:
        """The block's steps and their cuts, in chunks. Those of a short block are worked out only once."""
        fresh = ((a, self._cut(a)) for a in (action(self.problem.sequence.steps[i]) for i in range(*block[:2])))
        if block not in self._plans and block.stop - block.start <= _REMEMBERED:
            self._plans[block] = list(fresh)
        for chunk in chunks(self._plans.get(block, fresh), numbers_each):
            yield [step for step, _ in chunk], [cut for _, cut in chunk]

    def _cut(self, drive: Action) -> Cut:
        if not isinstance(drive, Drive):
            return self.commuting
        duration, tempo = drive.duration, self.problem.tempo(drive)
        if not tempo or not duration:
            return self.commuting
        self.only_ringing &= bool(drive.transient_hz) or tempo * duration <= _DEAD_TIME_RADIANS
        if duration * max(tempo / _RESOLVED, self.quickest) <= 1 and not self.has_bath:
            self.coarsest = max(self.coarsest, tempo * duration)
            return self.frozen
        fast = tuple(len(terms) > 1 or terms[0][1] > max(tempo, 0.5 / duration) for terms in self.terms)
        for_each_source = (
            math.hypot(*(s * s / max(s, r) for s, r in terms)) if quick else max(2 * rate, spread)
            for (spread, rate), terms, quick in zip(self.sources, self.terms, fast, strict=True)
        )
        for_noise = max([self.relaxing, *for_each_source])
        per_second = resolving = max(tempo / _RESOLVED, for_noise)
        if not (any(fast) or self.relaxing or drive.transient_hz):  # then a slice is exact, but for the noise's drift
            if not drive.amplitude_hz:
                per_second = min(per_second, max(self._delay_slices_per_second, for_noise))
            per_second = min(per_second, self.drift / self.slack)
        slices = max(1, math.ceil(per_second * duration))
        if slices < resolving * duration:
            self.excused = max(self.excused, min(2 * self.slack, self.drift * duration / slices))
        else:
            self.coarsest = max(self.coarsest, tempo * duration / slices)
        return Cut(slices, fast)
