"""The error of a strongly modulating pulse on the whole space, as a sum of squares.

A change of one parameter turns the whole evolution, U → U (1 - iΘ), with Θ = W† O W for the propagator W up to its
segment. The residual is r = (exp(-iφ) U - target) / √d at the best global phase φ, as in `gate_cost`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.conditions import Case
from dfs_control.model.encoding import Encoding
from dfs_control.model.noise import OUNoise, mean_decay, weights_on
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import dagger, running_products
from dfs_control.solvers.shared.second_order import step_integral
from dfs_control.solvers.shared.steps import frame_hamiltonians


class Segments:
    """The evolution under rows of durations, amplitudes, phases and offsets, and its `residual`."""

    def __init__(self, system: SpinSystem, target: Array, rows: Array) -> None:
        self.durations, amplitudes, phases, self.offsets = rows
        self.x, self.z = system.rf_operators
        self.hamiltonians = frame_hamiltonians(system, amplitudes, self.offsets)
        self.eigensystems = energies, vectors = np.linalg.eigh(self.hamiltonians)
        self.enter = np.exp(1j * np.outer(phases, self.z))
        leave = np.exp(-1j * np.outer(phases + 2 * np.pi * self.offsets * self.durations, self.z))
        inside = vectors * np.exp(-1j * self.durations[:, None] * energies)[:, None] @ vectors.swapaxes(1, 2)
        self.products = running_products(leave[:, :, None] * inside * self.enter[:, None], np.eye(len(target)))
        self.final = self.products[-1] * np.exp(-1j * np.angle(np.vdot(target, self.products[-1])))
        self.residual = ((self.final - target) / math.sqrt(len(target))).ravel().view(float)

    def jacobian(self) -> Array:
        """The change of the residual with each entry of the rows; shape (4, segments, 2d²)."""
        in_frame, durations = self.enter[:, :, None] * self.products[:-1], self.durations[:, None, None]
        integrals = (step_integral(*self.eigensystems, o, durations) for o in (self.x, np.diag(self.z)))
        energy, x, z = (dagger(in_frame) @ operator @ in_frame for operator in (self.hamiltonians, *integrals))
        z_at_edges = dagger(self.products) @ (self.z[:, None] * self.products)
        by_duration = energy + 2 * np.pi * self.offsets[:, None, None] * z_at_edges[1:]
        by_offset = 2 * np.pi * (durations * z_at_edges[1:] - z)
        turns = np.stack([by_duration, 2 * np.pi * x, np.diff(z_at_edges, axis=0), by_offset])  # Θ
        return (
            (-1j * self.final @ Encoding(np.eye(len(self.z))).off_gauge(turns))
            .reshape(4, len(durations), -1)
            .view(float)
        )


def with_noise_held(cases: list[Case], noise: list[OUNoise], duration: float) -> list[Case]:
    """Each source as a static shift either way, with the variance of its mean over the duration."""
    if not noise:
        return cases
    held = []
    for source in noise:
        x = max(duration / source.tau_c, 1e-6)
        size_hz = source.rms_hz * math.sqrt(len(noise) * 2 * (1 - mean_decay(np.array(x))) / x)
        for case, sign in ((case, sign) for case in cases for sign in (-1, 1)):
            shifts_hz = case.system.shifts_hz + sign * size_hz * weights_on(source.weights, case.system)
            system = replace(case.system, shifts_hz=tuple(shifts_hz))
            held.append(case._replace(weight=case.weight / (2 * len(noise)), system=system))
    return held
