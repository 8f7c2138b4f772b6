"""The unitaries of a molecule's steps, by the symmetries of the RF.

In the frame that turns with a pulse's phase, H = H_int - 2π offset Z + 2π a X is constant and real. X and Z are
sums over the driven spins. Z commutes with H_int and with all dephasing, so phases and offsets only cost
diagonal factors.
"""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.operators import with_spins_first
from dfs_control.model.sequences import Delay, Sequence, Step, Unitary
from dfs_control.model.values import frozen
from dfs_control.nmr.chebyshev import Interpolant, chebyshev_size
from dfs_control.nmr.molecule import Molecule
from dfs_control.nmr.probe import Ringing
from dfs_control.nmr.pulses import Gradient, Pulse, Rotation
from dfs_control.nmr.ringdown import Ringdown
from dfs_control.solvers.shared.linalg import EPS, dagger

_FEW_AMPLITUDES = 6  # so few on one time step are always diagonalised directly
_CHUNKS_AHEAD = 4  # a table must pay for itself within this many chunks like the present one
_MOST_TABLES = 8  # that are kept at once; it bounds the memory

_Key = tuple[float, float, float]  # duration, amplitude_hz and offset_hz


class RFSegment(NamedTuple):
    """A stretch of constant RF, and any transient of the probe as in `Ringing`. A delay has amplitude 0."""

    duration: float
    amplitude_hz: float = 0.0
    offset_hz: float = 0.0
    phase: float = 0.0
    transient_hz: complex = 0j
    ring_time: float = math.inf

    @property
    def is_constant(self) -> bool:
        return not (self.offset_hz or self.transient_hz)

    @property
    def has_transient(self) -> bool:
        return bool(self.transient_hz)

    @property
    def largest_hz(self) -> float:
        """A bound on the RF's amplitude throughout."""
        if self.offset_hz:
            return self.amplitude_hz + abs(self.transient_hz)
        return max(self.amplitude_hz, abs(self.amplitude_hz + self.transient_hz))  # it moves in a straight line

    def part(self, start: float, duration: float) -> RFSegment:
        """A part, as a segment of its own: its phase is the one that the RF has reached at `start`."""
        phase_gained = 2 * math.pi * self.offset_hz * start
        transient_hz = self.transient_hz
        if transient_hz:
            transient_hz = transient_hz * cmath.exp(-start / self.ring_time - 1j * phase_gained)
        return RFSegment(
            duration, self.amplitude_hz, self.offset_hz, self.phase + phase_gained, transient_hz, self.ring_time
        )


def rf_segment(step: Step) -> Any:
    """A step as the solvers see it. An ideal step stays as it is, and any other becomes an `RFSegment`."""
    if isinstance(step, Ringing):
        return RFSegment(
            step.duration, step.amplitude_hz, step.offset_hz, step.phase, step.transient_hz, step.ring_time
        )
    if isinstance(step, Pulse) and step.amplitude_hz:
        return RFSegment(step.duration, step.amplitude_hz, step.offset_hz, step.phase)
    if isinstance(step, Delay | Pulse):
        return RFSegment(step.duration)
    if isinstance(step, Gradient):
        raise ValueError("a Gradient has no unitary; evolve, nmr_spectrum and average_channel take one")
    return step


@lru_cache(maxsize=32)
def rotation_matrix(rotation: Rotation, spins: int, driven: tuple[int, ...]) -> Array:
    """The read-only d×d unitary of an ideal rotation. One that names no spins acts on the `driven` ones."""
    diagonal = math.cos(rotation.angle / 2)
    off_diagonal = -1j * math.sin(rotation.angle / 2) * np.exp(1j * rotation.phase)
    on_one_spin = np.array([[diagonal, -off_diagonal.conjugate()], [off_diagonal, diagonal]])
    rotated = rotation.spins or driven
    factors = (on_one_spin if k in rotated else np.eye(2) for k in range(spins))
    return frozen(reduce(np.kron, factors).astype(complex))


