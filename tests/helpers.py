"""Small worlds that many tests share."""

import os
import shutil

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from sim import Channel, Clock, network, simulate
from sim.protocols import two_way

LIGHT = 299_792_458.0
TICK_RATE = 63_897_600_000
ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (10, 10), "D": (0, 10), "E": (5, -3)}
ANCHORS_3D = {"A": (0, 0, 0), "B": (10, 0, 3), "C": (10, 10, 0), "D": (0, 10, 4), "E": (5, -3, 6), "F": (4, 12, 2)}
TAG = (3, 4)


def pair(distance=10.0, a=None, b=None, **link):
    """The tag `a` and the anchor `b`, with these attributes."""
    graph = network({"b": (distance, 0)}, {"a": (0, 0)})
    graph.nodes["a"].update(a or {})
    graph.nodes["b"].update(b or {})
    graph.edges["a", "b"].update(link)
    return graph


def line(count, spacing=10.0):
    """Nodes named from 0, each of which hears its neighbours. The first is the reference."""
    graph = nx.path_graph(count)
    nx.set_node_attributes(graph, {node: (spacing * node, 0) for node in graph}, "position")
    return graph


def one_tag(protocol=None, anchors=ANCHORS, tag=TAG, sigma=0.0, speed=LIGHT, links=None, clock=None, **more):
    """A run with drifting clocks and the tag T. The protocol is two-way unless given."""
    graph = network(anchors, {"T": tag})
    for (a, b), settings in (links or {}).items():
        graph.edges[a, b].update(settings)
    clock = Clock(**{"skew_spread": 1e-4, "offset_spread": 1e-3, "rx_sigma": sigma, **(clock or {})})
    more.setdefault("channel", Channel(speed=speed))
    return simulate(graph, protocol or two_way(list(anchors), ["T"]), clock=clock, **more)


def miss(estimate, run, name="T"):
    return float(np.linalg.norm(estimate.nodes[name].position - run.truth.nodes[name].position))


def exchange(stamps, column="time", senders="aba"):
    """A log of messages that go to and fro between a and b, from their stamps in order."""
    rows = []
    for message, (sent, heard) in enumerate(zip(stamps[::2], stamps[1::2], strict=True)):
        sender = senders[message]
        rows += [(message, sender, "tx", sent), (message, "b" if sender == "a" else "a", "rx", heard)]
    return pd.DataFrame(rows, columns=["message", "node", "event", column])


def program(name):
    """An installed program's path. Without it a test is skipped, except in CI."""
    return shutil.which(name) or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
