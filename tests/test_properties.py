"""What must hold for any sequence, on seeded random cases."""

import numpy as np
import pytest
from scipy.linalg import expm

import dfs_control as dfs
import reference as ref

METHODS = ["exact", "cumulant", "monte-carlo"]


@pytest.fixture(params=range(6))
def case(request):
    random = np.random.default_rng(request.param)
    spins = 1 + request.param % 3
    system, sequence = ref.random_system(random, spins), ref.random_sequence(random, spins)
    noise = dfs.OUNoise(0.03 / sequence.duration, 10 ** random.uniform(-5, 0), random.uniform(0, 1, spins))
    return system, sequence, noise, ref.random_code(random, spins, 2)


@pytest.mark.parametrize("method", METHODS)
def test_trace_preserving_and_completely_positive(case, method):
    channel = dfs.average_channel(*case, method, **({"trajectories": 20} if method == "monte-carlo" else {}))
    d = 2 ** case[0].spins
    blocks = channel.superoperator.reshape(d, d, 2, 2)
    assert np.allclose(np.einsum("aaji->ji", blocks), np.eye(2), atol=1e-9)
    choi = blocks.transpose(1, 3, 0, 2).reshape(2 * d, 2 * d)
    assert np.allclose(choi, choi.conj().T, atol=1e-12) and np.linalg.eigvalsh(choi).min() > -1e-7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_collective_noise_without_rf_leaves_the_code_alone(seed, method):
    case = (
        ref.random_system(np.random.default_rng(seed), 4),
        dfs.Sequence([dfs.Delay(5e-3)]),
        dfs.OUNoise(50, 10.0**-seed / 100),
    )
    assert dfs.average_channel(*case, dfs.pair_code(2), method).fidelity() == pytest.approx(1, abs=1e-9)


@pytest.mark.filterwarnings("ignore:.* more than tol=")
@pytest.mark.parametrize("method", METHODS[:2])
def test_a_step_split_in_two_gives_the_same_channel(case, method):
    def halves(step):
        if isinstance(step, dfs.Rotation):
            return [dfs.Rotation(step.angle / 2, step.phase, step.spins)] * 2
        step, early = step if isinstance(step, dfs.Pulse) else dfs.Pulse(step.duration, 0), 0.3 * step.duration
        late = step.phase + 2 * np.pi * step.offset_hz * early
        return [
            dfs.Pulse(t, step.amplitude_hz, p, step.offset_hz)
            for t, p in ((early, step.phase), (0, 1), (0.7 * step.duration, late))
        ]

    system, sequence, noise, code = case
    split = dfs.Sequence(half for step in sequence for half in halves(step))
    one, two = (dfs.average_channel(system, s, noise, code, method, tol=1e-8).superoperator for s in (sequence, split))
    assert np.abs(one - two).max() < 2e-8


@pytest.mark.parametrize("method", METHODS)
def test_vec_convention(case, method):
    system, sequence, _, code = case
    u = np.eye(2**system.spins)
    for h, duration, after in ref.segments(system, sequence):
        u = after @ expm(-1j * h * duration) @ u
    assert np.allclose(dfs.propagator(system, sequence), u, atol=1e-11)
    rho, w = np.array([[0.3, 1 + 2j], [-0.5j, 0.7]]), u @ code.isometry
    channel = dfs.average_channel(system, sequence, dfs.OUNoise(1e-7, 1e-3), code, method)
    assert np.allclose(channel.superoperator @ rho.ravel("F"), (w @ rho @ w.conj().T).ravel("F"), atol=1e-7)


def test_an_offset_is_a_phase_ramp():
    ramp = dfs.Sequence(dfs.Pulse(1e-7, 2e3, 0.4 + 2 * np.pi * 1500 * (i + 0.5) * 1e-7) for i in range(3000))
    assert np.allclose(
        dfs.propagator(ref.PAIR, ramp),
        dfs.propagator(ref.PAIR, dfs.Sequence([dfs.Pulse(3e-4, 2e3, 0.4, 1500)])),
        atol=1e-6,
    )


def test_interpolated_unitaries_equal_direct_ones():
    u = np.eye(16)
    for h, duration, _ in ref.segments(ref.ACID, ref.FOUR_SPIN):
        u = expm(-1j * h * duration) @ u
    assert np.abs(dfs.propagator(ref.ACID, ref.FOUR_SPIN) - u).max() < 1e-11


def test_leakage_curve_is_the_leakage_of_the_sequence_so_far(case):
    system, sequence, _, code = case
    first = dfs.Sequence([*sequence.steps, dfs.Pulse(1e-4, 3e3, 1, 900)])
    whole = dfs.Sequence([*sequence.steps, dfs.Pulse(3e-4, 3e3, 1, 900), dfs.Rotation(1)])
    early = dfs.Sequence([*sequence.steps, dfs.Pulse(2e-5, 3e3, 1, 900)])
    parts = whole, early, first  # sorting them is a permutation that is not its own inverse
    curve = dfs.leakage_curve(system, whole, code, [part.duration for part in parts])
    wanted = [dfs.average_channel(system, part, None, code).leakage() for part in parts]
    assert curve == pytest.approx(wanted, abs=1e-10)
