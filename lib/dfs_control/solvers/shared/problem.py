"""What every averaging method is given, and what it gives back."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding
from dfs_control.model.noise import Source
from dfs_control.model.probe import Ringing, split_transients
from dfs_control.model.sequences import Pulse, Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import EPS
from dfs_control.solvers.shared.relaxation import relaxation_rounding
from dfs_control.solvers.shared.repeats import block_propagators, find_blocks
from dfs_control.solvers.shared.ringdown import precision_lost
from dfs_control.solvers.shared.steps import Exponentials
from dfs_control.solvers.shared.transitions import FastestTransition

MAX_SECONDS = 900.0  # a run whose cost model says more than this is not started


class TooLarge(ValueError):
    """The problem is past a stated limit of the method."""


class Allowance:
    """The seconds that a caller grants one average, as the methods' cost models count them."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.left = seconds
        self.limited = seconds < math.inf

    def spend(self, seconds: float) -> None:
        """Take these seconds from those that are left, or raise TooLarge if there are too few."""
        if seconds > self.left:
            raise TooLarge("it would take longer than the time allowed")
        self.left -= seconds


def _unitary_rounding(system: SpinSystem, sequence: Sequence) -> float:
    """What double precision loses in the propagator. It grows with the steps, the radians and the transients."""
    hamiltonian_norm = float(np.abs(system.hamiltonian).sum(axis=1).max())
    rf_radians = sum(
        math.pi * system.spins * (step.amplitude_hz + abs(step.offset_hz)) * step.duration
        for step in sequence.steps
        if isinstance(step, Pulse)
    )
    radians = hamiltonian_norm * sequence.duration + rf_radians
    return 16 * EPS * (16 + len(sequence) + radians + precision_lost(sequence, system.spins))


class Problem:
    """A checked system, sequence, noise and code.

    The exact method averages over `rf_scales`, which map factors of at most 1 to weights that sum to 1. The other
    methods take one RF scale at a time. `seconds` is the computing time that the caller allows.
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
        self.system = system
        self.sequence = sequence
        self.sources = sources
        self.encoding = encoding
        self.allowance = Allowance(seconds)
        self.rf_scales = rf_scales or {1.0: 1.0}
        self.d, self.m = encoding.states.shape  # the dimensions of the whole space and of the code
        self.blocks = find_blocks(sequence.steps)
        self.fastest_transition = FastestTransition(system, sources)
        self.exponentials = Exponentials(system, sequence)
        self.rounding = _unitary_rounding(system, sequence) + relaxation_rounding(system, sequence.duration)

    @cached_property
    def ring_time(self) -> float:
        """The probe's ring time in seconds, or 0 if no step rings."""
        return next((step.ring_time for step in self.sequence.steps if isinstance(step, Ringing)), 0.0)

    def with_split_transients(self) -> Problem:
        """The same problem with each transient cut into steps of its own, for a method that samples the RF in time."""
        split = copy.copy(self)
        if self.ring_time:
            split.sequence = split_transients(self.sequence)
            split.blocks = find_blocks(split.sequence.steps)
        return split

    @cached_property
    def unitary(self) -> Array:
        """The d×d propagator of the whole sequence, without noise or relaxation."""
        return block_propagators(self.exponentials, self.sequence, self.blocks)[0]

    @property
    def noise_free(self) -> Encoding:
        """Where the code's states go without noise."""
        return self.encoding.evolved(self.unitary)


class Solution(NamedTuple):
    """The result of an averaging method."""

    superoperator: Array
    error: float
    warning: str = ""  # why the result is not as good as asked for
    kraus: Array | None = None  # some of the sampled evolutions
