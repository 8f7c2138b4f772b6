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
from dfs_control.solvers.exact.average import exact_images
from dfs_control.solvers.shared.linalg import EPS
from dfs_control.solvers.shared.problem import Allowance, Problem, TooLarge

LARGE_ERROR = 0.01  # past this the method warns, however large the noise's effect
_QUADRATURE_ERROR = 1e-7  # relative to the integral of |Z| |Y|
_ACCURACY = 0.01  # of the measurement, relative to the square of the second order
_PROBES = 4  # Hermitian operators, two to each complex one
_SAMPLING_MARGIN = 3.0  # for probes that do not span the code's operators


class Sizes(NamedTuple):
    """What the second order shows of the noise along the sequence."""

    cumulant: float  # the largest that K gets on the way, in decay or coherent shift; an echo hides that at the end
    memory: float  # the largest phase that stays correlated with the present noise: the size of Y, in radians
    commuting: bool  # whether all Z(t) commute, so that second order is exact


def error_bound(problem: Problem, sizes: Sizes) -> float:
    """Order n + 1 of the Magnus series grows no faster than spread × memoryⁿ, for as long as the sequence lasts."""
    duration = problem.sequence.duration
    second = math.hypot(*(source.spread for source in problem.sources)) * duration * sizes.memory
    if sizes.commuting:
        return min(1.0, problem.rounding + 64 * EPS * second)
    third, fourth = second * sizes.memory, second * sizes.memory**2  # the odd one has no mean, so its square counts
    neglected = sizes.cumulant**2 + third**2 + fourth
    return min(1.0, problem.rounding + _QUADRATURE_ERROR * second + neglected)


def _probes(m: int) -> Array:
    """Fixed random m×m operators A + iB, where all the A and B are Hermitian and orthonormal."""
    count = min(_PROBES, m * m)
    real = np.linalg.qr(np.random.default_rng(0).normal(size=(m * m, count)))[0].T.reshape(count, m, m)
    hermitian = real * (0.5 + 0.5j) + real.swapaxes(1, 2) * (0.5 - 0.5j)
    return hermitian if m == 1 else hermitian[::2] + 1j * hermitian[1::2]


def _rms(images: Array, m: int) -> float:
    """The rms norm over the Hermitian probes. Over a whole basis, it bounds the change in any gate's fidelity."""
    return float(np.linalg.norm(images)) / math.sqrt(min(_PROBES, m * m))


def judge(problem: Problem, superoperator: Array, bound: float, tol: float, seconds: float) -> tuple[float, str]:
    """The error of a second-order channel, and a warning if it is large. A measurement may take about `seconds`."""
    if bound <= tol:
        return bound, ""
    d, m, probes = problem.d, problem.encoding.logical, _probes(problem.encoding.logical)
    images = (probes.swapaxes(1, 2).reshape(-1, m * m) @ superoperator.T).reshape(-1, d, d).swapaxes(1, 2)
    images = images * math.sqrt(problem.encoding.gauge)  # as `lifted` scales the probes
    effect = _rms(images - problem.noise_free.lifted(probes), m)
    limited, error, measured = copy.copy(problem), bound, False
    limited.allowance = Allowance(min(seconds, problem.allowance.left))
    try:
        operators = problem.encoding.lifted(probes)
        truth, doubt, trouble = exact_images(limited, operators, max(tol, _ACCURACY * effect**2))
        margin = 1 if m * m <= _PROBES else _SAMPLING_MARGIN
        error, measured = min(bound, margin * (_rms(images - truth, m) + doubt)), not trouble
    except TooLarge:
        pass
    if error <= min(LARGE_ERROR, max(3 * tol, effect / 2)):
        return error, ""
    verdict = "is too strong" if measured else "may be too strong, and a check would take too long,"
    return error, f'over this sequence the noise {verdict} for the second-order cumulant; use method="exact"'
