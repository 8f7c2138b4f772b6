"""What every averaging method is given, and what it gives back."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding
from dfs_control.model.noise import Source
from dfs_control.model.probe import Ringing, split_transients
from dfs_control.model.sequences import Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.relaxation import relaxation_rounding
from dfs_control.solvers.shared.repeats import block_propagators, find_blocks
from dfs_control.solvers.shared.steps import Exponentials, FastestTransition, rounding_error

MAX_SECONDS = 900.0  # a run whose cost model says more than this is not started


class TooLarge(ValueError):
    """The problem is past a stated limit of the method."""


class Allowance:
    """The seconds that a caller grants one average, as the methods' cost models count them."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.left, self.limited = seconds, seconds < math.inf

    def spend(self, seconds: float) -> None:
        if seconds > self.left:
            raise TooLarge("it would take longer than the time allowed")
        self.left -= seconds


class Problem:
    """A checked system, sequence, noise and code.

    The exact method averages over `rf_scales`, which map factors of at most 1 to weights that sum to 1. The other
    methods take one RF scale at a time.
    """

    def __init__(
        self,
        system: SpinSystem,
        sequence: Sequence,
        sources: list[Source],
        encoding: Encoding,
        seconds: float = math.inf,
        rf_scales: dict[float, float] | None = None,
    ) -> None:
        self.rf_scales = rf_scales or {1.0: 1.0}
        self.allowance = Allowance(seconds)
        self.system, self.sequence, self.sources, self.encoding = system, sequence, sources, encoding
        self.d, self.m = encoding.states.shape
        self.blocks = find_blocks(sequence.steps)
        self.fastest_transition = FastestTransition(system, sources)
        self.exponentials = Exponentials(system, sequence)
        self.rounding = rounding_error(system, sequence) + relaxation_rounding(system, sequence.duration)

    @cached_property
    def ring_time(self) -> float:
        """Of the probe, or 0 if no step rings."""
        return next((step.ring_time for step in self.sequence.steps if isinstance(step, Ringing)), 0.0)

    def with_split_transients(self) -> Problem:
        """The same problem, for a method that samples the RF in time."""
        split = copy.copy(self)
        if self.ring_time:
            split.sequence = split_transients(self.sequence)
            split.blocks = find_blocks(split.sequence.steps)
        return split

    @cached_property
    def unitary(self) -> Array:
        return block_propagators(self.exponentials, self.sequence, self.blocks)[0]

    @property
    def noise_free(self) -> Encoding:
        """Where the code's states go without noise."""
        return self.encoding.evolved(self.unitary)


class Solution(NamedTuple):
    superoperator: Array
    error: float
    warning: str = ""  # why the result is not as good as asked for
    kraus: Array | None = None  # some of the sampled evolutions
