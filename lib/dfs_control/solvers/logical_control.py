"""What the Hamiltonians that stay within a code can do to its logical states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code, encoding_in
from dfs_control.model.quantities import quantity
from dfs_control.model.system import AnySystem, System
from dfs_control.solvers.algebra import lie_algebra
from dfs_control.solvers.dynamics import refuse_system
from dfs_control.solvers.shared.linalg import dagger, traceless
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.threads import one_thread

MAX_STATES = 48  # on which a Lie algebra is closed; its dimension is up to the square of this
_TOL = 1e-8  # a part of a Hamiltonian that is so much smaller than the whole counts as zero


@dataclass(frozen=True, repr=False)
class LogicalControl:
    """What `logical_control` finds.

    Attributes
    ----------
    keeping, leaking : tuple of str
        The names of the controls that never leave the code, and of the others.
    drift_leakage_hz : float
        The largest matrix element by which the drift couples a state of the code to one outside; 0 if it keeps the
        code.
    dimension : int
        That of the Lie algebra which the keeping controls, and the drift if it keeps the code, generate on the logical
        states. The identity does not count, and nor does anything that would entangle them with the gauge.
    logical : int
        The number of logical states.

    Examples
    --------
    >>> LogicalControl(("J01", "J12"), (), 0.0, dimension=3, logical=2).universal
    True
    """

    keeping: tuple[str, ...]
    leaking: tuple[str, ...]
    drift_leakage_hz: float
    dimension: int
    logical: int

    @property
    def universal(self) -> bool:
        """Whether those Hamiltonians generate every logical gate."""
        return self.dimension == self.logical**2 - 1

    def _summary(self) -> dict[str, str]:
        leaks = f"leaks at up to {quantity(self.drift_leakage_hz, 'Hz', 3)}, so the code is left even at rest"
        return {
            "controls that keep the code": ", ".join(self.keeping) or "none",
            "controls that leave it": ", ".join(self.leaking) or "none",
            "the drift": leaks if self.drift_leakage_hz else "keeps the code",
            "logical generators": f"{self.dimension} of {self.logical**2 - 1}",
            "universal within the code": "yes" if self.universal else "no",
        }

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self._summary().items())

    def _repr_html_(self) -> str:
        return html.table_html("Control of the code", self._summary().items())


def _leakage(hamiltonian: Array, states: Array) -> float:
    """The norm of the part that leads out of the code, or 0 if that is negligible."""
    moved = traceless(hamiltonian) @ states
    norm = float(np.linalg.norm(moved - states @ (dagger(states) @ moved), 2))
    return norm if norm > _TOL * np.linalg.norm(moved, 2) + 1e-13 * np.abs(hamiltonian).max() else 0.0


def _logical_and_entangling(matrices: Array, gauge: int) -> tuple[Array, Array]:
    """A and C, where each traceless matrix of the stack is A ⊗ 1 + 1 ⊗ B + C."""
    logical = matrices.shape[1] // gauge
    by_factor = matrices.reshape(-1, logical, gauge, logical, gauge)
    on_logical = np.einsum("kagbg->kab", by_factor) / gauge
    on_gauge = np.einsum("kagah->kgh", by_factor) / logical
    return on_logical, matrices - np.kron(on_logical, np.eye(gauge)) - np.kron(np.eye(logical), on_gauge)


def _rank(matrices: Array) -> int:
    as_rows = np.ascontiguousarray(matrices).reshape(len(matrices), -1).view(float)
    return int(np.linalg.matrix_rank(as_rows, tol=_TOL)) if len(matrices) else 0


def _closed(generators: Array) -> Array:
    """The Lie algebra of a stack of traceless generators, less those that are only rounding error."""
    size = generators.shape[1]
    if size > MAX_STATES:
        raise TooLarge(
            f"logical_control is limited to {MAX_STATES} logical states, times those of a gauge that the Hamiltonians "
            f"entangle with them; got {size}"
        )
    norms = np.linalg.norm(generators, 2, axis=(1, 2))
    acting = [each / norm for each, norm in zip(generators, norms, strict=True) if norm > _TOL]
    return lie_algebra(acting, _TOL) if acting else generators[:0]


def _logical_dimension(hamiltonians: list[Array], states: Array, gauge: int) -> int:
    """The dimension of the A for which some A ⊗ 1 + 1 ⊗ B is in the Lie algebra of the Hamiltonians on the code."""
    on_code = [(traceless(dagger(states) @ each @ states), np.abs(each).max()) for each in hamiltonians]
    generators = [part / np.abs(part).max() for part, size in on_code if np.abs(part).max() > 1e-13 * size]
    if not generators:
        return 0
    on_logical, entangling = _logical_and_entangling(np.array(generators), gauge)
    if not _rank(entangling):
        return len(_closed(on_logical))
    on_logical, entangling = _logical_and_entangling(_closed(np.array(generators)), gauge)
    return _rank(entangling + np.kron(on_logical, np.eye(gauge))) - _rank(entangling)


def as_system(system: Any) -> System:
    """A `System` as it is, or a molecule as plain matrices."""
    if not isinstance(system, AnySystem):
        raise refuse_system(system)
    return system if isinstance(system, System) else system.to_system()  # type: ignore[attr-defined]


@one_thread()
def logical_control(system: AnySystem, code: Code) -> LogicalControl:
    """Find which Hamiltonians never leave a code, and what they generate on its logical states.

    With P the projector on the code, a Hamiltonian keeps the code if ``(1 - P) H P = 0``. Those that do, and their
    commutators, span a Lie algebra. They are universal if it holds all l² - 1 traceless generators of the l logical
    states. A gate that they cannot make may still be made by leaving the code, as the paper's gate is.

    Parameters
    ----------
    system : System or SpinSystem
        The drift and the controls. A molecule stands for its ``to_system()``.
    code : Code
        The subspace or subsystem, of up to 48 logical states.

    Returns
    -------
    LogicalControl
        It has ``keeping``, ``leaking``, ``drift_leakage_hz``, ``dimension`` and ``universal``.

    Examples
    --------
    >>> import numpy as np
    >>> import dfs_control as dfs
    >>> dots = dfs.System(np.zeros((8, 8)), {"J01": dfs.exchange(0, 1, 3), "J12": dfs.exchange(1, 2, 3)})
    >>> reach = dfs.logical_control(dots, dfs.noiseless_subsystem())
    >>> reach.keeping, reach.dimension, reach.universal
    (('J01', 'J12'), 3, True)
    """
    matrices = as_system(system)
    encoding = encoding_in(matrices.dimension, check.instance("code", code, Code))
    keeping = {name: each for name, each in matrices.controls.items() if not _leakage(each, encoding.states)}
    drift_leakage_hz = _leakage(matrices.drift_hz, encoding.states)
    hamiltonians = [*keeping.values(), *([] if drift_leakage_hz else [matrices.drift_hz])]
    return LogicalControl(
        keeping=tuple(keeping),
        leaking=tuple(name for name in matrices.controls if name not in keeping),
        drift_leakage_hz=drift_leakage_hz,
        dimension=_logical_dimension(hamiltonians, encoding.states, encoding.gauge),
        logical=encoding.logical,
    )
