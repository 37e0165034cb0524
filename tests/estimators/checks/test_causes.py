"""What `estimate` says of a log that departs from its site, and that its advice works."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from estimators import bound, estimate, sync
from sim import Clock, network, simulate
from sim.log import InputError, Site
from sim.protocols import all_to_all
from tests.departures.cells import CLEAN
from tests.departures.generator import LIGHT, TAG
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


def with_two_devices(log, rounds_of):
    """Every other round of the tag's is another device's."""
    other = (log["node"] == TAG) & (log["message"] // rounds_of % 2 == 1)
    return log.assign(time=log["time"].where(~other, log["time"] * (1 + 3e-6) + 0.37)), other


@pytest.mark.parametrize("setup", [PLAIN, RADIO])
@pytest.mark.parametrize("size", [1e-8, 1e-3, -0.3, 1000])
def test_a_clock_step_of_any_size_is_the_only_cause_named_and_splitting_there_mends_it(setup, size):
    made = world(setup=setup)
    made.steps.append((TAG, 0.6 * made.duration, size))
    log, site = made.log(), Site(**made.site)
    try:
        (said,) = estimate(log, site).warnings
    except InputError as error:
        said = str(error)
    message = int(re.search(r"of T (?:steps|jump) by \S+ s near message (\d+)", said)[1])
    for part in (log[log["message"] < message - 3], log[log["message"] > message + 3]):
        assert estimate(part, site).fit.good


@pytest.mark.parametrize("setup", [PLAIN, RADIO])
def test_two_devices_with_one_name_are_told_and_renaming_mends_it(setup):
    made = world(setup=setup)
    (log, other), site = with_two_devices(made.log(), 3 * len(made.anchors)), Site(**made.site)
    (said,) = estimate(log, site).warnings
    assert "stamps of T switch" in said
    assert "two devices share that name" in said
    assert estimate(log.assign(node=log["node"].mask(other, "U")), site).fit.good


@pytest.mark.parametrize("method", [estimate, sync])
def test_joined_recordings_are_told_at_the_first_message_of_the_second(method):
    made, later = world(), world_of(CLEAN, PLAIN, seed=1, moving=False).log()
    log = pd.concat([made.log(), later.assign(message=later["message"] + 5000, time=later["time"] + 100)])
    (said,) = method(log, Site(**made.site)).warnings
    assert "jump at message 5000, so most likely the log joins 2 recordings" in said


def test_no_link_is_called_obstructed_by_more_than_the_site_could_hold():
    made = world()
    made.excess.append(lambda links: 41e3 * (links["anchor"] == "B"))
    try:
        said = " ".join(found_in(made).warnings)
    except InputError as error:
        said = str(error)
    assert said
    assert "is obstructed" not in said


def test_a_speed_beyond_light_is_not_offered():
    said = " ".join(found_in(world("anchors in feet", RADIO)).warnings)
    assert "not in metres" in said
    assert "the speed is" not in said


def test_sends_on_round_times_are_not_rounded_stamps():
    made = world()
    log = made.log()
    unheard = pd.DataFrame({"message": 10**4 + np.arange(4 * len(log)), "node": "A", "event": "tx"})
    found = estimate(pd.concat([log, unheard.assign(time=10 + unheard.index / 8)]), Site(**made.site))
    assert found.fit.good


def microsecond_log(metres, skew, rng):
    sent = 10**6 * np.arange(200) + rng.integers(10**5, size=200)
    ends, rate = np.resize([["A", "B"], ["B", "A"]], (200, 2)), np.resize([1 + skew, 1 / (1 + skew)], 200)
    heard = np.rint((sent + metres / LIGHT * 1e6) * rate).astype(int)
    rows = {"message": np.arange(200).repeat(2), "node": ends.ravel(), "event": ["tx", "rx"] * 200}
    return pd.DataFrame(rows | {"ticks": np.column_stack((sent, heard)).ravel()})


@pytest.mark.parametrize("skew", [0.0, 1.2345e-5])
def test_rounding_counts_as_independent_noise_only_where_skew_sweeps_it(skew):
    rng, site, sizes = np.random.default_rng(0), Site(speed=LIGHT, reference="A", stamps={"tick_rate": 10**6}), []
    for metres in rng.uniform(1000, 5000, 20):
        log = microsecond_log(metres, skew, rng)
        found = estimate(log, site)
        sizes.append((found.ranges[0].distance - metres) / found.ranges[0].sigma)
        assert any("the same way every time" in text for text in found.warnings) == (not skew)
    assert 0.5 < np.sqrt(np.mean(np.square(sizes))) < 1.6
    assert any("the same way every time" in text for text in sync(log, site).warnings) == (not skew)


def test_noise_that_adapts_does_not_excuse_a_negative_range():
    made = world(setup=RADIO)
    made.heard.append(lambda links: links["anchor"] == "A")
    made.errors.append(lambda links: -60.0 * (made.rng.random(len(links)) < 0.5))
    made.site["anchors"] = {"A": made.anchors["A"]}
    assert "impossible ranges: " in " ".join(found_in(made).warnings)


@pytest.mark.slow
def test_a_robust_fit_follows_a_tag_that_warms_up_among_steady_anchors():
    steady = {"preset": "ocxo", "rx_sigma": 1.5e-10}
    graph = network(
        dict(zip("ABCDEF", [(0, 0), (30, 0), (30, 20), (0, 20), (15, -3), (15, 23)], strict=True)), {"T": (11, 8)}
    )
    graph.nodes["T"]["clock"] = Clock(**steady, effects=[lambda time: 1e-5 * np.exp(-time / 10)])
    site = {"model": {"wander": "fit", "robust": True}}
    run = simulate(graph, all_to_all, 12, options={"period": 0.2}, clock=Clock(**steady), site=site)
    found = estimate(run.log, run.site)
    assert found.nodes["T"].position == pytest.approx((11, 8), abs=0.03)
    assert not found.warnings
