"""Which spins of a user's molecule hold the logical qubits, and which others are simulated with them."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.codes import Code, pair_code
from dfs_control.nmr.molecule import moved, without_relaxation
from dfs_control.nmr.neighbours import simulated
from dfs_control.nmr.nuclei import TWO_CHANNELS
from dfs_control.nmr.spins import SpinSystem

MOST_DRIVEN = 5  # spins that are kept; a design on six takes too long to be a default
_WIDEST_HZ = 1e6  # shifts of one nucleus that lie farther apart are surely Larmor frequencies of different ones


class Arrangement(NamedTuple):
    """A molecule with its spins in the order that a study needs."""

    molecule: SpinSystem  # the pairs, the other driven spins by falling coupling to them, and then other nuclei
    qubits: int
    kept: int  # how many of the driven spins are simulated

    @property
    def system(self) -> SpinSystem:
        """The spins that are simulated: the driven ones that are kept, and all other nuclei."""
        return self.molecule.select([k for k in range(self.molecule.spins) if k not in self.left_out])

    @property
    def left_out(self) -> tuple[int, ...]:
        """The indices of the driven spins that are not simulated."""
        return self.molecule.driven_spins[self.kept :]

    def driven(self, *more: int) -> SpinSystem:
        """Return the driven spins that are kept, and those with the indices `more`, without relaxation."""
        return without_relaxation(self.molecule.select([*range(self.kept), *more]))

    @property
    def paired(self) -> SpinSystem:
        """The paired spins alone, without relaxation."""
        return self.driven().select(range(2 * self.qubits))

    @property
    def pair_names(self) -> list[str]:
        """Such as "C1-C2"."""
        return ["-".join(self.molecule.labels[2 * qubit : 2 * qubit + 2]) for qubit in range(self.qubits)]

    @property
    def code(self) -> Code:
        """The code on the pairs, with the other kept spins as its gauge."""
        return pair_code(self.qubits, self.driven())

    def unknown_lifetimes(self, count: int) -> str:
        """Name each T₁ and T₂ that one of the first `count` spins lacks. The text is empty if there is none."""
        labels = self.molecule.labels[:count]
        names = []
        for name, times in (("T₁", self.molecule.t1), ("T₂", self.molecule.t2)):
            lacking = [label for k, label in enumerate(labels) if not times or times[k] == math.inf]
            if lacking:
                names.append(f"{name} of {', '.join(lacking)}")
        return " and ".join(names)


def _named_spins(molecule: SpinSystem, pairs: str) -> list[int]:
    """Return the spins in a text such as "C1-C2,C3-C4". A hyphen or a space divides labels unless one holds it."""
    label_characters = "".join(molecule.labels)
    dividers = ",;" if "-" in label_characters else ",;-"
    labels = re.split(f"[{dividers}]", pairs) if " " in label_characters else re.findall(rf"[^\s{dividers}]+", pairs)
    if len(labels) not in (2, 4):
        raise check.refuse("pairs", "one or two pairs of labels, such as 'C1-C2,C3-C4'", pairs)
    return [molecule.index(label) for label in labels]


def _default_spins(molecule: SpinSystem) -> list[int]:
    """Return a nucleus's spins if it has two or four, or else its most strongly coupled pair.

    The driven nucleus is tried first, and then that of each spin in turn.
    """
    if molecule.spins < 2:
        raise ValueError("a logical qubit needs two spins, but this molecule has one")
    for spin in (molecule.driven_spins[0], *range(molecule.spins)):
        alike = [k for k in range(molecule.spins) if molecule.are_alike(spin, k)]
        if len(alike) in (2, 4):
            return alike
        coupled_pairs = [pair for pair in molecule.couplings_hz if set(pair) <= set(alike)]
        if coupled_pairs:
            return list(max(coupled_pairs, key=lambda pair: abs(molecule.couplings_hz[pair])))
    return [0, 1]


def _require_one_nucleus(molecule: SpinSystem, paired: list[int]) -> None:
    """Compare the spins within each pair, and then the first pair with the last."""
    within_pairs = zip(paired[::2], paired[1::2], strict=True)
    for a, b in [*within_pairs, (paired[0], paired[-1])]:
        if molecule.nuclei and not molecule.are_alike(a, b):
            unlike = " and ".join(f"{molecule.labels[k]} ({molecule.nuclei[k]})" for k in (a, b))
            why = TWO_CHANNELS
            are_a_pair = abs(paired.index(a) - paired.index(b)) == 1
            if are_a_pair:
                why = f"a field's noise acts unequally on them, so their pair is not decoherence-free, and {why}"
            raise ValueError(f"{unlike} are unlike nuclei: {why}")


def _spin_order(molecule: SpinSystem, paired: list[int]) -> tuple[list[int], list[int]]:
    """Return the driven spins and the undriven ones. The pairs lead, and the rest follow by falling coupling."""

    def squared_coupling_to_pairs(spin: int) -> float:
        return sum(molecule.couplings_hz.get((min(spin, k), max(spin, k)), 0) ** 2 for k in paired)

    unpaired = [k for k in range(molecule.spins) if k not in paired]
    alike = [k for k in unpaired if molecule.are_alike(paired[0], k)]
    alike.sort(key=squared_coupling_to_pairs, reverse=True)
    undriven = [k for k in unpaired if k not in alike]
    return paired + alike, undriven


def arrange(molecule: SpinSystem, pairs: str = "", decoupled: str = "") -> Arrangement:
    """Choose the pairs, order the spins, and centre the carrier on those that are kept.

    `pairs` is a text such as "C1-C2,C3-C4", and `decoupled` one such as "1H". Pulses act on the pairs' nucleus.
    """
    paired = _named_spins(molecule, pairs) if pairs.strip() else _default_spins(molecule)
    _require_one_nucleus(molecule, paired)
    driven, undriven = _spin_order(molecule, paired)
    ordered = molecule.select(driven + undriven)
    kept = min(len(driven), MOST_DRIVEN)

    driven_nucleus = ordered.nuclei[0] if ordered.nuclei else None
    decoupled_nuclei = [nucleus for nucleus in ordered.decoupled if nucleus != driven_nucleus]
    decoupled_nuclei += re.findall(r"[^\s,;]+", decoupled)
    span_hz = np.ptp(ordered.shifts_hz[: len(driven)])
    if span_hz > _WIDEST_HZ:
        raise ValueError(f"the shifts span {span_hz:.3g} Hz, too much for one nucleus; name the nuclei")
    carrier_hz = (min(ordered.shifts_hz[:kept]) + max(ordered.shifts_hz[:kept])) / 2
    centred = replace(
        moved(ordered, -carrier_hz, range(len(driven))), driven=driven_nucleus, decoupled=tuple(decoupled_nuclei)
    )
    arrangement = Arrangement(centred, qubits=len(paired) // 2, kept=kept)
    simulated(arrangement.system, arrangement.code)  # This raises an error if there are too many undriven spins.
    return arrangement
