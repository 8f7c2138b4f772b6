"""The closed form for delays and ideal π pulses, under noise that commutes with the internal Hamiltonian.

Between the first and the last delay, the noise acts on spin k with a sign s_k(t), and the phase of each coherence is
Gaussian. With g(t) = ∫ s(u) exp(-(u - t)/τc) du over u > t, its variance is g(0)² + (2/τc) ∫ g² dt: the first part
is from the noise's starting value and the second from its later drift. Both are squares, so an echo cancels no digits.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import mean_decay, tanh_defect
from dfs_control.model.operators import spin_z
from dfs_control.model.sequences import Delay, Sequence, Step, Unitary
from dfs_control.nmr.pulses import Rotation
from dfs_control.nmr.relaxation import relax, relaxation_maps, relaxation_rates
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.shared.linalg import EPS, dagger
from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.second_order import exponential_convolution
from dfs_control.solvers.unitary import propagator


def _delays_and_signs(steps: tuple[Step, ...], system: SpinSystem) -> tuple[Array, Array] | None:
    """The lengths of the n delays, and each spin's sign in them, of shape (spins, n).

    Returns None if any ideal step is not a rotation by a multiple of π.
    """
    lengths = []
    inverted_in_delays = []
    inverted = 0  # bit k says whether spin k is upside down
    for step in steps:
        if isinstance(step, Unitary):
            return None
        if isinstance(step, Rotation):
            if abs(math.remainder(step.angle, math.pi)) > 4 * EPS * abs(step.angle):
                return None
            if round(step.angle / math.pi) % 2:
                inverted ^= sum(1 << k for k in step.spins or system.driven_spins)
        elif step.duration:
            lengths.append(step.duration)
            inverted_in_delays.append(inverted)
    is_inverted = (np.array(inverted_in_delays) >> np.arange(system.spins)[:, None]) & 1
    return np.array(lengths), 1 - 2 * is_inverted


def _phase_covariance(lengths: Array, signs: Array, rate: float) -> Array:
    """<φ_k φ_l> in s², for φ_k = ∫ s_k(t) x(t) dt and a process x of unit variance; `signs` has a row for each k."""
    decays = rate * lengths  # each delay in correlation times
    own_integrals = signs * lengths * mean_decay(decays)  # what each delay adds to g at its own start
    # g looks ahead, so the convolution runs backwards in time. It gives g at the n + 1 edges of the delays.
    g = exponential_convolution(own_integrals.T[::-1], decays[::-1])[::-1].T
    from_starting_value = np.outer(g[:, 0], g[:, 0])

    # The drift in a delay has two independent parts: the net change across it, and the path between its two ends.
    response_to_change = g[:, 1:] + own_integrals / (1 + np.exp(-decays))
    variance_of_change = -np.expm1(-2 * decays)
    from_changes = (response_to_change * variance_of_change) @ response_to_change.T
    from_paths = (signs * lengths**2 * tanh_defect(decays / 2)) @ signs.T
    return from_starting_value + (from_changes + from_paths)


def _gaps(diagonal: Array, groups: Array) -> Array:
    """The frequency of each coherence (a, b) due to each group of spins, in rad/s; shape (groups, d, d)."""
    spins = groups.shape[1]
    one_spin_down = 1 << np.arange(spins)[::-1]  # the basis state in which only spin k is down
    weights = diagonal[0] - diagonal[one_spin_down]
    levels = (groups * weights) @ spin_z(spins)
    return levels[:, :, None] - levels[:, None, :]


def _coherence_factors(problem: Problem, lengths: Array, signs: Array, groups: Array) -> tuple[Array, float]:
    """The factor exp(-variance/2) by which each entry of ρ decays, of shape (d, d), and its largest rounding error.

    Each row of `groups` marks spins that are always flipped together.
    """
    group_signs = signs[groups.argmax(axis=1)]
    variance = np.zeros((problem.d, problem.d))
    sum_of_magnitudes = np.zeros((problem.d, problem.d))  # the variance if none of its terms cancelled
    delay = problem.dynamics.segment(Delay(1.0))
    for source in problem.sources:
        gaps = _gaps(source.rms * problem.dynamics.noise_operators(delay)[source.coupling].diagonal(), groups)
        covariance = _phase_covariance(lengths, group_signs, source.rate)
        variance += np.einsum("kab,kl,lab->ab", gaps, covariance, gaps)
        sum_of_magnitudes += np.einsum("kab,kl,lab->ab", np.abs(gaps), np.abs(covariance), np.abs(gaps))
    variance_error = 16 * EPS * sum_of_magnitudes
    factors = np.exp(-np.maximum(variance, 0) / 2)
    largest_factors = np.exp(-np.maximum(variance - variance_error, 0) / 2)
    return factors, float((variance_error * largest_factors).max())


def _regrown(system: SpinSystem, regrowth: Array, lengths: Array, signs: Array) -> Array:
    """The polarisation that grows back in the delays, in the frame of the first; shape (d, d). No noise touches it."""
    z = spin_z(system.spins)
    rates = relaxation_rates(system)[0][:, None]
    time_left = lengths.sum() - np.cumsum(lengths)
    surviving_times = (signs * lengths * mean_decay(rates * lengths) * np.exp(-rates * time_left)).sum(axis=1)
    return np.diag(surviving_times * (z @ regrowth) / (z**2).sum(axis=1) @ z)


def _images(
    system: SpinSystem, problem: Problem, operators: Array, first_delay: int, factors: Array, regrown: Array | float
) -> Array:
    """Apply the rotations before the first delay, then all the decay, and then the rest of the noise-free evolution."""
    opening = propagator(system, Sequence(problem.dynamics.sequence.steps[:first_delay]))
    rest = problem.unitary @ dagger(opening)
    dephased = factors * (opening @ operators @ dagger(opening))
    if system.relaxes:  # then the spins are not coupled, so relaxation commutes with everything in between
        dephased = relax(relaxation_maps(system, problem.duration), dephased)
    traces = np.einsum("naa->n", operators)[:, None, None]
    return rest @ (dephased + traces * regrown) @ dagger(rest)


def flip_average(system: SpinSystem, problem: Problem, operators: Array) -> tuple[Array, float] | None:
    """The images of a stack of d×d operators and their rounding error; None if the closed form does not hold."""
    steps = problem.dynamics.sequence.steps
    delays = [i for i, step in enumerate(steps) if step.duration]
    pattern = _delays_and_signs(steps[delays[0] : delays[-1] + 1], system)
    if pattern is None:
        return None
    lengths, signs = pattern
    flipped_together = np.array([(signs == row).all(axis=1) for row in signs])  # (spins, spins)
    if not all(flipped_together[a, b] for a, b, _, isotropic in system.acting_couplings() if isotropic):
        return None

    groups = np.unique(flipped_together, axis=0)
    factors, factor_error = _coherence_factors(problem, lengths, signs, groups)
    phase = sum(source.largest_phase(problem.duration) for source in problem.sources)
    error = problem.rounding + 16 * EPS * phase + factor_error
    regrowth = problem.dynamics.regrowth
    regrown = 0.0 if regrowth is None else _regrown(system, regrowth, lengths, signs)
    return _images(system, problem, operators, delays[0], factors, regrown), min(1.0, error)
