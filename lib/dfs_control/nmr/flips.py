"""The closed form for delays and ideal π pulses, under noise that commutes with the internal Hamiltonian.

Between the first and the last delay, the noise acts on spin k with a sign s_k(t), and the phase of each coherence is
Gaussian. With g(t) = ∫ s(u) exp(-(t - u)/τc) du over u < t, its variance at the time T is g(T)² + (2/τc) ∫ g² dt. Both
parts are squares, so an echo cancels no digits, and one pass gives them for every T.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import mean_decay, tanh_defect
from dfs_control.model.operators import spin_z
from dfs_control.model.sequences import Delay, Sequence, Step, Unitary
from dfs_control.nmr.molecule import Molecule
from dfs_control.nmr.pulses import Rotation
from dfs_control.nmr.relaxation import relax, relaxation_maps, relaxation_rates
from dfs_control.solvers.shared.linalg import EPS, dagger
from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.repeats import unitary_of
from dfs_control.solvers.shared.second_order import exponential_convolution


def _delays_and_signs(steps: tuple[Step, ...], system: Molecule) -> tuple[Array, Array] | None:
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


def _phase_covariance(lengths: Array, signs: Array, rate: float, stops: Array) -> Array:
    """<φ_k φ_l> in s², for φ_k = ∫ s_k(t) x(t) dt and a process x of unit variance; shape (stops, k, l).

    `signs` has a row for each k, and `stops` are the numbers of delays after which it is wanted.
    """
    decays = rate * lengths  # each delay in correlation times
    own_integrals = (signs * lengths * mean_decay(decays)).T  # what each delay adds to g at its own end
    g = exponential_convolution(own_integrals, decays)  # at the n + 1 edges of the delays; shape (n + 1, k)

    # The integral over a delay is a sum of two squares: one for the noise's net change, and one for its path between.
    of_changes = (g[:-1] + own_integrals / (1 + np.exp(-decays))[:, None]) * np.sqrt(-np.expm1(-2 * decays))[:, None]
    of_paths = (signs * lengths * np.sqrt(tanh_defect(decays / 2))).T
    amplitudes = np.split(np.stack([of_changes, of_paths], axis=1).reshape(-1, len(signs)), 2 * stops[:-1])
    integrals = np.cumsum([each.T @ each for each in amplitudes], axis=0)
    return g[stops, :, None] * g[stops, None, :] + integrals


def _gaps(diagonal: Array, groups: Array) -> Array:
    """The frequency of each coherence (a, b) due to each group of spins, in rad/s; shape (groups, d, d)."""
    spins = groups.shape[1]
    one_spin_down = 1 << np.arange(spins)[::-1]  # the basis state in which only spin k is down
    weights = diagonal[0] - diagonal[one_spin_down]
    levels = (groups * weights) @ spin_z(spins)
    return levels[:, :, None] - levels[:, None, :]


def _coherence_factors(
    problem: Problem, lengths: Array, signs: Array, groups: Array, stops: Array
) -> tuple[Array, float]:
    """The factor exp(-variance/2) by which each entry of ρ decays, as (stops, d, d), and its largest rounding error.

    Each row of `groups` marks spins that are always flipped together.
    """
    group_signs = signs[groups.argmax(axis=1)]
    variance = np.zeros((len(stops), problem.d, problem.d))
    sum_of_magnitudes = np.zeros_like(variance)  # the variance if none of its terms cancelled
    delay = problem.dynamics.segment(Delay(1.0))
    for source in problem.sources:
        gaps = _gaps(source.rms * problem.dynamics.noise_operators(delay)[source.coupling].diagonal(), groups)
        covariance = _phase_covariance(lengths, group_signs, source.rate, stops)
        variance += np.einsum("kab,tkl,lab->tab", gaps, covariance, gaps)
        sum_of_magnitudes += np.einsum("kab,tkl,lab->tab", np.abs(gaps), np.abs(covariance), np.abs(gaps))
    variance_error = 16 * EPS * sum_of_magnitudes
    factors = np.exp(-np.maximum(variance, 0) / 2)
    largest_factors = np.exp(-np.maximum(variance - variance_error, 0) / 2)
    return factors, float((variance_error * largest_factors).max())


def _regrown(system: Molecule, regrowth: Array, lengths: Array, signs: Array, stops: Array) -> Array:
    """The populations that grow back in the delays, in the frame of the first; (stops, d). No noise touches them."""
    z = spin_z(system.spins)
    decays = np.outer(relaxation_rates(system)[0], lengths)  # (spins, delays)
    grown = signs * lengths * mean_decay(decays)
    surviving_times = np.hstack(list(map(exponential_convolution, grown[:, :, None], decays)))[stops]
    return surviving_times * (z @ regrowth) / (z**2).sum(axis=1) @ z


def _images(system: Molecule, problem: Problem, opened: Array, opening: Array, decayed: Iterable[Any]) -> Array:
    """From operators after the `opening` rotations, apply all the decay, and then the rest of the evolution.

    For each stage, `decayed` has its end in seconds, the factors on the entries of ρ, and the populations that regrow.
    """
    traces = np.einsum("naa->n", opened)[:, None, None]
    images = []
    # Without finite pulses, the unitaries at all the RF scales are the same.
    for (unitary, *_), (time, factors, regrown) in zip(problem.stage_unitaries(), decayed, strict=True):
        dephased = factors * opened
        if system.relaxes:  # then the spins are not coupled, so relaxation commutes with everything in between
            dephased = relax(relaxation_maps(system, time), dephased)
        rest = unitary @ dagger(opening)
        images.append(rest @ (dephased + traces * np.diag(regrown)) @ dagger(rest))
    return np.stack(images, axis=1).reshape(-1, problem.d, problem.d)


def flip_average(system: Molecule, problem: Problem, operators: Array) -> tuple[Array, float] | None:
    """The images of some d×d operators after each stage, and their error; None if the closed form does not hold."""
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
    stops = np.searchsorted(delays, [stage.stop for stage in problem.stages])
    factors, factor_error = _coherence_factors(problem, lengths, signs, groups, stops)
    phase = sum(source.largest_phase(problem.duration) for source in problem.sources)
    error = problem.rounding + 16 * EPS * phase + factor_error
    regrowth = np.zeros(problem.d) if problem.dynamics.regrowth is None else problem.dynamics.regrowth
    times = np.append(0, np.cumsum(lengths))[stops]
    decayed = zip(times, factors, _regrown(system, regrowth, lengths, signs, stops), strict=True)
    opening = unitary_of(problem.dynamics.with_sequence(Sequence(steps[: delays[0]])))
    return _images(system, problem, opening @ operators @ dagger(opening), opening, decayed), min(1.0, error)
