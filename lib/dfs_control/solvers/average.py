"""The noise-averaged channel: checks the input, and calls one of the three averaging methods."""

from __future__ import annotations

import warnings
from dataclasses import replace

from dfs_control.model import checks as check
from dfs_control.model.channel import Channel
from dfs_control.model.checks import AccuracyWarning, Distribution
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.conditions import Conditions
from dfs_control.model.encoding import Encoding
from dfs_control.model.neighbours import Simulated, simulated
from dfs_control.model.noise import Noise
from dfs_control.model.sequences import Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.ensemble import LIMITS, Method, ensemble_mean
from dfs_control.solvers.other_nuclei import static_error, static_warning, with_flipping_spins
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.steps import check_fit
from dfs_control.solvers.shared.threads import one_thread
from dfs_control.solvers.unitary import propagator

_WITHOUT_RELAXATION = "leave T1 and T2 out with dataclasses.replace(system, t1=None, t2=None)"  # advice in refusals


def _advice_on_size(fitting: list[str], system: SpinSystem, encoding: Encoding) -> str:
    """What to do about a problem that is too large, given the names of the methods that can take it."""
    if fitting:
        return f'method="{fitting[0]}" still fits'
    if Method("monte-carlo").fits(system.spins, encoding):
        return f'use a smaller code or fewer spins, or {_WITHOUT_RELAXATION} and use method="monte-carlo"'
    return "no method fits, so use a smaller code or fewer spins"


def _check_method(method: Method, system: SpinSystem, encoding: Encoding) -> None:
    """Refuse a method that cannot take this problem, and name one that can."""
    usable = ["exact"] if system.relaxes else list(LIMITS)
    fitting = [name for name in usable if Method(name).fits(system.spins, encoding)]
    if method.name in fitting:
        return
    advice = _advice_on_size(fitting, system, encoding)
    if method.name not in usable:
        if fitting:
            advice = f'use method="exact", or {_WITHOUT_RELAXATION}'
        raise ValueError(f'method="{method.name}" cannot include the system\'s T1 and T2; {advice}')
    limit = LIMITS[method.name]
    m = method.states(encoding)
    raise TooLarge(
        f'method="{method.name}" is limited to {limit.spins} spins and d·m ≤ {limit.size}, '
        f"got {system.spins} spins and a code of m = {m} states (d·m = {2**system.spins * m}); {advice}"
    )


def _is_one_ideal_case(part: Simulated, sequence: Sequence, conditions: Conditions, reference: SpinSystem) -> bool:
    """Whether the only case is the reference system under the sequence exactly as it was programmed."""
    first, *others = conditions.cases(part.system)
    return not others and first.system == reference and first.played(sequence) is sequence


def _warning(from_method: str, error: float, flip_error: float, method: Method) -> str:
    """The method's warning and that about static undriven spins, joined; "" if there is neither."""
    messages = []
    if from_method:
        messages.append(f"{from_method} (estimated error {error:.1e})")
    # The exact method promises `tol` in all, so the flips may use only what it has left of that.
    has_converged = method.name == "exact" and error <= method.tol
    flip_tol = method.tol - error if has_converged else max(method.tol, error)
    from_flips = static_warning(flip_error, flip_tol)
    if from_flips:
        messages.append(from_flips)
    return "; ".join(messages)


