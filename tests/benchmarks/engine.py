"""Receptions a second against WsnSimPy and ns-3, on round-robin broadcast with everyone hearing everyone.

tickloc's time includes building the network, its clocks, stamp noise and the finished DataFrame. WsnSimPy
has no clocks and only counts.
"""

import operator
import shutil
import subprocess
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from wsnsimpy import wsnsimpy

from sim import Channel, Clock, network, simulate
from sim.protocols import all_to_all, double_sided
from tests.benchmarks.measure import LATEST_RELEASE, Figure, process, race, timed

CLOCK = Clock(skew_spread=20e-6, offset_spread=1e-5, rx_sigma=1e-10, tx_sigma=5e-11)
DW1000 = Clock(preset="dw1000")
CLOCKS = {"straight": CLOCK, "dw1000": DW1000}
CONTENDED = Channel(airtime=2.5e-3, collisions=True, half_duplex=True)
# The median round of the very same code differs by a twentieth.
NO_LOSS = 0.9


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
    reacted, latest, rounds = 0, None, receptions // (count * (count - 1))

    def handler(message):
        nonlocal reacted, latest
        reacted, latest = reacted + 1, message.stamp

    def listener(node):
        nonlocal reacted, latest
        while True:
            message = yield node.receive("beacon")
            reacted, latest = reacted + 1, message.stamp

    def windows(node):
        """Listen for about three quarters of each round, from a random moment in it."""
        for number in range(rounds):
            yield node.sleep_until(number + node.rng.uniform(0, 0.75))
            node.listen(False)
            yield node.sleep(0.25)
            node.listen()

    def script(node):
        if style == "windows":
            node.start(windows(node))
        if style in ("handlers", "windows"):
            node.on("beacon", handler)
        elif style == "processes":
            node.start(listener(node))
        return all_to_all(node, rounds=rounds)

    run = simulate(network(enumerate(places(count))), script, clock=clock, channel=channel)
    heard = int((run.log["event"] == "rx").sum())
    assert reacted == (0 if style == "passive" else heard)
    return heard


def _expected(count, receptions):
    return receptions // (count * (count - 1)) * count * (count - 1)


def _against_wsnsimpy(clocks, style, count, least, channel=None, messages=None):
    base = wsnsimpy.LayeredNode if channel else wsnsimpy.Node
    size, their_size = 20_000 * count if style == "passive" else 50_000, 30_000
    if messages:
        size = their_size = messages * (count - 1)

    def check(ours, theirs):
        assert theirs == _expected(count, their_size)
        assert (
            abs(ours / _expected(count, size) - 0.75) < 0.02 if style == "windows" else ours == _expected(count, size)
        )

    rivals = (
        partial(with_tickloc, style, count, size, CLOCKS[clocks], channel),
        partial(with_wsnsimpy, base, count, their_size),
    )
    ours, theirs = (
        heard / seconds / 1000 for seconds, heard in race(*rivals, check=check, rounds=101 if messages else 5)
    )
    what = f"{clocks} clocks, {count} nodes, {style}{', collisions' * bool(channel)}, over {base.__name__}"
    what += f", {messages} messages" * bool(messages)
    return Figure(what, ours / theirs, least=least, detail=f"{ours:,.0f} against {theirs:,.0f} thousand a second")


def _ranging_stamps(clocks, rounds, anchors=6, tags=4):
    """Every message answers a stamp, so every clock is read one time at a time."""
    nodes = list(enumerate(places(anchors + tags)))
    run = simulate(
        network(nodes[:anchors], nodes[anchors:]), double_sided, clock=CLOCKS[clocks], options={"rounds": rounds}
    )
    assert len(run.log) == 2 * 3 * anchors * tags * rounds
    return len(run.log)


def _are_equal(first, second):
    assert first == second


def _ranging():
    rivals = (partial(_ranging_stamps, clocks, 400) for clocks in ("dw1000", "straight"))
    (real, stamps), (straight, _) = race(*rivals, check=_are_equal, rounds=5)
    detail = f"{2e6 * real / stamps:.1f} against {2e6 * straight / stamps:.1f} µs a message"
    return Figure("double-sided ranging: dw1000 clocks over straight ones", real / straight, most=2, detail=detail)


def _cost_of_wander():
    rivals = (partial(with_tickloc, "handlers", 50, 100_000, clock, None) for clock in (DW1000, CLOCK))
    (real, _), (straight, _) = race(*rivals, check=_are_equal, rounds=21)
    return Figure("50 nodes, handlers: dw1000 clocks over straight ones", real / straight, most=1.4)


def _timed_case(clocks, style, count, size):
    if style == "ranging":
        return timed(partial(_ranging_stamps, clocks, size))
    channel = CONTENDED if style == "collisions" else None
    return timed(partial(with_tickloc, "handlers" if channel else style, count, size, CLOCKS[clocks], channel))


def _against_the_release():
    """Each case does the same in both, or its counts would differ."""
    sizes = [("passive", 50, 500_000), ("handlers", 50, 100_000), ("processes", 50, 50_000), ("collisions", 50, 50_000)]
    sizes += [("passive", 6, 50_000), ("handlers", 6, 20_000), ("processes", 6, 20_000), ("ranging", 10, 100)]
    with process() as now, process(LATEST_RELEASE) as then:
        for clocks, (style, count, size) in product(CLOCKS, sizes):
            rivals = (partial(side, _timed_case, clocks, style, count, size) for side in (now, then))
            (ours, _), (theirs, _) = race(*rivals, check=_are_equal, rounds=15, timer=operator.call)
            least = 1.6 if (clocks, style, count) == ("dw1000", "handlers", 50) else NO_LOSS
            yield Figure(f"{clocks} clocks, {count} nodes, {style}, over {LATEST_RELEASE}", theirs / ours, least=least)


def _against_ns3(count=50, size=500_000):
    """Debian's packages ns3 and libns3-dev have it. Its simple channel has no clocks, no stamps and no log."""
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "broadcast"), Path(__file__).with_name("broadcast.cc")
        flags = ["-O2", "-std=c++17", "-Wall", "-Wextra", "-Werror", "-lns3-core", "-lns3-network"]
        if not (shutil.which("g++") and Path("/usr/include/ns3").exists()):
            print("  ns-3 is not installed, so it is left out")
            return
        subprocess.run(["g++", source, "-o", program, *flags], check=True)

        def theirs():
            seconds, heard = subprocess.check_output([program, str(count), str(size // (count * (count - 1)))]).split()
            return float(seconds), int(heard)

        for clocks, style in (("straight", "handlers"), ("dw1000", "handlers"), ("straight", "passive")):
            ours = partial(_timed_case, clocks, style, count, size)
            (our_time, heard), (their_time, _) = race(ours, theirs, check=_are_equal, rounds=5, timer=operator.call)
            detail = f"{1e6 * our_time / heard:.2f} against {1e6 * their_time / heard:.2f} µs a reception"
            yield Figure(
                f"{clocks} clocks, {count} nodes, {style}: time over ns-3's",
                our_time / their_time,
                most=4,
                detail=detail,
            )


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
    for style in ("passive", "handlers"):
        yield _against_wsnsimpy("straight", style, 6, 2, messages=200)
    for clocks, style in product(CLOCKS, ("handlers", "windows")):
        yield _against_wsnsimpy(clocks, style, 50, 5, CONTENDED)
    yield _cost_of_wander()
    yield _ranging()
    yield from _against_the_release()
    yield from _against_ns3()
