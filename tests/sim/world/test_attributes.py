import networkx as nx
import pytest

from sim import Channel, ScriptError, simulate
from sim.protocols import all_to_all
from tests.helpers import pair


@pytest.mark.parametrize(
    ("place", "key", "home"),
    [
        ("node", "skew", "a node's clock=Clock(skew=...)"),
        ("node", "Velocity", "a node's motion=Motion(velocity=...)"),
        ("node", "tx_power", "Radio(nodes={name: {'tx_power': ...}})"),
        ("node", "latency_ms", "did you mean 'latency'?"),
        ("node", "loss", "on an edge"),
        ("edge", "airtime", "in Channel(airtime=...)"),
        ("edge", "fails", "on a node"),
        ("graph", "speed", "in Channel(speed=...)"),
    ],
)
def test_a_key_in_the_wrong_place_is_named_with_its_home(place, key, home):
    graph = pair()
    first, second = graph
    {"node": graph.nodes[first], "edge": graph.edges[first, second], "graph": graph.graph}[place][key] = 1
    (warning,) = simulate(graph, all_to_all, 1).warnings
    assert f"the attribute {key.lower()!r} of" in warning
    assert home in warning


def test_other_tools_attributes_are_left_alone():
    graph = nx.random_geometric_graph(5, 2, seed=1)
    nx.set_node_attributes(graph, "red", "colour")
    nx.set_edge_attributes(graph, 2, "weight")
    assert simulate(graph, all_to_all, 1).warnings == ()


def test_a_negative_delay_is_named_as_the_cause():
    with pytest.raises(ScriptError, match=r"the delay model gave -0\.01 s .* must be 0 or more"):
        simulate(pair(), all_to_all, 5, channel=Channel(speed=1, delay=lambda rng, time, distance: -0.01))
