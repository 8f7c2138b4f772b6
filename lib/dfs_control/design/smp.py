"""Strongly modulating pulses: a few segments, each with its own duration, amplitude, phase and offset."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..conditions import Conditions, Distribution
from ..operators import total_x, total_z
from ..sequences import Pulse, Rotation, Sequence
from ..solvers.shared.linalg import dagger, running_products
from ..solvers.shared.problem import TooLarge
from ..solvers.shared.second_order import step_integral
from ..solvers.shared.steps import frame_hamiltonians
from ..solvers.unitary import propagator
from ..spins import SpinSystem
from .bfgs import bfgs
from .gate import MAX_SPINS
from .judge import judge
from .report import Design
from .search import Search
from .task import Task

MAX_SEGMENTS = 100
_SHORTEST = 0.02  # of the longest that a segment may be


def segment_cost(system: SpinSystem, target: Array, segments: Array) -> tuple[float, Array]:
    """1 - |Tr(target† U) / d|² and its gradient, for rows of durations, amplitudes, phases and offsets."""
    durations, amplitudes, phases, offsets = segments
    z, d = total_z(system.spins), len(target)
    hamiltonians = frame_hamiltonians(system, amplitudes, offsets)
    energies, vectors = np.linalg.eigh(hamiltonians)
    enter = np.exp(1j * np.outer(phases, z))
    leave = np.exp(-1j * np.outer(phases + 2 * np.pi * offsets * durations, z))
    inside = vectors * np.exp(-1j * durations[:, None] * energies)[:, None] @ vectors.swapaxes(1, 2)
    products = running_products(leave[:, :, None] * inside * enter[:, None], np.eye(d))
    overlap = np.vdot(target, products[-1]) / d
    # Turning the state by exp(-iO) before segment k changes the cost by Re Tr(O pull[k]).
    pull = products @ (2j / d * overlap.conjugate() * dagger(target) @ products[-1]) @ dagger(products)
    by_z = np.einsum("kaa,a->k", pull, z).real
    in_frame = enter[:, :, None] * pull[:-1] * enter.conj()[:, None]

    def along(operators: Array) -> Array:
        return np.einsum("kab,kba->k", operators, in_frame).real

    by_x, by_detuning = (
        2 * np.pi * along(step_integral(energies, vectors, operator, durations[:, None, None]))
        for operator in (total_x(system.spins), -np.diag(z))
    )
    by_duration = along(hamiltonians) + 2 * np.pi * offsets * by_z[1:]
    gradient = [by_duration, by_x, np.diff(by_z), by_detuning + 2 * np.pi * durations * by_z[1:]]
    return 1 - abs(overlap) ** 2, np.array(gradient)


def design_smp(
    system: SpinSystem,
    target: Rotation | ArrayLike,
    max_duration: float,
    max_amplitude_hz: float,
    *,
    segments: int = 8,
    max_offset_hz: float | None = None,
    rf_scales: Distribution = None,
    seed: int = 0,
    iterations: int = 20_000,
    time_budget: float | None = None,
    target_error: float = 1e-3,
    progress: bool = True,
) -> Design:
    """Design a strongly modulating pulse for an ideal rotation or any d×d unitary, ignoring noise.

    Each segment lasts at most `max_duration / segments`. Offsets stay within `max_offset_hz`, by default the larger
    of the largest shift and the RF limit. The search restarts from random pulses until it meets `target_error`,
    averaged over `rf_scales`, and warns if `iterations` or `time_budget` seconds run out first.

    >>> spins = SpinSystem([2000, -2000], {(0, 1): 10})
    >>> sequence, report = design_smp(spins, Rotation(np.pi, spins=[0]), 1e-3, 10e3, segments=4, progress=False)
    >>> len(sequence), report.error < 1e-3
    (4, True)
    """
    search = Search(iterations, time_budget, check.positive("target_error", target_error), progress)
    if check.instance("system", system, SpinSystem).spins > MAX_SPINS - 1:
        raise TooLarge(f"design_smp is limited to {MAX_SPINS - 1} spins, got {system.spins}")
    wanted = propagator(system, Sequence([target])) if isinstance(target, Rotation) else target
    task = Task(system, None, check.unitary("target", wanted, 2**system.spins), Conditions(None, rf_scales))
    segments, seed = check.integer("segments", segments, 1, MAX_SEGMENTS), check.integer("seed", seed)
    longest = check.positive("max_duration", max_duration) / segments
    peak_hz = check.positive("max_amplitude_hz", max_amplitude_hz)
    widest = max(peak_hz, *map(abs, system.shifts_hz)) if max_offset_hz is None else max_offset_hz
    widest = check.non_negative("max_offset_hz", widest)
    # Each bounded quantity is middle + span sin(x), so the search is free. The phase is x itself.
    middle = np.array([[longest * (1 + _SHORTEST) / 2], [peak_hz / 2], [0], [0]])
    span = np.array([[longest * (1 - _SHORTEST) / 2], [peak_hz / 2], [0], [widest]])
    is_phase = np.array([[0], [0], [1], [0]])

    cases = task.conditions.cases(system)

    def decode(x: Array) -> Array:
        return middle + span * np.sin(x.reshape(4, -1)) + is_phase * x.reshape(4, -1)

    def cost(x: Array) -> tuple[float, Array]:
        total, gradient = 0.0, np.zeros((4, segments))
        for case in cases:
            scaling = np.array([[1], [case.rf_scale], [1], [1]])
            value, slope = segment_cost(case.system, task.gate, decode(x) * scaling)
            total, gradient = total + case.weight * value, gradient + case.weight * scaling * slope
        return total, (gradient * (span * np.cos(x.reshape(4, -1)) + is_phase)).ravel()

    random = np.random.default_rng(seed)

    def guess() -> Array:
        return (random.uniform(-1, 1, (4, segments)) * [[1], [1], [np.pi], [0.5]]).ravel()

    with search.running("SMP", x := guess()):
        while True:
            search.descend(bfgs, cost, x, trapped=lambda costs: len(costs) > 100 and costs[-1] > 0.9 * costs[-100])
            x = guess()
    rows = decode(search.best).T.tolist()
    sequence = Sequence(Pulse(min(t, longest), a, phase % (2 * np.pi), offset) for t, a, phase, offset in rows)
    settings = {
        "designer": "design_smp",
        "max_duration": float(max_duration),
        "max_amplitude_hz": peak_hz,
        "max_offset_hz": widest,
        "segments": segments,
        "seed": seed,
    }
    return judge(task, search, [sequence], settings, "allow more segments, more iterations or a longer pulse")
