"""A state through time, averaged over the noise."""

from __future__ import annotations

from functools import singledispatch
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import Array, Distribution
from dfs_control.model.encoding import Encoding
from dfs_control.model.noise import Noise
from dfs_control.model.sequences import Sequence, Step, as_sequence
from dfs_control.model.system import AnySystem, System
from dfs_control.solvers.average import refuse_nmr_settings, warn_if_unplayable
from dfs_control.solvers.dynamics import Dynamics, refuse_system
from dfs_control.solvers.exact.method import exact_images
from dfs_control.solvers.matrices import MatrixDynamics
from dfs_control.solvers.methods import LIMITS
from dfs_control.solvers.sectors import nonzero
from dfs_control.solvers.shared.linalg import EPS, dagger
from dfs_control.solvers.shared.problem import Problem, TooLarge
from dfs_control.solvers.shared.repeats import Snapshot
from dfs_control.solvers.shared.threads import one_thread

if TYPE_CHECKING:
    from dfs_control.nmr.spectrometer import Spectrometer

_PAST_THE_END = 1e-9  # of the duration; a time that is so little later is taken for the end


def as_matrix(state: ArrayLike) -> Array:
    """The Hermitian matrix of a state, which may be given as a ket."""
    state = state.full() if getattr(state, "isket", False) else state  # type: ignore[union-attr]
    shape = getattr(state, "shape", None) or np.shape(np.array(state, dtype=object))
    if len(shape) != 1 and shape[1:] != (1,):
        return check.hermitian("state", state)
    ket = check.complex_matrix("state", np.reshape(state, (-1, 1)))
    if not np.isclose(np.linalg.norm(ket), 1):
        raise ValueError(f"state is a ket, so its norm must be 1, got {np.linalg.norm(ket):.6g}")
    return ket @ dagger(ket) / np.vdot(ket, ket).real


def ascending_times(times: ArrayLike, sequence: Sequence) -> tuple[list[float], Array]:
    """The distinct times in order, and the place of each given time among them."""
    instants = check.finite_array("times", times)
    if (instants < 0).any() or (instants > sequence.duration * (1 + _PAST_THE_END)).any():
        raise check.refuse("times", f"from 0 to the duration, {sequence.duration:g} s", times)
    distinct, places = np.unique(instants, return_inverse=True)
    return distinct.tolist(), places.reshape(instants.shape)


def with_snapshots(sequence: Sequence, times: list[float]) -> Sequence:
    """The sequence up to the last of the ascending times, with a `Snapshot` at each of the others.

    A step that takes no time comes before a snapshot at that time. A time counts as the edge of a step only within
    the rounding error of the sum of the durations so far.
    """
    waiting = times[::-1]
    steps: list[Step] = []
    start = 0.0
    for count, step in enumerate(sequence, 4):
        slack = count * EPS * (start + step.duration)
        elapsed = 0.0  # within this step
        while waiting and step.duration and waiting[-1] < start + step.duration - min(slack, step.duration / 2):
            length = waiting.pop() - start - elapsed
            if length > count * EPS * start:
                steps.append(step._part(elapsed, length))
                elapsed += length
            steps.append(Snapshot(0.0))
        if not waiting:
            break
        steps.append(step._part(elapsed, step.duration - elapsed) if elapsed else step)
        start += step.duration
    return Sequence([*steps, *[Snapshot(0.0)] * len(waiting)][:-1])


def followed(dynamics: Dynamics, state: Array, tol: float) -> tuple[Array, str]:
    """The averaged state at each snapshot and at the end, each within `tol` in norm; and any warning."""
    problem = Problem(dynamics, Encoding(np.eye(dynamics.d, 1)))
    most = LIMITS["exact"].dimension
    if dynamics.d > most and not problem.is_unitary:
        raise TooLarge(f"with noise or relaxation, a state may reach at most {most} levels, got {dynamics.d}")
    norm = float(np.linalg.norm(state)) or 1.0
    images, error, warning = exact_images(problem, state[None].astype(complex) / norm, tol / norm)
    return norm * images, warning and f"{warning} (estimated error {error:.1e} of the norm)"


