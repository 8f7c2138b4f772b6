"""From a user's few settings to a designed and exported gate. It serves the study, and is not public."""

from __future__ import annotations

import re
import shlex
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from dfs_control.data.molecules import load_molecule, save_molecule
from dfs_control.data.sequence_json import save_sequence
from dfs_control.data.spectrometer_toml import load_spectrometer
from dfs_control.lab.design.controls import rf_within
from dfs_control.lab.design.durations import first_duration
from dfs_control.lab.design.gate import PulseOptions, Request, run_design
from dfs_control.lab.design.grid import Gridding
from dfs_control.lab.design.limits import least_relaxation
from dfs_control.lab.design.search import Search
from dfs_control.lab.design.task import Task
from dfs_control.lab.files.decay_columns import ROLES
from dfs_control.lab.files.decay_table import load_decays
from dfs_control.lab.files.export import Export, carrier_in_words
from dfs_control.lab.files.shapes import read_shape, write_shape
from dfs_control.lab.fitting.decays import Decays
from dfs_control.lab.fitting.result import NoiseFit
from dfs_control.lab.study import dephasing
from dfs_control.lab.study.arrangement import Arrangement, arrange
from dfs_control.lab.study.command import flag, option
from dfs_control.lab.study.profile_average import converged_scales
from dfs_control.lab.study.scan_check import Scans, SelectivePulse, scans, selective_pulse
from dfs_control.lab.study.verdict import does_encoding_pay, missing_singlets
from dfs_control.lab.tolerances import Tolerances, tolerances
from dfs_control.model import checks as check
from dfs_control.model.budget import Budget
from dfs_control.model.checks import Array
from dfs_control.model.codes import pair_code
from dfs_control.model.design import Design
from dfs_control.model.gates import named_gates
from dfs_control.model.noise import OUNoise
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.nmr.budget import split_error
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.paper_gate import PaperGate, paper_gate
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem, without_relaxation
from dfs_control.solvers.average import average_channel
from dfs_control.solvers.noise_free import gate_fidelity

SHAPES = {"gate.bruker": "bruker", "gate.RF": "varian"}  # the gate's files, with their formats
CHECK_SHAPES = {"check.bruker": "bruker", "check.RF": "varian"}  # those of the selective pulse
_MAX_TURNS = 1000  # of the RF in a gate of `plan_study`, which has no spectrometer to keep the RF gentle
_DEFAULT_PEAK_HZ = 20e3  # of a spectrometer that states none
# The weight at each multiple of rf_spread. The scales are close enough that a pulse also works between them.
_RF_PROFILE = {-1: 0.15, -0.5: 0.2, 0: 0.3, 0.5: 0.2, 1: 0.15}
_HOPELESS_ERROR = 0.4  # a duration is refused if relaxation alone costs this much; the bound saturates at 1/2
_TOL = 1e-5  # of the error budget


@dataclass(frozen=True)
class Settings:
    """What the user chooses. docs/your-molecule.md explains each field."""

    molecule: str
    pairs: str = ""
    gate: str = "x90-1"
    rms_hz: float | None = None
    tau_c: float | None = None
    rf_limit_hz: float | None = None
    rf_spread: float | None = None
    duration: float = 0.0
    time_budget: float | None = None
    spectrometer: str = "reference"
    decoupled: str = ""
    decays: str = ""
    negate_phases: bool = False
    baseline: bool = False
    own_amplitudes: bool = False
    pulse_loss: bool = False
    modulation: bool = False
    seed: int = 0
    effort: float = 1.0
    columns: str = ""
    pulses: int | None = None
    time_unit: str = ""


