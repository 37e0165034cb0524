"""Readings in the wrong unit, codes for no answer, and measurements that cannot work. Each advice is followed."""

import numpy as np
import pytest

from estimators import Measurement, estimate, track
from estimators.tracking.recorded import replay
from sim.log import InputError
from tests.departures.readings import KINDS


def case(kind):
    walk, log, site, _ = KINDS[kind](np.random.default_rng(0))
    return walk, log[log["host_time"] < 8], site


def error(walk, log, site):
    fixes = track(log, site)
    return np.median(np.linalg.norm(fixes[["x", "y"]] - walk(fixes["time"]), axis=1))


@pytest.mark.parametrize("function", [track, estimate])
@pytest.mark.parametrize(
    ("name", "kind", "factor", "unit", "cause"),
    [
        ("range", "range", 1000, "mm", "millimetres"),
        ("range", "range", 100, "cm", "not in metres"),
        ("difference", "difference", 1000, "mm", "millimetres"),
        ("azimuth", "azimuth", 180 / np.pi, "deg", "degrees"),
        ("odometry", "turn", 180 / np.pi, "deg", "degrees"),
    ],
)
def test_a_wrong_unit_is_named(function, name, kind, factor, unit, cause):
    walk, log, site = case(name)
    log = log.assign(value=log["value"] * np.where(log["kind"] == kind, factor, 1))
    with pytest.raises(InputError, match=cause):
        function(log, site)
    if function is track:
        assert error(walk, log, site.changed(readings={kind: {"unit": unit}})) < 0.4


@pytest.mark.parametrize("code", [0, -1, -0.001])
def test_a_range_that_stands_for_no_answer_is_named(code):
    walk, log, site = case("range")
    log.loc[log.index[::7], "value"] = code
    with pytest.raises(InputError, match=rf"no_answer = \[{code}\]"):
        track(log, site)
    assert error(walk, log, site.changed(readings={"range": {"no_answer": code}})) < 0.1


def test_an_odometer_in_millimetres_is_not_taken_in_silence():
    _, log, site = case("odometry")
    log = log.assign(value=log["value"] * np.where(log["kind"] == "forward", 1000, 1))
    assert any("forward" in note and "unit" in note for note in replay(log, site).warnings)


def test_wild_ranges_are_set_aside():
    walk, log, site = case("range")
    log.loc[log.index[3::11], "value"] += np.random.default_rng(0).uniform(2, 30, len(log.index[3::11]))
    assert error(walk, log, site) < 0.1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda log: log.drop(columns="host_time"), "no column 'host_time'"),
        (lambda log: log.assign(peer="T"), "the same node twice"),
        (lambda log: log.assign(peer=None), "peer"),
        (lambda log: log.assign(sigma=0.0), "sigma that is not above 0"),
        (lambda log: log.assign(value="far"), "must hold numbers"),
        (lambda log: log.assign(kind="difference"), "column 'other'"),
        (lambda log: log.assign(kind="height", peer=None), "three"),
    ],
)
def test_a_broken_log_is_refused(change, cause):
    _, log, site = case("range")
    with pytest.raises(InputError, match=cause):
        track(change(log), site)


@pytest.mark.parametrize(
    ("residual", "cause"),
    [
        (lambda value: value, "takes nothing that is estimated"),
        (lambda value, node, peer: node - peer, "give one each"),
        (lambda value, node, peer: value * np.nan, "not finite"),
        (lambda value, node, peer, gain: value, "gain"),
    ],
)
def test_a_measurement_that_cannot_work_says_why(residual, cause):
    _, log, site = case("range")
    with pytest.raises(InputError, match=cause):
        track(log.assign(kind="mine"), site, measurements=[Measurement("mine", residual, 0.1)])


@pytest.mark.parametrize("kind", ["range", "difference"])
@pytest.mark.parametrize("metres", [2, 15])
def test_a_misplaced_anchor_is_not_taken_in_silence(kind, metres):
    _, log, site = case(kind)
    (note,) = replay(log, site.changed(anchors={**site.anchors, "C": (40 + metres, 30)})).warnings
    assert "anchors' names and coordinates" in note


def test_biases_that_are_stated_draw_no_warning():
    _, log, site = case("range")
    log = log.assign(value=log["value"] + log["peer"].map({"A": 0.9, "B": -0.7, "C": 1.2, "D": -0.2}))
    assert "state bias_sigma" in replay(log, site).warnings[0]
    assert not replay(log, site.changed(readings={"range": {"bias_sigma": 1.0}})).warnings
