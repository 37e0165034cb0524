"""Turns, rates and layouts far from a walk among anchors, and the levels that are learnt from a log."""

import numpy as np
import pytest

from estimators import track, track_residuals
from sim.log import Site
from tests.departures.cells import CLEAN, MANOEUVRES
from tests.departures.generator import TAG
from tests.departures.grid import tracked, world_of


def errors(made, smooth):
    fixes = track(made.log(), Site(**made.site), smooth=smooth)
    axes = list("xyz"[: len(made.anchors["A"])])
    misses = fixes[axes].to_numpy() - made.path(fixes["time"].to_numpy())
    return fixes.assign(error=np.linalg.norm(misses, axis=1), sigma=np.hypot(fixes["x_sigma"], fixes["y_sigma"]))


@pytest.mark.parametrize("name", MANOEUVRES)
def test_an_unannounced_manoeuvre_is_followed_without_a_warning(name):
    for outcome in tracked(world_of(name, "four, two-way, radio", 0, True)).values():
        assert not outcome.said
        assert outcome.square < 0.4**2


@pytest.mark.parametrize("setup", ["six, two-way", "hall, blinks"])
def test_with_a_round_a_minute_the_smoother_places_every_one(setup):
    made = world_of("a round a minute", setup, 0, True)
    fixes = errors(made, smooth=True)
    assert (fixes["time"] // made.period).round().nunique() >= made.duration / made.period
    assert fixes["error"].max() < 1


def test_the_smoother_covers_the_start():
    made = world_of(CLEAN, "six, two-way", 0, True)
    filtered, smoothed = errors(made, smooth=False), errors(made, smooth=True)
    assert len(filtered) < len(smoothed) == (made.log()["node"] == TAG).sum()
    start = smoothed[smoothed["time"] < filtered["time"].min()]
    assert (start["error"] < np.minimum(3 * start["sigma"], 0.2)).all()


def test_a_node_far_outside_compact_anchors_is_tracked():
    made = world_of(CLEAN, "four, two-way, radio", 0, True)
    made.anchors = made.site["anchors"] = {"A": (0, 0, 0), "B": (1, 0, 0), "C": (0, 1, 0), "D": (0, 0, 1)}
    made.path, made.excess = lambda time: np.tile((2.0, 2.0, 1.0), (len(time), 1)), []
    assert errors(made, smooth=False)["error"].median() < 0.5


def test_a_survey_error_costs_no_more_than_its_size_and_blames_no_clock():
    for outcome in tracked(world_of("misplaced anchor", "four, all-to-all", 0, True)).values():
        assert outcome.square < 1
        assert len(outcome.said) == 1
        assert "anchor C is" in outcome.said[0]


def test_each_receivers_noise_is_learnt():
    made = world_of("noisier receiver", "six, two-way", 0, True)
    sigmas = track_residuals(made.log(), Site(**made.site), smooth=True).groupby("receiver")["sigma"].median()
    assert sigmas.pop(TAG) == pytest.approx(np.hypot(0.22, 0.045), rel=0.15)
    assert sigmas.to_numpy() == pytest.approx(0.045, rel=0.25)


def test_residuals_mark_the_outliers_and_give_their_size():
    made = world_of(CLEAN, "six, two-way", 0, True)
    late = np.arange(1440) % 50 == 49
    made.errors.append(lambda links: 3.0 * late)
    table = track_residuals(made.log(), Site(**made.site), smooth=True)
    assert np.array_equal(table["outlier"], late)
    assert table["residual"][late].to_numpy() == pytest.approx(3.0, abs=0.2)
    assert (table["residual"] / table["sigma"])[~late].std() == pytest.approx(1, abs=0.1)
