"""Glossy, swarm ranging, and equal frames that add up."""

import networkx as nx
import numpy as np
import pytest

from sim import Channel, Clock, Radio, network, simulate
from sim.protocols import glossy, swarm_ranging

CHANNEL = Channel(phy="802.15.4", size=12, collisions=True, half_duplex=True)
CLOCK = Clock(skew_spread=40e-6, offset_spread=1e-3)
FLOODS = 50


def flooded(graph, radio, **options):
    keys = {"channel": CHANNEL, "radio": radio, "clock": CLOCK, "options": {"rounds": FLOODS, **options}}
    return simulate(graph, glossy, FLOODS + 1, **keys, reporting=True)


def diamond(apart):
    graph = network({"root": (0, 0)}, {"up": (20, 15), "down": (25, -15), "far": (45, 0)}, radio_range=30)
    graph.remove_edges_from([("up", "down")])
    graph.nodes["down"]["latency"] = apart
    return graph


@pytest.mark.parametrize(("apart", "constructive", "reached"), [(0, 5e-7, FLOODS), (5e-6, 5e-7, 0), (0, None, 0)])
def test_glossy_reaches_the_far_node_of_a_diamond_only_if_the_relays_add_up(apart, constructive, reached):
    run = flooded(diamond(apart), Radio(constructive=constructive))
    assert (run.reports["node"] == "far").sum() == reached
    far = run.truth.receptions.query("receiver == 'far'")
    assert set(far["fate"]) == ({"received", "combined"} if reached else {"collision"})
    named = far.dropna(subset="other_message")
    assert (run.truth.transmissions["sender"][named["other_message"]].to_numpy() != named["sender"].to_numpy()).all()


def test_glossy_keeps_time_over_hops_and_sleeps_between_floods():
    graph = nx.grid_2d_graph(4, 3)
    nx.set_node_attributes(graph, {(x, y): (10 * x, 10 * y) for x, y in graph}, "position")
    run = flooded(graph, Radio(constructive=5e-7), guard=5e-4)
    assert set(run.reports["node"].value_counts()) - {0} == {FLOODS}
    assert set(run.truth.transmissions["sender"].value_counts()) == {2 * FLOODS}
    # Five hops of 10 m take 167 ns, which Glossy does not know, and the relays' clocks differ.
    assert np.abs(run.time_errors.loc[3:]).max().max() < 5e-7
    assert run.truth.fates["receiver-off"] > 0
    assert run.margins["opening"].min() > 0


def test_with_capture_equal_frames_outlast_a_rival_together_that_would_destroy_either():
    graph = network({"R": (0, 0)}, {"a": (10, 0), "b": (-10, 0), "rival": (0, 16)})

    def fates(payload):
        scripts = {"a": lambda node: node.send(payload=(1, np.ones(2))), "b": lambda node: node.send(payload=payload)}
        scripts["rival"] = lambda node: node.send("other")
        run = simulate(graph, scripts, channel=CHANNEL, radio=Radio(capture=6, constructive=5e-7))
        return run.truth.receptions.query("receiver == 'R'")["fate"].tolist()

    assert fates((1, np.ones(2))) == ["received", "combined", "collision"]
    assert fates((1, np.zeros(2))) == ["collision"] * 3


def swarm():
    return network({"A": (0, 0), "B": (20, 0), "C": (0, 20)}, {"T": (5, 7), "U": (11, 3)})


@pytest.mark.parametrize(
    ("loss", "periods", "options", "share"),
    [
        (0, {}, {"jitter": 0}, 0.97),
        (0, {}, {}, 0.85),
        (0.2, {}, {}, 0.35),
        (0, {"T": 0.03}, {}, 0.6),
        (0, {}, {"neighbours": 2}, 0.4),
    ],
    ids=["regular", "jitter", "loss", "different rates", "little room"],
)
def test_swarm_ranging_ranges_with_every_neighbour_whatever_is_lost(loss, periods, options, share):
    def script(node):
        return swarm_ranging(node, periods.get(node.name, 0.1), **options)

    run = simulate(swarm(), script, 10, clock=CLOCK, channel=Channel(loss=loss))
    ranges = run.reported_ranges
    assert ranges["range_error"].abs().max() < 1e-3
    # With no mishap, each message gives a range at each neighbour.
    assert ranges.groupby(["node", "peer"], observed=True).size().agg(["min", "size"]).tolist() >= [share * 100, 20]
    assert run.reports["position_error"].max() < 5e-3
    assert set(run.truth.transmissions["kind"]) == {"ranging"}
