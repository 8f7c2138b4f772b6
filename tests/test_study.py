"""`dfs-control study`."""

import contextlib
import itertools
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import dfs_control as dfs
from dfs_control.data.shipped import PULSES
from dfs_control.lab.study import cli, folder, run
from dfs_control.lab.study import page as study_page
from dfs_control.lab.study import steps as study
from dfs_control.lab.study.arrangement import arrange

X90 = dfs.pauli_rotation("x", np.pi / 2)


def contents(place):
    return {path.name: path.read_bytes() for path in place.iterdir()}


def test_a_study_reports_the_exported_file_on_the_whole_molecule(tmp_path, capsys, monkeypatch):
    molecule, out = tmp_path / "my $1 {spins}.csv", tmp_path / "my study"
    molecule.write_text(";<b>;Cb;X;Y;nucleus\n<b>;400,5;;;;13C\nCb;-80;-400;;;13C\nX;1;20;1000;;13C\nY;3;0;0;9;1H\n")
    settings = "--pairs", "cb-<b>", "--time-budget", "2", "--tau-c", "inf", "--rf-limit-hz", "5e3", "--rf-spread", "0"
    cli.main(["study", "--negate-phases", str(molecule), "--out", str(out), *settings])
    made = contents(out)
    page = made["report.html"].decode()
    assert b"a rising phase is resonant with higher ppm" in made["gate.bruker"]
    assert b"a rising phase is resonant with lower ppm" in made["check.RF"]
    assert sorted(made) == [
        "check.RF",
        "check.bruker",
        "gate.RF",
        "gate.bruker",
        "gate.json",
        "molecule.toml",
        "report.html",
    ]
    assert (
        page.count("data:image/png") == 5 and "<b>" not in page and not re.search(r'<script|<link|src="(?!data:)', page)
    )
    order = ["Total error", "Relaxation is left out", 'alt="error budget"', "of the limit", "Set the", "spw40"]
    order += ["shaped_pulse", "You must see", "After the gate itself", "amplifier phase", "The model"]
    printed = capsys.readouterr().out
    assert sorted(order, key=page.index) == order and "2/4" in printed
    assert "No verdict on encoding" in printed and "noise and no relaxation" in page and "your noise" not in page

    system = dfs.load_molecule(out / "molecule.toml")
    assert system.labels == ("Cb", "<b>", "X", "Y") and system.shifts_hz[::2] == (-700, 700)
    duration, peak_hz, before, after = map(
        float, re.search(r"to (\S+) us and .* to (\S+) Hz.*Leave (\S+) us .* and (\S+) us", page).groups()
    )
    played = dfs.Sequence(
        [dfs.Delay(before / 1e6), dfs.read_shape(out / "gate.bruker", duration / 1e6, peak_hz), dfs.Delay(after / 1e6)]
    )
    code, probe = dfs.pair_code(1, system), dfs.Spectrometer(ring_time=1e-6)
    error = 1 - dfs.average_channel(
        system, played, dfs.OUNoise(30, np.inf), code, tol=1e-5, spectrometer=probe
    ).fidelity(X90)
    assert (
        float(re.search(r"Total error (\S+)", page)[1]) == pytest.approx(error, rel=0.01, abs=2e-5) and peak_hz == 5e3
    )

    monkeypatch.setattr(study, "design", Mock(side_effect=ValueError("it failed")))
    with pytest.raises(SystemExit, match="error: it failed"):
        cli.main(["study", "two-spin", "--out", str(out)])
    assert contents(out) == made


@pytest.mark.parametrize(("failure", "end"), [(RuntimeError, RuntimeError), (KeyboardInterrupt, SystemExit)])
def test_a_study_that_fails_late_keeps_its_gate_and_replaces_nothing(tmp_path, monkeypatch, capsys, failure, end):
    stored = (PULSES / "crotonic-acid/cz.json").read_bytes()

    def design(plan, place, progress):
        (place / "gate.json").write_bytes(stored)
        return dfs.load_design(place / "gate.json")

    monkeypatch.setattr(study, "design", design)
    monkeypatch.setattr(study, "export", Mock(side_effect=failure))
    for place in (tmp_path, tmp_path / "unfinished-1", tmp_path / "unfinished-2"):
        with pytest.raises(end):
            cli.main(["study", "two-spin", "--out", str(tmp_path)])
        assert contents(place) == {"gate.json": stored} and f"kept in {place}\n" in capsys.readouterr().out


def test_the_terminal_shows_progress_and_a_kill_keeps_the_gate(tmp_path):
    command = [sys.executable, "-m", "dfs_control", "study", "two-spin", "--out", tmp_path, "--rf-spread", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        shown = b""
        while b"cost" not in shown and process.poll() is None:
            shown += process.stdout.read1()
        process.send_signal(signal.SIGTERM)
        shown += process.stdout.read()  # ends only when no process holds the pipe
    assert b"1/4 Designing" in shown and b"interrupted" in shown and process.returncode == 1
    assert dfs.load_design(tmp_path / "gate.json").report.stopped == "interrupted"


def quick_study(monkeypatch, text):
    def write(plan, workspace, warning_texts):
        for name in ("gate.json", "gate.RF", "report.html"):
            (workspace / name).write_text(text)
        return ["\x1b[2J"]

    monkeypatch.setattr(run, "_write_study", write)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGINT", "OSError"])
@pytest.mark.parametrize("move", range(6))
def test_the_folder_holds_one_whole_study_whatever_comes_between_two_moves(tmp_path, monkeypatch, capsys, name, move):
    quick_study(monkeypatch, "old")
    cli.main(["study", "two-spin", "--out", str(tmp_path)])
    assert "\x1b" not in capsys.readouterr().out
    quick_study(monkeypatch, "new")
    replace_file, moves = Path.replace, itertools.count()

    def disturbed(source, target):
        present = [path for path in tmp_path.iterdir() if path.is_file()]
        assert len({path.read_text() for path in present}) <= 1  # even a kill would leave no mixture
        assert len(present) == 3 or not (tmp_path / "report.html").exists()
        if next(moves) == move:
            if name == "OSError":
                raise OSError("the disk has gone")
            signal.raise_signal(getattr(signal, name))
        return replace_file(source, target)

    monkeypatch.setattr(Path, "replace", disturbed)
    with pytest.raises(SystemExit) if name == "OSError" else contextlib.nullcontext():
        cli.main(["study", "two-spin", "--out", str(tmp_path)])
    assert [path.read_text() for path in tmp_path.glob("*.*")] == ["old" if name == "OSError" else "new"] * 3


def test_many_studies_at_once_leave_one(tmp_path):
    def finish(number):
        workspace = folder.new_workspace(tmp_path)
        for name in "abcdefgh":
            (workspace / name).write_text(str(number))
        folder.finish(workspace)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(finish, range(40)))
    assert len(contents(tmp_path)) == 8 and len(set(contents(tmp_path).values())) == 1


