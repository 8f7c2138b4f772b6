"""What a pulse is meant to do."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dfs_control.model.codes import Code, encoding_in
from dfs_control.model.encoding import Encoding
from dfs_control.model.sequences import Sequence
from dfs_control.model.system import System
from dfs_control.model.targets import Gate, Target, target_of
from dfs_control.nmr.conditions import Conditions, Isochromat, plain_entries, plain_time
from dfs_control.nmr.neighbours import encoding_on
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.noise_free import propagator
from dfs_control.solvers.shared.threads import each_case


def _plain_molecule(system: SpinSystem) -> dict[str, Any]:
    if_given = {
        "t1": list(map(plain_time, system.t1 or ())),
        "t2": list(map(plain_time, system.t2 or ())),
        "singlet_times": [[*pair, plain_time(time)] for pair, time in system.singlet_times.items()],
    }
    settings: dict[str, Any] = {name: value for name, value in if_given.items() if value}
    if system.nuclei and system.gamma_ratios:
        settings |= {"nuclei": list(system.nuclei), "driven": system.driven, "decoupled": list(system.decoupled)}
    return settings | {
        "shifts_hz": list(system.shifts_hz),
        "couplings_hz": [[*pair, hz] for pair, hz in system.couplings_hz.items()],
        "coupling": system.coupling,
    }


def _plain_system(system: System) -> dict[str, Any]:
    return {
        "dimension": system.dimension,
        "drift_hz": plain_entries(system.drift_hz),
        "controls": {name: plain_entries(control) for name, control in system.controls.items()},
        "jumps": [plain_entries(jump) for jump in system.jumps],
    }


@dataclass(frozen=True, eq=False)
class Task:
    """A gate on a code, or on the whole space if `code` is None, and the conditions in which it must work."""

    system: Any  # a System, or the spins of a molecule that are simulated
    code: Code | None
    gate: Gate
    conditions: Conditions
    rf_is_continuous: bool = False  # whether the RF scales stand for a sample's profile, or are meant as they are

    @property
    def is_on_molecule(self) -> bool:
        return isinstance(self.system, SpinSystem)

    @cached_property
    def encoding(self) -> Encoding:
        if self.is_on_molecule:
            return encoding_on(self.system, self.code)
        return encoding_in(self.system.dimension, self.code)

    @cached_property
    def target(self) -> Target:
        return target_of(self.encoding, self.gate)

    def coherent_error(self, cases: list[Isochromat], sequence: Sequence) -> float:
        """The mean 1 - F of the sequence as it is played in these cases, without noise or relaxation."""
        total = sum(case.weight for case in cases)
        unitaries = each_case(len(self.encoding.states))(
            lambda case: propagator(case.system, case.played(sequence)), cases
        )
        return 1 - self.target.fidelity(zip((case.weight / total for case in cases), unitaries, strict=True))

    def settings(self) -> dict[str, Any]:
        """The task in plain numbers, as a report stores it."""
        target = self.target
        settings = _plain_molecule(self.system) if self.is_on_molecule else _plain_system(self.system)
        if isinstance(self.gate, Code):
            settings["end"] = plain_entries(self.gate.isometry)
        if target.up_to_z:
            settings["up_to_z"] = True
        if target.start.gauge > 1:
            settings["gauge"] = target.start.gauge
        if target.start.populations:
            settings["gauge_populations"] = list(target.start.populations)
        settings["code"] = plain_entries(self.code.isometry) if self.code else None
        settings["gate"] = plain_entries(target.gate)
        return settings | self.conditions.settings()
