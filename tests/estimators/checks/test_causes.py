"""What `estimate` says of a log that departs from its site, and that its advice works."""

import pickle
import re

import numpy as np
import pytest

from estimators import bound, estimate
from sim.log import InputError, Site
from tests.departures.cells import CLEAN
from tests.departures.generator import TAG
from tests.departures.grid import cells, estimated, world_of

PLAIN, RADIO = "six, two-way", "four, two-way, radio"


def world(departure=CLEAN, setup=PLAIN):
    return world_of(departure, setup, seed=0, moving=False)


def found_in(made, method="ml"):
    return estimate(made.log(), Site(**made.site), method)


@pytest.mark.parametrize(
    ("departure", "setup", "words"),
    [
        ("swapped anchors", PLAIN, "the coordinates of anchors C and D are swapped"),
        ("swapped anchors", RADIO, "are swapped"),
        ("misplaced anchor", "four, all-to-all", "anchor C is 1 m from its coordinates"),
        ("obstructed link", PLAIN, r"the link (B-T|T-B) is obstructed, and reads (1\.0|0\.9)\d m long"),
        ("passing obstruction", PLAIN, "the link (B-T|T-B) is obstructed for a part of the log"),
        ("wrong speed", PLAIN, r"the speed is 3e\+08 m/s"),
        ("anchors in feet", RADIO, r"ranges are 0\.3\d+ times .* not in metres"),
        ("antenna delays", PLAIN, r"antenna delays add 0\.[78]\d m to every range"),
        ("clock step", PLAIN, r"the clock of C steps by (5(\.0\d)?|4\.9\d)e-08 s"),
        ("clock step", RADIO, "the clock of C steps"),
        ("moving node", PLAIN, "node T moves: use tickloc track"),
        ("wandering clocks", PLAIN, "the clocks wander"),
        ("outliers", PLAIN, "stamps are outliers"),
        ("coarse stamps", RADIO, "rounded to 1e-08 s"),
        ("outside its limits", PLAIN, "outside the site's limits"),
    ],
)
def test_a_cause_is_named_and_the_fit_is_not_called_good(departure, setup, words):
    found = found_in(world(departure, setup))
    assert re.search(words, " | ".join(found.warnings))
    assert not found.fit.good


@pytest.mark.parametrize(
    ("departure", "advice", "table", "keys"),
    [
        ("outliers", "robust = true", "model", {"robust": True}),
        ("obstructed link", "robust = true", "model", {"robust": True}),
        ("wandering clocks", 'wander = "fit"', "model", {"wander": "fit"}),
        ("antenna delays", "set shared_delay_sigma", "model", {"shared_delay_sigma": 2e-9, "delay_sigma": 1e-10}),
        ("misplaced anchor", "give it a survey_sigma", "nodes", {"C": {"survey_sigma": 1.0}}),
    ],
)
def test_advice_works_when_it_is_followed(departure, advice, table, keys):
    made = world(departure)
    assert advice in found_in(made).warnings[0]
    made.site[table] = made.site.get(table, {}) | keys
    (outcome,) = estimated(made).values()
    assert (outcome.said, outcome.good_fit) == ((), True)
    assert outcome.square < 0.1**2


def test_routine_outliers_are_listed_without_a_warning():
    found = found_in(world("outliers", RADIO))
    assert len(found.distrusted_stamps) > 10
    assert (found.warnings, found.fit.good) == ((), True)


def test_a_node_whose_stamps_are_in_another_unit_has_an_impossible_skew():
    made = world()
    log = made.log()
    log.loc[log["node"] == "D", "time"] *= 1.25
    found = estimate(log, Site(**made.site))
    assert "impossible skews: D (+25.0%)" in " ".join(found.warnings)
    assert not found.fit.good


def test_a_negative_range_is_impossible():
    made = world()
    made.site["anchors"] = {}
    made.site["dimensions"] = 2
    made.excess.append(lambda links: -30.0 * (links["anchor"] == "B"))
    found = found_in(made)
    assert re.search(r"impossible ranges: (B-T|T-B) \(-\d", " ".join(found.warnings))
    assert not found.fit.good


def test_without_spare_stamps_or_a_stated_noise_there_is_no_bound():
    made = world("few messages", "four, two-way, radio")
    made.site["stamps"] = {}
    least = bound(made.log(), Site(**made.site), {TAG: (6, 5)})
    assert least.nodes[TAG].position_covariance is None
    assert "state rx_sigma" in least.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "setup"), [("few messages", PLAIN), ("noisier receiver", "six, beacons, radio")])
def test_an_estimated_noise_keeps_the_coverage(name, setup):
    (cell,) = cells(name, setup, False, range(200)).values()
    assert 0.9 < cell.coverage < 0.99


@pytest.mark.parametrize("method", ["ml", "two-step", "joint", "wls"])
def test_residuals_are_the_noise_that_was_added(method):
    made = world()
    noise = made.rng.normal(0, made.noise, 360)
    made.noise = 0.0
    made.errors.append(lambda links: noise)
    table = pickle.loads(pickle.dumps(found_in(made, method))).residuals()
    assert np.corrcoef(table["residual"], noise)[0, 1] > 0.95
    assert table["residual"].std() == pytest.approx(noise.std(), rel=0.1)
    assert table["sigma"].to_numpy() == pytest.approx(0.045, rel=0.05)
    assert table[["sender", "receiver"]].iloc[:2].to_numpy().tolist() == [[TAG, "A"], ["A", TAG]]


def test_a_bound_has_no_residuals():
    made = world()
    with pytest.raises(InputError, match="only a result of `estimate`"):
        bound(made.log(), Site(**made.site), {TAG: (6, 5)}).residuals()
