"""From a user's few settings to a checked plan for the study notebook. Not part of the public interface."""

import re
from typing import NamedTuple

from . import _checks as check
from ._checks import Array
from .design.paper_gate import PaperGate, paper_gate
from .files.molecules import load_molecule
from .gates import named_gates
from .noise import OUNoise
from .spins import SpinSystem

_MAX_TURNS = 1000  # of the RF in the whole gate: the designer's default grid has at most as many steps
_RF_PROFILE = {-1: 0.15, -0.5: 0.2, 0: 0.3, 0.5: 0.2, 1: 0.15}  # close enough that a pulse also works between them


class Study(NamedTuple):
    system: SpinSystem  # the chosen spins, pair by pair
    left_out: list[str]
    noise: OUNoise
    gate_name: str
    gate: Array
    duration: float
    amplitude_hz: float
    rf_scales: dict[float, float] | None
    time_budget: float
    paper: PaperGate  # on the pair that the gate turns


def _paired(molecule: SpinSystem, pairs: str) -> SpinSystem:
    if not pairs.strip():
        if molecule.spins not in (2, 4):
            raise ValueError(
                f"a study needs two or four spins; choose them from {', '.join(molecule.labels)} with PAIRS"
            )
        return molecule
    written = "".join(molecule.labels)  # a hyphen or a space divides labels only if none of them holds one
    dividers = ",;" if "-" in written else ",;-"
    labels = re.split(f"[{dividers}]", pairs) if " " in written else re.findall(rf"[^\s{dividers}]+", pairs)
    if len(labels) not in (2, 4):
        raise check.refuse("pairs", "one or two pairs of labels, such as 'C1-C2,C3-C4'", pairs)
    return molecule.select(labels)


def _duration(system: SpinSystem, gate: str) -> float:
    """A little more than the coupling needs to make the gate, and than the shifts need to tell a pair apart."""
    splits = [abs(system.shifts_hz[k] - system.shifts_hz[k + 1]) for k in range(0, system.spins, 2)]
    if gate.startswith("z") and not splits[int(gate[-1]) - 1]:
        raise ValueError(f"{gate} needs the two spins of its pair to have different shifts")
    least = max([1.5e-3, *(2 / split for split in splits if split > 20)])
    if gate.startswith("z"):
        return max(least, 1 / splits[int(gate[-1]) - 1])
    first = 2 * (gate == "x90-2")
    useful = [(0, 2), (0, 3), (1, 2), (1, 3)] if gate == "cz" else [(first, first + 1)]
    if not (coupling := max(abs(system.couplings_hz.get(pair, 0)) for pair in useful)):
        raise ValueError(
            f"{gate} needs a coupling {'between the pairs' if gate == 'cz' else 'within its pair'}; there is none"
        )
    return max(least, 0.65 / coupling)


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
    whole = load_molecule(molecule)
    system = _paired(whole, pairs)
    gates, gate = named_gates(system.spins // 2), gate.strip().lower()
    gate = check.one_of("gate", f"{gate}-1" if gate in ("x90", "z90") else gate, gates)
    duration = check.non_negative("duration", duration) or _duration(system, gate)
    if check.non_negative("rf_spread", rf_spread) > 0.5:
        raise check.refuse("rf_spread", "a fraction of at most 0.5, such as 0.03", rf_spread)
    return Study(
        system=system,
        left_out=[label for label in whole.labels if label not in system.labels],
        noise=OUNoise(rms_hz, tau_c),
        gate_name=gate,
        gate=gates[gate],
        duration=duration,
        amplitude_hz=min(check.positive("rf_limit_hz", rf_limit_hz), _MAX_TURNS / duration),
        rf_scales={1 + share * rf_spread: weight for share, weight in _RF_PROFILE.items()} if rf_spread else None,
        time_budget=check.positive("time_budget", time_budget),
        paper=paper_gate(system.select([2, 3, 0, 1]) if gate.endswith("-2") else system),
    )
