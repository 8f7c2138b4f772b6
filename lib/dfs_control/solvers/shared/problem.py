"""What every averaging method is given, and what it gives back."""

import math
from functools import cached_property
from typing import NamedTuple

from ..._checks import Array
from ...encoding import Encoding
from ...noise import Source
from ...probe import Ringing
from ...sequences import Sequence
from ...spins import SpinSystem
from .repeats import block_propagators, find_blocks
from .steps import Exponentials, Tempo, rounding_error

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
    """A checked system, sequence, noise and code at one RF scale."""

    def __init__(
        self,
        system: SpinSystem,
        sequence: Sequence,
        sources: list[Source],
        encoding: Encoding,
        seconds: float = math.inf,
    ) -> None:
        self.allowance = Allowance(seconds)
        self.system, self.sequence, self.sources, self.encoding = system, sequence, sources, encoding
        self.d, self.m = encoding.states.shape
        self.blocks = find_blocks(sequence.steps)
        self.tempo = Tempo(system, sources)
        self.exponentials = Exponentials(system, sequence)
        self.rounding = rounding_error(system, sequence)

    @cached_property
    def rings(self) -> bool:
        return any(isinstance(step, Ringing) for step in self.sequence.steps)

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
    trouble: str = ""  # why the result is not as good as asked for
    kraus: Array | None = None  # some of the sampled evolutions
