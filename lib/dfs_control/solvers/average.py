"""The noise-averaged channel: one averaging method, run on each case of an experiment."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.channel import Channel, Sample
from dfs_control.model.codes import Code
from dfs_control.model.noise import Noise
from dfs_control.model.sequences import Sequence
from dfs_control.model.system import AnySystem
from dfs_control.solvers.ensemble import Ensemble, Experiment
from dfs_control.solvers.experiments import experiment_on
from dfs_control.solvers.methods import LIMITS, Method
from dfs_control.solvers.shared.problem import Problem, Solution
from dfs_control.solvers.shared.threads import each_case, one_thread


def ensemble_mean(ensemble: Ensemble, method: Method) -> Solution:
    """The weighted mean of the cases' solutions, lifted to the user's states, with the first warning that any gave."""
    encoding = ensemble.encoding.on(ensemble.reached)
    simulated = len(ensemble.reached)

    def weighted(index: int) -> Solution:
        weight, dynamics = ensemble.cases[index]
        problem = Problem(dynamics, encoding, method.seconds * len(dynamics.weights))
        superoperator, error, warning, samples = method.solve(problem, stream=index)
        images = ensemble.lifted(weight * superoperator.reshape(simulated, simulated, -1))
        embedded = (np.eye(len(ensemble.encoding.states))[:, ensemble.reached] @ each.kraus for each in samples)
        lifted = tuple(Sample(kraus, weight * each.weight) for kraus, each in zip(embedded, samples, strict=True))
        return Solution(images.reshape(-1, images.shape[-1]), weight * error, warning, lifted)

    superoperators, errors, messages, samples = zip(
        *each_case(simulated)(weighted, range(len(ensemble.cases))), strict=True
    )
    # Standard errors are independent and add in quadrature, whereas bounds add up.
    error = math.hypot(*errors) if any(samples) else math.fsum(errors)
    return Solution(reduce(np.add, superoperators), error, next(filter(None, messages), ""), sum(samples, ()))


@one_thread()
def averaged(experiment: Experiment, method: Method, *, bound_neglected: bool = True) -> tuple[Channel, str]:
    """The channel of an experiment, and its warning or "". Bounding what the cases leave out can be costly."""
    ensemble = experiment.for_code(method)
    superoperator, error, warning, samples = ensemble_mean(ensemble, method)
    channel = Channel(superoperator, error, method.name, experiment.start, experiment.noise_free(), samples)
    if samples:  # Each case's standard error is against its own noise-free evolution, which need not be the channel's.
        error = max(error, channel._standard_error(channel._noise_free))

    # The exact method promises `tol` in all, so what is neglected may use only what it has left of that.
    has_converged = method.name == "exact" and error <= method.tol
    allowed = method.tol - error if has_converged else max(method.tol, error)
    neglected, about_neglected = ensemble.neglected(allowed) if bound_neglected else (0.0, "")
    messages = [warning and f"{warning} (estimated error {min(1.0, error):.1e})", about_neglected]
    return replace(channel, error=min(1.0, error + neglected)), "; ".join(filter(None, messages))


def channel_and_warnings(
    system: AnySystem,
    sequence: Sequence,
    noise: Noise,
    code: Code | None = None,
    method: str = "exact",
    tol: float | None = None,
    trajectories: int | None = None,
    seed: int | None = None,
    **device: Any,
) -> tuple[Channel, str, str]:
    """`average_channel`, with its two warnings returned rather than raised: on the accuracy, and on the device."""
    settings = Method(
        name=check.one_of("method", method, LIMITS),
        tol=check.positive("tol", 1e-6 if tol is None else tol),
        trajectories=check.integer("trajectories", 1000 if trajectories is None else trajectories, 2),
        seed=check.integer("seed", 0 if seed is None else seed),
    )
    experiment = experiment_on(system, sequence, noise, code, **device)
    channel, warning = averaged(experiment, settings)
    if not warning and tol is not None and channel.error > tol:
        remedy = "more trajectories" if method == "monte-carlo" else 'method="exact"'
        warning = f'method="{method}" has an error of {channel.error:.1e}, more than tol={tol:g}; use {remedy}'
    return channel, warning, experiment.caveat()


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
    **device: Any,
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
        The number of Monte Carlo samples in each case of the ensemble; 1000 by default.
    seed : int, optional
        The seed of the Monte Carlo samples; 0 by default.
    **device : dict
        The settings of a molecule's experiment. ``spectrometer=`` adds the rounding, the probe and the RF profile of a
        `Spectrometer`. ``rf_scales=`` maps factors on the amplitude of every finite pulse to their weights, if the
        spectrometer has none of its own.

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
    channel, warning, caveat = channel_and_warnings(
        system, sequence, noise, code, method, tol, trajectories, seed, **device
    )
    check.warn(caveat, category=UserWarning, stacklevel=2)
    check.warn(warning, stacklevel=2)
    return channel
