"""Choosing the levels of each axis, until the `bound` on what flows out of them is small enough.

The rules here decide only the cost. Whatever levels they choose, the bound is worked out anew for those.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.bound import Outflow
from dfs_control.solvers.exact.grids import Axis, axis_with, central_nodes, deep_axis
from dfs_control.solvers.exact.levels import Levels
from dfs_control.solvers.exact.oscillators import Oscillators
from dfs_control.solvers.shared.dynamics import Dynamics
from dfs_control.solvers.shared.linalg import largest_norm
from dfs_control.solvers.shared.problem import TooLarge

MAX_DEPTH = 50_000  # levels of a single term, if the bound shows beforehand that they suffice
MAX_MEASURED_DEPTH = 400  # levels of a single term whose norms are measured
MAX_LEVELS = 20_000  # of many terms together

_TRIAL_LEVELS = 1500  # of many terms, beyond which their first levels do not grow at once
_FEW_LEVELS = 5  # so few are simulated at once, without a first pass that might show that fewer do
_FEW_NUMBERS = 1000  # and so is a state of so few complex numbers
_WEAK = 0.01  # radians; a term that builds up less phase starts with one quantum at most
_STRONGER = (0.2, 0.8)  # radians; from each of these, the strongest oscillator starts with one more
_AIM = 0.3  # of the allowed outflow, when levels are added; the flows of new levels are only predicted
_MOST_GROWTH = 3  # the factor by which the depth may grow from one pass to the next
_SLOWEST_FALL = 0.8  # that is predicted for the norm from one level to the next


def _first_levels(phases: Array) -> Levels:
    """Enough to predict the rest: a quantum in each oscillator, beside some in the strongest or a second of its own."""
    one_quantum = np.eye(len(phases), dtype=int)
    in_strongest = np.searchsorted(_STRONGER, phases.max()) if len(phases) > 1 else 0
    beside_strongest = one_quantum + in_strongest * one_quantum[phases.argmax()]
    return Levels(np.concatenate([beside_strongest, 2 * one_quantum[phases > _WEAK]]))


def with_few_quanta(axis: Axis, most: int) -> Axis:
    """The axis with only those levels that have so many quanta at most."""
    quanta = axis.levels.quanta if axis.levels else np.zeros((1, 1), dtype=int)
    return axis_with(axis.oscillators, Levels(quanta[quanta.sum(axis=1) <= most]))


def _amplitudes(levels: Levels, norms: Array) -> Array:
    """For each oscillator and interval, the θ of a ladder θᵏ / √k! that falls as its highest norms do."""
    tops = levels.quanta.max(axis=0)
    spans = np.clip(tops - 1, 1, 2)  # over two quanta where there are enough, since odd and even levels can differ
    upper = norms[levels.numbers(np.diag(tops))]
    lower = norms[levels.numbers(np.diag(tops - spans))]
    falls = (upper / np.maximum(lower, np.finfo(float).tiny)) ** (1 / spans[:, None])
    return np.minimum(falls, _SLOWEST_FALL) * np.sqrt(tops - (spans - 1) / 2)[:, None]


def _grown(outflow: Outflow, levels: Levels, norms: Array, allowed: float, most: int) -> Levels:
    """Add the levels into which most flows, until the outflow is predicted to be `allowed`, or they pass `most`."""
    amplitudes = _amplitudes(levels, norms)
    for _ in range((_MOST_GROWTH - 1) * (levels.quanta.sum(axis=1).max() + 1)):
        flows = outflow.flows(levels, norms).ravel()
        if flows.sum() <= allowed or len(levels) > most:
            break
        rising = np.argsort(flows)
        # A new level has flows of its own, so only a part of the allowance is left to the smallest of these.
        level, move = np.divmod(rising[np.cumsum(flows[rising]) > 0.7 * allowed], len(outflow.moves))
        larger = Levels(np.concatenate([levels.quanta, levels.quanta[level] + outflow.changes[move]]))

        # A new level's norm is predicted from that of the level below it in its most excited oscillator.
        known = levels.numbers(larger.quanta)
        norms = norms[known]
        totals = larger.quanta.sum(axis=1)
        for total in np.unique(totals[known < 0]):
            new = np.flatnonzero((known < 0) & (totals == total))
            j = larger.quanta[new].argmax(axis=1)
            norms[new] = norms[larger.below[new, j]] * amplitudes[j] / np.sqrt(larger.quanta[new, j, None])
        levels = larger
    return levels


class Truncation:
    """The levels of one axis, which grow until their `error` is within `allowed`."""

    def __init__(self, dynamics: Dynamics, oscillators: Oscillators, operators: Array, allowed: float) -> None:
        self.dynamics = dynamics
        self.oscillators = oscillators
        self.norm = largest_norm(operators)
        self.allowed = allowed
        self.error = math.inf
        self.sufficient: tuple[int, float] | None = None  # a depth that is known beforehand to do, and its error
        self.measured: tuple[Outflow, Array] | None = None  # the bound for the last pass, and the norms that it takes
        (phases,) = oscillators.phases(np.array([dynamics.sequence.duration]))
        if len(phases) == 1:
            # The depth is at most about θ², and jumps that are not unital add a level for each lifetime.
            lifetimes = dynamics.growth_rate * dynamics.sequence.duration
            deepest = min(MAX_DEPTH, math.ceil((min(phases[0], MAX_DEPTH) + 8) ** 2 + lifetimes))
            errors = Outflow(dynamics, oscillators, self.norm).by_depth(deepest)
            if (errors <= allowed).any():
                depth = 1 + int(np.argmax(errors <= allowed))
                self.sufficient = (depth, float(errors[depth - 1]))
        is_cheap = self.sufficient and self.sufficient[0] * operators.size <= _FEW_NUMBERS
        if is_cheap or (self.sufficient and self.sufficient[0] <= _FEW_LEVELS):
            self._take_sufficient_depth()
        else:
            self.axis = axis_with(oscillators, _first_levels(phases))

    def _take_sufficient_depth(self) -> None:
        assert self.sufficient
        depth, self.error = self.sufficient
        is_deep = central_nodes(depth) < 0.8 * depth
        self.axis = (
            deep_axis(self.oscillators, depth)
            if is_deep
            else axis_with(self.oscillators, Levels(np.arange(depth)[:, None]))
        )

    @property
    def is_settled(self) -> bool:
        return self.error <= self.allowed

    def measure(self, times: Array, sampled: Array) -> None:
        """Set `error`, from the norms of the levels at these times of a pass."""
        levels = self.axis.levels
        assert levels
        outflow = Outflow(self.dynamics, self.oscillators, self.norm, times)
        norms = outflow.norms_from(levels, sampled)
        self.measured = (outflow, norms)
        self.error = float(outflow.flows(levels, norms).sum())

    def grow(self) -> None:
        """Add levels. Raises TooLarge if they would be too many."""
        assert self.axis.levels and self.measured
        outflow, norms = self.measured
        # A prediction from few levels is rough, so it may not lead straight to a very large pass, or to giving up.
        most = _TRIAL_LEVELS if self.axis.size < _TRIAL_LEVELS / 2 else MAX_LEVELS
        levels = _grown(outflow, self.axis.levels, norms, _AIM * self.allowed, most)
        terms = len(self.oscillators.sources)
        if self.sufficient and len(levels) >= min(MAX_MEASURED_DEPTH, 0.8 * central_nodes(self.sufficient[0])):
            self._take_sufficient_depth()
            return
        if terms == 1 and len(levels) > MAX_MEASURED_DEPTH:
            raise TooLarge(f"the noise builds up so much phase that the hierarchy needs more than {MAX_DEPTH} levels")
        if len(levels) > MAX_LEVELS:
            raise TooLarge(f"the hierarchy for {terms} noise terms needs more than {MAX_LEVELS} levels")
        self.axis = axis_with(self.oscillators, levels)
        self.error = math.inf
