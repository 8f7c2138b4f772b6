"""Undriven nuclei, as a static ensemble of shifts on the driven spins.

Their couplings to the driven spins are weak, and no pulse turns them. So each keeps its σz = ±1, and shifts each driven
spin by ±J/2. That is exact but for their own flips, which `doubt` estimates.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import _checks as check
from ._checks import Array
from .codes import Code
from .noise import Noise, OUNoise, noise_list, weights_on
from .nuclei import TWO_CHANNELS
from .sequences import Rotation, Sequence
from .spins import SpinSystem

MAX_PATTERNS = 256  # different sets of shifts
WHOLE_UP_TO = 4  # spins; a code on all of so small a system is simulated as it stands
LARGE_DOUBT = 1e-3

Patterns = dict[tuple[float, ...], float]  # from the shift of each driven spin, in Hz, to its probability


def _couplings_to_driven(system: SpinSystem) -> dict[int, Array]:
    """For each undriven spin, its J with each driven one."""
    table = np.zeros((system.spins, system.spins))
    for a, b, hz, _ in system.acting_couplings():
        table[a, b] = table[b, a] = hz
    return {k: table[k, list(system.driven_spins)] for k in range(system.spins) if k not in system.driven_spins}


def _patterns(system: SpinSystem) -> Patterns:
    patterns: Patterns = {(0.0,) * len(system.driven_spins): 1.0}
    for couplings_hz in _couplings_to_driven(system).values():
        split: Patterns = defaultdict(float)
        for shifts_hz, weight in patterns.items():
            for sign in (-1, 1):
                split[tuple((shifts_hz + sign * couplings_hz / 2).round(9).tolist())] += weight / 2
        if len(patterns := dict(split)) > MAX_PATTERNS:
            raise ValueError(
                f"the undriven nuclei shift the driven spins in more than {MAX_PATTERNS} different ways; declare some "
                "decoupled, or leave the far ones out with SpinSystem.select"
            )
    return patterns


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


def is_about_driven_spins(system: SpinSystem, code: Code) -> bool:
    return code.spins == len(system.driven_spins) or _on_driven_spins(system, code) is not None


class Simulated(NamedTuple):
    """The spins of a molecule that are simulated, and the code on them. `patterns` is None if those are all."""

    molecule: SpinSystem
    system: SpinSystem
    code: Code | None
    patterns: Patterns | None = None

    def noise(self, noise: Noise) -> list[OUNoise]:
        """Weights may be given for the whole molecule."""
        driven = list(self.molecule.driven_spins)
        return [
            replace(source, weights=tuple(weights_on(source.weights, self.molecule)[driven]))
            if self.patterns and source.weights and len(source.weights) != self.system.spins
            else source
            for source in noise_list(noise)
        ]

    def _renumbered(self, step: Rotation) -> Rotation:
        if not step.spins:
            return step
        if not set(step.spins) <= set(driven := self.molecule.driven_spins):
            raise ValueError(f"{step} turns an undriven nucleus, which is taken to be static here: {TWO_CHANNELS}")
        return replace(step, spins=tuple(map(driven.index, step.spins)))

    def sequence(self, sequence: Sequence) -> Sequence:
        return sequence.with_pulses(self._renumbered) if self.patterns else sequence

    def doubt(self, duration: float) -> float:
        """A rough bound on the error from the undriven spins' flips, by T₁ or with each other.

        A flip matters by the phase that its change of the shifts builds up.
        """
        molecule, couplings = self.molecule, _couplings_to_driven(self.molecule) if self.patterns else {}

        def harm(change_hz: Array) -> float:
            return min(1.0, float(np.sum((np.pi * change_hz * duration) ** 2)))

        doubt = sum(harm(hz) * duration / (2 * molecule.t1[k]) for k, hz in couplings.items()) if molecule.t1 else 0.0
        for a, b, hz, isotropic in molecule.acting_couplings():
            if isotropic and a in couplings:
                change_hz = couplings[a] - couplings[b]
                gap_hz = max(0.0, abs(molecule.shifts_hz[a] - molecule.shifts_hz[b]) - np.abs(change_hz).sum() / 2)
                doubt += harm(change_hz) * min((math.pi * hz * duration) ** 2, hz**2 / (hz**2 + gap_hz**2)) / 2
        return doubt

    def trouble(self, duration: float) -> str:
        if (doubt := self.doubt(duration)) <= LARGE_DOUBT:
            return ""
        return f"the undriven nuclei are taken to be static, but their flips may change a fidelity by {doubt:.0e}"


def simulated(molecule: SpinSystem, code: Code | None) -> Simulated:
    """All the spins, unless the code is about the driven ones alone."""
    driven, reduced = check.instance("system", molecule, SpinSystem).driven_spins, None
    if code is not None and len(driven) < molecule.spins:
        if check.instance("code", code, Code).spins == len(driven):
            reduced = code
        elif code.spins == molecule.spins > WHOLE_UP_TO:
            reduced = _on_driven_spins(molecule, code)
    if reduced is None:
        return Simulated(molecule, molecule, code)
    return Simulated(molecule, molecule.select(driven), reduced, _patterns(molecule))
