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
from dfs_control.model.probe import Ringing
from dfs_control.model.sequences import Delay, Pulse, Rotation, Sequence, Step
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import EPS, Interpolant, chebyshev_size, dagger
from dfs_control.solvers.shared.ringdown import Ringdown
from dfs_control.solvers.shared.threads import stop_if_abandoned

T = TypeVar("T")

_LONGEST_CHUNK = 100  # steps that are handled at once
_SHORTEST_CHUNK = 12  # steps; a chunk is not made shorter than this just to fit the processor's cache
_NUMBERS_IN_CACHE = 2**16  # complex numbers that fit the processor's cache: 1 MB
_NUMBERS_IN_MEMORY = 2**22  # complex numbers that a chunk of several steps may hold: 67 MB
_FEW_AMPLITUDES = 6  # so few on one time step are always diagonalised directly
_CHUNKS_AHEAD = 4  # a table must pay for itself within this many chunks like the present one
_MOST_TABLES = 8  # that are kept at once; it bounds the memory

DriveKey = tuple[float, float, float]  # duration, amplitude_hz and offset_hz


class Drive(NamedTuple):
    """A stretch of constant RF, and any transient of the probe as in `Ringing`. A delay has amplitude 0."""

    duration: float
    amplitude_hz: float = 0.0
    offset_hz: float = 0.0
    phase: float = 0.0
    transient_hz: complex = 0j
    ring_time: float = math.inf

    @property
    def key(self) -> DriveKey:
        """What fixes the evolution in the frame of the RF, if the probe does not ring. The phase does not."""
        return self[:3]

    def slice(self, start: float, duration: float) -> Drive:
        """A part of the drive, as seen from the frame that has turned with its phase since the drive began."""
        transient_hz = self.transient_hz
        if transient_hz:
            exponent = -start / self.ring_time - 2j * math.pi * self.offset_hz * start
            transient_hz = transient_hz * cmath.exp(exponent)
        return Drive(duration, self.amplitude_hz, self.offset_hz, self.phase, transient_hz, self.ring_time)

    def part(self, start: float, duration: float) -> Drive:
        """A part of the drive, as a drive of its own: its phase is the one that the RF has reached at `start`."""
        phase = self.phase + 2 * math.pi * self.offset_hz * start
        return self.slice(start, duration)._replace(phase=phase)


Action = Drive | Rotation


def action(step: Step) -> Action:
    """A step as the solvers see it. A rotation stays as it is, and everything else becomes a `Drive`."""
    if isinstance(step, Ringing):
        return Drive(step.duration, step.amplitude_hz, step.offset_hz, step.phase, step.transient_hz, step.ring_time)
    if isinstance(step, Pulse) and step.amplitude_hz:
        return Drive(step.duration, step.amplitude_hz, step.offset_hz, step.phase)
    if isinstance(step, Delay | Pulse):
        return Drive(step.duration)
    return step


def check_fit(system: SpinSystem, sequence: Sequence) -> None:
    """Raise ValueError unless these are a system and a sequence, and the system has every spin that is rotated."""
    check.instance("system", system, SpinSystem)
    check.instance("sequence", sequence, Sequence)
    for i, step in enumerate(sequence.steps):
        if isinstance(step, Rotation) and step.spins and step.spins[-1] >= system.spins:
            raise ValueError(
                f"step {i} rotates spin {step.spins[-1]}, which is out of range: "
                f"the system has spins 0 to {system.spins - 1}"
            )


