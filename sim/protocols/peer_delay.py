"""The peer delay mechanism of IEEE 802.1AS: each end of a link measures its delay, and the other's rate."""

import math

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.lines import Regression
from sim.protocols.slots import answers
from sim.scripting.node import Node

# The weight of a new measurement in a link's mean delay, once there are enough.
_DELAY_WEIGHT = 1 / 8
# IEEE 802.1AS holds each clock to 100 ppm, so a rate that jumps by more than this comes from a step.
_MOST_RATE_JUMP = 2e-4


class Port:
    """One end of a link. The `delay` is on the peer's clock, which runs `rate` times as fast as this one.

    One that `doubts_jumps` leaves out an exchange whose rate is far from both the one in use and the one before.
    """

    def __init__(self, node: Node, peer: str, doubts_jumps: bool = False) -> None:
        self._node, self._peer, self._stamps, self._count = node, peer, Regression(2), 0
        self.delay, self.rate = 0.0, 1.0
        self._doubts_jumps, self._last_rate = doubts_jumps, 1.0

    @property
    def capable(self) -> bool:
        """Whether both are known, which takes two exchanges."""
        return self._count > 0

    def measure(self, number: int, timeout: float) -> Steps:
        node, peer = self._node, self._peer
        request = yield node.send("pdelay_req", to=peer, payload=number)
        response = yield node.receive("pdelay_resp", sender=peer, where=answers(number), timeout=timeout)
        follow_up = yield node.receive("pdelay_resp_follow_up", sender=peer, where=answers(number), timeout=timeout)
        if response and follow_up:
            heard, sent = response.payload[1], follow_up.payload[1]
            before, self._last_rate = self._last_rate, self._stamps.add(response.stamp, sent).rate
            if len(self._stamps.pairs) > 1 and not (self._doubts_jumps and self._has_jumped(before)):
                self.rate = self._last_rate
                delay = (self.rate * (response.stamp - request.stamp) - (sent - heard)) / 2
                self._count += 1
                self.delay += (delay - self.delay) * max(1 / self._count, _DELAY_WEIGHT)

    def _has_jumped(self, before: float) -> bool:
        (earlier, theirs), (later, theirs_later) = self._stamps.pairs
        # The regression's own rate hides a step that is too large to be one.
        rate = (theirs_later - theirs) / ((later - earlier) or math.inf)
        return min(abs(rate - self.rate), abs(rate - before)) > _MOST_RATE_JUMP


def respond(node: Node, request: Message, turnaround: float) -> Steps:
    number, peer = request.payload, request.sender
    response = yield node.send("pdelay_resp", to=peer, at=node.now + turnaround, payload=(number, request.stamp))
    if response:
        yield node.send("pdelay_resp_follow_up", to=peer, payload=(number, response.stamp))
