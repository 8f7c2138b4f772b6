"""The stages of a study: its plan, the design, the export and the checks."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dfs_control.design.gate import run_design
from dfs_control.design.report import Design
from dfs_control.design.request import Request
from dfs_control.files.sequence_json import save_sequence
from dfs_control.model.budget import Budget
from dfs_control.model.codes import pair_code
from dfs_control.model.noise import OUNoise
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.nmr.molecule import without_relaxation
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.average import average_channel
from dfs_control.solvers.budget import error_budget
from dfs_control.solvers.noise_free import gate_fidelity
from dfs_control.workbench.console.export import Export, carrier_in_words
from dfs_control.workbench.console.shapes import read_shape, write_shape
from dfs_control.workbench.console.tolerances import Tolerances, tolerances
from dfs_control.workbench.study.planning import Plan, Settings, Study, plan, plan_study
from dfs_control.workbench.study.profile_average import converged_scales
from dfs_control.workbench.study.scan_check import Scans, SelectivePulse, scans, selective_pulse
from dfs_control.workbench.study.verdict import does_encoding_pay, missing_singlets
from dfs_control.workbench.tables.molecules import save_molecule

__all__ = ["Checks", "Outcome", "Plan", "Settings", "Study", "checks", "design", "export", "plan", "plan_study"]

SHAPES = {"gate.bruker": "bruker", "gate.RF": "varian"}  # the gate's files, with their formats
CHECK_SHAPES = {"check.bruker": "bruker", "check.RF": "varian"}  # those of the selective pulse
_TOL = 1e-5  # of the error budget


class Outcome(NamedTuple):
    """A designed gate as it was exported, and its error."""

    design: Design
    export: Export
    played: Sequence  # the exported file, read back, between its delays
    budget: Budget  # of the played sequence
    left_out: dict[str, float]  # the error that each spin which did not fit would add
    exports: tuple[Export, ...] = ()  # one for each vendor
    error_range: tuple[float, float] | None = None  # the least and the most total error that the decays allow
    verdict: str = ""  # what can be said on whether encoding pays
    rf_scales: dict[float, float] | None = None  # the quadrature over the continuous RF profile


class Checks(NamedTuple):
    """How a lab can tell that the gate is played as it was simulated."""

    selective: SelectivePulse
    exports: tuple[Export, ...]  # of that pulse
    after_selective: Scans
    after_gate: Scans
    tolerances: Tolerances


def design(plan: Plan, folder: Path, progress: bool) -> Design:
    """Design the gate, and save it with its molecule at once, so that no later failure can lose it."""
    system = plan.spins.system
    request = Request(
        system,
        plan.spins.code,
        plan.gate,
        plan.noise,
        plan.duration,
        plan.amplitude_hz,
        spectrometer=plan.lab,
        seed=plan.seed,
        time_budget=plan.time_budget,
        progress=progress,
    )
    designed = run_design(request, effort=plan.effort, report_if_interrupted=False)
    try:
        save_sequence(designed, folder / "gate.json")
    except (OSError, ValueError) as error:  # the disk may have filled, or the folder gone, during the search
        elsewhere = Path(tempfile.mkdtemp(prefix="dfs-control-"), "gate.json")
        save_sequence(designed, elsewhere)
        raise OSError(f"{error}; the designed gate is kept in {elsewhere}") from None
    save_molecule(system, folder / "molecule.toml")
    return designed


def _cost_of_each_left_out(plan: Plan, played: Sequence) -> dict[str, float]:
    """Return, for each spin that is left out, how much the noise-free error grows when it alone is added."""

    def error(*more: int) -> float:
        system = plan.spins.driven(*more)
        return 1 - gate_fidelity(system, played, plan.gate, code=pair_code(plan.spins.qubits, system))

    if not plan.spins.left_out:
        return {}
    kept_error = error()
    return {plan.spins.molecule.labels[k]: max(0.0, error(k) - kept_error) for k in plan.spins.left_out}


def _error_range(plan: Plan, played: Sequence, total: float) -> tuple[float, float] | None:
    """Return the least and the most total error, over the noises and plain rates at the ends of the fit's intervals.

    Each changes the total by as much as it changes the loss to noise and relaxation on an ideal spectrometer.
    """

    def loss(system: SpinSystem, noise: list[OUNoise]) -> float:
        return 1 - average_channel(system, played, noise, plan.spins.code, tol=_TOL).fidelity()

    if not plan.alternatives:
        return None
    assumed_loss = loss(plan.spins.molecule.select(range(plan.spins.kept)), plan.noise)
    changes = [loss(*alternative) - assumed_loss for alternative in plan.alternatives]
    return max(0.0, total + min(0, *changes)), total + max(0, *changes)


def _write_shapes(
    plan: Plan,
    system: SpinSystem,
    sequence: Sequence,
    lab: Spectrometer,
    folder: Path,
    names: dict[str, str],
    title: str,
) -> tuple[tuple[Export, ...], Sequence]:
    """Write a shape for each vendor. Returns what to set for each, and the last file read back between its delays.

    Whatever the file loses is no reason to refuse it, since the report simulates the file itself.
    """
    exports = tuple(
        write_shape(
            sequence, folder / name, vendor, title=title, spectrometer=lab, negate_phases=plan.negate_phases, force=True
        )
        for name, vendor in names.items()
    )
    for each in exports:
        each.carrier = carrier_in_words(system)
    last = exports[-1]
    shape = read_shape(folder / last.file_name, last.duration, last.peak_hz, negate_phases=plan.negate_phases)
    return exports, Sequence([Delay(last.delay_before), shape, Delay(last.delay_after)])


def export(plan: Plan, made: Design, folder: Path) -> Outcome:
    """Write the shapes of the design `made`, read one back, and find the error budget of what it holds."""
    title = f"{plan.gate_name} for {plan.spins.molecule.name}"
    exports, played = _write_shapes(plan, plan.spins.system, made.sequence, plan.lab, folder, SHAPES, title)
    report = made.report
    rf_scales = converged_scales(plan.spins.system, played, plan.gate, plan.spins.code, plan.lab, report.mean_error)
    lab = replace(plan.lab, rf_scales=rf_scales)
    budget = error_budget(plan.spins.system, played, plan.gate, plan.noise, plan.spins.code, tol=_TOL, spectrometer=lab)
    if not plan.spins.system.relaxes:  # A share of 0 would say that it was simulated.
        budget = replace(budget, parts={cause: part for cause, part in budget.items() if cause != "relaxation"})
    verdict = does_encoding_pay(
        plan.spins, plan.noise, plan.lab, plan.gate_name, budget.total, guessed=plan.noise_is_guessed
    )
    return Outcome(
        design=made,
        export=exports[-1],
        played=played,
        budget=budget,
        left_out=_cost_of_each_left_out(plan, played),
        exports=exports,
        rf_scales=rf_scales,
        error_range=_error_range(plan, played, budget.total),
        verdict=f"{verdict} {missing_singlets(plan.spins)}".strip(),
    )


def checks(plan: Plan, outcome: Outcome, folder: Path) -> Checks:
    """Write the selective pulse, and simulate the scans and the tolerances."""
    system = plan.spins.system
    pulse = selective_pulse(without_relaxation(system), plan.lab)
    title = f"selective 90 degree pulse on {system.labels[pulse.spin]}"
    exports, played = _write_shapes(plan, pulse.system, pulse.sequence, pulse.spectrometer, folder, CHECK_SHAPES, title)
    lab = replace(plan.lab, rf_scales=outcome.rf_scales or plan.lab.rf_scales)
    return Checks(
        selective=pulse,
        exports=exports,
        after_selective=scans(pulse.system, played, None, pulse.spectrometer),
        after_gate=scans(system, outcome.played, plan.noise, lab),
        tolerances=tolerances(system, outcome.played, plan.gate, plan.spins.code, spectrometer=lab),
    )
