"""UWB swarm ranging (Shan, Zeng, Li, Luo and Wu, 2021): double-sided ranging by broadcasts alone."""

from typing import NamedTuple

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.fixes import distance, locate
from sim.protocols.ranger import time_of_flight
from sim.protocols.slots import repeated
from sim.scripting.node import Node
from sim.time import Instant
from sim.utilities.errors import InputError

# A neighbour's stamp of a message older than this many of the node's own is not used.
_MESSAGES_KEPT = 64


class Stamped(NamedTuple):
    """A message's id, and a stamp of it."""

    id: int
    stamp: Instant


class Ranging(NamedTuple):
    """The sender's transmit stamp of its `previous` message, and for some neighbours the latest that it has `heard`."""

    previous: Stamped | None
    heard: dict[str, Stamped]


def swarm_ranging(
    node: Node, period: float = 0.1, jitter: float = 0.4, neighbours: int | None = None, rounds: int | None = None
) -> Steps:
    """The UWB swarm ranging of Shan and others: every node only broadcasts, and reports its range to each neighbour.

    Two of a node's messages and one of a neighbour's stand for the poll, the response and the final. A tag reports a
    fix as it sends.

    Args:
        node: The node that runs the script.
        period: The mean seconds between a node's messages.
        jitter: The share of the period over which the pauses vary, so that no two nodes keep colliding.
        neighbours: A message has room for the stamps of so many, and those that have waited longest go first.
        rounds: How many periods to run; by default for ever.
    """
    if not (period > 0 and 0 <= jitter < 2 and (neighbours is None or neighbours >= 1)):
        raise InputError("swarm ranging needs a positive period, a jitter from 0 to below 2, and room for a neighbour")
    table = _Table(node, period)
    node.on("ranging", table.on_ranging)
    due = node.now + node.rng.uniform(0, period)
    for _ in repeated(rounds):
        yield node.sleep_until(due)
        due += period * (1 + jitter * node.rng.uniform(-0.5, 0.5))
        sent = yield node.send("ranging", payload=table.payload(neighbours))
        table.add_own(Stamped(sent.id, sent.stamp))
        if node.reporting and not node.is_anchor:
            table.report_fix()


class _Table:
    """What a node remembers of the exchanges that are under way."""

    def __init__(self, node: Node, period: float) -> None:
        self._node, self._period = node, period
        self._own: dict[int, Instant] = {}
        self._previous: Stamped | None = None
        # Each neighbour's latest message, and those that it has not yet been told the stamp of, oldest first.
        self._latest: dict[str, Message] = {}
        self._owed: dict[str, Stamped] = {}
        # The latest stamp that each has told of a message from here, and such a poll with both stamps of a response.
        self._polls: dict[str, Stamped] = {}
        self._responses: dict[str, tuple[Stamped, Instant, Instant]] = {}
        self._ranges: dict[str, tuple[Instant, float]] = {}

    def payload(self, room: int | None) -> Ranging:
        return Ranging(self._previous, {name: self._owed.pop(name) for name in list(self._owed)[:room]})

    def add_own(self, sent: Stamped) -> None:
        self._own[sent.id], self._previous = sent.stamp, sent
        if len(self._own) > _MESSAGES_KEPT:
            del self._own[next(iter(self._own))]

    def on_ranging(self, message: Message) -> None:
        """Messages may be lost, and neighbours may send at different rates, so every stamp is matched by its id."""
        peer, (previous, heard) = message.sender, message.payload
        before = self._latest.get(peer)
        if before and message.id <= before.id:
            return
        self._latest[peer], self._owed[peer] = message, Stamped(message.id, message.stamp)
        if before and previous and previous.id == before.id and peer in self._polls:
            self._responses[peer] = (self._polls[peer], previous.stamp, before.stamp)
        if final := heard.get(self._node.name):
            self._polls[peer] = final
            if (response := self._responses.pop(peer, None)) and self._node.reporting:
                self._range(peer, *response, final)

    def _range(self, peer: str, poll: Stamped, left: Instant, came: Instant, final: Stamped) -> None:
        """The response `left` the neighbour and `came` here. The poll's and the final's stamps are the neighbour's."""
        node, own = self._node, self._own
        if poll.id in own and final.id in own and poll.id < final.id:
            rounds = came - own[poll.id], final.stamp - left
            replies = own[final.id] - came, left - poll.stamp
            found = distance(node.site, node.name, peer, time_of_flight(*rounds, *replies))
            self._ranges[peer] = node.now, found
            node.report(ranges={peer: found})

    def report_fix(self) -> None:
        """From the ranges to anchors that were found within about a round."""
        node, oldest = self._node, self._node.now - 2 * self._period
        ranges = {
            name: found for name, (time, found) in self._ranges.items() if name in node.site.anchors and time > oldest
        }
        if ranges and (position := locate(node.site, node.name, ranges)) is not None:
            node.report(position=position)
