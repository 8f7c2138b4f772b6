"""The average over one source that does not drift during the sequence, by quadrature over its value x.

As a function of x, the channel holds no frequency above spread × duration. The trapezoid rule with a finer spacing than
that is exact, so nothing is left to converge.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.grids import LARGEST_VALUE, TAIL_ERROR
from dfs_control.solvers.shared.costs import unitary_seconds
from dfs_control.solvers.shared.linalg import EPS, dagger, largest_norm
from dfs_control.solvers.shared.problem import MAX_SECONDS, Problem
from dfs_control.solvers.shared.repeats import products_in

_BATCH = 2**14  # complex numbers of the unitaries that are propagated together


def _propagators(problem: Problem, x: Array) -> Iterator[Array]:
    """The unitary up to the end of each stage, with the source held at each value; shape (copies × values, d, d)."""
    (source,) = problem.sources
    values = np.zeros((len(x), len(problem.dynamics.couplings)))
    values[:, source.coupling] = source.rms * x
    unitaries = problem.dynamics.unitaries(held=lambda durations: np.stack([values] * len(durations)))
    return problem.stage_unitaries(unitaries)


def _trapezoid_average(problem: Problem, operators: Array, spacing: float) -> Array:
    """The images averaged over the copies, and over values of x this many standard deviations apart."""
    last = math.ceil(LARGEST_VALUE / spacing)
    values = spacing * np.arange(-last, last + 1)
    batch_size = max(1, _BATCH // problem.d**2)
    images = np.zeros((len(operators), len(problem.stages), problem.d, problem.d), dtype=complex)
    for x in np.array_split(values, math.ceil(len(values) / batch_size)):
        probabilities = spacing * np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
        weights = np.kron(problem.dynamics.weights, probabilities)
        for stage, unitaries in enumerate(_propagators(problem, x)):
            for image, operator in zip(images[:, stage], operators, strict=True):
                image += np.tensordot(weights, unitaries @ operator @ dagger(unitaries), 1)
    return images.reshape(-1, problem.d, problem.d)


def static_average(problem: Problem, operators: Array, tol: float) -> tuple[Array, float] | None:
    """The images of a stack of d×d operators and their error; None if this route does not apply, or takes too long."""
    if len(problem.sources) != 1 or problem.dynamics.dissipation_rate or not problem.dynamics.can_hold_noise:
        return None
    source = problem.sources[0]
    duration = problem.duration
    phase = source.spread * duration
    # ½ ∫∫ spread² |t - s| / τc bounds what freezing the noise changes.
    drift_error = largest_norm(operators) * phase**2 * source.rate * duration / 6
    spacing = 2 * math.pi / (phase + LARGEST_VALUE)
    members = len(problem.dynamics.weights) * 2 * LARGEST_VALUE / spacing
    seconds = members * (products_in(problem.blocks) + len(problem.stages) * problem.m**2) * unitary_seconds(problem.d)
    if drift_error > tol / 2 or seconds > min(MAX_SECONDS, problem.allowance.left):
        return None
    error = drift_error + problem.rounding + 16 * EPS * phase + TAIL_ERROR
    return _trapezoid_average(problem, operators, spacing), error
