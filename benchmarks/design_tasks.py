"""The design tasks, and one timed run of `design_gate`. It uses public names only, so any release can run it."""

import json
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

import dfs_control as dfs

NOISE, PEAK_HZ = dfs.OUNoise(rms_hz=30, tau_c=1e-3), 20e3
RF_SCALES = {0.97: 0.3, 1.0: 0.4, 1.03: 0.3}

# From SvQubit.m in mduschenes/simulation at commit dd66bf67.
_SHIFTS = [30022.4451, 8779.9831, 6244.6332, 10332.2755, 15744.9908, 34384.6712, 11927.6233]
_COUPLINGS = {
    **{"12": 57.58, "13": -2.00, "14": 0.02, "15": 1.43, "16": 5.54, "17": -1.43, "23": 32.70, "24": 0.30, "25": 2.62},
    **{"26": -1.66, "27": 37.58, "35": -1.10, "37": 0.94, "45": 33.16, "46": -3.53, "47": 29.02, "56": 33.16},
    **{"57": 21.75, "67": 34.57},
}


def carbons(numbers: str) -> dfs.SpinSystem:
    """Some of the seven carbons, with the carrier midway between their extremes."""
    chosen = [int(number) - 1 for number in numbers]
    centre = (max(_SHIFTS[k] for k in chosen) + min(_SHIFTS[k] for k in chosen)) / 2
    couplings = {(int(a) - 1, int(b) - 1): hz for (a, b), hz in _COUPLINGS.items()}
    return dfs.SpinSystem(np.subtract(_SHIFTS, centre), couplings).select(chosen)


class Task(NamedTuple):
    system: dfs.SpinSystem
    gate: np.ndarray
    duration: float
    steps: int
    rf_scales: dict[float, float]
    target: float  # the exact error to reach, averaged over the RF scales
    seconds: float  # after which a designer is stopped
    noise: dfs.OUNoise | None = NOISE

    @property
    def code(self) -> dfs.Code:
        return dfs.pair_code(self.system.spins // 2)

    def error(self, sequence: dfs.Sequence) -> float:
        channel = dfs.average_channel(self.system, sequence, self.noise, self.code, rf_scales=self.rf_scales)
        return 1 - channel.fidelity(self.gate)


def _x90(word: str) -> np.ndarray:
    return dfs.pauli_rotation(word, np.pi / 2)


_ACID, _PAIR, _CZ = dfs.load_molecule("crotonic-acid"), dfs.load_molecule("two-spin"), np.diag([1, 1, 1, -1])
TASKS = {
    "cz": Task(_ACID, _CZ, 8.5e-3, 425, RF_SCALES, 1e-3, 300),
    "x90-1": Task(_ACID, _x90("xi"), 8e-3, 640, RF_SCALES, 1e-3, 300),
    "four-carbons": Task(carbons("1245"), _x90("xi"), 12e-3, 480, RF_SCALES, 3e-3, 120),
    "six-carbons": Task(carbons("123456"), _x90("xii"), 12e-3, 720, {1.0: 1.0}, 1e-2, 600),
    "pair": Task(_PAIR, _x90("x"), 10e-3, 400, {1.0: 1.0}, 1e-3, 60),
    "cz-even-rf": Task(_ACID, _CZ, 10e-3, 400, {1.0: 1.0}, 2e-3, 60),
    "pair-blind": Task(_PAIR, _x90("x"), 10e-3, 400, {1.0: 1.0}, 1e-4, 60, noise=None),
    "cz-blind": Task(_ACID, _CZ, 10e-3, 400, {1.0: 1.0}, 1e-4, 60, noise=None),
}


def design_gate(task: Task, seed: int) -> dfs.Sequence:
    options = {"rf_scales": task.rf_scales, "steps": task.steps, "seed": seed, "progress": False}
    limits = {"target_error": task.target, "time_budget": task.seconds, "iterations": 10**6}
    return dfs.design_gate(task.system, task.code, task.gate, task.noise, task.duration, PEAK_HZ, **options, **limits)[
        0
    ]


def main(designer: str, name: str, seed: str) -> None:
    """Print the seconds taken and the exact error reached. Imports are not timed."""
    import scipy.signal  # noqa: F401

    warnings.simplefilter("ignore")
    design = design_gate if designer == "design_gate" else __import__("design_peers").load(designer)
    began = time.perf_counter()
    sequence = design(TASKS[name], int(seed))
    print(json.dumps([time.perf_counter() - began, TASKS[name].error(sequence)]))


if __name__ == "__main__":
    main(*sys.argv[1:])
