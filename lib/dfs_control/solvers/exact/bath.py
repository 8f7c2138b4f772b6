"""Many Ornstein-Uhlenbeck terms with one generator, as a single hierarchy whose total depth is bounded.

Each term is an oscillator whose quanta decay at 1/τc, and the spins feel the sum of their positions. A state is kept if
its level is under the depth. Three things make that set small:

- Terms about as slow as the sequence, or slower, are turned into a chain, of which only the first link touches the
  spins. A quantum in link p has passed through p links, and counts p levels.
- A fast term builds up very little phase, so a state that excites any counts one more level.
- A state of fast terms alone whose whole effect is provably negligible is left out, with all states above it.

Each further level adds to every family of states, so two depths cannot agree just because nothing was added.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import Source
from dfs_control.solvers.shared.problem import TooLarge

MAX_STATES = 1200
_FEWEST_TERMS = 3  # fewer are cheap enough on a grid each
_STRONGEST = 4.0  # radians; a term that builds up more needs a deep grid of its own
_SLOW = 4.0  # correlation times in the sequence, up to which a term joins the chain
_FAST = 0.02  # radians that a term builds up while correlated, up to which it counts as fast
_NEGLIGIBLE = 1e-2  # of the tolerance, for each family of states that is left out


class Bath(NamedTuple):
    """Shares are of the total rms, and rates of the fastest one. The chain comes first."""

    shares: tuple[float, ...]
    rates: tuple[float, ...]
    links: int
    phases: tuple[float, ...]  # the largest that each term builds up while it is correlated
    windows: tuple[float, ...]  # the sequence's length in each term's correlation times, and at least 1
    negligible: float

    @property
    def left_out(self) -> float:
        """An allowance for the negligible states."""
        return self.negligible * sum(phase < _FAST for phase in self.phases[self.links :])

    def _chain(self) -> tuple[Array, Array]:
        """How each oscillator couples to the spins, and the matrix of their decay."""
        from scipy.linalg import hessenberg

        shares, decay, n = np.array(self.shares), np.diag(self.rates), self.links
        if n > 1:
            bordered = np.block([[np.zeros((1, 1)), shares[None, :n]], [shares[:n, None], decay[:n, :n]]])
            tridiagonal = np.triu(np.tril(hessenberg(bordered), 1), -1)
            shares[:n], decay[:n, :n] = tridiagonal[1:, 0], tridiagonal[1:, 1:]
        return shares, decay

    def _fast_part(self, state: tuple[int, ...]) -> list[int]:
        return [j for j in range(self.links, len(state)) if state[j] and self.phases[j] < _FAST]

    def level(self, state: tuple[int, ...]) -> int:
        in_chain = sum(p * quanta for p, quanta in enumerate(state[: self.links], 1))
        return in_chain + sum(state[self.links :]) + bool(self._fast_part(state))

    def _matters(self, state: tuple[int, ...]) -> bool:
        fast = self._fast_part(state)
        bound = math.prod(self.phases[j] ** (2 * state[j]) for j in fast) * max([1.0, *(self.windows[j] for j in fast)])
        return bound > self.negligible

    def states(self, depth: int) -> list[tuple[int, ...]]:
        """The quanta in each oscillator, with the stationary state first."""
        states: list[tuple[int, ...]] = [()]
        for _ in self.shares:
            longer = ((*state, quanta) for state in states for quanta in range(depth))
            states = [state for state in longer if self.level(state) < depth and self._matters(state)]
            if len(states) > MAX_STATES:
                raise TooLarge(f"the hierarchy for {len(self.shares)} noise terms needs more than {MAX_STATES} states")
        return states

    def matrices(self, states: list[tuple[int, ...]]) -> tuple[Array, Array]:
        """The decay of these states, and the noise's value in units of its rms.

        Each state carries the factor i for each quantum. The value is then imaginary, and all dephasing real.
        """
        (shares, of_oscillators), place = self._chain(), {state: i for i, state in enumerate(states)}
        lowering = np.zeros((len(shares), len(states), len(states)))
        for state, i in place.items():
            for j in np.flatnonzero(state):
                lowering[j, place[(*state[:j], state[j] - 1, *state[j + 1 :])], i] = math.sqrt(state[j])
        decay = np.zeros(lowering.shape[1:])
        for j, k in np.argwhere(of_oscillators):
            decay += of_oscillators[j, k] * lowering[j].T @ lowering[k]
        position = np.tensordot(shares, lowering, 1)
        return decay, 1j * (position - position.T)


def merged(sources: list[Source], duration: float, tol: float) -> list[tuple[Source, Bath | None]]:
    """The sources, with those that differ only in strength and τc made one where that pays."""
    if len(sources) < _FEWEST_TERMS:
        return [(source, None) for source in sources]
    alike: dict[tuple[float, ...], list[Source]] = defaultdict(list)
    for i, source in enumerate(sources):
        is_strong = source.largest_phase(duration) > _STRONGEST
        alike[(i,) if is_strong else tuple((source.generator / source.spread).round(12))].append(source)
    axes: list[tuple[Source, Bath | None]] = []
    for terms in alike.values():
        if len(terms) < _FEWEST_TERMS or not any(term.rate for term in terms):
            axes += [(term, None) for term in terms]
            continue
        terms.sort(key=lambda term: term.rate)
        spread, fastest = math.hypot(*(term.spread for term in terms)), terms[-1].rate
        bath = Bath(
            shares=tuple(term.spread / spread for term in terms),
            rates=tuple(term.rate / fastest for term in terms),
            links=sum(term.rate * duration <= _SLOW for term in terms),
            phases=tuple(term.largest_phase(duration) for term in terms),
            windows=tuple(max(1.0, term.rate * duration) for term in terms),
            negligible=_NEGLIGIBLE * tol * min(1, 8 / len(terms)),
        )
        axes.append((Source(terms[0].generator * (spread / terms[0].spread), fastest, tuple(terms)), bath))
    return axes
