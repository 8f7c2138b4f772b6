"""What a designer returns, and how its pulse is judged."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .. import _display
from .._checks import AccuracyWarning, Array
from ..codes import Code
from ..noise import OUNoise
from ..sequences import Sequence
from ..solvers.average import average_channel
from ..solvers.unitary import gate_fidelity
from ..spins import SpinSystem
from .search import Search


@dataclass(frozen=True)
class Report:
    """The errors 1 - F of a designed pulse, simulated by the exact method, and how the search went."""

    error: float  # at nominal RF and carrier, with the noise
    mean_error: float  # averaged over the RF scales and carrier offsets of the design
    coherent_error: float  # at nominal RF and carrier, without noise
    leakage: float
    accuracy: float  # of these numbers
    iterations: int
    stopped: str
    settings: dict[str, Any] = field(repr=False, hash=False)

    def __post_init__(self) -> None:
        for name in ("error", "mean_error", "coherent_error", "leakage", "accuracy"):
            check.non_negative(name, getattr(self, name))
        check.integer("iterations", self.iterations)
        check.instance("stopped", self.stopped, str)
        check.instance("settings", self.settings, dict)

    def _repr_html_(self) -> str:
        errors = {
            "error": self.error,
            "mean error over RF and carrier": self.mean_error,
            "error without noise": self.coherent_error,
            "leakage": self.leakage,
        }
        fields = {name: f"{value:.1e}" for name, value in errors.items()}
        return _display.summary_html("Simulated exactly", fields | {"search ended by": self.stopped})


class Design(NamedTuple):
    """A designed sequence with its report."""

    sequence: Sequence
    report: Report

    def _repr_html_(self) -> str:
        return self.sequence._repr_html_() + self.report._repr_html_()


def _entries(matrix: Array) -> list[list[float]]:
    return [[int(i), int(j), float(matrix[i, j].real), float(matrix[i, j].imag)] for i, j in np.argwhere(matrix)]


@dataclass(frozen=True, eq=False)
class Task:
    """What a pulse is meant to do, and under which conditions."""

    system: SpinSystem
    code: Code | None
    gate: Array
    noise: list[OUNoise]
    rf_scales: dict[float, float]
    offsets_hz: dict[float, float]

    def settings(self) -> dict[str, Any]:
        """The task in plain numbers. Matrices are lists of [row, column, real, imaginary]."""
        return {
            "shifts_hz": list(self.system.shifts_hz),
            "couplings_hz": [[*pair, hz] for pair, hz in self.system.couplings_hz.items()],
            "coupling": self.system.coupling,
            "code": self.code and _entries(self.code.isometry),
            "gate": _entries(self.gate),
            "noise": [
                {"rms_hz": s.rms_hz, "tau_c": s.tau_c, "weights": s.weights and list(s.weights)} for s in self.noise
            ],
            "rf_scales": [list(item) for item in self.rf_scales.items()],
            "offsets_hz": [list(item) for item in self.offsets_hz.items()],
        }

    def moved(self, offset_hz: float) -> SpinSystem:
        """The system as seen from a carrier that is off by this much."""
        system = self.system
        return SpinSystem([hz - offset_hz for hz in system.shifts_hz], system.couplings_hz, system.coupling)

    def errors_between(self, sequence: Sequence) -> Iterator[tuple[float, float, float]]:
        """The RF scale, offset and noise-free error midway between each two neighbouring values of the task."""
        scales, offsets = sorted(self.rf_scales), sorted(self.offsets_hz)
        trials = [((a + b) / 2, offsets[len(offsets) // 2]) for a, b in pairwise(scales)]
        trials += [(scales[len(scales) // 2], (a + b) / 2) for a, b in pairwise(offsets)]
        for scale, offset in trials:
            yield (
                scale,
                offset,
                1 - gate_fidelity(self.moved(offset), sequence.scaled(scale), self.gate, code=self.code),
            )

    def narrowed(self) -> "Task":
        """The same task with a quarter of the spread in RF and carrier."""

        def narrow(weights: dict[float, float]) -> dict[float, float]:
            mean = sum(value * weight for value, weight in weights.items())
            return {mean + (value - mean) / 4: weight for value, weight in weights.items()}

        return replace(self, rf_scales=narrow(self.rf_scales), offsets_hz=narrow(self.offsets_hz))

    def judge(self, sequence: Sequence, search: Search, settings: dict[str, Any]) -> Design:
        system = self.system
        nominal = average_channel(system, sequence, self.noise, self.code)
        mean, accuracy = 0.0, nominal.error
        for offset, weight in self.offsets_hz.items():
            channel = nominal
            if offset or list(self.rf_scales) != [1.0]:
                channel = average_channel(self.moved(offset), sequence, self.noise, self.code, rf_scales=self.rf_scales)
            mean, accuracy = mean + weight * (1 - channel.fidelity(self.gate)), max(accuracy, channel.error)
        report = Report(
            error=1 - nominal.fidelity(self.gate),
            mean_error=mean,
            coherent_error=1 - gate_fidelity(system, sequence, self.gate, code=self.code),
            leakage=nominal.leakage(),
            accuracy=accuracy,
            iterations=search.iterations,
            stopped=search.stopped,
            settings=self.settings() | settings,
        )
        return Design(sequence, report)


def warn_if_overfitted(task: Task, design: Design) -> None:
    """A long pulse can be right at each value that it was designed for, and wrong between them."""
    for scale, offset, error in task.errors_between(design.sequence):
        if error > 3 * design.report.mean_error + 1e-3:
            warnings.warn(
                f"the pulse fails between the values it was designed for: its error is {error:.1e} at RF scale "
                f"{scale:g} and offset {offset:g} Hz; if the spread is continuous, give more closely spaced values",
                AccuracyWarning,
                stacklevel=3,
            )
            return


def warn_if_short(report: Report, target_error: float | None, advice: str) -> None:
    if target_error is not None and report.mean_error > target_error and report.stopped != "interrupted":
        warnings.warn(
            f"the design's exact error is {report.mean_error:.1e}, above target_error={target_error:g} "
            f"(search ended by: {report.stopped}); {advice}",
            AccuracyWarning,
            stacklevel=3,
        )
