"""Codes with a gauge, and molecules with several nuclei."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import dfs_control as dfs
import reference as ref
from designs import assert_gradient, cost_of
from dfs_control.nmr.neighbours import active_spins
from reference import NOISE, SX, SY, SZ, on

X90, ONE = dfs.pauli_rotation("x", np.pi / 2), np.eye(2)
CCH = dfs.SpinSystem([800, -600, 100], {(0, 1): 50, (0, 2): 150, (1, 2): 5}, nuclei=["13C", "13C", "1H"])
PULSES = dfs.Sequence([dfs.Pulse(3e-4, 2e3, 0.4, 500), dfs.Delay(1e-3), dfs.Rotation(np.pi), dfs.Pulse(2e-4, 1e3, 2)])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def logical_fidelity(superoperator, code, gate):
    """From the definition: a mixed gauge in, the whole-space channel, back into the code, and the gauge traced out."""
    v, g, size = code.isometry, code.gauge, len(gate)
    total = 0
    for unit in np.eye(size * size).reshape(-1, size, size):
        rho = v @ np.kron(unit, np.eye(g) / g) @ v.conj().T
        after = v.conj().T @ (superoperator @ rho.ravel("F")).reshape(rho.shape, order="F") @ v
        total += np.vdot(gate @ unit @ gate.conj().T, np.einsum("agbg->ab", after.reshape(size, g, size, g)))
    return total.real / size**2


@pytest.mark.parametrize("seed", range(3))
def test_every_solver_judges_the_logical_factor(seed):
    random = np.random.default_rng(seed)
    system, sequence = ref.random_system(random, 3), ref.random_sequence(random, 3, steps=4)
    code = dfs.Code(ref.random_code(random, 3, [4, 6, 8][seed]).isometry, gauge=[2, 3, 2][seed])
    size = code.dimension // code.gauge
    gate, noise = ref.random_code(random, size.bit_length() - 1, size).isometry, dfs.OUNoise(20, 1e-3, [1, 0.5, -1])
    truth, u = ref.hierarchy(system, sequence, [noise], 5), dfs.propagator(system, sequence)
    for method, margin in (("exact", 1), ("cumulant", 1), ("monte-carlo", 4)):
        channel = dfs.average_channel(system, sequence, noise, code, method)
        assert abs(channel.fidelity(gate) - logical_fidelity(truth, code, gate)) < margin * channel.fidelity_error(gate)
    noise_free = logical_fidelity(np.kron(u.conj(), u), code, gate)
    assert dfs.gate_fidelity(system, sequence, gate, code=code) == pytest.approx(noise_free)
    whole, active = (dfs.lindblad_channel(system, sequence, 0.01, c) for c in (None, code))
    assert active.fidelity(gate) == pytest.approx(logical_fidelity(whole.superoperator, code, gate))
    exact = dfs.average_channel(system, sequence, noise, code)
    assert exact.leakage() == pytest.approx(
        dfs.average_channel(system, sequence, noise, dfs.Code(code.isometry)).leakage(), abs=2e-6
    )
    second_order = dfs.spectral_error(system, sequence, noise.spectrum, code, weights=noise.weights)
    assert second_order == pytest.approx(1 - exact.fidelity(), rel=0.03)


def test_the_noiseless_subsystem_is_immune_to_collective_fields():
    code, equal = dfs.noiseless_subsystem(), dfs.SpinSystem([70, 70, 70])
    channel = dfs.average_channel(equal, PULSES, dfs.OUNoise(300, 1e-3), code)
    assert channel.fidelity(ONE) == pytest.approx(1, abs=1e-6) and channel.leakage() < 1e-6
    assert dfs.average_channel(equal, PULSES, None, dfs.Code(code.isometry)).fidelity(np.eye(4)) < 0.9
    for sigma in (SX, SY, SZ):
        assert np.allclose(code.isometry.conj().T @ ref.total(sigma, 3) @ code.isometry, np.kron(ONE, sigma / 2))


def test_leftover_spins_are_the_gauge():
    alanine = dfs.load_molecule("alanine")
    code = dfs.pair_code([("C0", "Ca")], alanine)
    assert code == dfs.Code(np.kron(dfs.pair_code(1).isometry, ONE), gauge=2) == dfs.pair_code(1, alanine)
    assert np.allclose(dfs.pair_code([("Cb", "C0")], alanine).logical_pauli("z"), (on(2, SZ, 3) - on(0, SZ, 3)) / 2)
    with pytest.raises(ValueError, match="divisor"):
        dfs.Code(np.eye(4), gauge=3)
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        dfs.gate_fidelity(alanine, PULSES, np.eye(4), code=code)


def test_the_design_cost_on_a_subsystem():
    random, system = np.random.default_rng(0), replace(CCH, t1=[0.1, 0.2, 0.3], t2=[0.1, 0.05, 0.2])
    code = dfs.Code(ref.random_code(random, 3, 6).isometry, gauge=3)
    assert_gradient(cost_of(system, code, X90, dfs.OUNoise(200, 1e-3), 1.2e-3, 5e3, steps=60))


@pytest.mark.parametrize("code", [dfs.pair_code(1), dfs.pair_code(1, CCH)])
def test_a_design_against_a_neighbour(code):
    system, options = replace(CCH, t2=[10, 10, 0.01]), {"iterations": 60, "progress": False}
    sequence, report = dfs.design_gate(system, code, X90, NOISE, 12e-3, 5e3, **options)
    whole = dfs.average_channel(system, sequence, NOISE, dfs.pair_code(1, CCH))
    assert report.error == pytest.approx(1 - whole.fidelity(X90), abs=3e-6) and report.error < 8e-3


def test_a_design_that_ignores_a_neighbour_shows_it_in_its_budget():
    sequence, _ = dfs.design_gate(
        replace(CCH, decoupled="1H"), dfs.pair_code(1), X90, None, 12e-3, 2e3, iterations=20, progress=False
    )
    budget = dfs.error_budget(CCH, sequence, X90, None, dfs.pair_code(1))
    assert budget["pulse"] < 1e-4 and budget["other nuclei"] > 0.02 and "decouple" in budget.advice


def test_the_model_of_several_nuclei():
    zz = 150 * on(0, SZ, 3) @ on(2, SZ, 3) + 5 * on(1, SZ, 3) @ on(2, SZ, 3)
    h = ref.internal(dfs.SpinSystem(CCH.shifts_hz, {(0, 1): 50})) + np.pi / 2 * zz
    assert np.allclose(CCH.hamiltonian, h)
    for system, weights in ((CCH, [1, 1, 0]), (replace(CCH, driven="H"), [0, 0, 1])):
        frame = 2 * np.pi * 500 * ref.total(SZ, 3, weights)
        wanted = expm(-3e-4j * frame) @ expm(-3e-4j * (h + 4e3 * np.pi * ref.transverse(0.4, 3, weights) - frame))
        assert np.allclose(dfs.propagator(system, dfs.Sequence(PULSES.steps[:1])), wanted)
    collective, weighted = (
        dfs.average_channel(CCH, PULSES, dfs.OUNoise(30, 1e-3, w)) for w in (None, [1, 1, 26.7522 / 6.72828])
    )
    assert collective.fidelity() == pytest.approx(weighted.fidelity(), abs=1e-4)


def with_protons(**more):
    couplings = {(0, 1): 50, (0, 2): 150, (1, 2): 5, (1, 3): 130, (0, 4): 7, (2, 3): 15}
    return dfs.SpinSystem([800, -600, 400, -400, 0], couplings, nuclei=["C", "C", "H", "H", "H"], **more)


@pytest.mark.parametrize("more", [{"coupling": "weak"}, {}, {"t1": [9, 9, 4, 4, 4]}])
def test_a_code_on_the_driven_spins_against_the_whole_molecule(more):
    system, noise = with_protons(**more), dfs.OUNoise(30, 1e-3, [1, 0.8, 4, 4, 4])
    small, code = system.select(range(4)), dfs.pair_code(1)
    whole = dfs.average_channel(small, PULSES, replace(noise, weights=noise.weights[:4]), dfs.pair_code(1, small))
    traced = dfs.average_channel(small, PULSES, replace(noise, weights=noise.weights[:4]), code)
    assert (len(whole.superoperator), len(traced.superoperator)) == (256, 16)
    for result in (lambda c: c.fidelity(X90), lambda c: c.fidelity(), lambda c: c.leakage()):
        assert result(whole) == pytest.approx(result(traced), abs=2e-6)
    by_gauge, by_size = (dfs.average_channel(system, PULSES, noise, c) for c in (dfs.pair_code(1, system), code))
    assert by_gauge.fidelity(X90) == pytest.approx(by_size.fidelity(X90), abs=1e-12)


def test_an_undriven_spin_that_the_code_leaves_out_cannot_be_turned():
    with pytest.raises(ValueError, match="two nuclei"):
        dfs.average_channel(with_protons(), dfs.Sequence([dfs.Rotation(1, 0, [0, 2])]), None, dfs.pair_code(1))


def test_crotonic_acid_with_its_protons():
    acid, gate, code = (
        dfs.load_molecule("crotonic-acid-protons"),
        dfs.shipped_sequence("crotonic-acid/z90-1"),
        dfs.pair_code(2),
    )
    assert len(active_spins(acid, dfs.pair_code(2, acid)).static_shifts) == 16
    z90 = dfs.pauli_rotation("zi", np.pi / 2)
    alone, decoupled, included = (
        dfs.gate_fidelity(s, gate, z90, code=code) for s in (ref.ACID, replace(acid, decoupled="1H"), acid)
    )
    assert alone == decoupled > included + 1e-3


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"nuclei": ["13C", "2H"]}, "spin ½"),
        ({"nuclei": ["13C"]}, "1 names"),
        ({"driven": "13C"}, "need nuclei"),
        ({"nuclei": ["13C", "1H"], "driven": ["13C", "1H"]}, "two nuclei at once"),
        ({"nuclei": ["13C", "1H"], "driven": "19F"}, "has no 19F"),
        ({"nuclei": ["13C", "1H"], "decoupled": ["13C"]}, "cannot be decoupled"),
    ],
)
def test_bad_nuclei(fields, cause):
    with pytest.raises(ValueError, match=cause):
        dfs.SpinSystem([0, 0], **fields)


def load(tmp_path, text, name="m"):
    (tmp_path / name).write_text(text, "utf-8")
    return dfs.load_molecule(tmp_path / name)


def test_labels_that_are_isotopes(tmp_path):
    system = load(tmp_path, ",1H,13C\n1H,500130000,\n13C,215,125758000\n")
    assert (system.nuclei, system.shifts_hz) == (("1H", "13C"), (0, 0)) and "pulses act on 1H" in system._repr_html_()
    assert dfs.gate_fidelity(
        system, dfs.Sequence([dfs.Delay(0.25 / 215)]), X90, code=dfs.pair_code(1)
    ) == pytest.approx(0.5)


def test_labels_that_are_elements(tmp_path):
    with pytest.warns(UserWarning, match="C as 13C; F2, F3 as 19F"):
        system = load(tmp_path, ",C,F2,F3\nC,15000,,\nF2,-275,-42700,\nF3,39,-129,-56400\n")
    assert system.select(["F2", "F3"]).shifts_hz == (6850, -6850) and system.select(["F2", "F3"]).driven == "19F"
    assert load(tmp_path, ",A,B,C,F\nA,1\nB,0,2\nC,0,0,3\nF,0,0,0,4\n").nuclei is None
    with pytest.raises(ValueError, match="'M' names none"):
        load(tmp_path, ",C1,H1,M\nC1,1\nH1,0,2\nM,0,0,3\n")
    assert load(tmp_path, ",A,B\nnucleus,13C,1H\nA,1\nB,5,2\n").nuclei == ("13C", "1H")


def test_ppm_and_carriers_go_by_nucleus(tmp_path):
    shifts = "[shifts_ppm]\n1H = 7.0\n13Ca = 70.0\n13Cb = 20.0\n"
    with pytest.warns(UserWarning, match="puts 13C at 125.758 MHz"):
        assert load(tmp_path, "spectrometer_mhz = 500.13\n" + shifts).shifts_hz == pytest.approx(
            (0, 3143.94, -3143.94), abs=0.01
        )
    named = load(
        tmp_path, 'spectrometer_mhz = {1H = 500, 13C = 125}\ncarrier_hz = {13C = 2500}\ndriven = "13C"\n' + shifts
    )
    assert named.shifts_hz == (0, 6250, 0) and named.driven_spins == (1, 2)


@pytest.mark.parametrize(
    "system",
    [
        replace(CCH, driven="1H", decoupled="13C"),
        dfs.SpinSystem([1, 2], labels=["C1", "H1"]),
        dfs.SpinSystem([1, 2], nuclei=["F", "F"]),
    ],
)
def test_nuclei_are_saved(tmp_path, system):
    dfs.save_molecule(system, tmp_path / "m.toml")
    again = dfs.load_molecule(tmp_path / "m.toml")
    assert (again, again.nuclei, again.driven) == (system, system.nuclei, system.driven)


def test_a_file_of_version_1_keeps_its_one_nucleus(tmp_path):
    with pytest.warns(UserWarning, match="format_version 1 has one"):
        system = load(tmp_path, "format_version = 1\ncarrier_hz = 0.0\n[shifts_hz]\nC1 = 5.0\nH1 = 9.0\n")
    assert system == dfs.SpinSystem([5, 9])


def test_a_large_molecule_loads_and_a_part_of_it_is_simulated(tmp_path):
    labels = [f"13C{k}" for k in range(3)] + [f"1H{k}" for k in range(11)]
    rows = [",".join([label, *["3"] * k, str(4000 * k)]) for k, label in enumerate(labels)]
    system = load(tmp_path, "\n".join(["," + ",".join(labels), *rows]))
    code = dfs.pair_code([("13C0", "13C1")], system)
    assert (system.spins, code.spins) == (14, 3) and dfs.average_channel(system, PULSES, NOISE, code).error < 1e-6
    with pytest.raises(ValueError, match="at most 10 spins"):
        dfs.propagator(system, PULSES)
