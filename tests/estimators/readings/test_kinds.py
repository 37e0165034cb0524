"""Each kind of measurement beside its bound, on logs that owe nothing to the simulator."""

import numpy as np
import pytest

from estimators import Measurement, track, track_bound
from sim.log import InputError, Site
from tests.departures.readings import KINDS, ROOM, Walk, elevation, over_trials, ranges, rows, scores


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_filter_and_the_smoother_reach_their_bounds_with_honest_regions(kind):
    ratios, coverage, warned = over_trials(kind)
    # The walks are those that keep to the room, which are gentler than the bound's.
    assert all(0.85 < ratio < 1.1 for ratio in ratios)
    assert coverage == pytest.approx(0.95, abs=0.03)
    assert warned <= 0.05


@pytest.mark.parametrize("kind", ["difference", "azimuth", "height", "a user's own"])
def test_one_log_of_a_kind_is_near_its_bound(kind):
    each, warnings = scores(kind, 0)
    (squares, least, _), (smoothed, *_) = each
    assert np.sqrt(squares / least) == pytest.approx(1, abs=0.3)
    assert smoothed < squares
    assert not warnings


def test_the_bound_of_ranges_is_that_of_a_kalman_filter_written_out():
    rng, step, sigma = np.random.default_rng(0), 0.1, 0.1
    walk = Walk(rng, 10, step)
    site = Site(anchors=ROOM, readings={"range": {"sigma": sigma}})
    ideal = track_bound(ranges(rng, walk, ROOM, sigma), site, lambda name, time: walk(time)[0])
    move = np.kron([[1, step], [0, 1]], np.eye(2))
    kicks = site.model.acceleration**2 * np.kron([[step**3 / 3, step**2 / 2], [step**2 / 2, step]], np.eye(2))
    covariance = 1e4 * np.eye(4)
    for place in walk.places:
        apart = place - np.array(list(ROOM.values()))
        slopes = np.hstack((apart / np.linalg.norm(apart, axis=1, keepdims=True), np.zeros((4, 2)))) / sigma
        covariance = np.linalg.inv(np.linalg.inv(move @ covariance @ move.T + kicks) + slopes.T @ slopes)
    last = ideal[["x_sigma", "y_sigma"]].iloc[-1]
    assert list(last) == pytest.approx(np.sqrt(covariance.diagonal()[:2]), rel=0.01)


def test_an_odometers_heading_scale_and_gyro_bias_are_found():
    drive, log, site, _ = KINDS["odometry"](np.random.default_rng(1))
    fixes = track(log, site, smooth=True)
    errors = np.angle(np.exp(1j * (fixes["heading"] - np.interp(fixes["host_time"], drive.times, drive.headings))))
    assert np.abs(errors).mean() < 2 * fixes["heading_sigma"].mean() < 0.05
    assert fixes["gyro_bias"].iloc[-1] == pytest.approx(0.004, abs=0.001)
    assert fixes["odometer_bias"].iloc[-1] == pytest.approx(0.02, abs=0.015)


def test_a_stated_jacobian_gives_the_track_of_a_numerical_one():
    def slopes(value, node, peer):
        east, north, up = (node - peer).T
        level, square = np.hypot(east, north), east**2 + north**2 + up**2
        by_node = np.column_stack((east * up / level, north * up / level, -level)) / square[:, None]
        return {"node": by_node, "peer": -by_node}

    _, log, site, measurements = KINDS["a user's own"](np.random.default_rng(0))
    stated = [measurements[0], Measurement("elevation", elevation, 0.02, slopes)]
    one, other = (track(log, site, measurements=each)[["x", "y", "z"]] for each in (measurements, stated))
    assert one.to_numpy() == pytest.approx(other.to_numpy(), abs=1e-4)


def test_a_kind_that_nobody_has_described_is_named():
    with pytest.raises(InputError, match=r"kind 'rssi'.*pass a Measurement"):
        track(rows([1.0], "rssi", "T", "A", [-80.0]), Site(anchors=ROOM))


def test_a_long_log_is_tracked_in_stretches_that_join_without_a_seam(monkeypatch):
    _, log, site, _ = KINDS["range"](np.random.default_rng(0))
    whole = track(log, site, smooth=True)
    monkeypatch.setattr("estimators.tracking.neighbourhoods._MOST_READINGS", 300)
    joined = track(log, site, smooth=True)
    assert joined["time"].to_numpy() == pytest.approx(whole["time"])
    assert 0 < np.abs(joined[["x", "y"]] - whole[["x", "y"]]).to_numpy().max() < whole["x_sigma"].min()
