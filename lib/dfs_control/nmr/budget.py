"""The causes of a gate's error on a molecule: its other nuclei, its relaxation, the spectrometer and the noise."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

from dfs_control.model.budget import REMEDIES, Budget
from dfs_control.model.checks import AccuracyWarning, Distribution
from dfs_control.model.codes import Code
from dfs_control.model.noise import Noise, dephases_spins
from dfs_control.model.sequences import Sequence
from dfs_control.model.targets import Gate, target_of
from dfs_control.nmr.channel import solve
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.dynamics import encoding_on, fitted
from dfs_control.nmr.neighbours import given_matrices, simulated, without_other_nuclei
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem, without_relaxation
from dfs_control.solvers.average import warn_if_unplayable
from dfs_control.solvers.budget import budget_of, gain, noise_causes, shares
from dfs_control.solvers.methods import Method


class _GateErrors:
    """A gate's error with any set of causes switched on. No model is simulated twice."""

    def __init__(
        self, system: SpinSystem, sequence: Sequence, gate: Gate, *, code: Code | None, lab: Conditions, tol: float
    ) -> None:
        self.system = system
        self.sequence = sequence
        self.gate = gate
        self.code = code
        self.lab = lab
        self.method = Method(tol=tol)
        names = zip(lab.noise, noise_causes(lab.noise, others=REMEDIES), strict=True)
        self.noise_causes = ["noise" if dephases_spins(term) and not term.name else name for term, name in names]
        self.accuracy = 0.0  # the largest error bound of the results so far
        self._cache: dict[str, float] = {}

    def _model(self, causes: set[str]) -> tuple[SpinSystem, Conditions]:
        """The system and the conditions with every other cause switched off."""
        system = self.system
        spectrometer = self.lab.spectrometer
        if "other nuclei" not in causes:
            system = without_other_nuclei(system)
        if "relaxation" not in causes:
            system = without_relaxation(system)
        if "rounding" not in causes:
            spectrometer = replace(spectrometer, amplitude_levels=None, phase_step=None)
        if "probe" not in causes:
            spectrometer = replace(spectrometer, ring_time=0)
        noise = [term for term, name in zip(self.lab.noise, self.noise_causes, strict=True) if name in causes]
        rf_scales = self.lab.rf_scales if "RF spread" in causes else None
        return system, Conditions(noise, rf_scales, spectrometer=spectrometer)

    def _cache_key(self, causes: set[str]) -> str:
        """A key that is the same for two sets if they differ only in causes that this problem does not have."""
        system, conditions = self._model(causes)
        return repr(
            (
                system.t1,
                system.t2,
                list(system.acting_couplings()),
                conditions,
                sorted(causes.intersection(self.noise_causes)),
            )
        )

    def store(self, causes: set[str], error: float, accuracy: float) -> None:
        """Record the error with these causes, so that it need not be simulated."""
        self._cache[self._cache_key(causes)] = error
        self.accuracy = max(self.accuracy, accuracy)

    def error(self, causes: set[str]) -> float:
        """1 - F with these causes, and no others."""
        key = self._cache_key(causes)
        if key not in self._cache:
            system, conditions = self._model(causes)
            is_total = key == self._cache_key({*REMEDIES, *self.noise_causes})
            channel, warning = solve(system, self.sequence, self.code, conditions, self.method, bound_flips=is_total)
            if warning:
                warnings.warn(warning, AccuracyWarning, stacklevel=2)
            self.store(causes, 1 - channel.fidelity(self.gate), channel.error)
        return self._cache[key]


def split_error(
    system: SpinSystem,
    sequence: Sequence,
    gate: Gate,
    code: Code | None,
    lab: Conditions,
    tol: float,
    known_total: tuple[float, float] | None = None,
) -> Budget:
    """`error_budget`, for arguments that have been checked.

    `known_total` is the total error and its accuracy, if the caller has them. That saves the costliest simulation.
    """
    coherent_causes = ["rounding", "probe", "RF spread"]
    if without_other_nuclei(system) != system:
        coherent_causes.insert(0, "other nuclei")
    errors = _GateErrors(system, sequence, gate, code=code, lab=lab, tol=tol)
    sources = list(dict.fromkeys(["noise", *errors.noise_causes]))
    all_causes = {*coherent_causes, "relaxation", *sources}
    if known_total is not None:
        errors.store(all_causes, *known_total)
    total = errors.error(all_causes)

    # Relaxation and noise are costly to simulate, so each is left out until its own gain is needed.
    gain_of = partial(gain, errors.error, total=total)
    gains = {cause: gain_of(cause, among=set(coherent_causes)) for cause in coherent_causes}
    gains["relaxation"] = gain_of("relaxation", among=all_causes - set(sources))
    gains |= {cause: gain_of(cause, among=all_causes) for cause in sources}
    harmless_causes = {cause for cause in coherent_causes if gains[cause] == 0}
    parts = shares(gains, total, lambda: errors.error(harmless_causes))
    return Budget(parts, total, errors.accuracy)


@budget_of.register(SpinSystem)
def _molecule_budget(
    system: SpinSystem,
    sequence: Sequence,
    gate: Gate,
    noise: Noise,
    code: Code | None,
    tol: float,
    rf_scales: Distribution,
    spectrometer: Spectrometer | None,
) -> Budget:
    sequence = fitted(system, sequence)
    conditions = Conditions(noise, rf_scales, spectrometer=spectrometer)
    part = simulated(system, code, given_matrices(sequence, conditions.noise))
    target_of(encoding_on(part.system, part.code), gate)  # refuses a gate that does not fit
    warn_if_unplayable(sequence, spectrometer)
    return split_error(system, sequence, gate, code, lab=conditions, tol=tol)
