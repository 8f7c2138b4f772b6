"""The error budget: how much of a gate's error comes from each cause."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import singledispatch
from typing import TYPE_CHECKING, Any

from dfs_control.model import checks as check
from dfs_control.model.budget import Budget
from dfs_control.model.checks import Distribution
from dfs_control.model.codes import Code, encoding_in
from dfs_control.model.noise import ControlNoise, Noise, NoiseTerm, OUNoise, noise_list
from dfs_control.model.sequences import Sequence, as_sequence
from dfs_control.model.system import AnySystem, System
from dfs_control.model.targets import Gate, target_of
from dfs_control.model.values import are_equal
from dfs_control.solvers.average import average_channel, refuse_nmr_settings
from dfs_control.solvers.dynamics import refuse_system

if TYPE_CHECKING:
    from dfs_control.nmr.spectrometer import Spectrometer


Simulate = Callable[[frozenset[str]], tuple[float, float]]  # from the causes that are on to 1 - F and its accuracy


def noise_causes(noise: list[NoiseTerm], others: Iterable[str]) -> list[str]:
    """The name of each term's cause in a budget that has these other causes. Terms on one operator share theirs."""
    operators = [(each.weights, each.operator) if isinstance(each, OUNoise) else None for each in noise]
    names = []
    for term, operator in zip(noise, operators, strict=True):
        if isinstance(term, ControlNoise):
            names.append(f"noise on {' and '.join(term._names)}")
        elif term.name in ("pulse", "total", *others):
            raise ValueError(f"a noise source cannot be named {term.name!r}, which is already a row of the budget")
        else:
            first = next(i for i, each in enumerate(operators) if are_equal(each, operator))
            names.append(term.name or f"noise[{first}]")
    return names


def split_by_cause(simulate: Simulate, stages: list[list[str]], present: set[str]) -> Budget:
    """The budget that has a row for each cause of the `stages`. Only those that are `present` need simulating.

    A cause is removed from among those of its own stage and the earlier ones, so costly causes should come last.
    Fidelities roughly multiply, so its gain is then scaled by the fidelity that the later stages leave. The pulse's
    own error is what no removal would gain, but at most the error with only the harmless causes of the first stage.
    """
    results: dict[frozenset[str], tuple[float, float]] = {}

    def error(causes: Iterable[str]) -> float:
        switched_on = frozenset(present.intersection(causes))
        if switched_on not in results:
            results[switched_on] = simulate(switched_on)
        return results[switched_on][0]

    total = error(present)
    gains: dict[str, float] = {}
    for stage in stages:
        among = {*gains, *stage}
        remaining_fidelity = min(1.0, (1 - total) / (1 - error(among))) if error(among) < 1 else 1.0
        gains |= {cause: max(0.0, remaining_fidelity * (error(among) - error(among - {cause}))) for cause in stage}

    total_gain = math.fsum(gains.values())
    harmless = [cause for cause in stages[0] if not gains[cause]]
    pulse_error = min(error(harmless), max(0.0, total - total_gain)) if total_gain else total
    normalisation = (total - pulse_error) / (total_gain or 1)
    parts = {"pulse": pulse_error} | {cause: normalisation * gain for cause, gain in gains.items()}
    return Budget(parts, total, max(accuracy for _, accuracy in results.values()))


@singledispatch
def budget_of(system: Any, *arguments: Any) -> Budget:
    """The budget of a gate. Each kind of system registers its own causes."""
    raise refuse_system(system)


@budget_of.register(System)
def _system_budget(
    system: System, sequence: Sequence, gate: Gate, code: Code | None, tol: float, noise: Noise, *for_nmr: Any
) -> Budget:
    refuse_nmr_settings(for_nmr)
    target_of(encoding_in(system.dimension, code), gate)  # refuses a gate that does not fit
    terms = noise_list(noise)
    names = noise_causes(terms, others=["jumps"])
    causes = [*names, "jumps"] if system.jumps else names

    def simulate(switched_on: frozenset[str]) -> tuple[float, float]:
        model = system if "jumps" in switched_on else replace(system, jumps=())
        present = [term for term, name in zip(terms, names, strict=True) if name in switched_on]
        channel = average_channel(model, sequence, present, code, tol=tol)
        return 1 - channel.fidelity(gate), channel.error

    return split_by_cause(simulate, [causes], set(causes))


def error_budget(
    system: AnySystem,
    sequence: Sequence,
    gate: Gate,
    noise: Noise,
    code: Code | None = None,
    *,
    spectrometer: Spectrometer | None = None,
    rf_scales: Distribution = None,
    tol: float = 1e-6,
) -> Budget:
    """Split the exact error 1 - F of a gate by its causes.

    A molecule's causes are "other nuclei" if there are any, "rounding", "probe", "RF spread", "relaxation" and "noise",
    which is all its dephasing. A `System` has "jumps", if there are any. Each other source of noise is a cause too.
    That is "noise on J01" for a control, and otherwise the source's `name`, or "noise[2]" by its place in the list.
    Terms on one operator count as one source, unless their names differ.

    Each part is what removing that cause alone would gain, or 0 if the pulse was designed to rely on it. The rest is
    the error of the "pulse" itself. Causes can strengthen or hide each other, so their parts share one factor c that
    makes the sum equal to the total::

        part(cause) ≈ c × max(0, total - error without that cause)
        part("pulse") + Σ part(cause) = total

    Parameters
    ----------
    system : SpinSystem or System
        The system, with any relaxation times, other nuclei or jumps.
    sequence : Sequence
        The sequence, as it is programmed.
    gate : array_like, UpToZ or Code
        The intended unitary, on the m logical states of the code, or on the whole space if there is no code. It may
        also be any other target that `design_gate` takes.
    noise : OUNoise, ControlNoise, a list of them, or None
        One source of noise, several independent ones, or none.
    code : Code, optional
        The code on which the gate is judged.
    spectrometer : Spectrometer, optional
        Gives the rounding, the probe and the RF profile. By default it is ideal.
    rf_scales : mapping from float to float, optional
        Factors on the amplitude of the finite pulses, with their weights, if the spectrometer has none of its own.
    tol : float, optional
        The absolute accuracy of each simulated fidelity.

    Returns
    -------
    Budget
        A mapping from each cause to its part, with ``.total``, ``.accuracy`` and ``.advice``.

    Warns
    -----
    AccuracyWarning
        If the spectrometer cannot play the sequence, or a simulation does not reach `tol`.

    Examples
    --------
    >>> import dfs_control as dfs
    >>> spin = dfs.SpinSystem([0], t2=[1.0])
    >>> idle = dfs.Sequence([dfs.Delay(1e-3)])
    >>> budget = dfs.error_budget(spin, idle, dfs.pauli("i"), dfs.OUNoise(1, 1e-3))
    >>> round(budget["relaxation"], 6), budget.advice
    (0.0005, 'The largest cause is relaxation: a sample with longer T₁ and T₂ would lessen it.')
    """
    return budget_of(
        system, as_sequence(sequence), gate, code, check.positive("tol", tol), noise, rf_scales, spectrometer
    )
