"""The one door to the three averaging methods."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import AccuracyWarning, Distribution
from ..channel import Channel, Sample
from ..codes import Code, encoding_on
from ..conditions import Conditions
from ..encoding import Encoding
from ..neighbours import simulated
from ..noise import Noise
from ..probe import split_transients
from ..sequences import Sequence
from ..spectrometer import Spectrometer
from ..spins import SpinSystem
from .cumulant.average import cumulant_average
from .exact.average import exact_average
from .monte_carlo.average import monte_carlo_average
from .shared.problem import Problem, Solution, TooLarge
from .shared.steps import check_fit
from .shared.threads import on_all_cores, one_thread

# For each method: the most spins, and the largest d·m.
LIMITS = {"exact": (8, 1024), "cumulant": (6, 1024), "monte-carlo": (10, 4096)}


def _check_size(method: str, spins: int, encoding: Encoding) -> None:
    """Only Monte Carlo follows the gauge's states one by one."""
    states = {name: encoding.logical * (encoding.gauge if name == "monte-carlo" else 1) for name in LIMITS}
    fitting = [name for name, (most, size) in LIMITS.items() if spins <= most and 2**spins * states[name] <= size]
    if method not in fitting:
        m = states[method]
        advice = (
            f'method="{fitting[0]}" still fits' if fitting else "no method fits, so use a smaller code or fewer spins"
        )
        raise TooLarge(
            f'method="{method}" is limited to {LIMITS[method][0]} spins and d·m ≤ {LIMITS[method][1]}, '
            f"got {spins} spins and a code of m = {m} states (d·m = {2**spins * m}); {advice}"
        )


def each_case(system: SpinSystem) -> Callable[..., Iterable[Any]]:
    """`map`, on threads where they pay: on fewer spins the time is mostly Python's, which they cannot share."""
    return on_all_cores if system.spins >= 4 else map


def _solution(problem: Problem, method: str, tol: float, trajectories: int, seed: list[int]) -> Solution:
    if not (problem.sources or problem.system.relaxes) or not problem.sequence.duration:
        lost = f"rounding alone costs about {problem.rounding:.0e}" if problem.rounding > tol else ""
        return Solution(problem.noise_free.superoperator(), problem.rounding, lost)
    if method == "monte-carlo":
        return monte_carlo_average(problem, trajectories, seed)
    return (exact_average if method == "exact" else cumulant_average)(problem, tol)


@one_thread()
def solve(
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
    seconds: float = math.inf,
) -> tuple[Channel, str]:
    """`average_channel`, with the text of its warning returned rather than raised, and `seconds` allowed a scale."""
    check_fit(system, sequence)
    check.one_of("method", method, LIMITS)
    tol, part = check.positive("tol", tol), simulated(system, code)
    conditions = Conditions(part.noise(noise), rf_scales, None, spectrometer, part.patterns)
    system, sequence = part.system, part.sequence(sequence)
    count = check.integer("trajectories", 1000 if trajectories is None else trajectories, 2)
    seed, encoding = check.integer("seed", 0 if seed is None else seed), encoding_on(system, part.code)
    if system.relaxes and method != "exact":
        raise ValueError(
            f'method="{method}" cannot include the system\'s T1 and T2; use method="exact", or leave them out with '
            "dataclasses.replace(system, t1=None, t2=None)"
        )
    cases = conditions.cases(system)
    _check_size(method, system.spins, encoding)
    nominal = Problem(system, sequence, cases[0].sources, encoding, seconds)

    def solved(stream: int) -> tuple[Solution, bool]:
        case, played = cases[stream], cases[stream].played(sequence)
        if case.sources or system.relaxes:
            played = split_transients(played)
        as_given = played is sequence and case.system is system
        problem = nominal if as_given else Problem(case.system, played, case.sources, encoding, seconds)
        return _solution(problem, method, tol, count, [seed, stream]), as_given

    total, errors, samples, trouble, all_as_given = np.zeros(1), [], [], "", True
    for case, (solution, as_given) in zip(cases, each_case(system)(solved, range(len(cases))), strict=True):
        all_as_given &= as_given
        total, trouble = total + case.weight * solution.superoperator, trouble or solution.trouble
        errors.append(case.weight * solution.error)
        if solution.kraus is not None:
            samples.append(Sample(solution.kraus, case.weight / math.sqrt(count)))
    error = math.hypot(*errors) if samples else math.fsum(errors)
    channel = Channel(total, error, method, encoding, nominal.noise_free, tuple(samples))
    if samples and not all_as_given:  # each error is against its own evolution
        check.assign(channel, error=max(error, channel._standard_error(nominal.noise_free)))
    troubles = trouble and f"{trouble} (estimated error {channel.error:.1e})", part.trouble(sequence.duration)
    return channel, "; ".join(filter(None, troubles))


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

    Undriven nuclei that are only gauge to the code count as a static ensemble of shifts, unless the code is on the
    whole of a system of up to four spins. The channel is then on the driven spins.

    A result that falls short comes with an `AccuracyWarning`.

    >>> import dfs_control as dfs
    >>> pair = dfs.SpinSystem([300, -300], {(0, 1): 50})
    >>> gate = dfs.carr_purcell(4, 1.25e-3, amplitude_hz=250e3)
    >>> round(average_channel(pair, gate, dfs.OUNoise(30, 1e-3), dfs.pair_code(1)).fidelity(), 5)
    0.95197
    """
    channel, trouble = solve(system, sequence, noise, code, method, tol, trajectories, seed, rf_scales, spectrometer)
    warn_if_unplayable(sequence, spectrometer)
    if trouble:
        warnings.warn(trouble, AccuracyWarning, stacklevel=2)
    return channel
