"""The cost of a pulse's free parameters, averaged over the cases of its conditions."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dfs_control.design.gate_cost import Evolution, GateCost
from dfs_control.design.gauss_newton import Trial
from dfs_control.design.matrix_steps import MatrixModel
from dfs_control.design.shaper import Shaper
from dfs_control.design.task import Task
from dfs_control.model.checks import Array
from dfs_control.nmr.conditions import Isochromat
from dfs_control.solvers.shared.threads import on_all_cores

_WORTH_THREADS = 50_000  # steps × d²; a smaller problem spends its time in the interpreter, which threads cannot share
# The parts of an iteration's work, fitted to timings.
_FOR_A_CASE = 1.6e-3
_FOR_AN_ENTRY = 3.5e-8  # of the propagators and states, in each step of each case
_FOR_THE_BASIS = 1.8e-8  # for each parameter in each step


def _work(cost: GateCost, cases: int, shaper: Shaper) -> float:
    """The work of one iteration, in about the seconds that it takes on a typical computer. It is the same on all."""
    d, m = cost.start.states.shape
    for_a_case = _FOR_A_CASE + _FOR_AN_ENTRY * shaper.steps * d * (d + 2 * m)
    if isinstance(cost.model, MatrixModel):  # without tables, each control and each coupling has its own products
        for_a_case *= (6 + len(shaper.controls.names) + 2 * len(cost.sources)) / 4
    return cases * for_a_case + _FOR_THE_BASIS * shaper.parameters * shaper.steps


class EnsembleCost:
    """The weighted mean of `GateCost` over the cases, times the shaper's barrier, as a function of the parameters x.

    Single precision is twice as fast, and leaves a noise of about 1e-6 of the cost. Reports do not use it.
    `floor` is roughly the relaxation error that no pulse of this duration can avoid.
    """

    def __init__(self, task: Task, cases: list[Isochromat], shaper: Shaper, dtype: type = np.complex64) -> None:
        self.weights = [case.weight for case in cases]
        self.shaper = shaper
        self.costs = [GateCost(task, case, shaper, dtype) for case in cases]
        first = self.costs[0]
        self.map = on_all_cores if shaper.steps * len(first.start.states) ** 2 >= _WORTH_THREADS else map
        self.work = _work(first, len(cases), shaper)
        share_not_gauge = 1 - math.log2(first.start.gauge) / task.system.spins if task.is_on_molecule else 0
        self.floor = share_not_gauge * first.mixed_loss

    def _members(self, programmed: Array) -> list[tuple[float, Evolution]]:
        """The weight of each case, and its evolution under the waveform."""
        evolutions = list(self.map(partial(Evolution, waveform=self.shaper.at_the_system(programmed)), self.costs))
        members = list(zip(self.weights, evolutions, strict=True))
        target = self.costs[0].target
        gate = target.gate
        if target.up_to_z:
            gate = target.best_gate(sum(weight * each.cost.target.process(each.reached) for weight, each in members))  # type: ignore[arg-type]
        for evolution in evolutions:
            evolution.aim_at(gate)
        return members

    def once_rounded(self, x: Array) -> float:
        """The cost of the pulse as a spectrometer rounds it. That adds a random part, of which a descent is unaware."""
        barrier, _ = self.shaper.barrier(self.shaper.through_stages(x)[-1])
        return barrier * math.fsum(weight * each.error for weight, each in self._members(self.shaper.rounded(x)))

    def __call__(self, x: Array) -> Trial:
        inputs = self.shaper.through_stages(x)
        barrier, barrier_gradient = self.shaper.barrier(inputs[-1])
        members = self._members(inputs[-1])
        error = math.fsum(weight * evolution.error for weight, evolution in members)
        residual = np.concatenate([math.sqrt(weight) * evolution.residual for weight, evolution in members])

        def slopes_of(member: tuple[float, Evolution]) -> tuple[Array, Array]:
            """One case's part of the gradient by the waveform, and of the Jacobian by x."""
            weight, evolution = member
            gradient, jacobian = evolution.slopes()
            return weight * gradient, self.shaper.pull_back(inputs, math.sqrt(weight) * jacobian)

        def slopes() -> tuple[Array, Array]:
            gradients, jacobians = zip(*self.map(slopes_of, members), strict=True)
            gradient = self.shaper.pull_back(inputs, barrier * np.sum(gradients, axis=0, dtype=float))
            gradient += self.shaper.pull_back(inputs, error * barrier_gradient[:, :, None], from_system=False)
            jacobian = np.concatenate(jacobians, axis=1)
            if self.costs[0].target.up_to_z:  # what the free rotations make up for is no change of the residual
                free = np.hstack([math.sqrt(weight) * np.array(each.free_directions) for weight, each in members])
                jacobian = jacobian - jacobian @ np.linalg.pinv(free, rtol=1e-6) @ free
            return gradient[:, 0], jacobian

        value = error * barrier if barrier < math.inf else math.inf
        return Trial(value, residual, slopes)
