"""The cost of a pulse's free parameters, averaged over the members of an ensemble."""

from __future__ import annotations

import math

import numpy as np

from dfs_control.design.gate_cost import Evolution, GateCost
from dfs_control.design.gauss_newton import Trial
from dfs_control.design.hardware import Hardware, Member
from dfs_control.design.parametrisation import Parametrisation
from dfs_control.model.checks import Array
from dfs_control.solvers.shared.threads import on_all_cores

_WORTH_THREADS = 50_000  # steps × d²; a smaller problem spends its time in the interpreter, which threads cannot share
# The parts of an iteration's work, fitted to timings.
_FOR_A_MEMBER = 1.6e-3
_FOR_AN_ENTRY = 3.5e-8  # of the propagators and states, in each step of each member
_FOR_THE_BASIS = 1.8e-8  # for each parameter in each step


class MeanCost:
    """The weighted mean of `GateCost` over the members, times the pulse's barrier, as a function of the parameters x.

    Single precision is twice as fast, and leaves a noise of about 1e-6 of the cost. Reports do not use it.
    """

    def __init__(
        self, hardware: Hardware, members: list[Member], pulse: Parametrisation, dtype: type = np.complex64
    ) -> None:
        self.pulse = pulse
        self.costs = [GateCost(hardware, member, pulse, dtype) for member in members]
        first = self.costs[0]
        self.target = first.target
        self.floor = hardware.unavoidable_loss * first.mixed_loss  # roughly the error that no pulse avoids
        d, m = first.start.states.shape
        steps = pulse.steps_at_system
        self.map = on_all_cores if steps * d**2 >= _WORTH_THREADS else map

        # The work of one iteration, in about the seconds that it takes on a typical computer. It is the same on all.
        for_a_member = _FOR_A_MEMBER + _FOR_AN_ENTRY * steps * d * (d + 2 * m)
        if not first.tables:  # then each control and each coupling has its own products
            for_a_member *= (6 + len(pulse.controls.names) + 2 * len(first.sources)) / 4
        self.work = len(members) * for_a_member + _FOR_THE_BASIS * math.prod(pulse.shape) * steps

    def _evolutions(self, waveform: Array) -> tuple[float, list[Evolution]]:
        """The mean error of a waveform at the system, and the evolution of each member."""
        evolutions = list(self.map(lambda cost: Evolution(cost, waveform), self.costs))
        gate = self.target.gate
        if self.target.up_to_z:
            processes = [each.cost.weight * each.cost.target.process(each.reached) for each in evolutions]
            gate = self.target.best_gate(np.sum(processes, axis=0))
        return math.fsum(each.cost.weight * each.aim_at(gate) for each in evolutions), evolutions

    def once_rounded(self, x: Array) -> float:
        """The cost of the pulse as the hardware rounds it. That adds a random part, of which a descent is unaware."""
        pulse = self.pulse
        barrier, _ = pulse.barrier(pulse.programmed(x)[0])
        at_system, _ = pulse.response(pulse.controls.waveform(pulse.rounded(x), pulse.steps))
        return barrier * self._evolutions(at_system)[0]

    def __call__(self, x: Array) -> Trial:
        programmed, by_x = self.pulse.programmed(x)
        at_system, by_programmed = self.pulse.response(programmed)
        barrier, barrier_gradient = self.pulse.barrier(programmed)
        error, evolutions = self._evolutions(at_system)
        residual = np.concatenate([each.cost.root_weight * each.residual for each in evolutions])

        def slopes_of(evolution: Evolution) -> tuple[Array, Array]:
            """One member's part of the gradient by the waveform, and of the Jacobian by x."""
            gradient, jacobian = evolution.slopes()
            return evolution.cost.weight * gradient, by_x(by_programmed(evolution.cost.root_weight * jacobian))

        def slopes() -> tuple[Array, Array]:
            gradients, jacobians = zip(*self.map(slopes_of, evolutions), strict=True)
            gradient = by_x(by_programmed(barrier * np.sum(gradients, axis=0, dtype=float)))
            gradient += by_x(error * barrier_gradient[..., None])
            jacobian = np.hstack(jacobians)
            if self.target.up_to_z:  # what the free rotations make up for is no change of the residual
                free = np.hstack([each.cost.root_weight * np.array(each.free_directions) for each in evolutions])
                jacobian = jacobian - jacobian @ np.linalg.pinv(free, rtol=1e-6) @ free
            return gradient.ravel(), jacobian

        return Trial(error * barrier if barrier < math.inf else math.inf, residual, slopes)
