"""Undriven spins that flip: simulated where that is affordable, and bounded where it is not."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import dfs_control as dfs
import hunt_networks
import reference as ref
from dfs_control.nmr import other_nuclei
from dfs_control.nmr.neighbours import flipping_spins

CHH = dfs.SpinSystem([0, 500, -500], {(0, 1): 140, (1, 2): 12}, nuclei=["13C", "1H", "1H"])
CARBON = dfs.Code(np.eye(2))
RESONANT, DETUNED = dfs.decoupling.cpmg(200, 0.1), dfs.decoupling.cpmg(130, 0.1)
# A fluorine shifts one proton onto the other.
CLOSED_GAP = dfs.SpinSystem([0, 100, -100, 0], {(0, 1): 20, (1, 2): 12, (1, 3): 400}, nuclei=["C", "H", "H", "F"])
FLIPPING = {
    "a resonant train": (CHH, RESONANT, None),
    "a closed gap": (CLOSED_GAP, dfs.decoupling.cpmg(1, 0.1), None),
    "a short T2": (replace(CHH, t2=[np.inf, 2e-4, 2e-4]), dfs.decoupling.cpmg(2, 0.1), None),
    "noise on one proton": (CHH, dfs.decoupling.cpmg(2, 0.1), dfs.OUNoise(1000, 1e-4, [0, 1, 0])),
    "T1": (replace(CHH, t1=[np.inf, 2, 5]), dfs.decoupling.cpmg(2, 0.1), None),
}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def only_pairs_are_affordable(monkeypatch):
    monkeypatch.setattr("dfs_control.nmr.experiment.with_flipping_spins", lambda part, *_: part)


def on_the_whole(system, sequence, noise):
    """With a code on every spin, none is left static."""
    return dfs.average_channel(
        system, sequence, noise, dfs.Code(np.eye(2**system.spins), gauge=2 ** (system.spins - 1))
    )


def test_a_train_resonant_with_a_flip_flop():
    channel = dfs.average_channel(CHH, RESONANT, None, CARBON)
    assert 1 - channel.fidelity() == pytest.approx(1.394e-2, abs=1e-5)
    assert 1 - dfs.gate_fidelity(CHH, RESONANT, np.eye(2), code=CARBON) == pytest.approx(1.394e-2, abs=1e-5)
    sampled = dfs.average_channel(CHH, RESONANT, dfs.OUNoise(1, 1e-2), CARBON, "monte-carlo", trajectories=20)
    assert 1 - sampled.fidelity() == pytest.approx(1.394e-2, abs=1e-4) and sampled.fidelity_error(np.eye(2)) < 1e-4


@pytest.mark.parametrize("name", FLIPPING)
def test_flips_are_simulated(name):
    wanted = on_the_whole(*FLIPPING[name]).fidelity()
    assert (
        dfs.average_channel(*FLIPPING[name], CARBON).fidelity() == pytest.approx(wanted, abs=2e-6) and wanted < 1 - 1e-6
    )


@pytest.mark.parametrize("sequence_counts", [True, False])
@pytest.mark.parametrize("name", FLIPPING)
def test_flips_that_are_not_simulated_are_in_the_error(name, sequence_counts, only_pairs_are_affordable, monkeypatch):
    missed = 1 - on_the_whole(*FLIPPING[name]).fidelity()
    if not sequence_counts:
        monkeypatch.setattr(other_nuclei, "_if_affordable", lambda *_: None)
    with pytest.warns(dfs.AccuracyWarning, match="taken to be static"):
        static = dfs.average_channel(*FLIPPING[name], CARBON)
    assert static.fidelity() == pytest.approx(1) and missed <= static.error


def test_the_bound_knows_the_sequence(only_pairs_are_affordable):
    resonant, detuned = (dfs.average_channel(CHH, train, None, CARBON, tol=0.5).error for train in (RESONANT, DETUNED))
    assert detuned < resonant / 100


def test_the_static_shifts_keep_every_digit():
    pair, wait = dfs.SpinSystem([0, 0], {(0, 1): np.pi}, nuclei=["C", "H"]), dfs.Sequence([dfs.Delay(100)])
    channel = dfs.average_channel(pair, wait, None, CARBON)
    assert abs(channel.superoperator[1, 1] - np.cos(100 * np.pi**2)) <= channel.error


def test_a_methyl_group_is_static_until_it_has_a_t1():
    couplings = {(0, k): 125 for k in (1, 2, 3)} | {(1, 2): -14, (1, 3): -14, (2, 3): -14}
    methyl = dfs.SpinSystem([0, 0, 0, 0, 900], couplings, nuclei=["C", "H", "H", "H", "H"])
    assert flipping_spins(methyl) == [] and flipping_spins(replace(methyl, t1=[1] * 5)) == [1, 2, 3]


@pytest.mark.parametrize("relaxes", [False, True])
def test_a_spin_that_touches_nothing_changes_nothing(relaxes):
    couplings = {(0, 1): 50, (0, 2): 150, (1, 3): 130, (2, 3): 15}
    five = dfs.SpinSystem([800, -600, 400, -400, 0], couplings, nuclei=["C", "C", "H", "H", "H"])
    five, wait = replace(five, t1=[2] * 5 if relaxes else None), dfs.Sequence([dfs.Delay(2e-3)])
    without, with_it = (dfs.average_channel(s, wait, None, dfs.pair_code(1, s)) for s in (five.select(range(4)), five))
    assert with_it.fidelity() == pytest.approx(without.fidelity(), abs=2e-6) and with_it.fidelity() < 0.9
    assert with_it.leakage() == pytest.approx(without.leakage(), abs=2e-6)


THROUGH_A_THIRD = dfs.SpinSystem(
    [0, 0, 600, 0, 3000, 3400, 3800, 4200, 4600],
    {(0, 1): 1, (1, 2): 12, (2, 3): 12, (2, 4): 0.5} | {(k, k + 1): 7 for k in range(4, 8)},
    nuclei=["C"] + ["H"] * 8,
)
SECOND = dfs.Sequence([dfs.Delay(1)])


def test_two_protons_exchange_through_a_third():
    """The reference is the carbon's coherence, from the protons' evolution with the carbon up and with it down."""
    protons = ref.internal(THROUGH_A_THIRD.select(range(1, 9)))
    up, down = (expm(-1j * (protons + sign * np.pi * ref.on(0, ref.SZ, 8) / 2)) for sign in (1, -1))
    wanted = (1 + np.trace(up @ down.conj().T).real / 256) / 2
    assert wanted == pytest.approx(0.02817, abs=5e-6)
    channel = dfs.average_channel(THROUGH_A_THIRD, SECOND, None, CARBON)
    assert abs(channel.fidelity() - wanted) <= channel.error <= 1e-6
    assert dfs.gate_fidelity(THROUGH_A_THIRD, SECOND, np.eye(2), code=CARBON) == pytest.approx(wanted, abs=1e-9)
    with pytest.warns(dfs.AccuracyWarning, match="taken to be static"):  # with noise, nine spins are too many
        static = dfs.average_channel(THROUGH_A_THIRD, SECOND, dfs.OUNoise(1e-3, 1e-3), CARBON)
    assert abs(static.fidelity() - wanted) <= static.error


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_holds_on_random_networks(seed):
    assert hunt_networks.draw(seed) <= 1


def test_a_nucleus_of_negative_gamma_against_the_laboratory_frame():
    """Two protons and ¹⁵N, with H = -γ B (1 + δ) S_z + 2πJ S·S and a linear coil. Only the field is scaled down."""
    carriers_hz = np.array([4e5, 4e5, 4e5 * -0.10136767])  # γB/2π, with its sign
    shifts_hz, couplings_hz = np.array([150, -90, 40]), {(0, 1): 12, (0, 2): -92, (1, 2): 25}
    molecule = dfs.SpinSystem(shifts_hz, couplings_hz, nuclei=["1H", "1H", "15N"])
    x, z = (np.array([dfs.spin_operator(axis, k, 3) for k in range(3)]) for axis in "xz")
    static_hz = np.tensordot(-carriers_hz - np.sign(carriers_hz) * shifts_hz, z, 1)
    static_hz = static_hz + sum(hz * dfs.exchange(a, b, 3) for (a, b), hz in couplings_hz.items())

    duration, steps = 0.01, 80_000
    times = (np.arange(steps) + 0.5) * duration / steps
    coils_hz = 2 * np.array([100, 100, 60]) * np.cos(2 * np.pi * np.outer(times, carriers_hz))
    half = expm(-1j * np.pi * static_hz * duration / steps)
    _, vectors = np.linalg.eigh(np.tensordot([1, 2, 4], x, 1))
    spin_x = np.einsum("ai,kab,bi->ki", vectors.conj(), x, vectors).real
    kicks = vectors * np.exp(-2j * np.pi * duration / steps * coils_hz @ spin_x)[:, None] @ vectors.conj().T
    unitary = functools.reduce(lambda so_far, step: step @ so_far, half @ kicks @ half)
    rotating = expm(-2j * np.pi * duration * np.tensordot(carriers_hz, z, 1)) @ unitary

    mirror = dfs.pauli("xxi")  # we count towards higher ppm, which turns each nucleus of positive γ over
    drive = dfs.Sequence([dfs.Drive(duration, {"1H.x": 100, "15N.x": 60})])
    assert dfs.gate_fidelity(molecule.to_system(), drive, mirror @ rotating @ mirror) > 0.999
