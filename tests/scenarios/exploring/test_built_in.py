"""Every built-in protocol comes through every pair of faults of each kind."""

import pytest

from scenarios import Scenario, explore
from scenarios.definition.protocols import BUILT_IN
from sim.run import reported_of
from tests.helpers import LIGHT

PERIOD = 0.01
LATE = 1.2 * PERIOD
THREE = {"A": (0, 0), "B": (10, 0), "C": (0, 10)}
# Each protocol's anchors and options: enough for it to report, and few enough to try every pair.
CASES = {
    "two-way": ({"A": (0, 0)}, {"messages": 4, "reply_delay": 1e-3}),
    "atpl": ({"A": (0, 0)}, {"messages": 4, "reply_delay": 1e-3}),
    "single-sided": ({"A": (0, 0)}, {"rounds": 3}),
    "double-sided": ({"A": (0, 0)}, {"rounds": 2}),
    "group-ranging": ({"A": (0, 0)}, {"rounds": 1}),
    "tdma": ({"A": (0, 0)}, {"rounds": 2}),
    "aloha": ({"A": (0, 0)}, {"rounds": 3}),
    "blinks": (THREE, {"rounds": 2}),
    "beacons": (THREE, {"rounds": 2}),
    "all-to-all": ({"A": (0, 0)}, {"rounds": 2}),
    "reference-broadcast": ({"A": (0, 0)}, {"rounds": 3}),
    "flooding": ({"A": (0, 0)}, {"rounds": 3, "backoff": 1e-3}),
    "ftsp": ({"A": (0, 0)}, {"rounds": 4, "needed": 2}),
    "pulse-sync": ({"A": (0, 0)}, {"rounds": 3, "backoff": 1e-3}),
    "tpsn": ({"A": (0, 0)}, {"rounds": 2, "backoff": 1e-3}),
    "glossy": ({"A": (0, 0)}, {"rounds": 3, "delay": 5 / LIGHT}),
    "swarm-ranging": ({"A": (0, 0)}, {"rounds": 4}),
    "gtsp": ({"A": (0, 0)}, {"rounds": 6, "delay": 5 / LIGHT}),
    "ptp": ({"A": (0, 0)}, {"rounds": 2}),
    "gptp": ({"A": (0, 0)}, {"rounds": 1, "pdelay_period": 0.008, "turnaround": 2e-4}),
}
KEEPING_TIME = ("ftsp", "pulse-sync", "tpsn", "ptp", "gptp", "glossy")
FAULTS = {"drop": True, "duplicate": True, "lag": LATE, "hold": LATE, "restart": True}
EXACT = {"time": 1e-7, "range": 1e-3, "position": 1e-3}
# A held frame is truly late, so only the size of its effect can be held to anything.
HELD = {"time": 8 * LATE, "range": LATE * LIGHT + 10}


def scenario_of(name, fault):
    anchors, options = CASES[name]
    nodes = {own: {"role": "anchor", "position": place} for own, place in anchors.items()}
    periodic = {} if name in ("two-way", "atpl") else {"period": PERIOD}
    return Scenario(
        protocol=name,
        nodes=nodes | {"T": {"position": (3, 4), "clock": {"offset": 0.05 if name in KEEPING_TIME else 0}}},
        options=options | periodic,
        duration=8 * PERIOD,
        sample_interval=PERIOD,
        site={"unknown": {"x": 3}},
        # gPTP has the most messages, so its delays stop just past its time-out.
        explore={fault: 0.0045 if name == "gptp" and fault in ("hold", "lag") else FAULTS[fault]},
    )


def check_for(fault):
    """With no noise and no skew, a stamp paired with another exchange's is at least a reply time off."""

    def no_stamp_is_mispaired(run):
        reported = reported_of(run)
        for quantity, limit in (HELD if fault == "hold" else EXACT).items():
            assert not (abs(reported.errors(quantity).value) > limit).any(), quantity

    return no_stamp_is_mispaired


def test_no_protocol_is_left_out():
    assert set(CASES) == set(BUILT_IN)


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", CASES)
def test_two_faults_break_no_built_in_protocol(name, fault):
    found = explore(scenario_of(name, fault), runs=40_000, check=check_for(fault), jobs=1)
    found.assert_passed()
    assert found.complete == 2
