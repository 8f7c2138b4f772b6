"""Shaped pulses that make a logical gate in spite of the noise."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from ..codes import Code, isometry_on
from ..conditions import Conditions, Distribution
from ..noise import Noise
from ..sequences import Sequence
from ..solvers.shared.problem import TooLarge
from ..solvers.shared.threads import one_thread
from ..spins import SpinSystem
from ..waveforms import to_waveform
from .bandwidth import smoothing_steps
from .ensemble import EnsembleCost
from .gauss_newton import gauss_newton
from .judge import judge
from .report import Design
from .restarts import from_scratch
from .search import Search
from .shaper import Shaper
from .task import Task

MAX_SPINS, MAX_SIZE = 6, 1024  # the second is d·m
MIN_STEPS, MAX_STEPS = 16, 4000
_USUAL_STEPS = 100, 1000  # the range of the default, which is two steps to a turn of the fastest spin
_FAR_TOO_FEW = 3  # times fewer steps than the bandwidth needs
_MAX_TURNS = 8  # of the RF within one step


def _steps_for_bandwidth(system: SpinSystem, duration: float, peak_hz: float, bandwidth_hz: float) -> int:
    """The fewest steps whose jumps can be smoothed away without narrowing the band that the spins can use."""
    useful_hz = min(bandwidth_hz, max(peak_hz, 2 * max(map(abs, system.shifts_hz))))
    enough = (n for n in range(1, MAX_STEPS) if smoothing_steps(duration / n, bandwidth_hz) * duration * useful_hz <= n)
    return next(enough, MAX_STEPS)


def _default_steps(system: SpinSystem, duration: float, peak_hz: float, start: Sequence | None) -> int:
    if start is not None and MIN_STEPS <= len(start) <= MAX_STEPS and len({s.duration for s in start}) == 1:
        return len(start)
    fastest = max(peak_hz, *map(abs, system.shifts_hz))
    return int(np.clip(math.ceil(2 * fastest * duration - 1e-9), *_USUAL_STEPS))


def _task(system: SpinSystem, code: Code, gate: ArrayLike, conditions: Conditions) -> Task:
    isometry = isometry_on(check.instance("system", system, SpinSystem), code)
    if system.spins > MAX_SPINS or isometry.size > MAX_SIZE:
        raise TooLarge(f"design_gate is limited to {MAX_SPINS} spins and d·m ≤ {MAX_SIZE}, got shape {isometry.shape}")
    return Task(system, code, check.unitary("gate", gate, isometry.shape[1]), conditions)


def _first_pulse(start: Sequence | Design | None, duration: float) -> Sequence | None:
    first = start.sequence if isinstance(start, Design) else start
    if first is not None and not math.isclose(check.instance("start", first, Sequence).duration, duration):
        raise ValueError(f"start must last the duration, {duration:g} s, but lasts {first.duration:g} s")
    return first


def _shaper(
    task: Task, duration: float, peak_hz: float, bandwidth_hz: float | None, steps: int | None, first: Sequence | None
) -> Shaper:
    smooth = _steps_for_bandwidth(task.system, duration, peak_hz, bandwidth_hz) if bandwidth_hz else 0
    steps = max(smooth, _default_steps(task.system, duration, peak_hz, first)) if steps is None else steps
    step = duration / (steps := check.integer("steps", steps, MIN_STEPS, MAX_STEPS))
    if peak_hz * step * max(task.conditions.rf_scales) > _MAX_TURNS:
        raise TooLarge(
            f"the RF may turn the spins at most {_MAX_TURNS} times in a step, got {peak_hz * step:.3g}; "
            "lower duration or max_amplitude_hz, or raise steps"
        )
    shaper = Shaper(steps, step, peak_hz, bandwidth_hz)
    if smooth > _FAR_TOO_FEW * steps:
        message = (
            f"to keep {steps} steps within bandwidth_hz, the pulse is smoothed to about {1 / (shaper.half * step):.3g} "
            f"Hz; steps={smooth} would let it use the whole band"
        )
        warnings.warn(message, stacklevel=3)
    return shaper


def design_gate(
    system: SpinSystem,
    code: Code,
    gate: ArrayLike,
    noise: Noise,
    duration: float,
    max_amplitude_hz: float,
    *,
    rf_scales: Distribution = None,
    offsets_hz: Distribution = None,
    bandwidth_hz: float | None = None,
    steps: int | None = None,
    start: Sequence | Design | None = None,
    seed: int = 0,
    iterations: int = 2000,
    time_budget: float | None = None,
    target_error: float | None = None,
    progress: bool = True,
) -> Design:
    """Design a pulse of `steps` equal steps that makes an m×m `gate` on the code, against the noise.

    It minimises coherent error, leakage and second-order noise error together, averaged over `rf_scales` and
    carrier `offsets_hz` (mappings to weights). `noise=None` gives a noise-blind design. The pulse starts and ends
    smoothly, and with `bandwidth_hz` the steps as played keep 99.9 % of their power within that distance of the
    carrier. That takes some 24 steps in each 1 / bandwidth_hz, which is then the default.

    The search begins at `start`, a pulse of the same duration, or at a random pulse from `seed`. It ends after
    `iterations`, after `time_budget` seconds, at `target_error`, or on an interrupt, and returns its best so far.
    The report follows, with its own progress bar. If it is interrupted, fails or would far outlast the budget, the
    pulse is returned with a rougher report and a warning.

    >>> import dfs_control as dfs
    >>> pair, x90 = dfs.SpinSystem([300, -300], {(0, 1): 50}), dfs.pauli_rotation("x", np.pi / 2)
    >>> sequence, report = design_gate(
    ...     pair, dfs.pair_code(1), x90, dfs.OUNoise(30, 1e-3), 10e-3, 5e3, target_error=1e-2, progress=False
    ... )
    >>> len(sequence), report.error < 1e-2
    (100, True)
    """
    search = Search(iterations, time_budget, target_error, progress)
    task = _task(system, code, gate, Conditions(noise, rf_scales, offsets_hz))
    duration, peak_hz = check.positive("duration", duration), check.positive("max_amplitude_hz", max_amplitude_hz)
    bandwidth_hz = None if bandwidth_hz is None else check.positive("bandwidth_hz", bandwidth_hz)
    first, seed = _first_pulse(start, duration), check.integer("seed", seed)
    shaper, random = _shaper(task, duration, peak_hz, bandwidth_hz, steps, first), np.random.default_rng(seed)
    with one_thread():
        x = shaper.random(random) if first is None else shaper.fit(to_waveform(first, shaper.steps))
    with search.running("gate", x):
        if first is None:
            from_scratch(search, task, shaper, x, random)
        else:
            search.descend(gauss_newton, EnsembleCost(task, task.conditions.cases(system), shaper), x)
    settings = {
        "designer": "design_gate",
        "duration": duration,
        "max_amplitude_hz": peak_hz,
        "bandwidth_hz": bandwidth_hz,
        "steps": shaper.steps,
        "continued": first is not None,
        "seed": seed,
    }
    candidates = [search.best] if first is None else [search.best, x]  # a lower cost need not be a lower exact error
    advice = "allow more iterations, a longer duration or more RF"
    return judge(task, search, list(map(shaper.sequence, candidates)), settings, advice)
