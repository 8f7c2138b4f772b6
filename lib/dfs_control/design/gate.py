"""Shaped pulses that make a logical gate in spite of the noise."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..codes import Code, isometry_on
from ..noise import Distribution, Noise, distribution, noise_list, rf_distribution, sources_on
from ..sequences import Sequence
from ..solvers.shared.problem import TooLarge
from ..solvers.shared.threads import one_thread
from ..spins import SpinSystem
from ..waveforms import to_waveform
from .bandwidth import smoothing_steps
from .gate_cost import GateCost
from .judge import judge
from .report import Design
from .search import Cost, Search
from .shaper import Shaper
from .task import Task

MAX_SPINS = 6
MIN_STEPS, MAX_STEPS = 16, 4000
_FAR_TOO_FEW = 3  # times fewer steps than the bandwidth needs
_MAX_TURNS = 8  # of the RF within one step
_ATTEMPTS, _EARLY = 4, 200  # how many descents may be given up, each within so many iterations


def _steps_for_bandwidth(system: SpinSystem, duration: float, peak_hz: float, bandwidth_hz: float) -> int:
    """The fewest steps whose jumps can be smoothed away without narrowing the band that the spins can use."""
    useful_hz = min(bandwidth_hz, max(peak_hz, 2 * max(map(abs, system.shifts_hz))))
    enough = (n for n in range(1, MAX_STEPS) if smoothing_steps(duration / n, bandwidth_hz) * duration * useful_hz <= n)
    return next(enough, MAX_STEPS)


def _default_steps(system: SpinSystem, duration: float, peak_hz: float, start: Sequence | None) -> int:
    if start is not None and MIN_STEPS <= len(start) <= MAX_STEPS and len({s.duration for s in start}) == 1:
        return len(start)
    fastest = max(peak_hz, *map(abs, system.shifts_hz))
    return min(1000, max(100, math.ceil(2 * fastest * duration - 1e-9)))


def ensemble_cost(task: Task, shaper: Shaper) -> Cost:
    """The cost averaged over RF scales and carrier offsets, as a function of the free parameters."""
    isometry, sources = isometry_on(task.system, task.code), sources_on(task.system.spins, task.noise)
    members = [
        (p * q, GateCost(task.system, isometry, task.gate, sources, shaper.step, shaper.peak_hz, scale, offset))
        for scale, p in task.rf_scales.items()
        for offset, q in task.offsets_hz.items()
    ]

    def cost(x: Array) -> tuple[float, Array]:
        waveform = shaper.waveform(x)
        total, gradient = 0.0, np.zeros_like(waveform)
        for weight, member in members:
            value, slope = member(waveform)
            total, gradient = total + weight * value, gradient + weight * slope
        if shaper.bandwidth:
            factor, slope = shaper.bandwidth.barrier(waveform)
            if factor == math.inf:
                return math.inf, np.zeros_like(x)
            total, gradient = total * factor, gradient * factor + total * slope
        return total, shaper.pull_back(x, gradient)

    return cost


def _from_scratch(search: Search, task: Task, shaper: Shaper, reach: float, random: np.random.Generator) -> None:
    """Descend from `search.best`, and from fresh guesses for as long as a descent goes wrong early."""
    cost = ensemble_cost(task, shaper)
    overfitted = False

    def trapped(costs: list[float]) -> bool:
        nonlocal overfitted
        if len(costs) >= _EARLY:
            return False
        if len(costs) % 20 == 0 and costs[-1] == search.lowest:
            between = task.errors_between(shaper.sequence(search.best))
            if any(error > 3 * costs[-1] + 0.02 for *_, error in between):
                overfitted, search.lowest = True, math.inf
                return True
        return len(costs) > 40 and costs[-1] > max(5e-4, 0.95 * costs[-40])  # stalled at a large error

    x = search.best
    for _ in range(_ATTEMPTS):
        if search.descend(cost, x, reach, trapped):
            return
        x = shaper.random(random)
        if overfitted:  # On a narrow spread, the only way to be right at every value is to be right between them.
            x = search.rehearse(ensemble_cost(task.narrowed(), shaper), x, reach, iterations=40)
    search.descend(cost, x if overfitted else search.best, reach)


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
    isometry = isometry_on(check.instance("system", system, SpinSystem), code)
    if system.spins > MAX_SPINS or isometry.size > 1024:
        raise TooLarge(f"design_gate is limited to {MAX_SPINS} spins and d·m ≤ 1024, got shape {isometry.shape}")
    wanted, offsets = check.unitary("gate", gate, isometry.shape[1]), distribution("offsets_hz", offsets_hz, 0.0)
    task = Task(system, code, wanted, noise_list(noise), rf_distribution(rf_scales), offsets)
    duration, peak_hz = check.positive("duration", duration), check.positive("max_amplitude_hz", max_amplitude_hz)
    bandwidth_hz = None if bandwidth_hz is None else check.positive("bandwidth_hz", bandwidth_hz)
    first = start.sequence if isinstance(start, Design) else start
    if first is not None and not math.isclose(
        check.instance("start", first, Sequence).duration, duration, rel_tol=1e-9
    ):
        raise ValueError(f"start must last the duration, {duration:g} s, but lasts {first.duration:g} s")
    smooth = _steps_for_bandwidth(system, duration, peak_hz, bandwidth_hz) if bandwidth_hz else 0
    steps = max(smooth, _default_steps(system, duration, peak_hz, first)) if steps is None else steps
    step = duration / check.integer("steps", steps, MIN_STEPS, MAX_STEPS)
    if peak_hz * step * max(task.rf_scales) > _MAX_TURNS:
        raise TooLarge(
            f"the RF may turn the spins at most {_MAX_TURNS} times in a step, got {peak_hz * step:.3g}; "
            "lower duration or max_amplitude_hz, or raise steps"
        )
    shaper, seed = Shaper(steps, step, peak_hz, bandwidth_hz), check.integer("seed", seed)
    if smooth > _FAR_TOO_FEW * steps:
        message = (
            f"to keep {steps} steps within bandwidth_hz, the pulse is smoothed to about {1 / (shaper.half * step):.3g} "
            f"Hz; steps={smooth} would let it use the whole band"
        )
        warnings.warn(message, stacklevel=2)
    with one_thread():
        random, reach = np.random.default_rng(seed), 1 / (peak_hz * step * shaper.hold) ** 2
        x = shaper.random(random) if first is None else shaper.fit(to_waveform(first, steps))
        search.best = x
        with search.running("gate"):
            if first is None:
                _from_scratch(search, task, shaper, reach, random)
            else:
                search.descend(ensemble_cost(task, shaper), x, reach)
    settings = {
        "designer": "design_gate",
        "duration": duration,
        "max_amplitude_hz": peak_hz,
        "bandwidth_hz": bandwidth_hz,
        "steps": int(steps),
        "continued": first is not None,
        "seed": seed,
    }
    candidates = [search.best] if first is None else [search.best, x]  # a lower cost need not be a lower exact error
    advice = "allow more iterations, a longer duration or more RF"
    return judge(task, search, list(map(shaper.sequence, candidates)), settings, advice)
