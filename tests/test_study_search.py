"""What the study makes of the designer's search."""

from types import SimpleNamespace

import pytest

import dfs_control as dfs
from dfs_control.workbench.study import cli, steps
from dfs_control.workbench.study.profile_average import over_the_profile

PROBE = dfs.Spectrometer(peak_hz=25e3, max_energy=1e7, rf_scales={0.97: 0.3, 1.0: 0.4, 1.03: 0.3})


def test_a_pulse_that_is_right_only_at_the_listed_scales_is_found_out():
    spin, turns = dfs.SpinSystem([0]), dfs.Sequence([dfs.Pulse(0.1, 1000 / 3)])  # 3 % of it is a whole turn
    wanted, code = dfs.propagator(spin, turns), dfs.spin_code([0], spin)
    assert dfs.average_channel(spin, turns, None, spectrometer=PROBE).fidelity(wanted) > 1 - 1e-9
    plan = SimpleNamespace(spins=SimpleNamespace(system=spin, code=code), gate=wanted, lab=PROBE)
    scales = over_the_profile(plan, turns, 1e-9).rf_scales
    error = 1 - dfs.average_channel(spin, turns, None, rf_scales=scales).fidelity(wanted)
    assert error == pytest.approx(0.5, abs=0.03)


def test_a_duration_in_the_wrong_unit_is_refused():
    with pytest.raises(ValueError, match="relaxation rules out a gate that lasts 43 s"):
        steps.plan(steps.Settings("crotonic-acid-lab", rms_hz=1, duration=43))


def test_a_plain_delay_goes_through_a_study(tmp_path, capsys):
    dfs.save_molecule(dfs.SpinSystem([0, 0], {(0, 1): 50}), tmp_path / "pair.toml")
    cli.main(["study", str(tmp_path / "pair.toml"), "--effort=0.02", f"--out={tmp_path}"])
    assert "the textbook's own, a plain delay" in capsys.readouterr().out
    assert dfs.load_sequence(tmp_path / "gate.json").duration == pytest.approx(5e-3)
