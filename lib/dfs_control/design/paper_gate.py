"""The paper's logical π/2 rotation for any molecule of two or four spins, as the study and the explorer use it."""

from collections.abc import Callable
from math import copysign, pi
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..codes import Code, pair_code
from ..operators import pauli_rotation
from ..paper_sequences import carr_purcell, selective_gate
from ..sequences import Sequence
from ..spins import SpinSystem
from .calibrate import calibrate


class PaperGate(NamedTuple):
    system: SpinSystem
    code: Code
    target: Array  # a π/2 rotation of the first logical qubit about x, or about -x if its coupling is negative
    duration: float  # 1 / 2|J|, which is exact for weak coupling
    build: Callable[[int, float], Sequence]  # from the number of cycles and the total time

    def calibrated(self, n: int) -> Sequence:
        """With the best total time from 0.3 to 1.2 times the nominal one."""
        totals = self.duration * np.linspace(0.3, 1.2, 300)
        return self.build(
            n, calibrate(self.system, lambda total: self.build(n, total), totals, self.target, code=self.code)
        )


def paper_gate(system: SpinSystem) -> PaperGate:
    if system.spins not in (2, 4):
        raise ValueError(f"the paper's gate is for two or four spins, but this molecule has {system.spins}")
    if not (coupling := system.couplings_hz.get((0, 1))):
        raise ValueError(f"{system.labels[0]} and {system.labels[1]} are not coupled, so pair the spins differently")

    def build(n: int, total: float) -> Sequence:
        return carr_purcell(n, total / (2 * n)) if system.spins == 2 else selective_gate(n, total / (4 * n))

    target = pauli_rotation("xi"[: system.spins // 2], copysign(pi / 2, coupling))
    return PaperGate(system, pair_code(system.spins // 2), target, 0.5 / abs(coupling), build)
