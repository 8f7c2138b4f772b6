"""Undriven spins that can flip: simulate them where that is affordable, or else bound the error of leaving them static.

The bound is a cluster expansion. Each flip-flop pair, and each spin with a T₁, is simulated alone with the driven
spins under the user's sequence. Twice the sum of their effects is taken to cover what they do together.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import OUNoise, dephases_spins
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.dynamics import encoding_on
from dfs_control.nmr.ensemble import ensemble_mean
from dfs_control.nmr.neighbours import Simulated, coupling_table, flipping_spins
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.relaxation import relaxation_rates
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.methods import LIMITS, Method
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.repeats import find_blocks

NOTABLE = 1e-3  # a bound above this is worth a warning where the caller has stated no tolerance
_ALWAYS_AFFORDABLE_SPINS = 4  # so few spins are simulated whatever the cost model says
_AFFORDABLE_SECONDS = 30.0  # for simulating all the flipping spins together
_CLUSTER_SECONDS = _AFFORDABLE_SECONDS / 3  # for simulating each cluster of the bound
_SECONDS_PER_UNITARY = 1e-9  # times d³
_SECONDS_PER_SLICE = 4e-9  # times d³, for each logical operator, including the passes that check convergence
_SLICES_PER_TURN = 3  # as in the first pass of the exact method
_CLUSTER_SUM_MARGIN = 2.0  # the factor on the sum over clusters, which covers what they do together
_CLUSTER_TOL = 0.03  # the accuracy of a cluster's simulation, as a share of its bound for any sequence


def _estimated_seconds(part: Simulated, sequence: Sequence, conditions: Conditions) -> float:
    """A rough model of the cost of a simulation. It is fixed, so that the choice made with it is reproducible."""
    system = part.system
    d_cubed = 8**system.spins
    patterns = len(part.patterns) if part.patterns else 1
    cases = patterns * len(conditions.rf_scales)
    if not (conditions.noise or system.relaxes):
        products = sum(stop - start + 2 * math.log2(repeats) for start, stop, repeats in find_blocks(sequence.steps))
        return cases * products * _SECONDS_PER_UNITARY * d_cubed
    rf_turns = sum(step.amplitude_hz * step.duration for step in sequence.steps if isinstance(step, Pulse))
    shift_turns = max(map(abs, system.shifts_hz)) * sequence.duration
    slices = len(sequence) + _SLICES_PER_TURN * (rf_turns + shift_turns)
    operators = encoding_on(system, part.code).logical ** 2
    return cases * slices * operators * _SECONDS_PER_SLICE * d_cubed


def _if_affordable(
    part: Simulated, spins: list[int], sequence: Sequence, conditions: Conditions, method: Method, seconds: float
) -> Simulated | None:
    """`part` with these undriven spins added, or None if that is past the method's limits or the time allowed."""
    total = part.system.spins + len(spins)
    if 2**total > LIMITS[method.name].dimension:
        return None
    larger = part.including(spins)
    if not method.fits(encoding_on(larger.system, larger.code)):
        return None
    if total <= _ALWAYS_AFFORDABLE_SPINS or _estimated_seconds(larger, sequence, conditions) <= seconds:
        return larger
    return None


def with_flipping_spins(
    part: Simulated, sequence: Sequence, conditions: Conditions, method: Method, repeats: int = 1
) -> Simulated:
    """The spins to simulate: with all those whose flips matter, or with none of them if that costs too much.

    `repeats` is the number of simulations that the caller will run, which share the time allowed.
    """
    spins = flipping_spins(part.molecule) if part.patterns else []
    if not spins:
        return part
    larger = _if_affordable(part, spins, sequence, conditions, method, _AFFORDABLE_SECONDS / repeats)
    return part if larger is None else larger


def _only_relaxing(molecule: SpinSystem, *, t1_on: list[int], t2_on: list[int]) -> SpinSystem:
    """The molecule with T₁ and T₂ kept only on the given spins."""

    def kept(times: tuple[float, ...] | None, spins: list[int]) -> tuple[float, ...] | None:
        if not times:
            return None
        return tuple(time if k in spins else math.inf for k, time in enumerate(times))

    return replace(molecule, t1=kept(molecule.t1, t1_on), t2=kept(molecule.t2, t2_on))


def _error_of_one_flip(change_hz: Array, duration: float) -> float:
    """A bound on the error from one flip that changes the shifts of the driven spins by `change_hz`.

    It is second order in the phase, because the first order cancels against that of the opposite flip.
    """
    phase = 2 * math.pi * np.abs(change_hz).sum() * duration
    return min(2.0, phase**2 / 2)


