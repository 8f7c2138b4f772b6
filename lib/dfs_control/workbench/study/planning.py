"""From a user's few settings to the checked plan of a study."""

from __future__ import annotations

import re
import shlex
from dataclasses import dataclass, replace
from typing import NamedTuple

from dfs_control.design.controls import rf_within
from dfs_control.design.durations import first_duration
from dfs_control.design.grid import Gridding
from dfs_control.design.limits import least_relaxation
from dfs_control.design.named_gates import named_gates
from dfs_control.design.paper_gate import PaperGate, paper_gate
from dfs_control.design.task import Task
from dfs_control.files.spectrometer_toml import load_spectrometer
from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.codes import pair_code
from dfs_control.model.noise import OUNoise
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.workbench.fitting.decays import Decays
from dfs_control.workbench.fitting.result import NoiseFit
from dfs_control.workbench.study import dephasing
from dfs_control.workbench.study.arrangement import Arrangement, arrange
from dfs_control.workbench.study.command import flag, option
from dfs_control.workbench.tables.decay_columns import ROLES
from dfs_control.workbench.tables.decay_table import load_decays
from dfs_control.workbench.tables.molecules import load_molecule

_MAX_TURNS = 1000  # of the RF in a gate of `plan_study`, which has no spectrometer to keep the RF gentle
_DEFAULT_PEAK_HZ = 20e3  # of a spectrometer that states none
# The weight at each multiple of rf_spread. The scales are close enough that a pulse also works between them.
_RF_PROFILE = {-1: 0.15, -0.5: 0.2, 0: 0.3, 0.5: 0.2, 1: 0.15}
_HOPELESS_ERROR = 0.4  # a duration is refused if relaxation alone costs this much; the bound saturates at 1/2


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
