"""A gate's fidelity and leakage without noise or jumps."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.encoding import Encoding
from dfs_control.model.sequences import Sequence, as_sequence
from dfs_control.model.system import AnySystem
from dfs_control.model.targets import Gate, target_of
from dfs_control.solvers.dynamics import Dynamics, dynamics_of
from dfs_control.solvers.shared.chunks import chunks
from dfs_control.solvers.shared.linalg import dagger, running_products
from dfs_control.solvers.shared.repeats import Snapshot, block_propagators
from dfs_control.solvers.shared.threads import one_thread
from dfs_control.solvers.states import ascending_times, with_snapshots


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
    cases, encoding = noise_free_cases(system, as_sequence(sequence), code)
    target = target_of(encoding, gate)
    return target.fidelity((weight, block_propagators(dynamics)[0]) for weight, dynamics in cases)


def _code_population(dynamics: Dynamics, encoding: Encoding, times: list[float]) -> Array:
    """The population in the code at each of the ascending times, averaged over the code's states."""
    d, m = encoding.states.shape
    unitaries = dynamics.unitaries()
    state = encoding.weighted
    populations = [np.zeros(0)]
    steps = [*with_snapshots(dynamics.sequence, times), Snapshot(0.0)]
    for chunk in chunks(steps, d**2):
        pieces = [dynamics.segment(step) for step in chunk]
        is_sampled = [isinstance(step, Snapshot) for step in chunk]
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
    sequence = as_sequence(sequence)
    cases, encoding = noise_free_cases(system, sequence, code)
    ascending, places = ascending_times(times, sequence)
    weighted = [weight * _code_population(dynamics, encoding, ascending) for weight, dynamics in cases]
    return np.asarray(np.clip(1 - np.sum(weighted, axis=0), 0, 1)[places])