class Plan(NamedTuple):
    """The checked settings, as the objects that the designer takes."""

    spins: Arrangement
    noise: list[OUNoise]
    fit: NoiseFit | None  # the fit that gave the noise, if there were decays
    lab: Spectrometer
    gate_name: str
    gate: Array  # the logical unitary; (2**qubits, 2**qubits)
    duration: float | None  # s; None leaves it to the designer
    amplitude_hz: float  # the most that the gate may use
    time_budget: float | None  # s; the most that the search may take
    paper: PaperGate  # on the paired spins alone, with the pair that the gate turns first
    negate_phases: bool = False
    about_the_noise: tuple[str, ...] = ()  # sentences that say where the noise and T₂ come from
    alternatives: tuple[tuple[SpinSystem, list[OUNoise]], ...] = ()  # driven spins and noise that the decays also allow
    seed: int = 0
    effort: float = 1.0  # the work of the search, over the default
    noise_is_guessed: bool = False  # whether any of the noise is our default
    command: str = ""  # that makes this study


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


def _spectrometer(settings: Settings) -> Spectrometer:
    """Load the spectrometer, and put in the user's RF limit and RF spread if they are given."""
    lab = load_spectrometer(settings.spectrometer)
    if settings.rf_limit_hz is not None:
        lab = replace(lab, peak_hz=check.positive("rf_limit_hz", settings.rf_limit_hz))
    elif lab.peak_hz is None:
        lab = replace(lab, peak_hz=_DEFAULT_PEAK_HZ)

    spread = settings.rf_spread
    if spread is None:
        return lab
    if check.non_negative("rf_spread", spread) > 0.5:
        raise check.refuse("rf_spread", "a fraction of at most 0.5, such as 0.03", spread)
    profile = {1 + multiple * spread: weight for multiple, weight in _RF_PROFILE.items()}
    return replace(lab, rf_scales=profile if spread else None)


def _decays(settings: Settings) -> Decays:
    """Load the decays. The columns are a text such as "time=Delay,signal=2", in which a role may recur."""
    roles_and_names = re.split(rf"(?:^|[,;])\s*({'|'.join(ROLES)})\s*=", settings.columns.strip())
    if roles_and_names[0]:
        raise check.refuse("columns", "such as 'time=Delay,signal=Peak,sigma=2,pulses=Loop'", settings.columns)
    columns: dict[str, list[str | int | None]] = {}
    for role, name in zip(roles_and_names[1::2], map(str.strip, roles_and_names[2::2]), strict=True):
        columns.setdefault(role, []).append(int(name) if name.isdecimal() else name or None)
    try:
        return load_decays(
            settings.decays, columns=columns, pulses=settings.pulses, time_unit=settings.time_unit or None
        )
    except ValueError as error:
        if not re.search("columns=|time_unit", str(error)):
            raise
        in_a_study = f"{option('columns')} 'time=…,signal=…', {option('pulses')} and {option('time_unit')}"
        raise ValueError(f"{error}. A study takes the same as {in_a_study}") from None


def _assumptions(settings: Settings, spins: Arrangement) -> dephasing.Assumptions:
    """Decide on the noise and on T₂, from the decays if there are any."""
    features = [name for name in dephasing.SIGNAL_FEATURES if check.instance(name, getattr(settings, name), bool)]
    if not settings.decays:
        features += [name for name in ("columns", "pulses", "time_unit") if getattr(settings, name) not in ("", None)]
        if features:
            raise ValueError(f"{features[0]} is an option of the fit, so it needs decays")
        return dephasing.from_settings(spins, settings.rms_hz, settings.tau_c)
    default = dephasing.DEFAULT_NOISE  # Copies of the released notebook pass its values along with decays.
    if settings.rms_hz not in (None, default.rms_hz) or settings.tau_c not in (None, default.tau_c):
        raise ValueError("give decays, or rms_hz and tau_c, but not both")
    decays = _decays(settings)
    assumed = dephasing.from_decays(spins, decays, features)
    return assumed._replace(statements=[*assumed.statements, f"In the table of decays, {decays.reading}"])


def _command(settings: Settings) -> str:
    words = ["dfs-control", "study", str(settings.molecule)]
    for name, value in vars(settings).items():
        if name != "molecule" and value != getattr(Settings, name):
            words.append(flag(name) if value is True else f"{flag(name)}={value}")
    return shlex.join(words)


