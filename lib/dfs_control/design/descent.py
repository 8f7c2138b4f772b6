"""Gauss-Newton optimisation of one pulse, for both designers, with adaptive quadrature over a gate's RF scales."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

from dfs_control.design.ensemble import EnsembleCost
from dfs_control.design.gauss_newton import gauss_newton
from dfs_control.design.search import Point, Search
from dfs_control.design.shaper import Shaper
from dfs_control.design.task import Task
from dfs_control.model.checks import Array
from dfs_control.nmr.rf_profile import gauss_quadrature
from dfs_control.solvers.average import averaged
from dfs_control.solvers.experiments import experiment_on
from dfs_control.solvers.methods import Method
from dfs_control.solvers.shared.linalg import EPS
from dfs_control.solvers.shared.problem import TooLarge

SPAN = 20  # iterations over which a descent's progress is measured
_TARGET_MARGIN = 0.9  # the cost only approximates the error, so aim for this share of the target above the cost's floor
_PATIENCE = 5  # a descent is given up if so many spans at its recent pace would not take it to a rival's cost
_SURROGATE_SPREAD = 0.5  # the share of the spreads in RF and carrier that the surrogate has
_SURROGATE_NODES = 2  # RF scales that the surrogate starts with; the whole profile starts with one more
_MOST_NODES = 12  # the profile gets no more than these
_QUADRATURE_ERROR = 0.01  # the share by which a finer quadrature's cost may be higher
_SURROGATE_ERROR = 0.2  # the same for the surrogate, which need only avoid pulses that fail between its scales
_VALUE_ALONE = 0.3  # the work of a cost without its slopes, as a share of an iteration


class Descent:
    """A point x with its `value`, which `run` lowers.

    The cost takes x to a `Trial`. It has the `work` of an iteration, a `floor`, and its value `once_rounded`. A rough
    cost only stands in for the true one.
    """

    def __init__(self, search: Search, cost: Any, x: Array, *, is_rough: bool = False) -> None:
        self.search = search
        self.x = x
        self.is_rough = is_rough
        self.value = math.inf
        self._use(cost)

    def _use(self, cost: Any) -> None:
        """Go on from the present point on this cost."""
        self.cost = cost
        self.values: list[float] = []  # after each iteration on it
        self.has_converged = False
        self._steps = gauss_newton(cost, self.x)

    def _step(self) -> None:
        self.search.spend(self.cost.work, self.value)
        step = next(self._steps, None)
        if step is None:
            self.has_converged = True
            step = (self.x, self.value if self.values else self.cost(self.x).value)
        self.x, self.value = step
        self.values.append(self.value)

    def _gain_over(self, iterations: int) -> float:
        return self.values[-iterations - 1] - self.value if len(self.values) > iterations else math.inf

    @property
    def is_on_target(self) -> bool:
        """Whether the cost is low enough for the exact error to meet the target, also once the pulse is rounded."""
        target = self.search.target / self.search.underestimate
        enough = min(target, self.cost.floor + _TARGET_MARGIN * (target - self.cost.floor))
        return self.value <= enough and self.cost.once_rounded(self.x) <= enough and self._is_confirmed()

    def _is_confirmed(self) -> bool:
        return True

    def _refined(self) -> bool:
        """Go on to a more accurate cost if this one needs it, and say whether it did."""
        return False

    def run(
        self,
        gain: float,
        *,
        span: int = SPAN,
        until: float = math.inf,
        to_beat: float = math.inf,
        most: float = math.inf,
    ) -> Self:
        """Descend until the point is on target, cannot get under `to_beat`, or gains less than this share in a span.

        It also stops after `most` iterations, or once the share `until` of the search's budget is spent.
        """
        try:
            while True:
                self._step()
                has_settled = self.has_converged or self._gain_over(span) < gain * self.value
                is_hopeless = self.value - 2 * _PATIENCE * self._gain_over(SPAN // 2) > to_beat
                is_done = has_settled or is_hopeless or self.is_on_target or len(self.values) >= most
                if (is_done or len(self.values) % (SPAN // 2) == 0) and self._refined():
                    continue
                if is_done or self.search.spent > until:
                    return self
        finally:  # also when the budget or an interrupt ends the search
            self.search.keep(Point(self.is_rough, self.value, self.x, self.cost))


class GateDescent(Descent):
    """A shaped pulse of one duration, on enough RF scales that it cannot be right only at those.

    A `surrogate` has a narrower spread of RF and carrier, on fewer scales. It is cheaper, and the only way to be right
    at its closely spaced scales is to be right between them. Its result soon adapts to the whole spread.
    """

    def __init__(
        self, search: Search, task: Task, shaper: Shaper, duration: float, starts: list[Array], *, surrogate: bool
    ) -> None:
        self.task = task
        self.shaper = shaper
        self.duration = duration
        self.is_rough = surrogate and task.conditions.has_spread
        self.nodes = _SURROGATE_NODES if self.is_rough else _SURROGATE_NODES + 1
        self._finer_cost: EnsembleCost | None = None
        self._confirmed: Array | None = None  # the point that the exact method has found to be on target
        cost = self._cost_on(self.nodes)
        best_start = starts[0]
        if len(starts) > 1:
            search.work += len(starts) * _VALUE_ALONE * cost.work
            best_start = min(starts, key=lambda x: cost(x).value)
        super().__init__(search, cost, best_start, is_rough=self.is_rough)

    @property
    def _has_quadrature(self) -> bool:
        return (self.is_rough or self.task.rf_is_continuous) and len(self.task.conditions.rf_scales) > 1

    def _cost_on(self, nodes: int) -> EnsembleCost:
        conditions = self.task.conditions.narrowed(_SURROGATE_SPREAD) if self.is_rough else self.task.conditions
        if self._has_quadrature:
            conditions = replace(conditions, rf_scales=gauss_quadrature(conditions.rf_scales, nodes))
        return EnsembleCost(self.task, conditions.isochromats(self.task.system), self.shaper)

    def _refined(self) -> bool:
        """A finer quadrature has scales between those of the descent, and beyond them."""
        if not self._has_quadrature or self.nodes == _MOST_NODES:
            return False
        finer = self._finer_cost = self._finer_cost or self._cost_on(self.nodes + 1)
        self.search.work += _VALUE_ALONE * finer.work
        value = finer(self.x).value
        if value <= (1 + (_SURROGATE_ERROR if self.is_rough else _QUADRATURE_ERROR)) * self.value:
            return False
        self.value = value
        self.nodes += 1
        self._finer_cost = None
        self._use(finer)
        return True

    def _is_confirmed(self) -> bool:
        """The few, long steps of a `System` can hide much of a small error from the cost, so it is simulated."""
        task = self.task
        if task.is_on_molecule or self._confirmed is self.x:
            return True
        method = Method(tol=self.search.target / 100)
        with suppress(TooLarge):  # the report will say so
            sequence = self.shaper.sequence(self.x)
            channel, _ = averaged(experiment_on(task.system, sequence, task.conditions.noise, task.code), method)
            error = 1 - channel.fidelity(task.gate) + channel.error
            if error > self.search.target:
                self.search.underestimate = error / max(self.value, EPS)
                return False
        self._confirmed = self.x
        return True

    @property
    def coherent_error(self) -> float:
        residual = self.cost(self.x).residual
        return float(residual @ residual)
