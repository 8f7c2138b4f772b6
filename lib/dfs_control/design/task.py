"""What a pulse is meant to do."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._checks import Array
from ..codes import Code
from ..noise import OUNoise
from ..sequences import Sequence
from ..solvers.unitary import gate_fidelity
from ..spins import SpinSystem


def _entries(matrix: Array) -> list[list[float]]:
    return [[int(i), int(j), float(matrix[i, j].real), float(matrix[i, j].imag)] for i, j in np.argwhere(matrix)]


def _plain(source: OUNoise) -> dict[str, Any]:
    tau_c = source.tau_c if source.tau_c < np.inf else "inf"  # JSON has no infinity
    return {"rms_hz": source.rms_hz, "tau_c": tau_c, "weights": source.weights and list(source.weights)}


@dataclass(frozen=True, eq=False)
class Task:
    """What a pulse is meant to do, and under which conditions."""

    system: SpinSystem
    code: Code | None
    gate: Array
    noise: list[OUNoise]
    rf_scales: dict[float, float]
    offsets_hz: dict[float, float]

    def settings(self) -> dict[str, Any]:
        """The task in plain numbers. Matrices are lists of [row, column, real, imaginary]."""
        return {
            "shifts_hz": list(self.system.shifts_hz),
            "couplings_hz": [[*pair, hz] for pair, hz in self.system.couplings_hz.items()],
            "coupling": self.system.coupling,
            "code": self.code and _entries(self.code.isometry),
            "gate": _entries(self.gate),
            "noise": list(map(_plain, self.noise)),
            "rf_scales": [list(item) for item in self.rf_scales.items()],
            "offsets_hz": [list(item) for item in self.offsets_hz.items()],
        }

    def moved(self, offset_hz: float) -> SpinSystem:
        """The system as seen from a carrier that is off by this much."""
        system = self.system
        return SpinSystem([hz - offset_hz for hz in system.shifts_hz], system.couplings_hz, system.coupling)

    def errors_between(self, sequence: Sequence) -> Iterator[tuple[float, float, float]]:
        """The RF scale, offset and noise-free error midway between each two neighbouring values of the task."""
        scales, offsets = sorted(self.rf_scales), sorted(self.offsets_hz)
        trials = [((a + b) / 2, offsets[len(offsets) // 2]) for a, b in pairwise(scales)]
        trials += [(scales[len(scales) // 2], (a + b) / 2) for a, b in pairwise(offsets)]
        for scale, offset in trials:
            yield (
                scale,
                offset,
                1 - gate_fidelity(self.moved(offset), sequence.scaled(scale), self.gate, code=self.code),
            )

    def narrowed(self) -> "Task":
        """The same task with a quarter of the spread in RF and carrier."""

        def narrow(weights: dict[float, float]) -> dict[float, float]:
            mean = sum(value * weight for value, weight in weights.items())
            return {mean + (value - mean) / 4: weight for value, weight in weights.items()}

        return replace(self, rf_scales=narrow(self.rf_scales), offsets_hz=narrow(self.offsets_hz))
