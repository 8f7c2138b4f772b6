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
from dfs_control.model.codes import encoding_on
from dfs_control.model.conditions import Conditions
from dfs_control.model.neighbours import Simulated, coupling_table, flipping_spins
from dfs_control.model.noise import OUNoise, sources_on
from dfs_control.model.sequences import Pulse, Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.ensemble import LIMITS, Method, ensemble_mean
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.relaxation import relaxation_rates
from dfs_control.solvers.shared.repeats import find_blocks

NOTABLE = 1e-3  # a bound above this is worth a warning where the caller has stated no tolerance
_ALWAYS_AFFORDABLE = 4  # spins
_AFFORDABLE_SECONDS = 30.0  # for all the flipping spins together, and a third of it for each cluster of the bound
_SECONDS_A_UNITARY = 1e-9  # times d³
_SECONDS_A_SLICE = 4e-9  # times d³, for each logical operator, with the passes that check it
_TOGETHER = 2.0  # the factor on the sum over clusters
_CLUSTER_TOL = 0.03  # of a cluster's bound without the sequence


def _seconds(part: Simulated, sequence: Sequence, conditions: Conditions) -> float:
    """A rough and fixed model of the cost, so that the choice made with it is reproducible."""
    system = part.system
    cases = len(part.patterns or [0]) * len(conditions.rf_scales)
    if not (conditions.noise or system.relaxes):
        steps = sum(stop - start + 2 * math.log2(repeats) for start, stop, repeats in find_blocks(sequence.steps))
        return cases * steps * _SECONDS_A_UNITARY * 8**system.spins
    rf_turns = sum(step.amplitude_hz * step.duration for step in sequence.steps if isinstance(step, Pulse))
    slices = len(sequence) + 3 * (rf_turns + max(map(abs, system.shifts_hz)) * sequence.duration)
    operators = encoding_on(system, part.code).logical ** 2
    return cases * slices * operators * _SECONDS_A_SLICE * 8**system.spins


def _if_affordable(
    part: Simulated, spins: list[int], sequence: Sequence, conditions: Conditions, method: Method, seconds: float
) -> Simulated | None:
    total = part.system.spins + len(spins)
    if total > LIMITS[method.name][0]:
        return None
    larger = part.including(spins)
    fits = method.fits(total, encoding_on(larger.system, larger.code))
    if fits and (total <= _ALWAYS_AFFORDABLE or _seconds(larger, sequence, conditions) <= seconds):
        return larger
    return None


def with_flipping_spins(
    part: Simulated, sequence: Sequence, conditions: Conditions, method: Method, repeats: int = 1
) -> Simulated:
    """The spins to simulate: with all those whose flips matter, or with none of them if that costs too much."""
    spins = flipping_spins(part.molecule) if part.patterns else []
    return (spins and _if_affordable(part, spins, sequence, conditions, method, _AFFORDABLE_SECONDS / repeats)) or part


def _only_relaxing(molecule: SpinSystem, t1_on: list[int], t2_on: list[int]) -> SpinSystem:
    def kept(times: tuple[float, ...] | None, spins: list[int]) -> tuple[float, ...] | None:
        return tuple(time if k in spins else math.inf for k, time in enumerate(times)) if times else None

    return replace(molecule, t1=kept(molecule.t1, t1_on), t2=kept(molecule.t2, t2_on))


def _greatest_harm(change_hz: Array, duration: float) -> float:
    """Of one flip that changes the driven spins' shifts by so much. Its first order cancels with the opposite flip."""
    return min(2.0, (2 * math.pi * np.abs(change_hz).sum() * duration) ** 2 / 2)


