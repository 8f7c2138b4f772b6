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
    """The noise-free d×d unitary of a sequence.

    >>> import numpy as np
    >>> from dfs_control import Pulse, pauli
    >>> np.allclose(propagator(SpinSystem([0]), Sequence([Pulse(2e-6, 250e3)])), -1j * pauli("x"))
    True
    """
    check_fit(system, sequence)
    return block_propagators(Exponentials(system, sequence), sequence, find_blocks(sequence.steps))[0]
