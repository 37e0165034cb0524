"""What firmware works out from a two-way exchange. Each message repeats the stamps so far, so none is mispaired."""

from typing import NamedTuple

from sim.engine.mailbox import Message
from sim.protocols.fixes import Fixer, distance
from sim.scripting.node import Embed, Node, Sent
from sim.time import Instant

# A response to a poll older than this many of the node's own is not used.
_POLLS_KEPT = 64


class Response(NamedTuple):
    """The id of the `poll`, the responder's two stamps, and the range that it found in the exchange before."""

    poll: int
    heard: Instant
    sent: Instant
    last_range: float | None = None


class Final(NamedTuple):
    """The `response` that this answers, and the initiator's times from poll to response and from there to now."""

    response: Response
    round: float
    reply: float


def time_of_flight(round_a: float, round_b: float, reply_a: float, reply_b: float) -> float:
    """From the initiator's and the responder's times, by the formula in which skew cancels whatever the replies."""
    product = (round_a - reply_b) * round_b + (round_b - reply_a) * reply_b
    return product / (round_a + round_b + reply_a + reply_b)


class Ranger:
    """One node's part in exchanges. Messages from other scripts, which carry no stamps, are passed over."""

    def __init__(self, node: Node, period: float) -> None:
        self._node, self.fixer = node, Fixer(node, patience=period)
        self._polls: dict[int, Instant | None] = {}
        self._found: dict[str, float] = {}

    def polled(self, poll: Sent | None) -> None:
        if poll is None:
            return
        self._polls[poll.id] = poll.stamp
        if len(self._polls) > _POLLS_KEPT:
            del self._polls[next(iter(self._polls))]

    def response_to(self, poll: Message) -> Embed:
        return lambda stamp: Response(poll.id, poll.stamp, stamp, self._found.pop(poll.sender, None))

    def final_to(self, response: Message) -> Embed | None:
        if (round_trip := self._round_trip(response)) is None:
            return None
        return lambda stamp: Final(response.payload, round_trip, stamp - response.stamp)

    def _round_trip(self, response: Message) -> float | None:
        polled = self._polls.get(response.payload.poll) if isinstance(response.payload, Response) else None
        return None if polled is None else response.stamp - polled

    def single_sided(self, response: Message, rate: float = 1.0) -> None:
        """At the initiator, whose clock runs `rate` times as fast as the responder's."""
        if (round_trip := self._round_trip(response)) is not None:
            reply = response.payload.sent - response.payload.heard
            self._report(response.sender, (round_trip - reply * rate) / 2)

    def corrected_by_carrier(self, response: Message) -> None:
        self.single_sided(response, 1 / (1 + (response.rate_offset or 0.0)))

    def double_sided(self, final: Message) -> None:
        """At the responder."""
        if isinstance(final.payload, Final):
            response, round_a, reply_a = final.payload
            reply_b, round_b = response.sent - response.heard, final.stamp - response.sent
            if round_a + round_b + reply_a + reply_b:
                flight = time_of_flight(round_a, round_b, reply_a, reply_b)
                self._found[final.sender] = self._report(final.sender, flight)

    def take_last_range(self, response: Message) -> None:
        if isinstance(response.payload, Response) and response.payload.last_range is not None:
            self.fixer.add(response.sender, response.payload.last_range)

    def _report(self, peer: str, seconds: float) -> float:
        found = distance(self._node.site, self._node.name, peer, seconds)
        self._node.report(ranges={peer: found})
        self.fixer.add(peer, found)
        return found
