"""The noise-averaged channel: checks the input, and calls one of the three averaging methods."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import singledispatch
from typing import TYPE_CHECKING, Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.channel import Channel
from dfs_control.model.checks import Distribution
from dfs_control.model.codes import Code, encoding_in
from dfs_control.model.noise import Noise
from dfs_control.model.sequences import Sequence, as_sequence
from dfs_control.model.system import AnySystem, System
from dfs_control.solvers.dynamics import refuse_system
from dfs_control.solvers.matrices import matrix_dynamics
from dfs_control.solvers.methods import LIMITS, Method
from dfs_control.solvers.shared.problem import Problem, TooLarge
from dfs_control.solvers.shared.threads import one_thread

if TYPE_CHECKING:
    from dfs_control.nmr.spectrometer import Spectrometer

MAX_CHANNEL = 4096  # d·m on the whole space, whose square is the size of a superoperator: 268 MB


def refuse_nmr_settings(settings: Iterable[Any]) -> None:
    if any(each is not None for each in settings):
        raise ValueError(
            "rf_scales and spectrometer are only for NMR, and need a SpinSystem; on a System, a spread in an amplitude "
            "is ControlNoise(control, rms, tau_c=inf)"
        )


@singledispatch
def channel_of(system: Any, *arguments: Any) -> tuple[Channel, str]:
    """The channel, and the text of its warning or "". Each kind of system registers its own way.

    The arguments are the sequence, the code, the `Method` and the noise, and then any RF scales and spectrometer.
    """
    raise refuse_system(system)


@channel_of.register(System)
@one_thread()
def _system_channel(
    system: System, sequence: Sequence, code: Code | None, method: Method, noise: Noise, *for_nmr: Any
) -> tuple[Channel, str]:
    refuse_nmr_settings(for_nmr)
    d = system.dimension
    start = encoding_in(d, code)
    if d * start.logical > MAX_CHANNEL:
        raise TooLarge(
            f"a channel is limited to d·m ≤ {MAX_CHANNEL}, got d = {d} and m = {start.logical}; use a smaller code"
        )
    dynamics, encoding = matrix_dynamics(system, sequence, noise, code)
    method.check(encoding, system._dissipation if dynamics.jumps else "")
    problem = Problem(dynamics, encoding, method.seconds)
    solution = method.solve(problem)

    # The states that the code cannot reach get zeros.
    superoperator = np.zeros((d * d, start.logical**2), dtype=complex)
    superoperator[np.add.outer(d * dynamics.reached, dynamics.reached).ravel()] = solution.superoperator
    embedding = np.eye(d)[:, dynamics.reached]
    samples = tuple(replace(sample, kraus=embedding @ sample.kraus) for sample in solution.samples)
    noise_free = problem.noise_free.evolved(embedding)
    channel = Channel(superoperator, min(1.0, solution.error), method.name, start, noise_free, samples)
    return channel, f"{solution.warning} (estimated error {channel.error:.1e})" if solution.warning else ""


def channel_and_warning(
    system: AnySystem,
    sequence: Sequence,
    noise: Noise,
    code: Code | None = None,
    method: str = "exact",
    tol: float | None = None,
    trajectories: int | None = None,
    seed: int | None = None,
    rf_scales: Distribution = None,
    spectrometer: Spectrometer | None = None,
) -> tuple[Channel, str]:
    """`average_channel`, with the text of its warning returned rather than raised."""
    settings = Method(
        name=check.one_of("method", method, LIMITS),
        tol=check.positive("tol", 1e-6 if tol is None else tol),
        trajectories=check.integer("trajectories", 1000 if trajectories is None else trajectories, 2),
        seed=check.integer("seed", 0 if seed is None else seed),
    )
    channel, warning = channel_of(system, as_sequence(sequence), code, settings, noise, rf_scales, spectrometer)
    if not warning and tol is not None and channel.error > tol:
        remedy = "more trajectories" if method == "monte-carlo" else 'method="exact"'
        warning = f'method="{method}" has an error of {channel.error:.1e}, more than tol={tol:g}; use {remedy}'
    return channel, warning


def warn_if_unplayable(sequence: Sequence, spectrometer: Spectrometer | None) -> None:
    """Warn of each limit of the spectrometer that the sequence breaks."""
    faults = spectrometer and spectrometer.faults(sequence)
    if faults:
        message = f"the spectrometer cannot play this sequence, which is simulated as if it could: {'; '.join(faults)}"
        warnings.warn(message, stacklevel=3)


def average_channel(
    system: AnySystem,
    sequence: Sequence,
    noise: Noise,
    code: Code | None = None,
    method: str = "exact",
    tol: float | None = None,
    *,
    trajectories: int | None = None,
    seed: int | None = None,
    rf_scales: Distribution = None,
    spectrometer: Spectrometer | None = None,
) -> Channel:
    """Average the evolution of a code's operators over the noise.

    With U the unitary of the sequence under one history of the noise, the channel is::

        ρ → < U ρ U† >

    Parameters
    ----------
    system : SpinSystem or System
        The system. Only the exact method takes one with T₁, T₂ or jumps.
    sequence : Sequence
        The steps.
    noise : OUNoise, ControlNoise, a list of them, or None
        One source, several independent ones, or none.
    code : Code, optional
        The code whose operators are followed. The default is the whole space.
    method : {"exact", "cumulant", "monte-carlo"}, optional
        - ``"exact"`` solves the stochastic Liouville equation, converged to ``tol`` in every entry and every fidelity.
        - ``"cumulant"`` is second order in the noise. What that misses is measured, unless it is surely under ``tol``.
        - ``"monte-carlo"`` averages over sampled trajectories of the noise.
    tol : float, optional
        The absolute accuracy that is asked for. By default the exact method reaches 1e-6, and the others give what
        accuracy they have as the channel's ``error``.
    trajectories : int, optional
        The number of Monte Carlo samples at each RF scale; 1000 by default.
    seed : int, optional
        The seed of the Monte Carlo samples; 0 by default.
    rf_scales : mapping of float to float, optional
        Factors on the amplitude of every finite pulse, each with its weight. For molecules only.
    spectrometer : Spectrometer, optional
        Adds its rounding, its probe and its RF profile. For molecules only.

    Returns
    -------
    Channel
        The averaged evolution, with a superoperator of shape (d², m²) and an estimate of its ``error``.

    Raises
    ------
    ValueError
        If the problem is past the method's limits. The message names a method that still fits, if there is one.

    Warns
    -----
    AccuracyWarning
        If the result falls short of the accuracy that was asked for.
    UserWarning
        If the sequence breaks a limit of the spectrometer.

    Notes
    -----
    Undriven nuclei that are only gauge to the code are traced out, so the channel is on the driven spins, unless the
    code is on the whole of a system of up to four spins. If they can flip and are too many to simulate, they are taken
    to be static, and ``error`` includes a bound on what that misses.

    References
    ----------
    R. Kubo, "Stochastic Liouville equations", J. Math. Phys. 4, 174 (1963).

    Examples
    --------
    >>> import dfs_control as dfs
    >>> pair = dfs.SpinSystem([300, -300], {(0, 1): 50})
    >>> gate = dfs.carr_purcell(4, 1.25e-3, amplitude_hz=250e3)
    >>> channel = dfs.average_channel(pair, gate, dfs.OUNoise(30, 1e-3), dfs.pair_code(1))
    >>> round(channel.fidelity(), 5)
    0.95197
    """
    channel, warning = channel_and_warning(
        system, sequence, noise, code, method, tol, trajectories, seed, rf_scales, spectrometer
    )
    warn_if_unplayable(sequence, spectrometer)
    check.warn(warning, stacklevel=2)
    return channel
