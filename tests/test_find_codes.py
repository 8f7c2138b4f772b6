"""Finding codes, and what the controls can do within them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import dfs_control as dfs
import platforms


def collective(spins, axes="xyz"):
    return [sum(dfs.spin_operator(axis, k, spins) for k in range(spins)) for axis in axes]


def sizes(codes):
    return [(code.dimension // code.gauge, code.gauge) for code in codes]


def assert_protected(codes, operators):
    for code, (logical, gauge) in zip(codes, sizes(codes), strict=True):
        for operator in operators:
            on_gauge = (code.isometry.conj().T @ operator @ code.isometry)[:gauge, :gauge]
            miss = operator @ code.isometry - code.isometry @ np.kron(np.eye(logical), on_gauge)
            assert np.abs(miss).max() < 1e-9 * np.abs(operator).max()


@pytest.mark.parametrize(
    ("spins", "axes", "wanted"),
    [
        (2, "xyz", []),
        (3, "xyz", [(2, 2)]),
        (4, "xyz", [(3, 3), (2, 1)]),
        (4, "xz", [(3, 3), (2, 1)]),
        (6, "xyz", [(9, 3), (5, 5), (5, 1)]),
        (8, "xyz", [(28, 3), (20, 5), (14, 1), (7, 7)]),
        (4, "z", [(6, 1), (4, 1), (4, 1)]),
    ],
)
def test_collective_noise_in_any_basis_and_at_any_scale(spins, axes, wanted):
    operators = collective(spins, axes)
    turn = unitary_group.rvs(2**spins, random_state=spins)
    scales = (1e-12, 1e9, 3.0)
    turned = [
        scale * turn @ (each + 5 * np.eye(2**spins)) @ turn.conj().T
        for scale, each in zip(scales, operators, strict=False)
    ]
    for given in (operators, turned):
        codes = dfs.find_codes(given)
        assert sizes(codes) == wanted
        assert_protected(codes, given)
    assert codes == dfs.find_codes(turned)


@pytest.mark.parametrize("seed", range(12))
def test_a_hidden_algebra_is_recovered(seed):
    random = np.random.default_rng(seed)
    blocks = [tuple(random.integers(1, 5, 2).tolist()) for _ in range(4)]
    turn = unitary_group.rvs(sum(n * g for n, g in blocks), random_state=seed)
    operators = []
    for _ in range(2):
        parts = [np.kron(np.eye(n), random.normal(size=(g, g, 2)) @ [1, 1j]) for n, g in blocks]
        operators.append(turn @ block_diag(*parts) @ turn.conj().T)
    codes = dfs.find_codes(operators)
    assert sizes(codes) == sorted((block for block in blocks if block[0] > 1), reverse=True)
    assert_protected(codes, operators)


def test_blocks_that_no_spectrum_tells_apart():
    """Two triangles with opposite fluxes have equal link strengths, but are different representations."""
    ring = np.roll(np.eye(3), 1, axis=0)
    hops = block_diag(1j * ring, -1j * ring, 1j * ring)
    assert sizes(dfs.find_codes([np.diag([1, 2, 3] * 3), hops + hops.conj().T])) == [(2, 3)]


def test_the_solvers_take_a_found_code_and_see_its_sectors():
    noise = [dfs.OUNoise(3e5, 1e-6, operator=each) for each in collective(3)]
    (code,) = dfs.find_codes([term.operator for term in noise])
    dots, train, _, _ = platforms.nz1(1)
    assert dfs.average_channel(dots, train, noise, code).fidelity(np.eye(2)) > 1 - 2e-6
    total_z = np.diag(collective(3, "z")[0]).real
    assert all(len(set(total_z[np.flatnonzero(column)])) == 1 for column in code.isometry.T)


def test_an_answer_that_hangs_on_the_tolerance_says_so():
    nearly_collective = dfs.pauli("zi") + (1 + 1e-6) * dfs.pauli("iz")
    with pytest.warns(dfs.AccuracyWarning, match=r"\[\] at tol=1e-08, but \[\(2, 1\)\] at 1e-05"):
        assert dfs.find_codes([nearly_collective]) == []
    assert sizes(dfs.find_codes([nearly_collective], tol=1e-2)) == [(2, 1)]


def test_rounded_operators_need_only_a_larger_tolerance():
    turn = unitary_group.rvs(16, random_state=0)
    rounded = [(turn @ each @ turn.conj().T).round(7) for each in collective(4)]
    assert sizes(dfs.find_codes(rounded, tol=1e-2)) == [(3, 3), (2, 1)]


def test_no_noise_leaves_the_whole_space_and_a_jump_counts_with_its_adjoint():
    assert dfs.find_codes([np.eye(3)]) == [dfs.Code(np.eye(3))]
    x, y = collective(3, "xy")
    assert sizes(dfs.find_codes([x - 1j * y])) == [(2, 2)]


@pytest.mark.parametrize(
    ("operators", "options", "cause"),
    [
        (np.eye(2), {}, "one matrix"),
        ([], {}, "one or more"),
        ([np.eye(2), np.eye(3)], {}, r"operators\[1\] has shape"),
        ([np.full((2, 2), np.nan)], {}, "finite"),
        ([np.eye(2)], {"tol": 0}, "tol"),
    ],
)
def test_bad_operators_are_refused(operators, options, cause):
    with pytest.raises(ValueError, match=cause):
        dfs.find_codes(operators, **options)


def test_exchange_is_universal_and_a_field_on_one_dot_leaks():
    dots = platforms.dots(3)
    with_field = replace(dots, controls={**dots.controls, "<B0>": dfs.spin_operator("z", 0, 3)})
    reach = dfs.logical_control(with_field, dfs.noiseless_subsystem())
    assert (reach.keeping, reach.leaking, reach.dimension, reach.universal) == (("J01", "J12"), ("<B0>",), 3, True)
    assert "&lt;B0&gt;" in reach._repr_html_()
    one = dfs.logical_control(replace(dots, controls={"J01": dots.controls["J01"]}), dfs.noiseless_subsystem())
    assert (one.dimension, one.universal) == (1, False)


@pytest.mark.parametrize("spins", [4, 6])
def test_exchange_is_universal_on_every_subsystem_of_collective_noise(spins):
    """Kempe et al., Phys. Rev. A 63, 042307 (2001). A large Zeeman energy acts on the gauge alone."""
    dots = replace(platforms.dots(spins), drift_hz=1e10 * collective(spins, "z")[0])
    assert all(dfs.logical_control(dots, code).universal for code in dfs.find_codes(collective(spins)))


def test_rf_leaves_the_pair_code_and_the_drift_of_crotonic_acid_leaks():
    pair = dfs.logical_control(dfs.load_molecule("two-spin"), dfs.pair_code(1))
    assert (pair.keeping, pair.drift_leakage_hz, pair.dimension) == ((), 0, 1)
    chain = dfs.SpinSystem([0, 100, 200, 300], {(1, 2): 70})
    reach = dfs.logical_control(chain, dfs.pair_code(2))
    assert reach.drift_leakage_hz == pytest.approx(35) and "leaks at up to 35 Hz" in repr(reach)
    assert not dfs.logical_control(replace(chain, coupling="weak"), dfs.pair_code(2)).drift_leakage_hz


def test_what_entangles_the_gauge_is_no_logical_control_unless_it_can_be_undone():
    code, zero = dfs.Code(np.eye(4), gauge=2), np.zeros((4, 4))
    conditional = {word: dfs.pauli(word) for word in ("xz", "yz")}
    assert dfs.logical_control(dfs.System(zero, conditional), code).dimension == 1  # their commutator is zi
    assert dfs.logical_control(dfs.System(dfs.pauli("zz"), {"x": dfs.pauli("xi")}), code).dimension == 1
    assert dfs.logical_control(dfs.System(dfs.pauli("xi"), conditional), code).universal


def test_codes_show_in_a_cell():
    assert "1 |01⟩" in dfs.find_codes(collective(2, "z"))._repr_html_()
    assert "no subsystem" in dfs.find_codes(collective(2))._repr_html_()
