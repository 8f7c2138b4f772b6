"""One averaging method, run on every RF scale and every static state of the other nuclei."""

from __future__ import annotations

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dfs_control.model.channel import Sample
from dfs_control.model.checks import Array
from dfs_control.model.noise import dephases_spins
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Case, Conditions
from dfs_control.nmr.dynamics import SpinDynamics, encoding_on
from dfs_control.nmr.neighbours import Simulated
from dfs_control.solvers.methods import Method
from dfs_control.solvers.shared.problem import Problem, Solution
from dfs_control.solvers.shared.threads import each_case

_SHARED_ENTRIES = 1280  # RF scales × d², up to which scales share one pass; more would not fit the processor's cache


class Mean(NamedTuple):
    """The weighted mean over the cases, with any spectators traced out."""

    superoperator: Array
    error: float
    warning: str  # the first that any case gave, or ""
    samples: tuple[Sample, ...]  # trajectories from each case; only Monte Carlo has any


class Batch(NamedTuple):
    """Cases that differ only in RF scale, and are solved together."""

    case: Case  # the one with the strongest RF, carrying the weight of all
    rf_scales: dict[float, float]  # from each scale, relative to the strongest, to its share of that weight


def _joined(cases: list[Case]) -> Batch:
    strongest = max(cases, key=lambda case: case.rf_scale)
    reference_scale = strongest.rf_scale or 1  # the RF may be switched off altogether
    weight = math.fsum(case.weight for case in cases)
    rf_scales = {case.rf_scale / reference_scale: case.weight / weight for case in cases}
    return Batch(strongest._replace(weight=weight), rf_scales)


def batches(cases: list[Case], *, exact: bool) -> list[Batch]:
    """One batch for each case or, if they can share an `exact` pass, for several that differ in RF scale."""
    first = cases[0]
    is_dissipative = first.system.relaxes or SpinDynamics(first.system, Sequence(), first.noise).sources
    shared = exact and is_dissipative and all(map(dephases_spins, first.noise))
    d_squared = 4 ** cases[0].system.spins
    size = max(1, _SHARED_ENTRIES // d_squared) if shared else 1
    joined = []
    for _, group in groupby(cases, key=lambda case: case.system):
        same_system = list(group)
        for start in range(0, len(same_system), size):
            joined.append(_joined(same_system[start : start + size]))
    return joined


def _trace_out(superoperator: Array, spectators: int) -> Array:
    """The superoperator followed by the partial trace over the last `spectators` spins."""
    states = 2**spectators
    d = math.isqrt(len(superoperator)) // states
    images = superoperator.reshape(d, states, d, states, -1)
    return np.einsum("asbsk->abk", images).reshape(d * d, -1)


def ensemble_mean(part: Simulated, sequence: Sequence, conditions: Conditions, method: Method) -> Mean:
    """The channel averaged over all the cases. The sequence and the conditions are for the spins of `part.system`."""
    encoding = encoding_on(part.system, part.code)
    cases = conditions.cases(part.system)
    work = batches(cases, exact=method.name == "exact")

    def solve_batch(index: int) -> Solution:
        case, rf_scales = work[index]
        seconds = method.seconds * len(rf_scales)
        played = case.played(sequence)
        problem = Problem(SpinDynamics(case.system, played, case.noise, rf_scales), encoding, seconds)
        solution = method.solve(problem, stream=index)
        return solution._replace(superoperator=_trace_out(solution.superoperator, len(part.spectators)))

    map_cases = each_case(2**part.system.spins)
    solutions = map_cases(solve_batch, range(len(work)))
    total = np.zeros(1)
    errors = []
    samples = []
    warning = ""
    for batch, solution in zip(work, solutions, strict=True):
        weight = batch.case.weight
        total = total + weight * solution.superoperator
        errors.append(weight * solution.error)
        warning = warning or solution.warning
        if solution.kraus is not None:
            samples.append(Sample(solution.kraus, weight / math.sqrt(method.trajectories)))
    # Standard errors are independent and add in quadrature, whereas bounds add up.
    error = math.hypot(*errors) if samples else math.fsum(errors)
    return Mean(total, error, warning, tuple(samples))
