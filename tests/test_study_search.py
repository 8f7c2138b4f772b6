"""What the study makes of the designer's search."""

from unittest.mock import Mock

import pytest

import dfs_control as dfs
from dfs_control.workbench.study import cli, page, steps
from dfs_control.workbench.study.profile_average import converged_scales

PROBE = dfs.Spectrometer(peak_hz=25e3, max_energy=1e7, rf_scales={0.97: 0.3, 1.0: 0.4, 1.03: 0.3})


def test_a_pulse_that_is_right_only_at_the_listed_scales_is_found_out():
    spin, turns = dfs.SpinSystem([0]), dfs.Sequence([dfs.Pulse(0.1, 1000 / 3)])  # 3 % of it is a whole turn
    wanted, code = dfs.propagator(spin, turns), dfs.spin_code([0], spin)
    assert dfs.average_channel(spin, turns, None, spectrometer=PROBE).fidelity(wanted) > 1 - 1e-9
    scales = converged_scales(spin, turns, wanted, code, PROBE, 1e-9)
    error = 1 - dfs.average_channel(spin, turns, None, rf_scales=scales).fidelity(wanted)
    assert error == pytest.approx(0.5, abs=0.03)


def test_a_duration_in_the_wrong_unit_is_refused():
    with pytest.raises(ValueError, match="relaxation rules out a gate that lasts 43 s"):
        steps.plan(steps.Settings("crotonic-acid-lab", rms_hz=1, duration=43))


def test_the_report_says_what_cut_the_search_and_gives_no_untried_advice():
    plan = steps.plan(steps.Settings("crotonic-acid-lab", rms_hz=1, time_budget=3))
    budget = steps.Budget({"pulse": 1e-3, "relaxation": 9e-3}, 1e-2, 1e-6)
    outcome = Mock(budget=budget, played=dfs.Sequence([dfs.Delay(1e-3)]))
    assert "cut the search short" not in page._headline(plan, outcome)
    outcome.design.report.stopped = "time budget"
    assert "3 s cut the search short" in page._headline(plan, outcome)
    assert "relaxation, at 90%" in page._advice(plan, outcome) and "shorter" not in budget.advice
    assert "No other duration was tried" in page._advice(plan._replace(duration=1e-3), outcome)


def test_a_plain_delay_goes_through_a_study(tmp_path, capsys):
    pair = dfs.SpinSystem([0, 0], {(0, 1): 50})
    dfs.save_molecule(pair, tmp_path / "pair.toml")
    cli.main(["study", str(tmp_path / "pair.toml"), "--effort=0.02", f"--out={tmp_path}"])
    assert "the textbook's own, a plain delay" in capsys.readouterr().out
    assert dfs.load_sequence(tmp_path / "gate.json").duration == pytest.approx(5e-3)
