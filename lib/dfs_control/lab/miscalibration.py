"""The noise-free error of a gate when one quantity of the experiment is off, such as a shift or the RF power."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.dynamics import SpinDynamics, encoding_on
from dfs_control.nmr.neighbours import simulated
from dfs_control.nmr.other_nuclei import with_flipping_spins
from dfs_control.nmr.probe import through_probe
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.methods import Method
from dfs_control.solvers.shared.repeats import block_propagators, find_blocks

_SERIES_SHARE = 1e-3  # of √added_error; all the steps together may lose so much to the probe's truncated series
_EXPECTED_SIMULATIONS = 100  # of the gate, in the search for all its tolerances
_MAX_FREQUENCY_HZ = 1e5  # a shift, a coupling or the carrier that may be off by so much does not matter
_MAX_DELAY = 1.0  # s; a delay that may be off by so much does not matter
_MAX_FRACTION = 1.0  # an amplitude cannot fall by more than all of it


class Quantity(NamedTuple):
    """Something that may be off, and the range of deviations to try, in its unit."""

    name: str
    unit: str  # "Hz", "s", "rad", or "" for a fraction
    error: Callable[[float], float]  # the gate's error as a function of the deviation
    first_trial: float  # the size of the deviation to try first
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
        gate: ArrayLike,
        *,
        code: Code | None,
        spectrometer: Spectrometer,
        added_error: float,
    ) -> None:
        self.molecule = molecule
        self.code = code
        self.spectrometer = spectrometer
        self.added_error = added_error
        static_part = simulated(molecule, code)
        self.programmed = spectrometer.rounded(static_part.sequence(sequence))
        conditions = Conditions(spectrometer=spectrometer)
        # The gate is simulated many times, so undriven spins that flip are included only where that is cheap.
        self.part = with_flipping_spins(
            static_part, self.programmed, conditions, Method(), repeats=_EXPECTED_SIMULATIONS
        )
        self._encoding = encoding_on(self.part.system, self.part.code)
        self._target = self._encoding.after(gate)
        self._rf_scales = conditions.rf_scales
        self._played = self._played_at_each_scale(self.programmed, spectrometer.ring_time)
        self._step_accuracy = _SERIES_SHARE * math.sqrt(added_error) / max(1, len(self.programmed))

    def _played_at_each_scale(self, programmed: Sequence, ring_time: float) -> list[Sequence]:
        """The RF that reaches the spins through the probe, for each scale of the RF profile."""
        return [through_probe(programmed.scaled(scale), ring_time) for scale in self._rf_scales]

    def _ensemble(self, molecule: SpinSystem, played: list[Sequence]) -> list[_Member]:
        """The evolution at each RF scale, for each state of the undriven nuclei."""
        part = simulated(molecule, self.code)
        if self.part.spectators:
            part = part.including(self.part.spectators)
        members = []
        for case in Conditions(patterns=part.patterns).cases(part.system):
            for rf_weight, sequence in zip(self._rf_scales.values(), played, strict=True):
                dynamics = SpinDynamics(case.system, sequence)
                unitaries = dynamics.unitaries(accuracy=self._step_accuracy)
                unitary = block_propagators(dynamics, unitaries, find_blocks(sequence.steps))[0]
                members.append(_Member(case.weight * rf_weight, case.system, unitary))
        return members

    @cached_property
    def _nominal_ensemble(self) -> list[_Member]:
        return self._ensemble(self.molecule, self._played)

    def _mean_error(self, ensemble: list[_Member]) -> float:
        weighted_fidelities = []
        for member in ensemble:
            final_states = member.unitary @ self._encoding.weighted
            weighted_fidelities.append(member.weight * float(self._target.overlaps(final_states)))
        return 1 - sum(weighted_fidelities)

    def _error_on_molecule(self, molecule: SpinSystem) -> float:
        return self._mean_error(self._ensemble(molecule, self._played))

    def _error_of_rf(self, programmed: Sequence, ring_time: float) -> float:
        played = self._played_at_each_scale(programmed, ring_time)
        return self._mean_error(self._ensemble(self.molecule, played))

    def nominal_error(self) -> float:
        """The error when nothing is off."""
        return self._mean_error(self._nominal_ensemble)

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
        return self._error_of_rf(self.programmed.scaled(1 + fraction), self.spectrometer.ring_time)

    def error_with_ring_time(self, time: float) -> float:
        """The probe's ring time is longer by so many seconds."""
        return self._error_of_rf(self.programmed, self.spectrometer.ring_time + time)

    def error_with_amplifier(self, *, gain: float = 0.0, phase: float = 0.0) -> float:
        """The amplifier's gain and phase change as the square of the amplitude, by so much at full scale."""
        full_scale_hz = self.spectrometer.peak_hz or self.programmed.peak_hz

        def distorted(pulse: Pulse) -> Pulse:
            relative_power = (pulse.amplitude_hz / full_scale_hz) ** 2
            amplitude_hz = pulse.amplitude_hz * max(0.0, 1 + gain * relative_power)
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


