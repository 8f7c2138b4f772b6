"""Dots, ions and dual rails. The values are from a plain sparse hierarchy at two depths, or from a closed form."""

import numpy as np
import pytest
from scipy.linalg import expm

import dfs_control as dfs
import general
import platforms
from dfs_control.solvers.experiments import experiment_on
from platforms import RAIL_CODE, RAIL_DETUNING, nz1, rails


@pytest.mark.parametrize(
    ("noise", "error", "leakage"),
    [
        ({}, 1.149843e-3, 1.572208e-5),
        ({"charge": [(0.05, 1e-7)], "field": [(8e5, 1e-6)]}, 4.411942e-2, 2.061334e-3),
        (platforms.TWENTY_TERMS, 1.095335e-3, 8.71924e-5),
    ],
)
def test_nz1(noise, error, leakage):
    channel = dfs.average_channel(*nz1(2, **noise))
    assert (1 - channel.fidelity(np.eye(2)), channel.leakage()) == pytest.approx((error, leakage), abs=2e-8)
    assert channel.error <= 1e-6


def test_a_thousand_cycles_of_nz1():
    """The reference raises the cycle's matrix to the power, with three quanta in all and only weak noise."""
    dots, cycle, _, code = nz1(1)
    noise = platforms.dot_noise(["J01", "J12"], 1, [(0.002, 1e-7)], [])
    noise.append(dfs.OUNoise(8e4, 1e-6, operator=dfs.spin_operator("z", 0, 3)))
    sector = np.ix_([1, 2, 4], [1, 2, 4])  # one spin down; the sector with two down is its mirror image
    ladder, matrix = general.Ladder([term.tau_c for term in noise], 4), 1
    for step in cycle.steps[:4]:
        driven = [
            2 * np.pi * getattr(step, "amplitudes_hz", {}).get(n, 0) * c[sector] for n, c in dots.controls.items()
        ]
        operators = [0.002 * driven[0], 0.002 * driven[1], 2 * np.pi * 8e4 * noise[2].operator[sector]]
        matrix = np.dot(expm(ladder.generator(sum(driven), operators, []).toarray() * step.duration), matrix)
    states = code.isometry[[1, 2, 4], ::2]
    logical = np.kron(states.conj(), states)
    wanted = np.vdot(logical, np.linalg.matrix_power(matrix, 3000)[:9, :9] @ logical).real / 4
    channel = dfs.average_channel(dots, cycle * 1000, noise, code)
    assert abs(channel.fidelity(np.eye(2)) - wanted) <= channel.error <= 1e-6 and wanted < 0.99


def test_the_best_x90_of_three_exchange_pulses():
    """Each pulse is at 100 MHz. Of all such triples that make the gate, this is the one with the least error."""
    from scipy.optimize import least_squares

    dots, code, x90 = platforms.dots(3), dfs.noiseless_subsystem(), dfs.pauli_rotation("x", np.pi / 2)
    noise = platforms.dot_noise(dots.controls, 3, [(0.01, 1e-5)], [(1e5, 1e-4)])
    states, errors = code.isometry[:, ::2], {}
    for names in (("J01", "J12", "J01"), ("J12", "J01", "J12")):
        logical = [states.conj().T @ dots.controls[name] @ states for name in names]

        def miss(turns, logical=logical):
            u = np.linalg.multi_dot(
                [x90.conj().T, *(expm(-2j * np.pi * t * h) for t, h in zip(turns[::-1], logical, strict=True))]
            )
            return np.array([u[0, 1], u[0, 0] - u[1, 1]]).view(float)

        for start in np.random.default_rng(0).random((12, 3)):
            fit = least_squares(miss, start, xtol=1e-14)
            if fit.cost < 1e-16:
                pulses = dfs.Sequence(dfs.Drive(t % 1 / 1e8, {name: 1e8}) for t, name in zip(fit.x, names, strict=True))
                errors.setdefault((names, *(fit.x % 1).round(4)), pulses)
    least = min(1 - dfs.average_channel(dots, pulses, noise, code).fidelity(x90) for pulses in errors.values())
    assert len(errors) == 4 and least == pytest.approx(9.8e-5, abs=1e-6)


def test_the_cnot_of_fong_and_wandzura():
    dots, sequence, noise, code = platforms.six_dots()
    gate = platforms.CONTROLLED_MINUS_X
    assert dfs.gate_fidelity(dots, sequence, gate, code=code) == pytest.approx(1, abs=1e-13)
    cnot, _ = platforms.fong_wandzura(cnot=True)
    assert dfs.gate_fidelity(dots, cnot, np.eye(4)[[0, 1, 3, 2]], code=code) == pytest.approx(1, abs=1e-13)
    static = sum(dfs.filter_function(dots, sequence, 0, code, control=term.control) for term in noise[:4])
    assert static == pytest.approx(66.36, abs=0.005)
    channel = dfs.average_channel(dots, sequence, noise, code, tol=1e-4)
    assert (1 - channel.fidelity(gate), channel.leakage()) == pytest.approx((2.3664e-3, 1.158e-3), abs=5e-7)


