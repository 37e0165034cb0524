import numpy as np
import pytest

from estimators import exchange_ranges, listener_differences
from sim import Channel, Clock, network, simulate
from sim.protocols import double_sided, group_ranging, single_sided
from tests.helpers import ANCHORS, TICK_RATE, one_tag, pair


def ranges(protocol, distance, initiator=0.0, responder=0.0, clock=None, channel=None, **options):
    clocks = [{"clock": Clock(skew=1 + ppm * 1e-6, **(clock or {}))} for ppm in (initiator, responder)]
    run = simulate(pair(distance, *clocks), protocol, channel=channel, options={"rounds": 5, **options})
    table = exchange_ranges(run.log, run.site)
    assert len(table) == 5
    return table.drop(columns=["initiator", "responder"]).median()


def test_case_4_long_replies_whose_tick_products_pass_64_bits():
    counter = {"tick_rate": TICK_RATE, "counter_bits": 40, "origin": 17}
    found = ranges(double_sided, 10, 10, -10, counter, reply=0.1, period=1)
    assert found["double_sided"] == pytest.approx(10, abs=0.005)


def test_case_5_single_sided_ranging_is_biased_by_skew():
    fast_responder, swapped = ranges(single_sided, 1, responder=20), ranges(single_sided, 1, initiator=20)
    assert fast_responder["single_sided"] == pytest.approx(-1.998, abs=1e-3)
    assert swapped["single_sided"] == pytest.approx(3.998, abs=1e-3)
    assert [fast_responder["skew_corrected"], swapped["skew_corrected"]] == pytest.approx([1, 1], abs=1e-3)


def test_case_6_unequal_replies_need_the_asymmetric_formula():
    found = ranges(double_sided, 10, 10, -10, reply=1e-3, final_reply=5e-3)
    assert found[["single_sided", "symmetric", "double_sided"]].tolist() == pytest.approx([12.998, 4.004, 10], abs=1e-3)


def test_case_7_antenna_delays_lengthen_every_formula():
    found = ranges(double_sided, 10, channel=Channel(antenna_delay=52 / TICK_RATE))
    assert found[["single_sided", "double_sided"]].tolist() == pytest.approx([10.488] * 2, abs=1e-3)


def test_a_passive_listener_measures_a_difference_of_distances():
    graph = network({"b": (10, 0)}, {"a": (0, 0)}, {"c": (3, 4)})
    run = simulate(graph, double_sided, clock=Clock(skew_spread=2e-5), options={"rounds": 3, "final_reply": 4e-3})
    assert listener_differences(run.log, run.site)["difference"].tolist() == pytest.approx([65**0.5 - 5] * 3, abs=1e-3)


def test_passive_ranging_has_every_other_node_listen():
    run = one_tag(double_sided, options={"rounds": 1, "passive": True})
    assert run.truth.receptions["passive"].sum() == 3 * 5 * 4


def test_group_ranging_measures_every_pair_from_one_poll():
    run = one_tag(group_ranging, clock={"skew_spread": 1e-5}, options={"rounds": 1})
    places = {**ANCHORS, "T": (3, 4)}
    table = exchange_ranges(run.log, run.site)
    true = [np.linalg.norm(np.subtract(places[a], places[b])) for a, b in table[["initiator", "responder"]].to_numpy()]
    assert len(table) == 30
    assert table["double_sided"].tolist() == pytest.approx(true, abs=1e-3)
