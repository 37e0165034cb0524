"""The Timing-sync Protocol for Sensor Networks (Ganeriwal, Kumar and Srivastava, 2003), with the reference as root."""

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.lines import Line
from sim.protocols.slots import answers, back_off, numbered_turns, repeated
from sim.scripting.node import Node


def tpsn(node: Node, period: float = 30.0, backoff: float = 0.02, tries: int = 3, rounds: int | None = None) -> Steps:
    """The Timing-sync Protocol for Sensor Networks (TPSN): two-way exchanges down a tree.

    A flood of levels builds the tree, and a node starts when it overhears its parent start. Only offsets are corrected,
    so the error grows with the skew between exchanges.

    Args:
        node: The node that runs the script.
        period: The seconds between exchanges.
        backoff: A node waits within so many seconds before each message, and as long for an answer.
        tries: How often it asks.
        rounds: How many periods to run; by default for ever.
    """
    own = _Member(node, backoff)
    if node.name == node.roster.reference:
        own.level, own.line = 0, Line(node.origin, node.origin)
        yield node.send("level", payload=own.level)
        for number, start in numbered_turns(node, period, rounds):
            own.round = number
            yield node.send("time_sync", at=start, payload=number)
        return
    node.overhear()
    node.on("time_sync", lambda message: own.synchronise(message, tries))
    node.on("pulse", lambda message: own.synchronise(message, tries), overheard=True)
    yield from own.find_parent(period, rounds)


class _Member:
    """A node's place in the tree, and the `line` that it keeps time by since its exchange in `round`."""

    def __init__(self, node: Node, backoff: float) -> None:
        self._node, self._backoff = node, backoff
        self.level: int | None = None
        self.line: Line | None = None
        self.round = self._begun = -1
        self._parent: str | None = None
        node.on("level_request", self._announce)
        node.on("pulse", self._acknowledge)

    def find_parent(self, period: float, rounds: int | None) -> Steps:
        node = self._node
        for _ in repeated(rounds):
            if offer := (yield node.receive("level", timeout=period / 2)):
                self._parent, self.level = offer.sender, offer.payload + 1
                yield from self._announce(offer)
                return
            yield from back_off(node, self._backoff)
            yield node.send("level_request")

    def _announce(self, _: Message) -> Steps:
        if self.level is not None:
            yield from back_off(self._node, self._backoff)
            yield self._node.send("level", payload=self.level)

    def _acknowledge(self, pulse: Message) -> None:
        if (line := self.line) and self.round >= pulse.payload:
            self._node.send("ack", to=pulse.sender, embed=lambda stamp: (pulse.id, line(pulse.stamp), line(stamp)))

    def synchronise(self, start: Message, tries: int) -> Steps:
        node, number = self._node, start.payload
        if start.sender != self._parent or number <= self._begun:
            return
        self._begun = number
        # By then the parent should have had its own answer.
        yield node.sleep(self._backoff)
        for _ in range(tries):
            yield from back_off(node, self._backoff)
            pulse = yield node.send("pulse", to=self._parent, payload=number)
            if ack := (yield node.receive("ack", where=answers(pulse.id), timeout=self._backoff)):
                _, heard, sent = ack.payload
                flight = ((ack.stamp - pulse.stamp) - (sent - heard)) / 2
                self.round, self.line = number, Line(ack.stamp, sent + flight)
                node.report(time=self.line(node.now))
                return
