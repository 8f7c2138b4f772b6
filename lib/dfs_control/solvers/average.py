"""The one door to the three averaging methods."""

from __future__ import annotations

import warnings
from dataclasses import replace

from dfs_control.model import checks as check
from dfs_control.model.channel import Channel
from dfs_control.model.checks import AccuracyWarning, Distribution
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.conditions import Conditions
from dfs_control.model.encoding import Encoding
from dfs_control.model.neighbours import simulated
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


def _check_method(method: Method, system: SpinSystem, encoding: Encoding) -> None:
    """Refuse a method that cannot take this problem, and name one that can."""
    usable = ["exact"] if system.relaxes else list(LIMITS)
    fitting = [name for name in usable if Method(name).fits(system.spins, encoding)]
    if method.name in fitting:
        return
    without_relaxation = "leave T1 and T2 out with dataclasses.replace(system, t1=None, t2=None)"
    if fitting:
        advice = f'method="{fitting[0]}" still fits'
    elif Method("monte-carlo").fits(system.spins, encoding):
        advice = f'use a smaller code or fewer spins, or {without_relaxation} and use method="monte-carlo"'
    else:
        advice = "no method fits, so use a smaller code or fewer spins"
    if method.name not in usable:
        advice = f'use method="exact", or {without_relaxation}' if fitting else advice
        raise ValueError(f'method="{method.name}" cannot include the system\'s T1 and T2; {advice}')
    most_spins, largest_size = LIMITS[method.name]
    m = method.states(encoding)
    raise TooLarge(
        f'method="{method.name}" is limited to {most_spins} spins and d·m ≤ {largest_size}, '
        f"got {system.spins} spins and a code of m = {m} states (d·m = {2**system.spins * m}); {advice}"
    )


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
    if mean.samples:  # Each case's standard error is against its own noise-free evolution, which may not be ours.
        first, *others = on_whole.cases(whole.system)
        if others or first.system != part.reference or first.played(sequence) is not sequence:
            error = max(error, channel._standard_error(noise_free))
    from_flips = static_error(whole, sequence, conditions) if bound_flips else 0.0
    channel = replace(channel, error=min(1.0, error + from_flips))
    spare = method.tol - error if method.name == "exact" and error <= method.tol else max(method.tol, error)
    troubles = mean.warning and f"{mean.warning} (estimated error {error:.1e})", static_warning(from_flips, spare)
    return channel, "; ".join(filter(None, troubles))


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
    return solve(system, sequence, code, Conditions(noise, rf_scales, spectrometer=spectrometer), settings)


def warn_if_unplayable(sequence: Sequence, spectrometer: Spectrometer | None) -> None:
    if faults := spectrometer and spectrometer.faults(sequence):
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
    """The evolution of the code's operators (or of all, without a code), averaged over the noise.

    `noise` is one source, a list of independent ones, or None. `rf_scales` maps factors on the amplitude of every
    finite pulse to their weights. A `spectrometer` adds its rounding, its probe and its RF profile, and warns of any
    limit that the sequence breaks. Only the exact method takes a system with T₁ or T₂. The methods are:

    - "exact": the stochastic Liouville equation, converged to `tol` in every entry and every fidelity;
    - "cumulant": second order in the noise, with what that misses measured unless it is surely under `tol`;
    - "monte-carlo": `trajectories` (1000) samples at each RF scale, from `seed` (0).

    Undriven nuclei that are only gauge to the code are traced out, so the channel is on the driven spins, unless the
    code is on the whole of a system of up to four spins. If they can flip and are too many to simulate, they are taken
    to be static, and `.error` includes a bound on what that misses.

    A result that falls short comes with an `AccuracyWarning`.

    >>> import dfs_control as dfs
    >>> pair = dfs.SpinSystem([300, -300], {(0, 1): 50})
    >>> gate = dfs.carr_purcell(4, 1.25e-3, amplitude_hz=250e3)
    >>> round(average_channel(pair, gate, dfs.OUNoise(30, 1e-3), dfs.pair_code(1)).fidelity(), 5)
    0.95197
    """
    channel, trouble = channel_and_warning(
        system, sequence, noise, code, method, tol, trajectories, seed, rf_scales, spectrometer
    )
    warn_if_unplayable(sequence, spectrometer)
    if trouble:
        warnings.warn(trouble, AccuracyWarning, stacklevel=2)
    return channel
