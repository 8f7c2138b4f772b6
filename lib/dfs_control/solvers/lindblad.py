"""Dephasing without memory."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache, reduce

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.channel import Channel
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.noise import Source, weighted_z
from dfs_control.model.operators import liouvillian, vec
from dfs_control.model.sequences import Rotation, Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import conjugate_columns, expm
from dfs_control.solvers.shared.problem import Problem, TooLarge
from dfs_control.solvers.shared.relaxation import relaxation_generator
from dfs_control.solvers.shared.repeats import Block
from dfs_control.solvers.shared.steps import Action, action, check_fit, frame_hamiltonians
from dfs_control.solvers.shared.threads import one_thread

MAX_SPINS = 5
_MEMO_BYTES = 2**28


def _gaps(diagonal: Array) -> Array:
    return vec(np.subtract.outer(diagonal, diagonal))


class _Evolution:
    """Takes a state of shape (d², operators) through steps. A pulse is exponentiated once, whatever its phase."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.orders = problem, _gaps(problem.system.rf_operators[1])[:, None]
        self.decay_rates = _gaps(problem.sources[0].generator) ** 2
        self._in_frame = lru_cache(_MEMO_BYTES // (16 * problem.d**4))(self._exponential)

    def _exponential(self, duration: float, amplitude_hz: float, offset_hz: float) -> Array:
        system, (columns, rows) = self.problem.system, np.indices((self.problem.d,) * 2).reshape(2, -1)
        generator = -1j * liouvillian(frame_hamiltonians(system, amplitude_hz, offset_hz)) - np.diag(self.decay_rates)
        if system.relaxes:
            generator += relaxation_generator(system, rows, columns)
        return expm(generator * duration)

    def _step(self, state: Array, step: Action) -> Array:
        problem = self.problem
        if isinstance(step, Rotation) or not (
            problem.fastest_transition(step) or problem.system.relaxes
        ):  # the decay commutes
            unitary = problem.exponentials([step])[0, 0]
            return conjugate_columns(unitary, np.exp(-self.decay_rates * step.duration)[:, None] * state)
        state = self._in_frame(*step[:3]) @ (np.exp(1j * step.phase * self.orders) * state)
        return np.exp(-1j * step.part(step.duration, 0).phase * self.orders) * state

    def through(self, block: Block, state: Array) -> Array:
        steps = [action(step) for step in self.problem.sequence.steps[block.start : block.stop]]
        size, operators = state.shape
        products_for_a_power = len(steps) + 2 * math.log2(block.repeats)
        if products_for_a_power * size < len(steps) * block.repeats * operators:
            cycle = reduce(self._step, steps, np.eye(size, dtype=complex))
            return np.linalg.matrix_power(cycle, block.repeats) @ state
        return reduce(self._step, steps * block.repeats, state)


@one_thread()
def lindblad_channel(
    system: SpinSystem,
    sequence: Sequence,
    t2: float,
    code: Code | None = None,
    *,
    weights: Iterable[float] | None = None,
) -> Channel:
    """The solution of dρ/dt = -i[H, ρ] - [Z, [Z, ρ]] / t2, so that single-quantum coherence decays as exp(-t/t2).

    The system's own T₁ and T₂ act as well.

    >>> from dfs_control import Delay
    >>> channel = lindblad_channel(SpinSystem([0]), Sequence([Delay(1.0)]), t2=1.0)
    >>> round(float(channel.apply([[0, 1], [0, 0]])[0, 1].real), 4)
    0.3679
    """
    check_fit(system, sequence)
    if system.spins > MAX_SPINS:
        raise TooLarge(
            f"lindblad_channel is limited to {MAX_SPINS} spins, got {system.spins}; "
            "average_channel with a short tau_c and Ω² tau_c = 1/t2 gives the same"
        )
    source = Source(weighted_z(weights, system) / math.sqrt(check.positive("t2", t2)), math.inf)
    problem = Problem(system, sequence, [source], encoding := encoding_on(system, code))
    evolution, state = _Evolution(problem), encoding.superoperator()
    for block in problem.blocks:
        state = evolution.through(block, state)
    return Channel(state, problem.rounding, "lindblad", encoding, problem.noise_free)
