"""The error budget: how much of a gate's error comes from each cause."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.budget import REMEDIES, Budget
from dfs_control.model.checks import AccuracyWarning, Distribution
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.conditions import Conditions
from dfs_control.model.neighbours import simulated, without_other_nuclei
from dfs_control.model.noise import Noise
from dfs_control.model.sequences import Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.average import solve, warn_if_unplayable
from dfs_control.solvers.ensemble import Method
from dfs_control.solvers.shared.steps import check_fit


class _GateErrors:
    """A gate's error with any set of causes switched on. No model is simulated twice."""

    def __init__(
        self, system: SpinSystem, sequence: Sequence, gate: ArrayLike, *, code: Code | None, lab: Conditions, tol: float
    ) -> None:
        self.system = system
        self.sequence = sequence
        self.gate = gate
        self.code = code
        self.lab = lab
        self.method = Method(tol=tol)
        self.accuracy = 0.0  # the largest error bound of the results so far
        self._cache: dict[str, float] = {}

    def _model(self, causes: set[str]) -> tuple[SpinSystem, Conditions]:
        """The system and the conditions with every other cause switched off."""
        system = self.system
        spectrometer = self.lab.spectrometer
        if "other nuclei" not in causes:
            system = without_other_nuclei(system)
        if "relaxation" not in causes:
            system = replace(system, t1=None, t2=None)
        if "rounding" not in causes:
            spectrometer = replace(spectrometer, amplitude_levels=None, phase_step=None)
        if "probe" not in causes:
            spectrometer = replace(spectrometer, ring_time=0)
        noise = self.lab.noise if "noise" in causes else None
        rf_scales = self.lab.rf_scales if "RF spread" in causes else None
        return system, Conditions(noise, rf_scales, spectrometer=spectrometer)

    def _cache_key(self, causes: set[str]) -> str:
        """A key that is the same for two sets if they differ only in causes that this problem does not have."""
        system, conditions = self._model(causes)
        return repr((system.t1, system.t2, list(system.acting_couplings()), conditions))

    def store(self, causes: set[str], error: float, accuracy: float) -> None:
        """Record the error with these causes, so that it need not be simulated."""
        self._cache[self._cache_key(causes)] = error
        self.accuracy = max(self.accuracy, accuracy)

    def error(self, causes: set[str]) -> float:
        """1 - F with these causes, and no others."""
        key = self._cache_key(causes)
        if key not in self._cache:
            system, conditions = self._model(causes)
            is_total = key == self._cache_key(set(REMEDIES))  # REMEDIES names every cause
            channel, warning = solve(system, self.sequence, self.code, conditions, self.method, bound_flips=is_total)
            if warning:
                warnings.warn(warning, AccuracyWarning, stacklevel=2)
            self.store(causes, 1 - channel.fidelity(self.gate), channel.error)
        return self._cache[key]

    def gain(self, cause: str, *, among: set[str], total: float) -> float:
        """How far the `total` error would fall without one cause, or 0 if it would rise.

        The fall is simulated with only the causes `among` switched on. Fidelities roughly multiply, so it is then
        scaled by the fidelity that the remaining causes leave.
        """
        with_cause = self.error(among)
        without_cause = self.error(among - {cause})
        remaining_fidelity = min(1.0, (1 - total) / (1 - with_cause)) if with_cause < 1 else 1.0
        return max(0.0, remaining_fidelity * (with_cause - without_cause))


def split_error(
    system: SpinSystem,
    sequence: Sequence,
    gate: ArrayLike,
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
    all_causes = {*coherent_causes, "relaxation", "noise"}
    errors = _GateErrors(system, sequence, gate, code=code, lab=lab, tol=tol)
    if known_total is not None:
        errors.store(all_causes, *known_total)
    total = errors.error(all_causes)

    # Relaxation and noise are costly to simulate, so each is left out until its own gain is needed.
    gains = {cause: errors.gain(cause, among=set(coherent_causes), total=total) for cause in coherent_causes}
    gains["relaxation"] = errors.gain("relaxation", among=all_causes - {"noise"}, total=total)
    gains["noise"] = errors.gain("noise", among=all_causes, total=total)
    total_gain = math.fsum(gains.values())
    if total_gain == 0:
        return Budget({"pulse": total} | gains, total, errors.accuracy)

    # The pulse's own error is what no removal would gain, but at most the error with every harmful cause removed.
    harmless_causes = {cause for cause in coherent_causes if gains[cause] == 0}
    pulse_error = min(errors.error(harmless_causes), max(0.0, total - total_gain))
    normalisation = (total - pulse_error) / total_gain
    parts = {cause: normalisation * gain for cause, gain in gains.items()}
    return Budget({"pulse": pulse_error} | parts, total, errors.accuracy)


def error_budget(
    system: SpinSystem,
    sequence: Sequence,
    gate: ArrayLike,
    noise: Noise,
    code: Code | None = None,
    *,
    spectrometer: Spectrometer | None = None,
    rf_scales: Distribution = None,
    tol: float = 1e-6,
) -> Budget:
    """Split the exact error 1 - F of a gate by its causes.

    The causes are "other nuclei" if there are any, "rounding", "probe", "RF spread", "relaxation" and "noise". Each
    part is what removing that cause alone would gain, or 0 if the pulse was designed to rely on it. The rest is the
    error of the "pulse" itself. Causes can strengthen or hide each other, so their parts share one factor c that makes
    the sum equal to the total::

        part(cause) ≈ c × max(0, total - error without that cause)
        part("pulse") + Σ part(cause) = total

    Parameters
    ----------
    system : SpinSystem
        The molecule, with any relaxation times and other nuclei.
    sequence : Sequence
        The sequence, as it is programmed.
    gate : array_like, shape (m, m)
        The intended unitary, on the m logical states of the code, or on the whole space if there is no code.
    noise : OUNoise, list of OUNoise, or None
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
    check_fit(system, sequence)
    part = simulated(system, code)
    encoding_on(part.system, part.code).after(gate)  # refuses a gate that does not fit
    conditions = Conditions(noise, rf_scales, spectrometer=spectrometer)
    warn_if_unplayable(sequence, spectrometer)
    return split_error(system, sequence, gate, code, lab=conditions, tol=check.positive("tol", tol))
