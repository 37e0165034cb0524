"""Many tags, which are tracked in groups."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from estimators import Tracker, track, track_bound, track_residuals
from estimators.tracking.recorded import replay
from sim import Motion
from sim.log import Site, link_view
from sim.protocols import all_to_all, beacons, double_sided
from tests.estimators.crowds import ANCHORS, CLOCK, as_table, crowd, fed, hall, live, messages, scored


@pytest.fixture
def undivided(monkeypatch):
    """Calling this puts all tags into one filter from then on."""

    def switch():
        monkeypatch.setitem(vars(Site.model_fields["tuning"].default), "group_size", 1000)

    return switch


def recorded(run):
    done = replay(run.log, run.site)
    return done.table(smooth=False), done.warnings


def only(log, tags):
    """The log that there would be without the other tags."""
    absent = log["node"].str.startswith("T") & ~log["node"].isin(tags)
    return log[~absent & ~log["message"].isin(log["message"][absent & (log["event"] == "tx")])]


def test_each_group_is_the_exact_filter_of_the_anchors_and_its_own_tags():
    run = crowd(hall(12), 3)
    table = live(run)[0]
    for tags in (["T6", "T7", "T8", "T9", "T10"], ["T11", "T12"]):
        alone = as_table(fed(Tracker(run.site), messages(only(run.log, tags))))
        pd.testing.assert_frame_equal(table[table["node"].isin(tags)].reset_index(drop=True), alone)


@pytest.mark.slow
@pytest.mark.parametrize("way", [live, recorded])
@pytest.mark.parametrize("protocol", [None, beacons], ids=["uplink", "downlink"])
def test_groups_are_honest_and_nearly_as_sharp_as_one_filter(way, protocol, undivided):
    run = crowd(hall(20), 12, *filter(None, [protocol]))
    table, warnings = way(run)
    rmse, coverage = scored(table, run)
    undivided()
    assert not warnings
    assert 0.92 < coverage < 0.98
    assert rmse < 1.1 * scored(live(run)[0], run)[0]


def test_every_reception_has_one_residual_and_every_fix_a_bound():
    run = crowd(hall(7), 4)
    residuals, table = track_residuals(run.log, run.site), track(run.log, run.site, smooth=True)
    pairs = ["sender", "receiver"]
    assert residuals.value_counts(pairs).to_dict() == link_view(run.log).astype(str).value_counts(pairs).to_dict()
    assert table["time"].is_monotonic_increasing
    bound = track_bound(run.log, run.site, lambda name, time: run.truth.position(name, time)[0], smooth=True)
    assert bound["node"].tolist() == table["node"].tolist()
    assert np.median(bound["x_sigma"] / table["x_sigma"]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("way", [live, recorded])
def test_a_tag_that_hears_only_other_tags_is_tracked_with_them(way):
    graph = hall(9)
    graph.remove_edges_from(("T9", anchor) for anchor in ANCHORS)
    graph.add_edges_from(("T9", f"T{number}") for number in (1, 2, 3, 6, 7))
    run = crowd(graph, 4, all_to_all)
    assert scored(way(run)[0].query("time > 3"), run)[0] < 0.1


@pytest.mark.parametrize("way", [live, recorded])
def test_tags_whose_only_path_to_the_reference_is_another_group_are_still_tracked(way):
    graph = hall(7)
    graph.remove_edges_from([*nx.complete_graph(ANCHORS).edges, ("T6", "A6"), ("T7", "A6")])
    run = crowd(graph, 4, double_sided)
    assert run.site.reference == "A6"
    assert scored(way(run)[0], run)[0] < 0.2


def test_a_tag_that_comes_after_the_reference_has_restarted_is_on_the_same_time_as_the_others():
    graph = hall(6)
    graph.nodes["T6"]["joins"] = 4
    run = crowd(graph, 6)
    given, tracker = messages(run.log), Tracker(run.site)
    for message in given[len(given) // 3 :]:
        if message[0] == "A6":
            message[1] += 100
        else:
            message[2]["A6"] += 100
    table = as_table(fed(tracker, given))
    assert scored(table.query("time > 4"), run)[0] < 0.1
    assert sum("its clock jumped" in warning for warning in tracker.warnings) == 1


def test_a_late_message_counts_once_and_a_tracker_can_be_pickled():
    run = crowd(hall(11), 3)
    given, tracker = messages(run.log), Tracker(run.site)
    fed(tracker, given[:150])
    twin = pickle.loads(pickle.dumps(tracker))
    rest = [*given[150:], next(message for message in given[100:] if message[0] == "A1")]
    pd.testing.assert_frame_equal(as_table(fed(tracker, rest)), as_table(fed(twin, rest)))
    assert tracker.warnings == ["1 messages came more than the lag of 0 s late and were left out"]


@pytest.mark.slow
def test_a_group_learns_what_the_site_has_wrong():
    """One group is nearly still, another has an obstructed link, and a third a tag with noisier stamps than stated."""
    graph = hall(15)
    for number in range(1, 6):
        graph.nodes[f"T{number}"]["motion"] = Motion(acceleration=0.01)
    graph.edges["T7", "A2"]["nlos_bias"] = 0.25
    graph.nodes["T12"]["clock"] = CLOCK.changed(rx_sigma=6e-10)
    run = crowd(graph, 15, all_to_all)
    site = run.site.changed(stamps={"rx_sigma": CLOCK.rx_sigma})
    done = replay(run.log, site)
    table = done.table(smooth=False).query("time > 5")
    spread = table.groupby("node")["x_sigma"].median()
    assert spread["T3"] < 0.6 * spread["T9"]
    assert any("T7" in warning and "A2" in warning for warning in done.warnings)
    assert any("T12" in warning and "nois" in warning for warning in done.warnings)
    assert scored(table, run)[1] > 0.9


def with_fading(run, metres, memory):
    """The log, with a Gauss-Markov bias on each link from a tag."""
    log, rng, kept = run.log.copy(), np.random.default_rng(0), np.exp(-0.2 / memory)
    sender = log["message"].map(log[log["event"] == "tx"].set_index("message")["node"].astype(str))
    heard = log[(log["event"] == "rx") & sender.str.startswith("T")]
    for rows in heard.groupby([sender, "node"], observed=True).groups.values():
        first = [kept * rng.normal()]
        bias = metres * lfilter([(1 - kept**2) ** 0.5], [1, -kept], rng.normal(size=len(rows)), zi=first)[0]
        log.loc[rows, "ticks"] += np.rint(bias / run.site.speed * run.site.stamps.tick_rate).astype(int)
    return log


@pytest.mark.slow
@pytest.mark.parametrize(("metres", "memory"), [(0, 1), (0.03, 2), (0.08, 2), (0.08, 0.3)])
def test_groups_of_radios_come_out_as_if_they_had_learnt_in_full(metres, memory, monkeypatch):
    run = crowd(hall(10), 15, radio=True)
    log = with_fading(run, metres, memory)
    sparing = track(log, run.site, smooth=True)
    monkeypatch.setattr("estimators.tracking.learning.learn_stated_terms", lambda course: None)
    full = track(log, run.site, smooth=True)
    assert scored(sparing, run)[1] > 0.92
    assert scored(sparing, run)[0] < 1.05 * scored(full, run)[0]
    assert np.median(sparing["x_sigma"] / full["x_sigma"]) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_misplaced_anchor_is_named_and_not_by_every_group():
    run = crowd(hall(15), 6)
    warnings = replay(run.log, run.site.changed(anchors=ANCHORS | {"A2": (61, 1)})).warnings
    assert sum("most likely anchor A2 is 1.4 m from" in warning for warning in warnings) == 1


def test_tags_that_first_blink_long_after_the_anchors_brief_burst_do_not_spoil_its_clocks():
    """Among hundreds of tags the anchors' first messages are a millisecond apart, which leaves the rates vague."""
    run, late = crowd(hall(500), 2), [f"T{number}" for number in range(451, 461)]
    tracker = Tracker(run.site)
    fixes = [fix for fix in fed(tracker, messages(only(run.log, late))) if fix.time > 1]
    assert {fix.node for fix in fixes} == set(late)
    assert max(np.linalg.norm(fix.position - run.truth.position(fix.node, fix.time)[0]) for fix in fixes) < 0.25
    assert not tracker.warnings
