"""How good the gates of the default study are, on the reference molecule."""

import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import dfs_control as dfs
from dfs_control.nmr.rf_profile import gauss_quadrature
from dfs_control.workbench.study import steps

LAB = dfs.load_spectrometer("reference")
CONTINUOUS_LAB = replace(LAB, rf_scales=gauss_quadrature(LAB.rf_scales, 9))


def _error(system: dfs.SpinSystem, code: dfs.Code, gate: np.ndarray, noise: object, sequence: dfs.Sequence) -> float:
    """The exact error, over the continuous RF profile."""
    channel = dfs.average_channel(system, sequence, noise, code, spectrometer=CONTINUOUS_LAB, tol=1e-5)
    return 1 - channel.fidelity(gate)


def seeds() -> None:
    """The first stage of the default study, which designs the gate and reports on it."""
    print("\n| gate | seed | error | ms | CPU seconds |\n|---|---|---|---|---|")
    for gate in ("x90-1", "cz", "x90-2"):
        for seed in range(3):
            with warnings.catch_warnings(action="ignore"):  # that the default noise contradicts T₂
                plan = steps.plan(steps.Settings("crotonic-acid-lab", gate=gate, seed=seed))
            began = time.process_time()
            with tempfile.TemporaryDirectory() as folder:
                sequence = steps.design(plan, Path(folder), progress=False).sequence
            seconds = time.process_time() - began
            error = _error(plan.spins.system, plan.spins.code, plan.gate, plan.noise, sequence)
            print(f"| `{gate}` | {seed} | {error:.2e} | {1e3 * sequence.duration:.3g} | {seconds:.0f} |", flush=True)
