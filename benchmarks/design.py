"""The time that a designer takes to reach a given exact error. Each run is a fresh process."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from design_tasks import TASKS

RELEASE = "b26a339"
HERE = Path(__file__).parent

OWN_TASKS = ["cz", "x90-1", "four-carbons"]
RIVALS = {
    "pair-blind": ["qutip-qtrl"],
    "cz-blind": ["qutip-qtrl"],
    "pair": ["qopt", "JAX"],
    "cz-even-rf": ["qopt", "JAX"],
}


def _row(label: str, designer: str, name: str, seeds: int = 3, **environment: str) -> None:
    """The medians over the seeds. If the first seed misses the target, the others are spared."""
    runs: list[list[float]] = []
    while len(runs) < seeds and (not runs or runs[0][1] <= TASKS[name].target):
        command = [sys.executable, HERE / "design_tasks.py", designer, name, str(len(runs))]
        printed = subprocess.check_output(command, env=os.environ | environment, text=True)
        runs.append(json.loads(printed.splitlines()[-1]))
    (seconds, error), times = map(statistics.median, zip(*runs, strict=True)), [run[0] for run in runs]
    spread = f" ({min(times):.2g} to {max(times):.2g})" if len(runs) > 1 else ""
    missed = ", missed" if error > TASKS[name].target else ""
    print(f"| `{name}` | {label} | {seconds:.3g}{spread} | {error:.1e}{missed} |", flush=True)


def _header() -> None:
    print("\n| task | designer | seconds | error |\n|---|---|---|---|")


def _ours(name: str, seeds: int = 3) -> None:
    _row("ours, all cores", "design_gate", name, seeds)
    _row("ours, one core", "design_gate", name, seeds, LOKY_MAX_CPU_COUNT="1")


def main() -> None:
    _header()
    for name in OWN_TASKS:
        _ours(name)


def release() -> None:
    _header()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "lib"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in OWN_TASKS:
            _row(f"release {RELEASE}", "design_gate", name, PYTHONPATH=str(Path(folder, "lib")))


def rivals() -> None:
    _header()
    for name, designers in RIVALS.items():
        _ours(name)
        for designer in designers:
            _row(designer, designer, name)


def six_spins() -> None:
    _header()
    _row("ours, all cores", "design_gate", "six-carbons", seeds=1)