@one_thread()
def solve(
    system: SpinSystem,
    sequence: Sequence,
    code: Code | None,
    conditions: Conditions,
    method: Method,
    *,
    bound_flips: bool = True,
) -> tuple[Channel, str]:
    """`average_channel`, with the text of its warning returned rather than raised.

    Without `bound_flips`, the channel's error leaves out that of any undriven spins which are taken to be static.
    """
    check_fit(system, sequence)
    part = simulated(system, code)
    sequence = part.sequence(sequence)
    encoding = encoding_on(part.system, part.code)
    _check_method(method, part.system, encoding)

    # Only the exact method can include the T₁ of undriven spins. The others leave it to the bound.
    can_include = method.name == "exact" or not system.relaxes
    whole = with_flipping_spins(part, sequence, conditions, method) if can_include else part
    on_whole = replace(conditions, noise=whole.noise(conditions.noise), patterns=whole.patterns)
    mean = ensemble_mean(whole, sequence, on_whole, method)

    noise_free = encoding.evolved(propagator(part.reference, sequence))
    channel = Channel(mean.superoperator, mean.error, method.name, encoding, noise_free, mean.samples)
    error = mean.error
    if mean.samples and not _is_one_ideal_case(whole, sequence, on_whole, part.reference):
        # Each case's standard error is against its own noise-free evolution, which here is not the channel's.
        error = max(error, channel._standard_error(noise_free))
    flip_error = static_error(whole, sequence, conditions) if bound_flips else 0.0
    channel = replace(channel, error=min(1.0, error + flip_error))
    return channel, _warning(mean.warning, error, flip_error, method)


def channel_and_warning(
    system: SpinSystem,
    sequence: Sequence,
    noise: Noise,
    code: Code | None = None,
    method: str = "exact",
    tol: float = 1e-6,
    trajectories: int | None = None,
    seed: int | None = None,
    rf_scales: Distribution = None,
    spectrometer: Spectrometer | None = None,
) -> tuple[Channel, str]:
    """`solve`, from the unchecked arguments of `average_channel`."""
    settings = Method(
        name=check.one_of("method", method, LIMITS),
        tol=check.positive("tol", tol),
        trajectories=check.integer("trajectories", 1000 if trajectories is None else trajectories, 2),
        seed=check.integer("seed", 0 if seed is None else seed),
    )
    conditions = Conditions(noise, rf_scales, spectrometer=spectrometer)
    return solve(system, sequence, code, conditions, settings)


def warn_if_unplayable(sequence: Sequence, spectrometer: Spectrometer | None) -> None:
    """Warn of each limit of the spectrometer that the sequence breaks."""
    if not spectrometer:
        return
    faults = spectrometer.faults(sequence)
    if faults:
        message = f"the spectrometer cannot play this sequence, which is simulated as if it could: {'; '.join(faults)}"
        warnings.warn(message, stacklevel=3)


def average_channel(
    system: SpinSystem,
    sequence: Sequence,
    noise: Noise,
    code: Code | None = None,
    method: str = "exact",
    tol: float = 1e-6,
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
    system : SpinSystem
        The molecule. Only the exact method takes one with T₁ or T₂.
    sequence : Sequence
        The pulses and delays.
    noise : OUNoise, list of OUNoise, or None
        One source, several independent ones, or none.
    code : Code, optional
        The code whose operators are followed. The default is the whole space.
    method : {"exact", "cumulant", "monte-carlo"}, optional
        - ``"exact"`` solves the stochastic Liouville equation, converged to ``tol`` in every entry and every fidelity.
        - ``"cumulant"`` is second order in the noise. What that misses is measured, unless it is surely under ``tol``.
        - ``"monte-carlo"`` averages over sampled trajectories of the noise.
    tol : float, optional
        The absolute accuracy that is asked for.
    trajectories : int, optional
        The number of Monte Carlo samples at each RF scale; 1000 by default.
    seed : int, optional
        The seed of the Monte Carlo samples; 0 by default.
    rf_scales : mapping of float to float, optional
        Factors on the amplitude of every finite pulse, each with its weight.
    spectrometer : Spectrometer, optional
        Adds its rounding, its probe and its RF profile.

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
        system,
        sequence,
        noise,
        code=code,
        method=method,
        tol=tol,
        trajectories=trajectories,
        seed=seed,
        rf_scales=rf_scales,
        spectrometer=spectrometer,
    )
    warn_if_unplayable(sequence, spectrometer)
    if warning:
        warnings.warn(warning, AccuracyWarning, stacklevel=2)
    return channel