class _Clusters:
    """The effect of each small cluster of undriven spins on the channel of a static ensemble."""

    def __init__(self, part: Simulated, sequence: Sequence, conditions: Conditions) -> None:
        self.part = part
        self.sequence = sequence
        self.noise = conditions.noise
        self.rf_scales = conditions.rf_scales
        self.couplings_hz = coupling_table(part.molecule)
        self.driven = list(part.molecule.driven_spins)
        # Equivalent clusters give equal arguments, so they are simulated only once.
        self.channel = cache(self._channel)

    def _channel(
        self, system: SpinSystem, patterns: tuple, noise: tuple[OUNoise, ...], tol: float
    ) -> tuple[Array, float]:
        """The superoperator on the driven spins and its error. `system` has the driven spins, then the cluster."""
        cluster = range(len(self.driven), system.spins)
        part = Simulated(system, self.part.system, self.part.code).including(cluster)
        part = part._replace(patterns=dict(patterns))
        conditions = Conditions(noise, self.rf_scales, patterns=part.patterns)
        mean = ensemble_mean(part, self.sequence, conditions, Method(tol=tol))
        return mean.superoperator, mean.error

    def _measured_effect(self, molecule: SpinSystem, spins: list[int], noise: list[OUNoise], bound: float) -> float:
        """The change in the channel when these spins are free to flip, or `bound` if that cannot be simulated."""
        part = self.part._replace(molecule=molecule)
        conditions = Conditions(noise, self.rf_scales)
        larger = _if_affordable(part, spins, self.sequence, conditions, Method(), _CLUSTER_SECONDS)
        if larger is None or not larger.patterns or not part.patterns:
            return bound
        try:
            flipping, error = self.channel(
                larger.system, tuple(larger.patterns.items()), noise=tuple(noise), tol=_CLUSTER_TOL * bound
            )
        except TooLarge:
            return bound
        static, _ = self.channel(molecule.select(self.driven), tuple(part.patterns.items()), noise=(), tol=1.0)
        change = float(np.linalg.norm(flipping - static, axis=0).max())
        return min(bound, change + error)

    def t1_effect(self, spin: int) -> float:
        """The effect of the flips that T₁ causes in one undriven spin."""
        molecule = self.part.molecule
        duration = self.sequence.duration
        t1_rates, _ = relaxation_rates(molecule)
        flips = duration * t1_rates[spin] / 2
        bound = flips * _error_of_one_flip(self.couplings_hz[spin, self.driven], duration)
        if not bound:
            return 0.0
        return self._measured_effect(_only_relaxing(molecule, t1_on=[spin], t2_on=[]), [spin], noise=[], bound=bound)

    def _differential_noise(self, a: int, b: int) -> list[OUNoise]:
        """The noise that spins a and b do not share, as noise on a. Its weights are for the driven spins, a and b."""
        on_driven = (0.0,) * len(self.driven)
        noise = []
        for source in filter(dephases_spins, self.noise):
            if source.weights and len(source.weights) == self.part.molecule.spins:
                difference = source.weights[a] - source.weights[b]
                if difference:
                    noise.append(replace(source, weights=(*on_driven, difference, 0.0)))
        return noise

    def _dephasing(self, a: int, b: int, noise: list[OUNoise]) -> float:
        """How far T₂ and the differential noise dephase spin a against spin b over the sequence, in rad²."""
        molecule = self.part.molecule
        duration = self.sequence.duration
        _, t2_rates = relaxation_rates(molecule)
        dephasing = t2_rates[[a, b]].sum() * duration
        for source in noise:
            assert source.weights
            dephasing += (source._rms * source.weights[-2] * duration) ** 2 / max(1.0, duration / source.tau_c / 2)
        return dephasing

    def _flip_flop_probability(self, a: int, b: int, noise: list[OUNoise]) -> float:
        """A bound on the probability that spins a and b exchange their states, whatever the sequence.

        The amplitude grows no faster than πJt. If the shifts differ, integrating it by parts gives a second bound: J
        over twice that difference, times all that modulates the phase between the two spins.
        """
        shifts_hz = self.part.molecule.shifts_hz
        duration = self.sequence.duration
        coupling_hz = abs(self.couplings_hz[a, b])
        amplitude = math.pi * coupling_hz * duration
        gap_hz = abs(shifts_hz[a] - shifts_hz[b])
        if gap_hz:
            differences_hz = np.delete(self.couplings_hz[a] - self.couplings_hz[b], [a, b])
            from_neighbours = math.pi * np.abs(differences_hz).sum() * duration
            modulation = 2 + from_neighbours + math.sqrt(2 * self._dephasing(a, b, noise))
            amplitude = min(amplitude, coupling_hz / (2 * gap_hz) * modulation)
        return min(1.0, amplitude**2)

    def flip_flop_effect(self, a: int, b: int) -> float:
        """The effect of the flip-flops between two undriven spins."""
        noise = self._differential_noise(a, b)
        change_hz = self.couplings_hz[a, self.driven] - self.couplings_hz[b, self.driven]
        bound = self._flip_flop_probability(a, b, noise) * _error_of_one_flip(change_hz, self.sequence.duration)
        if not bound:
            return 0.0
        molecule = _only_relaxing(self.part.molecule, t1_on=[], t2_on=[a, b])
        return self._measured_effect(molecule, [a, b], noise, bound)


def static_error(part: Simulated, sequence: Sequence, conditions: Conditions) -> float:
    """A bound on the error in a channel from leaving undriven spins static. The noise is that on the whole molecule."""
    spins = flipping_spins(part.molecule) if part.patterns and not part.spectators else []
    if not spins:
        return 0.0
    clusters = _Clusters(part, sequence, conditions)
    effects = [clusters.t1_effect(spin) for spin in spins]
    for a, b, _, isotropic in part.molecule.acting_couplings():
        if isotropic and a in spins:
            effects.append(clusters.flip_flop_effect(a, b))
    return min(1.0, _CLUSTER_SUM_MARGIN * sum(effects))


def static_warning(error: float, tol: float = NOTABLE) -> str:
    """The warning for a `static_error` of this size, or "" if it is within `tol`."""
    if error <= tol:
        return ""
    return (
        "the undriven nuclei are too many to simulate, so they are taken to be static; their flips may change a "
        f"fidelity by {error:.0e}"
    )
