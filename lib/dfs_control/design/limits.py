"""What no pulse can do. These bounds are loose, so a request that passes them may still be out of reach."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from dfs_control.design.task import Task
from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.operators import with_spins_first
from dfs_control.model.quantities import quantity
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.relaxation import dipolar_rates, pauli_rates
from dfs_control.nmr.ringdown import MAX_TURN, turn
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem

_HOPELESS = 2.0  # a request is refused if it falls short of a bound by this factor
_NEGLIGIBLE = 1e-3  # radians; a smaller change of the Schmidt values is taken to need no coupling


def peak_within(max_amplitude_hz: float | None, spectrometer: Spectrometer | None) -> float:
    """The largest amplitude of a design, in Hz: the one given, or else the spectrometer's peak."""
    lab = spectrometer or Spectrometer()
    peak_hz = lab.peak_hz if max_amplitude_hz is None else check.positive("max_amplitude_hz", max_amplitude_hz)
    if peak_hz is None:
        raise ValueError("give max_amplitude_hz, or a spectrometer that has peak_hz")
    if peak_hz > lab._most_hz:
        raise check.refuse("max_amplitude_hz", f"at most the spectrometer's peak, {lab.peak_hz:g} Hz", peak_hz)
    if peak_hz < lab.amplitude_step:
        requirement = f"at least the spectrometer's smallest amplitude, {lab.amplitude_step:.3g} Hz"
        raise check.refuse("max_amplitude_hz", requirement, peak_hz)
    return peak_hz


def refuse_a_slow_probe(system: SpinSystem, peak_hz: float, conditions: Conditions, duration: float) -> None:
    """The report must be able to simulate the pulse's largest jump, and the RF must have time to rise."""
    ring_time = conditions.spectrometer.ring_time
    if ring_time > duration:
        raise ValueError(
            f"the probe's ring time, {quantity(ring_time, 's')}, is longer than the pulse, {quantity(duration, 's')}; "
            "is ring_time in seconds?"
        )
    largest_turn = turn(peak_hz * max(conditions.rf_scales), ring_time, system.spins)
    if largest_turn > MAX_TURN:
        raise ValueError(
            f"the probe rings too long for RF this strong: π × spins × amplitude × ring_time may be at most "
            f"{MAX_TURN:g}, got {largest_turn:.3g}; is ring_time in seconds?"
        )


def _schmidt_values(states: Array, side: tuple[int, ...], spins: int) -> Array:
    """The Schmidt values between the spins in `side` and the rest, as a row for each column of `states`."""
    rows = with_spins_first(side, spins).reshape(2 ** len(side), -1)
    return np.linalg.svd(states.T[:, rows], compute_uv=False)


def _coupling_norm(system: SpinSystem, side: tuple[int, ...]) -> float:
    """A bound, in rad/s, on the norm of the couplings between the spins in `side` and the rest."""
    return sum(
        math.pi * abs(hz) * (1 if isotropic else 0.5)
        for a, b, hz, isotropic in system.acting_couplings()
        if (a in side) != (b in side)
    )


def least_duration(task: Task) -> float:
    """The time that the couplings need for the gate, in seconds; infinite if they cannot make it.

    RF and shifts turn each spin alone. So for any division of the spins in two, only the couplings across it change a
    state's Schmidt values, and no faster than the norm of their Hamiltonian. The states that are tested are the logical
    basis, the sum of the first with each other one, and the sum of all. It is only a guide for a subsystem, whose gauge
    it holds in the first state, and for a gate whose z rotations are free.
    """
    system = task.system
    target = task.target
    logical = target.start.logical
    basis = np.eye(logical)
    test_states = np.column_stack([basis, (basis[:, :1] + basis[:, 1:]) / 2**0.5, np.full(logical, logical**-0.5)])
    initial, final = (ends.states[:, :: ends.gauge] @ test_states for ends in (target.start, target.states()))
    least = 0.0
    for size in range(1, system.spins // 2 + 1):
        for side in combinations(range(system.spins), size):
            change = _schmidt_values(final, side, system.spins) - _schmidt_values(initial, side, system.spins)
            angle = 2 * math.asin(np.linalg.norm(change, axis=1).max() / 2)
            if angle > _NEGLIGIBLE:
                norm = _coupling_norm(system, side)
                least = max(least, angle / norm if norm else math.inf)
    return least


def least_relaxation(system: SpinSystem, qubits: int, duration: float) -> float:
    """A lower bound on the relaxation error.

    One spin for each logical qubit cannot be kept polarised. At best those are the spins that relax most slowly. A
    singlet may escape the dipolar part.
    """
    slowest_rates = np.sort(pauli_rates(system, dipolar_rates(system)).sum(axis=1))[:qubits]
    return -math.expm1(-slowest_rates.sum() * duration) / 2


def _refuse_weak_rf(task: Task, duration: float, peak_hz: float) -> None:
    """The RF must be able to make up the angle by which free evolution misses the gate."""
    conditions = task.conditions
    energy = conditions.spectrometer._most_energy
    largest_area = max(conditions.rf_scales) * min(peak_hz * duration, math.sqrt(energy * duration))  # ∫ a dt
    largest_angle = math.pi * task.system.spins * largest_area
    idle = Sequence([Delay(duration)])
    idle_error = min(task.coherent_error([case], idle) for case in conditions.nominal(task.system))
    needed_angle = math.asin(math.sqrt(min(1.0, idle_error)))
    if _HOPELESS * largest_angle < needed_angle:
        raise ValueError(
            f"the RF is too weak for this gate: within its peak and energy it can turn the code by {largest_angle:.2g} "
            f"radians in {quantity(duration, 's')}, but free evolution misses the gate by {needed_angle:.2g}"
        )
    level_hz = conditions.spectrometer.amplitude_step
    if energy < level_hz**2 * duration:
        raise ValueError(
            f"the energy limit allows less than the spectrometer's smallest amplitude, {level_hz:.3g} Hz, over "
            f"{quantity(duration, 's')}"
        )


def refuse_the_impossible(
    task: Task, duration: float | None, peak_hz: float, target_error: float, *, has_spectrometer: bool
) -> None:
    """Raise ValueError if the couplings rule the gate out or, on a spectrometer, if time, relaxation or RF do.

    `duration` is None if it is still to be chosen, and `target_error` is negative if there is no target.
    """
    least = least_duration(task) if task.encoding.gauge == 1 and not task.target.up_to_z else 0.0
    if least == math.inf:
        raise ValueError("no pulse can make this gate: it entangles spins that no chain of couplings joins")
    if not has_spectrometer:
        return
    if duration is not None and _HOPELESS * duration < least:
        raise ValueError(
            f"no pulse of duration {quantity(duration, 's')} can make this gate: the couplings need at least "
            f"{quantity(least, 's')} for it"
        )
    qubits = task.target.start.logical.bit_length() - 1
    floor = least_relaxation(task.system, qubits, duration or least)
    if 0 < target_error < floor:
        remark = "" if duration else ", the least that the couplings need"
        raise ValueError(
            f"target_error={target_error:g} is out of reach: over {quantity(duration or least, 's')}{remark}, "
            f"relaxation alone costs more than {floor:.1e}"
        )
    if duration is not None:
        _refuse_weak_rf(task, duration, peak_hz)
