"""Shaped pulses that make a logical gate in spite of the noise."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.lab.design.bandwidth import warn_if_too_wide
from dfs_control.lab.design.durations import choose_duration, first_guess
from dfs_control.lab.design.ensemble import EnsembleCost
from dfs_control.lab.design.gauss_newton import gauss_newton
from dfs_control.lab.design.grid import Gridding
from dfs_control.lab.design.judge import judge
from dfs_control.lab.design.limits import peak_within, refuse_a_slow_probe, refuse_the_impossible
from dfs_control.lab.design.restarts import by_way_of_a_sketch, from_scratch
from dfs_control.lab.design.search import Search
from dfs_control.lab.design.task import Task
from dfs_control.model import checks as check
from dfs_control.model.checks import Distribution
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.conditions import Conditions
from dfs_control.model.design import Design
from dfs_control.model.neighbours import Simulated, simulated
from dfs_control.model.noise import Noise
from dfs_control.model.sequences import Pulse, Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.other_nuclei import static_error
from dfs_control.solvers.shared.problem import TooLarge
from dfs_control.solvers.shared.threads import one_thread

MAX_SPINS, MAX_SIZE = 6, 1024  # the second is d·m


def _task(part: Simulated, gate: ArrayLike, conditions: Conditions) -> Task:
    system, encoding = part.system, encoding_on(part.system, part.code)
    isometry = encoding.states
    if system.spins > MAX_SPINS or isometry.size > MAX_SIZE:
        raise TooLarge(f"design_gate is limited to {MAX_SPINS} spins and d·m ≤ {MAX_SIZE}, got shape {isometry.shape}")
    columns = check.isometry("gate", gate, "unitary, or the first columns of a unitary")
    rows, count = columns.shape
    if count < rows == isometry.shape[1] and encoding.gauge == 1:
        start, end = Code(isometry[:, :count]), Code(isometry @ columns)
        return Task(system, start, np.eye(count), conditions, end, prepared_in=Code(isometry))
    return Task(system, part.code, check.unitary("gate", gate, encoding.logical), conditions)


def _duration(duration: float | None, first: Sequence | None, spectrometer: Spectrometer | None) -> float | None:
    """None if it is to be chosen."""
    if duration is None and first is None:
        if spectrometer is None:
            raise ValueError("give a duration, or a spectrometer for which to choose one")
        return None
    duration = check.positive("duration", first.duration if first and duration is None else duration)
    if first is not None and not math.isclose(first.duration, duration):
        raise ValueError(f"start must last the duration, {duration:g} s, but lasts {first.duration:g} s")
    return duration


def design_gate(
    system: SpinSystem,
    code: Code,
    gate: ArrayLike,
    noise: Noise,
    duration: float | None = None,
    max_amplitude_hz: float | None = None,
    *,
    spectrometer: Spectrometer | None = None,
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
    """Design a pulse of `steps` equal steps that makes a logical `gate` on the code, against the noise.

    It minimises coherent error, leakage, relaxation and second-order noise error together, averaged over `rf_scales`
    and carrier `offsets_hz` (mappings to weights), and over the states of any undriven nuclei. `noise=None` gives a
    noise-blind design. The pulse starts and ends smoothly, and with `bandwidth_hz` the steps as played keep 99.9 % of
    their power within that distance of the carrier. That takes some 24 steps in each 1 / bandwidth_hz, which is then
    the default.

    With a `spectrometer`, the pulse is smooth, keeps all its limits, allows for its probe and RF profile, and is
    rounded to its resolution. The duration includes the dead times; if none is given, up to half the search goes to
    choosing it. A request that no pulse could meet is refused.

    To prepare a state, give only the first column of the gate, with shape (m, 1), or the first few.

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
    part = simulated(system, code)
    task = _task(part, gate, Conditions(part.noise(noise), rf_scales, offsets_hz, spectrometer, part.patterns))
    first = start.sequence if isinstance(start, Design) else start
    first, seed = None if first is None else check.instance("start", first, Sequence), check.integer("seed", seed)
    duration, peak_hz = _duration(duration, first, spectrometer), peak_within(max_amplitude_hz, spectrometer)
    bandwidth_hz = None if bandwidth_hz is None else check.positive("bandwidth_hz", bandwidth_hz)
    gridding, random = Gridding(task, peak_hz, bandwidth_hz, steps, first, spectrometer), np.random.default_rng(seed)
    with one_thread():
        first_duration = duration or first_guess(gridding)
        refuse_a_slow_probe(task.system, peak_hz, task.conditions, first_duration)
        shaper = gridding.shaper(first_duration)
        if spectrometer:
            refuse_the_impossible(task, duration, peak_hz, search.target)
        x = shaper.random(random) if first is None else shaper.fit(first)
    with search.running("gate", x):
        if duration is None:
            choose_duration(search, gridding, random)
        elif first is None and spectrometer and (sketch := task.conditions.surrogate()) is not task.conditions:
            by_way_of_a_sketch(search, task, EnsembleCost(task, sketch.cases(task.system), shaper), x, random)
        elif first is None:
            from_scratch(search, task, shaper, x, random)
        else:
            search.descend(gauss_newton, EnsembleCost(task, task.conditions.cases(task.system), shaper), x)
    candidates = [(search.best_under.shaper if search.best_under else shaper).sequence(search.best)]
    if first is not None:  # a lower cost need not be a lower exact error
        candidates.append(shaper.sequence(x))
    settings = {
        "designer": "design_gate",
        "duration": duration or candidates[0].duration,
        "max_amplitude_hz": peak_hz,
        "bandwidth_hz": bandwidth_hz,
        "steps": sum(isinstance(step, Pulse) for step in candidates[0]),
        "continued": first is not None,
        "seed": seed,
    }
    advice = "allow more iterations, a longer duration or more RF"
    if spectrometer and bandwidth_hz:
        warn_if_too_wide(candidates[0], bandwidth_hz)
    lab = Conditions(noise, rf_scales, spectrometer=spectrometer)
    return judge(task, search, candidates, settings, advice, partial(static_error, part, conditions=lab))
