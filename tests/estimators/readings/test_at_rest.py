"""`estimate`, `bound` and `calibrate` on readings of nodes that stand still."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.spatial.distance import pdist

from estimators import Measurement, Parameter, UndeterminedError, bound, calibrate, estimate
from sim import Clock, network, protocols, simulate
from sim.log import Site
from tests.departures.readings import ROOM, Walk, azimuths, differences, log_of, ranges, rows

PLACE, SIGMA, ROUNDS = np.array([12.0, 9.0]), 0.1, 30
POINTS = np.array(list(ROOM.values()))
STATED = Site(anchors=ROOM, readings={"range": {"sigma": SIGMA}})


class Standing(Walk):
    def __init__(self, place, rounds=ROUNDS):
        self.times, self.places = np.arange(rounds) / 10, np.tile(place, (rounds, 1))


def directions():
    return (PLACE - POINTS) / np.linalg.norm(PLACE - POINTS, axis=1, keepdims=True)


def test_ranges_give_the_least_squares_position():
    log = ranges(np.random.default_rng(0), Standing(PLACE), ROOM, SIGMA)
    peers = np.array([ROOM[name] for name in log["peer"]])
    plain = least_squares(lambda place: np.linalg.norm(place - peers, axis=1) - log["value"], (20, 15)).x
    found = estimate(log, STATED)
    assert found.nodes["T"].position == pytest.approx(plain, abs=1e-3)
    assert found.fit.good
    assert not found.warnings
    assert len(found.residuals()) == len(log)


def test_the_bound_of_ranges_is_the_inverse_of_their_fisher_information():
    log = ranges(np.random.default_rng(0), Standing(PLACE), ROOM, SIGMA)
    expected = SIGMA**2 / ROUNDS * np.linalg.inv(directions().T @ directions())
    assert bound(log, STATED, {"T": PLACE}).nodes["T"].position_covariance == pytest.approx(expected, rel=1e-3)


def test_differences_that_share_an_anchor_share_its_error():
    log = differences(np.random.default_rng(0), Standing(PLACE), ROOM, SIGMA)
    slopes, noise = directions()[1:] - directions()[0], SIGMA**2 * (np.eye(3) + 1)
    expected = np.linalg.inv(ROUNDS * slopes.T @ np.linalg.solve(noise, slopes))
    site = Site(anchors=ROOM, readings={"difference": {"sigma": SIGMA * np.sqrt(2)}})
    assert bound(log, site, {"T": PLACE}).nodes["T"].position_covariance == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "sigma"), [(ranges, SIGMA), (differences, SIGMA), (azimuths, 0.02)])
def test_with_no_noise_stated_the_estimate_reaches_the_bound_with_honest_regions(make, sigma):
    errors, squares = [], []
    for seed in range(200):
        log = make(np.random.default_rng(seed), Standing(PLACE), ROOM, sigma)
        node = estimate(log, Site(anchors=ROOM)).nodes["T"]
        errors.append(error := node.position - PLACE)
        squares.append(error @ np.linalg.solve(node.position_covariance, error))
    stated = {log["kind"].iloc[0]: {"sigma": sigma * np.sqrt(2 if make is differences else 1)}}
    least = np.trace(bound(log, Site(anchors=ROOM, readings=stated), {"T": PLACE}).nodes["T"].position_covariance)
    assert np.sqrt(np.mean(np.square(errors).sum(axis=1)) / least) < 1.1
    assert np.mean(np.array(squares) < 5.991) == pytest.approx(0.95, abs=0.03)


def test_two_anchors_leave_two_positions_and_say_so():
    pair = {name: ROOM[name] for name in "AB"}
    found = estimate(ranges(np.random.default_rng(0), Standing(PLACE), pair, SIGMA), Site(anchors=pair))
    assert np.abs(found.nodes["T"].position) == pytest.approx(PLACE, abs=0.2)
    assert "fit about equally well" in found.undetermined["T"]


def test_one_anchor_places_nothing():
    one = {"A": ROOM["A"]}
    with pytest.raises(UndeterminedError, match="no position can be determined"):
        estimate(ranges(np.random.default_rng(0), Standing(PLACE), one, SIGMA), Site(anchors=one))


def test_a_node_that_moves_is_sent_to_track():
    rng = np.random.default_rng(0)
    found = estimate(ranges(rng, Walk(rng, 20, 0.1), ROOM, SIGMA), Site(anchors=ROOM))
    assert any("use track" in note for note in found.warnings)
    assert not found.fit.good


def among(rng, places, biases):
    times = np.arange(ROUNDS) / 10
    distances = zip(combinations(places, 2), pdist(list(places.values())), strict=True)
    return log_of(
        *(
            rows(times, "range", a, b, rng.normal(distance + biases.get(a, 0) + biases.get(b, 0), SIGMA, ROUNDS))
            for (a, b), distance in distances
        )
    )


def test_with_no_anchors_the_layout_is_found_up_to_a_rigid_motion():
    places = {**ROOM, "T": PLACE}
    found = estimate(among(np.random.default_rng(0), places, {}), Site(dimensions=2))
    assert found.relative
    assert pdist([found.nodes[name].position for name in places]) == pytest.approx(pdist([*places.values()]), abs=0.1)


def test_a_height_beside_stamps_picks_the_side_of_level_anchors():
    graph = network({name: (*place, 2.5) for name, place in ROOM.items()}, {"T": (*PLACE, 1.0)})
    run = simulate(graph, protocols.double_sided, 1, clock=Clock(rx_sigma=1e-10), seed=1)
    heights = rows([0.2, 0.6], "height", "T", None, [1.01, 0.99], sigma=0.02)
    found = estimate(pd.concat([run.log.assign(host_time=run.log["time"].astype(float)), heights]), run.site)
    assert found.nodes["T"].position == pytest.approx((*PLACE, 1.0), abs=0.05)
    assert found.nodes["T"].skew == pytest.approx(1, abs=1e-8)
    assert not found.undetermined


def test_a_users_parameter_is_estimated_with_the_position():
    def signal(value, node, peer, power):
        return value - (power - 40 - 20 * np.log10(np.linalg.norm(node - peer, axis=1) + 1e-9))

    rng, times = np.random.default_rng(0), np.arange(200) / 10
    levels = -47 - 20 * np.log10(np.linalg.norm(PLACE - POINTS, axis=1))
    log = log_of(
        *(rows(times, "rssi", "T", n, rng.normal(level, 0.5, 200)) for n, level in zip(ROOM, levels, strict=True))
    )
    rssi = Measurement("rssi", signal, 0.5, parameters={"power": Parameter(10.0)})
    site = Site(anchors=ROOM, unknown={"x": (0, 40), "y": (0, 30)})
    assert estimate(log, site, measurements=[rssi]).nodes["T"].position == pytest.approx(PLACE, abs=0.3)


def test_calibration_finds_each_nodes_bias_and_its_site_takes_them_off():
    rng, biases = np.random.default_rng(0), {"A": 0.4, "B": -0.3, "C": 0.0, "D": 0.2, "T": 0.5}
    log = among(rng, {**ROOM, "T": PLACE}, biases)
    done = calibrate(log, Site(anchors={**ROOM, "T": tuple(PLACE)}))
    assert {name: facts.range_bias for name, facts in done.site.nodes.items()} == pytest.approx(biases, abs=0.04)
    assert estimate(log, done.site.changed(anchors=ROOM)).nodes["T"].position == pytest.approx(PLACE, abs=0.03)


def test_calibration_of_a_star_gives_only_sums_until_one_bias_is_stated():
    log = ranges(np.random.default_rng(0), Standing(PLACE), ROOM, 0.01).eval("value = value + 0.3")
    site = Site(anchors={**ROOM, "T": tuple(PLACE)})
    assert set(calibrate(log, site).delays.values()) == {None}
    done = calibrate(log, site.changed(nodes={"T": {"range_bias": 0.1}}))
    assert [done.site.nodes[name].range_bias for name in ROOM] == pytest.approx([0.2] * 4, abs=0.01)