def on_all_spins(name: str, matrix: Array, system: Molecule) -> Array:
    """A matrix on all the spins. One that is given on the driven spins alone leaves the others as they are."""
    d = 2**system.spins
    if len(matrix) != 2 ** len(system.driven_spins) or len(matrix) == d:
        return check.of_size(name, matrix, d)
    places = np.argsort(with_spins_first(system.driven_spins, system.spins))
    return np.kron(matrix, np.eye(d // len(matrix)))[np.ix_(places, places)]


def frame_hamiltonians(system: Molecule, amplitudes_hz: Array | float, offsets_hz: Array | float) -> Array:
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
    system : Molecule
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
        system: Molecule,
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
        self.shape = (len(self.rf_scales) * self.shift_count * len(self.fractions), d, d)  # of one segment's unitaries
        self.tables: dict[tuple[float, float], Interpolant] = {}  # by duration and offset

    def __call__(self, segments: list[Any]) -> Array:
        """The unitaries; shape (n, RF scales × shifts × fractions, d, d)."""
        # Each row holds a duration, an amplitude, an offset and a phase. An ideal step gets zeros until the end.
        rows = np.array([step[:4] if isinstance(step, RFSegment) else (0.0, 0.0, 0.0, 0.0) for step in segments])
        unitaries = self._at_zero_phase(rows)

        ringing = {i: step for i, step in enumerate(segments) if isinstance(step, RFSegment) and step.transient_hz}
        if len(ringing) == len(segments):  # this case needs no copy
            unitaries = self._with_transients(unitaries, ringing.values())
        elif ringing:
            places = list(ringing)
            unitaries[places] = self._with_transients(unitaries[places], ringing.values())

        if rows[:, 2:].any():  # some drive has an offset or a phase
            by_fraction = unitaries.reshape(len(rows), -1, len(self.fractions), *self.shape[1:])
            by_fraction *= self._phase_factors(rows)
            unitaries = by_fraction.reshape(unitaries.shape)
        for i, step in enumerate(segments):
            if isinstance(step, Rotation):
                unitaries[i] = rotation_matrix(step, self.system.spins, self.system.driven_spins)
            elif isinstance(step, Unitary):
                unitaries[i] = on_all_spins("a Unitary", step.matrix, self.system)
        return unitaries

    def _phase_factors(self, rows: Array) -> Array:
        """The factors that take U to exp(-i φ_end Z) U exp(i φ_start Z); shape (n, 1, fractions, d, d)."""
        durations, _, offsets_hz, start_phases = rows.T
        end_phases = start_phases[:, None] + 2 * np.pi * np.outer(durations * offsets_hz, self.fractions)
        before = np.exp(1j * start_phases[:, None] * self.z)
        after = np.exp(-1j * end_phases[:, :, None] * self.z)
        return (after[:, :, :, None] * before[:, None, None, :])[:, None]

    def _at_zero_phase(self, rows: Array) -> Array:
        """The unitaries of the steady RF in its own frame: from a table where one pays, and else diagonalised."""
        amplitudes_hz = rows[:, 1]
        groups: dict[tuple[float, float], list[int]] = defaultdict(list)
        for i, (duration, _, offset_hz, _) in enumerate(rows.tolist()):
            groups[duration, offset_hz].append(i)

        unitaries = np.empty((len(rows), *self.shape), dtype=complex)
        without_table: dict[_Key, list[int]] = defaultdict(list)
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

    def _with_transients(self, steady: Array, drives: Iterable[RFSegment]) -> Array:
        """The unitaries B(t) U B(0)† of ringing drives at zero phase, from the unitaries U of their steady RF."""
        fields = zip(*drives, strict=True)
        durations, amplitudes_hz, offsets_hz, _, transients_hz, _ = map(np.array, fields)
        times = np.outer(durations, [0, *self.fractions])
        factors = self._ringdown(amplitudes_hz, offsets_hz, transients_hz, times)
        at_start = factors[:, :, :1]
        at_end = factors[:, :, 1:]
        return (at_end @ steady.reshape(at_end.shape) @ dagger(at_start)).reshape(steady.shape)
