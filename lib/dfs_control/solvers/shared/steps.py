"""The unitaries of single steps, which every solver shares.

In the frame that turns with a pulse's phase, H = H_int - 2π offset Z + 2π a X is constant and real. X and Z are
sums over the driven spins. Z commutes with H_int and with every noise generator, so phases and offsets only cost
diagonal factors.
"""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache, reduce
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.noise import Source
from dfs_control.model.probe import Ringing
from dfs_control.model.sequences import Delay, Pulse, Rotation, Sequence, Step
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import EPS, Interpolant, chebyshev_size, dagger
from dfs_control.solvers.shared.ringdown import MAX_TURN, Ringdown, turn
from dfs_control.solvers.shared.threads import stop_if_abandoned

T = TypeVar("T")

CHUNK = 100  # steps handled at once; it bounds the memory
_RINGING_RADIANS = 2.0  # the most that the decay of a transient counts for, in a piece that `split_transients` has cut


class Drive(NamedTuple):
    """A stretch of constant RF, and any transient of the probe as in `Ringing`. A delay has amplitude 0."""

    duration: float
    amplitude_hz: float = 0.0
    offset_hz: float = 0.0
    phase: float = 0.0
    transient_hz: complex = 0j
    ring_time: float = math.inf

    def slice(self, start: float, duration: float) -> Drive:
        """A part of it, as seen from the frame that has turned with its phase since its start."""
        decay = -start / self.ring_time - 2j * math.pi * self.offset_hz * start
        transient_hz = self.transient_hz and self.transient_hz * cmath.exp(decay)
        return Drive(duration, self.amplitude_hz, self.offset_hz, self.phase, transient_hz, self.ring_time)

    def part(self, start: float, duration: float) -> Drive:
        """A part of it, as a drive of its own."""
        return self.slice(start, duration)._replace(phase=self.phase + 2 * math.pi * self.offset_hz * start)


Action = Drive | Rotation


def action(step: Step) -> Action:
    if isinstance(step, Ringing):
        return Drive(step.duration, step.amplitude_hz, step.offset_hz, step.phase, step.transient_hz, step.ring_time)
    if isinstance(step, Pulse) and step.amplitude_hz:
        return Drive(step.duration, step.amplitude_hz, step.offset_hz, step.phase)
    return Drive(step.duration) if isinstance(step, Delay | Pulse) else step


def ringing_among(actions: list[Action]) -> dict[int, Drive]:
    return {i: a for i, a in enumerate(actions) if isinstance(a, Drive) and a.transient_hz}


def check_fit(system: SpinSystem, sequence: Sequence) -> None:
    check.instance("system", system, SpinSystem)
    for i, step in enumerate(check.instance("sequence", sequence, Sequence).steps):
        if isinstance(step, Rotation) and step.spins and step.spins[-1] >= system.spins:
            raise ValueError(
                f"step {i} rotates spin {step.spins[-1]}, which is out of range: "
                f"the system has spins 0 to {system.spins - 1}"
            )


