"""What a pulse is meant to do."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.conditions import Case, Conditions, plain_time
from dfs_control.model.encoding import Encoding
from dfs_control.model.sequences import Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.unitary import propagator


def _entries(matrix: Array) -> list[list[float]]:
    return [[int(i), int(j), float(matrix[i, j].real), float(matrix[i, j].imag)] for i, j in np.argwhere(matrix)]


class Task(NamedTuple):
    system: SpinSystem
    code: Code | None
    gate: Array
    conditions: Conditions
    end: Code | None = None  # where the code's states are to be afterwards, if not in the code
    prepared_in: Code | None = None  # the whole code, if `code` is only the states that are prepared from

    @property
    def encoding(self) -> Encoding:
        return encoding_on(self.system, self.code)

    @property
    def ending(self) -> Encoding:
        return encoding_on(self.system, self.end or self.code)

    @property
    def target(self) -> Encoding:
        return self.ending.after(self.gate)

    @property
    def code_space(self) -> Array:
        """The columns that span the code. Population outside them has leaked."""
        return encoding_on(self.system, self.prepared_in or self.code).states

    def coherent_error(self, case: Case, sequence: Sequence) -> float:
        reached = propagator(case.system, case.played(sequence)) @ self.encoding.states
        return max(0.0, 1 - float(self.target.overlaps(reached)))

    def settings(self) -> dict[str, Any]:
        """The task in plain numbers. Matrices are lists of [row, column, real, imaginary]."""
        system, optional = self.system, dict[str, Any]()
        for name, times in (("t1", system.t1), ("t2", system.t2)):
            optional |= {name: list(map(plain_time, times))} if times else {}
        if system.nuclei and system.gamma_ratios:
            optional |= {"nuclei": list(system.nuclei), "driven": system.driven, "decoupled": list(system.decoupled)}
        if self.end:
            optional["end"] = _entries(self.end.isometry)
        if self.encoding.gauge > 1:
            optional["gauge"] = self.encoding.gauge
        return optional | {
            "shifts_hz": list(self.system.shifts_hz),
            "couplings_hz": [[*pair, hz] for pair, hz in self.system.couplings_hz.items()],
            "coupling": self.system.coupling,
            "code": self.code and _entries(self.code.isometry),
            "gate": _entries(self.gate),
            **self.conditions.settings(),
        }
