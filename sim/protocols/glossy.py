"""Glossy (Ferrari, Zimmerling, Thiele and Saukh, 2011), with the reference as initiator."""

from typing import NamedTuple

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.lines import Regression
from sim.protocols.slots import numbered_turns
from sim.scripting.node import Node
from sim.time import Instant
from sim.utilities.errors import InputError


class Flood(NamedTuple):
    """The flood's `number`, the initiator's time when it `began`, and how often this copy has been relayed."""

    number: int
    began: Instant
    relays: int = 0


def glossy(
    node: Node,
    period: float = 1.0,
    transmissions: int = 2,
    turnaround: float = 192e-6,
    guard: float | None = None,
    delay: float = 0.0,
    rounds: int | None = None,
) -> Steps:
    """The Glossy flood of Ferrari and others: every node relays at once, with no back-off.

    Nodes that heard the same frame so send equal frames at the same time, which add up under `Radio(constructive=)`.
    The count of relays tells each node when the flood began, and it reports the initiator's time.

    Args:
        node: The node that runs the script.
        period: The seconds between floods.
        transmissions: The most that a node makes in one flood.
        turnaround: The seconds from getting a frame to relaying it.
        guard: With it, a node sleeps after its last transmission until so many seconds before the next flood.
        delay: The known seconds from stamp to stamp on a hop.
        rounds: How many periods to run; by default for ever.
    """
    if not (period > 0 and transmissions >= 1 and turnaround >= 0 and (guard is None or 0 <= guard < period)):
        raise InputError(
            "glossy needs a positive period, a transmission, and a turnaround and a guard within the period"
        )
    own = _Relay(node, period, transmissions, turnaround, guard, delay)
    node.on("flood", own.on_flood)
    if node.name == node.roster.reference:
        for number, start in numbered_turns(node, period, rounds):
            yield from own.initiate(number, start)


class _Relay:
    def __init__(
        self, node: Node, period: float, transmissions: int, turnaround: float, guard: float | None, delay: float
    ) -> None:
        self._node, self._period, self._most, self._turnaround = node, period, transmissions, turnaround
        self._guard, self._delay, self._floods = guard, delay, Regression(2)
        # The latest flood, the count in its own latest frame of that, and how many it has sent.
        self._number = self._relays = -1
        self._sent = 0
        # From a receive stamp to the relay's stamp. The least that is measured has the least latency in it.
        self._slot = period
        self._expected: Instant | None = None

    def initiate(self, number: int, start: Instant) -> Steps:
        began = self._node.departure(start)
        if (yield self._node.send("flood", at=start, embed=lambda _: self._begin(Flood(number, began)))):
            self._sent += 1

    def _begin(self, flood: Flood) -> Flood:
        self._number, self._relays, self._sent = flood.number, flood.relays, 0
        return flood

    def on_flood(self, heard: Message) -> Steps:
        node, flood = self._node, heard.payload
        if is_new := flood.number > self._number:
            self._begin(flood)
        elif flood.number < self._number or flood.relays <= self._relays or self._sent >= self._most:
            return
        self._relays, self._sent = flood.relays + 1, self._sent + 1
        is_last = self._sent == self._most
        yield node.sleep(self._turnaround)
        sent = yield node.send("flood", payload=flood._replace(relays=flood.relays + 1))
        if node.name != node.roster.reference:
            self._slot = min(self._slot, sent.stamp - heard.stamp)
            if is_new:
                self._synchronise(heard)
            if is_last:
                yield from self._sleep()

    def _synchronise(self, heard: Message) -> None:
        began = heard.stamp - (self._delay + heard.payload.relays * (self._slot + self._delay))
        line = self._floods.add(began, heard.payload.began)
        self._node.report(time=line)
        self._expected = began + self._period / line.rate

    def _sleep(self) -> Steps:
        if self._guard is not None and self._expected is not None:
            self._node.listen(False)
            yield self._node.sleep_until(self._expected - self._guard)
            self._node.listen()
