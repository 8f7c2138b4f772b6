"""The closed form for delays and ideal π pulses, under noise that commutes with the internal Hamiltonian.

Between the first and the last delay, spin k feels the noise with a sign s_k(t), and the phase of each coherence is
Gaussian. With g(t) = ∫ s(u) exp(-(u - t)/τc) du over u > t, its variance is g(0)² + (2/τc) ∫ g² dt: the first part
is from the noise's starting value and the second from its later drift. Both are squares, so an echo cancels nothing.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import Source, mean_decay, tanh_defect
from dfs_control.model.operators import spin_z
from dfs_control.model.sequences import Rotation, Sequence, Step
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import EPS, dagger
from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.relaxation import relax, relaxation_maps
from dfs_control.solvers.shared.second_order import exponential_convolution
from dfs_control.solvers.unitary import propagator


def _signs(steps: tuple[Step, ...], system: SpinSystem) -> tuple[Array, Array] | None:
    """The delays' lengths (n,) and each spin's sign in them (spins, n); None if a rotation is not a whole flip."""
    lengths, flipped, state = [], [], 0  # bit k of the state says whether spin k is upside down
    for step in steps:
        if isinstance(step, Rotation):
            if abs(math.remainder(step.angle, math.pi)) > 4 * EPS * abs(step.angle):
                return None
            if round(step.angle / math.pi) % 2:
                state ^= sum(1 << k for k in step.spins or system.driven_spins)
        elif step.duration:
            lengths.append(step.duration)
            flipped.append(state)
    return np.array(lengths), 1 - 2 * (np.array(flipped) >> np.arange(system.spins)[:, None] & 1)


def _covariance(lengths: Array, signs: Array, rate: float) -> Array:
    """<φ_k φ_l> for φ_k = ∫ s_k(t) x(t) dt and a process x of unit variance; `signs` has one row for each k."""
    x = rate * lengths
    g = exponential_convolution((signs * lengths * mean_decay(x)).T[::-1], x[::-1])[
        ::-1
    ].T  # between the delays; (rows, n + 1)
    passed_on = g[:, 1:] + signs * lengths * mean_decay(x) / (1 + np.exp(-x))  # felt of a change across the delay
    drift = (passed_on * -np.expm1(-2 * x)) @ passed_on.T + (signs * lengths**2 * tanh_defect(x / 2)) @ signs.T
    return np.outer(g[:, 0], g[:, 0]) + drift


def _gaps(source: Source, groups: Array) -> Array:
    """The frequency of each coherence (a, b) due to each group of spins, in rad/s; shape (groups, d, d)."""
    spins = groups.shape[1]
    weights = source.generator[0] - source.generator[1 << np.arange(spins)[::-1]]
    levels = (groups * weights) @ spin_z(spins)
    return levels[:, :, None] - levels[:, None, :]


def flip_average(problem: Problem, operators: Array) -> tuple[Array, float] | None:
    """The images of a stack of d×d operators and their rounding error; None if the closed form does not hold."""
    system, steps = problem.system, problem.sequence.steps
    if problem.sequence.peak_hz or not problem.fastest_transition.commutes:
        return None
    timed = [i for i, step in enumerate(steps) if step.duration]
    if (pattern := _signs(steps[timed[0] : timed[-1] + 1], system)) is None:
        return None
    lengths, signs = pattern
    alike = np.array([(signs == row).all(axis=1) for row in signs])  # (spins, spins): always flipped together
    if not all(alike[a, b] for a, b, _, isotropic in system.acting_couplings() if isotropic):
        return None
    groups = np.unique(alike, axis=0)
    variance, uncancelled, phase = np.zeros((problem.d, problem.d)), np.zeros((problem.d, problem.d)), 0.0
    for source in problem.sources:
        gaps, covariance = _gaps(source, groups), _covariance(lengths, signs[groups.argmax(axis=1)], source.rate)
        variance += np.einsum("kab,kl,lab->ab", gaps, covariance, gaps)
        uncancelled += np.einsum("kab,kl,lab->ab", np.abs(gaps), np.abs(covariance), np.abs(gaps))
        phase += source.largest_phase(problem.sequence.duration)
    doubt = 16 * EPS * uncancelled
    coherence, highest = np.exp(-np.maximum(variance, 0) / 2), np.exp(-np.maximum(variance - doubt, 0) / 2)
    opening = propagator(system, Sequence(steps[: timed[0]]))
    rest = problem.unitary @ dagger(opening)
    dephased = coherence * (opening @ operators @ dagger(opening))
    if system.relaxes:  # then the spins are not coupled, so relaxation commutes with everything in between
        dephased = relax(relaxation_maps(system, problem.sequence.duration), dephased)
    images = rest @ dephased @ dagger(rest)
    return images, min(1.0, problem.rounding + 16 * EPS * phase + float((doubt * highest).max()))
