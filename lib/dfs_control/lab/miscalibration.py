"""The noise-free error of a gate when one quantity of the experiment is off, such as a shift or the RF power."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.sequences import Sequence
from dfs_control.model.targets import Gate, target_of
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.dynamics import SpinDynamics, encoding_on
from dfs_control.nmr.exponentials import RFSegment, rf_segment
from dfs_control.nmr.neighbours import simulated
from dfs_control.nmr.other_nuclei import with_flipping_spins
from dfs_control.nmr.probe import through_probe
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.ringdown import precision_lost
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.methods import Method
from dfs_control.solvers.shared.repeats import block_propagators, find_blocks

_SERIES_SHARE = 1e-3  # of √added_error; all the steps together may lose so much to the probe's truncated series
_EXPECTED_SIMULATIONS = 100  # of the gate, in the search for all its tolerances
_MAX_FREQUENCY_HZ = 1e5  # the largest deviation of a shift, a coupling or the carrier that is tried
_MAX_DELAY = 1.0  # s; the same for a delay
_MAX_FRACTION = 1.0  # an amplitude cannot fall by more than all of it


class Quantity(NamedTuple):
    """Something that may be off, and the range of deviations to try, in its unit.

    A deviation x changes the Hamiltonian H(t). `rate` bounds the integral over time of the range of the eigenvalues
    of ∂H/∂x. No two states gain phase against each other faster, so it is the highest frequency of the error in x.
    """

    name: str
    unit: str  # "Hz", "s", "rad", or "" for a fraction
    error: Callable[[float], float]  # the gate's error as a function of the deviation
    rate: float  # in radians for each unit of the deviation
    largest: float  # no larger deviation is tried
    lowest: float = -math.inf  # the most negative deviation that is possible


class _Member(NamedTuple):
    """One member of the ensemble: one RF scale, with one state of the undriven nuclei."""

    weight: float
    system: SpinSystem
    unitary: Array  # of the whole sequence, of shape (d, d)


class Experiment:
    """A gate on a spectrometer, without noise or relaxation. Each `error_with_` method changes one quantity.

    `added_error` is the rise in the error that is to be resolved. It sets the accuracy of the propagators.
    """

    def __init__(
        self,
        molecule: SpinSystem,
        sequence: Sequence,
        gate: Gate,
        *,
        code: Code | None,
        spectrometer: Spectrometer,
        added_error: float,
    ) -> None:
        self.molecule = molecule
        self.code = code
        self.spectrometer = spectrometer
        static_part = simulated(molecule, code)
        self.programmed = spectrometer.rounded(static_part.sequence(sequence))
        conditions = Conditions(spectrometer=spectrometer)
        # The gate is simulated many times, so undriven spins that flip are included only where that is cheap.
        self.part = with_flipping_spins(
            static_part, self.programmed, conditions, Method(), repeats=_EXPECTED_SIMULATIONS
        )
        self._target = target_of(encoding_on(self.part.system, self.part.code), gate)
        self.highest_scale = max(conditions.rf_scales) or 1.0
        self._relative_scales = {scale / self.highest_scale: weight for scale, weight in conditions.rf_scales.items()}
        self._at_probe_input = self.programmed.scaled(self.highest_scale)
        self._played = through_probe(self._at_probe_input, spectrometer.ring_time)
        precision_lost(self._played, self.part.system.spins)  # it refuses a probe that is past the limit
        self._step_accuracy = _SERIES_SHARE * math.sqrt(added_error) / max(1, len(self.programmed))

    def _ensemble(self, molecule: SpinSystem, played: Sequence) -> list[_Member]:
        """The evolution at each RF scale, for each state of the undriven nuclei. `played` is at the highest scale."""
        part = simulated(molecule, self.code)
        if self.part.spectators:
            part = part.including(self.part.spectators)
        members = []
        blocks = find_blocks(played.steps)
        for case in Conditions(patterns=part.patterns).cases(part.system):
            dynamics = SpinDynamics(case.system, played, rf_scales=self._relative_scales)
            at_each_scale = block_propagators(dynamics, dynamics.unitaries(accuracy=self._step_accuracy), blocks)
            for rf_weight, unitary in zip(dynamics.weights, cycle(at_each_scale)):  # without steps there is only one
                members.append(_Member(case.weight * rf_weight, case.system, unitary))
        return members

    @cached_property
    def _nominal_ensemble(self) -> list[_Member]:
        return self._ensemble(self.molecule, self._played)

    def _mean_error(self, ensemble: list[_Member]) -> float:
        return 1 - self._target.fidelity((member.weight, member.unitary) for member in ensemble)

    def _error_on_molecule(self, molecule: SpinSystem) -> float:
        return self._mean_error(self._ensemble(molecule, self._played))

    def _error_of_rf(self, at_probe_input: Sequence, ring_time: float) -> float:
        played = through_probe(at_probe_input, ring_time)
        return self._mean_error(self._ensemble(self.molecule, played))

    def nominal_error(self) -> float:
        """The error when nothing is off."""
        return self._mean_error(self._nominal_ensemble)

    def energy_range(self) -> float:
        """The largest difference of two energies without RF, in rad/s."""
        return max(float(np.ptp(np.linalg.eigvalsh(member.system.hamiltonian))) for member in self._nominal_ensemble)

    def relative_power(self, amplitude_hz: float) -> float:
        """The square of an amplitude, over that of the amplifier's full scale."""
        full_scale_hz = self.spectrometer.peak_hz or self.programmed.peak_hz
        return (amplitude_hz / full_scale_hz) ** 2

    def error_with_shifts(self, spins: tuple[int, ...], hz: float) -> float:
        """The shifts of these spins are higher by `hz`."""
        shifts_hz = list(self.molecule.shifts_hz)
        for spin in spins:
            shifts_hz[spin] += hz
        return self._error_on_molecule(replace(self.molecule, shifts_hz=tuple(shifts_hz)))

    def error_with_coupling(self, pair: tuple[int, int], hz: float) -> float:
        """The coupling of this pair of spins is higher by `hz`."""
        couplings_hz = dict(self.molecule.couplings_hz)
        couplings_hz[pair] = couplings_hz.get(pair, 0) + hz
        return self._error_on_molecule(replace(self.molecule, couplings_hz=couplings_hz))

    def error_with_power(self, fraction: float) -> float:
        """Every RF amplitude is higher by this fraction."""
        return self._error_of_rf(self._at_probe_input.scaled(1 + fraction), self.spectrometer.ring_time)

    def error_with_ring_time(self, time: float) -> float:
        """The probe's ring time is longer by so many seconds."""
        return self._error_of_rf(self._at_probe_input, self.spectrometer.ring_time + time)

    def error_with_amplifier(self, *, gain: float = 0.0, phase: float = 0.0) -> float:
        """The amplifier's gain and phase change as the square of the amplitude, by so much at full scale."""

        def distorted(pulse: Pulse) -> Pulse:
            relative_power = self.relative_power(pulse.amplitude_hz)
            amplitude_hz = self.highest_scale * pulse.amplitude_hz * max(0.0, 1 + gain * relative_power)
            return Pulse(pulse.duration, amplitude_hz, pulse.phase + phase * relative_power, pulse.offset_hz)

        amplified = Sequence(distorted(step) if isinstance(step, Pulse) else step for step in self.programmed)
        return self._error_of_rf(amplified, self.spectrometer.ring_time)

    def error_with_delay(self, time: float, *, before: bool) -> float:
        """So many seconds of free evolution are added at one end of the sequence, or removed if they are negative."""
        members = []
        for weight, system, unitary in self._nominal_ensemble:
            energies, eigenvectors = np.linalg.eigh(system.hamiltonian)  # which is real, so they are too
            free_evolution = (eigenvectors * np.exp(-1j * energies * time)) @ eigenvectors.T
            delayed = unitary @ free_evolution if before else free_evolution @ unitary
            members.append(_Member(weight, system, delayed))
        return self._mean_error(members)


