"""How far each setting of an experiment may be off before it spoils a gate."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.conditions import Conditions
from dfs_control.model.neighbours import simulated
from dfs_control.model.probe import through_probe
from dfs_control.model.sequences import Pulse, Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.average import warn_if_unplayable
from dfs_control.solvers.ensemble import Method
from dfs_control.solvers.other_nuclei import static_error, static_warning, with_flipping_spins
from dfs_control.solvers.shared.repeats import block_propagators, find_blocks
from dfs_control.solvers.shared.steps import Exponentials, check_fit
from dfs_control.solvers.shared.threads import each_case, one_thread

_PRECISION = 0.01  # of each tolerance, relative
_LARGEST_STEP = 8.0  # factor between two trials; the error is periodic far out, and a leap could pass its first rise
_MOST_TRIALS = 40
_SERIES_SHARE = 1e-3  # of √added_error, that all the steps together may lose to the probe's truncated series
_WIDEST_HZ = 1e5  # a shift, a coupling or the carrier that may be off by so much does not matter
_LONGEST_TIME = 1.0  # s; the same for a delay
# How far a careful lab is off, in each unit. These round figures are our estimate, and only rank unlike quantities.
_USUAL_MISS = {"Hz": 1.0, "s": 0.1e-6, "": 0.01, "rad": math.radians(1)}


class _Quantity(NamedTuple):
    """Something that may be off."""

    name: str
    unit: str  # "Hz", "s", "rad", or "" for a fraction
    error: Callable[[float], float]  # the gate's error when it is off by so much
    first_trial: float
    largest: float  # beyond this, nothing more is tried
    lowest: float = -math.inf  # it cannot be off by more than this downwards


@dataclass(frozen=True, eq=False, repr=False)
class Tolerances(Mapping[str, float]):
    """A mapping from each quantity to how far it may be off, in Hz, seconds, radians or as a fraction.

    The tightest come first, as measured against what a careful lab achieves.
    """

    limits: dict[str, float]
    units: dict[str, str]
    error: float  # without noise or relaxation, when nothing is off
    added_error: float

    def __getitem__(self, name: str) -> float:
        return self.limits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.limits)

    def __len__(self) -> int:
        return len(self.limits)

    def _rows(self) -> list[list[str]]:
        rows = [["", "may be off by", "a careful lab"]]
        for name, limit in self.items():
            unit = self.units[name]
            rows.append([name, _in_lab_units(limit, unit), _in_lab_units(_USUAL_MISS[unit], unit)])
        return rows

    def _caption(self) -> str:
        return f"Each alone adds {self.added_error:.0e} to the noise-free error of {self.error:.1e}; tightest first."

    def __repr__(self) -> str:
        width = max(map(len, self))
        return "\n".join([self._caption(), *(f"{name:{width}} {a:>18} {b:>15}" for name, a, b in self._rows())])

    def _repr_html_(self) -> str:
        return html.table_html(self._caption(), self._rows())


def _in_lab_units(value: float, unit: str) -> str:
    if value == math.inf:
        return "any amount"
    if unit == "rad":
        return f"{float(f'{math.degrees(value):.2g}'):g}°"
    if unit == "":
        return f"{float(f'{100 * value:.2g}'):g} % ({20 * math.log10(1 + value):.2g} dB)"
    rounded = float(f"{value:.2g}")
    return f"{rounded:g} Hz" if unit == "Hz" and rounded < 1e3 else html.quantity(rounded, unit)


class _Experiment:
    """A gate in a lab, without noise or relaxation, whose error can be worked out with one thing changed."""

    def __init__(
        self, molecule: SpinSystem, sequence: Sequence, gate: ArrayLike, code: Code | None, lab: Spectrometer
    ) -> None:
        self.molecule = molecule
        self.code = code
        self.lab = lab
        static = simulated(molecule, code)
        self.programmed = lab.rounded(static.sequence(sequence))
        # The search simulates the gate some hundred times, so it can afford only a cheap molecule whole.
        self.part = with_flipping_spins(static, self.programmed, Conditions(spectrometer=lab), Method(), repeats=100)
        self.start = encoding_on(self.part.system, self.part.code)
        self.target = self.start.after(gate)
        self.scales = Conditions(spectrometer=lab).rf_scales
        self.played = self._at_each_scale(self.programmed, lab.ring_time)

    def _at_each_scale(self, programmed: Sequence, ring_time: float) -> list[Sequence]:
        return [through_probe(programmed.scaled(scale), ring_time) for scale in self.scales]

    def evolutions(
        self, molecule: SpinSystem, played: list[Sequence], accuracy: float
    ) -> list[tuple[float, SpinSystem, Array]]:
        """The weight, the system and the unitary of each RF scale and each state of the other nuclei."""
        part = simulated(molecule, self.code)
        if self.part.spectators:
            part = part.including(self.part.spectators)
        members = []
        for case in Conditions(patterns=part.patterns).cases(part.system):
            for weight, sequence in zip(self.scales.values(), played, strict=True):
                exponentials = Exponentials(case.system, sequence, accuracy=accuracy)
                unitary = block_propagators(exponentials, sequence, find_blocks(sequence.steps))[0]
                members.append((case.weight * weight, case.system, unitary))
        return members


class _Changes:
    """The error of an experiment as a function of how far each quantity is off."""

    def __init__(self, experiment: _Experiment, added_error: float) -> None:
        self.experiment = experiment
        self.added_error = added_error
        self.accuracy = _SERIES_SHARE * math.sqrt(added_error) / max(1, len(experiment.programmed))
        self.nominal = experiment.evolutions(experiment.molecule, experiment.played, self.accuracy)
        self.error = self._error(self.nominal)

    def _error(self, members: list[tuple[float, SpinSystem, Array]]) -> float:
        start, target = self.experiment.start, self.experiment.target
        return 1 - sum(weight * float(target.overlaps(unitary @ start.states)) for weight, _, unitary in members)

    def _on_molecule(self, molecule: SpinSystem) -> float:
        return self._error(self.experiment.evolutions(molecule, self.experiment.played, self.accuracy))

    def _on_rf(self, programmed: Sequence, ring_time: float) -> float:
        played = self.experiment._at_each_scale(programmed, ring_time)
        return self._error(self.experiment.evolutions(self.experiment.molecule, played, self.accuracy))

    def shifts(self, spins: tuple[int, ...], hz: float) -> float:
        molecule = self.experiment.molecule
        shifts_hz = tuple(shift + hz * (k in spins) for k, shift in enumerate(molecule.shifts_hz))
        return self._on_molecule(replace(molecule, shifts_hz=shifts_hz))

    def coupling(self, pair: tuple[int, int], hz: float) -> float:
        molecule = self.experiment.molecule
        couplings_hz = {**molecule.couplings_hz, pair: molecule.couplings_hz.get(pair, 0) + hz}
        return self._on_molecule(replace(molecule, couplings_hz=couplings_hz))

    def power(self, fraction: float) -> float:
        return self._on_rf(self.experiment.programmed.scaled(1 + fraction), self.experiment.lab.ring_time)

    def ring_time(self, time: float) -> float:
        return self._on_rf(self.experiment.programmed, self.experiment.lab.ring_time + time)

    def amplifier(self, gain: float = 0.0, phase: float = 0.0) -> float:
        """Its gain and its phase change by so much at full scale, and elsewhere as the square of the amplitude."""
        programmed, lab = self.experiment.programmed, self.experiment.lab

        def distorted(pulse: Pulse) -> Pulse:
            load = (pulse.amplitude_hz / (lab.peak_hz or programmed.peak_hz)) ** 2
            amplitude_hz = pulse.amplitude_hz * max(0.0, 1 + gain * load)
            return Pulse(pulse.duration, amplitude_hz, pulse.phase + phase * load, pulse.offset_hz)

        return self._on_rf(Sequence(distorted(s) if isinstance(s, Pulse) else s for s in programmed), lab.ring_time)

    def delay(self, time: float, *, before: bool) -> float:
        """Free evolution is added to one end of the sequence, or taken from it if the time is negative."""
        members = []
        for weight, system, unitary in self.nominal:
            energies, vectors = np.linalg.eigh(system.hamiltonian)
            free = (vectors * np.exp(-1j * energies * time)) @ vectors.T
            members.append((weight, system, unitary @ free if before else free @ unitary))
        return self._error(members)

    def quantities(self) -> Iterator[_Quantity]:
        """Each first trial is a change that could cost about the added error, if the gate did nothing against it."""
        molecule, programmed = self.experiment.molecule, self.experiment.programmed
        driven, labels = molecule.driven_spins, molecule.labels
        angle = math.sqrt(self.added_error)
        hz = angle / (math.pi * programmed.duration) if programmed.duration else _WIDEST_HZ
        fastest_hz = max(1.0, programmed.peak_hz, *(abs(molecule.shifts_hz[k]) for k in driven))
        time = angle / (2 * math.pi * fastest_hz)

        yield _Quantity("carrier", "Hz", partial(self.shifts, driven), hz, _WIDEST_HZ)
        for k in driven:
            yield _Quantity(f"shift {labels[k]}", "Hz", partial(self.shifts, (k,)), hz, _WIDEST_HZ)
        for a, b, _, _ in molecule.acting_couplings():
            if a in driven or b in driven:
                yield _Quantity(
                    f"coupling {labels[a]}-{labels[b]}", "Hz", partial(self.coupling, (a, b)), hz, _WIDEST_HZ
                )
        yield _Quantity("delay", "s", partial(self.delay, before=True), time, _LONGEST_TIME)
        yield _Quantity("delay after", "s", partial(self.delay, before=False), time, _LONGEST_TIME)
        yield _Quantity("power", "", self.power, angle / 2, 1.0)
        if programmed.peak_hz:
            ring_time = self.experiment.lab.ring_time
            longest = 1 / (math.pi * molecule.spins * programmed.peak_hz)  # a jump then gives a phase of a radian
            yield _Quantity("ring time", "s", self.ring_time, time, longest, lowest=-ring_time)
            yield _Quantity("amplifier gain", "", lambda gain: self.amplifier(gain=gain), angle / 2, 1.0)
            yield _Quantity("amplifier phase", "rad", lambda phase: self.amplifier(phase=phase), angle / 2, math.pi)


def _next_trial(size: float, up: float, down: float, allowed: float) -> float:
    """Where the parabola through the added errors at -size, 0 and size reaches `allowed`, on its worse side."""
    slope = abs(up - down) / 2
    curvature = max(0.0, (up + down) / 2)
    factor = 2 * allowed / max(allowed / _LARGEST_STEP, slope + math.sqrt(slope**2 + 4 * curvature * allowed))
    if up + down < 0:  # no parabola opens upwards
        factor = allowed / max(allowed / _LARGEST_STEP, up, down)
    return size * min(_LARGEST_STEP, factor)


def _tolerance(quantity: _Quantity, nominal_error: float, allowed: float) -> float:
    """The size at which the worse direction first adds `allowed`; inf if the largest size does not."""
    safe, unsafe = 0.0, math.inf
    size = min(quantity.first_trial, quantity.largest)
    last_step = math.inf
    for _ in range(_MOST_TRIALS):
        up = quantity.error(size) - nominal_error
        down = quantity.error(max(-size, quantity.lowest)) - nominal_error
        if -size < quantity.lowest:  # there is no third point for a parabola
            up = down = max(up, down)
        if max(up, down) > allowed:
            unsafe = size
        elif size < quantity.largest:
            safe = size
        else:
            return math.inf
        trial = min(_next_trial(size, up, down, allowed), quantity.largest)
        step = abs(math.log(trial / size))
        if step < _PRECISION and trial < quantity.largest:
            return trial
        if safe and unsafe < math.inf and (not safe < trial < unsafe or step > last_step / 2):
            trial = math.sqrt(safe * unsafe)  # the parabolas do not close in, so bisect
        if unsafe < safe * (1 + _PRECISION):
            return safe
        size, last_step = trial, step
    message = f"the tolerance of the {quantity.name} did not converge; it is at least that given"
    warnings.warn(message, AccuracyWarning, stacklevel=2)
    return safe


@one_thread()
def tolerances(
    system: SpinSystem,
    sequence: Sequence,
    gate: ArrayLike,
    code: Code | None = None,
    *,
    spectrometer: Spectrometer | None = None,
    added_error: float = 1e-3,
) -> Tolerances:
    """How far each quantity alone may be off, in either direction, before it adds `added_error` to a gate's error.

    That error is without noise or relaxation, on the spectrometer and averaged over its RF profile. The keys are:

    - "carrier", "shift C1" and "coupling C1-C2", in Hz;
    - "power", as a fraction of the RF amplitude;
    - "delay" (before the shape), "delay after" and "ring time", in seconds;
    - "amplifier gain" and "amplifier phase": their change at full scale, as a fraction and in radians. Both are taken
      to grow as the square of the amplitude.

    Each is good to about 1 %. One that does not matter is inf. The last three need a finite pulse.

    >>> import dfs_control as dfs
    >>> pulse = dfs.Sequence([dfs.Pulse(25e-6, 10e3)])
    >>> round(tolerances(dfs.SpinSystem([0]), pulse, dfs.pauli_rotation("x", np.pi / 2))["power"], 3)
    0.04
    """
    check_fit(system, sequence)
    if not 1e-10 <= check.finite("added_error", added_error) < 1:
        raise check.refuse("added_error", "at least 1e-10 and less than 1", added_error)
    lab = Spectrometer() if spectrometer is None else check.instance("spectrometer", spectrometer, Spectrometer)
    experiment = _Experiment(replace(system, t1=None, t2=None), sequence, gate, code, lab)
    warn_if_unplayable(sequence, spectrometer)
    from_flips = static_warning(static_error(experiment.part, experiment.programmed, Conditions()), added_error)
    if from_flips:
        warnings.warn(from_flips, AccuracyWarning, stacklevel=3)
    changes = _Changes(experiment, added_error)
    quantities = list(changes.quantities())
    search = partial(_tolerance, nominal_error=changes.error, allowed=added_error)
    limits = dict(zip((q.name for q in quantities), each_case(experiment.part.system)(search, quantities), strict=True))
    units = {quantity.name: quantity.unit for quantity in quantities}
    ranked = sorted(limits, key=lambda name: limits[name] / _USUAL_MISS[units[name]])
    return Tolerances({name: limits[name] for name in ranked}, units, max(0.0, changes.error), added_error)
