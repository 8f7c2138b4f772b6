"""What each route of the exact method costs, in seconds on one core of the machine in docs/performance.md.

These are fixed models and never timings, so that the choice of route, and with it the result, is reproducible. They
need only be right to a factor of two or three.
"""

from __future__ import annotations

import math

from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.steps import Drive

MAX_DENSE = 1600  # rows of a matrix that is exponentiated or raised to a power

_MULTIPLY = 2e-10  # one complex multiply and add inside a matrix product
_TOUCH = 3e-9  # reading and writing one complex number
_BLAS_CALL, _NUMPY_CALLS = 1e-6, 1e-5  # one small product in a stack; the handful of calls that make a slice
_SECTOR_BUILD, _SECTOR_USE = 4e-4, 6e-5  # Python's share for each pair of sectors in a dense step
_RELAXING = 2  # relaxation costs about as much as so many products with a unitary
_TAYLOR_PRODUCTS, _USUAL_SQUARINGS = 9, 11  # in one exponential


def product_seconds(size: int) -> float:
    return _MULTIPLY * size**3


def slice_seconds(problem: Problem, nodes: int, operators: int) -> float:
    """Two products with a unitary for each node and operator, and one mixing of the nodes for each source."""
    d, sources = problem.d, len(problem.sources)
    mixing = sources * nodes ** (1 / max(1, sources)) + _RELAXING * d * problem.system.relaxes
    return _NUMPY_CALLS + nodes * (_BLAS_CALL + operators * d * d * (_MULTIPLY * (2 * d + mixing) + _TOUCH))


def dephasing_seconds(gaps: list[int], sizes: list[int]) -> float:
    """The maps that dephase over one length of time: an exponential for each gap of each source."""
    products = _TAYLOR_PRODUCTS + _USUAL_SQUARINGS
    return sum(products * count * product_seconds(size) for count, size in zip(gaps, sizes, strict=True))


def dense_seconds(problem: Problem, nodes: int, drive: Drive, operators: int) -> tuple[float, float]:
    """Building a step's dense map, and using it once; infinite if it is too large, or the probe rings."""
    spins = problem.system.spins
    sectors = [problem.d] if drive.amplitude_hz else [math.comb(spins, k) for k in range(spins + 1)]
    sizes = [nodes * rows * columns for rows in sectors for columns in sectors]
    if problem.system.relaxes and not drive.amplitude_hz:
        sizes = [nodes * math.comb(2 * spins, k) for k in range(2 * spins + 1)]
    if max(sizes) > MAX_DENSE or drive.transient_hz:
        return math.inf, math.inf
    fastest = spins * problem.fastest_transition(drive) + sum(s.rate + s.spread for s in problem.sources) * nodes
    products = _TAYLOR_PRODUCTS + math.log2(1 + drive.duration * fastest)
    build = sum(_SECTOR_BUILD + products * (_NUMPY_CALLS / 2 + product_seconds(n) + 2 * _TOUCH * n**2) for n in sizes)
    return build, sum(_SECTOR_USE + n**2 * (_TOUCH / 3 + _MULTIPLY * operators) for n in sizes)
