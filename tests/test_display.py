"""What users see in a cell, and in the explorer."""

import pytest

import dfs_control as dfs
from dfs_control.book.explorer import SEQUENCES, Explorer
from dfs_control.solvers.average import channel_and_warnings
from reference import ACID, NOISE, PAIR, TWO_SPIN


def test_a_system_is_a_table_whose_text_stays_text():
    assert "<td>72.27</td>" in ACID._repr_html_()
    assert "<script" not in dfs.SpinSystem([0], labels=["<script>"], name="<script>")._repr_html_()


def test_long_sequences_stay_short():
    long = dfs.carr_purcell(10_000, 1e-4, amplitude_hz=250e3)
    assert len(repr(long)) < 100 and "<svg" in long._repr_html_() and len(long._repr_html_()) < 10_000
    assert "no steps" in dfs.Sequence([])._repr_html_()


def test_a_channel_is_a_summary():
    channel = dfs.average_channel(PAIR, TWO_SPIN, NOISE, dfs.pair_code(1))
    assert "noise error 0.048" in repr(channel) and "<td>0.0955</td>" in channel._repr_html_()


@pytest.fixture(scope="module")
def shared_explorer():
    explorer = Explorer()
    return explorer, {name: control.value for name, control in explorer.controls.items()}


@pytest.fixture
def explorer(shared_explorer):
    explorer, start = shared_explorer
    for name, value in start.items():
        explorer.controls[name].value = value
    return explorer


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n", 9),
        ("rms_hz", 10),
        ("tau_c", 1),
        ("rf_khz", 2),
        ("molecule", "crotonic-acid"),
        ("sequence", SEQUENCES[1]),
        ("sequence", "Uhrig"),
    ],
)
def test_each_control_redraws(explorer, name, value):
    before = explorer.picture.value, explorer.message.value
    explorer.controls[name].value = value
    assert explorer.picture.value != before[0] and explorer.message.value != before[1]
    assert explorer.message.value.startswith("Noise error") and "image/png" in explorer._repr_mimebundle_()


def test_the_rf_slider_sets_the_amplitude(explorer):
    """Moving it also unticks "ideal pulses", which alone would change the picture."""
    explorer.controls["ideal"].value = False
    before = explorer.message.value
    explorer.controls["rf_khz"].value = 2
    assert explorer.message.value != before and explorer.message.value.startswith("Noise error")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"molecule": "<nothing>"}, "&lt;nothing&gt;: no such file"),
        ({"sequence": "XY8", "n": 3}, "multiple of 4"),
        ({"sequence": "Uhrig", "n": 8, "rf_khz": 1}, "overlap"),
        ({"sequence": "time suspension", "ideal": False}, "hard pulses cannot"),
    ],
)
def test_a_bad_setting_is_a_message(explorer, settings, cause):
    for name, value in settings.items():
        explorer.controls[name].value = value
    assert cause in explorer.message.value and explorer.picture.layout.visibility == "hidden"


@pytest.mark.parametrize(("molecule", "pairs"), [("alanine", "on C0-Ca."), ("crotonic-acid-lab", "on C1-C2, C3-C4.")])
def test_the_explorer_takes_whole_molecules(molecule, pairs, monkeypatch):
    monkeypatch.setattr("dfs_control.book.explorer._TAU_CS", [1e-3])
    assert pairs in Explorer(molecule).message.value


def test_the_explorer_is_rough_at_first_and_says_so(monkeypatch):
    monkeypatch.setattr("dfs_control.book.explorer._TAU_CS", [1e-3])
    explorer = Explorer("crotonic-acid-lab")
    assert "This is rough" in explorer.message.value and "without relaxation" in explorer.message.value
    explorer.whole.click()
    assert "rough" not in explorer.message.value and "with relaxation" in explorer.message.value
    explorer.controls["sequence"].value = "XY8"
    explorer.controls["rf_khz"].value = 100
    assert "samples the noise" in explorer.message.value


def test_moving_the_marker_costs_one_point_and_the_old_picture_is_marked(explorer, monkeypatch):
    messages = []

    def solve(*arguments, **options):
        messages.append(explorer.message.value)
        return channel_and_warnings(*arguments, **options)

    monkeypatch.setattr("dfs_control.book.explorer.channel_and_warnings", solve)
    explorer.controls["tau_c"].value = 0.0123
    assert len(messages) == 1 and "picture is of the last setting" in messages[0]


def test_a_number_out_of_range_is_changed_with_a_word(explorer):
    explorer.controls["rms_hz"].value = 500
    assert explorer.controls["rms_hz"].value == 100 and "changed from 500 to its limit, 100" in explorer.message.value


def test_a_corrected_file_is_read_afresh(tmp_path):
    explorer = Explorer(str(tmp_path / "m.csv"))
    assert f"sought in {tmp_path}" in explorer.message.value
    (tmp_path / "m.csv").write_text(",A,B\nA,300,50\nB,,-300\n")
    explorer.again.click()
    assert "on A-B" in explorer.message.value
