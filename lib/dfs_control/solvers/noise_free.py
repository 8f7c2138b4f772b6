"""A gate's fidelity and leakage without noise or jumps."""

from __future__ import annotations

from collections.abc import Iterator
from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.encoding import Encoding
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.model.system import AnySystem
from dfs_control.model.targets import Gate, target_of
from dfs_control.solvers.dynamics import Dynamics, Segment, dynamics_of
from dfs_control.solvers.shared.chunks import chunks
from dfs_control.solvers.shared.linalg import dagger, running_products
from dfs_control.solvers.shared.repeats import block_propagators, find_blocks
from dfs_control.solvers.shared.threads import one_thread

_TIME_ROUNDING = 1e-9  # a time may pass the end of the sequence by this share, as a sum of durations can


@singledispatch
def noise_free_cases(
    system: Any, sequence: Sequence, code: Code | None
) -> tuple[list[tuple[float, Dynamics]], Encoding]:
    """The weight and the dynamics of each case that is averaged over without noise, and the code on their states."""
    dynamics, encoding = dynamics_of(system, sequence, None, code)
    return [(1.0, dynamics)], encoding


@one_thread()
def gate_fidelity(system: AnySystem, sequence: Sequence, gate: Gate, *, code: Code | None = None) -> float:
    """Compute the fidelity of a sequence with a logical gate, without noise or relaxation.

    On a subspace with the d×m isometry V, and for the sequence's unitary U, it is::

        F = |Tr(gate† V† U V) / m|²

    Leakage lowers it. On a subsystem, only the logical factor is judged.

    Parameters
    ----------
    system : SpinSystem or System
        The system. Its T₁, T₂ and jumps are ignored.
    sequence : Sequence
        The steps.
    gate : array_like, UpToZ or Code
        The wanted unitary on the code's logical states, or of shape (d, d) without a code. It may also be any other
        target that `design_gate` takes.
    code : Code, optional
        The code on which the gate is judged. The default is the whole space.

    Returns
    -------
    float
        The entanglement fidelity, from 0 to 1.

    Warns
    -----
    AccuracyWarning
        If undriven nuclei are taken to be static, and their flips may change the result by over 1e-3.

    Examples
    --------
    >>> import dfs_control as dfs
    >>> inversion = dfs.Sequence([dfs.Pulse(2e-6, 250e3)])
    >>> round(dfs.gate_fidelity(dfs.SpinSystem([0]), inversion, dfs.pauli("x")), 6)
    1.0
    """
    cases, encoding = noise_free_cases(system, sequence, code)
    target = target_of(encoding, gate)
    return target.fidelity(
        (weight, block_propagators(dynamics, dynamics.unitaries(), find_blocks(dynamics.sequence.steps))[0])
        for weight, dynamics in cases
    )


def _cut_at(dynamics: Dynamics, times: list[float]) -> Iterator[tuple[Segment, bool]]:
    """The sequence cut at the ascending times, with a flag on each piece that ends at one of them."""
    step_start = 0.0
    reached = 0  # the number of times that have been passed
    for step in dynamics.segments():
        if step.duration:
            elapsed = 0.0  # within this step
            while reached < len(times) and times[reached] < step_start + step.duration:
                length = max(times[reached] - step_start - elapsed, 0.0)
                yield step.part(elapsed, length), True
                elapsed += length
                reached += 1
            yield step.part(elapsed, max(step.duration - elapsed, 0.0)), False
        else:
            yield step, False
        step_start += step.duration
    for _ in times[reached:]:
        yield dynamics.segment(Delay(0.0)), True


def _code_population(dynamics: Dynamics, encoding: Encoding, times: list[float]) -> Array:
    """The population in the code at each of the ascending times, averaged over the code's states."""
    d, m = encoding.states.shape
    unitaries = dynamics.unitaries()
    state = encoding.weighted
    populations = [np.zeros(0)]
    for chunk in chunks(_cut_at(dynamics, times), d**2):
        pieces = [piece for piece, _ in chunk]
        is_sampled = [flag for _, flag in chunk]
        states = running_products(unitaries(pieces)[:, 0], state)
        state = states[-1]
        amplitudes = dagger(encoding.states) @ states[1:][is_sampled]  # (times, m, m)
        populations.append((np.abs(amplitudes) ** 2).sum(axis=(1, 2)) / m)
    return np.concatenate(populations)


@one_thread()
def leakage_curve(system: AnySystem, sequence: Sequence, code: Code, times: ArrayLike) -> Array:
    """Compute the noise-free population outside a code during a sequence, averaged over the code's states.

    With the code's d×m isometry V, the unitary U(t) up to the time t, and the Frobenius norm, it is::

        L(t) = 1 - |V† U(t) V|² / m

    If the code has `gauge_populations`, its states are weighted by those.

    Parameters
    ----------
    system : SpinSystem or System
        The system. Its T₁, T₂ and jumps are ignored.
    sequence : Sequence
        The steps. An ideal step counts as done at its own instant.
    code : Code
        The code in which the system starts.
    times : array_like
        Times in seconds, from 0 to the sequence's duration, in any order and of any shape.

    Returns
    -------
    ndarray
        The leakage, from 0 to 1, in the shape of ``times``.

    Raises
    ------
    ValueError
        If a time lies outside the sequence.

    Warns
    -----
    AccuracyWarning
        If undriven nuclei are taken to be static, and their flips may change a fidelity by over 1e-3.

    Examples
    --------
    >>> import dfs_control as dfs
    >>> inversion = dfs.Sequence([dfs.Pulse(2e-6, 250e3)])
    >>> dfs.leakage_curve(dfs.SpinSystem([0, 0]), inversion, dfs.pair_code(1), [0, 1e-6, 2e-6]).round(6)
    array([0. , 0.5, 0. ])
    """
    cases, encoding = noise_free_cases(system, sequence, code)
    instants = check.finite_array("times", times)
    if (instants < 0).any() or (instants > sequence.duration * (1 + _TIME_ROUNDING)).any():
        raise check.refuse("times", f"from 0 to the duration, {sequence.duration:g} s", times)
    order = np.argsort(instants, axis=None)
    # The end counts as infinitely late, so that it follows every step however the durations round.
    instants = np.where(instants >= sequence.duration, np.inf, instants)
    ascending = instants.ravel()[order].tolist()
    weighted = [weight * _code_population(dynamics, encoding, ascending) for weight, dynamics in cases]
    population = np.sum(weighted, axis=0)[np.argsort(order)]
    return np.clip(1 - population, 0, 1).reshape(instants.shape)