class _Clusters:
    """The effect of each small cluster of undriven spins on the channel of a static ensemble."""

    def __init__(self, part: Simulated, sequence: Sequence, conditions: Conditions) -> None:
        self.part = part
        self.sequence = sequence
        self.noise = conditions.noise
        self.rf_scales = conditions.rf_scales
        self.table = coupling_table(part.molecule)
        self.driven = list(part.molecule.driven_spins)
        self.simulated = cache(self._simulated)

    def _simulated(self, system: SpinSystem, patterns: tuple, noise: tuple[OUNoise, ...], tol: float) -> tuple:
        """Equivalent clusters have equal arguments here, and are simulated once."""
        extra = range(len(self.driven), system.spins)
        part = Simulated(system, self.part.system, self.part.code).including(extra)._replace(patterns=dict(patterns))
        conditions = Conditions(noise, self.rf_scales, patterns=part.patterns)
        mean = ensemble_mean(part, self.sequence, conditions, Method(tol=tol))
        return mean.superoperator, mean.error

    def _measured(self, molecule: SpinSystem, spins: list[int], noise: list[OUNoise], most: float) -> float:
        """The change in the channel when these spins are free to flip, if that can be simulated; else `most`."""
        part, conditions = self.part._replace(molecule=molecule), Conditions(noise, self.rf_scales)
        larger = _if_affordable(part, spins, self.sequence, conditions, Method(), _AFFORDABLE_SECONDS / 3)
        if larger is None or not larger.patterns or not part.patterns:
            return most
        try:
            free, error = self.simulated(
                larger.system, tuple(larger.patterns.items()), tuple(noise), _CLUSTER_TOL * most
            )
        except TooLarge:
            return most
        static, _ = self.simulated(molecule.select(self.driven), tuple(part.patterns.items()), (), 1.0)
        return min(most, float(np.linalg.norm(free - static, axis=0).max()) + error)

    def of_t1(self, spin: int) -> float:
        molecule, duration = self.part.molecule, self.sequence.duration
        flips = duration * relaxation_rates(molecule)[0][spin] / 2
        most = flips * _greatest_harm(self.table[spin, self.driven], duration)
        return self._measured(_only_relaxing(molecule, [spin], []), [spin], [], most) if most else 0.0

    def _noise_between(self, a: int, b: int) -> list[OUNoise]:
        """The part of the noise that the two spins do not share, as noise on the first of them."""
        weights = ((source, source.weights) for source in self.noise if source.weights)
        differences = ((source, w[a] - w[b]) for source, w in weights if len(w) == self.part.molecule.spins)
        on_driven = (0.0,) * len(self.driven)
        return [replace(source, weights=(*on_driven, size, 0.0)) for source, size in differences if size]

    def of_flip_flop(self, a: int, b: int) -> float:
        """Without the sequence, the chance of a flip-flop is bounded by integrating its amplitude by parts."""
        molecule, duration = self.part.molecule, self.sequence.duration
        difference_hz = np.delete(self.table[a] - self.table[b], [a, b])
        noise = self._noise_between(a, b)
        on_pair = sources_on(molecule.select([*self.driven, a, b]), noise) if len(self.driven) <= 8 and noise else []
        dephasing = relaxation_rates(molecule)[1][[a, b]].sum() * duration
        dephasing += sum(source.largest_variance(duration) for source in on_pair)
        amplitude = math.pi * abs(self.table[a, b]) * duration
        gap_hz = abs(molecule.shifts_hz[a] - molecule.shifts_hz[b])
        if gap_hz:
            modulation = 2 + math.pi * np.abs(difference_hz).sum() * duration + math.sqrt(2 * dephasing)
            amplitude = min(amplitude, abs(self.table[a, b]) / (2 * gap_hz) * modulation)
        most = min(1.0, amplitude**2) * _greatest_harm(
            self.table[a, self.driven] - self.table[b, self.driven], duration
        )
        return self._measured(_only_relaxing(molecule, [], [a, b]), [a, b], noise, most) if most else 0.0


def static_error(part: Simulated, sequence: Sequence, conditions: Conditions) -> float:
    """A bound on the error in a channel from leaving undriven spins static. The noise is that on the whole molecule."""
    spins = flipping_spins(part.molecule) if part.patterns and not part.spectators else []
    if not spins:
        return 0.0
    clusters = _Clusters(part, sequence, conditions)
    pairs = [(a, b) for a, b, _, isotropic in part.molecule.acting_couplings() if isotropic and a in spins]
    effects = [*map(clusters.of_t1, spins), *(clusters.of_flip_flop(a, b) for a, b in pairs)]
    return min(1.0, _TOGETHER * sum(effects))


def static_warning(error: float, tol: float = NOTABLE) -> str:
    if error <= tol:
        return ""
    return (
        "the undriven nuclei are too many to simulate, so they are taken to be static; their flips may change a "
        f"fidelity by {error:.0e}"
    )
