"""IEEE 802.1AS (gPTP), two-step. Every link is a cable between two ports."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.best_master import BestMaster
from sim.protocols.lines import Line
from sim.protocols.peer_delay import Port, respond
from sim.protocols.slots import answers, periods_gone, repeated
from sim.protocols.timers import Timers
from sim.scripting.node import Node
from sim.time import Instant
from sim.utilities.errors import InputError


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
    elect: bool = False,
    priorities: Mapping[str, int] | None = None,
    announce_timeout: int = 3,
) -> Steps:
    """IEEE 802.1AS (gPTP): each port measures its link's delay and its neighbour's rate, and bridges pass Sync on.

    A node takes time from the neighbour nearest to the grandmaster, which is the reference unless one is elected. No
    clock is adjusted: each node reports a line from its own clock to the grandmaster's, and one that takes over goes on
    with the line that it has.

    Args:
        node: The node that runs the script.
        period: The seconds between Sync messages.
        pdelay_period: Those between peer delay requests, and between Announce messages.
        residence: A bridge holds a Sync for between half and all of so many seconds.
        turnaround: The seconds after which a port answers.
        rounds: How many periods to run; by default for ever.
        elect: Choose the grandmaster by the best master clock algorithm (BMCA).
        priorities: By node; the lowest wins, the default is 128, and 255 is never the grandmaster.
        announce_timeout: For how many intervals an Announce counts.
    """
    if not (period > 0 and pdelay_period > 0 and residence >= 0 and turnaround >= 0):
        raise InputError("gptp needs positive periods, and a residence and a turnaround that are not negative")
    if priorities and not elect:
        raise InputError("priorities have no effect without an election; set elect")
    bridge, timers = _Bridge(node, pdelay_period, residence, elect), Timers(node)
    if elect:
        bridge.tree = BestMaster(node, timers, pdelay_period, announce_timeout, priorities, bridge.follow_election)
    else:
        bridge.tree = _FixedTree(node, list(bridge.ports), announce_timeout * pdelay_period)
    node.on("pdelay_req", lambda request: respond(node, request, turnaround))
    node.start(bridge.keep_links(None if rounds is None else math.ceil(rounds * period / pdelay_period)))
    if elect or bridge.tree.is_grandmaster:
        first = periods_gone(node, period)
        for number in repeated(rounds):
            yield node.sleep(period)
            if bridge.tree.is_grandmaster:
                bridge.send_down(first + number, None, bridge.line)
        timers.stop()


class _FixedTree:
    """The shortest ways to the reference, from Announce messages that hold only their sender's steps from it."""

    def __init__(self, node: Node, ports: list[str], timeout: float) -> None:
        self._node, self._ports, self._timeout = node, ports, timeout
        self._announced: dict[str, Message] = {}
        self.is_grandmaster = node.name == node.roster.reference
        node.on("announce", self._on_announce)

    @property
    def upstream(self) -> str | None:
        return way[1] if (way := self._way()) else None

    @property
    def downstream(self) -> list[str]:
        """The neighbours that are further from the grandmaster."""
        way, steps = self._way(), self._steps()
        return [name for name in self._ports if way and steps.get(name, math.inf) > way[0]]

    def announce(self) -> None:
        if way := self._way():
            for name in self._ports:
                if name != way[1]:
                    self._node.send("announce", to=name, payload=way[0])

    def _steps(self) -> dict[str, int]:
        """How far from the grandmaster the neighbours have lately said that they are."""
        oldest = self._node.now - self._timeout
        return {name: announce.payload for name, announce in self._announced.items() if announce.stamp > oldest}

    def _way(self) -> tuple[int, str] | None:
        """This node's steps from the grandmaster, and the neighbour that they go through."""
        if self.is_grandmaster:
            return 0, self._node.name
        way = min(((steps + 1, name) for name, steps in self._steps().items()), default=None)
        # A way that is longer than the network goes round a loop.
        return way if way and way[0] < len(self._node.roster.everyone) else None

    def _on_announce(self, announce: Message) -> None:
        if announce.sender in self._ports:
            before, self._announced[announce.sender] = self._way(), announce
            if self._way() != before:
                self.announce()


class _Bridge:
    """`line` leads from its clock to the grandmaster's time."""

    tree: _FixedTree | BestMaster

    def __init__(self, node: Node, interval: float, residence: float, elects: bool) -> None:
        self._node, self._interval, self._residence, self._elects = node, interval, residence, elects
        self.ports = {name: Port(node, name, elects) for name in node.neighbours if name in node.roster.everyone}
        self.line, self._newest = Line(node.origin, node.origin), -1
        node.on("sync", self._on_sync)

    def keep_links(self, rounds: int | None) -> Steps:
        # A random start, so that no answer from before a restart is taken for a new one.
        first = int(self._node.rng.integers(2**16))
        for number in repeated(rounds):
            for port in self.ports.values():
                self._node.start(port.measure(first + number, self._interval / 2))
            if isinstance(self.tree, _FixedTree):
                self.tree.announce()
            yield self._node.sleep(self._interval)

    def follow_election(self) -> None:
        if self.tree.is_grandmaster:
            self._node.report(time=self.line)

    def _on_sync(self, sync: Message) -> Steps:
        node, number = self._node, sync.payload
        if self.tree.upstream != sync.sender or not (port := self.ports[sync.sender]).capable:
            return
        follow_up = yield node.receive("follow_up", sender=sync.sender, where=answers(number), timeout=self._interval)
        # Each grandmaster has its own numbers.
        is_new = number != self._newest and self.tree.upstream == sync.sender if self._elects else number > self._newest
        if follow_up and is_new:
            self._newest, origin, correction, ratio = follow_up.payload
            line = self.line = Line(sync.stamp, origin + (correction + port.delay * ratio), ratio * port.rate)
            node.report(time=line)
            yield node.sleep(self._residence * node.rng.uniform(0.5, 1))
            self.send_down(number, origin, line)

    def send_down(self, number: int, origin: Instant | None, line: Line) -> None:
        """The grandmaster's Sync has no `origin` until it leaves."""
        for name in self.tree.downstream:
            if self.ports[name].capable:
                self._node.start(self._send_sync(name, number, origin, line))

    def _send_sync(self, peer: str, number: int, origin: Instant | None, line: Line) -> Steps:
        sync = yield self._node.send("sync", to=peer, payload=number)
        time = line(sync.stamp)
        follow_up = FollowUp(number, origin or time, time - (origin or time), line.rate)
        yield self._node.send("follow_up", to=peer, payload=follow_up)
