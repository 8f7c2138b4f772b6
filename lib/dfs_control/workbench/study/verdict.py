"""What the study says on whether encoding pays: one gate and then a time in storage, encoded or on bare spins."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import count, groupby, pairwise, product

from dfs_control.model.noise import OUNoise
from dfs_control.model.quantities import quantity, rounded
from dfs_control.nmr.relaxation import pauli_rates
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.workbench.study import storage
from dfs_control.workbench.study.arrangement import Arrangement
from dfs_control.workbench.study.command import option

_LONGEST = 10.0  # s; no longer storage is considered
_USELESS = 0.7  # nor any in which the encoded qubits relax by more than this exponent, which costs about 0.4
_BRACKET = 1.11  # the most ratio of the ends of a bracket; that of neighbouring numbers of two digits is up to 1.1
_DEPENDS_ON = (
    "It pays only if the collective noise that decoupling cannot remove costs a bare spin more than the encoded gate "
    "and the second spin's relaxation cost the pair."
)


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


def bracketed(holds: Callable[[float], bool], times: list[float]) -> dict[float, bool]:
    """Whether something holds at each of these rising times, and at more that bisect each change; in order of time."""
    tried = {time: holds(time) for time in times}
    for low, high in pairwise(times):
        while tried[low] != tried[high] and high > _BRACKET * low:
            middle = rounded(math.sqrt(low * high), 2)
            tried[middle] = holds(middle)
            if tried[middle] == tried[low]:
                low = middle
            else:
                high = middle
    return dict(sorted(tried.items()))


class Contest:
    """The encoded qubits after their gate, against bare spins that get an ideal gate and share the RF energy."""

    def __init__(
        self, spins: Arrangement, noise: list[OUNoise], lab: Spectrometer, gate_name: str, gate_error: float
    ) -> None:
        self.pairs = [spins.system.select([2 * qubit, 2 * qubit + 1]) for qubit in range(spins.qubits)]
        self.bare = spins.system.select(_bare_spins(spins, gate_name))
        self.noise = noise
        self.lab = replace(lab, max_energy=lab.max_energy and lab.max_energy / spins.qubits)
        self.gate_error = gate_error
        self.bare_gate_error = _bare_gate_error(gate_name, self.bare)

    def encoded_error(self, time: float) -> float:
        """The error after the gate and so many seconds at rest."""
        return _in_turn(self.gate_error, *(storage.encoded_error(pair, self.noise, time) for pair in self.pairs))

    def pays(self, time: float) -> bool:
        """Whether the bare spins lose more in this time of storage, by more than the simulations' accuracy."""
        to_beat = self.encoded_error(time) + storage.TOL
        error = self.bare_gate_error
        for spin in range(self.bare.spins):
            # The last spin needs only a train that keeps the bare spins ahead, which saves trying the others.
            good_enough = to_beat - error if spin == self.bare.spins - 1 else 0.0
            stored = storage.bare_error(self.bare.select([spin]), self.noise, self.lab, time, good_enough=good_enough)
            error = _in_turn(error, stored.error)
        return error > to_beat

    def times(self) -> list[float]:
        """Storage times a factor of two apart, from one that is too short for encoding to pay.

        A spin at rest loses at most Ω²t²/4 + γt, where Ω is the rms of the noise and γ the sum of its Pauli rates. No
        time matters in which that is less than the bare gate's lead. A time is left out if more pulses fit into it than
        can be simulated, since the rival would be weakened.
        """
        variance = sum((2 * math.pi * source.rms_hz) ** 2 for source in self.noise)
        bare_rate = pauli_rates(self.bare).sum()
        lead = max(self.gate_error - self.bare_gate_error, storage.TOL)
        encoded_rate = sum(pauli_rates(pair).sum() for pair in self.pairs)
        time = rounded(_USELESS / max(encoded_rate, _USELESS / _LONGEST), 2)
        while storage.pulses_that_fit(self.lab, time) > storage.MOST_PULSES:
            time = rounded(time / 2, 2)
        times = [time]
        while self.bare.spins * variance * time**2 / 4 + bare_rate * time > lead:
            time = rounded(time / 2, 2)
            times.insert(0, time)
        return times


def _stretches(tried: dict[float, bool]) -> str:
    """Each stretch of storage times in which encoding pays, with what bounds it on either side."""
    runs = [[quantity(time, "s") for time in run] for _, run in groupby(tried, key=tried.__getitem__)]
    before = ["the shortest tried", *(f"not at {run[-1]}" for run in runs)]
    after = [*(f"not at {run[0]}" for run in runs[1:]), "the longest tried"]
    first = 0 if tried[min(tried)] else 1
    return " and ".join(
        f"from {runs[k][0]} ({before[k]}) to {runs[k][-1]} ({after[k]})" for k in range(first, len(runs), 2)
    )


def rf_limits(lab: Spectrometer) -> str:
    """The limits on the peak and on any energy, in words."""
    energy = f" and {lab.max_energy:.3g} Hz²·s" if lab.max_energy else ""
    return quantity(lab._most_hz, "Hz") + energy


def missing_singlets(spins: Arrangement) -> str:
    """A warning for each nearly equivalent pair that has no singlet lifetime; "" if there is none."""
    system = spins.system
    names = []
    for a, name in zip(count(0, 2), spins.pair_names):
        gap_hz = abs(system.shifts_hz[a] - system.shifts_hz[a + 1])
        if gap_hz < abs(system.couplings_hz.get((a, a + 1), 0)) and (a, a + 1) not in system.singlet_times:
            names.append(name)
    if not names:
        return ""
    return (
        f"The spins of {' and '.join(names)} are nearly equivalent, so their singlet may outlive T₁ many times over. "
        "Here each spin relaxes alone, so the answer on storage may be far too pessimistic. Measure the singlet's "
        "lifetime, with SLIC or M2S, and give it in the molecule's file as singlet_times, or in a row T_S."
    )


def does_encoding_pay(
    spins: Arrangement, noise: list[OUNoise], lab: Spectrometer, gate_name: str, gate_error: float, *, guessed: bool
) -> str:
    """A few sentences. They give no verdict if the noise is `guessed`, or if a paired spin lacks its T₁ or T₂."""
    unknown = spins.unknown_lifetimes(2 * spins.qubits)
    to_measure = [unknown] if unknown else []
    if guessed:
        to_measure.append(f"the noise: a free decay and CPMG trains at several spacings, for {option('decays')}")
    no_verdict = f"No verdict on encoding. {_DEPENDS_ON} So measure {', and '.join(to_measure)}."
    if guessed:
        return no_verdict

    contest = Contest(spins, noise, lab, gate_name, gate_error)
    tried = bracketed(contest.pays, contest.times())
    wins = [time for time, pays in tried.items() if pays]
    when = "at any time of storage that was tried"
    if wins:
        error = contest.encoded_error(wins[0])
        when = f"for storage {_stretches(tried)}. At {quantity(wins[0], 's')} its error is {error:.2g}"
    if unknown:
        finding = f"{no_verdict} With that relaxation left out, the code would {'' if wins else 'not '}lead {when}."
    else:
        finding = f"With this gate and noise, encoding {'pays' if wins else 'does not pay'} {when}."
    return (
        f"{finding} The rival is bare {' and '.join(contest.bare.labels)}, with an ideal gate, at rest or under XY8 "
        f"with all the pulses that fit within {rf_limits(lab)}, or a half, a quarter and so on. Times from "
        f"{quantity(min(tried), 's')} to {quantity(max(tried), 's')} were tried, about a factor of 2 apart."
    )
