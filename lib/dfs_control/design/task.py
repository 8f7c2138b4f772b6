"""What a pulse is meant to do."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..codes import Code
from ..conditions import Conditions, plain_time
from ..spins import SpinSystem


def _entries(matrix: Array) -> list[list[float]]:
    return [[int(i), int(j), float(matrix[i, j].real), float(matrix[i, j].imag)] for i, j in np.argwhere(matrix)]


class Task(NamedTuple):
    system: SpinSystem
    code: Code | None
    gate: Array
    conditions: Conditions

    def settings(self) -> dict[str, Any]:
        """The task in plain numbers. Matrices are lists of [row, column, real, imaginary]."""
        lifetimes = {
            name: list(map(plain_time, times)) for name in ("t1", "t2") if (times := getattr(self.system, name))
        }
        return (
            lifetimes
            | {
                "shifts_hz": list(self.system.shifts_hz),
                "couplings_hz": [[*pair, hz] for pair, hz in self.system.couplings_hz.items()],
                "coupling": self.system.coupling,
                "code": self.code and _entries(self.code.isometry),
                "gate": _entries(self.gate),
            }
            | self.conditions.settings()
        )
