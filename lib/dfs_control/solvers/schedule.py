"""How the exact method cuts each step before it refines.

Over a slice a slow source is frozen at its nodes and goes into the unitary; a fast one dephases exactly between
the unitaries. Both errors are even in the slice length, so halving the slices lets them be extrapolated away, as
long as the first slices are short enough that no frequency is aliased.
"""

import math
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .problem import Problem
from .steps import Drive, action


class Cut(NamedTuple):
    slices: int  # 0 if the noise commutes with the step, which is then exact in one piece
    fast: tuple[bool, ...]  # for each source


class Schedule:
    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.slack = problem, tol / 20
        self.sources = [(s.spread, s.rate) for s in problem.sources]
        self.total = problem.sequence.duration
        self.commuting = Cut(0, (True,) * len(self.sources))
        # Freezing all noise over slices of length h changes the channel by less than drift × h.
        self.drift = sum(spread**2 * self.total * min(rate * self.total, 2) for spread, rate in self.sources) / 4
        self.frozen = Cut(1, (False,) * len(self.sources))
        self.quickest = max(max(rate * 2, spread) for spread, rate in self.sources)

    @cached_property
    def _delays_alias(self) -> bool:
        """Whether the noise has enough power at the flip-flop frequencies for a delay's slices to resolve them."""
        energies, vectors = np.linalg.eigh(self.problem.system.hamiltonian)
        gaps = np.subtract.outer(energies, energies) ** 2 + np.diag(np.full(len(energies), np.inf))
        power = sum(((vectors.T * s.generator) @ vectors) ** 2 * s.rate / (s.rate**2 + gaps) for s in self.problem.sources)
        return bool(4 * self.total * np.sum(power, axis=1).max() > self.slack)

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

    def __call__(self, drive: Drive) -> Cut:
        duration, tempo = drive.duration, self.problem.tempo(drive)
        if not tempo or not duration:
            return self.commuting
        if duration * max(tempo / math.pi, self.quickest) <= 1:
            return self.frozen
        fast = tuple(rate > max(tempo, 0.5 / duration) for _, rate in self.sources)
        resolve = drive.amplitude_hz or any(fast) or self._delays_alias
        per_second = max(
            tempo / math.pi if resolve else 0.0,
            *(
                spread * min(1, spread / rate) if quick else max(2 * rate, spread)
                for (spread, rate), quick in zip(self.sources, fast, strict=True)
            ),
        )
        if not any(fast):
            per_second = min(per_second, self.drift / self.slack)
        return Cut(max(1, math.ceil(per_second * duration)), fast)
