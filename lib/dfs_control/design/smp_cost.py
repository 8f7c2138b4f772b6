"""The error of a strongly modulating pulse on the whole space, as a sum of squares.

A change of one parameter turns the whole evolution, U → U (1 - iΘ), with Θ = W† O W for the propagator W up to its
segment. The residual is r = (exp(-iφ) U - target) / √d at the best global phase φ, as in `gate_cost`.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding
from dfs_control.model.noise import OUNoise, mean_decay, spin_weights
from dfs_control.nmr.conditions import Isochromat
from dfs_control.nmr.exponentials import frame_hamiltonians
from dfs_control.nmr.molecule import moved
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.shared.linalg import dagger, evolution, running_products
from dfs_control.solvers.shared.second_order import step_integral

_LEAST_DECAY = 1e-6  # correlation times in the pulse; slower noise counts as this, which avoids 0 / 0


class Segments:
    """The evolution under a pulse, and its `residual` r as a real vector of length 2d².

    `rows` has shape (4, segments): the durations in s, amplitudes in Hz, phases in radians and offsets in Hz.
    """

    def __init__(self, system: SpinSystem, target: Array, rows: Array) -> None:
        self.durations, amplitudes, phases, self.offsets = rows
        self.x, self.z = system.rf_operators  # X, and the diagonal of Z
        d = len(target)

        # Each segment has a constant Hamiltonian in the frame of its own RF. The changes of frame are diagonal.
        self.hamiltonians = frame_hamiltonians(system, amplitudes, self.offsets)
        self.eigensystems = np.linalg.eigh(self.hamiltonians)
        final_phases = phases + 2 * np.pi * self.offsets * self.durations
        self.enter_frame = np.exp(1j * np.outer(phases, self.z))
        leave_frame = np.exp(-1j * np.outer(final_phases, self.z))
        in_frame = evolution(*self.eigensystems, self.durations[:, None])
        unitaries = leave_frame[:, :, None] * in_frame * self.enter_frame[:, None]

        self.products = running_products(unitaries, np.eye(d))  # W at each edge; (segments + 1, d, d)
        global_phase = np.angle(np.vdot(target, self.products[-1]))
        self.final = self.products[-1] * np.exp(-1j * global_phase)
        self.residual = ((self.final - target) / math.sqrt(d)).ravel().view(float)

    def jacobian(self) -> Array:
        """The change of the residual with each entry of the rows; shape (4, segments, 2d²)."""
        durations = self.durations[:, None, None]
        into_frame = self.enter_frame[:, :, None] * self.products[:-1]

        def toggled(operators: Array) -> Array:
            return dagger(into_frame) @ operators @ into_frame

        x_integral = toggled(step_integral(*self.eigensystems, self.x, durations))
        z_integral = toggled(step_integral(*self.eigensystems, np.diag(self.z), durations))
        z_at_edges = dagger(self.products) @ (self.z[:, None] * self.products)

        by_duration = toggled(self.hamiltonians) + 2 * np.pi * self.offsets[:, None, None] * z_at_edges[1:]
        by_amplitude = 2 * np.pi * x_integral
        by_phase = np.diff(z_at_edges, axis=0)
        by_offset = 2 * np.pi * (durations * z_at_edges[1:] - z_integral)
        thetas = np.stack([by_duration, by_amplitude, by_phase, by_offset])

        whole_space = Encoding(np.eye(len(self.z)))
        changes = -1j * self.final @ whole_space.off_gauge(thetas)  # without the change of the global phase
        return changes.reshape(4, len(durations), -1).view(float)


def with_static_noise(cases: list[Isochromat], noise: list[OUNoise], duration: float) -> list[Isochromat]:
    """The cases with each noise source in turn replaced by a static shift of either sign.

    Over all the new cases, each source's shift has the variance that its mean over the duration has.
    """
    if not noise:
        return cases
    shifted_cases = []
    for source in noise:
        decay = max(duration / source.tau_c, _LEAST_DECAY)
        # A source acts in only one case out of len(noise), so its variance there is larger by that factor.
        size_hz = source.rms_hz * math.sqrt(len(noise) * 2 * (1 - mean_decay(np.array(decay))) / decay)
        weights = spin_weights(source.weights, cases[0].system.spins, cases[0].system.gamma_ratios)
        for case in cases:
            for sign in (-1, 1):
                system = moved(case.system, sign * size_hz * weights)
                shifted_cases.append(case._replace(weight=case.weight / (2 * len(noise)), system=system))
    return shifted_cases
