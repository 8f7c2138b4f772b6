"""A quick slice of the hunt: no result is outside its stated error without a warning."""

import pytest

import hunt
import hunt_bound
import hunt_played


@pytest.mark.parametrize(
    ("method", "family", "seeds", "most_warned"),
    [
        ("exact", "flips", range(100), 2),
        ("exact", "static", range(25), 0),
        ("exact", "drifting", [*range(20), 41, 118, 301, 2856], 0),  # the last four have slices that say too little
        ("exact", "weaker_drifting", [4, 2817, 4327], 0),  # slices that miss the noise's memory, and mixed routes
        ("hierarchy", "weaker_flips", range(40), 0),
        ("hierarchy", "weaker_static", range(15), 0),
        ("cumulant", "flips", range(20), 1),
        ("cumulant", "static", range(15), 6),
        ("bound", "drifting", [*range(15), 196], 8),  # the last echoes its coherent shift
        ("monte-carlo", "flips", range(10), 0),
    ],
)
def test_nothing_is_silently_wrong(method, family, seeds, most_warned):
    verdicts = {seed: hunt.judge(method, family, seed) for seed in seeds}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.silently_wrong} == {}
    assert sum(verdict.warned for verdict in verdicts.values()) <= most_warned


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 7, 8, 9, 15, 18, 19, 21])
def test_what_people_really_play(seed):
    assert 0 < hunt_played.draw(seed) <= 1


SEEDS = {"general": range(5), "broad": [0, 1, 2, 5, 7], "static": range(5)}  # the other broad lines take seconds


@pytest.mark.parametrize(
    ("family", "seed"), [(family, seed) for family in hunt_bound.FAMILIES for seed in SEEDS[family]]
)
def test_where_approximations_can_agree_by_accident(family, seed):
    assert 0 < hunt_bound.draw(family, seed) <= 1
