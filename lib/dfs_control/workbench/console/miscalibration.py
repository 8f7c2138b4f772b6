"""The noise-free error of a gate when one quantity of the experiment is off, such as a shift or the RF power."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from dfs_control.model.operators import spins_in
from dfs_control.model.sequences import Sequence
from dfs_control.model.targets import Gate, target_of
from dfs_control.nmr.dynamics import SpinDynamics
from dfs_control.nmr.experiment import MoleculeExperiment
from dfs_control.nmr.exponentials import RFSegment, rf_segment
from dfs_control.nmr.molecule import moved
from dfs_control.nmr.probe import through_probe
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.ringdown import precision_lost
from dfs_control.solvers.noise_free import noise_free_fidelity, unitaries_by_case
from dfs_control.solvers.shared.linalg import evolution

_SERIES_SHARE = 1e-3  # of √added_error; all the steps together may lose so much to the probe's truncated series
_EXPECTED_SIMULATIONS = 100  # of the gate, in the search for all its tolerances
_MAX_FREQUENCY_HZ = 1e5  # the largest deviation of a shift, a coupling or the carrier that is tried
_MAX_DELAY = 1.0  # s; the same for a delay
_MAX_FRACTION = 1.0  # an amplitude cannot fall by more than all of it


class Deviation(NamedTuple):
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


class Miscalibrated:
    """A gate on a spectrometer, without noise or relaxation. Each `with_` method is its error with one quantity off.

    `added_error` is the rise in the error that is to be resolved. It sets the accuracy of the propagators.
    """

    def __init__(self, experiment: MoleculeExperiment, gate: Gate, added_error: float) -> None:
        self.molecule = experiment.system
        self.gate = gate
        self.spectrometer = experiment.conditions.spectrometer
        self.programmed = self.spectrometer.rounded(experiment.sequence)
        rf_scales = experiment.conditions.rf_scales
        self.highest_scale = max(rf_scales) or 1.0
        # The RF is played once, at the highest scale, and the other scales are copies of that.
        self._as_played = replace(
            experiment,
            sequence=self.spectrometer._played(self.programmed, self.highest_scale),
            spectrometer=None,
            rf_scales={scale / self.highest_scale: weight for scale, weight in rf_scales.items()},
            repeats=_EXPECTED_SIMULATIONS,
        )
        self._step_accuracy = _SERIES_SHARE * math.sqrt(added_error) / max(1, len(self.programmed))
        self.nominal = self._as_played.for_code()
        precision_lost(self._as_played.sequence, spins_in(len(self.nominal.reached)))  # refuses a probe past the limit
        self._unitaries = unitaries_by_case(self.nominal, self._step_accuracy)
        hamiltonians = [
            cast(SpinDynamics, each).system.hamiltonian for _, each in self.nominal.cases for _ in each.weights
        ]
        self._eigensystems = list(map(np.linalg.eigh, hamiltonians))
        self.nominal_error = self.with_delay(0.0, before=True)
        self.energy_range = max(np.ptp(energies) for energies, _ in self._eigensystems)  # rad/s

    def _error(self, **changes: Any) -> float:
        return 1 - noise_free_fidelity(replace(self._as_played, **changes).for_code(), self.gate, self._step_accuracy)

    def relative_power(self, amplitude_hz: float) -> float:
        """The square of an amplitude, over that of the amplifier's full scale."""
        return (amplitude_hz / (self.spectrometer.peak_hz or self.programmed.peak_hz)) ** 2

    def with_shifts(self, spins: tuple[int, ...], hz: float) -> float:
        """The shifts of these spins are higher by `hz`."""
        return self._error(system=moved(self.molecule, hz, spins))

    def with_coupling(self, pair: tuple[int, int], hz: float) -> float:
        """The coupling of this pair of spins is higher by `hz`."""
        couplings_hz = {**self.molecule.couplings_hz, pair: self.molecule.couplings_hz[pair] + hz}
        return self._error(system=replace(self.molecule, couplings_hz=couplings_hz))

    def with_rf(self, name: str, deviation: float) -> float:
        """The "power" or the "ring time" is higher, or the amplifier's gain or phase at full scale.

        Those two change as the square of the amplitude.
        """

        def amplified(pulse: Pulse) -> Pulse:
            at_this_power = deviation * self.relative_power(pulse.amplitude_hz)
            gain = 1 + {"power": deviation, "amplifier gain": at_this_power}.get(name, 0)
            phase = pulse.phase + at_this_power * (name == "amplifier phase")
            return Pulse(
                pulse.duration, self.highest_scale * pulse.amplitude_hz * max(0.0, gain), phase, pulse.offset_hz
            )

        at_probe_input = Sequence(
            amplified(step) if isinstance(step, Pulse) and step.amplitude_hz else step for step in self.programmed
        )
        ring_time = self.spectrometer.ring_time + deviation * (name == "ring time")
        return self._error(sequence=through_probe(at_probe_input, ring_time))

    def with_delay(self, time: float, *, before: bool) -> float:
        """So many seconds of free evolution are added at one end of the sequence, or removed if they are negative."""
        members = []
        for (weight, unitary), (energies, vectors) in zip(self._unitaries, self._eigensystems, strict=True):
            free = evolution(energies, vectors, time)
            members.append((weight, unitary @ free if before else free @ unitary))
        return 1 - target_of(self.nominal.encoding, self.gate).fidelity(members)


