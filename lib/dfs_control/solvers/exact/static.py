"""The average over one source that does not drift during the sequence, by quadrature over its value x.

The channel at fixed x holds no frequency in x above spread × duration. The trapezoid rule with a finer spacing than
that is exact, so nothing is left to converge.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.hermite import DROPPED, REACH
from dfs_control.solvers.shared.linalg import EPS, dagger
from dfs_control.solvers.shared.problem import MAX_SECONDS, Problem
from dfs_control.solvers.shared.repeats import block_propagators
from dfs_control.solvers.shared.steps import Exponentials

_BATCH = 2**14  # complex numbers of the unitaries that are propagated together
_SECONDS_A_STEP, _SECONDS_A_FLOP = 2e-6, 1e-8  # for each value of x; a step is about d³ operations


def _seconds(problem: Problem, values: float) -> float:
    products = sum(stop - start + 2 * math.log2(repeats) for start, stop, repeats in problem.blocks)
    return (
        len(problem.rf_scales) * values * (products + problem.m**2) * (_SECONDS_A_STEP + _SECONDS_A_FLOP * problem.d**3)
    )


def _propagators(problem: Problem, shifts: Array) -> Array:
    """The unitary with each row of `shifts` added to the Hamiltonian's diagonal; shape (RF scales × rows, d, d)."""
    exponentials = Exponentials(
        problem.system, problem.sequence, lambda steps: np.stack([shifts] * len(steps)), rf_scales=[*problem.rf_scales]
    )
    return block_propagators(exponentials, problem.sequence, problem.blocks)


def static_average(problem: Problem, operators: Array, tol: float) -> tuple[Array, float] | None:
    """The images of a stack of d×d operators and their error; None if this is not the case, or takes too long."""
    if len(problem.sources) > 1 or problem.system.relaxes:
        return None
    source, duration = problem.sources[0], problem.sequence.duration
    phase = source.spread * duration
    drift = phase**2 * source.rate * duration / 6  # ½ ∫∫ spread² |t - s| / τc bounds what freezing the noise changes
    spacing = 2 * math.pi / (phase + REACH)
    seconds = _seconds(problem, 2 * REACH / spacing)
    if drift > tol / 2 or seconds > min(MAX_SECONDS, problem.allowance.left):
        return None
    last = math.ceil(REACH / spacing)
    values, images = spacing * np.arange(-last, last + 1), np.zeros(operators.shape, dtype=complex)
    for x in np.array_split(values, math.ceil(len(values) / max(1, _BATCH // problem.d**2))):
        u = _propagators(problem, np.outer(x, source.generator))
        weights = np.kron([*problem.rf_scales.values()], spacing * np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi))
        for image, operator in zip(images, operators, strict=True):
            image += np.tensordot(weights, u @ operator @ dagger(u), 1)
    return images, drift + problem.rounding + 16 * EPS * phase + DROPPED
