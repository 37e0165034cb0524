"""Each of the tracker's warnings and refusals, from its true cause."""

import re

import numpy as np
import pandas as pd
import pytest

from estimators import Tracker, UndeterminedError, track
from estimators.tracking.recorded import replay
from sim.log import InputError, Site, TicklocWarning, link_view
from tests.departures.cells import CLEAN, DEPARTURES, SMOOTHER
from tests.departures.generator import TAG
from tests.departures.grid import tracked, world_of

PLAIN, RADIO = "six, two-way", "four, two-way, radio"


def world(departure=CLEAN, setup=PLAIN, duration=4.0, seed=0):
    made = world_of(departure, setup, seed, moving=True)
    made.duration = duration
    return made


def said(made):
    return " | ".join(replay(made.log(), Site(**made.site)).warnings)


def said_live(made):
    tracker = Tracker(Site(**made.site))
    for _, rows in link_view(made.log()).groupby("message"):
        heard = dict(zip(rows["receiver"], rows["heard"], strict=True))
        tracker.update(rows["sender"].iloc[0], rows["sent"].iloc[0], heard)
    return " | ".join(tracker.warnings)


def under_a_ceiling(heights, seed=0):
    """The six anchors at these heights, and a tag that circles near F at a height of 2 m."""
    made = world(duration=8.0, seed=seed)
    made.anchors = {name: (*place, z) for (name, place), z in zip(made.anchors.items(), heights, strict=True)}
    made.site["anchors"] = made.anchors
    made.path = lambda time: np.column_stack((9 + 2 * np.sin(time / 2), 13 + np.cos(time / 2), 2 + 0 * time))
    return made


@pytest.mark.parametrize("setup", [PLAIN, RADIO])
def test_a_clean_log_draws_no_warning(setup):
    assert not said(world(setup=setup))
    assert not said_live(world(setup=setup))


def test_routine_outliers_draw_no_warning():
    assert not said(world("outliers", RADIO))


@pytest.mark.parametrize(
    ("departure", "words"),
    [
        ("obstructed link", r"links are off .*most likely .*the link (B-T|T-B) is obstructed, and reads 1\.0\d m long"),
        ("misplaced anchor", r"most likely anchor C is (1|0\.9\d|1\.1) m from its coordinates"),
        ("swapped anchors", "most likely the coordinates of anchors C and D are swapped"),
        ("wrong speed", r"the speed is 3e\+08 m/s"),
        ("antenna delays", r"antenna delays add 0\.[78]\d m to every range"),
        ("multipath", "set link_sigma"),
        ("more noise", r"the stamps' noise is 4\.\d+e-10 s"),
        ("wandering clocks", "the clocks wander more than the site says"),
        ("coarse stamps", "rounded to 1e-08 s"),
        ("outside its limits", "limits"),
        ("clock step", r"node C: its clock jumped near time 4\.\d+ s"),
    ],
)
def test_a_departure_is_named_with_its_size(departure, words):
    assert re.search(words, said(world(departure, duration=8.0)))


@pytest.mark.parametrize(
    ("departure", "advice", "table", "keys"),
    [
        ("more noise", "adapt_noise = true", "stamps", {"adapt_noise": True}),
        ("wandering clocks", 'wander = "fit"', "model", {"wander": "fit"}),
        ("multipath", "set link_sigma", "model", {"link_sigma": 0.2}),
        ("antenna delays", "set shared_delay_sigma", "model", {"shared_delay_sigma": 2e-9, "delay_sigma": 1e-10}),
        ("misplaced anchor", "give it a survey_sigma", "nodes", {"C": {"survey_sigma": 1.0}}),
    ],
)
def test_advice_works_when_it_is_followed(departure, advice, table, keys):
    made = world(departure, duration=8.0)
    assert advice in said(made)
    made.site[table] = made.site.get(table, {}) | keys
    for outcome in tracked(made).values():
        assert not outcome.said
        assert outcome.inside > 0.8


def test_track_issues_its_warnings():
    made = world("swapped anchors")
    with pytest.warns(TicklocWarning, match=DEPARTURES["swapped anchors"].cause):
        track(made.log(), Site(**made.site))


def test_a_track_that_presses_against_its_limits_says_so():
    made = world()
    made.level(lambda time: (8 + 0.5 * time, 7 + 0 * time))
    made.site["unknown"] = {"x": (0, 9)}
    assert "node T: its links put it outside the site's limits on x" in said(made)


def test_an_impossible_acceleration_is_named():
    made = world()
    made.period, made.site["model"] = 0.01, {"acceleration": 100}
    made.level(lambda time: (10 + 4 * np.cos(30 * time), 7 + 4 * np.sin(30 * time)))
    assert "node T: its track has an impossible speed or acceleration" in said(made)


def test_anchors_in_one_plane_leave_a_mirror_image_until_the_site_has_bounds():
    made = under_a_ceiling([3.0] * 6)
    assert "anchors are all near z = 3 m, so the track's mirror image fits about as well" in said(made)
    assert re.search(r"started at \(.*\), but \(.*\) fits about as well", said_live(made))
    made.site["unknown"] = {"z": (0, 2.5)}
    assert not said(made)
    assert not said_live(made)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 16))])