@singledispatch
def states_of(system: Any, *arguments: Any) -> tuple[Array, list[str]]:
    """The state at each of some ascending times, and the texts of any warnings. Each kind of system has its own way."""
    raise refuse_system(system)


@states_of.register(System)
def _system_states(
    system: System, sequence: Sequence, state: Array, times: list[float], tol: float, noise: Noise, *for_nmr: Any
) -> tuple[Array, list[str]]:
    refuse_nmr_settings(for_nmr)
    d = system.dimension
    links = nonzero(check.of_size("state", state, d))
    links |= np.diag(links.any(axis=1)) if links.any() else np.eye(d, dtype=bool)
    # As the gauge states of a code, the columns of `links` tell the sectors which levels are in superposition.
    dynamics = MatrixDynamics(system, sequence, noise, Encoding(links.astype(float), gauge=d))
    images, warning = followed(dynamics.with_sequence(with_snapshots(sequence, times)), dynamics.restricted(state), tol)
    states = np.zeros((len(times), d, d), dtype=complex)
    states[:, dynamics.reached[:, None], dynamics.reached] = images
    return states, [warning]


@one_thread()
def evolve(
    system: AnySystem,
    sequence: Sequence,
    noise: Noise,
    state: ArrayLike,
    times: ArrayLike | None = None,
    *,
    spectrometer: Spectrometer | None = None,
    rf_scales: Distribution = None,
    tol: float = 1e-6,
) -> Array:
    """Follow a state through a sequence, averaged over the noise by the exact method.

    The noise keeps its memory throughout. So give a whole experiment as one sequence: in a second call, the noise
    starts afresh, and an echo of the first part is lost.

    Parameters
    ----------
    system : SpinSystem or System
        The system. On a molecule, T₁ leads a traceless deviation to thermal equilibrium, ``Σ |γ/γ_driven| σz/2``, as
        in `nmr_spectrum`. A ket or a density matrix is polarised far beyond that, and goes to infinite temperature.
    sequence : Sequence or Design
        The steps.
    noise : OUNoise, ControlNoise, a list of them, or None
        One source, several independent ones, or none.
    state : array_like, shape (d,) or (d, d)
        A ket, a density matrix or a traceless deviation. For a molecule it may be on the driven spins alone; the
        others then start fully mixed, and are traced out.
    times : array_like, optional
        The times in seconds at which the state is wanted, in any order. An ideal step at such a time has acted.
    spectrometer : Spectrometer, optional
        Adds its rounding, its probe and its RF profile. For molecules only.
    rf_scales : mapping of float to float, optional
        Factors on the amplitude of every finite pulse, each with its weight. For molecules only.
    tol : float, optional
        The accuracy of each matrix in the Frobenius norm, as a share of the norm of `state`.

    Returns
    -------
    ndarray
        The matrix at the end, of shape (d, d); or one for each time, of shape (times, d, d).

    Warns
    -----
    AccuracyWarning
        If the result falls short of `tol`.
    UserWarning
        If the sequence breaks a limit of the spectrometer.

    Examples
    --------
    An echo brings back a coherence that slow noise has nearly removed.

    >>> import dfs_control as dfs
    >>> echo = dfs.Sequence([dfs.Delay(0.01), dfs.Rotation(np.pi), dfs.Delay(0.01)])
    >>> states = dfs.evolve(dfs.SpinSystem([0]), echo, dfs.OUNoise(30, 1.0), [0.5**0.5] * 2, times=[0, 0.01, 0.02])
    >>> 2 * states[:, 0, 1].real.round(3)
    array([1.   , 0.17 , 0.976])
    """
    sequence = as_sequence(sequence)
    matrix = as_matrix(state)
    ascending, places = ascending_times(sequence.duration if times is None else times, sequence)
    absolute_tol = check.positive("tol", tol) * (float(np.linalg.norm(matrix)) or 1.0)
    states, messages = states_of(
        system, sequence, matrix, ascending or [0.0], absolute_tol, noise, rf_scales, spectrometer
    )
    warn_if_unplayable(sequence, spectrometer)
    check.warn(*messages, stacklevel=3)
    return (states + dagger(states))[places] / 2
