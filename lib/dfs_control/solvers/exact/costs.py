"""What each route of the exact method costs, in seconds on one core of the machine in docs/performance.md.

These are fixed models and never timings, so that the choice of route, and with it the result, is reproducible. They
need only be right to a factor of two or three.
"""

from __future__ import annotations

import math

from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.steps import Drive

MAX_DENSE = 1600  # rows of a matrix that is exponentiated or raised to a power

_MULTIPLY = 2e-10  # seconds for one complex multiply and add inside a matrix product
_READ_WRITE = 3e-9  # seconds to read and write one complex number
_BLAS_CALL = 1e-6  # seconds to start one small product in a stack
_NUMPY_CALLS = 1e-5  # seconds for the handful of NumPy calls that make a slice
_SECTOR_BUILD = 4e-4  # seconds in Python to build the map of one sector of a dense step
_SECTOR_USE = 6e-5  # seconds in Python to apply that map
_RELAXATION_PRODUCTS = 2  # relaxation costs about as much as this many products with a unitary
_TAYLOR_PRODUCTS = 9  # matrix products that the Taylor series of one exponential counts for
_USUAL_SQUARINGS = 11  # in one exponential of a dephasing map


def product_seconds(size: int) -> float:
    """The cost of one product of two complex matrices with this many rows."""
    return _MULTIPLY * size**3


def slice_seconds(problem: Problem, nodes: int, operators: int) -> float:
    """The cost of a slice: two products with a unitary for each node and operator, and each source's node mixing."""
    d = problem.d
    sources = len(problem.sources)
    nodes_per_source = nodes ** (1 / max(1, sources))
    mixing = sources * nodes_per_source
    if problem.system.relaxes:
        mixing += _RELAXATION_PRODUCTS * d
    per_entry = _MULTIPLY * (2 * d + mixing) + _READ_WRITE
    return _NUMPY_CALLS + nodes * (_BLAS_CALL + operators * d * d * per_entry)


def dephasing_seconds(gap_counts: list[int], node_counts: list[int]) -> float:
    """The cost of the dephasing maps for one length of time: an exponential for each gap of each source."""
    products = _TAYLOR_PRODUCTS + _USUAL_SQUARINGS
    return sum(products * gaps * product_seconds(nodes) for gaps, nodes in zip(gap_counts, node_counts, strict=True))


def _sector_sizes(problem: Problem, drive: Drive) -> list[int]:
    """How many entries of the density matrix lie in each sector of a dense step."""
    spins = problem.system.spins
    if drive.amplitude_hz:
        return [problem.d**2]
    if problem.system.relaxes:  # one sector for each coherence order
        return [math.comb(2 * spins, k) for k in range(2 * spins + 1)]
    states_with_equal_z = [math.comb(spins, k) for k in range(spins + 1)]
    return [rows * columns for rows in states_with_equal_z for columns in states_with_equal_z]


def dense_seconds(problem: Problem, nodes: int, drive: Drive, operators: int) -> tuple[float, float]:
    """The costs of building a step's dense map and of using it once; infinite if it is too large or the probe rings."""
    sizes = [nodes * entries for entries in _sector_sizes(problem, drive)]
    if max(sizes) > MAX_DENSE or drive.transient_hz:
        return math.inf, math.inf
    spin_rate = problem.system.spins * problem.fastest_transition(drive)
    noise_rate = sum(source.rate + source.spread for source in problem.sources) * nodes
    squarings = math.log2(1 + drive.duration * (spin_rate + noise_rate))
    products = _TAYLOR_PRODUCTS + squarings
    each_product = [_NUMPY_CALLS / 2 + product_seconds(size) + 2 * _READ_WRITE * size**2 for size in sizes]
    build = sum(_SECTOR_BUILD + products * seconds for seconds in each_product)
    use = sum(_SECTOR_USE + size**2 * (_READ_WRITE / 3 + _MULTIPLY * operators) for size in sizes)
    return build, use
