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
from dfs_control.files.shipped import PULSES
from dfs_control.workbench.study import cli, folder, run
from dfs_control.workbench.study import page as study_page
from dfs_control.workbench.study import steps as study
from dfs_control.workbench.study.arrangement import arrange

X90 = dfs.pauli_rotation("x", np.pi / 2)


@pytest.fixture(autouse=True)
def signals_as_in_a_terminal():
    """Under nohup or in the background, the tests would start with these signals ignored."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGHUP: signal.SIG_DFL, signal.SIGTERM: signal.SIG_DFL}
    found = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in found.items():
        signal.signal(number, handler)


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
    for place in (tmp_path / "unfinished-1", tmp_path / "unfinished-2"):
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
    assert dfs.load_design(tmp_path / "unfinished-1/gate.json").report.stopped == "interrupted"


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
        assert len({path.read_text()[:3] for path in present}) <= 1  # even a kill would leave no mixture
        assert len(present) == 3 or not (tmp_path / "report.html").exists()
        if next(moves) == move:
            if name == "OSError":
                raise OSError("the disk has gone")
            signal.raise_signal(getattr(signal, name))
        return replace_file(source, target)

    monkeypatch.setattr(Path, "replace", disturbed)
    with pytest.raises(SystemExit) if name == "OSError" else contextlib.nullcontext():
        cli.main(["study", "two-spin", "--out", str(tmp_path)])
    assert [path.read_text()[:3] for path in tmp_path.glob("*.*")] == ["old" if name == "OSError" else "new"] * 3


@pytest.mark.parametrize(("is_named", "studies"), [(True, 1), (False, 20)])
def test_many_studies_at_once_leave_only_whole_ones(tmp_path, is_named, studies):
    def finish(number):
        destination = folder.Destination(tmp_path / "study", is_named, inputs=f"{number:02}")
        workspace = destination.new_workspace()
        for name in ("gate.json", "gate.RF", "report.html"):
            (workspace / name).write_text(destination.inputs)
        return destination.finish(workspace)

    with ThreadPoolExecutor(8) as pool:
        places = set(pool.map(finish, range(20)))
    assert len(places) == studies
    for place in places:
        assert len(contents(place)) == 3 and len({text[:2] for text in contents(place).values()}) == 1


def test_a_study_of_other_inputs_gets_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, coupling in (("a", 50), ("b", 60)):
        Path(name).mkdir()
        Path(name, "molecule.csv").write_text(f",A,B\nA,300,\nB,{coupling},-300\n")

    def study_of(text, *arguments):
        quick_study(monkeypatch, text)
        cli.main(["study", *arguments])
        return {path.parent.name: path.read_text() for path in Path("studies").glob("*/gate.json")}

    study_of("a", "a/molecule.csv")
    study_of("b", "b/molecule.csv")
    study_of("other noise", "a/molecule.csv", "--rms-hz", "5")
    Path("a/molecule.csv").write_text(",A,B\nA,300,\nB,70,-300\n")
    study_of("edited", "a/molecule.csv")
    assert study_of("b again", "b/molecule.csv") == {
        "molecule-x90-1": "a",
        "molecule-x90-1-2": "b again",
        "molecule-x90-1-3": "other noise",
        "molecule-x90-1-4": "edited",
    }
    assert study_of("named", "two-spin", "--out", "studies/molecule-x90-1")["molecule-x90-1"] == "named"


@pytest.mark.parametrize("name", ["molecule.toml", "report.html", "gate.RF"])
@pytest.mark.parametrize("after_a_study", [False, True])
def test_a_study_replaces_nothing_that_it_did_not_write(tmp_path, monkeypatch, name, after_a_study):
    monkeypatch.chdir(tmp_path)
    quick_study(monkeypatch, "study")
    Path("notes.txt").write_text("mine")
    if after_a_study:
        cli.main(["study", "two-spin", "--out", "."])
    with Path(name).open("a") as file:
        file.write("[shifts_hz]\nA = 300\nB = -300\n[couplings_hz]\nA-B = 50\n")
    before = contents(tmp_path)
    with pytest.raises(SystemExit, match="is in the way"):
        cli.main(["study", name if name.endswith("toml") else "two-spin", "--out", "."])
    assert contents(tmp_path) == before


def test_a_study_does_not_replace_its_input_even_if_a_study_wrote_that(tmp_path, monkeypatch):
    def write(plan, workspace, warning_texts):
        dfs.save_molecule(plan.spins.system, workspace / "molecule.toml")
        (workspace / "report.html").write_text("report")
        return []

    monkeypatch.setattr(run, "_write_study", write)
    cli.main(["study", "alanine", "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="its own input"):
        cli.main(["study", str(tmp_path / "molecule.toml"), "--out", str(tmp_path)])


def test_the_notebook_keeps_its_study_by_the_same_rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "_write_report", lambda *given: (given[3] / "report.html").write_text("report"))
    for name in ("gate.json", "molecule.toml", "gate.bruker", "gate.RF", "check.bruker", "check.RF"):
        Path(name).write_text("made step by step")
    kept = [dfs.book.keep_study(study.Settings("two-spin", rms_hz=hz), None, None, Path(), "") for hz in (5, 9, 5)]
    assert [place.name for place in kept] == ["two-spin-x90-1", "two-spin-x90-1-2", "two-spin-x90-1"]
    with pytest.raises(ValueError, match="is in the way"):
        dfs.book.keep_study(study.Settings("two-spin"), None, None, Path(), ".")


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
    assert contents(tmp_path / "unfinished-1") == {"gate.json": b"gate"}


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