def _frequencies(experiment: Miscalibrated) -> Iterator[Deviation]:
    """The carrier, and the shifts and couplings of the driven spins."""
    molecule = experiment.molecule
    driven = molecule.driven_spins
    labels = molecule.labels
    rate = 2 * math.pi * experiment.programmed.duration  # the eigenvalues of I_z and of I·S both span 1
    frequency = partial(Deviation, unit="Hz", rate=rate, largest=_MAX_FREQUENCY_HZ)

    yield frequency("carrier", error=partial(experiment.with_shifts, driven), rate=len(driven) * rate)
    for spin in driven:
        yield frequency(f"shift {labels[spin]}", error=partial(experiment.with_shifts, (spin,)))
    for a, b, _, _ in molecule.acting_couplings():
        if a in driven or b in driven:
            yield frequency(f"coupling {labels[a]}-{labels[b]}", error=partial(experiment.with_coupling, (a, b)))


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


def _timing_and_rf(experiment: Miscalibrated) -> Iterator[Deviation]:
    """The delays at both ends and the RF power, and the probe and the amplifier if there is a finite pulse."""
    for name, before in (("delay", True), ("delay after", False)):
        yield Deviation(name, "s", partial(experiment.with_delay, before=before), experiment.energy_range, _MAX_DELAY)

    peak_hz = experiment.programmed.peak_hz
    pulses = [each for each in map(rf_segment, experiment.programmed) if isinstance(each, RFSegment)]
    range_per_hz = (
        2 * math.pi * len(experiment.molecule.driven_spins) * experiment.highest_scale
    )  # of the RF's eigenvalues

    def of_rf(name: str, unit: str, **limits: float) -> Deviation:
        return Deviation(name, unit, partial(experiment.with_rf, name), **limits)

    turns = sum(each.amplitude_hz * each.duration for each in pulses)
    yield of_rf("power", "", rate=range_per_hz * turns, largest=_MAX_FRACTION)
    if not peak_hz:
        return
    yield of_rf(
        "ring time",
        "s",
        rate=range_per_hz * _total_variation_hz(pulses),
        largest=1
        / (math.pi * experiment.molecule.spins * peak_hz),  # a jump of the RF then gives a phase of one radian
        lowest=-experiment.spectrometer.ring_time,
    )
    loaded = range_per_hz * sum(experiment.relative_power(s.amplitude_hz) * s.amplitude_hz * s.duration for s in pulses)
    yield of_rf("amplifier gain", "", rate=loaded, largest=_MAX_FRACTION)
    # ∂H/∂x itself turns with the phase.
    yield of_rf("amplifier phase", "rad", rate=loaded + experiment.relative_power(peak_hz), largest=math.pi)


def quantities_of(experiment: Miscalibrated) -> list[Deviation]:
    """Everything that may be off."""
    return [*_frequencies(experiment), *_timing_and_rf(experiment)]
