"""A molecule's state through a sequence, in each case of its ensemble."""

from __future__ import annotations

from typing import Any

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.operators import require_simulable, spin_z, spins_in, with_spins_first
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Case, Conditions
from dfs_control.nmr.dynamics import SpinDynamics, fitted
from dfs_control.nmr.ensemble import Batch, batches
from dfs_control.nmr.exponentials import on_all_spins
from dfs_control.nmr.neighbours import Simulated, given_matrices, simulated, turns_undriven_spins
from dfs_control.nmr.other_nuclei import static_error, static_warning, with_flipping_spins
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.methods import LIMITS, Method
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.threads import each_case
from dfs_control.solvers.states import followed, states_of, with_snapshots

_TRACELESS = 1e-6  # a state whose trace is under this share of its norm is a deviation


def equilibrium(system: SpinSystem) -> Array:
    """The diagonal of the thermal deviation, Σ |γ/γ_driven| σz/2."""
    return np.abs(system.gamma_ratios or np.ones(system.spins)) @ spin_z(system.spins)


def _generic_state(spins: int) -> Array:
    """A normalised state with equal populations and irregular phases, so with no symmetry; shape (d, 1)."""
    phases = np.arange(2**spins) ** 2
    return np.exp(1j * phases)[:, None] / 2 ** (spins / 2)


def spins_to_simulate(
    system: SpinSystem, sequence: Sequence, conditions: Conditions, *, whole: bool
) -> tuple[Simulated, float]:
    """All the spins, or the driven ones and those that matter; and a bound on the error from leaving any static."""
    driven = len(system.driven_spins)
    matrices = given_matrices(sequence, conditions.noise)
    is_on_all_spins = turns_undriven_spins(system, sequence) or any(len(each) > 2**driven for each in matrices)
    if whole or is_on_all_spins or driven == system.spins:
        require_simulable(system.spins)
        return simulated(system, None), 0.0
    require_simulable(driven)
    # One generic state stands for ρ in estimating the cost and the error of the other nuclei.
    part = simulated(system, Code(_generic_state(driven)))
    sequence = part.sequence(sequence)
    part = with_flipping_spins(part, sequence, conditions, Method())
    return part, static_error(part, sequence, conditions)


def states_by_case(
    part: Simulated,
    sequence: Sequence,
    conditions: Conditions,
    start: Array,
    tol: float,
    times: list[float] | None = None,
) -> list[tuple[Case, Array, str]]:
    """Each case, its states (times, d, d) and its warning. T₁ leads a traceless start to thermal equilibrium."""
    system = part.system
    on_part = conditions.on(part)
    most_spins = spins_in(LIMITS["exact"].dimension)
    if system.spins > most_spins and (on_part.noise or system.relaxes):
        raise TooLarge(
            f"with noise, T1 or T2, a state is limited to {most_spins} spins together, got {system.spins}; "
            "leave those out, or choose fewer spins with SpinSystem.select"
        )
    start = on_all_spins("state", start, system)
    is_deviation = abs(np.trace(start)) <= _TRACELESS * np.linalg.norm(start)
    renumbered = part.sequence(sequence)

    def follow(batch: Batch) -> tuple[Case, Array, str]:
        played = batch.case.played(renumbered)
        cut = played if times is None else with_snapshots(played, times)
        dynamics = SpinDynamics(batch.case.system, cut, batch.case.noise, batch.rf_scales)
        trace = dynamics.recovering_towards(equilibrium(system)) if is_deviation else 0.0
        background = trace / dynamics.d * np.eye(dynamics.d)
        states, warning = followed(dynamics, start + background, tol)
        return batch.case, states - background, warning

    map_cases = each_case(2**system.spins)
    return list(map_cases(follow, batches(on_part.cases(system), exact=True)))


@states_of.register(SpinSystem)
def _molecule_states(
    system: SpinSystem, sequence: Sequence, state: Array, times: list[float], tol: float, *settings: Any
) -> tuple[Array, list[str]]:
    sequence = fitted(system, sequence)
    conditions = Conditions(*settings)
    d = len(state)
    whole = d != 2 ** len(system.driven_spins)
    part, flip_error = spins_to_simulate(system, sequence, conditions, whole=whole)
    spins = part.system.spins
    others = 1 if whole else 2**spins // d  # the states of the spins that start fully mixed, and are traced out
    results = states_by_case(part, sequence, conditions, state, tol * others**0.5, times)
    states = np.sum([case.weight / others * images for case, images, _ in results], axis=0)
    if others > 1:
        rows = with_spins_first(part.system.driven_spins, spins).reshape(d, others)
        states = states[:, rows[:, None], rows].sum(axis=-1)
    flip_warning = static_warning(flip_error, tol / (float(np.linalg.norm(state)) or 1.0))
    return states, [flip_warning, *(warning for _, _, warning in results)]
