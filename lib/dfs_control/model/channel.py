"""The result of a noise average."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding
from dfs_control.model.operators import unvec, vec


@dataclass(frozen=True, eq=False)
class Sample:
    """A bounded subset of the trajectories at one RF scale, kept to give the standard error for any gate."""

    kraus: Array  # (kept, d, m)
    weight: float  # this scale's weight over the square root of the number of all its trajectories


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """A noise-averaged evolution, as the solvers return it.

    `superoperator` has shape (d², m²) and takes column-stacked operators on the code to operators on the whole
    space. For a subsystem it takes those on the logical factor, with the gauge fully mixed, so m / gauge stands for m.
    `error` is the method's own estimate of its error in the fidelity.
    """

    superoperator: Array
    error: float
    method: str
    _start: Encoding
    _noise_free: Encoding
    _samples: tuple[Sample, ...] = ()

    def __post_init__(self) -> None:
        check.frozen(self.superoperator)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_isometry" in state:  # pickled by release 1.0, whose codes had no gauge
            state["_start"] = Encoding(state.pop("_isometry"))
            state["_noise_free"] = Encoding(state["_noise_free"])
        check.restore(self, state)

    def _target(self, gate: ArrayLike | None) -> Encoding:
        return self._noise_free if gate is None else self._start.after(gate)

    def fidelity(self, gate: ArrayLike | None = None) -> float:
        """The entanglement fidelity Tr(S_gate† S) / m² with a logical gate, or else with the noise-free evolution."""
        target = self._target(gate)
        d, logical = len(target.states), target.logical
        states, images = target.states.reshape(d, logical, -1), self.superoperator.reshape(d, d, logical, logical)
        overlap = np.einsum("bjg,baji,aig->", states, images, states.conj())
        return float(np.clip(overlap.real / logical**2, 0, 1))

    def fidelity_error(self, gate: ArrayLike | None = None) -> float:
        """The error of `fidelity(gate)`. It is `error`, except that a standard error depends on the gate."""
        target = self._target(gate)
        return self.error if gate is None or not self._samples else self._standard_error(target)

    def _standard_error(self, target: Encoding) -> float:
        spectator_states = self._samples[0].kraus.shape[1] // len(target.states)  # of undriven spins; they are gauge
        target = Encoding(np.kron(target.states, np.eye(spectator_states)), target.gauge * spectator_states)
        return float(np.linalg.norm([s.weight * target.overlaps(s.kraus).std(ddof=1) for s in self._samples]))

    def leakage(self) -> float:
        """The population that has left the code, averaged over the code's states."""
        states, logical = self._start.states, self._start.logical
        kept = np.vdot(states, self.apply(np.eye(logical) / logical) @ states)
        return float(np.clip(1 - kept.real, 0, 1))

    def apply(self, operator: ArrayLike) -> Array:
        """The d×d operator that an operator on the logical states becomes."""
        m, matrix = self._start.logical, np.asarray(operator)
        if matrix.shape != (m, m):
            raise ValueError(f"operator must have shape ({m}, {m}), the size of the code, got {matrix.shape}")
        return unvec(self.superoperator @ vec(matrix))

    def _summary(self) -> dict[str, str]:
        d, m = self._start.states.shape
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
        return html.summary_html("Channel", self._summary())
