"""Dephasing without memory."""

from collections.abc import Iterable

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..channel import Channel
from ..codes import Code, isometry_on
from ..noise import weighted_z
from ..operators import liouvillian, total_z, vec
from ..sequences import Rotation, Sequence
from ..spins import SpinSystem
from .linalg import expm
from .problem import TooLarge
from .steps import action, check_fit, frame_hamiltonians, rotation_matrix, rounding_error
from .threads import one_thread
from .unitary import propagator

MAX_SPINS = 5


def _gaps(diagonal: Array) -> Array:
    return vec(np.subtract.outer(diagonal, diagonal))


@one_thread()
def lindblad_channel(
    system: SpinSystem,
    sequence: Sequence,
    t2: float,
    code: Code | None = None,
    *,
    weights: Iterable[float] | None = None,
) -> Channel:
    """The solution of dρ/dt = -i[H, ρ] - [Z, [Z, ρ]] / t2, so that single-quantum coherence decays as exp(-t/t2).

    >>> from dfs_control import Delay
    >>> channel = lindblad_channel(SpinSystem([0]), Sequence([Delay(1.0)]), t2=1.0)
    >>> round(float(channel.apply([[0, 1], [0, 0]])[0, 1].real), 4)
    0.3679
    """
    check_fit(system, sequence)
    if system.spins > MAX_SPINS:
        raise TooLarge(
            f"lindblad_channel is limited to {MAX_SPINS} spins, got {system.spins}; "
            "average_channel with a short tau_c and Ω² tau_c = 1/t2 gives the same"
        )
    decay = np.diag(_gaps(weighted_z(weights, system.spins)) ** 2) / check.positive("t2", t2)
    isometry, orders = isometry_on(system, code), _gaps(total_z(system.spins))[:, None]
    state = np.kron(isometry.conj(), isometry)
    for step in map(action, sequence.steps):
        if isinstance(step, Rotation):
            u = rotation_matrix(step, system.spins)
            state = np.kron(u.conj(), u) @ state
        else:
            generator = -1j * liouvillian(frame_hamiltonians(system, step.amplitude_hz, step.offset_hz)) - decay
            state = expm(generator * step.duration) @ (np.exp(1j * step.phase * orders) * state)
            state *= np.exp(-1j * step.part(step.duration, 0).phase * orders)
    noise_free = propagator(system, sequence) @ isometry
    return Channel(state, rounding_error(system, sequence), "lindblad", isometry, noise_free)
