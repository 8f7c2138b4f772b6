"""Undriven nuclei: which of them must be simulated, and the static ensemble of shifts that stands for the rest.

Their couplings to the driven spins are weak, and no pulse turns them. A spin that keeps its σz = ±1 only shifts each
spin that it couples to by ±J/2. It may not keep it, though: T₁ flips it, and so does a flip-flop with a like neighbour.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.noise import Noise, OUNoise, noise_list, weights_on
from dfs_control.model.nuclei import TWO_CHANNELS
from dfs_control.model.sequences import Rotation, Sequence
from dfs_control.model.spins import SpinSystem

MAX_PATTERNS = 256  # different sets of shifts
WHOLE_UP_TO = 4  # spins; with a code on all of so small a system, the channel is on all of it too

Patterns = dict[tuple[float, ...], float]  # from the shift of each simulated spin, in Hz, to its probability


def coupling_table(system: SpinSystem) -> Array:
    """J in Hz between each two spins, or 0 if they are decoupled; shape (spins, spins)."""
    table = np.zeros((system.spins, system.spins))
    for a, b, hz, _ in system.acting_couplings():
        table[a, b] = table[b, a] = hz
    return table


def without_other_nuclei(system: SpinSystem) -> SpinSystem:
    """The system with every undriven nucleus decoupled."""
    return replace(system, decoupled=tuple(set(system.nuclei or ()) - {system.driven}))


def _patterns(system: SpinSystem, kept: list[int]) -> Patterns:
    patterns: Patterns = {(0.0,) * len(kept): 1.0}
    for couplings_hz in np.delete(coupling_table(system), kept, axis=0)[:, kept]:
        split: Patterns = defaultdict(float)
        first_like: dict[tuple[float, ...], tuple[float, ...]] = {}  # sums that differ only by rounding are one
        for shifts_hz, weight in patterns.items():
            for sign in (-1, 1):
                moved_hz = shifts_hz + sign * couplings_hz / 2
                split[first_like.setdefault(tuple(moved_hz.round(11)), tuple(moved_hz.tolist()))] += weight / 2
        patterns = dict(split)
        if len(patterns) > MAX_PATTERNS:
            raise ValueError(
                f"the undriven nuclei shift the driven spins in more than {MAX_PATTERNS} different ways; declare some "
                "decoupled, or leave the far ones out with SpinSystem.select"
            )
    return patterns


def _flip_flop_clusters(system: SpinSystem) -> list[list[int]]:
    """The undriven spins, in groups that isotropic couplings join."""
    cluster_of = {k: {k} for k in range(system.spins) if k not in system.driven_spins}
    for a, b, _, isotropic in system.acting_couplings():
        if isotropic and a in cluster_of:
            joined = cluster_of[a] | cluster_of[b]
            cluster_of.update(dict.fromkeys(joined, joined))
    return [sorted(cluster) for k, cluster in cluster_of.items() if k == min(cluster)]


def flipping_spins(system: SpinSystem) -> list[int]:
    """The undriven spins whose flips the driven ones can feel, directly or through each other.

    Flip-flops keep a cluster's total σz. So they are not felt if all its spins have the same couplings, as in a methyl
    group. T₁ is felt unless those couplings are zero.
    """
    table, waiting = coupling_table(system), _flip_flop_clusters(system)
    flipping: list[int] = []

    def is_felt(cluster: list[int]) -> bool:
        couplings_hz = table[np.ix_(cluster, [*system.driven_spins, *flipping])]
        has_t1 = bool(system.t1) and any(system.t1[k] < math.inf for k in cluster if system.t1)
        return bool(couplings_hz.any() if has_t1 else (couplings_hz != couplings_hz[0]).any())

    while felt := [cluster for cluster in waiting if is_felt(cluster)]:
        waiting = [cluster for cluster in waiting if cluster not in felt]
        flipping += [k for cluster in felt for k in cluster]
    return sorted(flipping)


def _on_driven_spins(system: SpinSystem, code: Code) -> Code | None:
    """The code without the undriven spins, if they are nothing but gauge to it."""
    driven, logical = system.driven_spins, code.dimension // code.gauge
    others = [k for k in range(system.spins) if k not in driven]
    tensor = code.isometry.reshape(*[2] * system.spins, logical, code.gauge)
    blocks = np.moveaxis(tensor, others, range(len(others))).reshape(2 ** len(others), -1, code.gauge)
    columns, sizes, _ = np.linalg.svd(blocks[0], full_matrices=False)  # for the first state of the undriven spins
    columns = columns[:, sizes > 0.5]
    outside = np.abs(blocks - columns @ (columns.conj().T @ blocks)).max()
    if columns.shape[1] * len(blocks) != code.gauge or outside > check.ISOMETRY_TOLERANCE:
        return None
    return Code(math.sqrt(logical) * columns.reshape(2 ** len(driven), -1), gauge=columns.shape[1])


class Simulated(NamedTuple):
    """The spins of a molecule that are simulated, and the code on them.

    `patterns` is None if those are the molecule as it stands. Otherwise they are the driven spins, followed by any
    `spectators`: undriven spins that start fully mixed, and are traced out at the end.
    """

    molecule: SpinSystem
    system: SpinSystem
    code: Code | None
    patterns: Patterns | None = None
    spectators: tuple[int, ...] = ()

    def including(self, spectators: Iterable[int]) -> Simulated:
        """With these undriven spins simulated, and the others static."""
        assert self.code and not self.spectators
        spectators = tuple(spectators)
        kept, states = [*self.molecule.driven_spins, *spectators], 2 ** len(spectators)
        code = Code(np.kron(self.code.isometry, np.eye(states)), gauge=self.code.gauge * states)
        return Simulated(self.molecule, self.molecule.select(kept), code, _patterns(self.molecule, kept), spectators)

    @property
    def reference(self) -> SpinSystem:
        """The system whose noise-free evolution a channel is compared with. Nuclei that are only gauge are an error."""
        only_gauge = self.code and self.system.gamma_ratios and _on_driven_spins(self.system, self.code)
        return without_other_nuclei(self.system) if only_gauge else self.system

    def noise(self, noise: Noise) -> list[OUNoise]:
        """On the simulated spins. Weights may be given for the whole molecule, or for its driven spins alone."""
        if self.patterns is None:
            return noise_list(noise)
        driven = self.molecule.driven_spins

        def on_simulated_spins(weights: tuple[float, ...]) -> tuple[float, ...]:
            if len(weights) == len(driven):
                return weights + (0.0,) * len(self.spectators)
            return tuple(weights_on(weights, self.molecule)[[*driven, *self.spectators]])

        return [replace(s, weights=on_simulated_spins(s.weights)) if s.weights else s for s in noise_list(noise)]

    def _renumbered(self, step: Rotation) -> Rotation:
        driven = self.molecule.driven_spins
        if not step.spins:
            return step
        if not set(step.spins) <= set(driven):
            raise ValueError(f"{step} turns an undriven nucleus, which the code leaves out: {TWO_CHANNELS}")
        return replace(step, spins=tuple(map(driven.index, step.spins)))

    def sequence(self, sequence: Sequence) -> Sequence:
        return sequence.with_pulses(self._renumbered) if self.patterns else sequence


def simulated(molecule: SpinSystem, code: Code | None) -> Simulated:
    """All the spins, unless the code is about the driven ones alone. The others are then a static ensemble."""
    driven = list(check.instance("system", molecule, SpinSystem).driven_spins)
    reduced = None
    if code is not None and len(driven) < molecule.spins:
        if check.instance("code", code, Code).spins == len(driven):
            reduced = code
        elif code.spins == molecule.spins > WHOLE_UP_TO:
            reduced = _on_driven_spins(molecule, code)
    if reduced is None:
        return Simulated(molecule, molecule, code)
    return Simulated(molecule, molecule.select(driven), reduced, _patterns(molecule, driven))
