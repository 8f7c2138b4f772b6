"""A calibration never returns the end of its grid as the best without a word."""

import numpy as np
import pytest
from scipy.linalg import expm

import dfs_control as dfs
from dfs_control.design.rf.paper_gate import paper_gate

X90 = dfs.pauli_rotation("x", np.pi / 2)


def pulse_length(lengths_us):
    """At 10 kHz, a 90° pulse takes 25 µs."""
    return dfs.calibrate(dfs.SpinSystem([0]), lambda us: dfs.Sequence([dfs.Pulse(1e-6 * us, 1e4)]), lengths_us, X90)


@pytest.mark.parametrize(("lengths_us", "end"), [([10, 15, 20], 20), ([30, 35, 40], 30)])
def test_a_best_at_an_end_is_refused(lengths_us, end):
    with pytest.raises(ValueError, match=f"{end}, is at an end of those tried, {lengths_us[0]} to {lengths_us[-1]}"):
        pulse_length(lengths_us)


@pytest.mark.parametrize("lengths_us", [[10, 20, 26], [24, 40], [10, 25], [10, 25, 30]])
def test_a_best_inside_or_a_perfect_end_is_not(lengths_us):
    assert pulse_length(lengths_us) == pytest.approx(25, rel=1e-5)


def test_the_papers_gate_looks_past_the_end_of_its_grid():
    """With shifts 560 Hz apart, four cycles are best at over 1.2 times the nominal 10 ms."""
    x, y, z = (np.array(m) for m in ([[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]))
    shifts = 280 * np.pi * (np.kron(z, np.eye(2)) - np.kron(np.eye(2), z))
    hamiltonian = shifts + 25 * np.pi * sum(np.kron(p, p) for p in (x, y, z))
    opening = np.kron(*[expm(-0.25j * np.pi * y)] * 2)

    def fidelity(total):
        train = np.linalg.matrix_power(np.kron(x, x) @ expm(-1j * hamiltonian * total / 8), 8)
        return abs(np.vdot(X90, (opening.conj().T @ train @ opening)[1:3, 1:3])) ** 2

    right = max(np.linspace(0, 24e-3, 1201), key=fidelity)
    assert right > 12.2e-3
    gate = paper_gate(dfs.SpinSystem([280, -280], {(0, 1): 50}))
    assert gate.best_total(4) == pytest.approx(right, abs=2e-5)
