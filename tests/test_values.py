"""Values are immutable, and bad ones are refused where they are built."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest

import dfs_control as dfs
from reference import ACID, NOISE, PAIR, TWO_SPIN, internal, random_system

NAN, INF = float("nan"), float("inf")
EMPTY = dfs.Sequence([])


def channel(**options):
    return dfs.average_channel(PAIR, TWO_SPIN, NOISE, dfs.pair_code(1), **options)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        *[(lambda t=t: dfs.Delay(t), "duration") for t in (NAN, INF, -1e-9, "1", None, True, 1j, 10**400)],
        (lambda: dfs.Pulse(NAN, 1), "duration"),
        (lambda: dfs.Pulse(1, -1), "amplitude_hz"),
        (lambda: dfs.Pulse(1, 1, INF), "phase"),
        (lambda: dfs.Pulse(1, 1, 0, NAN), "offset_hz"),
        (lambda: dfs.Rotation(NAN), "angle"),
        *[(lambda s=s: dfs.Rotation(1, 0, s), "spins") for s in ([-1], [0, 0], [], 1, [0.5])],
        (lambda: dfs.Rotation(1, 0, [0]).hard(1e3), "design_smp"),
        (lambda: dfs.Sequence([1e-3]), r"steps\[0\]"),
        (lambda: TWO_SPIN * 10**9, "at most"),
        (lambda: dfs.carr_purcell(0, 1), "n must"),
        (lambda: dfs.carr_purcell(1.5, 1), "n must"),
        (lambda: dfs.time_suspension(1, -1), "tau"),
        *[(lambda t=t: dfs.OUNoise(1, t), "tau_c") for t in (0, -1, NAN, -INF, 1e-320)],
        (lambda: dfs.OUNoise(-1, 1), "rms_hz"),
        (lambda: dfs.OUNoise(1, 1, [1, NAN]), r"weights\[1\]"),
        (lambda: dfs.SpinSystem([]), "number of spins"),
        (lambda: dfs.SpinSystem([0] * 65), "1 to 64"),
        (lambda: dfs.SpinSystem([0, NAN]), r"shifts_hz\[1\]"),
        (lambda: dfs.SpinSystem([0, 1], {(0, 2): 1}), "from 0 to 1"),
        (lambda: dfs.SpinSystem([0, 1], {(1, 1): 1}), "itself"),
        (lambda: dfs.SpinSystem([0, 1], {(0, 1): 1, (1, 0): 2}), "two values"),
        (lambda: dfs.SpinSystem([0, 1], coupling="strong"), "'isotropic', 'weak'"),
        (lambda: dfs.SpinSystem([0, 1], labels=["a", "A"]), "different"),
        (lambda: dfs.Code([[1, 1], [0, 1]]), "isometry"),
        (lambda: dfs.Code(np.eye(1025, 2)), "rows"),
        (lambda: dfs.Code([[NAN], [0]]), "finite"),
        (lambda: dfs.Code(np.eye(4)[:2]), "more columns"),
        (lambda: dfs.pair_code(0), "pairs"),
        (lambda: dfs.pair_code([("C1", "C9"), ("C3", "C4")], ACID), "unknown spin label 'C9'"),
        (lambda: dfs.pair_code([("C1", "C2"), ("C2", "C4")], ACID), "once"),
        (lambda: dfs.propagator(PAIR, dfs.Sequence([dfs.Rotation(1, 0, [2])])), "spin 2, which is out of range"),
        (lambda: dfs.average_channel(PAIR, EMPTY, dfs.OUNoise(0, 1, [1, 1, 1])), "3 weights"),
        (lambda: dfs.average_channel(PAIR, EMPTY, NOISE, dfs.pair_code(2)), "4 spins"),
        (lambda: dfs.average_channel(PAIR, [dfs.Delay(1)], NOISE), "Sequence"),
        (lambda: dfs.average_channel(PAIR, EMPTY, 30), "OUNoise"),
        (lambda: channel(method="heom"), "'exact'"),
        (lambda: channel(tol=0), "tol"),
        (lambda: channel(method="monte-carlo", trajectories=1), "trajectories"),
        (lambda: channel(rf_scales={-1: 1}), "rf_scales"),
        (lambda: channel(rf_scales={1: 0}), "positive weight"),
        (lambda: channel().fidelity(np.eye(4)), r"shape \(2, 2\)"),
        (lambda: channel().fidelity([[1, 0], [0, 0.5]]), "unitary"),
        (lambda: dfs.leakage_curve(PAIR, TWO_SPIN, dfs.pair_code(1), [1.0]), "times"),
        (lambda: dfs.shipped_sequence("../molecules/two-spin"), "crotonic-acid/cz"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize("value", [ACID, NOISE, TWO_SPIN, dfs.pair_code(2), dfs.Rotation(1, 0, [1, 0])])
def test_values_are_frozen_hashable_and_picklable(value):
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(value, dataclasses.fields(value)[0].name, None)
    assert {pickle.loads(pickle.dumps(value))} == {value}


def test_values_do_not_share_memory_with_their_arguments():
    couplings, isometry = {(0, 1): 5}, np.eye(2, dtype=complex)
    system, code = dfs.SpinSystem([0, 1], couplings), dfs.Code(isometry)
    couplings[0, 1], isometry[0, 0] = 6, 0
    assert system.couplings_hz == {(0, 1): 5} and code.isometry[0, 0] == 1
    assert not code.isometry.flags.writeable and not system.hamiltonian.flags.writeable


@pytest.mark.parametrize("seed", range(6))
def test_hamiltonian_is_the_sum_of_paulis(seed):
    system = random_system(np.random.default_rng(seed), 1 + seed % 4)
    assert np.allclose(system.hamiltonian, internal(system))


def test_pairs_by_label_equal_a_reordered_molecule():
    sequence, code = dfs.Sequence([dfs.Pulse(1e-3, 5e3)]), dfs.pair_code([("c3", "C1"), ("C4", "C2")], ACID).isometry
    plain, reordered = dfs.pair_code(2).isometry, ACID.select(["C3", "C1", "C4", "C2"])
    assert np.allclose(
        code.T @ dfs.propagator(ACID, sequence) @ code, plain.T @ dfs.propagator(reordered, sequence) @ plain
    )


def test_import_is_light():
    script = "import sys, dfs_control; print(*{'matplotlib', 'sympy', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
