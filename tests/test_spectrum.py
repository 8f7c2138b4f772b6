"""One scan: the spectrum after a sequence, and the study's check of the sense of phase."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import dfs_control as dfs
import reference as ref
from dfs_control.workbench.study import scan_check
from dfs_control.workbench.study.report import console_page as study_checks_page

LAB = dfs.load_spectrometer("reference")
HARD = dfs.Sequence([dfs.Rotation(np.pi / 2, np.pi / 2)])
TIMES = np.linspace(0, 0.3, 23)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def signal(frequencies_hz, amplitudes):
    return np.exp(2j * np.pi * np.outer(TIMES, frequencies_hz)) @ amplitudes


@pytest.mark.parametrize("spins", [2, 3, 4])
def test_strong_coupling_against_nmrsim(spins):
    qm = pytest.importorskip("nmrsim.qm", reason="nmrsim is not released for this Python")
    random = np.random.default_rng(spins)
    shifts_hz, couplings_hz = random.uniform(400, 500, spins), np.triu(random.uniform(-15, 15, (spins, spins)), 1)
    system = dfs.SpinSystem(shifts_hz, {(a, b): hz for (a, b), hz in np.ndenumerate(couplings_hz) if hz})
    # nmrsim drops the sign of a frequency, so all the shifts are positive.
    theirs = np.array(qm.secondorder_dense(shifts_hz, couplings_hz + couplings_hz.T, cutoff=1e-14))
    lines = dfs.nmr_spectrum(system, HARD)
    assert signal(lines.frequencies_hz, lines.amplitudes) == pytest.approx(signal(*theirs.T), abs=1e-8)


def test_a_lab_against_the_differential_equation():
    system = dfs.SpinSystem([900, 700], {(0, 1): 80}, t2=[0.01, 0.02])
    sequence = dfs.Sequence([dfs.Pulse(1e-4, 3e3, 0.4, 500), dfs.Delay(2e-4), dfs.Pulse(5e-5, 2e3, 2)])
    noise, lab = dfs.OUNoise(80, 3e-4), dfs.Spectrometer(ring_time=1e-5, rf_scales={0.9: 1, 1: 3})
    channel = sum(w * ref.in_the_lab(system, sequence.scaled(s), [noise], 6, 1e-5) for s, w in [(0.9, 0.25), (1, 0.75)])
    state = (channel @ ref.total(ref.SZ, 2).ravel("F")).reshape(4, 4, order="F")
    evolutions = (expm(-1j * ref.internal(system) * t) for t in TIMES)
    truth = [np.trace(ref.total(ref.SX + 1j * ref.SY, 2) @ u @ state @ u.conj().T) for u in evolutions]
    lines = dfs.nmr_spectrum(system, sequence, noise, spectrometer=lab)
    assert signal(lines.frequencies_hz, lines.amplitudes) == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize("protons", [3, 6])
def test_protons_split_a_carbon_by_pascals_triangle(protons):
    couplings = {(0, k + 1): 125 for k in range(protons)}
    system = dfs.SpinSystem([1000] + [0] * protons, couplings, nuclei=["13C"] + ["1H"] * protons)
    lines = dfs.nmr_spectrum(system, HARD)
    assert lines.frequencies_hz == pytest.approx(1000 + 125 * (np.arange(protons + 1) - protons / 2))
    assert lines.amplitudes == pytest.approx(np.poly([-1] * protons) / 2**protons)
    decoupled = dfs.nmr_spectrum(replace(system, decoupled="1H"), HARD)
    assert [*decoupled.frequencies_hz, *decoupled.amplitudes] == pytest.approx([1000, 1])


def test_higher_shifts_are_drawn_to_the_left_and_lines_upright():
    lines = dfs.nmr_spectrum(dfs.SpinSystem([-500, 900], labels=["low", "high"]), HARD.phase_shifted(1))
    axes = dfs.plots.spectra({"hard": lines})[0]
    assert [ax.get_title() for ax in axes] == ["high", "low"] and all(ax.xaxis_inverted() for ax in axes)
    assert axes[0].lines[0].get_ydata().max() == pytest.approx(1, abs=0.02) and "data:image/png" in lines._repr_html_()


def test_the_lab_gate_shows_mirrored_phases():
    acid = replace(dfs.load_molecule("crotonic-acid-lab"), t1=None, t2=None)
    scans = scan_check.scans(acid, dfs.shipped_sequence("crotonic-acid-lab/x90-1"), None, LAB)
    assert scans.signal(scans.right) < 0.03 and 0.5 < scans.signal(scans.mirrored) < 0.7
    assert "alike" not in study_checks_page.after_the_gate(scans)
    of_one_phase = scan_check.scans(acid, dfs.Sequence([dfs.Pulse(1e-5, 1e4)]), None, dfs.Spectrometer())
    assert "look alike" in study_checks_page.after_the_gate(of_one_phase)


@pytest.mark.parametrize(
    ("system", "right", "wrong"),
    [
        (ref.PAIR, "S0 at +300 Hz", "you see S1 at -300 Hz"),
        (dfs.SpinSystem([80, -80], {(0, 1): 6}), "S0 at +80 Hz", "you see S1 at -80 Hz"),
        (dfs.SpinSystem([2, -2], {(0, 1): 54}), "S1 at +500 Hz", "no line appears"),
        (dfs.SpinSystem([4e4, 3e4, -4e4], {(0, 1): 200}), "S2 at -40000 Hz", "you see S0 at +40000 Hz"),
        (dfs.SpinSystem([900, -900, 0], {(0, 2): 150}, nuclei=["C", "C", "H"]), "S0 at +900 Hz", "you see S1"),
    ],
)
def test_the_selective_pulse_tells_the_sense(system, right, wrong):
    pulse = scan_check.selective_pulse(system, LAB)
    scans = scan_check.scans(pulse.system, pulse.sequence, None, pulse.spectrometer)
    assert not LAB.faults(pulse.sequence)
    assert pulse.spin in scans.visible(scans.right, 0.85) and pulse.spin not in scans.visible(scans.mirrored, 0.05)
    seen, otherwise = study_checks_page.what_must_appear(pulse, scans).split("If the sense")
    assert right in seen and wrong in otherwise