def _frequencies(experiment: Experiment) -> Iterator[Quantity]:
    """The carrier, and the shifts and couplings of the driven spins."""
    molecule = experiment.molecule
    driven = molecule.driven_spins
    labels = molecule.labels
    rate = 2 * math.pi * experiment.programmed.duration  # the eigenvalues of I_z and of I·S both span 1
    frequency = partial(Quantity, unit="Hz", rate=rate, largest=_MAX_FREQUENCY_HZ)

    yield frequency("carrier", error=partial(experiment.error_with_shifts, driven), rate=len(driven) * rate)
    for spin in driven:
        yield frequency(f"shift {labels[spin]}", error=partial(experiment.error_with_shifts, (spin,)))
    for a, b, _, _ in molecule.acting_couplings():
        if a in driven or b in driven:
            yield frequency(f"coupling {labels[a]}-{labels[b]}", error=partial(experiment.error_with_coupling, (a, b)))


def _total_variation_hz(segments: list[RFSegment]) -> float:
    """The length of the path of the complex RF amplitude. It bounds ∫ |∂y/∂ring_time| dt, for the RF y at the spins."""
    length_hz = 0.0
    field_hz = 0j
    for segment in segments:
        swept = 2 * math.pi * segment.offset_hz * segment.duration
        jump_hz = cmath.rect(segment.amplitude_hz, segment.phase) - field_hz
        length_hz += abs(jump_hz) + segment.amplitude_hz * abs(swept)
        field_hz = cmath.rect(segment.amplitude_hz, segment.phase + swept)
    return length_hz


