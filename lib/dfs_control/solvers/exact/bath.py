"""Many Ornstein-Uhlenbeck terms with one generator, as a single hierarchy whose total depth is bounded.

Each term is an oscillator whose quanta decay at 1/τc, and the spins couple to the sum of their positions. A state lists
the quanta in each oscillator, and is kept if its level is under the depth. Three things make that set small:

- Terms about as slow as the sequence, or slower, are turned into a chain, of which only the first link couples to the
  spins. A quantum in link p has passed through p links, and counts p levels.
- A fast term builds up very little phase, so a state that excites any fast term counts one more level.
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

MAX_STATES = 1200  # each dephasing map is a dense matrix with this many rows
_FEWEST_TERMS = 3  # fewer are cheap enough on a grid each
_STRONGEST = 4.0  # radians; a term that builds up more phase needs a deep grid of its own
_SLOW = 4.0  # a term joins the chain if the sequence lasts at most this many of its correlation times
_FAST = 0.02  # radians; a term is fast if it builds up less phase than this while it is correlated
_NEGLIGIBLE = 1e-2  # the share of the tolerance for each family of states that is left out
_USUAL_TERMS = 8  # with more terms than this, that share shrinks so that the total stays the same

State = tuple[int, ...]  # the number of quanta in each oscillator


class Bath(NamedTuple):
    """Noise terms that share one hierarchy. Each tuple has one entry for each term, from the slowest to the fastest."""

    shares: tuple[float, ...]  # the term's rms, as a fraction of the total rms
    rates: tuple[float, ...]  # its 1/τc, as a fraction of the fastest
    links: int  # how many of the first terms form the chain
    phases: tuple[float, ...]  # the largest phase that it builds up while it is correlated, in radians
    windows: tuple[float, ...]  # the sequence's length in its correlation times, and at least 1
    negligible: float  # a state whose effect is below this is left out

    @property
    def truncation_error(self) -> float:
        """The error allowed for the negligible states that are left out."""
        fast_terms = sum(phase < _FAST for phase in self.phases[self.links :])
        return self.negligible * fast_terms

    def _chain(self) -> tuple[Array, Array]:
        """Each oscillator's coupling to the spins, shape (terms,), and their decay matrix, shape (terms, terms).

        The slow terms become a chain when their decay matrix, bordered by their couplings, is made tridiagonal.
        """
        from scipy.linalg import hessenberg

        couplings = np.array(self.shares)
        decay = np.diag(self.rates)
        n = self.links
        if n > 1:
            bordered = np.block([[np.zeros((1, 1)), couplings[None, :n]], [couplings[:n, None], decay[:n, :n]]])
            tridiagonal = np.triu(np.tril(hessenberg(bordered), 1), -1)
            couplings[:n] = tridiagonal[1:, 0]
            decay[:n, :n] = tridiagonal[1:, 1:]
        return couplings, decay

    def _excited_fast_terms(self, state: State) -> list[int]:
        return [j for j in range(self.links, len(state)) if state[j] and self.phases[j] < _FAST]

    def level(self, state: State) -> int:
        """The level of the hierarchy that the state belongs to, counted as the module's docstring says."""
        in_chain = sum(link * quanta for link, quanta in enumerate(state[: self.links], 1))
        outside_chain = sum(state[self.links :])
        for_fast_terms = 1 if self._excited_fast_terms(state) else 0
        return in_chain + outside_chain + for_fast_terms

    def _matters(self, state: State) -> bool:
        """Whether the bound on the state's effect is more than negligible."""
        fast = self._excited_fast_terms(state)
        effect_per_window = math.prod(self.phases[j] ** (2 * state[j]) for j in fast)
        windows = max((self.windows[j] for j in fast), default=1.0)
        return effect_per_window * windows > self.negligible

    def states(self, depth: int) -> list[State]:
        """The states that are kept at this depth, with the stationary state first."""
        states: list[State] = [()]
        for _ in self.shares:
            longer = ((*state, quanta) for state in states for quanta in range(depth))
            states = [state for state in longer if self.level(state) < depth and self._matters(state)]
            if len(states) > MAX_STATES:
                raise TooLarge(f"the hierarchy for {len(self.shares)} noise terms needs more than {MAX_STATES} states")
        return states

    def matrices(self, states: list[State]) -> tuple[Array, Array]:
        """The decay matrix of these states, and the noise's value in units of its rms; each of shape (states, states).

        Each state carries the factor i for each quantum. The value is then imaginary, and all dephasing is real.
        """
        couplings, oscillator_decay = self._chain()
        lowering = _lowering_operators(states)
        decay = np.zeros(lowering.shape[1:])
        for j, k in np.argwhere(oscillator_decay):
            decay += oscillator_decay[j, k] * lowering[j].T @ lowering[k]
        total_lowering = np.tensordot(couplings, lowering, 1)
        return decay, 1j * (total_lowering - total_lowering.T)


def _lowering_operators(states: list[State]) -> Array:
    """The operator that takes one quantum from each oscillator; shape (oscillators, states, states)."""
    index_of = {state: i for i, state in enumerate(states)}
    lowering = np.zeros((len(states[0]), len(states), len(states)))
    for state, i in index_of.items():
        for j in np.flatnonzero(state):
            lowered = (*state[:j], state[j] - 1, *state[j + 1 :])
            lowering[j, index_of[lowered], i] = math.sqrt(state[j])
    return lowering


def _groups_with_equal_weights(sources: list[Source], duration: float) -> list[list[Source]]:
    """The sources that differ only in strength and τc, in groups. A strong source is a group by itself."""
    groups: dict[tuple[float, ...], list[Source]] = defaultdict(list)
    for i, source in enumerate(sources):
        if source.largest_phase(duration) > _STRONGEST:
            groups[(i,)].append(source)
        else:
            weights = (source.generator / source.spread).round(12)
            groups[tuple(weights)].append(source)
    return list(groups.values())


def _as_one_source(terms: list[Source], duration: float, tol: float) -> tuple[Source, Bath]:
    """The sum of terms with equal weights, and the bath that describes it."""
    terms = sorted(terms, key=lambda term: term.rate)
    spread = math.hypot(*(term.spread for term in terms))
    fastest_rate = terms[-1].rate
    bath = Bath(
        shares=tuple(term.spread / spread for term in terms),
        rates=tuple(term.rate / fastest_rate for term in terms),
        links=sum(term.rate * duration <= _SLOW for term in terms),
        phases=tuple(term.largest_phase(duration) for term in terms),
        windows=tuple(max(1.0, term.rate * duration) for term in terms),
        negligible=_NEGLIGIBLE * tol * min(1, _USUAL_TERMS / len(terms)),
    )
    generator = terms[0].generator * (spread / terms[0].spread)
    return Source(generator, fastest_rate, tuple(terms)), bath


def merge_sources(sources: list[Source], duration: float, tol: float) -> list[tuple[Source, Bath | None]]:
    """The sources, each with its bath or None. Those that differ only in strength and τc are merged where that pays."""
    if len(sources) < _FEWEST_TERMS:
        return [(source, None) for source in sources]
    merged: list[tuple[Source, Bath | None]] = []
    for terms in _groups_with_equal_weights(sources, duration):
        if len(terms) >= _FEWEST_TERMS and any(term.rate for term in terms):
            merged.append(_as_one_source(terms, duration, tol))
        else:
            merged.extend((term, None) for term in terms)
    return merged
