"""The noise generators in the toggling frame, U†(t) Z U(t), as polynomials over short pieces of a sequence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.shared.linalg import dagger, running_products
from dfs_control.solvers.shared.problem import MAX_SECONDS, Problem, TooLarge
from dfs_control.solvers.shared.steps import Action, Drive, Exponentials, action, chunks

_LONGEST = 6.0  # radians of the fastest transition in one piece


class Samples(NamedTuple):
    durations: Array  # (pieces,); 0 for an ideal rotation
    generators: list[Array]  # for each source (pieces, points, d, d), at the Gauss points of each piece


@cache
def gauss_points(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def to_legendre(count: int) -> Array:
    """The matrix from values at the Gauss points to Legendre coefficients."""
    return np.linalg.inv(np.polynomial.legendre.legvander(2 * gauss_points(count)[0] - 1, count - 1))


def _pieces(problem: Problem) -> Iterator[tuple[Action, float]]:
    """Each piece with the phase that the fastest transition gains in it."""
    for step in map(action, problem.sequence.steps):
        if not isinstance(step, Drive):
            yield step, 0.0
        elif (radians := problem.fastest_transition(step) * step.duration) <= _LONGEST:
            yield step, radians
        else:
            count = math.ceil(radians / _LONGEST)
            for i in range(count):
                yield step.part(i * step.duration / count, step.duration / count), radians / count


def _radians(problem: Problem) -> list[float]:
    """The phase that the fastest transition gains in each step."""
    return [
        problem.fastest_transition(a) * a.duration for a in map(action, problem.sequence.steps) if isinstance(a, Drive)
    ]


def toggling_seconds(problem: Problem) -> float:
    """The rough cost of following all the sources through the sequence; an error if that is past the limit."""
    radians = _radians(problem)
    seconds_a_radian = len(problem.sources) * (2e-5 + 1e-8 * problem.d**3 + 1e-10 * problem.d**4)
    if sum(radians) * seconds_a_radian > MAX_SECONDS * len(problem.sources):
        raise TooLarge(
            f'the toggling frame turns through {sum(radians):.1e} radians, too many to follow; try method="exact"'
        )
    return (sum(radians) + len(radians)) * seconds_a_radian


def toggling_samples(problem: Problem, accuracy: float) -> Iterator[Samples]:
    """Samples from which each generator can be interpolated to about this relative accuracy."""
    count, longest = 1, min(_LONGEST, max(_radians(problem), default=0.0))
    while (longest / 4) ** count / math.factorial(count) > accuracy:
        count += 1
    d, fractions = problem.d, [*gauss_points(count)[0], 1.0]
    exponentials = Exponentials(problem.system, problem.sequence, fractions=fractions)
    current = np.eye(d, dtype=complex)
    for chunk in chunks((piece for piece, _ in _pieces(problem)), len(fractions) * d * d // 2):
        within = exponentials(chunk)  # a turn about Z at the wrong time does not change U† Z U
        starts = running_products(within[:, -1], current)
        current = starts[-1]
        u = (within[:, :-1].reshape(len(chunk), -1, d) @ starts[:-1]).reshape(len(chunk), count, d, d)
        u_dagger = dagger(u)
        generators = [u_dagger @ (source.generator[:, None] * u) for source in problem.sources]
        yield Samples(np.array([piece.duration for piece in chunk]), generators)
