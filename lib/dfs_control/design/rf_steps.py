"""The steps of a molecule's RF under dephasing, for `gate_cost`.

In the frame of its RF, all that a step does is a smooth function of its amplitude. Each such function is stored as a
table of Chebyshev coefficients, for amplitudes from 0 to the peak. The two directions of change are along the step's RF
and across it.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.design.shaper import Shaper
from dfs_control.model.checks import Array
from dfs_control.nmr.chebyshev import Interpolant, chebyshev_basis, chebyshev_size
from dfs_control.nmr.dynamics import SpinDynamics
from dfs_control.nmr.exponentials import frame_hamiltonians
from dfs_control.solvers.shared.linalg import (
    evolution,
    mix,
    real_overlaps,
    running_products,
)
from dfs_control.solvers.shared.second_order import step_integral


class RFTables:
    """What does not depend on the waveform. Calling it with one gives its `RFSteps`."""

    def __init__(
        self, dynamics: SpinDynamics, couplings: list[int], shaper: Shaper, rf_scale: float, dtype: type
    ) -> None:
        system = dynamics.system
        self.dtype = dtype
        self.step = shaper.step
        self.peak_hz = shaper.peak_hz
        x, self.z = system.rf_operators  # X, and the diagonal of Z
        largest_angle = math.pi * system.spins * rf_scale * self.peak_hz * self.step
        terms = chebyshev_size(largest_angle, float(np.finfo(dtype).eps))
        self._amplitudes = Interpolant.points(terms, self.peak_hz)
        self._eigensystems = np.linalg.eigh(frame_hamiltonians(system, rf_scale * self._amplitudes, 0.0))
        self.unitary = self._table(evolution(*self._eigensystems, self.step))  # U; (terms, d, d)
        x_and_y = np.concatenate([self._integral(x), self._integral(self._by_phase(x))], axis=1)
        self.turns = self._table(-2j * np.pi * rf_scale * x_and_y)  # D in both directions; (terms, 2d, d)
        means = [self._integral(np.asarray(dynamics.couplings[k])) / self.step for k in couplings]
        self.means = [self._table(mean) for mean in means]  # Z̄ of each coupling; (terms, d, d)
        self.slopes = [self._slopes(mean) for mean in means]  # dZ̄ in both directions; (terms, 2d, d)

    def _table(self, values: Array) -> Array:
        """The Chebyshev coefficients of a function, from its values at the tabulated amplitudes."""
        return Interpolant(values, self.peak_hz).coefficients.astype(self.dtype)

    def _integral(self, operator: Array) -> Array:
        """∫ U(t)† operator U(t) dt over one step, at each tabulated amplitude."""
        return step_integral(*self._eigensystems, operator, self.step)

    def _by_phase(self, operator: Array) -> Array:
        """-i [Z, operator], which is the operator's derivative by the phase of the RF."""
        return -1j * np.subtract.outer(self.z, self.z) * operator

    def _slopes(self, mean: Array) -> Array:
        along = np.polynomial.chebyshev.chebder(Interpolant(mean, self.peak_hz).coefficients, scl=2 / self.peak_hz)
        along = np.pad(along, ((0, 1), (0, 0), (0, 0)))  # The derivative has one term fewer.
        across = self._table(self._by_phase(mean) / self._amplitudes[:, None, None])
        return np.concatenate([along, across], axis=1, dtype=self.dtype)

    def __call__(self, waveform: Array) -> RFSteps:
        return RFSteps(self, waveform)


class RFSteps:
    """The `Steps` of one waveform. Relaxation looks the same in the frame of any phase."""

    def __init__(self, tables: RFTables, waveform: Array) -> None:
        real = np.finfo(tables.dtype).dtype
        self.tables = tables
        self.phases = np.arctan2(waveform[:, 1], waveform[:, 0])
        self.basis = chebyshev_basis(np.hypot(*waveform.T), tables.peak_hz, len(tables.unitary)).astype(real)
        angles = np.outer(np.diff(self.phases, prepend=0, append=0), tables.z).astype(real)
        to_next_frame = np.cos(angles) + 1j * np.sin(angles)  # diagonals; (steps + 1, d)
        unitaries = mix(self.basis, tables.unitary)
        unitaries *= to_next_frame[1:, :, None]
        products = running_products(unitaries, np.diag(to_next_frame[0]))
        self.propagators = self.for_jumps = products[:-1]
        self.final = products[-1]
        self.means = [mix(self.basis, table) for table in tables.means]

    def turns(self) -> Array:
        return mix(self.basis, self.tables.turns)

    def mean_slopes(self, fields: list[Array], states: Array) -> Array:
        pairs = zip(fields, self.tables.slopes, strict=True)
        return np.sum([real_overlaps(field, mix(self.basis, table) @ states) for field, table in pairs], axis=0)

    def by_controls(self, slopes: Array) -> Array:
        cos = np.cos(self.phases)
        sin = np.sin(self.phases)
        return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1).astype(slopes.dtype, order="C") @ slopes
