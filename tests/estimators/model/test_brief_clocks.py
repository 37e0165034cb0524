import numpy as np
import pandas as pd
import pytest

from estimators import Tracker, bound, estimate, exchange_ranges, sync, track
from sim import Clock, network, simulate
from sim.log import Site, link_view
from sim.protocols import all_to_all, double_sided, single_sided
from tests.helpers import ANCHORS, LIGHT, TAG, TICK_RATE, miss

RADIO = Clock(skew_spread=1e-5, offset_spread=1, rx_sigma=1e-10, tick_rate=TICK_RATE, counter_bits=40)


def with_host_time(run):
    return run.log.assign(host_time=run.truth.transmissions["time"].to_numpy()[run.log["message"]].round(3))


def sleeper(seed=0, duration=10):
    graph = network(ANCHORS, {"T": TAG})
    return simulate(
        graph, double_sided, duration, clock=RADIO, options={"period": 1}, clocks={"restarts": "T"}, seed=seed
    )


@pytest.mark.parametrize("stated", [True, False])
def test_a_tag_that_sleeps_is_placed_and_has_a_skew_but_no_offset(stated):
    run = sleeper()
    assert run.log.query("node == 'T'")["ticks"].max() < TICK_RATE
    log, site = with_host_time(run), run.site if stated else run.site.changed(clocks={"restarts": []})
    found = estimate(log, site)
    assert miss(found, run) < 0.03
    assert "T" in found.brief_clocks
    assert found.nodes["T"].offset is None
    assert found.nodes["T"].skew == pytest.approx(run.truth.nodes["T"].skew, abs=1e-7)
    assert ("keep starting afresh" in " ".join(found.warnings)) != stated
    fixes = track(log, site)
    assert fixes[["x", "y"]].median().tolist() == pytest.approx(TAG, abs=0.05)
    assert fixes["offset"].isna().all()


def test_sync_gives_a_sleeper_its_skew_and_the_commands_say_why_it_has_no_offset(cli, tmp_path):
    run = sleeper()
    own = sync(with_host_time(run), run.site).to_frame().query("node == 'T'")
    assert own["skew"].to_numpy() == pytest.approx(run.truth.nodes["T"].skew, abs=2e-7)
    assert own["offset"].isna().all()
    run.save(tmp_path)
    with_host_time(run).to_csv("log.csv", index=False)
    for command in (["estimate"], ["sync", "--plot", "clocks.png"], ["track", "--out", "track.csv"]):
        assert "one exchange at a time" in cli(*command, "log.csv", "--site", "site.toml")[0]


@pytest.mark.parametrize("name", ["B", "T"])
def test_a_restart_between_two_broadcasts_is_not_taken_for_an_exchange(name):
    keys = {"options": {"period": 0.2}, "clocks": {"restarts": name, "restart_after": 0.02}}
    run = simulate(network(ANCHORS, {"T": TAG}), all_to_all, 4, clock=RADIO, **keys)
    assert miss(estimate(run.log, run.site), run) < 0.05


def test_a_live_tracker_follows_a_tag_that_sleeps():
    run = sleeper(duration=20)
    tracker, fixes = Tracker(run.site), []
    for link in link_view(with_host_time(run)).groupby("message"):
        own = link[1]
        heard = dict(zip(own["receiver"], own["heard"].tolist(), strict=True))
        fixes += tracker.update(own["sender"].iloc[0], int(own["sent"].iloc[0]), heard, own["host_time"].iloc[0])
    assert (fixes + tracker.flush())[-1].position == pytest.approx(TAG, abs=0.15)


@pytest.mark.slow
def test_a_sleepers_errors_match_its_bound():
    sizes = []
    for seed in range(100):
        run = sleeper(seed, 4)
        log = with_host_time(run)
        least = bound(log, run.site, {"T": TAG}).nodes["T"].position_covariance.trace()
        sizes.append(miss(estimate(log, run.site), run) ** 2 / least)
    assert np.mean(sizes) ** 0.5 == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("filled_in", [True, False])
def test_a_responder_that_logs_nothing_is_ranged_by_its_reply_time(filled_in, tmp_path):
    reply, flight, polls = TICK_RATE // 1000, round(5 / LIGHT * TICK_RATE), np.arange(20) * TICK_RATE // 10
    pd.DataFrame({"t1": polls, "t2": 0, "t3": reply, "t4": polls + reply + 2 * flight}).to_csv(
        tmp_path / "log.csv", index=False
    )
    a, b = {"name": "a"}, {"name": "b"}
    messages = [{"sender": a, "receiver": b, "tx": "t1"}, {"sender": b, "receiver": a, "rx": "t4"}]
    if filled_in:
        messages[0]["rx"], messages[1]["tx"] = "t2", "t3"
    keys = {"stamps": {"rx_sigma": 1e-10, "tick_rate": TICK_RATE}, "table": {"unit": "ticks", "messages": messages}}
    site = Site(speed=LIGHT, reference="a", nodes={} if filled_in else {"b": {"reply_time": 1e-3}}, **keys)
    assert exchange_ranges(tmp_path / "log.csv", site)["single_sided"].tolist() == pytest.approx([5] * 20, abs=0.005)
    if not filled_in:
        (found,) = estimate(tmp_path / "log.csv", site).ranges
        # Nothing shows the responder's skew, and 20 ppm of half the reply is 3 m.
        assert [found.distance, found.sigma] == pytest.approx([5, 20e-6 * 5e-4 * LIGHT], abs=0.02)


def test_a_simulated_responder_with_a_reply_time_logs_nothing_and_is_placed():
    graph = network(ANCHORS, {"T": TAG})
    for name in list(ANCHORS)[:-1]:
        graph.nodes[name]["reply_time"] = 1e-3
    run = simulate(graph, single_sided, 2, clock=Clock(rx_sigma=1e-10), options={"period": 0.2, "reply": 1e-3})
    assert run.log.query("node == 'A'")["time"].isna().all()
    assert miss(estimate(run.log, run.site.changed(clocks={"skew_sigma": 1e-8})), run) < 0.05
