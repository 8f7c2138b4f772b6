"""Which spins of a user's molecule hold the logical qubits, and which others are simulated with them."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.codes import Code, pair_code
from dfs_control.model.neighbours import simulated
from dfs_control.model.nuclei import TWO_CHANNELS
from dfs_control.model.spins import SpinSystem

MOST_DRIVEN = 5  # spins that are kept; a design on six takes too long to be a default
_WIDEST_HZ = 1e6  # shifts of one nucleus that lie farther apart are surely Larmor frequencies of different ones


class Arrangement(NamedTuple):
    molecule: SpinSystem  # the pairs, the other driven spins by falling coupling to them, and then other nuclei
    qubits: int
    kept: int  # how many of the driven spins are simulated

    @property
    def system(self) -> SpinSystem:
        """What is simulated."""
        return self.molecule.select([k for k in range(self.molecule.spins) if k not in self.left_out])

    @property
    def left_out(self) -> tuple[int, ...]:
        return self.molecule.driven_spins[self.kept :]

    def driven(self, *more: int) -> SpinSystem:
        """The driven spins that are kept, and any more, without relaxation."""
        return replace(self.molecule.select([*range(self.kept), *more]), t1=None, t2=None)

    @property
    def code(self) -> Code:
        return pair_code(self.qubits, self.driven())


def _named_spins(molecule: SpinSystem, pairs: str) -> list[int]:
    written = "".join(molecule.labels)  # a hyphen or a space divides labels only if none of them holds one
    dividers = ",;" if "-" in written else ",;-"
    labels = re.split(f"[{dividers}]", pairs) if " " in written else re.findall(rf"[^\s{dividers}]+", pairs)
    if len(labels) not in (2, 4):
        raise check.refuse("pairs", "one or two pairs of labels, such as 'C1-C2,C3-C4'", pairs)
    return list(map(molecule.index, labels))


def _usual_spins(molecule: SpinSystem) -> list[int]:
    """Two or four spins of a nucleus in their order, or else its most strongly coupled pair."""
    if molecule.spins < 2:
        raise ValueError("a logical qubit needs two spins, but this molecule has one")
    for first in (molecule.driven_spins[0], *range(molecule.spins)):
        alike = [k for k in range(molecule.spins) if molecule.are_alike(first, k)]
        if len(alike) in (2, 4):
            return alike
        if couplings := {pair: abs(hz) for pair, hz in molecule.couplings_hz.items() if set(pair) <= set(alike)}:
            return list(max(couplings, key=couplings.__getitem__))
    return [0, 1]


def _require_one_nucleus(molecule: SpinSystem, paired: list[int]) -> None:
    for a, b in [*zip(paired[::2], paired[1::2], strict=True), (paired[0], paired[-1])]:
        if molecule.nuclei and not molecule.are_alike(a, b):
            unlike = " and ".join(f"{molecule.labels[k]} ({molecule.nuclei[k]})" for k in (a, b))
            why = "a field's noise acts unequally on them, so their pair is not decoherence-free, and "
            raise ValueError(
                f"{unlike} are unlike nuclei: {why * (abs(paired.index(a) - paired.index(b)) == 1)}{TWO_CHANNELS}"
            )


def arrange(molecule: SpinSystem, pairs: str = "", decoupled: str = "") -> Arrangement:
    """`pairs` is such as "C1-C2,C3-C4", and `decoupled` such as "1H". The carrier is centred on the spins kept."""
    paired = _named_spins(molecule, pairs) if pairs.strip() else _usual_spins(molecule)
    _require_one_nucleus(molecule, paired)
    rest = [k for k in range(molecule.spins) if k not in paired]
    driven = [k for k in rest if molecule.are_alike(paired[0], k)]
    driven.sort(key=lambda k: -sum(molecule.couplings_hz.get((min(k, p), max(k, p)), 0) ** 2 for p in paired))
    ordered = molecule.select(paired + driven + [k for k in rest if k not in driven])
    count, nucleus = len(paired) + len(driven), ordered.nuclei[0] if ordered.nuclei else None
    silenced = [name for name in ordered.decoupled if name != nucleus] + re.findall(r"[^\s,;]+", decoupled)
    shifts_hz, kept = np.array(ordered.shifts_hz), min(count, MOST_DRIVEN)
    if np.ptp(shifts_hz[:count]) > _WIDEST_HZ:
        raise ValueError(
            f"the shifts span {np.ptp(shifts_hz[:count]):.3g} Hz, too much for one nucleus; name the nuclei"
        )
    shifts_hz[:count] -= (shifts_hz[:kept].min() + shifts_hz[:kept].max()) / 2
    centred = replace(ordered, shifts_hz=tuple(shifts_hz), driven=nucleus, decoupled=tuple(silenced))
    arrangement = Arrangement(centred, len(paired) // 2, kept)
    simulated(arrangement.system, arrangement.code)  # refuses too many undriven spins
    return arrangement