def plan(settings: Settings) -> Plan:
    """Load the files and check the settings, so that a bad one is refused before any search."""
    spins = arrange(load_molecule(settings.molecule), settings.pairs, settings.decoupled)
    lab = _spectrometer(settings)
    gates = named_gates(spins.qubits)
    name = settings.gate.strip().lower()
    if name in ("x90", "z90"):
        name += "-1"
    name = check.one_of("gate", name, gates)

    paired = spins.paired
    duration = check.non_negative("duration", settings.duration)
    assumed = _assumptions(settings, spins)
    if least_relaxation(assumed.spins.system, spins.qubits, duration) > _HOPELESS_ERROR:
        raise ValueError(f"relaxation rules out a gate that lasts {duration:g} s; is the duration in seconds?")
    turned_pair_first = paired.select([2, 3, 0, 1]) if name.endswith("-2") else paired
    return Plan(
        spins=assumed.spins,
        noise=assumed.noise,
        fit=assumed.fit,
        lab=lab,
        gate_name=name,
        gate=gates[name],
        duration=duration or None,
        amplitude_hz=lab.peak_hz or _DEFAULT_PEAK_HZ,
        time_budget=None if settings.time_budget is None else check.positive("time_budget", settings.time_budget),
        paper=paper_gate(turned_pair_first),
        negate_phases=check.instance("negate_phases", settings.negate_phases, bool),
        about_the_noise=tuple(assumed.statements),
        alternatives=assumed.alternatives,
        seed=check.integer("seed", settings.seed),
        effort=check.positive("effort", settings.effort),
        noise_is_guessed=assumed.guessed,
        command=_command(settings),
    )


def design(plan: Plan, folder: Path, progress: bool) -> Design:
    """Design the gate, and save it with its molecule at once, so that no later failure can lose it."""
    system = plan.spins.system
    designed = run_design(
        Request(system, plan.spins.code, plan.gate, plan.noise, spectrometer=plan.lab),
        PulseOptions(plan.duration, plan.amplitude_hz, seed=plan.seed),
        Search(iterations=None, time_budget=plan.time_budget, target_error=None, progress=progress),
        effort=plan.effort,
        report_if_interrupted=False,
    )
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
    """Write a shape for each vendor. Returns what to set for each, and the last file read back between its delays."""
    exports = tuple(
        write_shape(sequence, folder / name, vendor, title=title, spectrometer=lab, negate_phases=plan.negate_phases)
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
    is_reported = report.method == "exact" and not exports[-1].loss and not rf_scales  # for this very pulse and model
    known_total = (report.mean_error, report.accuracy) if is_reported else None
    conditions = Conditions(plan.noise, rf_scales, spectrometer=replace(plan.lab, rf_scales=None))
    budget = split_error(plan.spins.system, played, plan.gate, plan.spins.code, conditions, _TOL, known_total)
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
    """Plan a study for copies of the first study notebook. The arguments are those of `Settings`."""
    full_plan = plan(Settings(molecule, pairs, gate, rms_hz, tau_c, rf_limit_hz, rf_spread, duration, time_budget))
    system = full_plan.spins.paired
    rf_scales = full_plan.lab.rf_scales
    task = Task(system, pair_code(full_plan.spins.qubits), full_plan.gate, Conditions())
    duration = duration or first_duration(Gridding(task, rf_within(full_plan.amplitude_hz)))
    return Study(
        system=system,
        left_out=list(full_plan.spins.molecule.labels[system.spins :]),
        noise=full_plan.noise[0],
        gate_name=full_plan.gate_name,
        gate=full_plan.gate,
        duration=duration,
        amplitude_hz=min(full_plan.amplitude_hz, _MAX_TURNS / duration),
        rf_scales=dict(rf_scales) if rf_scales else None,
        time_budget=time_budget,
        paper=full_plan.paper,
    )
