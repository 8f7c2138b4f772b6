"""The levels that a hierarchy keeps.

Each noise term is an oscillator, whose k-th state is the k-th Hermite function of the term's value. A level lists the
quanta in each of some oscillators. With any level, a set also holds all those that have fewer quanta.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.sparse import Triplets


@cache
def _key_weights(terms: int) -> Array:
    """Fixed random integers. Their sum, weighted by a level's quanta, is a key by which to look that level up."""
    return np.random.default_rng(0).integers(2**62, size=terms)


class Levels:
    """The smallest such set that holds the given rows of quanta.

    `quanta` has the shape (levels, terms), and is sorted by the total, so level 0 has none. `below[p, j]` is the
    number of the level with one quantum less than level p in term j, and `above[p, j]` that with one more. Either is -1
    if that level is not kept.
    """

    def __init__(self, quanta: Array) -> None:
        weights = _key_weights(quanta.shape[1])
        one_quantum = np.eye(len(weights), dtype=int)
        while True:
            keys, first = np.unique(quanta @ weights, return_index=True)
            quanta = quanta[first]
            is_missing = (quanta > 0) & (_places(keys, keys[:, None] - weights) < 0)
            if not is_missing.any():
                break
            level, term = np.nonzero(is_missing)
            quanta = np.concatenate([quanta, quanta[level] - one_quantum[term]])
        order = np.argsort(quanta.sum(axis=1), kind="stable")
        self._sorted_keys = keys
        self._numbers = np.append(np.argsort(order), -1)
        self.quanta = quanta[order]
        self.below = self._with_keys(keys[order, None] - weights)
        self.above = self._with_keys(keys[order, None] + weights)

    def _with_keys(self, keys: Array) -> Array:
        return self._numbers[_places(self._sorted_keys, keys)]

    def numbers(self, quanta: Array) -> Array:
        """The number of the level with each row of quanta, or -1 if it is not kept."""
        return self._with_keys(quanta @ _key_weights(quanta.shape[1]))

    def __len__(self) -> int:
        return len(self.quanta)

    def hopping(self, giver: int, taker: int) -> Triplets:
        """The matrix that moves a quantum from one term to another."""
        before = np.flatnonzero(self.quanta[:, giver])
        after = self.above[self.below[before, giver], taker]
        values = np.sqrt(self.quanta[before, giver] * (self.quanta[before, taker] + 1))
        return Triplets(after[after >= 0], before[after >= 0], values[after >= 0], len(self))

    def raising(self, term: int) -> Triplets:
        """The matrix that adds a quantum to one term."""
        upper = np.flatnonzero(self.quanta[:, term])
        return Triplets(upper, self.below[upper, term], np.sqrt(self.quanta[upper, term]), len(self))


def _places(sorted_keys: Array, keys: Array) -> Array:
    """The place of each key among the sorted ones, or -1."""
    places = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[places] == keys, places, -1)
