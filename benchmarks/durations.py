"""How good the designer's default gate is: on the reference molecule, and beside a scan over fixed durations."""

import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import dfs_control as dfs
from design_tasks import NOISE, carbons
from dfs_control.lab.study import steps
from dfs_control.nmr.rf_profile import gauss_quadrature

LAB = dfs.load_spectrometer("reference")
CONTINUOUS_LAB = replace(LAB, rf_scales=gauss_quadrature(LAB.rf_scales, 9))
STATIC = dfs.OUNoise(1, np.inf)
SCAN_FACTORS = (0.7, 0.85, 1.0, 1.2, 1.5)  # the fixed durations, over the chosen one
SCAN_ITERATIONS = 400  # at each of them


def _relaxing(system: dfs.SpinSystem, t1: float, t2: float) -> dfs.SpinSystem:
    return replace(system, t1=[t1] * system.spins, t2=[t2] * system.spins)


# Alanine and the four carbons have measured shifts and couplings. The rest have typical values, chosen by us.
_FLUORINES = dfs.SpinSystem([-6e3, 6e3, 0], {(0, 1): -128, (0, 2): 70, (1, 2): 48})
_GLYCINE = dfs.SpinSystem([8e3, -8e3, 0], {(0, 1): 53, (0, 2): -5, (1, 2): 143}, nuclei=["13C", "13C", "1H"])
MOLECULES = {
    "two protons, 380 Hz apart": (_relaxing(dfs.SpinSystem([190, -190], {(0, 1): 7.2}), 7, 3), STATIC),
    "two protons, 160 Hz apart": (_relaxing(dfs.SpinSystem([80, -80], {(0, 1): 5.8}), 8, 3), STATIC),
    "two carbons, 8 Hz apart": (_relaxing(dfs.SpinSystem([4, -4], {(0, 1): 55}), 20, 5), STATIC),
    "two carbons and a proton": (_relaxing(_GLYCINE, 3, 1), STATIC),
    "three fluorines": (_relaxing(_FLUORINES, 5, 1), NOISE),
    "alanine's three carbons": (_relaxing(dfs.load_molecule("alanine").centred(), 5, 1), NOISE),
    "four carbons": (_relaxing(carbons("1245"), 5, 1), NOISE),
}


def _error(system: dfs.SpinSystem, code: dfs.Code, gate: np.ndarray, noise: object, sequence: dfs.Sequence) -> float:
    """The exact error, over the continuous RF profile."""
    channel = dfs.average_channel(system, sequence, noise, code, spectrometer=CONTINUOUS_LAB, tol=1e-5)
    return 1 - channel.fidelity(gate)


def _beside_a_scan(name: str, system: dfs.SpinSystem, noise: dfs.OUNoise) -> None:
    qubits = len(system.driven_spins) // 2
    task = (system, dfs.pair_code(qubits, system), dfs.pauli_rotation("x" + "i" * (qubits - 1), np.pi / 2), noise)
    chosen = dfs.design_gate(*task, spectrometer=LAB, progress=False).sequence
    scan = {}
    for factor in SCAN_FACTORS:
        duration = float(f"{factor * chosen.duration:.3g}")
        fixed = dfs.design_gate(*task, duration, spectrometer=LAB, iterations=SCAN_ITERATIONS, seed=1, progress=False)
        scan[duration] = fixed
    best = min(scan, key=lambda duration: scan[duration].report.mean_error)
    error = _error(*task, chosen)
    scan_error = _error(*task, scan[best].sequence)
    cells = f"{error:.2e} | {1e3 * chosen.duration:.3g} | {scan_error:.2e} | {1e3 * best:.3g}"
    print(f"| {name} | {cells} | {error / scan_error:.2f} |", flush=True)


def molecules() -> None:
    print("\n| molecule | default | ms | best of the scan | ms | ratio |\n|---|---|---|---|---|---|")
    for name, (system, noise) in MOLECULES.items():
        _beside_a_scan(name, system, noise)


def seeds() -> None:
    """The first stage of the default study, which designs the gate and reports on it."""
    print("\n| gate | seed | error | ms | seconds |\n|---|---|---|---|---|")
    for gate in ("x90-1", "cz", "x90-2"):
        for seed in range(3):
            with warnings.catch_warnings(action="ignore"):  # that the default noise contradicts T₂
                plan = steps.plan(steps.Settings("crotonic-acid-lab", gate=gate, seed=seed))
            began = time.perf_counter()
            with tempfile.TemporaryDirectory() as folder:
                sequence = steps.design(plan, Path(folder), progress=False).sequence
            seconds = time.perf_counter() - began
            error = _error(plan.spins.system, plan.spins.code, plan.gate, plan.noise, sequence)
            print(f"| `{gate}` | {seed} | {error:.2e} | {1e3 * sequence.duration:.3g} | {seconds:.0f} |", flush=True)
