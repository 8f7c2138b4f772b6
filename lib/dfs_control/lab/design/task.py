"""What a pulse is meant to do."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.encoding import Encoding
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Case, Conditions, plain_time
from dfs_control.nmr.dynamics import encoding_on
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.unitary import propagator


def _entries(matrix: Array) -> list[list[float]]:
    """The entries that are not zero, each as [row, column, real part, imaginary part]."""
    return [[int(i), int(j), float(matrix[i, j].real), float(matrix[i, j].imag)] for i, j in np.argwhere(matrix)]


class Task(NamedTuple):
    """A gate on a code, or on the whole space if `code` is None, and the conditions in which it must work.

    To prepare states, `code` holds only the initial states, `end` holds the final ones, and `gate` is the identity.
    """

    system: SpinSystem
    code: Code | None
    gate: Array
    conditions: Conditions
    end: Code | None = None  # where the code's states are to be afterwards, if not in the code
    prepared_in: Code | None = None  # the whole code, if `code` is only the initial states
    rf_is_continuous: bool = False  # whether the RF scales stand for a sample's profile, or are meant as they are

    @property
    def encoding(self) -> Encoding:
        """The states before the pulse."""
        return encoding_on(self.system, self.code)

    @property
    def ending(self) -> Encoding:
        """The basis in which the gate's result is read."""
        return encoding_on(self.system, self.end or self.code)

    @property
    def target(self) -> Encoding:
        """The states after a perfect pulse."""
        return self.ending.after(self.gate)

    @property
    def code_space(self) -> Array:
        """The columns that span the code. Population outside them has leaked."""
        return encoding_on(self.system, self.prepared_in or self.code).states

    def coherent_error(self, case: Case, sequence: Sequence) -> float:
        """1 - F of the sequence as it is played in this case, without noise or relaxation."""
        reached = propagator(case.system, case.played(sequence)) @ self.encoding.states
        return max(0.0, 1 - float(self.target.overlaps(reached)))

    def settings(self) -> dict[str, Any]:
        """The task in plain numbers, as a report stores it."""
        system = self.system
        settings: dict[str, Any] = {}
        if system.t1:
            settings["t1"] = [plain_time(time) for time in system.t1]
        if system.t2:
            settings["t2"] = [plain_time(time) for time in system.t2]
        if system.nuclei and system.gamma_ratios:
            settings["nuclei"] = list(system.nuclei)
            settings["driven"] = system.driven
            settings["decoupled"] = list(system.decoupled)
        if self.end:
            settings["end"] = _entries(self.end.isometry)
        if self.encoding.gauge > 1:
            settings["gauge"] = self.encoding.gauge
        return settings | {
            "shifts_hz": list(system.shifts_hz),
            "couplings_hz": [[*pair, hz] for pair, hz in system.couplings_hz.items()],
            "coupling": system.coupling,
            "code": _entries(self.code.isometry) if self.code else None,
            "gate": _entries(self.gate),
            **self.conditions.settings(),
        }
