"""Pairs with a singlet lifetime, and the sequences that reach a singlet."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dfs_control as dfs
from dfs_control import Delay, Rotation, Sequence, preparations
from dfs_control.workbench.study.storage import encoded_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NEAR = dfs.SpinSystem([3, -3], {(0, 1): 55}, labels=["Ca", "Cb"], t1=[5, 5], t2=[5, 5], singlet_times={(0, 1): 100})
IDEAL = dfs.SpinSystem([3, -3], {(0, 1): 55})
SINGLET = np.array([0, 1, -1, 0]) / np.sqrt(2)
ORDER = np.outer(SINGLET, SINGLET) - np.eye(4) / 4
X, Y, Z = ((dfs.pauli(axis + "i") + dfs.pauli("i" + axis)) / 2 for axis in "xyz")


def lifetime(system, operator, times):
    states = dfs.evolve(system, Sequence([Delay(times[1])]), None, Z + operator, times) - Z  # Z is the equilibrium
    early, late = np.einsum("ab,tba->t", operator, states)
    return (times[1] - times[0]) / np.log(early.real / late.real)


@pytest.mark.parametrize(("t2", "singlet"), [(5, 100), (None, 100), (5, 2.5), (5, np.inf), (4, 9), (6, 7), (2, 3)])
def test_all_three_lifetimes_come_out_as_given(t2, singlet):
    pair = replace(NEAR, shifts_hz=[0, 0], t2=t2 and [t2, t2], singlet_times={("Cb", "Ca"): singlet})
    assert lifetime(pair, Z, [0, 3]) == pytest.approx(5, rel=1e-5)
    assert lifetime(pair, X, [0, 3]) == pytest.approx(t2 or 5, rel=1e-5)
    if singlet == np.inf:
        assert np.allclose(dfs.evolve(pair, Sequence([Delay(100)]), None, Z + ORDER), Z + ORDER)
    else:
        assert lifetime(pair, ORDER, [60, 61] if singlet > 2.5 else [0, 3]) == pytest.approx(
            singlet, rel=1e-3
        )  # where T₂ ≠ T₁, a faster mode must die out first


def test_the_dipolar_part_has_solomons_rates():
    """In extreme narrowing W₀ : W₁ : W₂ = 2 : 3 : 12, so the cross-relaxation is half a spin's own rate."""
    pair = replace(NEAR, couplings_hz={}, singlet_times={(0, 1): np.inf})
    state = dfs.evolve(pair, Sequence([Delay(2)]), None, Z + dfs.pauli("zi") / 4) - Z
    own, other = (np.trace(state @ dfs.pauli(word)).real for word in ("zi", "iz"))
    assert (own + other, own - other) == pytest.approx((np.exp(-2 / 5), np.exp(-2 / 15)))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"singlet_times": {(0, 1): 1}}, "lives at least 2.5 s"),
        ({"t2": [1, 1]}, "lives at most .* give that field as noise"),
        ({"t1": [5, 4], "t2": None}, "lives at most 20 s"),
        ({"t1": None}, "needs T1"),
        ({"nuclei": ["1H", "13C"]}, "each of one nucleus"),
        ({"singlet_times": {(0, 1): -1}}, "singlet_times"),
        ({"singlet_times": {(0, 2): 9}}, "singlet_times"),
    ],
)
def test_lifetimes_that_cannot_hold_together_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        replace(NEAR, **changes)


def test_a_molecule_and_its_matrices_agree_under_pulses_and_noise():
    pair = replace(NEAR, t1=[0.05, 0.05], t2=[0.048, 0.048], singlet_times={(0, 1): 0.2})
    noise = [dfs.OUNoise(20, 1e-2), dfs.OUNoise(5, 1e-3, weights=[1, 0])]
    pulses = Sequence([dfs.Pulse(0.01, 55, 0.4), Delay(0.01)])
    drives = Sequence([dfs.Drive(0.01, {"rf.x": 55 * np.cos(0.4), "rf.y": 55 * np.sin(0.4)}), Delay(0.01)])
    ours = dfs.average_channel(pair, pulses, noise).superoperator
    assert np.abs(ours - dfs.average_channel(pair.to_system(), drives, noise).superoperator).max() < 2e-6


def test_inversion_recovery_of_a_pair():
    lines = dfs.nmr_spectrum(NEAR, Sequence([Rotation(np.pi), Delay(2), Rotation(np.pi / 2, np.pi / 2)]))
    assert lines.amplitudes.sum() == pytest.approx(2 - 4 * np.exp(-2 / 5), abs=1e-6)


