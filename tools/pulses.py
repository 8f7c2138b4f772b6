"""`make pulses`: the recipes of the shipped designs. Each is seeded, and none has a time limit."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import pi
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dfs_control as dfs
from dfs_control.design.named_gates import named_gates
from dfs_control.files.shipped import PULSES, SCAN
from dfs_control.files.text import as_path
from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.workbench.console.shape_grids import CONSOLES
from dfs_control.workbench.study.command import command


class GateRecipe(NamedTuple):
    """A gate on crotonic acid, for an ideal spectrometer."""

    duration: float  # s
    steps: int
    target_error: float  # averaged over the RF scales


class LabRecipe(NamedTuple):
    """A gate on crotonic acid with its relaxation, for the reference spectrometer."""

    duration: float  # s
    iterations: int
    max_energy: float | None = None  # Hz²·s; None keeps the spectrometer's own limit


class AlanineRecipe(NamedTuple):
    """A gate on alanine, for an ideal spectrometer."""

    gate: Array
    duration: float  # s
    on_subsystem: bool  # whether the code is the noiseless subsystem of all three spins, or else the first pair


class SmpRecipe(NamedTuple):
    """A strongly modulating pulse."""

    rotation: dfs.Rotation
    max_duration: float  # s
    peak_hz: float
    segments: int
    target_error: float


NOISE = dfs.OUNoise(rms_hz=30, tau_c=1e-3)  # what the gates are designed against
RF_SCALES = {0.97: 0.3, 1.0: 0.4, 1.03: 0.3}  # an RF inhomogeneity of ±3 %, as factors with their weights
PEAK_HZ = 20e3  # the RF limit of the gates for an ideal spectrometer

GATES = {
    "x90-2": GateRecipe(duration=19e-3, steps=1216, target_error=7e-4),
    "x90-1": GateRecipe(duration=8e-3, steps=640, target_error=3.5e-4),
    "cz": GateRecipe(duration=8.5e-3, steps=425, target_error=3e-4),
    "z90-1": GateRecipe(duration=1.5e-3, steps=120, target_error=2.8e-4),
    "z90-2": GateRecipe(duration=1.5e-3, steps=120, target_error=2e-4),
}
BLIND_ERROR = 2e-5  # the target of each gate's noise-blind twin, whose error has no noise in it
MOST_ITERATIONS = 1500  # where the search for one of these gates stops if it has not met its target

# The durations are from the designer's own choice, refined by full descents.
LAB_GATES = {
    "x90-2": LabRecipe(duration=12.4e-3, iterations=900),
    "cz": LabRecipe(duration=7e-3, iterations=1200),
    "x90-1": LabRecipe(duration=5.9e-3, iterations=1200),
    "z90-1": LabRecipe(duration=175e-6, iterations=4000),
    "z90-2": LabRecipe(duration=140e-6, iterations=4000),
}
BELL = LabRecipe(duration=14e-3, iterations=700)  # it prepares the state below from logical 00
BELL_STATE = np.array([[1], [0], [0], [1]]) / np.sqrt(2)

# The x90-1 of the reference lab at other durations and energy limits, for the laboratory notebook.
SCAN_DURATIONS_MS = (4.5, 5.2, 7, 8.5, 10)  # each at the reference lab's energy limit
SCAN_ENERGIES = (5e4, 1e5, 2e5, 5e5, 1e6)  # Hz²·s; each at the duration of the shipped x90-1
REFERENCE_ENERGY = 3e5  # Hz²·s; the reference lab's limit
SCAN_ITERATIONS = 300  # for each point of the scan

ALANINE = {
    "x90": AlanineRecipe(named_gates(1)["x90-1"], duration=12e-3, on_subsystem=False),
    "subsystem-hold": AlanineRecipe(np.eye(2), duration=12e-3, on_subsystem=True),
    "subsystem-z90": AlanineRecipe(named_gates(1)["z90-1"], duration=17e-3, on_subsystem=True),
}
ALANINE_ITERATIONS = 500  # these have no target error, so this ends the search

# The part of each name before the slash is the molecule.
SMPS = {
    "two-spin/smp-y90": SmpRecipe(
        dfs.Rotation(pi / 2, phase=pi / 2), max_duration=60e-6, peak_hz=25e3, segments=4, target_error=7e-5
    ),
    "two-spin/smp-x180": SmpRecipe(dfs.Rotation(pi), max_duration=60e-6, peak_hz=25e3, segments=4, target_error=7e-5),
    "crotonic-acid/smp-y90-12": SmpRecipe(
        dfs.Rotation(pi / 2, phase=pi / 2, spins=(0, 1)),
        max_duration=1e-3,
        peak_hz=12e3,
        segments=50,
        target_error=1e-4,
    ),
    "crotonic-acid/smp-x180-123": SmpRecipe(
        dfs.Rotation(pi, spins=(0, 1, 2)), max_duration=160e-6, peak_hz=25e3, segments=12, target_error=8e-4
    ),
    "crotonic-acid/smp-x180-124": SmpRecipe(
        dfs.Rotation(pi, spins=(0, 1, 3)), max_duration=1.1e-3, peak_hz=12e3, segments=60, target_error=4e-5
    ),
}
SMP_OFFSETS_HZ = {-30.0: 0.5, 30.0: 0.5}  # carrier offsets of one rms of the noise, with their weights


def _design_gate(name: str, *, blind: bool) -> dfs.Design:
    recipe = GATES[name]
    return dfs.design_gate(
        system=dfs.load_molecule("crotonic-acid"),
        code=dfs.pair_code(2),
        gate=named_gates(2)[name],
        noise=None if blind else NOISE,
        duration=recipe.duration,
        max_amplitude_hz=PEAK_HZ,
        rf_scales=RF_SCALES,
        steps=recipe.steps,
        iterations=MOST_ITERATIONS,
        target_error=BLIND_ERROR if blind else recipe.target_error,
    )


def _design_on_alanine(recipe: AlanineRecipe) -> dfs.Design:
    system = dfs.load_molecule("alanine")
    return dfs.design_gate(
        system=system,
        code=dfs.noiseless_subsystem() if recipe.on_subsystem else dfs.pair_code(1, system),
        gate=recipe.gate,
        noise=NOISE,
        duration=recipe.duration,
        max_amplitude_hz=PEAK_HZ,
        iterations=ALANINE_ITERATIONS,
    )


def _design_for_the_lab(gate: Array, recipe: LabRecipe) -> dfs.Design:
    spectrometer = dfs.load_spectrometer("reference")
    if recipe.max_energy is not None:
        spectrometer = replace(spectrometer, max_energy=recipe.max_energy)
    return dfs.design_gate(
        system=dfs.load_molecule("crotonic-acid-lab"),
        code=dfs.pair_code(2),
        gate=gate,
        noise=NOISE,
        duration=recipe.duration,
        spectrometer=spectrometer,
        iterations=recipe.iterations,
    )


def _design_smp(name: str) -> dfs.Design:
    recipe = SMPS[name]
    molecule = name.split("/")[0]
    return dfs.design_smp(
        system=dfs.load_molecule(molecule),
        target=recipe.rotation,
        max_duration=recipe.max_duration,
        max_amplitude_hz=recipe.peak_hz,
        segments=recipe.segments,
        offsets_hz=SMP_OFFSETS_HZ,
        spectrometer=CONSOLES,
        target_error=recipe.target_error,
    )


def _scan_recipes() -> dict[str, LabRecipe]:
    """The points of the scan, under names such as "scan/4500us-300k"."""
    points = [(ms * 1e-3, REFERENCE_ENERGY) for ms in SCAN_DURATIONS_MS]
    points += [(LAB_GATES["x90-1"].duration, energy) for energy in SCAN_ENERGIES]
    recipes = {}
    for duration, energy in points:
        name = f"{SCAN}/{1e6 * duration:.0f}us-{energy / 1e3:.0f}k"
        recipes[name] = LabRecipe(duration, SCAN_ITERATIONS, max_energy=energy)
    return recipes


def _all_recipes() -> dict[str, Callable[[], dfs.Design]]:
    """For each shipped design, by name, the function that designs it."""
    logical_gates = named_gates(2)
    recipes: dict[str, Callable[[], dfs.Design]] = {}
    for prefix, blind in (("", False), ("blind-", True)):
        for name in GATES:
            recipes[f"crotonic-acid/{prefix}{name}"] = partial(_design_gate, name, blind=blind)
    for name, recipe in LAB_GATES.items():
        recipes[f"crotonic-acid-lab/{name}"] = partial(_design_for_the_lab, logical_gates[name], recipe)
    recipes["crotonic-acid-lab/bell"] = partial(_design_for_the_lab, BELL_STATE, BELL)
    for name in ALANINE:
        recipes[f"alanine/{name}"] = partial(_design_on_alanine, ALANINE[name])
    for name in SMPS:
        recipes[name] = partial(_design_smp, name)
    for name, recipe in _scan_recipes().items():
        recipes[name] = partial(_design_for_the_lab, logical_gates["x90-1"], recipe)
    return recipes


RECIPES = _all_recipes()


def _expand_folders(names: list[str]) -> list[str]:
    """The names, with that of a folder, such as "alanine", replaced by those of all the designs in it."""
    expanded = []
    for name in names:
        in_folder = [other for other in RECIPES if other.startswith(f"{name}/")]
        if in_folder:
            expanded.extend(in_folder)
        else:
            expanded.append(name)
    return expanded


def _design_and_save(name: str, folder: Path) -> None:
    path = folder / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    design = RECIPES[name]()
    report = design.report
    if report.stopped == "interrupted" or report.method != "exact":
        # A half-made design must not replace a shipped one.
        unfinished = Path("build/unfinished", f"{name}.json")
        unfinished.parent.mkdir(parents=True, exist_ok=True)
        dfs.save_sequence(design, unfinished)
        raise ValueError(f"{name} was not finished; the pulse so far is in {unfinished}")
    dfs.save_sequence(design, path)
    print(f"{name}: error {report.error:.2e}, over RF scales {report.mean_error:.2e}", flush=True)


def main(names: list[str]) -> None:
    """Design the named pulses, and save them over the shipped ones, or in the environment's OUT if that is set."""
    names = _expand_folders(names)
    check.known_keys(names, RECIPES, "pulse")
    folder = as_path(os.environ.get("OUT") or PULSES)
    for name in names:
        _design_and_save(name, folder)


if __name__ == "__main__":
    with command():
        main(sys.argv[1:])
