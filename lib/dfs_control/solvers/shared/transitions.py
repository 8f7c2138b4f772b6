"""The fastest transition frequency of the spins, which sets how finely a solver must sample a step."""

from __future__ import annotations

import math

import numpy as np

from dfs_control.model.noise import Source
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import EPS
from dfs_control.solvers.shared.steps import Drive

_RINGING_RADIANS = 2.0  # the most that the decay of a transient counts for, in a piece that `split_transients` has cut


def _commutes_with_delays(system: SpinSystem, sources: list[Source]) -> bool:
    """Whether the relaxation and all the noise commute with the internal Hamiltonian."""
    if system.relaxes and system.couplings_hz:
        return False
    # A diagonal generator commutes with H if it has the same value on any two states that H connects.
    rows, columns = np.nonzero(system.hamiltonian)
    return all(
        np.abs(source.generator[rows] - source.generator[columns]).max(initial=0) <= 8 * EPS * source.spread
        for source in sources
    )


class FastestTransition:
    """How fast the noise generators and the relaxation turn in the toggling frame."""

    def __init__(self, system: SpinSystem, sources: list[Source]) -> None:
        self.lowest_shift_hz = min(system.shifts_hz)
        self.highest_shift_hz = max(system.shifts_hz)
        couplings = system.couplings_hz.items()
        # The largest sum of the couplings of any one spin.
        self.coupling_hz = max(sum(abs(hz) for pair, hz in couplings if k in pair) for k in range(system.spins))
        self.commutes = _commutes_with_delays(system, sources)

    def of_spins(self, drive: Drive) -> float:
        """The fastest single-spin or flip-flop transition in rad/s; 0 if the generators stand still."""
        if drive.offset_hz:
            rf_hz = drive.amplitude_hz + abs(drive.transient_hz)
        else:  # the field moves in a straight line, from its first value to the steady one
            rf_hz = max(drive.amplitude_hz, abs(drive.amplitude_hz + drive.transient_hz))
        if not rf_hz and self.commutes:
            return 0.0
        detuning_hz = max(self.highest_shift_hz - drive.offset_hz, drive.offset_hz - self.lowest_shift_hz)
        nutation_hz = math.hypot(rf_hz, detuning_hz) if rf_hz else 0.0
        flip_flop_hz = 0.0 if self.commutes else self.highest_shift_hz - self.lowest_shift_hz
        return 2 * math.pi * (max(nutation_hz, flip_flop_hz) + self.coupling_hz)

    def __call__(self, drive: Drive) -> float:
        """`of_spins` plus the decay rate of a probe's transient, for a method that samples the RF in time."""
        if not drive.transient_hz:
            return self.of_spins(drive)
        decay_rate = 1 / max(drive.ring_time, drive.duration / _RINGING_RADIANS)
        return self.of_spins(drive) + decay_rate
