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

_MAX_PIECE_RADIANS = 6.0  # of the fastest transition; a longer step is cut, so that a low degree fits each piece


class Samples(NamedTuple):
    """The generators in the toggling frame on some consecutive pieces."""

    durations: Array  # (pieces,) in seconds; 0 for an ideal rotation
    generators: list[Array]  # for each source (pieces, points, d, d), at the Gauss points of each piece


@cache
def gauss_points(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def to_legendre(count: int) -> Array:
    """The matrix from values at the Gauss points to Legendre coefficients."""
    points, _ = gauss_points(count)
    return np.linalg.inv(np.polynomial.legendre.legvander(2 * points - 1, count - 1))


def _radians(problem: Problem, step: Action) -> float:
    """The phase that the fastest transition gains in a step. An ideal rotation has none."""
    if isinstance(step, Drive):
        return problem.fastest_transition(step) * step.duration
    return 0.0


def _radians_of_drives(problem: Problem) -> list[float]:
    """That phase for each finite pulse and each delay."""
    return [_radians(problem, step) for step in map(action, problem.sequence.steps) if isinstance(step, Drive)]


def _pieces(problem: Problem) -> Iterator[Action]:
    """The steps of the sequence, with each long one cut into equal pieces."""
    for step in map(action, problem.sequence.steps):
        radians = _radians(problem, step)
        if isinstance(step, Drive) and radians > _MAX_PIECE_RADIANS:
            count = math.ceil(radians / _MAX_PIECE_RADIANS)
            for i in range(count):
                yield step.part(i * step.duration / count, step.duration / count)
        else:
            yield step


def toggling_seconds(problem: Problem) -> float:
    """The rough cost of following all the sources through the sequence. Raises `TooLarge` if it is past the limit."""
    radians = _radians_of_drives(problem)
    total = sum(radians)
    sources = len(problem.sources)
    # The terms are for Python's overhead, the products of d×d matrices, and the d²×d² sums of the cumulant.
    seconds_per_radian = sources * (2e-5 + 1e-8 * problem.d**3 + 1e-10 * problem.d**4)
    if total * seconds_per_radian > MAX_SECONDS * sources:
        raise TooLarge(f'the toggling frame turns through {total:.1e} radians, too many to follow; try method="exact"')
    return (total + len(radians)) * seconds_per_radian


def _points_per_piece(problem: Problem, accuracy: float) -> int:
    """The number of Gauss points that interpolates the fastest transition on every piece to this accuracy."""
    radians = min(_MAX_PIECE_RADIANS, max(_radians_of_drives(problem), default=0.0))
    count = 1
    while (radians / 4) ** count / math.factorial(count) > accuracy:
        count += 1
    return count


def toggling_samples(problem: Problem, accuracy: float) -> Iterator[Samples]:
    """Samples from which each generator can be interpolated to about this relative accuracy."""
    d = problem.d
    count = _points_per_piece(problem, accuracy)
    points, _ = gauss_points(count)
    fractions = [*points, 1.0]
    exponentials = Exponentials(problem.system, problem.sequence, fractions=fractions)
    so_far = np.eye(d, dtype=complex)
    for pieces in chunks(_pieces(problem), len(fractions) * d * d // 2):
        # The unitaries from the start of each piece to its points and its end. Each includes an offset's turn about Z
        # for the whole piece, which is too much at the points, but does not change U† Z U.
        within = exponentials(pieces)
        at_edges = running_products(within[:, -1], so_far)
        so_far = at_edges[-1]
        to_points = within[:, :-1].reshape(len(pieces), -1, d)
        u = (to_points @ at_edges[:-1]).reshape(len(pieces), count, d, d)
        u_dagger = dagger(u)
        generators = [u_dagger @ (source.generator[:, None] * u) for source in problem.sources]
        yield Samples(np.array([piece.duration for piece in pieces]), generators)
