"""Counters that wrap at a modulus which is no power of two."""

import numpy as np
import pytest

from estimators import Tracker, estimate, exchange_ranges, track
from sim import Clock, network, protocols, simulate
from sim.log import InputError, Site

GRAPH = network({"A": (0, 0), "B": (30, 0), "C": (30, 20), "D": (0, 20)}, {"T": (12, 9)})


def run_with(modulus, period):
    clock = Clock(tick_rate=10**12, counter_modulus=modulus, skew_spread=1e-5, offset_spread=1.0, rx_sigma=3e-11)
    return simulate(GRAPH, protocols.double_sided, 30 * period, clock=clock, options={"period": period}, seed=2)


@pytest.mark.parametrize(("period", "host_tick"), [(0.1, 1e-3), (0.1, 1.0), (3.7, 0.1)])
def test_time_within_the_second_gives_what_a_counter_that_never_wraps_does(period, host_tick):
    wrapped, whole = run_with(10**12, period), run_with(None, period)
    assert wrapped.log["ticks"].tolist() == (whole.log["ticks"] % 10**12).tolist()
    log = wrapped.log.assign(host_time=np.floor(wrapped.log["host_time"] / host_tick) * host_tick)
    found, expected = estimate(log, wrapped.site).nodes["T"], estimate(whole.log, whole.site).nodes["T"]
    assert found.position == pytest.approx(expected.position, abs=1e-4)
    assert found.skew == pytest.approx(expected.skew, abs=1e-12)
    assert track(log, wrapped.site)[["x", "y"]].iloc[-1].tolist() == pytest.approx((12, 9), abs=0.05)
    ranges = exchange_ranges(log, wrapped.site)["double_sided"]
    assert ranges.to_numpy() == pytest.approx(exchange_ranges(whole.log, whole.site)["double_sided"], abs=1e-4)


def test_a_live_tracker_follows_such_a_counter():
    run, fixes = run_with(999_999_999_937, 0.1), []
    tracker = Tracker(run.site)
    for _, rows in run.log.groupby("message"):
        stamps = dict(zip(rows["node"], rows["ticks"].tolist(), strict=True))
        sender = rows["node"].iloc[0]
        fixes += tracker.update(sender, stamps.pop(sender), stamps, rows["host_time"].iloc[0])
    assert fixes[-1].position == pytest.approx((12, 9), abs=0.05)


def test_bits_and_a_modulus_together_are_refused():
    with pytest.raises(InputError, match="keep one"):
        Site(speed=3e8, reference="A", stamps={"tick_rate": 10**9, "counter_bits": 32, "counter_modulus": 10**9})
