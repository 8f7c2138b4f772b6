"""The noise-free unitary of a sequence."""

from __future__ import annotations

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence, as_sequence
from dfs_control.model.system import AnySystem
from dfs_control.solvers.dynamics import dynamics_of
from dfs_control.solvers.shared.repeats import block_propagators
from dfs_control.solvers.shared.threads import one_thread


@one_thread()
def propagator(system: AnySystem, sequence: Sequence) -> Array:
    """Compute the noise-free unitary of a sequence.

    It is the time-ordered exponential::

        U = T exp(-i ∫ H(t) dt)

    Parameters
    ----------
    system : SpinSystem or System
        The system. Its T₁, T₂ and jumps are ignored.
    sequence : Sequence
        The steps.

    Returns
    -------
    ndarray
        The complex unitary on the whole space; shape (d, d).

    Examples
    --------
    >>> import numpy as np
    >>> import dfs_control as dfs
    >>> inversion = dfs.Sequence([dfs.Pulse(2e-6, 250e3)])
    >>> np.allclose(dfs.propagator(dfs.SpinSystem([0]), inversion), -1j * dfs.pauli("x"))
    True
    """
    dynamics, _ = dynamics_of(system, as_sequence(sequence))
    return block_propagators(dynamics)[0]
