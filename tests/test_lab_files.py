"""Files as labs and their programs write them, and the ways to say which column is which."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest

import dfs_control as dfs
from coverage_of_fits import lone_free_decay, quiet_fit
from dfs_control.workbench.study import planning, steps

INPUTS = Path(__file__).parent / "inputs"
THREE_CURVES = [0, 1, 16, 0, 1, 16], [5, 5, 5, 20, 20, 20], [0.86, 0.92, 0.99, 0.51, 0.55, 0.95], None
RIGHT = {  # the counts, the times in ms, the signals and their sigma
    "echo-index-as-signal.csv": ([1, 2, 3, 4], [10, 20, 30, 40], [4.1, 3.4, 2.8, 2.3], None),
    "echo-number.csv": ([1, 2, 3, 4], [4, 8, 12, 16], [61, 55.1, 50.3, 45.2], [1.2] * 4),
    "empty-sigma-column.csv": ([0, 1], [5, 5], [0.86, 0.92], None),
    "error-of-time.csv": ([0, 0, 1, 1], [5, 20, 5, 20], [0.86, 0.51, 0.92, 0.55], None),
    "excel-result-beside-table.csv": ([0, 1] * 3, [5, 5, 20, 20, 40, 40], [0.86, 0.92, 0.51, 0.55, 0.25, 0.28], None),
    "origin-counts-in-comments.dat": ([1, 4, 16] * 2, THREE_CURVES[1], [0.86, 0.92, 0.99, 0.51, 0.65, 0.95], None),
    "origin-names-in-comments.dat": THREE_CURVES,
    "origin-second-time-axis.dat": ([0, 1, 0, 1], [5, 10, 20, 40], [0.86, 0.92, 0.51, 0.55], None),
    "pandas-groupby.csv": ([0, 0, 1], [5, 20, 5], [0.865, 0.515, 0.925], [0.007] * 3),
    "pandas-melt-sequence.csv": ([0, 0, 1, 16], [5, 20, 5, 20], [0.86, 0.51, 0.92, 0.95], None),
    "pandas-pivot.csv": THREE_CURVES,
    "r-dotted-heading.csv": ([0, 1], [5, 5], [0.86, 0.92], None),
    "side-by-side.csv": ([0, 1] * 3, [5, 6, 20, 21, 40, 41], [0.86, 0.9, 0.51, 0.55, 0.25, 0.27], None),
    "two-tau.csv": ([1, 1], [10, 20], [4.1, 3.4], None),
    "unit-in-cells.csv": ([0, 0], [5.5, 20], [0.86, 0.51], None),
    "vdlist-pasted.csv": ([1] * 4, [0.5, 20, 500, 1000], [0.99, 0.9, 0.5, 0.2], None),
}
FOREIGN = "A run\nLoop;Delay;Peak;Spread\n1;5;0,9;0,01\n4;20;0,7;0,02\n"


def assert_decays(decays, counts, milliseconds, signals, sigma):
    np.testing.assert_allclose(decays[:3], [counts, np.divide(milliseconds, 1e3), signals])
    assert (None if decays.sigma is None else decays.sigma.tolist()) == sigma


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "d.txt").write_text(text, "utf-8")
        with warnings.catch_warnings(action="error"):
            return dfs.load_decays(tmp_path / "d.txt", **options)

    return load


@pytest.mark.filterwarnings("ignore:.*(are not used|skipped as a note|with a pulse count)")
@pytest.mark.parametrize("name", RIGHT)
def test_each_layout_gives_its_right_value(name, tmp_path):
    assert_decays(dfs.load_decays(INPUTS / name), *RIGHT[name])
    text = (INPUTS / name).read_text().replace(",16\n", ",16.0\n").replace("\t", ",")
    for delimiter, mark in (("\t", "."), (", ", "."), ("\t", ","), (";", ",")):
        (tmp_path / name).write_text(re.sub(r"\.(?=\d)", mark, text.replace(",", delimiter)))
        assert_decays(dfs.load_decays(tmp_path / name), *RIGHT[name])


def test_the_user_can_always_say(load):
    expected = [1, 4], [5, 20], [0.9, 0.7], [0.01, 0.02]
    by_name = {"time": "Delay", "signal": "peak", "sigma": "Spread", "pulses": "Loop"}
    by_number = {"time": 1, "signal": 2, "sigma": 3, "pulses": 0}
    for text, columns in [(FOREIGN, by_name), (FOREIGN, by_number), (FOREIGN.split("\n", 2)[2], by_number)]:
        decays = load(text, columns=columns, time_unit="ms")
        assert_decays(decays, *expected)
    shown = load(FOREIGN, columns=by_name, time_unit="ms")._repr_html_()
    assert "is the signal, with the sigma" in shown and "4 pulses" in shown and "<img" in shown
    assert (
        load("time (ms),signal,std\n5,.9,.1\n", pulses=2, columns={"time": 0, "signal": 1, "sigma": None}).sigma is None
    )
    assert load("x,FID,echo\n5,.8,.9\n", columns={"time": "x"}, time_unit="s").counts.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (
            FOREIGN,
            {},
            r"The columns are 0: 'Loop', 1: 'Delay', 2: 'Peak', 3: 'Spread'.*columns=\{.signal.: …, .time.: …",
        ),
        (FOREIGN, {"columns": {"time": "Delay", "signal": "Peak"}}, "number of π pulses.*or pulses=…"),
        (FOREIGN, {"columns": {"time": "Delay", "signal": "Peak"}, "pulses": 1}, "no unit of time.*time_unit"),
        (FOREIGN, {"columns": {"time": "Wait", "signal": 2}}, "no columns that hold anything are called 'Wait'"),
        (FOREIGN, {"columns": {"time": 1, "signal": "Delay"}}, "one column two roles"),
        (FOREIGN, {"columns": {"when": 1}}, "unknown role 'when'"),
        (FOREIGN, {"time_unit": "Hz"}, "time_unit"),
        ("time (s),echo\n5,.9\n", {"time_unit": "ms"}, "another unit"),
        ("pulses,time (s),signal\n2,5,.9\n", {"pulses": 1}, "has its own count"),
        ("tau (ms),echo\n5,.9\n", {}, "only the spacing τ.*first add a column with the total"),
        ("echo,Time1 (ms),FID,Time (ms)\n.9,10,.8,5\n", {}, "which time belongs to which curve"),
        ("2 tau (ms),CPMG 4\n5,.9\n", {}, "only of a single echo"),
        ("Echo,time (ms),Peak\n1,5,.9\n2,10,.8\n3,15,.7\n", {}, "'Echo' only counts upwards"),
        ("Loop,time (ms),echo\n1,5,.9\n2,10,.8\n4,20,.7\n", {}, "'Loop' is not understood, and could be the pulses"),
        (
            "time (ms),FID,wait (ms),echo\n5,.8,6,.9\n9,.6,8,.7\n",
            {},
            "'wait .ms.' is not understood, and could be the time",
        ),
        (
            "pulses,t (s),pulse amplitude,y\n1,5,2.5,.9\n1,9,2.5,.7\n",
            {},
            "'y' is not understood, and could be the signal",
        ),
        ((INPUTS / "thousands-points-tabs.txt").read_text(), {}, "'8.612' is ambiguous"),
    ],
)
def test_a_doubt_is_refused_with_the_call_to_make(load, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        load(text, **options)


def test_topspins_report(load, tmp_path):
    text = (INPUTS / "ct1t2.txt").read_text()
    expected = [1] * 4, [20, 200, 600, 1200], [1, 0.64, 0.233, 0.053], None
    assert_decays(load(text, pulses=1), *expected)
    with pytest.raises(ValueError, match="line 15: nothing gives the number of π pulses"):
        load(text)
    older = "\n3 points for Integral 2,  Integral Region from 5.8 to 1.1 ppm\n\n"
    older += "    tau    ppm     integral    intensity\n\n"
    older += "    0.000n    4.092     eliminated     eliminated\n  250.000m    4.092   2.5015e+10     eliminated\n"
    with pytest.raises(ValueError, match="Peak 1, Integral 2; choose one"):
        load(text + older, pulses=1)
    assert_decays(load(text + older, pulses=1, columns={"signal": "Peak 1"}), *expected)
    (tmp_path / "older.txt").write_text("AREA fit :\n" + older)
    with pytest.warns(UserWarning, match="left out: line"):
        assert dfs.load_decays(tmp_path / "older.txt", pulses=1).signals.tolist() == [2.5015e10]


@pytest.mark.filterwarnings("ignore:.*with a pulse count")
def test_data_frames():
    frame = pandas.DataFrame(dict(zip(["pulses", "time_ms", "signal"], THREE_CURVES, strict=False)))
    assert_decays(dfs.load_decays(frame), *THREE_CURVES)
    assert_decays(dfs.load_decays(frame.pivot(index="time_ms", columns="pulses", values="signal")), *THREE_CURVES)
    repeated = pandas.concat([frame, frame.assign(signal=frame.signal + 0.02)])
    grouped = dfs.load_decays(repeated.groupby(["time_ms", "pulses"]).agg({"signal": ["mean", "std"]}))
    assert grouped.signals == pytest.approx(frame.signal + 0.01) and grouped.sigma == pytest.approx(0.02 / 2**0.5)
    renamed = frame.set_axis(["a", "b", "c"], axis=1)
    assert_decays(
        dfs.load_decays(renamed, columns={"pulses": 0, "time": "b", "signal": 2}, time_unit="ms"), *THREE_CURVES
    )


def test_a_study_is_told_in_the_same_way(tmp_path):
    (tmp_path / "d.csv").write_text(FOREIGN)
    settings = {"molecule": "two-spin", "decays": str(tmp_path / "d.csv")}
    told = steps.Settings(**settings, columns="time=Delay, signal=2,pulses=Loop", time_unit="ms")
    assert_decays(planning._decays(told), [1, 4], [5, 20], [0.9, 0.7], None)
    with pytest.raises(ValueError, match="A study takes the same as --columns"):
        steps.plan(steps.Settings(**settings))


@pytest.mark.parametrize("mhz", ["300", "200.13", "500", "600", "{13C = 500}"])
def test_the_name_of_the_magnet_is_not_taken_for_the_frequency_of_carbons(tmp_path, mhz):
    text = (INPUTS / "proton-mhz-for-carbon.toml").read_text()
    (tmp_path / "m.toml").write_text(text.replace("600", mhz))
    with pytest.raises(ValueError, match="write spectrometer_mhz = {1H = "):
        dfs.load_molecule(tmp_path / "m.toml")
    for clear, carbon_mhz in (("{13C = 300}", 300), ("201.2", 201.2), ("125.7", 125.7), ("100", 100)):
        (tmp_path / "m.toml").write_text(text.replace("600", clear))
        assert dfs.load_molecule(tmp_path / "m.toml").shifts_hz[0] == pytest.approx(carbon_mhz * 125.3 / 2)


def test_molecules_and_shapes(tmp_path):
    assert dfs.load_molecule(INPUTS / "molecule-blank-diagonal.csv").shifts_hz == (0, 0, 0)
    (tmp_path / "m.toml").write_text((INPUTS / "proton-mhz-for-carbon.toml").read_text().replace("600", "{1H = 600}"))
    with pytest.warns(UserWarning, match="puts 13C at 150.87"):
        assert dfs.load_molecule(tmp_path / "m.toml").shifts_hz[0] == pytest.approx(150.87 * 125.3 / 2, rel=1e-4)
    assert len(dfs.read_shape(INPUTS / "bruker-without-end.exc", 1e-3, 1e3)) == 3
    with pytest.raises(ValueError, match="may be amplitude and phase"):
        dfs.read_shape(INPUTS / "amplitude-phase-step.txt", 1e-3, 1e3)


@pytest.mark.parametrize(
    ("name", "rms_hz", "offset_hz", "phase"),
    [("fid-off-resonance.csv", 30, 320, 0), ("ramsey-population-with-phase.csv", 2e5, 2.5e6, -0.1)],
)
def test_a_lone_free_decay_gets_an_offset_and_a_phase(name, rms_hz, offset_hz, phase):
    decays = dfs.load_decays(INPUTS / name)
    fit = quiet_fit(*decays, terms=0, static=True, modulation=True, baseline=bool(phase))
    low, high = fit.intervals[0].rms_hz
    assert low < rms_hz < 1.01 * high and fit.noise[0].rms_hz == pytest.approx(rms_hz, rel=0.06) and not fit.coupling_hz
    assert fit.offset_hz == pytest.approx(offset_hz, rel=0.01) and fit.phase == pytest.approx(phase, abs=0.03)
    assert np.std(fit.signal(0, decays.durations) - decays.signals) < 0.02
    with pytest.raises(ValueError, match="does not fit"):
        quiet_fit(*decays, terms=0, static=True, modulation=False)


def test_the_intervals_cover_a_beat_that_the_data_cannot_show():
    fits = [lone_free_decay(seed, with_coupling=True) for seed in range(8)]
    assert sum(fit.intervals[0].rms_hz[0] < 30 < fit.intervals[0].rms_hz[1] for fit in fits) >= 7
    assert 0 < sum(bool(fit.coupling_hz) for fit in fits) < 8
