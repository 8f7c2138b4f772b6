"""`make pulses`: the recipes of the shipped designs. Each is seeded, and none ends on a clock."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import pi
from pathlib import Path
from typing import Any

import numpy as np

import dfs_control as dfs
from dfs_control.data.shipped import PULSES, SCAN
from dfs_control.data.text import as_path
from dfs_control.lab.files.shape_grids import CONSOLES
from dfs_control.lab.study.command import command
from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.gates import named_gates

NOISE, RF_SCALES = dfs.OUNoise(rms_hz=30, tau_c=1e-3), {0.97: 0.3, 1.0: 0.4, 1.03: 0.3}

# name: the duration, the number of steps, and the error to reach over the RF scales
GATES = {
    "x90-2": (19e-3, 1216, 7e-4),
    "x90-1": (8e-3, 640, 3.5e-4),
    "cz": (8.5e-3, 425, 3e-4),
    "z90-1": (1.5e-3, 120, 2.8e-4),
    "z90-2": (1.5e-3, 120, 2e-4),
}
BLIND_ERROR, MOST_ITERATIONS = 2e-5, 1500

# name: the duration, and the iterations. The durations are from the designer's own choice, refined by full descents.
LAB_GATES = {
    "x90-2": (12.4e-3, 900),
    "cz": (7e-3, 1200),
    "x90-1": (5.9e-3, 1200),
    "z90-1": (185e-6, 600),
    "z90-2": (135e-6, 600),
}
BELL = 14e-3, 700

# The x90-1 of the reference lab at other durations and energy limits, for the laboratory notebook.
SCANS = [(ms * 1e-3, 3e5) for ms in (4.5, 5.2, 7, 8.5, 10)] + [(5.9e-3, limit) for limit in (5e4, 1e5, 2e5, 5e5, 1e6)]
SCAN_ITERATIONS = 300

# name: the code, the gate and the duration, on an ideal spectrometer
ALANINE = {
    "x90": (lambda system: dfs.pair_code(1, system), named_gates(1)["x90-1"], 12e-3),
    "subsystem-hold": (lambda system: dfs.noiseless_subsystem(), np.eye(2), 12e-3),
    "subsystem-z90": (lambda system: dfs.noiseless_subsystem(), named_gates(1)["z90-1"], 17e-3),
}
ALANINE_ITERATIONS = 500

# name: the rotation, the longest duration, the RF limit, the number of segments, and the error to reach
SMPS = {
    "two-spin/smp-y90": (dfs.Rotation(pi / 2, pi / 2), 60e-6, 25e3, 4, 7e-5),
    "two-spin/smp-x180": (dfs.Rotation(pi), 60e-6, 25e3, 4, 7e-5),
    "crotonic-acid/smp-y90-12": (dfs.Rotation(pi / 2, pi / 2, (0, 1)), 1e-3, 12e3, 50, 1e-4),
    "crotonic-acid/smp-x180-123": (dfs.Rotation(pi, 0, (0, 1, 2)), 160e-6, 25e3, 12, 8e-4),
    "crotonic-acid/smp-x180-124": (dfs.Rotation(pi, 0, (0, 1, 3)), 1.1e-3, 12e3, 60, 4e-5),
}
SMP_OFFSETS_HZ = {-30.0: 0.5, 30.0: 0.5}


def _gate(name: str, blind: bool) -> dfs.Design:
    duration, steps, error = GATES[name]
    return dfs.design_gate(
        dfs.load_molecule("crotonic-acid"),
        dfs.pair_code(2),
        named_gates(2)[name],
        None if blind else NOISE,
        duration,
        20e3,
        rf_scales=RF_SCALES,
        steps=steps,
        iterations=MOST_ITERATIONS,
        target_error=BLIND_ERROR if blind else error,
    )


def _on_alanine(name: str) -> dfs.Design:
    system, (code_on, gate, duration) = dfs.load_molecule("alanine"), ALANINE[name]
    return dfs.design_gate(system, code_on(system), gate, NOISE, duration, 20e3, iterations=ALANINE_ITERATIONS)


def _in_the_lab(gate: Array, duration: float, iterations: int, **limits: Any) -> dfs.Design:
    system, lab = dfs.load_molecule("crotonic-acid-lab"), replace(dfs.load_spectrometer("reference"), **limits)
    return dfs.design_gate(system, dfs.pair_code(2), gate, NOISE, duration, spectrometer=lab, iterations=iterations)


def _lab_gate(name: str, duration: float, iterations: int, **limits: Any) -> dfs.Design:
    return _in_the_lab(named_gates(2)[name], duration, iterations, **limits)


def _bell() -> dfs.Design:
    return _in_the_lab(np.array([[1], [0], [0], [1]]) / np.sqrt(2), *BELL)


def _smp(name: str) -> dfs.Design:
    rotation, duration, peak_hz, segments, error = SMPS[name]
    system = dfs.load_molecule(name.split("/")[0])
    conditions: Any = {"offsets_hz": SMP_OFFSETS_HZ, "spectrometer": CONSOLES}
    return dfs.design_smp(system, rotation, duration, peak_hz, segments=segments, target_error=error, **conditions)


RECIPES: dict[str, Callable[[], dfs.Design]] = (
    {f"crotonic-acid/{name}": partial(_gate, name, False) for name in GATES}
    | {f"crotonic-acid/blind-{name}": partial(_gate, name, True) for name in GATES}
    | {f"crotonic-acid-lab/{name}": partial(_lab_gate, name, *recipe) for name, recipe in LAB_GATES.items()}
    | {"crotonic-acid-lab/bell": _bell}
    | {f"alanine/{name}": partial(_on_alanine, name) for name in ALANINE}
    | {name: partial(_smp, name) for name in SMPS}
    | {
        f"{SCAN}/{1e6 * duration:.0f}us-{limit / 1e3:.0f}k": partial(
            _lab_gate, "x90-1", duration, SCAN_ITERATIONS, max_energy=limit
        )
        for duration, limit in SCANS
    }
)


def main(names: list[str]) -> None:
    names = [each for name in names for each in [r for r in RECIPES if r.startswith(f"{name}/")] or [name]]
    check.known_keys(names, RECIPES, "pulse")
    folder = as_path(os.environ.get("OUT") or PULSES)
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        design = RECIPES[name]()
        if design.report.stopped == "interrupted" or design.report.method != "exact":
            (aside := Path("build/unfinished", f"{name}.json")).parent.mkdir(parents=True, exist_ok=True)
            dfs.save_sequence(design, aside)  # a half-made design must not replace a shipped one
            raise ValueError(f"{name} was not finished; the pulse so far is in {aside}")
        dfs.save_sequence(design, folder / f"{name}.json")
        print(f"{name}: error {design.report.error:.2e}, over RF scales {design.report.mean_error:.2e}", flush=True)


if __name__ == "__main__":
    with command():
        main(sys.argv[1:])
