"""The cumulant and Monte Carlo methods know their own errors."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest

import dfs_control as dfs
import hunt
import reference as ref
from reference import ACID, FOUR_SPIN, NOISE, PAIR, TWO_SPIN


@pytest.mark.parametrize("seed", range(14))
def test_cumulant_is_the_second_order_of_the_exact_channel(seed):
    random = np.random.default_rng(seed)
    system, sequence = ref.random_system(random, 2), ref.random_sequence(random, 2)
    tau_c = sequence.duration * 10 ** (seed / 2 - 4)
    rms_hz = 0.02 / np.sqrt(sequence.duration * min(sequence.duration, tau_c)) / (2 * np.pi)
    noises = [dfs.OUNoise(rms_hz, tau_c, [1, -0.3])] + [dfs.OUNoise(rms_hz, 2 * tau_c)] * (seed % 2)
    truth, free = ref.hierarchy(system, sequence, noises, 3), dfs.average_channel(system, sequence, None).superoperator
    channel = dfs.average_channel(system, sequence, noises, method="cumulant")
    assert np.abs(channel.superoperator - truth).max() < 2e-3 * np.abs(truth - free).max()


def test_cumulant_has_the_coherent_shift():
    # Static noise under a spin lock of frequency w lengthens it to √(w² + ω²), so by Ω²/2w on average.
    spin, lock = dfs.SpinSystem([0]), dfs.Sequence([dfs.Pulse(0.01, 1e3)])
    channel = dfs.average_channel(spin, lock, dfs.OUNoise(10, 1e6), method="cumulant")
    turned = np.trace(dfs.pauli("z") @ channel.apply(dfs.pauli("y"))).real / 2
    assert turned == pytest.approx(2 * np.pi * 10**2 / (2 * 1e3) * 0.01, rel=1e-3)


@pytest.mark.parametrize("seed", range(30))
def test_cumulant_error_is_not_optimistic(seed):
    random = np.random.default_rng(100 + seed)
    system, sequence = ref.random_system(random, 2), ref.random_sequence(random, 2)
    noise = dfs.OUNoise(
        10 ** random.uniform(-1.5, 0) / sequence.duration, sequence.duration * 10 ** random.uniform(-2, 2)
    )
    code = [None, dfs.pair_code(1), ref.random_code(random, 2, 2)][seed % 3]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        channel = dfs.average_channel(system, sequence, noise, code, "cumulant")
    missed = abs(channel.fidelity() - dfs.average_channel(system, sequence, noise, code).fidelity())
    assert missed <= channel.error + 1e-6
    assert caught or missed < 0.01


def test_cumulant_warns_outside_its_range():
    with pytest.warns(dfs.AccuracyWarning, match="too strong"):
        dfs.average_channel(PAIR, dfs.Sequence([dfs.Pulse(2e-3, 1e3)]), dfs.OUNoise(500, 1e-2), method="cumulant")


@pytest.mark.parametrize("measured", [True, False])
def test_cumulant_error_holds_where_higher_orders_add_up_cycle_by_cycle(measured):
    case = dfs.SpinSystem([0]), dfs.decoupling.xy8(8000, 0.8, amplitude_hz=1e4), dfs.OUNoise(300, 1e30)
    verdict = "is too strong" if measured else "may be too strong"
    with pytest.warns(dfs.AccuracyWarning, match=verdict), nullcontext() if measured else hunt.no_time_to_measure():
        channel = dfs.average_channel(*case, method="cumulant")
    assert 1 - channel.fidelity() < 1e-9 and 7.6e-3 < channel.error <= (0.05 if measured else 1)
    assert 1 - dfs.average_channel(*case).fidelity() == pytest.approx(7.6e-3, abs=5e-5)


THREE_CARBONS = dfs.SpinSystem(
    ACID.shifts_hz[:3], {pair: hz for pair, hz in ACID.couplings_hz.items() if 3 not in pair}
)


@pytest.mark.parametrize(("system", "code"), [(THREE_CARBONS, None), (ACID, dfs.pair_code(2))])
def test_cumulant_error_is_sharp(system, code):
    channel, truth = (dfs.average_channel(system, FOUR_SPIN, NOISE, code, method) for method in ("cumulant", "exact"))
    assert 1 < channel.error / np.abs(channel.superoperator - truth.superoperator).max() < 3


def test_cumulant_on_five_spins():
    random = np.random.default_rng(1)
    case = (
        ref.random_system(random, 5),
        dfs.Sequence([dfs.Pulse(2e-4, 2e3), dfs.Delay(1e-4)]),
        dfs.OUNoise(10, 1e-3),
        ref.random_code(random, 5, 2),
    )
    assert (
        np.abs(dfs.average_channel(*case, "cumulant").superoperator - dfs.average_channel(*case).superoperator).max()
        < 1e-6
    )


@pytest.mark.parametrize(
    ("system", "sequence", "fidelity"), [(PAIR, TWO_SPIN, 0.95196821), (ACID, FOUR_SPIN, 0.99262052)]
)
def test_benchmark_values(system, sequence, fidelity):
    case = system, sequence, NOISE, dfs.pair_code(system.spins // 2)
    assert dfs.average_channel(*case, "cumulant").fidelity() == pytest.approx(fidelity, abs=5e-6)
    sampled = dfs.average_channel(*case, "monte-carlo", trajectories=1000, seed=3)
    assert abs(sampled.fidelity() - fidelity) < 4 * sampled.error < 0.01


@pytest.mark.parametrize(
    ("sequence", "noise", "options"),
    [
        (dfs.Sequence([dfs.Pulse(5e-4, 3e3, 0.2, 800), dfs.Delay(3e-4)]), dfs.OUNoise(2000, 1e-7, [1, 0.2]), {}),
        (dfs.Sequence([dfs.Pulse(3e-4, 5e3), dfs.Pulse(3e-4, 5e3, np.pi)]), dfs.OUNoise(50, 1e3), {}),
        (dfs.carr_purcell(1, 1e-3, amplitude_hz=1e4), NOISE, {"rf_scales": {0.8: 1, 1.1: 2}}),
    ],
    ids=["white", "static echo", "uneven RF"],
)
def test_monte_carlo_scatters_by_its_standard_error(sequence, noise, options):
    case, gate = (PAIR, sequence, noise, dfs.pair_code(1)), dfs.pauli_rotation("x", 1.0)
    truth = dfs.average_channel(*case, **options)
    runs = [dfs.average_channel(*case, "monte-carlo", trajectories=300, seed=seed, **options) for seed in range(30)]
    for target in (None, gate):
        scores = [(run.fidelity(target) - truth.fidelity(target)) / run.fidelity_error(target) for run in runs]
        assert abs(np.mean(scores)) < 0.8 and 0.6 < np.std(scores) < 1.5


def test_monte_carlo_bias_stays_under_a_small_standard_error():
    case = dfs.SpinSystem([300]), dfs.Sequence([dfs.Pulse(3e-4, 3e3)]), dfs.OUNoise(100, 1.0)
    sampled = dfs.average_channel(*case, method="monte-carlo", trajectories=100_000)
    assert abs(sampled.fidelity() - dfs.average_channel(*case, tol=1e-9).fidelity()) < 3 * sampled.error


def test_monte_carlo_is_seeded():
    a, b, c = (
        dfs.average_channel(PAIR, TWO_SPIN, NOISE, method="monte-carlo", trajectories=9, seed=s) for s in (1, 1, 2)
    )
    assert np.array_equal(a.superoperator, b.superoperator) and a.fidelity() != c.fidelity()
