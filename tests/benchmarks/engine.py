"""Receptions a second against WsnSimPy, on round-robin broadcast with everyone hearing everyone.

tickloc's time includes building the network, skewed clocks, stamp noise and the finished DataFrame. WsnSimPy
has no clocks and only counts.
"""

from functools import partial

import numpy as np
from wsnsimpy import wsnsimpy

from sim import Channel, Clock, network, simulate
from sim.protocols import all_to_all
from tests.benchmarks.measure import Figure, race

CLOCK = Clock(skew_spread=20e-6, offset_spread=1e-5, rx_sigma=1e-10, tx_sigma=5e-11)


def places(count):
    return np.random.default_rng(0).uniform(0, 100, (count, 2)).tolist()


def with_wsnsimpy(base, count, receptions):
    rounds, heard = receptions // (count * (count - 1)), [0]

    class Beacon(base):
        tx_range = 1000

        def run(self):
            yield self.timeout((self.id + 0.5) / count)
            for _ in range(rounds):
                self.send(wsnsimpy.BROADCAST_ADDR)
                yield self.timeout(1)

        def on_receive(self, sender):
            heard[0] += 1

    simulator = wsnsimpy.Simulator(until=rounds + 1, timescale=0)
    for place in places(count):
        simulator.add_node(Beacon, place)
    simulator.run()
    return heard[0]


def with_tickloc(style, count, receptions, channel=None):
    reacted, latest = 0, None

    def handler(message):
        nonlocal reacted, latest
        reacted, latest = reacted + 1, message.stamp

    def listener(node):
        nonlocal reacted, latest
        while True:
            message = yield node.receive("beacon")
            reacted, latest = reacted + 1, message.stamp

    def script(node):
        if style == "handler":
            node.on("beacon", handler)
        elif style == "process":
            node.start(listener(node))
        return all_to_all(node, rounds=receptions // (count * (count - 1)))

    run = simulate(network(enumerate(places(count))), script, clock=CLOCK, channel=channel)
    heard = int((run.log["event"] == "rx").sum())
    assert reacted == (0 if style == "passive" else heard)
    return heard


def figures():
    contended = Channel(airtime=2.5e-3, collisions=True, half_duplex=True)
    for what, base, style, count, size, channel, least in (
        ("passive listeners, 50 nodes", wsnsimpy.Node, "passive", 50, 1_000_000, None, 30),
        ("passive listeners, 6 nodes", wsnsimpy.Node, "passive", 6, 100_000, None, 3),
        ("a handler at every receiver, 50 nodes", wsnsimpy.Node, "handler", 50, 50_000, None, 2),
        ("a process at every receiver, 50 nodes", wsnsimpy.Node, "process", 50, 50_000, None, 2),
        ("a handler at every receiver, 6 nodes", wsnsimpy.Node, "handler", 6, 50_000, None, 2),
        ("a process at every receiver, 6 nodes", wsnsimpy.Node, "process", 6, 50_000, None, 2),
        ("collisions on, handlers, 50 nodes", wsnsimpy.LayeredNode, "handler", 50, 50_000, contended, 3),
        ("collisions on, handlers, 6 nodes", wsnsimpy.LayeredNode, "handler", 6, 50_000, contended, 3),
    ):
        laps = race(
            partial(with_tickloc, style, count, size, channel), partial(with_wsnsimpy, base, count, 30_000), rounds=5
        )
        ours, theirs = (heard / seconds / 1000 for seconds, heard in laps)
        detail = f"{ours:,.0f} against {theirs:,.0f} thousand a second"
        yield Figure(f"{what}, over {base.__name__}", ours / theirs, least=least, detail=detail)
