"""`make pulses`: the recipes of the shipped designs. Each is seeded, and none ends on a clock."""

import os
import sys
from collections.abc import Callable
from functools import partial
from math import pi
from pathlib import Path

import dfs_control as dfs

from .. import _checks as check
from ..files.shipped import PULSES
from ..files.text import as_path
from ..gates import named_gates
from .command import command

RF_SCALES = {0.97: 0.3, 1.0: 0.4, 1.03: 0.3}

# name: the duration, the number of steps, and the error to reach over the RF scales
GATES = {
    "x90-2": (19e-3, 1216, 7e-4),
    "x90-1": (8e-3, 640, 3.5e-4),
    "cz": (8.5e-3, 425, 3e-4),
    "z90-1": (1.5e-3, 120, 2.8e-4),
    "z90-2": (1.5e-3, 120, 2e-4),
}
BLIND_ERROR, MOST_ITERATIONS = 2e-5, 1500

# name: the rotation, the longest duration, the number of segments, and the error to reach
SMPS = {
    "two-spin/smp-y90": (dfs.Rotation(pi / 2, pi / 2), 60e-6, 4, 4e-5),
    "two-spin/smp-x180": (dfs.Rotation(pi), 60e-6, 4, 5e-5),
    "crotonic-acid/smp-y90-12": (dfs.Rotation(pi / 2, pi / 2, (0, 1)), 700e-6, 20, 3e-4),
    "crotonic-acid/smp-x180-123": (dfs.Rotation(pi, 0, (0, 1, 2)), 160e-6, 12, 6e-4),
    "crotonic-acid/smp-x180-124": (dfs.Rotation(pi, 0, (0, 1, 3)), 300e-6, 16, 8e-4),
}


def _gate(name: str, blind: bool) -> dfs.Design:
    duration, steps, error = GATES[name]
    return dfs.design_gate(
        dfs.load_molecule("crotonic-acid"),
        dfs.pair_code(2),
        named_gates(2)[name],
        None if blind else dfs.OUNoise(rms_hz=30, tau_c=1e-3),
        duration,
        20e3,
        rf_scales=RF_SCALES,
        steps=steps,
        iterations=MOST_ITERATIONS,
        target_error=BLIND_ERROR if blind else error,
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
