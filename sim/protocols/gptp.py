"""IEEE 802.1AS (gPTP), two-step, with the reference as grandmaster. Every link is a cable between two ports."""

import math
from typing import NamedTuple

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.lines import Line
from sim.protocols.peer_delay import Port, respond
from sim.protocols.slots import answers, periods_gone, repeated
from sim.scripting.node import Node
from sim.time import Instant
from sim.utilities.errors import InputError

# A neighbour that misses this many Announce messages no longer counts as a way to the grandmaster.
_ANNOUNCE_TIMEOUT = 3


class FollowUp(NamedTuple):
    """The Sync left when the grandmaster read `origin + correction`. `rate_ratio` is its rate over the sender's."""

    sequence: int
    origin: Instant
    correction: float
    rate_ratio: float


def gptp(
    node: Node,
    period: float = 0.125,
    pdelay_period: float = 1.0,
    residence: float = 1e-3,
    turnaround: float = 1e-3,
    rounds: int | None = None,
) -> Steps:
    """Each port measures its link's delay and its neighbour's rate, and each bridge passes Sync on with corrections.

    A bridge holds a Sync for between half and all of `residence`, and a port answers after `turnaround`. Announce goes
    out every `pdelay_period`, and a node takes time from the neighbour nearest to the grandmaster. No clock is
    adjusted: each node reports a line from its own clock to the grandmaster's.
    """
    if not (period > 0 and pdelay_period > 0 and residence >= 0 and turnaround >= 0):
        raise InputError("gptp needs positive periods, and a residence and a turnaround that are not negative")
    bridge = _Bridge(node, pdelay_period, residence)
    node.on("pdelay_req", lambda request: respond(node, request, turnaround))
    node.start(bridge.keep_links(None if rounds is None else math.ceil(rounds * period / pdelay_period)))
    if node.name == node.roster.reference:
        first = periods_gone(node, period)
        for number in repeated(rounds):
            yield node.sleep(period)
            bridge.send_down(first + number, None)


class _Bridge:
    def __init__(self, node: Node, interval: float, residence: float) -> None:
        self._node, self._interval, self._residence = node, interval, residence
        self._ports = {name: Port(node, name) for name in node.neighbours if name in node.roster.everyone}
        self._announced: dict[str, Message] = {}
        self._newest = -1
        node.on("announce", self._on_announce)
        node.on("sync", self._on_sync)

    def keep_links(self, rounds: int | None) -> Steps:
        # A random start, so that no answer from before a restart is taken for a new one.
        first = int(self._node.rng.integers(2**16))
        for number in repeated(rounds):
            for port in self._ports.values():
                self._node.start(port.measure(first + number, self._interval / 2))
            self._announce()
            yield self._node.sleep(self._interval)

    def _steps(self) -> dict[str, int]:
        """How far from the grandmaster the neighbours have lately said that they are."""
        oldest = self._node.now - _ANNOUNCE_TIMEOUT * self._interval
        return {name: announce.payload for name, announce in self._announced.items() if announce.stamp > oldest}

    def _upstream(self) -> tuple[int, str] | None:
        """This node's steps from the grandmaster, and the neighbour that they go through."""
        node = self._node
        if node.name == node.roster.reference:
            return 0, node.name
        way = min(((steps + 1, name) for name, steps in self._steps().items()), default=None)
        # A way that is longer than the network goes round a loop.
        return way if way and way[0] < len(node.roster.everyone) else None

    def _announce(self) -> None:
        if way := self._upstream():
            for name in self._ports:
                if name != way[1]:
                    self._node.send("announce", to=name, payload=way[0])

    def _on_announce(self, announce: Message) -> None:
        if announce.sender in self._ports:
            before, self._announced[announce.sender] = self._upstream(), announce
            if self._upstream() != before:
                self._announce()

    def _on_sync(self, sync: Message) -> Steps:
        node, way, number = self._node, self._upstream(), sync.payload
        if not way or way[1] != sync.sender or not (port := self._ports[sync.sender]).capable:
            return
        follow_up = yield node.receive("follow_up", sender=sync.sender, where=answers(number), timeout=self._interval)
        if follow_up and number > self._newest:
            self._newest, origin, correction, ratio = follow_up.payload
            line = Line(sync.stamp, origin + (correction + port.delay * ratio), ratio * port.rate)
            node.report(time=line)
            yield node.sleep(self._residence * node.rng.uniform(0.5, 1))
            self.send_down(number, (origin, line))

    def send_down(self, number: int, relayed: tuple[Instant, Line] | None) -> None:
        """To every neighbour that is further from the grandmaster, which alone has nothing `relayed`."""
        if way := self._upstream():
            steps = self._steps()
            for name, port in self._ports.items():
                if port.capable and steps.get(name, math.inf) > way[0]:
                    self._node.start(self._send_sync(name, number, relayed))

    def _send_sync(self, peer: str, number: int, relayed: tuple[Instant, Line] | None) -> Steps:
        sync = yield self._node.send("sync", to=peer, payload=number)
        origin, line = relayed or (sync.stamp, Line(sync.stamp, sync.stamp))
        follow_up = FollowUp(number, origin, line(sync.stamp) - origin, line.rate)
        yield self._node.send("follow_up", to=peer, payload=follow_up)
