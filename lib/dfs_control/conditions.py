"""Everything that disturbs a sequence, and the one place that expands it into the cases to simulate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

from . import _checks as check
from .noise import Noise, OUNoise, Source, noise_list, sources_on
from .sequences import Sequence
from .spins import SpinSystem

Distribution = Mapping[float, float] | None


class Case(NamedTuple):
    """One member of the ensemble, with its share of it."""

    weight: float
    rf_scale: float
    offset_hz: float
    system: SpinSystem  # as seen from a carrier that is off by `offset_hz`
    sources: list[Source]

    @property
    def is_nominal(self) -> bool:
        return self.rf_scale == 1 and self.offset_hz == 0

    def played(self, sequence: Sequence) -> Sequence:
        """What the spins get when this sequence is programmed."""
        return sequence.scaled(self.rf_scale)


def _normalised(name: str, table: Distribution, nominal: float) -> dict[float, float]:
    if table is None:
        return {nominal: 1.0}
    if not isinstance(table, Mapping):
        raise check.refuse(name, "a mapping from values to weights, such as {0.97: 0.3, 1.0: 0.4, 1.03: 0.3}", table)
    weights = {check.finite(f"each key of {name}", k): check.non_negative(f"{name}[{k}]", w) for k, w in table.items()}
    total = sum(weights.values())
    if total == 0:
        raise check.refuse(name, "a mapping with at least one positive weight", table)
    return {value: weight / total for value, weight in weights.items() if weight}


def _plain(source: OUNoise) -> dict[str, Any]:
    tau_c = source.tau_c if source.tau_c < math.inf else "inf"  # JSON has no infinity
    return {"rms_hz": source.rms_hz, "tau_c": tau_c, "weights": source.weights and list(source.weights)}


@dataclass(frozen=True, init=False)
class Conditions:
    """The noise, and the spreads of the RF amplitude and of the carrier as mappings to weights that sum to 1.

    >>> [(case.weight, case.rf_scale) for case in Conditions(rf_scales={0.9: 1, 1.1: 3}).cases(SpinSystem([0]))]
    [(0.25, 0.9), (0.75, 1.1)]
    """

    noise: list[OUNoise]
    rf_scales: dict[float, float]
    offsets_hz: dict[float, float]

    def __init__(self, noise: Noise = None, rf_scales: Distribution = None, offsets_hz: Distribution = None) -> None:
        scales, offsets = _normalised("rf_scales", rf_scales, 1.0), _normalised("offsets_hz", offsets_hz, 0.0)
        check.non_negative("each key of rf_scales", min(scales))
        check.assign(self, noise=noise_list(noise), rf_scales=scales, offsets_hz=offsets)

    def cases(self, system: SpinSystem) -> list[Case]:
        sources, cases = sources_on(system.spins, self.noise), []
        for offset, offset_weight in self.offsets_hz.items():
            shifts = [hz - offset for hz in system.shifts_hz]
            moved = SpinSystem(shifts, system.couplings_hz, system.coupling) if offset else system
            cases += [Case(offset_weight * p, scale, offset, moved, sources) for scale, p in self.rf_scales.items()]
        return cases

    def nominal(self, system: SpinSystem) -> Case:
        """The case at nominal RF and carrier, whether or not the ensemble has it."""
        return Conditions(self.noise).cases(system)[0]

    def between(self, system: SpinSystem) -> list[Case]:
        """The noise-free cases midway between each two neighbouring RF scales, and each two offsets."""
        scales, offsets = sorted(self.rf_scales), sorted(self.offsets_hz)
        points = [((a + b) / 2, offsets[len(offsets) // 2]) for a, b in pairwise(scales)]
        points += [(scales[len(scales) // 2], (a + b) / 2) for a, b in pairwise(offsets)]
        return [Conditions(None, {scale: 1}, {offset: 1}).cases(system)[0] for scale, offset in points]

    def narrowed(self, factor: float) -> "Conditions":
        """With the spreads in RF and carrier shrunk about their means."""

        def narrow(weights: dict[float, float]) -> dict[float, float]:
            mean = sum(value * weight for value, weight in weights.items())
            return {mean + (value - mean) * factor: weight for value, weight in weights.items()}

        return replace(self, rf_scales=narrow(self.rf_scales), offsets_hz=narrow(self.offsets_hz))

    def settings(self) -> dict[str, Any]:
        """In plain numbers, as a design stores them."""
        return {
            "noise": list(map(_plain, self.noise)),
            "rf_scales": [list(item) for item in self.rf_scales.items()],
            "offsets_hz": [list(item) for item in self.offsets_hz.items()],
        }