def chunks(items: Iterable[T], numbers_each: int) -> Iterator[list[T]]:
    """The items in lists that are short enough to handle at once, if each item needs this many complex numbers."""
    fit_cache = max(_SHORTEST_CHUNK, _NUMBERS_IN_CACHE // numbers_each)
    fit_memory = _NUMBERS_IN_MEMORY // numbers_each
    size = max(1, min(_LONGEST_CHUNK, fit_cache, fit_memory))
    remaining = iter(items)
    while True:
        chunk = list(islice(remaining, size))
        if not chunk:
            return
        stop_if_abandoned()
        yield chunk


@lru_cache(maxsize=32)
def rotation_matrix(rotation: Rotation, spins: int, driven: tuple[int, ...]) -> Array:
    """The read-only d×d unitary of an ideal rotation. One that names no spins acts on the `driven` ones."""
    diagonal = math.cos(rotation.angle / 2)
    off_diagonal = -1j * math.sin(rotation.angle / 2) * np.exp(1j * rotation.phase)
    on_one_spin = np.array([[diagonal, -off_diagonal.conjugate()], [off_diagonal, diagonal]])
    rotated = rotation.spins or driven
    factors = (on_one_spin if k in rotated else np.eye(2) for k in range(spins))
    return check.frozen(reduce(np.kron, factors).astype(complex))


def frame_hamiltonians(system: SpinSystem, amplitudes_hz: Array | float, offsets_hz: Array | float) -> Array:
    """H_int - 2π offset Z + 2π a X in rad/s, for numbers or arrays that broadcast together; shape (..., d, d)."""
    x = system.rf_operators[0]
    z = np.diag(system.rf_operators[1])
    return system.hamiltonian + 2 * np.pi * (np.multiply.outer(amplitudes_hz, x) - np.multiply.outer(offsets_hz, z))


class Exponentials:
    """exp(-i (H + shift) fraction t) for many drives, each diagonal shift and each fraction of their durations.

    A shaped pulse has many amplitudes on one time step. The unitary is an entire function of the amplitude, so a
    few diagonalisations and Chebyshev interpolation give all of them to rounding error.

    Parameters
    ----------
    system : SpinSystem
        The spins.
    sequence : Sequence
        The sequence that the drives come from. It sets the range of the interpolation tables.
    shifts : callable, optional
        Takes n durations in seconds to the diagonals that are added to H, of shape (n, shifts, d) and in rad/s.
    fractions : iterable of float
        The fractions of each drive's duration at which its unitary is wanted.
    accuracy : float
        Smaller terms of the series for a probe's transient are left out.
    rf_scales : iterable of float
        Factors on the RF, each at most 1. Every unitary is made for each of them.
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
        self.system = system
        self.sequence = sequence
        self.shifts = shifts
        self.fractions = np.array(fractions)
        self.accuracy = max(EPS, accuracy)
        self.rf_scales = np.array(rf_scales)
        self.peak_hz = sequence.peak_hz
        self.step_count = len(sequence)
        self.z = system.rf_operators[1]  # the diagonal of Z
        self.shift_count = 1 if shifts is None else shifts(np.ones(1)).shape[1]
        d = len(self.z)
        self.shape = (len(self.rf_scales) * self.shift_count * len(self.fractions), d, d)  # of one action's unitaries
        self.tables: dict[tuple[float, float], Interpolant] = {}  # by duration and offset

    def __call__(self, actions: list[Action], *, leave_frame: bool = True) -> Array:
        """The unitaries; shape (actions, RF scales × shifts × fractions, d, d).

        With `leave_frame`, they include the rotation about Z that the offset makes over each whole drive.
        """
        # Each row holds a duration, an amplitude, an offset and a phase. A rotation gets zeros, and is filled in last.
        rows = np.array([step[:4] if isinstance(step, Drive) else (0.0, 0.0, 0.0, 0.0) for step in actions])
        unitaries = self._at_zero_phase(rows)

        ringing = {i: step for i, step in enumerate(actions) if isinstance(step, Drive) and step.transient_hz}
        if len(ringing) == len(actions):  # this case needs no copy
            unitaries = self._with_transients(unitaries, ringing.values())
        elif ringing:
            places = list(ringing)
            unitaries[places] = self._with_transients(unitaries[places], ringing.values())

        if rows[:, 2:].any():  # some drive has an offset or a phase
            unitaries *= self._phase_factors(rows, leave_frame)
        for i, step in enumerate(actions):
            if isinstance(step, Rotation):
                unitaries[i] = rotation_matrix(step, self.system.spins, self.system.driven_spins)
        return unitaries

    def _phase_factors(self, rows: Array, leave_frame: bool) -> Array:
        """The factor on each entry that takes U to exp(-i φ_end Z) U exp(i φ_start Z); shape (n, 1, d, d)."""
        start_phases = rows[:, 3]
        end_phases = start_phases
        if leave_frame:
            durations = rows[:, 0]
            offsets_hz = rows[:, 2]
            end_phases = start_phases + 2 * np.pi * durations * offsets_hz
        before = np.exp(1j * start_phases[:, None] * self.z)
        after = np.exp(-1j * end_phases[:, None] * self.z)
        return (after[:, :, None] * before[:, None, :])[:, None]

    def _at_zero_phase(self, rows: Array) -> Array:
        """The unitaries of the steady RF in its own frame: from a table where one pays, and else diagonalised."""
        amplitudes_hz = rows[:, 1]
        groups: dict[tuple[float, float], list[int]] = defaultdict(list)
        for i, (duration, _, offset_hz, _) in enumerate(rows.tolist()):
            groups[duration, offset_hz].append(i)

        unitaries = np.empty((len(rows), *self.shape), dtype=complex)
        without_table: dict[DriveKey, list[int]] = defaultdict(list)
        for (duration, offset_hz), members in groups.items():
            group_amplitudes = amplitudes_hz[members].tolist()
            table = self._table(duration, offset_hz, distinct=len(set(group_amplitudes)), chunk_size=len(rows))
            if table is None:
                for i, amplitude_hz in zip(members, group_amplitudes, strict=True):
                    without_table[duration, amplitude_hz, offset_hz].append(i)
            elif len(groups) == 1:  # this case needs no copy
                return table(amplitudes_hz)
            else:
                unitaries[members] = table(amplitudes_hz[members])

        if without_table:
            keys = np.array(list(without_table))
            for members, unitary in zip(without_table.values(), self._diagonalised(*keys.T), strict=True):
                unitaries[members] = unitary
        return unitaries

    def _table(self, duration: float, offset_hz: float, distinct: int, chunk_size: int) -> Interpolant | None:
        """The table for this duration and offset, or None.

        One is made if the sequence likely has more such amplitudes than the table has points. That is judged from the
        `distinct` amplitudes among the present `chunk_size` drives.
        """
        key = (duration, offset_hz)
        if key not in self.tables and distinct > _FEW_AMPLITUDES:
            size = chebyshev_size(math.pi / 2 * self.system.spins * self.peak_hz * duration)
            expected_chunks = max(1, min(_CHUNKS_AHEAD, self.step_count / chunk_size))
            if size < distinct * expected_chunks:
                if len(self.tables) >= _MOST_TABLES:
                    self.tables.clear()
                points = Interpolant.points(size, self.peak_hz)
                values = self._diagonalised(np.full(size, duration), points, np.full(size, offset_hz))
                self.tables[key] = Interpolant(values, self.peak_hz)
        return self.tables.get(key)

    def _hamiltonians(self, durations: Array, amplitudes_hz: Array, offsets_hz: Array) -> Array:
        """H + shift for n drives; shape (n, RF scales × shifts, d, d)."""
        d = len(self.z)
        hamiltonians = frame_hamiltonians(self.system, np.outer(amplitudes_hz, self.rf_scales), offsets_hz[:, None])
        if self.shifts is None:
            return hamiltonians
        diagonal_matrices = self.shifts(durations)[:, None, :, :, None] * np.eye(d)
        shifted = hamiltonians[:, :, None] + diagonal_matrices
        return shifted.reshape(len(shifted), -1, d, d)

    def _diagonalised(self, durations: Array, amplitudes_hz: Array, offsets_hz: Array) -> Array:
        """V exp(-i E t) Vᵀ for n drives, from the energies E and the eigenvectors V; shape (n, *self.shape)."""
        energies, vectors = np.linalg.eigh(self._hamiltonians(durations, amplitudes_hz, offsets_hz))
        times = np.multiply.outer(durations, self.fractions)[:, None, :, None]
        phases = np.exp(-1j * times * energies[:, :, None])
        right = phases[..., None] * vectors.swapaxes(-1, -2)[:, :, None]
        # V is real, so one real product does the real and the imaginary parts together.
        as_real = vectors[:, :, None] @ np.ascontiguousarray(right).view(float)
        return as_real.view(complex).reshape(-1, *self.shape)

    @cached_property
    def _ringdown(self) -> Ringdown:
        """The series for the transients. It serves drives of every length, so its shifts are those for duration 0."""

        def hamiltonians(amplitudes_hz: Array, offsets_hz: Array) -> Array:
            return self._hamiltonians(np.zeros(len(amplitudes_hz)), amplitudes_hz, offsets_hz)

        rf_scales = np.repeat(self.rf_scales, self.shift_count)
        return Ringdown(self.system, self.sequence, hamiltonians, rf_scales=rf_scales, accuracy=self.accuracy)

    def _with_transients(self, steady: Array, drives: Iterable[Drive]) -> Array:
        """The unitaries B(t) U B(0)† of ringing drives at zero phase, from the unitaries U of their steady RF."""
        fields = zip(*drives, strict=True)
        durations, amplitudes_hz, offsets_hz, _, transients_hz, _ = map(np.array, fields)
        times = np.outer(durations, [0, *self.fractions])
        factors = self._ringdown(amplitudes_hz, offsets_hz, transients_hz, times)
        at_start = factors[:, :, :1]
        at_end = factors[:, :, 1:]
        return (at_end @ steady.reshape(at_end.shape) @ dagger(at_start)).reshape(steady.shape)
