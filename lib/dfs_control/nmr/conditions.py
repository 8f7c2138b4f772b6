"""Everything that disturbs a sequence, and the one place that expands it into the cases to simulate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array, Distribution
from dfs_control.model.noise import ControlNoise, Noise, NoiseTerm, noise_list
from dfs_control.model.sequences import Sequence
from dfs_control.model.system import AnySystem
from dfs_control.model.values import assign
from dfs_control.nmr.molecule import moved
from dfs_control.nmr.neighbours import Patterns, Simulated
from dfs_control.nmr.spectrometer import Spectrometer

_IDEAL = Spectrometer()  # no limits, no rounding and no ring time


class Isochromat(NamedTuple):
    """A part of the sample: one RF scale, one carrier offset and one state of the undriven nuclei."""

    weight: float  # its share of the ensemble
    rf_scale: float  # the factor on the amplitude of every finite pulse
    offset_hz: float  # the error of the carrier frequency
    system: Any  # a molecule is shifted by the other nuclei, and seen from a carrier that is off by `offset_hz`
    noise: list[NoiseTerm]
    spectrometer: Spectrometer

    @property
    def is_nominal(self) -> bool:
        return self.rf_scale == 1 and self.offset_hz == 0

    def played(self, sequence: Sequence) -> Sequence:
        """The RF at the spins when this sequence is programmed: rounded, scaled, and filtered by the probe."""
        return self.spectrometer._played(sequence, self.rf_scale)


def _normalised(name: str, table: Distribution, nominal: float) -> dict[float, float]:
    """A distribution with weights that sum to 1. Without a table, all the weight is on the nominal value."""
    weights = {nominal: 1.0} if table is None else check.weights(name, table)
    total = sum(weights.values())
    return {value: weight / total for value, weight in weights.items()}


def _narrowed(weights: dict[float, float], factor: float) -> dict[float, float]:
    """A normalised distribution with each value's distance from the mean multiplied by `factor`."""
    mean = sum(value * weight for value, weight in weights.items())
    return {mean + (value - mean) * factor: weight for value, weight in weights.items()}


def plain_time(time: float) -> float | str:
    """A time as it is stored in JSON, which has no infinity."""
    return time if time < math.inf else "inf"


def plain_entries(matrix: Array) -> list[list[float]]:
    """The entries that are not zero, each as [row, column, real part, imaginary part]."""
    return [[int(i), int(j), float(matrix[i, j].real), float(matrix[i, j].imag)] for i, j in np.argwhere(matrix)]


def _plain_noise(source: NoiseTerm) -> dict[str, Any]:
    """A noise source as it is stored in JSON."""
    tau_c = plain_time(source.tau_c)
    if isinstance(source, ControlNoise):
        return {"control": list(source._names), "rms": source.rms, "tau_c": tau_c}
    if source.operator is not None:
        return {"rms_hz": source.rms_hz, "tau_c": tau_c, "operator": plain_entries(source.operator)}
    return {"rms_hz": source.rms_hz, "tau_c": tau_c, "weights": source.weights and list(source.weights)}


