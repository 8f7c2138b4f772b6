"""`make pulses`: the recipes of the shipped designs. Each is seeded and ends on a count, never on a clock."""

import os
import sys
from collections.abc import Callable
from functools import partial
from math import pi
from pathlib import Path

import numpy as np

import dfs_control as dfs

from .. import _checks as check
from .._checks import Array
from ..files.shipped import PULSES
from ..files.text import as_path
from .command import command

RF_SCALES = {0.97: 0.3, 1.0: 0.4, 1.03: 0.3}

# name: the logical gate, its duration, its number of steps, and the iterations spent on it
GATES: dict[str, tuple[Array, float, int, int]] = {
    "x90-2": (dfs.pauli_rotation("ix", pi / 2), 19e-3, 1216, 8000),
    "x90-1": (dfs.pauli_rotation("xi", pi / 2), 8e-3, 640, 5000),
    "cz": (np.diag([1, 1, 1, -1]), 8.5e-3, 425, 4000),
    "z90-1": (dfs.pauli_rotation("zi", pi / 2), 1.5e-3, 120, 3000),
    "z90-2": (dfs.pauli_rotation("iz", pi / 2), 1.5e-3, 120, 3000),
}

# name: the rotation, the longest duration, the number of segments, and the error to reach
SMPS = {
    "two-spin/smp-y90": (dfs.Rotation(pi / 2, pi / 2), 60e-6, 4, 4e-5),
    "two-spin/smp-x180": (dfs.Rotation(pi), 60e-6, 4, 5e-5),
    "crotonic-acid/smp-y90-12": (dfs.Rotation(pi / 2, pi / 2, (0, 1)), 700e-6, 20, 3e-4),
    "crotonic-acid/smp-x180-123": (dfs.Rotation(pi, 0, (0, 1, 2)), 160e-6, 12, 6e-4),
    "crotonic-acid/smp-x180-124": (dfs.Rotation(pi, 0, (0, 1, 3)), 300e-6, 16, 8e-4),
}


def _gate(name: str, blind: bool) -> dfs.Design:
    gate, duration, steps, iterations = GATES[name]
    return dfs.design_gate(
        dfs.load_molecule("crotonic-acid"),
        dfs.pair_code(2),
        gate,
        None if blind else dfs.OUNoise(rms_hz=30, tau_c=1e-3),
        duration,
        20e3,
        rf_scales=RF_SCALES,
        steps=steps,
        iterations=iterations,
        target_error=2e-5 if blind else None,
    )


def _smp(name: str) -> dfs.Design:
    rotation, duration, segments, error = SMPS[name]
    system = dfs.load_molecule(name.split("/")[0])
    return dfs.design_smp(system, rotation, duration, 25e3, segments=segments, target_error=error, iterations=100_000)


RECIPES: dict[str, Callable[[], dfs.Design]] = (
    {f"crotonic-acid/{name}": partial(_gate, name, False) for name in GATES}
    | {f"crotonic-acid/blind-{name}": partial(_gate, name, True) for name in GATES}
    | {name: partial(_smp, name) for name in SMPS}
)


def main(names: list[str]) -> None:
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
