import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from estimators import Tracker, UndeterminedError, bound, track, track_bound
from estimators.tracking.recorded import replay
from scenarios import load_scenario
from scenarios.examples import live_tracking
from sim.log import Site, link_view
from sim.protocols import two_way
from tests.estimators import worlds
from tests.helpers import one_tag


def staged(**keys):
    return load_scenario("tracking", {"duration": 30, **keys}).simulate()


def errors(fixes, run, start=0):
    fixes = fixes[fixes["time"] > start]
    true = run.truth.position("T1", run.truth.true_time(fixes["time"]))
    return np.linalg.norm(fixes[["x", "y"]].to_numpy() - true, axis=1)


def messages(run):
    for _, rows in link_view(run.log).groupby("message"):
        yield rows["sender"].iloc[0], rows["sent"].iloc[0], dict(zip(rows["receiver"], rows["heard"], strict=True))


@pytest.mark.slow
def test_filter_and_smoother_follow_the_posterior_bound_with_consistent_covariance():
    study = worlds.built_in("tracking", 8)
    assert worlds.over_bound(study) == pytest.approx([1, 1], abs=0.2)
    assert study.trials.groupby("method")["nees"].mean().tolist() == pytest.approx([1, 1], abs=0.2)
    assert worlds.position(study)["rmse"].is_monotonic_decreasing


def test_the_bound_for_a_node_at_rest_is_the_static_one():
    run = staged(**{"nodes.T1.motion": None, "site.nodes.T1.acceleration": 0, "duration": 10})
    last = track_bound(run.log, run.site, lambda name, time: (20, 18)).iloc[-1]
    static = bound(run.log, run.site, {"T1": (20, 18)}).nodes["T1"].position_covariance
    assert [last["x_sigma"], last["y_sigma"]] == pytest.approx(static.diagonal() ** 0.5, rel=0.12)


def test_the_smoother_equals_least_squares_over_the_whole_path():
    """Along a line of two anchors the link equation is linear, so the whole fit can be written out."""
    rng, speed, noise, acceleration = np.random.default_rng(0), 1e6, 0.05, 0.5
    times, anchors = np.arange(80) * 0.1, {"A": (0.0, 0.0), "B": (30.0, 0.0)}
    path = 12 + (rng.normal(0, acceleration * 0.1**0.5, len(times)).cumsum() * 0.1).cumsum()
    sign = np.tile([1, -1], len(times) // 2)
    gaps = path + rng.normal(0, noise, len(times))
    rows = []
    for number, (time, gap, outward) in enumerate(zip(times, gaps, sign > 0, strict=True)):
        sender, receiver = "AT" if outward else "TA"
        rows += [(number, sender, "tx", time), (number, receiver, "rx", time + gap / speed)]
    keys = {"stamps": {"rx_sigma": noise / speed}, "unknown": {"x": (0, 30), "y": 0}}
    site = Site(speed=speed, reference="A", anchors=anchors, model={"acceleration": acceleration}, **keys)
    done = replay(pd.DataFrame(rows, columns=["message", "node", "event", "time"]), site)
    fixes = done.bound(lambda name, time: (np.interp(time, times, path), 0), smooth=True)

    # The unknowns are the position and velocity at each message, and then the clock's offset and rate.
    count, step = len(times), np.kron(np.eye(len(times) - 1, len(times)), [[1, 0.1], [0, 1]])
    motion = np.pad(np.eye(2 * count)[2:] - step, ((0, 0), (0, 2)))
    gained = acceleration**2 * np.array([[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]])
    seen = np.column_stack((np.kron(np.eye(count), [1, 0]), sign, sign * times)) / noise
    covariance = np.linalg.inv(motion.T @ np.kron(np.eye(count - 1), np.linalg.inv(gained)) @ motion + seen.T @ seen)
    best, deviations = (covariance @ seen.T @ gaps / noise)[:-2:2], covariance.diagonal()[:-2:2] ** 0.5
    assert fixes["x"].to_numpy() == pytest.approx(best, abs=1e-3)
    assert fixes["x_sigma"].to_numpy() == pytest.approx(deviations, rel=0.04)


def test_velocity_and_clock_are_tracked_too():
    run = staged(**{"nodes.T1.motion.acceleration": 0, "site.model.acceleration": 0.01})
    last = track(run.log, run.site).iloc[-1]
    assert (last["vx"], last["vy"]) == pytest.approx((1, 0.2), abs=0.03)
    assert last["offset"] == pytest.approx(run.truth.clock_error("T1", run.truth.true_time(last["time"]))[0], abs=4e-10)
    assert last["skew"] == pytest.approx(run.truth.nodes["T1"].skew, abs=3e-8, rel=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"channel.outliers": {"probability": 0.1, "low": -1e-7, "high": 1e-7}},
        {"nodes.A5.fails": 10},
        {"protocol": "blinks"},
        {"protocol": "beacons"},
        {"protocol": "double-sided"},
        {"channel.antenna_delay": 2e-9, "site.model.shared_delay_sigma": 2e-9},
        {"clock": {"preset": "dw1000"}, "site": {"stamps": {"radio": "dw1000"}}},
    ],
    ids=str,
)
def test_it_starts_by_itself_and_keeps_the_track(keys):
    run = staged(**keys)
    fixes = track(run.log, run.site)
    assert np.ptp(fixes["time"]) > 27
    assert np.quantile(errors(fixes, run, fixes["time"].min() + 3), 0.95) < 0.3