@dataclass(frozen=True, init=False)
class Conditions:
    """The noise, the spectrometer, and the spreads of RF amplitude and carrier as mappings to weights that sum to 1.

    >>> from dfs_control import SpinSystem
    >>> [(case.weight, case.rf_scale) for case in Conditions(rf_scales={0.9: 1, 1.1: 3}).isochromats(SpinSystem([0]))]
    [(0.25, 0.9), (0.75, 1.1)]
    """

    noise: list[Any]  # OUNoise, and for a simulation ControlNoise too
    rf_scales: dict[float, float]
    offsets_hz: dict[float, float]
    spectrometer: Spectrometer  # its RF profile has moved to `rf_scales`
    patterns: Patterns | None  # the static shifts from undriven nuclei, with their probabilities

    def __init__(
        self,
        noise: Noise = None,
        rf_scales: Distribution = None,
        spectrometer: Spectrometer | None = None,
        offsets_hz: Distribution = None,
        patterns: Patterns | None = None,
    ) -> None:
        lab = _IDEAL if spectrometer is None else check.instance("spectrometer", spectrometer, Spectrometer)
        if lab.rf_scales:
            if rf_scales is not None:
                raise ValueError(
                    "rf_scales is given, but the spectrometer has its own; to change those, pass "
                    "dataclasses.replace(spectrometer, rf_scales=...)"
                )
            rf_scales = lab.rf_scales
            lab = replace(lab, rf_scales=None)
        scales = _normalised("rf_scales", rf_scales, nominal=1.0)
        offsets = _normalised("offsets_hz", offsets_hz, nominal=0.0)
        check.non_negative("each key of rf_scales", min(scales))
        assign(self, noise=noise_list(noise), rf_scales=scales, offsets_hz=offsets, spectrometer=lab, patterns=patterns)

    def isochromats(self, system: AnySystem) -> list[Isochromat]:
        """One case for each combination of carrier offset, pattern of shifts and RF scale."""
        patterns = self.patterns or {(0.0,): 1.0}  # a single zero broadcasts over all spins
        cases = []
        for (offset, offset_weight), (pattern, pattern_weight) in product(self.offsets_hz.items(), patterns.items()):
            shifted: Any = system
            if offset or any(pattern):
                shifted = moved(
                    shifted, np.array(pattern) - offset * np.isin(range(shifted.spins), shifted.driven_spins)
                )
            for scale, scale_weight in self.rf_scales.items():
                weight = offset_weight * pattern_weight * scale_weight
                cases.append(Isochromat(weight, scale, offset, shifted, self.noise, self.spectrometer))
        return cases

    def on(self, part: Simulated) -> Conditions:
        """These conditions, for the spins of a molecule that are simulated."""
        return replace(self, noise=part.noise(self.noise), patterns=part.patterns)

    def nominal(self, system: AnySystem) -> list[Isochromat]:
        """The cases at nominal RF and carrier, whether or not the ensemble has them."""
        return replace(self, rf_scales={1: 1}, offsets_hz={0: 1}).isochromats(system)

    def between(self, system: AnySystem) -> list[Isochromat]:
        """The noise-free cases midway between each two neighbouring RF scales, and each two neighbouring offsets.

        While one of the two varies, the other stays at its middle value. Only the first pattern of shifts is used.
        """
        scales = sorted(self.rf_scales)
        offsets = sorted(self.offsets_hz)
        middle_scale = scales[len(scales) // 2]
        middle_offset = offsets[len(offsets) // 2]
        points = [((low + high) / 2, middle_offset) for low, high in pairwise(scales)]
        points += [(middle_scale, (low + high) / 2) for low, high in pairwise(offsets)]
        at_points = (replace(self, noise=[], rf_scales={scale: 1}, offsets_hz={offset: 1}) for scale, offset in points)
        return [each.isochromats(system)[0] for each in at_points]

    def narrowed(self, factor: float) -> Conditions:
        """These conditions with the spreads in RF and carrier shrunk about their means by `factor`."""
        return replace(self, rf_scales=_narrowed(self.rf_scales, factor), offsets_hz=_narrowed(self.offsets_hz, factor))

    @property
    def has_spread(self) -> bool:
        """Whether there is more than one RF scale, or more than one carrier offset."""
        return len(self.rf_scales) > 1 or len(self.offsets_hz) > 1

    def settings(self) -> dict[str, Any]:
        """These conditions in plain numbers, lists and dictionaries, as a design stores them."""
        settings: dict[str, Any] = {}
        if self.spectrometer != _IDEAL:
            settings["spectrometer"] = dict(vars(self.spectrometer))
        if self.patterns:
            settings["shifts_from_other_nuclei"] = [[list(shifts), weight] for shifts, weight in self.patterns.items()]
        settings["noise"] = [_plain_noise(source) for source in self.noise]
        settings["rf_scales"] = [[scale, weight] for scale, weight in self.rf_scales.items()]
        settings["offsets_hz"] = [[offset, weight] for offset, weight in self.offsets_hz.items()]
        return settings
