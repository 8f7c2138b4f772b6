"""The noise-free unitary of a sequence."""

from .._checks import Array
from ..sequences import Sequence
from ..spins import SpinSystem
from .shared.repeats import block_propagators, find_blocks
from .shared.steps import Exponentials, check_fit
from .shared.threads import one_thread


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
