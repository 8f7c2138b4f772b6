"""The noise-free unitary of a sequence."""

from __future__ import annotations

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.repeats import block_propagators, find_blocks
from dfs_control.solvers.shared.steps import Exponentials, check_fit
from dfs_control.solvers.shared.threads import one_thread


@one_thread()
def propagator(system: SpinSystem, sequence: Sequence) -> Array:
    """Compute the noise-free unitary of a sequence.

    It is the time-ordered exponential::

        U = T exp(-i ∫ (H_int + H_rf(t)) dt)

    Parameters
    ----------
    system : SpinSystem
        The molecule. Its T₁ and T₂ are ignored.
    sequence : Sequence
        The pulses and delays.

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
    check_fit(system, sequence)
    exponentials = Exponentials(system, sequence)
    return block_propagators(exponentials, sequence, find_blocks(sequence.steps))[0]
