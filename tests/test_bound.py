"""The bound on the hierarchy's levels: it holds for any set of them, and where two grids agree by accident."""

import numpy as np
import pytest

import dfs_control as dfs
import general
import hunt
import hunt_bound
from dfs_control.solvers.exact.hierarchy import Hierarchy
from dfs_control.solvers.exact.integrator import Integrator
from dfs_control.solvers.exact.levels import Levels, axis_with, oscillators_by_axis
from dfs_control.solvers.exact.method import code_operators, superoperator_from
from dfs_control.solvers.exact.routes import Routes, Schedule
from dfs_control.solvers.exact.truncation import Truncation
from dfs_control.solvers.experiments import experiment_on
from dfs_control.solvers.shared.problem import Problem


def test_a_soft_pulse_on_a_broad_line():
    spin, noise = dfs.SpinSystem([0], t2=[1]), dfs.OUNoise(3e3, np.inf)
    sequence = hunt_bound.soft_pulse(np.pi, 0.01, 200) + dfs.Sequence([dfs.Rotation(np.pi / 2, np.pi / 2)])
    (amplitude,) = dfs.nmr_spectrum(spin, sequence, noise, tol=1e-3).amplitudes
    assert amplitude.real == pytest.approx(0.963098, abs=1e-5)


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_two_shallow_grids_do_not_hide_each_other(tol):
    pair = dfs.SpinSystem([1000, -1000], {(0, 1): 50}, "weak", t2=[1, 1])
    noise = [dfs.OUNoise(30, 1e-3), dfs.OUNoise(25, np.inf, [1, 0]), dfs.OUNoise(25, np.inf, [0, 1])]
    channel = dfs.average_channel(pair, dfs.Sequence([dfs.Delay(0.01)]), noise, dfs.pair_code(1), tol=tol)
    wanted = (1 + np.exp(-0.02 - (2 * np.pi * 25 * 0.01) ** 2)) / 2
    assert wanted == pytest.approx(0.541563, abs=1e-6)
    assert abs(channel.fidelity() - wanted) <= channel.error <= tol


def test_three_grids_that_agree_by_accident():
    pair, noise = dfs.SpinSystem([1000, -1000], {(0, 1): 50}, "weak", t2=[10, 10]), dfs.OUNoise(81.0894, np.inf, [1, 0])
    channel = dfs.average_channel(pair, dfs.Sequence([dfs.Delay(0.1)]), noise, dfs.pair_code(1), tol=1e-2)
    assert abs(channel.fidelity() - 0.5) <= channel.error <= 1e-2


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_holds_for_any_levels(seed):
    """Here nothing grows or is estimated: the levels are drawn at random, and the bound is compared with the truth."""
    random = np.random.default_rng([seed, 1])
    system, sequence, noise, _ = general.random_case(random, terms=2 + seed % 2, phase=random.uniform(0.1, 0.6))
    noise.append(dfs.ControlNoise("a", 0.004, 0.7))  # so that there is often a chain
    problem = Problem(*experiment_on(system, sequence, noise).as_it_stands())
    (oscillators,) = oscillators_by_axis(problem)
    terms, d = len(oscillators.sources), system.dimension
    drawn = random.multinomial(random.integers(1, 4), [1 / terms] * terms, size=random.integers(1, 12))
    levels = Levels(np.concatenate([np.eye(terms, dtype=int), drawn]))
    operators = code_operators(np.eye(d))
    truncation = Truncation(problem.dynamics, oscillators, operators, allowed=0)
    truncation.axis = axis_with(oscillators, levels)
    hierarchy = Hierarchy(problem.dynamics, [truncation.axis])
    routes = Routes(Schedule(problem, [oscillators.sources], 1e-9), hierarchy, len(operators))
    images, times, norms = Integrator(hierarchy, routes, operators, 1e-11).run(0, sampled=True)
    truncation.measure(times, norms[0])
    missed = np.linalg.norm(superoperator_from(images, d) - general.hierarchy(system, sequence, noise, 5), axis=0).max()
    assert truncation.error / 3000 < missed <= truncation.error


@pytest.mark.parametrize("tau_c", [1e-4, 0.1, np.inf])
def test_the_bound_is_sharp_for_a_free_decay(tau_c):
    """A bound that were too small by a factor of ten would fail here."""
    noise = dfs.OUNoise(0.03 / np.sqrt(min(1, 2 * tau_c)), tau_c)
    with hunt.hierarchy_only():
        channel = dfs.average_channel(dfs.SpinSystem([0]), dfs.Sequence([dfs.Delay(1)]), noise, tol=1e-3)
    missed = abs(channel.superoperator[1, 1] - np.exp(-dfs.theory.A(1, noise)))
    assert channel.error / 10 < missed <= channel.error


def test_a_spectrum_past_the_limit_is_refused_at_once():
    molecule = dfs.SpinSystem(np.arange(10) * 100, t2=[1] * 10)
    with pytest.raises(ValueError, match="limited to 8 spins"):
        dfs.nmr_spectrum(molecule, dfs.Sequence([dfs.Pulse(1e-5, 1e4)]))


@pytest.mark.parametrize("method", ["exact", "cumulant", "monte-carlo"])
@pytest.mark.parametrize("tau_c", [1e-30, 1e-3, np.inf])
@pytest.mark.parametrize("step", [dfs.Delay(1e-3), dfs.Pulse(1e-3, 1e3)], ids=["delay", "pulse"])
def test_noise_too_strong_for_any_digit_is_refused(step, tau_c, method):
    with pytest.raises(ValueError, match="radians"):
        dfs.average_channel(
            dfs.SpinSystem([0, 9], {(0, 1): 3}), dfs.Sequence([step]), dfs.OUNoise(1e30, tau_c), None, method
        )
