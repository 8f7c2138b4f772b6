"""One pulse on its way down: Gauss-Newton steps, on enough RF scales that it cannot be right only at those."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from dfs_control.lab.design.ensemble import EnsembleCost
from dfs_control.lab.design.gauss_newton import gauss_newton
from dfs_control.lab.design.search import Search
from dfs_control.lab.design.shaper import Shaping
from dfs_control.lab.design.task import Task
from dfs_control.model.checks import Array
from dfs_control.nmr.rf_profile import gauss_quadrature

_SURROGATE_SPREAD = 0.5  # the share of the spreads in RF and carrier that the surrogate has
_SURROGATE_NODES = 2  # RF scales that the surrogate starts with
_FIRST_NODES = 3  # that the whole profile starts with
_MOST_NODES = 12  # the profile gets no more than these
_CHECK_EVERY = 10  # iterations between checks of the cost on a finer quadrature
_QUADRATURE_ERROR = 0.01  # the share by which the finer quadrature's cost may be higher
_SURROGATE_ERROR = 0.2  # the same for the surrogate, which need only avoid pulses that fail between its scales
_VALUE_ALONE = 0.3  # the work of a cost without its slopes, as a share of an iteration
_PACE_SPAN = 10  # iterations over which the pace of a descent is measured
_PATIENCE = 10  # a descent is given up if so many such spans would not take it to a rival's cost
SPAN = 20  # iterations over which a descent's progress is measured


class Descent:
    """A pulse x of one duration, with its cost `value`, which `run` lowers.

    A `surrogate` has a narrower spread of RF and carrier, on fewer scales. It is cheaper, and the only way to be right
    at its closely spaced scales is to be right between them. Its result soon adapts to the whole spread.
    """

    def __init__(
        self, search: Search, task: Task, shaper: Shaping, duration: float, x: Array, *, surrogate: bool
    ) -> None:
        self.search = search
        self.task = task
        self.shaper = shaper
        self.duration = duration
        self.x = x
        self.is_surrogate = surrogate and task.conditions.has_spread
        self.values: list[float] = []  # after each iteration on the present cost
        self.has_converged = False
        self._use_nodes(_SURROGATE_NODES if self.is_surrogate else _FIRST_NODES)

    @property
    def value(self) -> float:
        return self.values[-1] if self.values else math.inf

    def _cost_on(self, nodes: int) -> EnsembleCost:
        conditions = self.task.conditions
        if self.is_surrogate:
            conditions = conditions.narrowed(_SURROGATE_SPREAD)
        if self.is_surrogate or self.task.rf_is_continuous:
            conditions = replace(conditions, rf_scales=gauss_quadrature(conditions.rf_scales, nodes))
        return EnsembleCost(self.task, conditions.cases(self.task.system), self.shaper)

    def _use_nodes(self, nodes: int) -> None:
        """Go on from the present pulse with a quadrature on so many RF scales."""
        self.nodes = nodes
        self.cost = self._cost_on(nodes)
        self._finer_cost: EnsembleCost | None = None
        self._steps: Iterator[tuple[Array, float]] = gauss_newton(self.cost, self.x)
        self.values = []

    def checked_value(self) -> float:
        """The cost on a finer quadrature, whose scales lie between those of the descent and beyond them."""
        is_quadrature = self.is_surrogate or self.task.rf_is_continuous
        if not is_quadrature or len(self.task.conditions.rf_scales) == 1:
            return self.value
        if self._finer_cost is None:
            self._finer_cost = self._cost_on(self.nodes + 1)
        self.search.work += _VALUE_ALONE * self._finer_cost.work
        return self._finer_cost(self.x).value

    def start_from_the_best_of(self, starts: list[Array]) -> None:
        self.search.work += len(starts) * _VALUE_ALONE * self.cost.work
        self.x = min(starts, key=lambda x: self.cost(x).value)
        self._steps = gauss_newton(self.cost, self.x)

    def _add_a_node_if_needed(self) -> bool:
        allowed = _SURROGATE_ERROR if self.is_surrogate else _QUADRATURE_ERROR
        if self.nodes == _MOST_NODES or self.checked_value() <= (1 + allowed) * self.value:
            return False
        self._use_nodes(self.nodes + 1)
        self.has_converged = False
        return True

    def _step(self) -> None:
        self.search.spend(self.cost.work)
        step = next(self._steps, None)
        if step is None:
            self.has_converged = True
            step = (self.x, self.value if self.values else self.cost(self.x).value)
        self.x, value = step
        self.values.append(value)
        self.search.offer(self.x, value, self.cost, is_rough=self.is_surrogate)

    def has_settled(self, gain: float) -> bool:
        """Whether the last `SPAN` iterations lowered the cost by less than this share."""
        return self.has_converged or (len(self.values) > SPAN and self.value > (1 - gain) * self.values[-SPAN - 1])

    @property
    def is_on_target(self) -> bool:
        """Whether the pulse meets the search's target, also once a spectrometer has rounded it."""
        if not self.search.is_reached(self.value, self.cost):
            return False
        return self.search.is_reached(self.cost.once_rounded(self.x), self.cost)

    def _cannot_reach(self, value: float) -> bool:
        """Whether the descent would stay above this value for a long time at its recent pace."""
        if len(self.values) <= _PACE_SPAN:
            return False
        recent_gain = self.values[-_PACE_SPAN - 1] - self.value
        return self.value - _PATIENCE * recent_gain > value

    def run(self, until: float, gain: float, to_beat: float = math.inf) -> Descent:
        """Descend until the pulse is on target, has settled, or cannot get under `to_beat`.

        It also stops once the share `until` of the search's budget is spent.
        """
        while True:
            self._step()
            is_done = self.has_settled(gain) or self.is_on_target or self._cannot_reach(to_beat)
            is_check_due = is_done or len(self.values) % _CHECK_EVERY == 0
            if is_check_due and self._add_a_node_if_needed():
                continue
            if is_done or self.search.spent > until:
                self.search.bank()
                if not self.is_surrogate:
                    self.search.finalists.append((self.cost, self.x))
                return self