def _timing_and_rf(experiment: Experiment) -> Iterator[Quantity]:
    """The delays at both ends and the RF power, and the probe and the amplifier if there is a finite pulse."""
    molecule = experiment.molecule
    peak_hz = experiment.programmed.peak_hz
    segments = [each for each in map(rf_segment, experiment.programmed) if isinstance(each, RFSegment)]
    driven_count = len(experiment.part.system.driven_spins)
    range_per_hz = 2 * math.pi * driven_count * experiment.highest_scale  # of the RF's eigenvalues
    turns = sum(each.amplitude_hz * each.duration for each in segments)
    delay = partial(Quantity, unit="s", rate=experiment.energy_range(), largest=_MAX_DELAY)

    yield delay("delay", error=partial(experiment.error_with_delay, before=True))
    yield delay("delay after", error=partial(experiment.error_with_delay, before=False))
    yield Quantity(
        "power", unit="", error=experiment.error_with_power, rate=range_per_hz * turns, largest=_MAX_FRACTION
    )
    if not peak_hz:
        return
    yield Quantity(
        "ring time",
        unit="s",
        error=experiment.error_with_ring_time,
        rate=range_per_hz * _total_variation_hz(segments),
        largest=1 / (math.pi * molecule.spins * peak_hz),  # a jump of the RF then gives a phase of one radian
        lowest=-experiment.spectrometer.ring_time,
    )
    loaded_turns = sum(experiment.relative_power(s.amplitude_hz) * s.amplitude_hz * s.duration for s in segments)
    yield Quantity(
        "amplifier gain",
        unit="",
        error=lambda gain: experiment.error_with_amplifier(gain=gain),
        rate=range_per_hz * loaded_turns,
        largest=_MAX_FRACTION,
    )
    yield Quantity(
        "amplifier phase",
        unit="rad",
        error=lambda phase: experiment.error_with_amplifier(phase=phase),
        rate=range_per_hz * loaded_turns + experiment.relative_power(peak_hz),  # ∂H/∂x itself turns with the phase
        largest=math.pi,
    )


def quantities_of(experiment: Experiment) -> list[Quantity]:
    """Everything that may be off."""
    return [*_frequencies(experiment), *_timing_and_rf(experiment)]
