"""Receptions a second against WsnSimPy, on round-robin broadcast with everyone hearing everyone.

tickloc's time includes building the network, its clocks, stamp noise and the finished DataFrame. WsnSimPy
has no clocks and only counts.
"""

import operator
from functools import partial

import numpy as np
from wsnsimpy import wsnsimpy

from sim import Channel, Clock, network, simulate
from sim.protocols import all_to_all, double_sided
from tests.benchmarks.measure import RELEASE, Figure, process, race, timed

CLOCK = Clock(skew_spread=20e-6, offset_spread=1e-5, rx_sigma=1e-10, tx_sigma=5e-11)
DW1000 = Clock(preset="dw1000")
CLOCKS = {"straight": CLOCK, "dw1000": DW1000}
# The median round of the very same code differs by about this much.
NO_LOSS = 0.95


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


def with_tickloc(style, count, receptions, clock, channel):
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
        if style == "handlers":
            node.on("beacon", handler)
        elif style == "processes":
            node.start(listener(node))
        return all_to_all(node, rounds=receptions // (count * (count - 1)))

    run = simulate(network(enumerate(places(count))), script, clock=clock, channel=channel)
    heard = int((run.log["event"] == "rx").sum())
    assert reacted == (0 if style == "passive" else heard)
    return heard


def _expected(count, receptions):
    return receptions // (count * (count - 1)) * count * (count - 1)


def _against_wsnsimpy(clocks, style, count, least, channel=None):
    base = wsnsimpy.LayeredNode if channel else wsnsimpy.Node
    size, their_size = 20_000 * count if style == "passive" else 50_000, 30_000

    def check(ours, theirs):
        assert (ours, theirs) == (_expected(count, size), _expected(count, their_size))

    rivals = (
        partial(with_tickloc, style, count, size, CLOCKS[clocks], channel),
        partial(with_wsnsimpy, base, count, their_size),
    )
    ours, theirs = (heard / seconds / 1000 for seconds, heard in race(*rivals, check=check, rounds=5))
    what = f"{clocks} clocks, {count} nodes, {style}{', collisions' * bool(channel)}, over {base.__name__}"
    return Figure(what, ours / theirs, least=least, detail=f"{ours:,.0f} against {theirs:,.0f} thousand a second")


def _ranging(anchors=6, tags=4, rounds=400):
    """Every message answers a stamp, so every clock is read one time at a time."""
    nodes = list(enumerate(places(anchors + tags)))
    graph, messages = network(nodes[:anchors], nodes[anchors:]), 3 * anchors * tags * rounds

    def stamps(clock):
        return len(simulate(graph, double_sided, clock=clock, options={"rounds": rounds}).log)

    def check(*counts):
        assert counts == (2 * messages, 2 * messages)

    (real, _), (straight, _) = race(partial(stamps, DW1000), partial(stamps, CLOCK), check=check, rounds=5)
    detail = f"{1e6 * real / messages:.1f} against {1e6 * straight / messages:.1f} µs a message"
    return Figure("double-sided ranging: dw1000 clocks over straight ones", real / straight, most=2, detail=detail)


def _timed_straight(style, size):
    return timed(partial(with_tickloc, style, 50, size, CLOCK, None))


def _against_the_release():
    with process() as now, process(RELEASE) as then:
        for style, size in (("passive", 1_000_000), ("handlers", 100_000)):

            def check(*counts, size=size):
                assert counts == (_expected(50, size),) * 2

            rivals = (partial(side, _timed_straight, style, size) for side in (now, then))
            (ours, _), (theirs, _) = race(*rivals, check=check, rounds=31, timer=operator.call)
            yield Figure(f"straight clocks, 50 nodes, {style}, over the release", theirs / ours, least=NO_LOSS)


def figures():
    for clocks, style, count, least in (
        ("dw1000", "passive", 50, 8),
        ("dw1000", "handlers", 50, 2),
        ("dw1000", "processes", 50, 1.5),
        ("straight", "passive", 50, 30),
        ("straight", "handlers", 50, 2),
        ("straight", "processes", 50, 2),
        ("straight", "passive", 6, 3),
        ("straight", "handlers", 6, 2),
        ("straight", "processes", 6, 2),
    ):
        yield _against_wsnsimpy(clocks, style, count, least)
    contended = Channel(airtime=2.5e-3, collisions=True, half_duplex=True)
    for clocks in CLOCKS:
        yield _against_wsnsimpy(clocks, "handlers", 50, 3, contended)
    yield _ranging()
    yield from _against_the_release()
