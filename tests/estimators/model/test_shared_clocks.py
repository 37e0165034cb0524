import numpy as np
import pandas as pd
import pytest

from estimators import Tracker, UndeterminedError, bound, estimate, track
from sim import Channel, Clock, network, simulate
from sim.log import InputError, Site, link_view
from sim.protocols import all_to_all, beacons, blinks
from tests.estimators import worlds
from tests.helpers import ANCHORS, LIGHT, TAG, miss, one_tag

SOUND, THREE = 343.0, {"A": (0, 0), "B": (10, 0), "C": (0, 10)}


def calls(place, anchors=ANCHORS, count=1):
    """A bird calls each second, and one recorder hears it on several microphones."""
    flights = {name: np.linalg.norm(np.subtract(place, at)) / SOUND for name, at in anchors.items()}
    rows = [(call, name, "rx", 7 + call + flight, "bird") for call in range(count) for name, flight in flights.items()]
    site = Site(speed=SOUND, reference="A", anchors=anchors, stamps={"rx_sigma": 1e-5}, clocks={"shared": "anchors"})
    return pd.DataFrame(rows, columns=["message", "node", "event", "time", "sender"]), site


@pytest.mark.parametrize("shared_sigma", [0, 3e-5])
def test_a_single_call_gives_a_fix_with_the_textbook_covariance(shared_sigma):
    log, site = calls(TAG)
    site = site.changed(clocks={"shared": "anchors", "shared_sigma": shared_sigma})
    along = np.subtract(TAG, list(ANCHORS.values()))
    along = along / np.linalg.norm(along, axis=1, keepdims=True)
    along -= along.mean(axis=0)
    expected = np.linalg.inv(along.T @ along) * SOUND**2 * (1e-10 + shared_sigma**2)
    found = estimate(log, site).nodes["bird"]
    assert found.position == pytest.approx(TAG, abs=1e-6)
    for own in (found, bound(log, site, {"bird": TAG}).nodes["bird"]):
        assert own.position_covariance == pytest.approx(expected, rel=1e-3)


def test_both_roots_are_given_where_two_places_have_the_same_differences():
    found = estimate(*calls((-3, -4), THREE))
    places = np.array([found.nodes["bird"].position, *found.nodes["bird"].alternatives])
    differences = np.diff(np.linalg.norm(places[:, None] - list(THREE.values()), axis=2))
    assert len(places) == 2
    assert differences[0] == pytest.approx(differences[1], abs=1e-4)
    assert np.linalg.norm(places - (-3, -4), axis=1).min() < 1e-3
    assert "bird" in found.undetermined


def test_two_microphones_are_too_few_and_the_advice_is_not_to_add_replies():
    log, site = calls(TAG, THREE, 3)
    with pytest.raises(UndeterminedError, match="one-way links only with A, B, and a 2-D position needs at least 3"):
        estimate(log[log["node"] != "C"], site)


@pytest.mark.parametrize(("anchors", "count"), [(ANCHORS, 1), (THREE, 4)])
def test_a_track_has_a_fix_for_each_of_a_few_calls(anchors, count):
    fixes = track(*calls(TAG, anchors, count), smooth=True)
    assert fixes[["x", "y"]].to_numpy() == pytest.approx(np.tile(TAG, (count, 1)), abs=0.01)


def test_a_live_tracker_takes_shared_clocks():
    log, site = calls(TAG, count=5)
    tracker = Tracker(site, lag=0)
    fixes = [
        fix
        for _, own in log.groupby("message")
        for fix in tracker.update("bird", None, dict(zip(own["node"], own["time"], strict=True)))
    ]
    assert fixes[-1].position == pytest.approx(TAG, abs=0.01)


def test_simulated_groups_stamp_on_one_clock_each_and_the_estimate_knows_it():
    run = one_tag(all_to_all, duration=1, options={"period": 0.1}, clocks={"shared": [["A", "B"], ["C", "D", "E"]]})
    links, found = link_view(run.log), estimate(run.log, run.site)
    flights = (links["heard"] - links["sent"]).astype(float) * LIGHT
    assert flights[(links["sender"] == "A") & (links["receiver"] == "B")].to_numpy() == pytest.approx(10, abs=0.01)
    assert (flights[(links["sender"] == "A") & (links["receiver"] == "C")].abs() > 100).all()
    assert found.nodes["A"].skew == found.nodes["B"].skew == pytest.approx(run.truth.nodes["B"].skew, abs=1e-10)
    assert miss(found, run) < 1e-3


def test_clocks_that_are_wrongly_said_to_be_shared_do_not_pass():
    run = one_tag(
        blinks, sigma=1e-10, duration=1, options={"period": 0.1}, clock={"skew_spread": 1e-8, "offset_spread": 1e-8}
    )
    assert "does not fit" in estimate(run.log, run.site.changed(clocks={"shared": "anchors"})).warnings[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"clocks": {"shared": [["A", "B"], ["B", "C"]]}}, "B in two groups"),
        ({"clocks": {"shared": [["A"]]}}, "at least two"),
        ({"clocks": {"shared_sigma": 1e-9}}, "needs clocks.shared"),
        ({"nodes": {"A": {"mounted_on": "B"}}}, "of B alone"),
        ({"nodes": {"x": {"mounted_on": "y"}, "y": {"mounted_on": "B"}}}, "no place of its own"),
        ({"model": {"speed_sigma": 300}}, "under a quarter"),
    ],
)
def test_contradictions_in_the_site_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        Site(speed=SOUND, reference="A", anchors=THREE, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [blinks, beacons])
def test_tdoa_is_within_a_tenth_of_its_bound(protocol):
    assert worlds.shared_tdoa(400, protocol.__name__) == pytest.approx(1, abs=0.1)


def test_the_speed_is_estimated_within_its_prior():
    graph, clock = network(ANCHORS, {"T": TAG}), Clock(skew_spread=1e-5, offset_spread=1, rx_sigma=1e-5)
    run = simulate(graph, all_to_all, 10, clock=clock, channel=Channel(speed=1480), options={"period": 1})
    found = estimate(run.log, run.site.changed(speed=1520, model={"speed_sigma": 30}))
    assert abs(found.speed - 1480) < 3 * found.speed_sigma < 2
    assert miss(found, run) < 0.02
    assert not found.warnings
