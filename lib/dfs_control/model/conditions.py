"""Everything that disturbs a sequence, and the one place that expands it into the cases to simulate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Distribution
from dfs_control.model.neighbours import Patterns
from dfs_control.model.noise import Noise, OUNoise, Source, noise_list, sources_on
from dfs_control.model.probe import through_probe
from dfs_control.model.sequences import Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem

_IDEAL = Spectrometer()


class Case(NamedTuple):
    """One member of the ensemble, with its share of it."""

    weight: float
    rf_scale: float
    offset_hz: float
    system: SpinSystem  # shifted by the other nuclei, and seen from a carrier that is off by `offset_hz`
    sources: list[Source]
    spectrometer: Spectrometer

    @property
    def is_nominal(self) -> bool:
        return self.rf_scale == 1 and self.offset_hz == 0

    def played(self, sequence: Sequence) -> Sequence:
        """What the spins get when this sequence is programmed."""
        return through_probe(self.spectrometer.rounded(sequence).scaled(self.rf_scale), self.spectrometer.ring_time)


def _normalised(name: str, table: Distribution, nominal: float) -> dict[float, float]:
    weights = {nominal: 1.0} if table is None else check.weights(name, table)
    return {value: weight / sum(weights.values()) for value, weight in weights.items()}


def plain_time(time: float) -> float | str:
    return time if time < math.inf else "inf"  # JSON has no infinity


def _plain(source: OUNoise) -> dict[str, Any]:
    tau_c = plain_time(source.tau_c)
    return {"rms_hz": source.rms_hz, "tau_c": tau_c, "weights": source.weights and list(source.weights)}


@dataclass(frozen=True, init=False)
class Conditions:
    """The noise, the spectrometer, and the spreads of RF amplitude and carrier as mappings to weights that sum to 1.

    >>> [(case.weight, case.rf_scale) for case in Conditions(rf_scales={0.9: 1, 1.1: 3}).cases(SpinSystem([0]))]
    [(0.25, 0.9), (0.75, 1.1)]
    """

    noise: list[OUNoise]
    rf_scales: dict[float, float]
    offsets_hz: dict[float, float]
    spectrometer: Spectrometer  # its RF profile has moved to `rf_scales`
    patterns: Patterns | None  # of the shifts from undriven nuclei

    def __init__(
        self,
        noise: Noise = None,
        rf_scales: Distribution = None,
        offsets_hz: Distribution = None,
        spectrometer: Spectrometer | None = None,
        patterns: Patterns | None = None,
    ) -> None:
        lab = _IDEAL if spectrometer is None else check.instance("spectrometer", spectrometer, Spectrometer)
        if lab.rf_scales:
            if rf_scales is not None:
                raise ValueError(
                    "rf_scales is given, but the spectrometer has its own; to change those, pass "
                    "dataclasses.replace(spectrometer, rf_scales=...)"
                )
            rf_scales, lab = lab.rf_scales, replace(lab, rf_scales=None)
        scales, offsets = _normalised("rf_scales", rf_scales, 1.0), _normalised("offsets_hz", offsets_hz, 0.0)
        check.non_negative("each key of rf_scales", min(scales))
        check.assign(
            self, noise=noise_list(noise), rf_scales=scales, offsets_hz=offsets, spectrometer=lab, patterns=patterns
        )

    def cases(self, system: SpinSystem) -> list[Case]:
        sources, cases = sources_on(system, self.noise), []
        patterns, driven = (
            self.patterns or {(0.0,): 1.0},
            np.array([k in system.driven_spins for k in range(system.spins)]),
        )
        for (offset, offset_weight), (pattern, pattern_weight) in product(self.offsets_hz.items(), patterns.items()):
            change_hz = np.array(pattern) - offset * driven
            moved = replace(system, shifts_hz=system.shifts_hz + change_hz) if change_hz.any() else system
            for scale, weight in self.rf_scales.items():
                share = offset_weight * pattern_weight * weight
                cases.append(Case(share, scale, offset, moved, sources, self.spectrometer))
        return cases

    def nominal(self, system: SpinSystem) -> list[Case]:
        """The cases at nominal RF and carrier, whether or not the ensemble has them."""
        return replace(self, rf_scales={1: 1}, offsets_hz={0: 1}).cases(system)

    def between(self, system: SpinSystem) -> list[Case]:
        """The noise-free cases midway between each two neighbouring RF scales, and each two offsets."""
        scales, offsets = sorted(self.rf_scales), sorted(self.offsets_hz)
        points = [((a + b) / 2, offsets[len(offsets) // 2]) for a, b in pairwise(scales)]
        points += [(scales[len(scales) // 2], (a + b) / 2) for a, b in pairwise(offsets)]
        return [
            replace(self, noise=[], rf_scales={scale: 1}, offsets_hz={offset: 1}).cases(system)[0]
            for scale, offset in points
        ]

    def narrowed(self, factor: float) -> Conditions:
        """With the spreads in RF and carrier shrunk about their means."""

        def narrow(weights: dict[float, float]) -> dict[float, float]:
            mean = sum(value * weight for value, weight in weights.items())
            return {mean + (value - mean) * factor: weight for value, weight in weights.items()}

        return replace(self, rf_scales=narrow(self.rf_scales), offsets_hz=narrow(self.offsets_hz))

    def surrogate(self) -> Conditions:
        """With a profile of more than three RF scales replaced by two, half a standard deviation from its mean."""
        if len(self.rf_scales) <= 3:
            return self
        mean = sum(scale * weight for scale, weight in self.rf_scales.items())
        spread = math.sqrt(sum((scale - mean) ** 2 * weight for scale, weight in self.rf_scales.items()))
        return replace(self, rf_scales={max(0.0, mean - spread / 2): 1, mean + spread / 2: 1})

    def settings(self) -> dict[str, Any]:
        """In plain numbers, as a design stores them."""
        lab: dict[str, Any] = {} if self.spectrometer == _IDEAL else {"spectrometer": dict(vars(self.spectrometer))}
        if self.patterns:
            lab["shifts_from_other_nuclei"] = [[list(shifts), weight] for shifts, weight in self.patterns.items()]
        return lab | {
            "noise": list(map(_plain, self.noise)),
            "rf_scales": [list(item) for item in self.rf_scales.items()],
            "offsets_hz": [list(item) for item in self.offsets_hz.items()],
        }
