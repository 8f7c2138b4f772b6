"""From a user's few settings to a designed and exported gate. It serves the study, and is not public."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from dfs_control.data.molecules import load_molecule, save_molecule
from dfs_control.data.sequence_json import save_sequence
from dfs_control.data.spectrometer_toml import load_spectrometer
from dfs_control.lab.budget import Budget, split_error
from dfs_control.lab.design.gate import design_gate
from dfs_control.lab.files.decay_table import load_decays
from dfs_control.lab.files.export import Export
from dfs_control.lab.files.shapes import read_shape, write_shape
from dfs_control.lab.fitting.fit import NoiseFit, fit_noise
from dfs_control.lab.study.arrangement import Arrangement, arrange
from dfs_control.lab.study.scan_check import Scans, SelectivePulse, scans, selective_pulse
from dfs_control.lab.tolerances import Tolerances, tolerances
from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.codes import pair_code
from dfs_control.model.conditions import Conditions
from dfs_control.model.design import Design
from dfs_control.model.gates import named_gates
from dfs_control.model.noise import OUNoise
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.noise_free import gate_fidelity
from dfs_control.solvers.paper_gate import PaperGate, paper_gate

SHAPES = {"gate.bruker": "bruker", "gate.RF": "varian"}
CHECK_SHAPES = {"check.bruker": "bruker", "check.RF": "varian"}
_MAX_TURNS = 1000  # of the RF in the whole gate
_USUAL_PEAK_HZ = 20e3  # of a spectrometer that states none
_RF_PROFILE = {-1: 0.15, -0.5: 0.2, 0: 0.3, 0.5: 0.2, 1: 0.15}  # close enough that a pulse also works between them
_ITERATIONS_A_SECOND = 15  # of the time budget; a small molecule is done sooner
_TOL = 1e-5


@dataclass(frozen=True)
class Settings:
    """docs/your-molecule.md explains each."""

    molecule: str
    pairs: str = ""
    gate: str = "x90-1"
    rms_hz: float = 30.0
    tau_c: float = 1e-3
    rf_limit_hz: float | None = None
    rf_spread: float | None = None
    duration: float = 0.0
    time_budget: float = 60.0
    spectrometer: str = "reference"
    decoupled: str = ""
    decays: str = ""
    negate_phases: bool = False


class Plan(NamedTuple):
    spins: Arrangement
    noise: list[OUNoise]
    fit: NoiseFit | None  # that it comes from
    lab: Spectrometer
    gate_name: str
    gate: Array
    duration: float | None  # None leaves it to the designer
    amplitude_hz: float
    time_budget: float
    paper: PaperGate  # on the paired spins alone, with the pair that the gate turns first
    negate_phases: bool = False


class Outcome(NamedTuple):
    design: Design
    export: Export
    played: Sequence  # the exported file, read back, between its delays
    budget: Budget  # of that
    left_out: dict[str, float]  # the error that each spin which did not fit would add
    exports: tuple[Export, ...] = ()  # one for each vendor


class Checks(NamedTuple):
    """How a lab can tell that the gate is played as it was simulated."""

    selective: SelectivePulse
    exports: tuple[Export, ...]  # of that pulse
    after_selective: Scans
    after_gate: Scans
    tolerances: Tolerances


def _duration(system: SpinSystem, gate: str) -> float:
    """A little more than the coupling needs to make the gate, and than the shifts need to tell a pair apart."""
    splits = [abs(system.shifts_hz[k] - system.shifts_hz[k + 1]) for k in range(0, system.spins, 2)]
    if gate.startswith("z") and not splits[int(gate[-1]) - 1]:
        raise ValueError(f"{gate} needs the two spins of its pair to have different shifts")
    least = max([1.5e-3, *(2 / split for split in splits if split > 20)])
    if gate.startswith("z"):
        return max(least, 1 / splits[int(gate[-1]) - 1])
    first = 2 * (gate == "x90-2")
    useful = [(0, 2), (0, 3), (1, 2), (1, 3)] if gate == "cz" else [(first, first + 1)]
    if not (coupling := max(abs(system.couplings_hz.get(pair, 0)) for pair in useful)):
        raise ValueError(
            f"{gate} needs a coupling {'between the pairs' if gate == 'cz' else 'within its pair'}; there is none"
        )
    return max(least, 0.65 / coupling)


def _spectrometer(settings: Settings) -> Spectrometer:
    lab = load_spectrometer(settings.spectrometer)
    if settings.rf_limit_hz is not None or lab.peak_hz is None:
        limit_hz = _USUAL_PEAK_HZ if settings.rf_limit_hz is None else settings.rf_limit_hz
        lab = replace(lab, peak_hz=check.positive("rf_limit_hz", limit_hz))
    if (spread := settings.rf_spread) is not None:
        if check.non_negative("rf_spread", spread) > 0.5:
            raise check.refuse("rf_spread", "a fraction of at most 0.5, such as 0.03", spread)
        lab = replace(lab, rf_scales={1 + share * spread: w for share, w in _RF_PROFILE.items()} if spread else None)
    return lab


def _fit(settings: Settings) -> NoiseFit:
    if (settings.rms_hz, settings.tau_c) != (Settings.rms_hz, Settings.tau_c):
        raise ValueError("give decays, or rms_hz and tau_c, but not both")
    return fit_noise(*load_decays(settings.decays), terms=None)


def plan(settings: Settings) -> Plan:
    """Bad settings end here, at once."""
    spins, lab = arrange(load_molecule(settings.molecule), settings.pairs, settings.decoupled), _spectrometer(settings)
    gates, name = named_gates(spins.qubits), settings.gate.strip().lower()
    name = check.one_of("gate", f"{name}-1" if name in ("x90", "z90") else name, gates)
    paired = spins.driven().select(range(2 * spins.qubits))
    duration = check.non_negative("duration", settings.duration) or float(f"{_duration(paired, name):.4g}")
    fit = _fit(settings) if settings.decays else None
    return Plan(
        spins=spins,
        noise=fit.noise if fit else [OUNoise(settings.rms_hz, settings.tau_c)],
        fit=fit,
        lab=lab,
        gate_name=name,
        gate=gates[name],
        duration=None if spins.system.relaxes and not settings.duration else duration,
        amplitude_hz=min(lab.peak_hz or _USUAL_PEAK_HZ, _MAX_TURNS / duration),
        time_budget=check.positive("time_budget", settings.time_budget),
        paper=paper_gate(paired.select([2, 3, 0, 1]) if name.endswith("-2") else paired),
        negate_phases=check.instance("negate_phases", settings.negate_phases, bool),
    )


def design(plan: Plan, folder: Path, progress: bool) -> Design:
    """The gate is saved at once, so that nothing later can lose it."""
    system = plan.spins.system
    task = system, plan.spins.code, plan.gate, plan.noise, plan.duration, plan.amplitude_hz
    iterations = math.ceil(_ITERATIONS_A_SECOND * plan.time_budget)
    made = design_gate(
        *task, spectrometer=plan.lab, time_budget=plan.time_budget, iterations=iterations, progress=progress
    )
    save_sequence(made, folder / "gate.json")
    save_molecule(system, folder / "molecule.toml")
    return made


def _cost_of_each_left_out(plan: Plan, played: Sequence) -> dict[str, float]:
    """Without noise: what the error gains when that one spin joins those that were kept."""

    def error(*more: int) -> float:
        system = plan.spins.driven(*more)
        return 1 - gate_fidelity(system, played, plan.gate, code=pair_code(plan.spins.qubits, system))

    if not plan.spins.left_out:
        return {}
    of_the_kept = error()
    return {plan.spins.molecule.labels[k]: max(0.0, error(k) - of_the_kept) for k in plan.spins.left_out}


def _write_shapes(
    plan: Plan, sequence: Sequence, lab: Spectrometer, folder: Path, names: dict[str, str], title: str
) -> tuple[tuple[Export, ...], Sequence]:
    """Write a shape for each vendor. Returns what to set for each, and the last file read back between its delays."""
    exports = tuple(
        write_shape(sequence, folder / name, vendor, title=title, spectrometer=lab, negate_phases=plan.negate_phases)
        for name, vendor in names.items()
    )
    last = exports[-1]
    shape = read_shape(folder / last.file_name, last.duration, last.peak_hz, negate_phases=plan.negate_phases)
    return exports, Sequence([Delay(last.delay_before), shape, Delay(last.delay_after)])


def export(plan: Plan, made: Design, folder: Path) -> Outcome:
    """Write the shapes, and judge what one of them holds."""
    title = f"{plan.gate_name} for {plan.spins.molecule.name}"
    exports, played = _write_shapes(plan, made.sequence, plan.lab, folder, SHAPES, title)
    report = made.report  # It is of the same pulse, unless the export changed that.
    is_same = report.method == "exact" and not exports[-1].loss
    total = (report.mean_error, report.accuracy) if is_same else None
    lab = Conditions(plan.noise, spectrometer=plan.lab)
    budget = split_error(plan.spins.system, played, plan.gate, plan.spins.code, lab, _TOL, total)
    return Outcome(made, exports[-1], played, budget, _cost_of_each_left_out(plan, played), exports)


def checks(plan: Plan, outcome: Outcome, folder: Path) -> Checks:
    """Write the selective pulse, and simulate the scans and the tolerances."""
    system = plan.spins.system
    pulse = selective_pulse(replace(system, t1=None, t2=None), plan.lab)
    title = f"selective 90 degree pulse on {system.labels[pulse.spin]}"
    exports, played = _write_shapes(plan, pulse.sequence, pulse.spectrometer, folder, CHECK_SHAPES, title)
    return Checks(
        selective=pulse,
        exports=exports,
        after_selective=scans(pulse.system, played, None, pulse.spectrometer),
        after_gate=scans(system, outcome.played, plan.noise, plan.lab),
        tolerances=tolerances(system, outcome.played, plan.gate, plan.spins.code, spectrometer=plan.lab),
    )


class Study(NamedTuple):
    """A plan for the paired spins alone on an ideal spectrometer, as copies of the first study notebook expect it."""

    system: SpinSystem
    left_out: list[str]
    noise: OUNoise
    gate_name: str
    gate: Array
    duration: float
    amplitude_hz: float
    rf_scales: dict[float, float] | None
    time_budget: float
    paper: PaperGate


def plan_study(
    molecule: str,
    pairs: str,
    gate: str,
    rms_hz: float,
    tau_c: float,
    rf_limit_hz: float,
    rf_spread: float,
    duration: float,
    time_budget: float,
) -> Study:
    whole = plan(Settings(molecule, pairs, gate, rms_hz, tau_c, rf_limit_hz, rf_spread, duration, time_budget))
    system, labels = whole.spins.driven().select(range(2 * whole.spins.qubits)), whole.spins.molecule.labels
    duration, scales = duration or _duration(system, whole.gate_name), dict(whole.lab.rf_scales or {}) or None
    chosen = whole.noise[0], whole.gate_name, whole.gate, duration, whole.amplitude_hz, scales
    return Study(system, list(labels[system.spins :]), *chosen, whole.time_budget, whole.paper)