def test_a_track_that_an_obstruction_pulls_through_the_ceiling_is_in_doubt_and_widened(seed):
    made = under_a_ceiling([3.0] * 5 + [1.0], seed)
    made.site["model"] = {"robust": True, "link_sigma": 0.1}
    made.excess.append(lambda links: 1.5 * (links["anchor"] == "F") * (links["time"] > 2))
    outcome = tracked(made)["smoother"]
    assert "plane at z = 3 m, or a link out of that plane is obstructed; it is kept below it" in outcome.said[0]
    assert outcome.inside > 0.5


def test_a_node_that_is_never_placed_is_named_beside_those_that_are():
    made = world()
    log = made.log()
    lonely = log[log["message"].isin(log["message"][log["node"] == "B"])]
    lonely = lonely.assign(message=lonely["message"] + 10_000, node=lonely["node"].replace(TAG, "U"))
    both = log.merge(lonely, how="outer").assign(host_time=lambda rows: rows["message"] % 10_000 * made.period / 18)
    assert "never placed: node U: it has links only with B" in " ".join(replay(both, Site(**made.site)).warnings)


def test_a_node_that_leaps_is_lost_and_sought_again():
    made = world()
    made.level(lambda time: (6 + 4.0 * (time > 2), 7 + 0 * time))
    assert re.search(r"node T: lost near time 2\.\d+ s, and sought again", said_live(made))


def test_a_live_tracker_names_a_link_that_reads_long():
    assert re.search(
        r"the link (B-T|T-B) reads \+[01]\.\d\d m off", said_live(world("passing obstruction", PLAIN, 8.0))
    )


def test_links_that_mostly_fail_the_gate_are_counted():
    made = world()
    made.errors.append(lambda links: (made.rng.random(len(links)) < 0.3) * made.rng.uniform(1, 30, len(links)))
    assert re.search(r"\d\d% of the links failed the gate", said_live(made))


def test_a_wrong_unit_is_refused_as_such():
    made = world("stamps in milliseconds")
    with pytest.raises(UndeterminedError, match="check the stamps' unit"):
        said(made)


def test_a_log_of_anchors_alone_is_refused():
    made = world()
    made.site["anchors"][TAG] = (5, 5)
    with pytest.raises(InputError, match="nothing to track"):
        said(made)


@pytest.mark.parametrize("size", [1e-8, 1e-3, -0.3, 1000])
def test_a_tags_clock_step_of_any_size_is_the_only_cause_named_and_the_track_runs_on(size):
    made = world()
    made.steps.append((TAG, 2.4, size))
    outcome = tracked(made)[SMOOTHER]
    assert len(outcome.said) == 1
    assert re.match(r"node T: its clock jumped near time 2\.4\d+ s", outcome.said[0])
    assert outcome.square < 0.05**2


def test_two_devices_with_one_name_are_refused():
    made = world()
    log = made.log()
    other = (log["node"] == TAG) & (log["message"] // 18 % 2 == 1)
    with pytest.raises(UndeterminedError, match="two devices share that name"):
        track(log.assign(time=log["time"] + 0.37 * other), Site(**made.site))


@pytest.mark.parametrize("smooth", [False, True])
def test_joined_recordings_are_each_tracked_as_if_alone(smooth):
    made, later = world(duration=2.0), world_of(CLEAN, PLAIN, seed=1, moving=True).log()[:800]
    logs, site = [made.log(), later.assign(message=later["message"] + 5000)], Site(**made.site)
    with pytest.warns(TicklocWarning, match="jump at message 5000, so most likely the log joins 2 recordings"):
        joined = track(pd.concat(logs), site, smooth=smooth)
    alone = pd.concat([track(log, site, smooth=smooth) for log in logs], ignore_index=True)
    pd.testing.assert_frame_equal(joined, alone)


@pytest.mark.parametrize("setup", [PLAIN, "hall, blinks"])
def test_a_gap_in_coverage_sends_neither_pass_astray(setup):
    made = world(setup=setup, duration=8.0)
    made.heard.append(lambda links: links["anchor"].isna() | ~links["time"].between(2, 6))
    for outcome in tracked(made).values():
        assert outcome.square < 0.2**2
        assert outcome.inside > 0.85
        assert not outcome.said


def test_anchors_along_a_slanting_wall_leave_a_mirror_image_until_the_site_has_bounds():
    made = world()
    made.anchors = {name: (4.0 * number, 3.0 * number) for number, name in enumerate(made.anchors)}
    made.site["anchors"] = made.anchors
    made.path = lambda time: np.column_stack((14 + 0.2 * time, 2 + 0 * time))
    assert "its anchors are collinear, so the track's mirror image fits about as well" in said(made)
    made.site["unknown"] = {"x": (12, 20), "y": (0, 5)}
    outcome = tracked(made)[SMOOTHER]
    assert not outcome.said
    assert outcome.square < 0.05**2


def test_a_robust_track_that_truly_rises_through_its_anchors_plane_is_not_kept_below():
    made = under_a_ceiling([5, 5, 5, 5, 5, 0])
    made.path = lambda time: np.column_stack((9 + 2 * np.sin(time / 2), 13 + np.cos(time / 2), 2 + 0.8 * time))
    made.site["model"] = made.site.get("model", {}) | {"robust": True, "link_sigma": 0.05}
    outcome = tracked(made)[SMOOTHER]
    assert not outcome.said
    assert outcome.square < 0.3**2
