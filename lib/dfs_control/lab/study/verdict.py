"""The study's sentence on whether encoding pays: one gate and then a time in storage, encoded or on bare spins."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product

import numpy as np

from dfs_control.lab import storage
from dfs_control.lab.study.arrangement import Arrangement
from dfs_control.model.html import quantity
from dfs_control.model.noise import OUNoise
from dfs_control.nmr.relaxation import pauli_rates
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem

_LONGEST = 10.0  # s; no longer storage is considered
_USELESS = 0.7  # nor any in which the encoded qubits relax by more than this exponent, which costs about 0.4
_TIMES = np.geomspace(1e-3, 1, 10)  # the storage times that are simulated, as shares of the longest


def _bare_spins(spins: Arrangement, gate_name: str) -> list[int]:
    """One spin of each pair: those with the strongest coupling for a cz, and otherwise those that relax least."""
    system = spins.system
    rates = pauli_rates(system).sum(axis=1)
    choices = list(product(*([2 * qubit, 2 * qubit + 1] for qubit in range(spins.qubits))))
    if gate_name == "cz":
        return list(max(choices, key=lambda choice: abs(system.couplings_hz.get((choice[0], choice[1]), 0))))
    return list(min(choices, key=lambda choice: rates[list(choice)].sum()))


def _bare_gate_error(gate_name: str, bare: SpinSystem) -> float:
    """What an ideal bare gate loses: nothing for a rotation, and for a cz the relaxation in the time 1/2J."""
    if gate_name != "cz":
        return 0.0
    return -math.expm1(-pauli_rates(bare).sum() / (2 * abs(bare.couplings_hz[0, 1])))


def _in_turn(*errors: float) -> float:
    """The error of independent parts, whose fidelities multiply."""
    return 1 - math.prod(1 - error for error in errors)


def _two_digits(time: float) -> str:
    return quantity(time, "s", digits=2)


def does_encoding_pay(
    spins: Arrangement, noise: list[OUNoise], lab: Spectrometer, gate_name: str, gate_error: float
) -> str:
    """One sentence. The bare spins get an ideal gate, and share the spectrometer's RF energy for their decoupling."""
    qubits = range(spins.qubits)
    pairs = [spins.system.select([2 * qubit, 2 * qubit + 1]) for qubit in qubits]
    bare = spins.system.select(_bare_spins(spins, gate_name))
    shared_lab = replace(lab, max_energy=lab.max_energy and lab.max_energy / spins.qubits)
    relaxation_rate = float(sum(pauli_rates(pair).sum() for pair in pairs))
    times = _TIMES * _USELESS / max(relaxation_rate, _USELESS / _LONGEST)

    encoded_errors = []
    bare_errors = []
    for time in times:
        at_rest = [storage.encoded_error(pair, noise, time) for pair in pairs]
        decoupled = [storage.bare_error(bare.select([qubit]), noise, shared_lab, time).error for qubit in qubits]
        encoded_errors.append(_in_turn(gate_error, *at_rest))
        bare_errors.append(_in_turn(_bare_gate_error(gate_name, bare), *decoupled))
    start = storage.break_even(times, np.array(encoded_errors), np.array(bare_errors))

    rival = f"bare {' and '.join(bare.labels)}, with an ideal gate and the best XY8 decoupling within the RF limits"
    if start is None:
        return f"Encoding does not pay here: {rival}, would lose less, with up to {_two_digits(times[-1])} of storage."
    error_by_then = np.interp(start, times, encoded_errors)
    return (
        f"Encoding pays from a storage time of {_two_digits(start)} between gates on, by when the error is "
        f"{error_by_then:.2g}; before that, {rival}, would lose less."
    )
