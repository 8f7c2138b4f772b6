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


def _spins_to_simulate(system: SpinSystem, sequence: Sequence, code: Code | None) -> tuple[Simulated, Sequence]:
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
    """The fidelity with a logical gate, without noise or relaxation. On a subspace it is |Tr(gate† V† U V) / m|²."""
    part, sequence = _spins_to_simulate(system, sequence, code)
    encoding = encoding_on(part.system, part.code)
    target = encoding.after(gate)
    cases = Conditions(patterns=part.patterns).cases(part.system)
    fidelities = (case.weight * target.overlaps(propagator(case.system, sequence) @ encoding.states) for case in cases)
    return min(1.0, float(sum(fidelities)))


def _cut(sequence: Sequence, times: list[float]) -> Iterator[tuple[Action, bool]]:
    """The sequence cut at the ascending times, with a flag on each piece that ends at one of them."""
    clock, reached = 0.0, 0
    for step in map(action, sequence.steps):
        done = 0.0
        while isinstance(step, Drive) and reached < len(times) and times[reached] < clock + step.duration:
            piece = max(times[reached] - clock - done, 0.0)
            yield step.part(done, piece), True
            done, reached = done + piece, reached + 1
        yield (step.part(done, max(step.duration - done, 0.0)) if isinstance(step, Drive) else step), False
        clock += step.duration
    for _ in times[reached:]:
        yield Drive(0.0), True


def _kept(system: SpinSystem, sequence: Sequence, isometry: Array, ascending: list[float]) -> Array:
    """The population in the code at each of these times."""
    exponentials, state, kept = Exponentials(system, sequence), isometry, [np.zeros(0)]
    for chunk in chunks(_cut(sequence, ascending), len(isometry) ** 2):
        states = running_products(exponentials([piece for piece, _ in chunk])[:, 0], state)
        state, sampled = states[-1], states[1:][[flag for _, flag in chunk]]
        kept.append((np.abs(dagger(isometry) @ sampled) ** 2).sum(axis=(1, 2)) / isometry.shape[1])
    return np.concatenate(kept)


@one_thread()
def leakage_curve(system: SpinSystem, sequence: Sequence, code: Code, times: ArrayLike) -> Array:
    """The noise-free population outside the code, averaged over its states, at `times` during the sequence.

    An ideal rotation counts as done at its own instant.

    >>> from dfs_control import Pulse, pair_code
    >>> leakage_curve(SpinSystem([0, 0]), Sequence([Pulse(2e-6, 250e3)]), pair_code(1), [0, 1e-6, 2e-6]).round(6)
    array([0. , 0.5, 0. ])
    """
    part, sequence = _spins_to_simulate(system, sequence, code)
    encoding = encoding_on(part.system, part.code)
    cases = Conditions(patterns=part.patterns).cases(part.system)
    at = check.finite_array("times", times)
    if (at < 0).any() or (at > sequence.duration * (1 + 1e-9)).any():
        raise check.refuse("times", f"from 0 to the duration, {sequence.duration:g} s", times)
    order = np.argsort(at, axis=None)
    ascending = np.where(at >= sequence.duration, np.inf, at).ravel()[order].tolist()
    kept = np.sum([case.weight * _kept(case.system, sequence, encoding.states, ascending) for case in cases], axis=0)
    return np.clip(1 - kept[np.argsort(order)], 0, 1).reshape(at.shape)
