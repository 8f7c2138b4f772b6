"""What costs a gate how much."""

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


class _Models:
    """A gate's error with any set of causes at work. No model is simulated twice."""

    def __init__(
        self, system: SpinSystem, sequence: Sequence, gate: ArrayLike, code: Code | None, lab: Conditions, tol: float
    ) -> None:
        self.system = system
        self.sequence = sequence
        self.gate = gate
        self.code = code
        self.lab = lab
        self.method = Method(tol=tol)
        self.accuracy = 0.0
        self.errors: dict[str, float] = {}

    def _model(self, causes: set[str]) -> tuple[SpinSystem, Conditions]:
        system, spectrometer = self.system, self.lab.spectrometer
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

    def _key(self, causes: set[str]) -> str:
        """Equal for sets of causes that differ only in those that this problem does not have."""
        system, conditions = self._model(causes)
        return repr((system.t1, system.t2, list(system.acting_couplings()), conditions))

    def remember(self, causes: set[str], error: float, accuracy: float) -> None:
        self.errors[self._key(causes)] = error
        self.accuracy = max(self.accuracy, accuracy)

    def error(self, causes: set[str]) -> float:
        key = self._key(causes)
        if key not in self.errors:
            system, conditions = self._model(causes)
            is_total = key == self._key(set(REMEDIES))
            channel, trouble = solve(system, self.sequence, self.code, conditions, self.method, bound_flips=is_total)
            if trouble:
                warnings.warn(trouble, AccuracyWarning, stacklevel=2)
            self.remember(causes, 1 - channel.fidelity(self.gate), channel.error)
        return self.errors[key]


def split_error(
    system: SpinSystem,
    sequence: Sequence,
    gate: ArrayLike,
    code: Code | None,
    lab: Conditions,
    tol: float,
    known_total: tuple[float, float] | None = None,
) -> Budget:
    """`error_budget`. The total error and its accuracy may be known already, which saves the costliest simulation."""
    has_other_nuclei = without_other_nuclei(system) != system
    coherent = ["other nuclei"] * has_other_nuclei + ["rounding", "probe", "RF spread"]
    everything = {*coherent, "relaxation", "noise"}
    models = _Models(system, sequence, gate, code, lab, tol)
    if known_total:
        models.remember(everything, *known_total)
    total = models.error(everything)

    def gain(cause: str, model: set[str]) -> float:
        """From removing the cause from this model. The causes beyond the model scale it by the fidelity they leave."""
        error = models.error(model)
        scale = min(1.0, (1 - total) / (1 - error)) if error < 1 else 1.0
        return max(0.0, scale * (error - models.error(model - {cause})))

    gains = {cause: gain(cause, set(coherent)) for cause in coherent}
    gains["relaxation"] = gain("relaxation", everything - {"noise"})
    gains["noise"] = gain("noise", everything)

    # What no removal would gain is the pulse's own error, up to that with all the harmful causes removed.
    counted_on = {cause for cause in coherent if not gains[cause]}
    own = min(models.error(counted_on), max(0.0, total - math.fsum(gains.values())))
    if not any(gains.values()):
        return Budget({"pulse": total} | gains, total, models.accuracy)
    factor = (total - own) / math.fsum(gains.values())
    return Budget({"pulse": own} | {cause: factor * size for cause, size in gains.items()}, total, models.accuracy)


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
    """The exact error 1 - F of a gate, split by cause.

    The causes are "other nuclei" if there are any, "rounding", "probe", "RF spread", "relaxation" and "noise". Each
    part is what removing that cause alone would gain, and 0 if the pulse counts on it. The rest is the "pulse" itself.
    Causes can strengthen or hide each other, so their parts share one factor that makes the sum the total.

    >>> import dfs_control as dfs
    >>> spin, idle = dfs.SpinSystem([0], t2=[1.0]), dfs.Sequence([dfs.Delay(1e-3)])
    >>> budget = error_budget(spin, idle, dfs.pauli("i"), dfs.OUNoise(1, 1e-3))
    >>> round(budget["relaxation"], 6), budget.advice
    (0.0005, 'The largest cause is relaxation: make the gate shorter.')
    """
    check_fit(system, sequence)
    part = simulated(system, code)
    encoding_on(part.system, part.code).after(gate)  # refuses a gate that does not fit
    conditions = Conditions(noise, rf_scales, spectrometer=spectrometer)
    warn_if_unplayable(sequence, spectrometer)
    return split_error(system, sequence, gate, code, conditions, check.positive("tol", tol))
