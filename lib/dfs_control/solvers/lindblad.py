"""Dephasing without memory: the Lindblad equation, solved by one matrix exponential for each distinct step."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.channel import Channel
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.noise import Source, weighted_z
from dfs_control.model.operators import vec
from dfs_control.model.sequences import Rotation, Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import conjugate_columns, expm
from dfs_control.solvers.shared.liouvillian import spin_generator
from dfs_control.solvers.shared.problem import Problem, TooLarge
from dfs_control.solvers.shared.repeats import Block
from dfs_control.solvers.shared.steps import Action, action, check_fit, frame_hamiltonians
from dfs_control.solvers.shared.threads import one_thread

MAX_SPINS = 5  # the exponentials then have 1024 rows
_CACHE_BYTES = 2**28  # for the exponentials that are kept: 268 MB


def _gaps(diagonal: Array) -> Array:
    """The eigenvalue of ρ → [A, ρ] on each entry of vec(ρ), for the A with this diagonal; shape (d²,)."""
    return vec(np.subtract.outer(diagonal, diagonal))


class _Evolution:
    """Takes a state of shape (d², operators) through steps. A pulse is exponentiated once, whatever its phase."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.coherence_orders = _gaps(problem.system.rf_operators[1])[:, None]
        self.decay_rates = _gaps(problem.sources[0].generator) ** 2
        bytes_each = 16 * problem.d**4
        self._cached_exponential = lru_cache(_CACHE_BYTES // bytes_each)(self._exponential)

    def _exponential(self, duration: float, amplitude_hz: float, offset_hz: float) -> Array:
        """The (d², d²) superoperator of a drive, in the frame of its RF."""
        system = self.problem.system
        d = self.problem.d
        columns, rows = np.indices((d, d)).reshape(2, -1)  # in the order of vec
        hamiltonian = frame_hamiltonians(system, amplitude_hz, offset_hz)
        generator = spin_generator(system, hamiltonian, rows, columns) - np.diag(self.decay_rates)
        return expm(generator * duration)

    def _step(self, state: Array, step: Action) -> Array:
        problem = self.problem
        if isinstance(step, Rotation) or not (problem.fastest_transition(step) or problem.system.relaxes):
            # The decay commutes with this step, so the d×d unitary is enough.
            unitary = problem.exponentials([step])[0, 0]
            decay = np.exp(-self.decay_rates * step.duration)[:, None]
            return conjugate_columns(unitary, decay * state)
        in_frame = np.exp(1j * step.phase * self.coherence_orders) * state
        evolved = self._cached_exponential(*step.key) @ in_frame
        final_phase = step.phase + 2 * math.pi * step.offset_hz * step.duration
        return np.exp(-1j * final_phase * self.coherence_orders) * evolved

    def _steps(self, state: Array, steps: list[Action]) -> Array:
        for step in steps:
            state = self._step(state, step)
        return state

    def through(self, block: Block, state: Array) -> Array:
        """The state after all repeats of the block. Its superoperator is raised to a power if that is cheaper."""
        steps = [action(step) for step in self.problem.sequence.steps[block.start : block.stop]]
        size, operators = state.shape
        # Both costs count the products of a superoperator with one column.
        cost_of_power = (len(steps) + 2 * math.log2(block.repeats)) * size
        cost_one_by_one = len(steps) * block.repeats * operators
        if cost_of_power < cost_one_by_one:
            cycle = self._steps(np.eye(size, dtype=complex), steps)
            return np.linalg.matrix_power(cycle, block.repeats) @ state
        return self._steps(state, steps * block.repeats)


@one_thread()
def lindblad_channel(
    system: SpinSystem,
    sequence: Sequence,
    t2: float,
    code: Code | None = None,
    *,
    weights: Iterable[float] | None = None,
) -> Channel:
    """The channel of a sequence under dephasing without memory.

    It solves the Lindblad equation::

        dρ/dt = -i[H, ρ] - [Z, [Z, ρ]] / t2,      Z = Σ w_k σz^k / 2

    so that the single-quantum coherence of a spin with weight 1 decays as ``exp(-t/t2)``. The system's own T₁ and T₂
    act as well. This is the limit of `average_channel` for a short ``tau_c`` with ``Ω² tau_c = 1/t2``.

    Parameters
    ----------
    system : SpinSystem
        At most 5 spins. All of them are simulated, whether they are driven or not.
    sequence : Sequence
        The pulses and delays.
    t2 : float
        The dephasing time in seconds.
    code : Code, optional
        The subspace or subsystem on which the channel starts. By default it is the whole space.
    weights : iterable of float, optional
        The weight ``w_k`` of each spin, of shape (spins,). By default the dephasing is collective: each weight is 1,
        or ``abs(γ/γ_driven)`` for another nucleus.

    Returns
    -------
    Channel
        The channel on the code. Its ``error`` is from rounding alone.

    Raises
    ------
    ValueError
        If the system has more than 5 spins, `t2` is not positive, or the sequence, the code or the weights do not fit
        the system.

    References
    ----------
    G. Lindblad, "On the generators of quantum dynamical semigroups", Commun. Math. Phys. 48, 119 (1976).

    Examples
    --------
    After one dephasing time, a coherence has fallen to 1/e.

    >>> import dfs_control as dfs
    >>> channel = dfs.lindblad_channel(dfs.SpinSystem([0]), dfs.Sequence([dfs.Delay(1.0)]), t2=1.0)
    >>> round(float(channel.apply([[0, 1], [0, 0]])[0, 1].real), 4)
    0.3679
    """
    check_fit(system, sequence)
    if system.spins > MAX_SPINS:
        raise TooLarge(
            f"lindblad_channel is limited to {MAX_SPINS} spins, got {system.spins}; "
            "average_channel with a short tau_c and Ω² tau_c = 1/t2 gives the same"
        )
    jump_operator = weighted_z(weights, system) / math.sqrt(check.positive("t2", t2))
    encoding = encoding_on(system, code)
    problem = Problem(system, sequence, [Source(jump_operator, rate=math.inf)], encoding)
    evolution = _Evolution(problem)
    state = encoding.superoperator()
    for block in problem.blocks:
        state = evolution.through(block, state)
    return Channel(state, problem.rounding, "lindblad", encoding, problem.noise_free)