def _frequencies(experiment: Experiment, angle: float) -> Iterator[Quantity]:
    """The carrier, and the shifts and couplings of the driven spins."""
    molecule = experiment.molecule
    driven = molecule.driven_spins
    labels = molecule.labels
    duration = experiment.programmed.duration
    first_trial_hz = angle / (math.pi * duration) if duration else _MAX_FREQUENCY_HZ
    frequency = partial(Quantity, unit="Hz", first_trial=first_trial_hz, largest=_MAX_FREQUENCY_HZ)

    yield frequency("carrier", error=partial(experiment.error_with_shifts, driven))
    for spin in driven:
        yield frequency(f"shift {labels[spin]}", error=partial(experiment.error_with_shifts, (spin,)))
    for a, b, _, _ in molecule.acting_couplings():
        if a in driven or b in driven:
            yield frequency(f"coupling {labels[a]}-{labels[b]}", error=partial(experiment.error_with_coupling, (a, b)))


def _timing_and_rf(experiment: Experiment, angle: float) -> Iterator[Quantity]:
    """The delays at both ends and the RF power, and the probe and the amplifier if there is a finite pulse."""
    molecule = experiment.molecule
    peak_hz = experiment.programmed.peak_hz
    largest_shift_hz = max(abs(molecule.shifts_hz[spin]) for spin in molecule.driven_spins)
    fastest_hz = max(1.0, peak_hz, largest_shift_hz)
    time = partial(Quantity, unit="s", first_trial=angle / (2 * math.pi * fastest_hz))
    fraction = partial(Quantity, unit="", first_trial=angle / 2, largest=_MAX_FRACTION)

    yield time("delay", error=partial(experiment.error_with_delay, before=True), largest=_MAX_DELAY)
    yield time("delay after", error=partial(experiment.error_with_delay, before=False), largest=_MAX_DELAY)
    yield fraction("power", error=experiment.error_with_power)
    if not peak_hz:
        return
    yield time(
        "ring time",
        error=experiment.error_with_ring_time,
        largest=1 / (math.pi * molecule.spins * peak_hz),  # a jump of the RF then gives a phase of one radian
        lowest=-experiment.spectrometer.ring_time,
    )
    yield fraction("amplifier gain", error=lambda gain: experiment.error_with_amplifier(gain=gain))
    yield Quantity(
        "amplifier phase",
        unit="rad",
        error=lambda phase: experiment.error_with_amplifier(phase=phase),
        first_trial=angle / 2,
        largest=math.pi,
    )


def quantities_of(experiment: Experiment) -> list[Quantity]:
    """Everything that may be off.

    Each first trial is a deviation that could cost about the added error, if the gate were not at all robust to it.
    """
    angle = math.sqrt(experiment.added_error)  # an unwanted rotation costs about the square of its angle
    return [*_frequencies(experiment, angle), *_timing_and_rf(experiment, angle)]
