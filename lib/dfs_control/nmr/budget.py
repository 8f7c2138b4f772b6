"""The causes of a gate's error on a molecule: its other nuclei, its relaxation, the spectrometer and the noise."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dfs_control.model import checks as check
from dfs_control.model.budget import REMEDIES, Budget
from dfs_control.model.codes import Code
from dfs_control.model.noise import dephases_spins
from dfs_control.model.sequences import Sequence
from dfs_control.model.targets import Gate, target_of
from dfs_control.nmr.channel import solve
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.dynamics import fitted
from dfs_control.nmr.neighbours import given_matrices, simulated, without_other_nuclei
from dfs_control.nmr.spins import SpinSystem, without_relaxation
from dfs_control.solvers.average import warn_if_unplayable
from dfs_control.solvers.budget import budget_of, noise_causes, split_by_cause
from dfs_control.solvers.methods import Method


def split_error(
    system: SpinSystem,
    sequence: Sequence,
    gate: Gate,
    code: Code | None,
    lab: Conditions,
    tol: float,
    known_total: tuple[float, float] | None = None,
) -> Budget:
    """`error_budget`, for arguments that have been checked.

    `known_total` is the total error and its accuracy, if the caller has them. That saves the costliest simulation.
    """
    names = zip(lab.noise, noise_causes(lab.noise, others=REMEDIES), strict=True)
    sources = ["noise" if dephases_spins(term) and not term.name else name for term, name in names]
    console = lab.spectrometer
    is_present = {
        "other nuclei": without_other_nuclei(system) != system,
        "rounding": console.amplitude_levels or console.phase_step,
        "probe": console.ring_time,
        "RF spread": lab.rf_scales != {1: 1},
        "relaxation": system.relaxes,
    }
    present = {*filter(is_present.get, is_present), *sources}

    def simulate(causes: frozenset[str]) -> tuple[float, float]:
        if known_total and causes == present:
            return known_total
        molecule = system if "other nuclei" in causes else without_other_nuclei(system)
        molecule = molecule if "relaxation" in causes else without_relaxation(molecule)
        spectrometer = console if "rounding" in causes else replace(console, amplitude_levels=None, phase_step=None)
        conditions = Conditions(
            noise=[term for term, name in zip(lab.noise, sources, strict=True) if name in causes],
            rf_scales=lab.rf_scales if "RF spread" in causes else None,
            spectrometer=spectrometer if "probe" in causes else replace(spectrometer, ring_time=0),
        )
        channel, warning = solve(molecule, sequence, code, conditions, Method(tol=tol), bound_flips=causes == present)
        check.warn(warning, stacklevel=2)
        return 1 - channel.fidelity(gate), channel.error

    coherent = ["other nuclei"] * ("other nuclei" in present) + ["rounding", "probe", "RF spread"]
    return split_by_cause(simulate, [coherent, ["relaxation"], ["noise", *sources]], present)


@budget_of.register(SpinSystem)
def _molecule_budget(
    system: SpinSystem, sequence: Sequence, gate: Gate, code: Code | None, tol: float, *settings: Any
) -> Budget:
    sequence = fitted(system, sequence)
    conditions = Conditions(*settings)
    part = simulated(system, code, given_matrices(sequence, conditions.noise))
    target_of(part.encoding, gate)  # refuses a gate that does not fit
    warn_if_unplayable(sequence, conditions.spectrometer)
    return split_error(system, sequence, gate, code, conditions, tol)