def test_a_second_signal_cannot_lose_the_gate(tmp_path, monkeypatch):
    def write(plan, workspace, warning_texts):
        (workspace / "gate.json").write_text("gate")
        try:
            signal.raise_signal(signal.SIGHUP)
        finally:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(run, "_write_study", write)
    with pytest.raises(SystemExit, match="interrupted"):
        cli.main(["study", "two-spin", "--out", str(tmp_path)])
    assert contents(tmp_path) == {"gate.json": b"gate"}


def test_a_folder_that_cannot_be_written_is_refused_before_the_design(tmp_path, monkeypatch):
    monkeypatch.delattr(study, "design")
    monkeypatch.setattr(Path, "mkdir", Mock(side_effect=PermissionError(13, "Permission denied")))
    with pytest.raises(SystemExit, match="cannot be written: Permission denied"):
        cli.main(["study", "two-spin", "--out", str(tmp_path)])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["two-spin", "--gate=cz"], "'x90-1', 'z90-1'"),
        (["two-spin", "--tau-c=0"], "tau_c"),
        (["two-spin", "--pairs=C1-C7"], "'C7'"),
        (["two-spin", "--spectrometer=mine"], "no shipped spectrometer"),
        (["two-spin", "--decoupled=1H"], "has no 1H"),
        (
            ["crotonic-acid-protons", "--pairs=C3-Ha"],
            r"C3 \(13C\) and Ha \(1H\) are unlike nuclei: .*not decoherence-free",
        ),
        (["crotonic-acid-protons", "--pairs=C1-C2,Ha-Hb"], "unlike nuclei: pulses on two nuclei"),
    ],
)
def test_a_bad_study_is_refused_before_it_runs(monkeypatch, arguments, cause):
    monkeypatch.delattr(study, "design")
    with pytest.raises(SystemExit, match=cause):
        cli.main(["study", *arguments])


def test_the_spins_that_a_study_keeps():
    alanine = arrange(dfs.load_molecule("alanine"))
    assert alanine.system.labels == ("C0", "Ca", "Cb") and alanine.code.gauge == 2
    protons = arrange(dfs.load_molecule("crotonic-acid-protons"), "Ha-Hb", "13C")
    assert (protons.system.driven, protons.system.decoupled, protons.kept) == ("1H", ("13C",), 5)
    with pytest.raises(ValueError, match="too much for one nucleus"):
        arrange(dfs.SpinSystem([5e8, 1.25e8], {(0, 1): 215}))


def test_what_does_not_fit_is_named_with_its_cost(tmp_path):
    couplings = {(0, 1): 50, (0, 2): 2, (0, 3): 30, (1, 4): 20, (1, 5): 9}
    dfs.save_molecule(dfs.SpinSystem([300, -300, 9e4, 2e3, 4e3, 6e3], couplings), tmp_path / "six.toml")
    plan = study.plan(study.Settings(str(tmp_path / "six.toml"), gate="z90"))
    assert plan.spins.system.labels == ("S0", "S1", "S3", "S4", "S5") and plan.spins.system.shifts_hz[1::3] == (
        -3150,
        3150,
    )
    wait = dfs.Sequence([dfs.Delay(0.25 / 600)])
    costs = study._cost_of_each_left_out(plan, wait)
    assert costs == {"S2": pytest.approx((np.pi / 2 * 2 * wait.duration) ** 2, rel=0.05)}
    assert "S2 (about 2e-06)" in next(study_page._omissions(plan, Mock(left_out=costs, played=wait)))


def test_the_first_study_notebook_still_gets_its_plan():
    old = study.plan_study("alanine", "C0-Ca", "x90", 30.0, 1e-3, 20e3, 0.03, 0.0, 100.0)
    assert (old.system.spins, old.left_out, old.amplitude_hz, len(old.rf_scales)) == (2, ["Cb"], 20e3, 5)
    assert 0.5 < old.duration * 54.02 < 1 and old.paper.code == dfs.pair_code(1)


@pytest.mark.parametrize(("tau_c", "lines"), [(2e-3, [2e-3]), (np.inf, [])])
def test_the_grey_line_stands_at_the_users_correlation_time(monkeypatch, tau_c, lines):
    monkeypatch.setattr(study_page, "figure_html", lambda figure, description: figure)
    plan = study.plan(study.Settings("two-spin", tau_c=tau_c))
    echo = (plan.spins.system, dfs.carr_purcell(1, 1e-3), plan.spins.code)
    (ax,) = study_page._figure_against_tau_c(plan, {"echo": echo}).axes
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == lines
