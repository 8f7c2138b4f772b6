"""A gate's fidelity and leakage without noise or relaxation."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.conditions import Conditions
from dfs_control.model.neighbours import Simulated, simulated
from dfs_control.model.sequences import Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.ensemble import Method
from dfs_control.solvers.other_nuclei import static_error, static_warning, with_flipping_spins
from dfs_control.solvers.shared.linalg import dagger, running_products
from dfs_control.solvers.shared.steps import Action, Drive, Exponentials, action, check_fit, chunks
from dfs_control.solvers.shared.threads import one_thread
from dfs_control.solvers.unitary import propagator

_TIME_ROUNDING = 1e-9  # a time may pass the end of the sequence by this share, as a sum of durations can


def _spins_to_simulate(system: SpinSystem, sequence: Sequence, code: Code | None) -> tuple[Simulated, Sequence]:
    """The spins to simulate and the sequence renumbered for them. Warns if static spins may change the result."""
    check_fit(system, sequence)
    part = simulated(replace(system, t1=None, t2=None), code)
    sequence = part.sequence(sequence)
    part = with_flipping_spins(part, sequence, Conditions(), Method())
    warning = static_warning(static_error(part, sequence, Conditions()))
    if warning:
        warnings.warn(warning, AccuracyWarning, stacklevel=4)
    return part, sequence


@one_thread()
def gate_fidelity(system: SpinSystem, sequence: Sequence, gate: ArrayLike, *, code: Code | None = None) -> float:
    """Compute the fidelity of a sequence with a logical gate, without noise or relaxation.

    On a subspace with the d×m isometry V, and for the sequence's unitary U, it is::

        F = |Tr(gate† V† U V) / m|²

    Leakage lowers it. On a subsystem, only the logical factor is judged.

    Parameters
    ----------
    system : SpinSystem
        The molecule. Its T₁ and T₂ are ignored.
    sequence : Sequence
        The pulses and delays.
    gate : array_like
        The wanted unitary on the code's logical states, or of shape (d, d) without a code.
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
    part, sequence = _spins_to_simulate(system, sequence, code)
    encoding = encoding_on(part.system, part.code)
    target = encoding.after(gate)
    fidelity = 0.0
    for case in Conditions(patterns=part.patterns).cases(part.system):
        final_states = propagator(case.system, sequence) @ encoding.states
        fidelity += float(case.weight * target.overlaps(final_states))
    return min(1.0, fidelity)


def _cut_at(sequence: Sequence, times: list[float]) -> Iterator[tuple[Action, bool]]:
    """The sequence cut at the ascending times, with a flag on each piece that ends at one of them."""
    step_start = 0.0
    reached = 0  # the number of times that have been passed
    for step in map(action, sequence.steps):
        if isinstance(step, Drive):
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
        yield Drive(0.0), True


def _code_population(system: SpinSystem, sequence: Sequence, isometry: Array, times: list[float]) -> Array:
    """The population in the code at each of the ascending times, averaged over the code's states."""
    d, m = isometry.shape
    exponentials = Exponentials(system, sequence)
    state = isometry
    populations = [np.zeros(0)]
    for chunk in chunks(_cut_at(sequence, times), d**2):
        pieces = [piece for piece, _ in chunk]
        is_sampled = [flag for _, flag in chunk]
        states = running_products(exponentials(pieces)[:, 0], state)
        state = states[-1]
        amplitudes = dagger(isometry) @ states[1:][is_sampled]  # (times, m, m)
        populations.append((np.abs(amplitudes) ** 2).sum(axis=(1, 2)) / m)
    return np.concatenate(populations)


@one_thread()
def leakage_curve(system: SpinSystem, sequence: Sequence, code: Code, times: ArrayLike) -> Array:
    """Compute the noise-free population outside a code during a sequence, averaged over the code's states.

    With the code's d×m isometry V, the unitary U(t) up to the time t, and the Frobenius norm, it is::

        L(t) = 1 - |V† U(t) V|² / m

    Parameters
    ----------
    system : SpinSystem
        The molecule. Its T₁ and T₂ are ignored.
    sequence : Sequence
        The pulses and delays. An ideal rotation counts as done at its own instant.
    code : Code
        The code in which the spins start.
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
    part, sequence = _spins_to_simulate(system, sequence, code)
    encoding = encoding_on(part.system, part.code)
    cases = Conditions(patterns=part.patterns).cases(part.system)
    instants = check.finite_array("times", times)
    if (instants < 0).any() or (instants > sequence.duration * (1 + _TIME_ROUNDING)).any():
        raise check.refuse("times", f"from 0 to the duration, {sequence.duration:g} s", times)
    order = np.argsort(instants, axis=None)
    # The end counts as infinitely late, so that it follows every step however the durations round.
    instants = np.where(instants >= sequence.duration, np.inf, instants)
    ascending = instants.ravel()[order].tolist()
    weighted = [case.weight * _code_population(case.system, sequence, encoding.states, ascending) for case in cases]
    population = np.sum(weighted, axis=0)[np.argsort(order)]
    return np.clip(1 - population, 0, 1).reshape(instants.shape)
