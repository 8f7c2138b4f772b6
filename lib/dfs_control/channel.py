"""The result of a noise average."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from . import _display
from ._checks import Array
from .operators import unvec, vec


def overlaps(kraus: Array, target: Array) -> Array:
    """|Tr(T† K) / m|² for each d×m operator K of a stack: the fidelities of single evolutions with T."""
    return np.abs(np.tensordot(kraus, target.conj(), 2) / target.shape[1]) ** 2


@dataclass(frozen=True, eq=False)
class Sample:
    """A bounded subset of the trajectories at one RF scale, kept to give the standard error for any gate."""

    kraus: Array  # (kept, d, m)
    weight: float  # this scale's weight over the square root of the number of all its trajectories


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """A noise-averaged evolution, as the solvers return it.

    `superoperator` has shape (d², m²) and takes column-stacked operators on the code to operators on the whole
    space. `error` is the method's own estimate of its error in the fidelity.
    """

    superoperator: Array
    error: float
    method: str
    _isometry: Array
    _noise_free: Array
    _samples: tuple[Sample, ...] = ()

    def __post_init__(self) -> None:
        check.frozen(self.superoperator)

    __setstate__ = check.restore

    def _target(self, gate: ArrayLike | None) -> Array:
        if gate is None:
            return self._noise_free
        return self._isometry @ check.unitary("gate", gate, self._isometry.shape[1])

    def fidelity(self, gate: ArrayLike | None = None) -> float:
        """The entanglement fidelity Tr(S_gate† S) / m² with an m×m gate, or else with the noise-free evolution."""
        target = self._target(gate)
        d, m = target.shape
        overlap = np.einsum("bj,baji,ai->", target, self.superoperator.reshape(d, d, m, m), target.conj())
        return float(np.clip(overlap.real / m**2, 0, 1))

    def fidelity_error(self, gate: ArrayLike | None = None) -> float:
        """The error of `fidelity(gate)`. It is `error`, except that a standard error depends on the gate."""
        target = self._target(gate)
        return self.error if gate is None or not self._samples else self._standard_error(target)

    def _standard_error(self, target: Array) -> float:
        return float(np.linalg.norm([s.weight * overlaps(s.kraus, target).std(ddof=1) for s in self._samples]))

    def leakage(self) -> float:
        """The population that has left the code, averaged over the code's states."""
        m = self._isometry.shape[1]
        kept = np.vdot(self._isometry, self.apply(np.eye(m) / m) @ self._isometry)
        return float(np.clip(1 - kept.real, 0, 1))

    def apply(self, operator: ArrayLike) -> Array:
        """The d×d operator that an m×m operator on the code becomes."""
        m, matrix = self._isometry.shape[1], np.asarray(operator)
        if matrix.shape != (m, m):
            raise ValueError(f"operator must have shape ({m}, {m}), the size of the code, got {matrix.shape}")
        return unvec(self.superoperator @ vec(matrix))

    def _summary(self) -> dict[str, str]:
        d, m = self._isometry.shape
        return {
            "method": self.method,
            "states": f"{m} of {d}",
            "noise error": f"{1 - self.fidelity():.3g}",
            "leakage": f"{self.leakage():.3g}",
            "accuracy": f"{self.error:.0e}",
        }

    def __repr__(self) -> str:
        return "<Channel: " + ", ".join(f"{name} {value}" for name, value in self._summary().items()) + ">"

    def _repr_html_(self) -> str:
        return _display.summary_html("Channel", self._summary())