@pytest.mark.parametrize("pair", [IDEAL, dfs.SpinSystem([44, 50], {(0, 1): -55})], ids=["", "negative J off resonance"])
def test_slic_and_m2s_reach_their_known_shares(pair):
    slic = preparations.slic(pair)
    m2s = preparations.m2s(pair)
    assert slic.duration == pytest.approx(0.11785, abs=1e-5) and sum(step.kind == "delay" for step in m2s) == 43
    for sequence, share in ((slic, 0.999160), (m2s, 0.963100)):
        assert SINGLET @ dfs.evolve(pair, sequence, None, Z) @ SINGLET == pytest.approx(share, abs=1e-6)


@pytest.mark.parametrize("apart_hz", [20, 30, 50])
def test_m2s_is_refused_where_it_would_miss_the_singlet_and_slic_does_not(apart_hz):
    pair = replace(IDEAL, shifts_hz=[apart_hz, 0])
    with pytest.raises(ValueError, match="reach only .* use slic"):
        preparations.m2s(pair)
    assert (SINGLET @ dfs.evolve(pair, preparations.slic(pair), None, Z) @ SINGLET).real > 0.93


def test_two_thirds_of_the_magnetisation_can_come_back():
    for there, back, share in [
        (preparations.slic(IDEAL), preparations.slic(IDEAL, reverse=True), 0.999160),
        (preparations.m2s(IDEAL), preparations.s2m(IDEAL), 0.963100),
    ]:
        stored = SINGLET @ dfs.evolve(IDEAL, there, None, Z) @ SINGLET * 4 / 3 * ORDER
        signal = dfs.nmr_spectrum(IDEAL, back, state=stored).amplitudes.sum()
        assert abs(signal) / 2 == pytest.approx(2 / 3 * share**2, abs=1e-5)


def test_the_sequences_need_a_nearly_equivalent_pair():
    for shifts in ([0, 0], [300, -300]):
        with pytest.raises(ValueError, match="shifts must differ, and by less than the coupling"):
            preparations.m2s(replace(IDEAL, shifts_hz=shifts))
    with pytest.raises(ValueError, match="two spins that are coupled"):
        preparations.slic(dfs.SpinSystem([1, 2]))


def test_files_and_selections_keep_the_lifetime(tmp_path):
    dfs.save_molecule(NEAR, tmp_path / "near.toml")
    assert "format_version = 3" in (tmp_path / "near.toml").read_text()
    assert dfs.load_molecule(tmp_path / "near.toml") == NEAR != replace(NEAR, singlet_times={})
    assert dfs.load_molecule(Path(__file__).parent / "inputs/molecule-3.toml") == NEAR
    assert NEAR.select([1, 0]).singlet_times == {(0, 1): 100} and not NEAR.select([0]).singlet_times


@pytest.mark.parametrize("row", ["T_S (s),100,100", "Ts (s),100,", "singlet lifetime (ms),,100000", "TLLS,100 s,100 s"])
def test_tables_take_the_lifetime(row, tmp_path):
    (tmp_path / "near.csv").write_text(f",Ca,Cb\nCa,3,55\nCb,,-3\nT1 (s),5,5\nT2 (s),5,5\n{row}\n")
    assert dfs.load_molecule(tmp_path / "near.csv") == NEAR


def test_a_lifetime_without_its_pair_is_refused(tmp_path):
    (tmp_path / "three.csv").write_text(",A,B,C\nA,3,55,1\nB,,-3,1\nC,,,90\nT1 (s),5,5,5\nT_S (s),100,,\n")
    with pytest.raises(ValueError, match="both spins of its pair"):
        dfs.load_molecule(tmp_path / "three.csv")


def test_the_budget_the_designer_and_the_verdict_use_it():
    alone = replace(NEAR, singlet_times={})
    code = dfs.pair_code(1)
    x90 = dfs.pauli_rotation("x", np.pi / 2)
    rest = Sequence([Delay(1 / 220)])
    shares = [dfs.error_budget(pair, rest, x90, None, code)["relaxation"] for pair in (NEAR, alone)]
    assert shares[0] < 0.6 * shares[1]
    _, report = dfs.design_gate(NEAR, code, x90, None, 0.01, 1e3, iterations=20, progress=False)
    assert report.settings["singlet_times"] == [[0, 1, 100]] and report.method == "exact"
    stored = [encoded_error(pair, [], 1) for pair in (NEAR, alone)]
    assert stored[0] < 0.6 * stored[1]
