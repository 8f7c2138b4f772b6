"""One averaging method, run on every RF scale and every static state of the other nuclei."""

from __future__ import annotations

import math
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dfs_control.model.channel import Sample
from dfs_control.model.checks import Array
from dfs_control.model.noise import dephases_spins
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Case, Conditions
from dfs_control.nmr.dynamics import SpinDynamics
from dfs_control.nmr.neighbours import Simulated
from dfs_control.solvers.methods import Method
from dfs_control.solvers.shared.problem import Problem, Solution
from dfs_control.solvers.shared.threads import each_case

_SHARED_ENTRIES = 1280  # RF scales × d², up to which scales share one pass; more would not fit the processor's cache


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
    size = max(1, _SHARED_ENTRIES // 4**first.system.spins) if shared else 1
    groups = [list(group) for _, group in groupby(cases, key=lambda case: case.system)]
    return [_joined(group[start : start + size]) for group in groups for start in range(0, len(group), size)]


def _trace_out(superoperator: Array, spectators: int) -> Array:
    """The superoperator followed by the partial trace over the last `spectators` spins."""
    states = 2**spectators
    d = math.isqrt(len(superoperator)) // states
    images = superoperator.reshape(d, states, d, states, -1)
    return np.einsum("asbsk->abk", images).reshape(d * d, -1)


def ensemble_mean(part: Simulated, sequence: Sequence, conditions: Conditions, method: Method) -> Solution:
    """The channel averaged over all the cases, with any spectators traced out, and the first warning that any gave.

    The sequence and the conditions are for the spins of `part.system`.
    """
    work = batches(conditions.cases(part.system), exact=method.name == "exact")

    def weighted(index: int) -> Solution:
        case, rf_scales = work[index]
        dynamics = SpinDynamics(case.system, case.played(sequence), case.noise, rf_scales)
        problem = Problem(dynamics, part.encoding, method.seconds * len(rf_scales))
        superoperator, error, warning, samples = method.solve(problem, stream=index)
        samples = tuple(Sample(each.kraus, case.weight * each.weight) for each in samples)
        return Solution(
            case.weight * _trace_out(superoperator, len(part.spectators)), case.weight * error, warning, samples
        )

    superoperators, errors, warnings, samples = zip(
        *each_case(2**part.system.spins)(weighted, range(len(work))), strict=True
    )
    # Standard errors are independent and add in quadrature, whereas bounds add up.
    error = math.hypot(*errors) if any(samples) else math.fsum(errors)
    return Solution(reduce(np.add, superoperators), error, next(filter(None, warnings), ""), sum(samples, ()))