@pytest.mark.parametrize(
    ("loops", "heating", "error"), [(1, 0, 3.35414e-3), (4, 0, 2.72195e-3), (16, 0, 9.0310e-4), (1, 50, 8.3233e-3)]
)
def test_the_molmer_sorensen_gate(loops, heating, error):
    channel = dfs.average_channel(*platforms.ions(loops, heating))
    assert 1 - channel.fidelity(dfs.pauli_rotation("x", -np.pi / 2)) == pytest.approx(error, abs=5e-8)


@pytest.mark.parametrize("frequency_hz", [0, 5e9])
def test_dual_rails_at_rest(frequency_hz):
    noise, rest = dfs.OUNoise(1e6, 1e-5, operator=RAIL_DETUNING), dfs.Sequence([dfs.Delay(1e-5)])
    channel = dfs.average_channel(rails(frequency_hz=frequency_hz), rest, noise, RAIL_CODE)
    assert (1 - channel.fidelity(), channel.leakage()) == pytest.approx((0.3510238, 0.3407593), abs=1e-7)
    assert 1 - channel.fidelity(postselect=True) == pytest.approx(1.5570e-2, abs=5e-7)
    assert channel.error < channel.fidelity_error(postselect=True) < 1e-5


def test_the_rails_protection_is_of_second_order_which_a_filter_function_misses():
    rest, s, g = dfs.Sequence([dfs.Delay(2e-5)]), 2 * np.pi * 1e6, 2 * np.pi * 90e6
    channel = dfs.average_channel(rails(()), rest, dfs.OUNoise(1e6, np.inf, operator=RAIL_DETUNING), RAIL_CODE)
    coherence = (1 - 1j * s**2 * rest.duration / (2 * g)) ** -0.5
    assert 1 - channel.fidelity() == pytest.approx(6.81019e-2, abs=1e-7)
    assert 1 - channel.fidelity() == pytest.approx((1 - coherence.real) / 2, abs=2e-5)
    assert s**2 * dfs.filter_function(rails(()), rest, 0, RAIL_CODE, operator=RAIL_DETUNING) < 1e-4


def test_rails_that_have_long_decayed():
    rest, noise = dfs.Sequence([dfs.Delay(2e-3)]), dfs.OUNoise(1e5, 1e-6, operator=RAIL_DETUNING)
    channel = dfs.average_channel(rails(), rest, noise, RAIL_CODE)
    assert channel.leakage() == pytest.approx(1, abs=1e-6) and channel.error <= 1e-6
    with pytest.raises(ValueError, match="nothing is left to postselect"):
        channel.fidelity(postselect=True)


def test_only_the_states_that_the_code_reaches_are_simulated():
    for case, sectors in ((nz1(1), [3, 3]), (platforms.six_dots(), [15, 15, 20])):
        dynamics, _ = experiment_on(*case).as_it_stands()
        assert sorted(np.unique(dynamics.sectors, return_counts=True)[1]) == sectors


def test_nine_dots_with_one_spin_down_are_nine_states():
    """The whole space is past the exact method's limit."""
    one_down = 1 << np.arange(9)[::-1]
    controls = {"J": dfs.exchange(0, 1, 9) + dfs.exchange(1, 2, 9) + dfs.exchange(2, 8, 9)}
    z = dfs.spin_operator("z", 1, 9)
    sequence, code = dfs.Sequence([dfs.Drive(1e-8, {"J": 4e7})]), np.eye(512)[:, one_down[:2]]
    large = dfs.System(1e10 * sum(dfs.spin_operator("z", k, 9) for k in range(9)), controls)
    channel = dfs.average_channel(large, sequence, dfs.OUNoise(5e6, 1e-8, operator=z), dfs.Code(code))
    among = np.ix_(one_down, one_down)
    small = dfs.System(np.zeros((9, 9)), {"J": controls["J"][among]})
    wanted = general.hierarchy(small, sequence, [dfs.OUNoise(5e6, 1e-8, operator=z[among])], 6)
    images = channel.superoperator.reshape(512, 512, 4)[among].reshape(81, 4)
    assert np.abs(images - general.on_code(wanted, dfs.Code(code[one_down]))).max() <= channel.error <= 1e-6
