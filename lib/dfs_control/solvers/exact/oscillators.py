"""The noise terms as oscillators, and which of them share an axis of the hierarchy.

Each term is an oscillator whose quanta decay at 1/τc, and the system couples to its position. 1/f noise has many slow
terms on one operator, which all act alike. So they are recombined into a chain. Only its first link couples to the
system, each passes its quanta on to the next, and the later links are hardly ever excited.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import mean_decay
from dfs_control.solvers.shared.dynamics import Source
from dfs_control.solvers.shared.problem import Problem

_MOST_GRIDS = 2  # so few terms are cheap enough on an axis each, although the sizes of axes multiply
_STRONG_IF_HELD = 4.0  # radians; a term that builds up more phase is cheaper on a grid of its own
_STRONG = 30.0  # the same, where splitting cannot hold the noise at the nodes of a grid
_SLOW = 4.0  # a term joins a chain if the sequence lasts at most this many of its correlation times


class Oscillators(NamedTuple):
    """Those of one axis. A later link of a chain is a source of zero strength."""

    sources: list[Source]
    hops: Array  # in 1/s; hops[j] is the rate at which quanta pass between oscillators j and j + 1

    @property
    def is_chained(self) -> Array:
        """Whether each is a link of a chain."""
        return (self.hops + np.roll(self.hops, 1)) > 0

    def _eigenmodes(self) -> tuple[Array, Array]:
        """The rates and the vectors of the decay matrix D. The chains are diagonalised apart from any faster terms."""
        rates = np.array([source.rate for source in self.sources])
        vectors = np.eye(len(rates))
        links = np.flatnonzero(self.is_chained)
        if len(links):
            lower_triangle = np.diag(rates[links]) - np.diag(self.hops[links[:-1]], -1)
            rates[links], vectors[np.ix_(links, links)] = np.linalg.eigh(lower_triangle)
        return np.maximum(rates, 0), vectors

    def drifts(self, times: Array) -> Array:
        """exp(-D t), which has no negative entry; shape (times, oscillators, oscillators)."""
        rates, vectors = self._eigenmodes()
        return np.abs(vectors * np.exp(-np.outer(times, rates))[:, None] @ vectors.T)

    def phases(self, times: Array) -> Array:
        """θ = ∫ exp(-D t) spreads dt up to these times, as if each term always had its largest spread; (times, j)."""
        rates, vectors = self._eigenmodes()
        spreads = np.array([source.spread for source in self.sources])
        return np.abs(np.outer(times, spreads @ vectors) * mean_decay(np.outer(times, rates)) @ vectors.T)


def _chain(terms: list[Source]) -> tuple[list[Source], list[float]]:
    """The links and the hops that these terms on one operator become.

    That happens when their rates, bordered by their strengths, are made tridiagonal.
    """
    from scipy.linalg import hessenberg

    spread = math.hypot(*(term.spread for term in terms))
    bordered = np.diag([0.0, *(term.rate for term in terms)])
    bordered[0, 1:] = [term.spread / spread for term in terms]
    bordered[1:, 0] = bordered[0, 1:]
    decay = hessenberg(bordered)[1:, 1:]
    links = [Source(terms[0].coupling, 0.0, rate, 0.0) for rate in decay.diagonal().tolist()]
    links[0] = links[0]._replace(rms=math.hypot(*(term.rms for term in terms)), spread=spread)
    return links, [*np.abs(decay.diagonal(-1)), 0.0]


def _shared(terms: list[Source], duration: float) -> Oscillators:
    sources = [term for term in terms if term.rate * duration > _SLOW]
    hops = [0.0] * len(sources)
    slow = [term for term in terms if term not in sources]
    for coupling in dict.fromkeys(term.coupling for term in slow):
        links, their_hops = _chain([term for term in slow if term.coupling == coupling])
        sources += links
        hops += their_hops
    return Oscillators(sources, np.array(hops))


def oscillators_by_axis(problem: Problem) -> list[Oscillators]:
    """A strong term has an axis of its own. All others share one, so that their costs do not multiply."""
    can_be_held = problem.dynamics.diagonals is not None
    strong = _STRONG_IF_HELD if can_be_held else _STRONG
    alone = [source for source in problem.sources if source.largest_phase(problem.duration) > strong]
    if can_be_held and len(problem.sources) <= _MOST_GRIDS:
        alone = problem.sources
    elif not can_be_held and len(alone) > _MOST_GRIDS:
        alone = []
    rest = [source for source in problem.sources if source not in alone]
    axes = [Oscillators([source], np.zeros(1)) for source in alone]
    return [*axes, _shared(rest, problem.duration)] if rest else axes