def chunks(items: Iterable[T], numbers_each: int) -> Iterator[list[T]]:
    """Lists of at most CHUNK items, fewer where their complex numbers would not fit a cache or the memory."""
    items, size = iter(items), max(1, min(CHUNK, max(12, 2**16 // numbers_each), 2**22 // numbers_each))
    while chunk := list(islice(items, size)):
        stop_if_abandoned()
        yield chunk


def rounding_error(system: SpinSystem, sequence: Sequence) -> float:
    """What double precision loses over this many steps and radians."""
    radians = float(np.abs(system.hamiltonian).sum(axis=1).max()) * sequence.duration
    radians += sum(
        math.pi * system.spins * (s.amplitude_hz + abs(s.offset_hz)) * s.duration
        for s in sequence.steps
        if isinstance(s, Pulse)
    )
    turns = [turn(s.transient_hz, s.ring_time, system.spins) for s in sequence.steps if isinstance(s, Ringing)]
    if max(turns, default=0) > MAX_TURN:
        raise ValueError(
            f"the probe rings too long for jumps this large: π × spins × jump × ring_time may be at most {MAX_TURN:g}, "
            f"got {max(turns):.3g}; is ring_time in seconds?"
        )
    return 16 * EPS * (16 + len(sequence) + radians + sum(map(math.exp, turns)))


@lru_cache(maxsize=32)
def rotation_matrix(rotation: Rotation, spins: int, driven: tuple[int, ...]) -> Array:
    cos, off = math.cos(rotation.angle / 2), -1j * math.sin(rotation.angle / 2) * np.exp(1j * rotation.phase)
    turn = np.array([[cos, -off.conjugate()], [off, cos]])
    factors = (turn if k in (rotation.spins or driven) else np.eye(2) for k in range(spins))
    return check.frozen(reduce(np.kron, factors).astype(complex))


def frame_hamiltonians(system: SpinSystem, amplitudes_hz: Array | float, offsets_hz: Array | float) -> Array:
    """H_int - 2π offset Z + 2π a X, for numbers or arrays of them."""
    x, z = system.rf_operators[0], np.diag(system.rf_operators[1])
    return system.hamiltonian + 2 * np.pi * (np.multiply.outer(amplitudes_hz, x) - np.multiply.outer(offsets_hz, z))


class FastestTransition:
    """How fast the noise generators and the relaxation turn in the toggling frame."""

    def __init__(self, system: SpinSystem, sources: list[Source]) -> None:
        self.low, self.high = min(system.shifts_hz), max(system.shifts_hz)
        pairs = system.couplings_hz.items()
        self.coupling = max(sum(abs(hz) for pair, hz in pairs if k in pair) for k in range(system.spins))
        rows, columns = np.nonzero(system.hamiltonian)
        self.commutes = not (system.relaxes and system.couplings_hz) and all(
            np.abs(s.generator[rows] - s.generator[columns]).max(initial=0) <= 8 * EPS * s.spread for s in sources
        )

    def of_spins(self, drive: Drive) -> float:
        """The fastest single-spin or flip-flop transition in rad/s; 0 if the generators stand still."""
        rf_hz = drive.amplitude_hz + abs(drive.transient_hz)
        if not drive.offset_hz:  # the field then moves in a straight line, from its first value to the steady one
            rf_hz = max(drive.amplitude_hz, abs(drive.amplitude_hz + drive.transient_hz))
        if not rf_hz and self.commutes:
            return 0.0
        detuning = max(self.high - drive.offset_hz, drive.offset_hz - self.low)
        fastest = math.hypot(rf_hz, detuning) if rf_hz else 0.0
        return 2 * math.pi * (max(fastest, 0.0 if self.commutes else self.high - self.low) + self.coupling)

    def __call__(self, drive: Drive) -> float:
        """The same with the decay of a probe's transient, for a method that samples the RF in time."""
        decay = 1 / max(drive.ring_time, drive.duration / _RINGING_RADIANS) if drive.transient_hz else 0.0
        return self.of_spins(drive) + decay


class Exponentials:
    """exp(-i (H + shift) fraction t) for many drives, each diagonal shift and each fraction of their durations.

    A shaped pulse has many amplitudes on one time step. The unitary is an entire function of the amplitude, so a
    few diagonalisations and Chebyshev interpolation give all of them to rounding error.
    """

    def __init__(
        self,
        system: SpinSystem,
        sequence: Sequence,
        shifts: Callable[[Array], Array] | None = None,
        fractions: Iterable[float] = (1.0,),
        accuracy: float = EPS,
        rf_scales: Iterable[float] = (1.0,),
    ) -> None:
        """`shifts` takes n durations to diagonals of shape (n, shifts, d). `accuracy` is for a probe's transients.

        With several `rf_scales`, each at most 1, every unitary is made for each of them.
        """
        self.system = system
        self.sequence = sequence
        self.shifts = shifts
        self.fractions = np.array(fractions)
        self.accuracy = max(EPS, accuracy)
        self.rf_scales = np.array(rf_scales)
        self.peak_hz = sequence.peak_hz
        self.steps = len(sequence)
        self.z = system.rf_operators[1]
        self.shift_count = 1 if shifts is None else shifts(np.ones(1)).shape[1]
        self.shape = (len(self.rf_scales) * self.shift_count * len(self.fractions), len(self.z), len(self.z))
        self.tables: dict[tuple[float, float], Interpolant] = {}

    def _hamiltonians(self, durations: Array, amplitudes: Array, offsets: Array) -> Array:
        """Shape (n, RF scales × shifts, d, d)."""
        d = len(self.z)
        hamiltonians = frame_hamiltonians(self.system, np.outer(amplitudes, self.rf_scales), offsets[:, None])
        if self.shifts is None:
            return hamiltonians
        shifted = hamiltonians[:, :, None] + self.shifts(durations)[:, None, :, :, None] * np.eye(d)
        return shifted.reshape(len(shifted), -1, d, d)

    @cached_property
    def _ringdown(self) -> Ringdown:
        """It serves drives of every length, so its shifts are those of a drive that takes no time."""

        def hamiltonians(amplitudes: Array, offsets: Array) -> Array:
            return self._hamiltonians(np.zeros(len(amplitudes)), amplitudes, offsets)

        rf_scales = np.repeat(self.rf_scales, self.shift_count)
        return Ringdown(self.system, self.sequence, hamiltonians, rf_scales, self.accuracy)

    def _with_transients(self, steady: Array, drives: Iterable[Drive]) -> Array:
        """The unitaries of ringing drives at zero phase, from those of their steady RF."""
        durations, amplitudes_hz, offsets_hz, _, transients_hz, _ = map(np.array, zip(*drives, strict=True))
        times = np.outer(durations, [0, *self.fractions])
        factors = self._ringdown(amplitudes_hz, offsets_hz, transients_hz, times)
        at_start, at_end = factors[:, :, :1], factors[:, :, 1:]
        return (at_end @ steady.reshape(at_end.shape) @ dagger(at_start)).reshape(steady.shape)

    def _diagonalised(self, durations: Array, amplitudes: Array, offsets: Array) -> Array:
        energies, vectors = np.linalg.eigh(self._hamiltonians(durations, amplitudes, offsets))
        times = np.multiply.outer(durations, self.fractions)[:, None, :, None]
        right = np.exp(-1j * times * energies[:, :, None])[..., None] * vectors.swapaxes(-1, -2)[:, :, None]
        return (vectors[:, :, None] @ np.ascontiguousarray(right).view(float)).view(complex).reshape(-1, *self.shape)

    def _table(self, duration: float, offset: float, distinct: int, seen: int) -> Interpolant | None:
        """A table, if the sequence likely has more amplitudes on this time step than it has points."""
        if (duration, offset) not in self.tables and distinct > 6:
            size = chebyshev_size(math.pi / 2 * self.system.spins * self.peak_hz * duration)
            if size < distinct * max(1, min(4, self.steps / seen)):
                if len(self.tables) >= 8:
                    self.tables.clear()
                points = Interpolant.points(size, self.peak_hz)
                values = self._diagonalised(np.full(size, duration), points, np.full(size, offset))
                self.tables[duration, offset] = Interpolant(values, self.peak_hz)
        return self.tables.get((duration, offset))

    def _at_zero_phase(self, rows: Array) -> Array:
        groups: dict[tuple[float, float], list[int]] = defaultdict(list)
        for i, (duration, _, offset, _) in enumerate(rows.tolist()):
            groups[duration, offset].append(i)
        out = np.empty((len(rows), *self.shape), dtype=complex)
        direct: dict[tuple[float, float, float], list[int]] = defaultdict(list)
        for (duration, offset), members in groups.items():
            amplitudes = rows[members, 1].tolist()
            if table := self._table(duration, offset, len(set(amplitudes)), len(rows)):
                if len(groups) == 1:
                    return table(rows[:, 1])
                out[members] = table(rows[members, 1])
            else:
                for i, amplitude in zip(members, amplitudes, strict=True):
                    direct[duration, amplitude, offset].append(i)
        if direct:
            for members, u in zip(direct.values(), self._diagonalised(*np.array(list(direct)).T), strict=True):
                out[members] = u
        return out

    def __call__(self, actions: list[Action], *, leave_frame: bool = True) -> Array:
        """Shape (actions, RF scales × shifts × fractions, d, d). `leave_frame` adds the offset's turn about Z."""
        rows = np.array([a[:4] if isinstance(a, Drive) else (0.0,) * 4 for a in actions])
        out = self._at_zero_phase(rows)
        ringing = ringing_among(actions)
        if len(ringing) == len(actions):
            out = self._with_transients(out, ringing.values())
        elif ringing:
            out[list(ringing)] = self._with_transients(out[list(ringing)], ringing.values())
        if rows[:, 2:].any():
            start = rows[:, 3]
            end = start + 2 * np.pi * rows[:, 0] * rows[:, 2] if leave_frame else start
            before, after = np.exp(1j * start[:, None] * self.z), np.exp(-1j * end[:, None] * self.z)
            out *= (after[:, :, None] * before[:, None, :])[:, None]
        for i, a in enumerate(actions):
            if isinstance(a, Rotation):
                out[i] = rotation_matrix(a, self.system.spins, self.system.driven_spins)
        return out
