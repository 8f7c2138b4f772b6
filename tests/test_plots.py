"""The one-line drawings, and the equations that notebooks show."""

import subprocess
import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import dfs_control as dfs
from dfs_control.book import at_defaults, commutator, show
from reference import ACID, FOUR_SPIN, PAIR, TWO_SPIN


@pytest.fixture(autouse=True)
def users_style_stays():
    with mpl.rc_context({"font.size": 13}):
        yield
        assert mpl.rcParams["font.size"] == 13
    plt.close("all")


def test_a_sequence_has_a_stave_for_each_spin():
    gate = dfs.selective_gate(1, 1e-3)
    assert tuple(label.get_text() for label in dfs.plots.sequence(gate, ACID).get_yticklabels()) == ACID.labels
    ax = dfs.plots.sequence(gate + dfs.Sequence([dfs.Rotation(0), dfs.Rotation(-1.0)]))
    assert len(ax.get_yticks()) == 4 and len(ax.patches) == 2 * 2 + 4 * 3 + 2 * 4
    ax.figure.canvas.draw()
    assert "250 kHz" in dfs.plots.sequence(TWO_SPIN).get_title("left")


def test_a_pulse_shows_its_amplitudes_and_phases():
    upper, lower = dfs.plots.pulse(FOUR_SPIN)
    assert np.allclose(upper.lines[0].get_ydata()[:-1], [step.amplitude_hz / 1e3 for step in FOUR_SPIN])
    assert np.allclose(lower.lines[0].get_ydata(), np.degrees(0.37 * np.arange(200)) % 360)


def test_leakage_is_drawn_on_the_axes_given():
    code, ax = dfs.pair_code(1), plt.subplots()[1]
    assert dfs.plots.leakage(PAIR, TWO_SPIN, code, ax=ax) is ax
    times, values = ax.lines[0].get_data()
    assert np.allclose(values, dfs.leakage_curve(PAIR, TWO_SPIN, code, times / 1e3)) and values.max() > 0.4


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: dfs.plots.pulse(dfs.carr_purcell(1, 1e-3)), "no finite pulse"),
        (lambda: dfs.plots.sequence(dfs.Sequence([])), "no steps"),
        (lambda: dfs.plots.sequence(dfs.selective_gate(1, 1e-3), PAIR), "out of range"),
        (lambda: dfs.plots.pulse("cz"), "Sequence"),
    ],
)
def test_what_cannot_be_drawn(draw, cause):
    with pytest.raises(ValueError, match=cause):
        draw()


def test_matplotlib_is_loaded_only_for_plots():
    script = "import sys, dfs_control as d; print('matplotlib' in sys.modules, d.plots and 'matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["False", "True"]


def test_an_equation_is_shown_only_if_it_is_true(capsys):
    x = sp.Symbol("x")
    a, b = sp.symbols("a b", commutative=False)
    show("A", x**2 - x, x, [x, sp.Integer(-1)])
    show("B", a * b - b * a, commutator(a, b))
    with pytest.raises(AssertionError, match="which is not"):
        show("C", x**2 - x, x, x + 1)
    shown = capsys.readouterr().out
    assert "A = x [x - 1]" in shown and "B = [a, b]" in shown and "C =" not in shown


def test_claims_are_checked_only_for_the_values_that_the_text_describes(capsys):
    assert at_defaults({"n": [1, 2], "rms_hz": 30}, n=[1, 2], rms_hz=30.0) is True
    assert at_defaults({"n": [1, 2], "check_claims": False}, n=[1, 2]) is False
    assert not capsys.readouterr().out
    assert at_defaults({"n": np.arange(3), "rms_hz": 30}, n=[1, 2], rms_hz=30.0) is False
    assert capsys.readouterr().out.endswith("claims are not checked: n=[1, 2]\n")


def test_a_rotation_that_names_no_spins_is_drawn_on_the_driven_ones():
    molecule = dfs.SpinSystem([0, 0], nuclei=["13C", "1H"], driven="13C")
    ax = dfs.plots.sequence(dfs.Sequence([dfs.Rotation(np.pi, -np.pi / 2), dfs.ZRotation(np.pi / 3)]), molecule)
    assert [bar.get_y() for bar in ax.patches] == [0, 0]
    assert [text.get_text() for text in ax.texts] == [r"$\pi_{\bar{y}}$", r"$\frac{\pi}{3}_{z}$"]


def test_a_backend_that_turns_interactive_on_its_first_figure_stays_so(monkeypatch):
    """A notebook's backend does that. Without it, only the first of these plots would ever show."""
    subplots = plt.subplots
    monkeypatch.setattr(
        plt, "subplots", lambda *args, **options: (subplots(*args, **options), plt.interactive(True))[0]
    )
    with plt.rc_context():
        dfs.plots.pulse(dfs.Sequence([dfs.Pulse(1e-5, 1e3)]))
        assert plt.isinteractive()


def test_names_are_not_read_as_tex():
    name = r"_cost $\\bad{$"
    spin, turn = dfs.SpinSystem([0]), dfs.Sequence([dfs.Rotation(1)])
    parts = dfs.error_budget(spin, turn, np.eye(2), None)
    ax = dfs.plots.budget({name: parts, "other": parts})
    for figure in (ax.figure, dfs.plots.spectra({name: dfs.nmr_spectrum(spin, turn)})[0, 0].figure):
        figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text() == name