@pytest.mark.parametrize("name", ["T1", "A2", "A5"])
def test_it_recovers_after_a_clock_restarts(name):
    run = staged()
    log = run.log.assign(time=run.log["time"].astype(object))
    after = (log["node"] == name) & (log["message"] > 450)
    log.loc[after, "time"] -= Decimal("14.56")
    fixes = track(log, run.site)
    assert (fixes["time"] > 18).sum() > 300
    assert errors(fixes, run, 18).max() < 0.3


def test_the_first_smoothed_deviations_are_not_left_to_rounding():
    run = staged(duration=3)
    first = track(run.log, run.site, smooth=True)[["x_sigma", "y_sigma"]].to_numpy()[:4]
    assert first[1:] / first[:-1] == pytest.approx(0.9, abs=0.05)


def test_it_finds_a_target_that_went_far_while_unheard():
    path = [(0, 10, 10), (10, 15, 10), (11, 50, 30), (30, 40, 25)]
    run = staged(**{"nodes.T1.motion": {"waypoints": path}})
    sent = run.truth.transmissions["time"].to_numpy()[run.log["message"]]
    fixes = track(run.log[(run.log["node"] != "T1") | (sent < 10) | (sent > 12)], run.site)
    assert (fixes["time"] > 16).sum() > 350
    assert errors(fixes, run, 16).max() < 0.3


def test_messages_within_the_lag_may_come_in_any_order_and_later_ones_are_counted():
    run = staged(duration=10)
    ordered = list(messages(run))
    shuffled = ordered[:60] + [
        ordered[index]
        for index in 60
        + np.argsort(np.arange(len(ordered) - 60) + np.random.default_rng(0).uniform(0, 9, len(ordered) - 60))
    ]

    def fed(sequence, lag):
        tracker = Tracker(run.site, lag)
        fixes = [fix for message in sequence for fix in tracker.update(*message)] + tracker.flush()
        return np.array([fix.position for fix in fixes]), tracker.warnings

    (expected, _), (found, notes) = fed(ordered, 0), fed(shuffled, 0.5)
    assert found == pytest.approx(expected, abs=1e-4)
    # `track` has the levels that it learns from the whole log.
    assert found[-100:] == pytest.approx(track(run.log, run.site)[["x", "y"]].to_numpy()[-100:], abs=0.05)
    assert not notes
    assert "late and were left out" in fed(shuffled, 0)[1][0]


@pytest.mark.slow
def test_a_live_tracker_takes_raw_counters_in_memory_that_does_not_grow():
    run = staged(clock={"preset": "dw1000"}, site={"stamps": {"radio": "dw1000"}}, duration=40)
    tracker, everything, sizes = Tracker(run.site), list(messages(run)), []
    tracemalloc.start()
    for part in (everything[:400], everything[400:]):
        for message in part:
            last = tracker.update(*message) or None
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000
    assert np.linalg.norm(last[0].position - run.truth.position("T1", run.truth.end)[0]) < 0.3


def test_a_tracker_runs_inside_a_simulated_node():
    assert live_tracking.follow(5) < 0.15


def test_a_node_that_cannot_be_placed_is_named():
    run = one_tag(two_way("E", "T"))
    with pytest.raises(UndeterminedError, match="node T: it has links only with E"):
        track(run.log, run.site)
