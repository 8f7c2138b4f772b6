"""Does encoding pay? The error of a stored qubit, on a pair at rest and on a bare spin under decoupling.

The pair needs no RF, as collective noise does not touch it, but two spins relax instead of one. The bare spin needs
pulses, and the RF energy limits how many. In both cases the error is what noise, relaxation and uneven RF add to the
known evolution under shifts and couplings. A bare spin is simulated alone, on resonance.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.codes import pair_code
from dfs_control.model.noise import OUNoise
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.nmr import decoupling
from dfs_control.nmr.rf_profile import gauss_quadrature
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.average import average_channel

_TOL = 1e-5  # of each simulation
_RF_NODES = 5  # of the quadrature over the RF profile
_PULSES_IN_A_CYCLE = 8  # of XY8
_MOST_CYCLES = 2048  # in one train; more would take long to build
_THINNINGS = (1, 2, 4, 16)  # the trains that are tried have the most cycles that fit, divided by these
_LONGEST_DUTY = 0.999  # the share of the time that the pulses may fill


class Decoupled(NamedTuple):
    """A bare spin's error in storage, and the train that gives it."""

    error: float
    pulses: int  # of XY8; 0 if it is best to leave the spin alone
    amplitude_hz: float


def encoded_error(pair: SpinSystem, noise: list[OUNoise], time: float) -> float:
    """1 - F of a logical qubit that rests on these two spins for so many seconds."""
    return 1 - average_channel(pair, Sequence([Delay(time)]), noise, pair_code(1), tol=_TOL).fidelity()


def _trains(lab: Spectrometer, time: float) -> list[tuple[int, float]]:
    """The number of pulses and their amplitude in Hz, for some XY8 trains that keep the limits on peak and energy.

    A π pulse of amplitude a lasts 1/2a and has the energy a/2. So the most fit if they are weak and leave no gaps.
    """
    energy = lab.max_energy or math.inf
    peak_hz = lab.peak_hz or math.inf
    most_pulses = 2 * _LONGEST_DUTY * time * min(peak_hz, math.sqrt(energy / time))
    most_cycles = int(min(_MOST_CYCLES, most_pulses / _PULSES_IN_A_CYCLE))
    counts = {_PULSES_IN_A_CYCLE * (most_cycles // thinning) for thinning in _THINNINGS} - {0}
    return [(count, min(peak_hz, 2 * energy / count)) for count in sorted(counts)]


def bare_error(spin: SpinSystem, noise: list[OUNoise], lab: Spectrometer, time: float) -> Decoupled:
    """The least 1 - F of a qubit on this one spin after so many seconds, at rest or under an XY8 train."""
    on_resonance = replace(spin, shifts_hz=(0.0,))
    rf_scales = gauss_quadrature(lab.rf_scales or {1.0: 1.0}, _RF_NODES)
    at_rest = average_channel(on_resonance, Sequence([Delay(time)]), noise, tol=_TOL)
    results = [Decoupled(1 - at_rest.fidelity(), pulses=0, amplitude_hz=0.0)]
    for count, amplitude_hz in _trains(lab, time):
        train = decoupling.xy8(count, time, amplitude_hz=amplitude_hz if amplitude_hz < math.inf else None)
        channel = average_channel(on_resonance, train, noise, rf_scales=rf_scales, tol=_TOL)
        results.append(Decoupled(1 - channel.fidelity(np.eye(2)), count, amplitude_hz))
    return min(results)


def break_even(times: Array, encoded: Array, bare: Array) -> float | None:
    """The time from which the encoded error stays below the bare one, or None if it is not below it in the end."""
    advantage = np.log(np.maximum(bare, _TOL) / np.maximum(encoded, _TOL))
    if advantage[-1] <= 0:
        return None
    if (advantage > 0).all():
        return float(times[0])
    last_loss = np.flatnonzero(advantage <= 0)[-1]
    around = slice(last_loss, last_loss + 2)
    return math.exp(np.interp(0, advantage[around], np.log(times[around])))
