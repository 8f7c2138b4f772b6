"""`make figures` keeps a figure's files if only its last digits changed, and rewrites them for any other change."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

from dfs_control import plots
from dfs_control.book import publish
from tools.same_figure import same_figure


def draw(folder, jitter=0.0, outlier=1.0, note="n = 3", width=1.5, colour="#0072b2", top=None, guide=0.5, legend=1):
    x = np.linspace(0, 1, 150)
    y = np.exp(-3 * x) * (1 + jitter * np.random.default_rng(0).uniform(-1, 1, x.size))
    y[70] *= outlier
    figure, (left, right) = plots.panels(1, 2, height=1, width=3.4)
    left.plot(x, y, "o-", label="curve", linewidth=width, color=colour)
    left.errorbar(x[::30], y[::30] / 2, y[::30] / 9, label="points")
    left.axvline(guide)  # has no label, so is not in the data
    left.set_ylim(top=top)
    left.text(0.1, 0.1, note)
    left.legend(loc=legend)
    right.pcolormesh(x[:10], x[:15], y.reshape(15, 10), gid="map")
    figure.set_layout_engine("none")
    plt.setp([left, right], xticks=[0.5], yticks=[])  # ticks and the layout take most of the time
    publish(figure, "demo", str(folder))
    plt.close(figure)
    return {path.suffix: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return draw(tmp_path_factory.mktemp("original"))


@pytest.mark.parametrize("jitter", [1e-7, 9e-5])
def test_data_within_the_tolerance_are_the_same_figure(original, tmp_path, jitter):
    fresh = draw(tmp_path, jitter=jitter)
    assert fresh[".csv"] != original[".csv"]
    assert same_figure(original, fresh)


@pytest.mark.parametrize(
    "change",
    [
        {"outlier": 1.0003},
        {"note": "n = 8"},
        {"width": 1.6},
        {"colour": "#0072b3"},
        {"top": 1.3},
        {"guide": 0.51},
        {"legend": 3},
    ],
    ids=str,
)
def test_any_other_change_is_a_new_figure(original, tmp_path, change):
    assert not same_figure(original, draw(tmp_path, **change))


def test_other_versions_are_the_same_figure_but_other_parameters_are_not(original):
    def recording(**entries):
        return original | {".json": json.dumps(json.loads(original[".json"]) | entries).encode()}

    assert same_figure(recording(versions={"python": "3.11"}), recording(versions={"python": "3.13"}))
    assert not same_figure(recording(parameters={"seed": 0}), recording(parameters={"seed": 1}))


@pytest.mark.parametrize("suffix", [".csv", ".json", ".pdf", ".png"])
def test_a_damaged_or_missing_file_is_made_again(original, suffix):
    half = original[suffix][: len(original[suffix]) // 2]
    assert not same_figure(original | {suffix: half}, original)
    assert not same_figure({other: content for other, content in original.items() if other != suffix}, original)
