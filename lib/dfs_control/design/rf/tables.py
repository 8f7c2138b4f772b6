"""The steps of a molecule's RF under dephasing, for `gate_cost`.

In the frame of its RF, all that a step does is a smooth function of its amplitude. Each such function is stored as a
table of Chebyshev coefficients, for amplitudes from 0 to the peak. The two directions of change are along the step's RF
and across it.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dfs_control.design.matrix_steps import Steps, real_overlaps
from dfs_control.design.parametrisation import Parametrisation
from dfs_control.model.checks import Array
from dfs_control.nmr.chebyshev import Interpolant, chebyshev_basis, chebyshev_size
from dfs_control.nmr.dynamics import SpinDynamics
from dfs_control.nmr.exponentials import frame_hamiltonians
from dfs_control.solvers.shared.linalg import (
    dagger,
    evolution,
    mix,
    running_products,
)


def step_integral(energies: Array, vectors: Array, operator: Array, duration: Array | float) -> Array:
    """∫ exp(iHt) O exp(-iHt) dt over the duration, for a stack of H; shape (n, d, d).

    Each H is given by its `energies` (n, d) in rad/s and its `vectors` (n, d, d).
    """
    half_phase = (energies[..., None] - energies[:, None]) * duration / 2
    in_eigenbasis = dagger(vectors) @ operator @ vectors
    integral = in_eigenbasis * np.exp(1j * half_phase) * np.sinc(half_phase / np.pi) * duration
    return vectors @ integral @ dagger(vectors)


class RFTables:
    """What does not depend on the waveform. Calling it with one gives its `Steps`."""

    def __init__(
        self, dynamics: SpinDynamics, couplings: list[int], pulse: Parametrisation, rf_scale: float, dtype: type
    ) -> None:
        system = dynamics.system
        step = pulse.step
        self.peak_hz = peak_hz = pulse.controls.peak_hz * pulse.gain
        x, self.z = system.rf_operators  # X, and the diagonal of Z
        by_phase = -1j * np.subtract.outer(self.z, self.z)  # times O, it is -i [Z, O]: O's derivative by the RF's phase
        largest_angle = math.pi * system.spins * rf_scale * peak_hz * step
        amplitudes_hz = Interpolant.points(chebyshev_size(largest_angle, float(np.finfo(dtype).eps)), peak_hz)
        energies, vectors = np.linalg.eigh(frame_hamiltonians(system, rf_scale * amplitudes_hz, 0.0))
        integral = partial(step_integral, energies, vectors, duration=step)

        def table(values: Array) -> Array:
            """The Chebyshev coefficients of a function, from its values at those amplitudes."""
            return Interpolant(values, peak_hz).coefficients

        self.unitary: Array = table(evolution(energies, vectors, step)).astype(dtype)  # U; (terms, d, d)
        x_and_y = np.hstack([integral(x), integral(by_phase * x)])
        self.turns: Array = table(-2j * np.pi * rf_scale * x_and_y).astype(dtype)  # D along and across; (terms, 2d, d)
        self.means: list[Array] = []  # Z̄ of each coupling; (terms, d, d)
        self.slopes: list[Array] = []  # dZ̄ in both directions; (terms, 2d, d)
        for k in couplings:
            mean = integral(np.asarray(dynamics.couplings[k])) / step
            along = np.polynomial.chebyshev.chebder(table(mean), scl=2 / peak_hz)  # It has one term fewer.
            across = table(by_phase * mean / amplitudes_hz[:, None, None])
            self.means.append(table(mean).astype(dtype))
            self.slopes.append(np.hstack([[*along, 0 * along[0]], across], dtype=dtype))

    def __call__(self, waveform: Array) -> Steps:
        """Relaxation looks the same in the frame of any phase."""
        real = self.unitary.real.dtype
        x, y = waveform.T
        phases = np.arctan2(y, x)
        at_each_step = partial(mix, chebyshev_basis(np.hypot(x, y), self.peak_hz, len(self.unitary)).astype(real))
        angles = np.outer(np.diff(phases, prepend=0, append=0), self.z).astype(real)
        to_next_frame = np.cos(angles) + 1j * np.sin(angles)  # diagonals; (steps + 1, d)
        unitaries = at_each_step(self.unitary)
        unitaries *= to_next_frame[1:, :, None]
        products = running_products(unitaries, np.diag(to_next_frame[0]))

        def mean_slopes(fields: list[Array], states: Array) -> Array:
            pairs = zip(fields, self.slopes, strict=True)
            return np.sum([real_overlaps(field, at_each_step(table) @ states) for field, table in pairs], axis=0)

        cos = np.cos(phases)
        sin = np.sin(phases)
        to_x_and_y = np.array([[cos, sin], [-sin, cos]]).T.astype(real, order="C")  # (steps, 2, 2)
        means = list(map(at_each_step, self.means))
        turns = partial(at_each_step, self.turns)
        return Steps(
            products[:-1], products[:-1], products[-1], means, turns, mean_slopes, partial(np.matmul, to_x_and_y)
        )
