"""Pure ALOHA: collisions make the throughput follow G·e^(−2G)."""

import math

import networkx as nx

from sim import Channel, Node, Steps, simulate

AIRTIME = 1e-3


def chatter(node: Node, rate: float) -> Steps:
    """Send at random, without waiting for the last frame to end."""
    while True:
        yield node.sleep(node.rng.exponential(1 / rate))
        node.send("data", to="hub")


def throughput(load: float, frame_times: int = 20_000, senders: int = 20, seed: int = 0) -> float:
    """The frames received in each frame time, when `load` are sent."""
    graph = nx.star_graph(["hub", *range(senders)])
    nx.set_node_attributes(graph, nx.circular_layout(graph), "position")
    graph.nodes["hub"]["role"] = "listener"
    channel, options = Channel(airtime=AIRTIME, collisions=True), {"rate": load / AIRTIME / senders}
    run = simulate(graph, chatter, frame_times * AIRTIME, channel=channel, options=options, seed=seed)
    return run.truth.fates["received"] / frame_times


if __name__ == "__main__":
    for load in (0.1, 0.25, 0.5, 1, 2):
        print(f"G = {load:<5} simulated {throughput(load):.4f}   theory {load * math.exp(-2 * load):.4f}")
