"""What costs a gate how much."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from . import _display
from ._checks import AccuracyWarning, Distribution
from .codes import Code, encoding_on
from .conditions import Conditions
from .neighbours import is_about_driven_spins, simulated
from .noise import Noise
from .sequences import Sequence
from .solvers.average import solve, warn_if_unplayable
from .solvers.shared.steps import check_fit
from .spectrometer import Spectrometer
from .spins import SpinSystem

_REMEDIES = {
    "pulse": "design for longer, or allow more RF",
    "other nuclei": "decouple them, or design with them included",
    "rounding": "use more of the full scale, or a finer console",
    "probe": "design with the spectrometer, so that the pulse allows for its ring time",
    "RF spread": "design for this RF profile, or use a shorter sample",
    "relaxation": "make the gate shorter",
    "noise": "design against this noise, or allow more RF energy",
}


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Mapping[str, float]):
    """A mapping from each cause to the error that it adds to the causes before it. They sum to `total`."""

    parts: dict[str, float]
    total: float
    accuracy: float  # of the total; that of a part is at most twice as much

    def __getitem__(self, cause: str) -> float:
        return self.parts[cause]

    def __iter__(self) -> Iterator[str]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def advice(self) -> str:
        """What to improve first."""
        worst = max(self, key=self.__getitem__)
        if self[worst] <= 2 * self.accuracy:
            return "No cause costs more than the accuracy of the simulation."
        return f"The largest cause is {worst}: {_REMEDIES[worst]}."

    def _rows(self) -> dict[str, str]:
        shown = {cause: f"{error:.1e}" if abs(error) > 2 * self.accuracy else "0" for cause, error in self.items()}
        return shown | {"total": f"{self.total:.2e}"}

    def __repr__(self) -> str:
        width = max(map(len, self))
        return "\n".join([*(f"{cause:{width}} {error:>8}" for cause, error in self._rows().items()), self.advice])

    def _repr_html_(self) -> str:
        largest = max(*self.values(), self.total) or 1
        lengths = [max(0.0, error) / largest for error in (*self.values(), self.total)]
        return _display.bars_html(f"Error budget. {self.advice}", self._rows(), lengths)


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
    """The exact error 1 - F of a gate, split by switching its causes on one after another.

    They are "pulse" (nothing disturbs it), "other nuclei" if there are any, "rounding", "probe", "RF spread",
    "relaxation" and "noise". If a cause lowers the error, as the probe does for a pulse designed through it, the
    gain is booked under "pulse".

    >>> import dfs_control as dfs
    >>> spin, idle = dfs.SpinSystem([0], t2=[1.0]), dfs.Sequence([dfs.Delay(1e-3)])
    >>> budget = error_budget(spin, idle, dfs.pauli("i"), dfs.OUNoise(1, 1e-3))
    >>> round(budget["relaxation"], 6), budget.advice
    (0.0005, 'The largest cause is relaxation: make the gate shorter.')
    """
    check_fit(system, sequence)
    part = simulated(system, code)
    encoding_on(part.system, part.code).after(gate)  # refuses a gate that does not fit
    unrelaxed, undriven = replace(system, t1=None, t2=None), set(system.nuclei or ()) - {system.driven}
    alone = replace(unrelaxed, decoupled=tuple(undriven)) if code and is_about_driven_spins(system, code) else unrelaxed
    conditions = Conditions(noise, rf_scales, spectrometer=spectrometer)
    warn_if_unplayable(sequence, spectrometer)
    causes: dict[str, dict[str, Any]] = {
        "pulse": {"system": alone, "noise": [], "spectrometer": Spectrometer()},
        **({} if alone == unrelaxed else {"other nuclei": {"system": unrelaxed}}),
        "rounding": {"spectrometer": replace(conditions.spectrometer, ring_time=0)},
        "probe": {"spectrometer": conditions.spectrometer},
        "RF spread": {"rf_scales": conditions.rf_scales},
        "relaxation": {"system": system},
        "noise": {"noise": conditions.noise},
    }
    model: dict[str, Any] = {"rf_scales": {1: 1}}
    parts, total, accuracy = dict.fromkeys(causes, 0.0), 0.0, 0.0
    for cause, change in causes.items():
        if model != (model := model | change):
            channel, trouble = solve(sequence=sequence, code=code, tol=tol, **model)
            if trouble:
                warnings.warn(f"{cause}: {trouble}", AccuracyWarning, stacklevel=2)
            error = 1 - channel.fidelity(gate)
            counted_on = min(max(0.0, total - error), parts["pulse"])
            parts["pulse"] -= counted_on
            parts[cause], total, accuracy = error - total + counted_on, error, max(accuracy, channel.error)
    return Budget(parts, total, accuracy)
