"""How much the second-order cumulant misses: a quick bound, and a measurement where that bound is not small.

No formula in the second order alone can be sharp. A decoupling cycle may cancel every low order and leave one that
adds up cycle by cycle, or it may cancel that one too. So the bound assumes that nothing cancels, and the measurement
follows a few of the code's operators through the exact method.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.method import exact_images
from dfs_control.solvers.shared.linalg import EPS, unpack_hermitian
from dfs_control.solvers.shared.problem import Allowance, Problem, TooLarge

LARGE_ERROR = 0.01  # past this the method warns, however large the noise's effect
_QUADRATURE_ERROR = 1e-7  # of the Gauss rule for K, relative to the integral of |Z| |Y|
_ROUNDING_ERROR = 64 * EPS  # of K, relative to the same integral
_MEASUREMENT_ACCURACY = 0.01  # relative to the square of the noise's second-order effect
_TEST_OPERATORS = 4  # Hermitian ones, which span one logical qubit; two travel as one complex operator
_SAMPLING_MARGIN = 3.0  # the factor on the error if the test operators do not span the code's operators
_TOL_MARGIN = 3  # an error within this many times `tol` gets no warning, unless it passes LARGE_ERROR


class NoiseSizes(NamedTuple):
    """What the second order shows of the noise along the sequence."""

    cumulant: float  # the largest that K gets on the way, in decay or coherent shift; an echo hides that at the end
    memory: float  # the largest phase that stays correlated with the present noise: the size of Y, in radians
    commuting: bool  # whether all Z(t) commute, so that second order is exact


def error_bound(problem: Problem, sizes: NoiseSizes) -> float:
    """A bound on the neglected orders, as if nothing in them cancelled.

    Order n + 1 of the Magnus series grows at a rate of at most spread × memoryⁿ, for as long as the sequence lasts.
    """
    spread = math.hypot(*(source.spread for source in problem.sources))
    second = spread * problem.duration * sizes.memory
    if sizes.commuting:
        return min(1.0, problem.rounding + _ROUNDING_ERROR * second)
    third = second * sizes.memory
    fourth = second * sizes.memory**2
    neglected = sizes.cumulant**2 + third**2 + fourth  # the third order has no mean, so only its square counts
    return min(1.0, problem.rounding + _QUADRATURE_ERROR * second + neglected)


def _test_operators(m: int) -> Array:
    """Random m×m operators A + iB from a fixed seed, where all the A and B are Hermitian and orthonormal."""
    count = min(_TEST_OPERATORS, m * m)
    random_columns = np.random.default_rng(0).normal(size=(m * m, count))
    orthonormal, _ = np.linalg.qr(random_columns)
    hermitian = unpack_hermitian(orthonormal.T.reshape(count, m, m), axes=(1, 2))
    if m == 1:
        return hermitian
    return hermitian[::2] + 1j * hermitian[1::2]


def _rms(images: Array, m: int) -> float:
    """The rms norm over the Hermitian test operators. Over a whole basis, it bounds the change in any fidelity."""
    return float(np.linalg.norm(images)) / math.sqrt(min(_TEST_OPERATORS, m * m))


def _images(problem: Problem, superoperator: Array, operators: Array) -> Array:
    """What the channel makes of logical operators (n, m, m), scaled as by `Encoding.lifted`; shape (n, d, d)."""
    stacked_columns = operators.swapaxes(1, 2).reshape(len(operators), -1)
    images = (stacked_columns @ superoperator.T).reshape(-1, problem.d, problem.d).swapaxes(1, 2)
    return images * math.sqrt(problem.encoding.gauge)


def error_and_warning(
    problem: Problem, superoperator: Array, *, bound: float, tol: float, seconds: float
) -> tuple[float, str]:
    """The error of a second-order channel, and a warning if it is large.

    The error is `bound` if that is within `tol`. Otherwise it is measured, if that takes at most about `seconds`.
    """
    if bound <= tol:
        return bound, ""
    m = problem.encoding.logical
    operators = _test_operators(m)
    images = _images(problem, superoperator, operators)
    noise_effect = _rms(images - problem.noise_free.lifted(operators), m)

    time_limited = copy.copy(problem)
    time_limited.allowance = Allowance(min(seconds, problem.allowance.left))
    exact_tol = max(tol, _MEASUREMENT_ACCURACY * noise_effect**2)
    try:
        exact, exact_error, exact_warning = exact_images(time_limited, problem.encoding.lifted(operators), exact_tol)
    except TooLarge:
        error = bound
        is_measured = False
    else:
        margin = 1 if m * m <= _TEST_OPERATORS else _SAMPLING_MARGIN
        error = min(bound, margin * (_rms(images - exact, m) + exact_error))
        is_measured = not exact_warning

    if error <= min(LARGE_ERROR, max(_TOL_MARGIN * tol, noise_effect / 2)):
        return error, ""
    verdict = "is too strong" if is_measured else "may be too strong, and a check would take too long,"
    return error, f'over this sequence the noise {verdict} for the second-order cumulant; use method="exact"'
