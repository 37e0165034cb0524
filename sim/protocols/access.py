"""Many tags on one channel, in slots or at random.

For a fix, a tag wakes and broadcasts a poll, and the anchors respond a `slot` apart. It corrects each range for skew
from that anchor's response before, and sleeps again.
"""

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.lines import Regression
from sim.protocols.ranger import Ranger
from sim.protocols.slots import repeated, turns
from sim.scripting.node import Node
from sim.utilities.errors import InputError

# No two crystals differ by more, so a rate beyond this comes from a frame that was delayed.
_CREDIBLE_SKEW = 1e-3


def aloha(node: Node, period: float = 0.1, slot: float = 3e-4, rounds: int | None = None) -> Steps:
    """ALOHA: each tag polls all anchors at random times, whatever the others do.

    Args:
        node: The node that runs the script.
        period: The mean seconds between a tag's tries.
        slot: The seconds between the anchors' responses.
        rounds: How many periods to run; by default for ever.
    """
    exchange = _Exchange(node, period, slot)
    if not node.is_anchor:
        node.listen(False)
        for _ in repeated(rounds):
            yield node.sleep(node.rng.exponential(max(period - exchange.length, 0)))
            yield from exchange.run()


def tdma(node: Node, period: float = 0.1, slot: float = 3e-4, rounds: int | None = None) -> Steps:
    """TDMA: the reference's beacon starts each frame, in which every tag has its own turn to poll all anchors.

    Args:
        node: The node that runs the script.
        period: The seconds of a frame, unless the tags need more. They wake for the beacon too.
        slot: The seconds between the anchors' responses.
        rounds: How many periods to run; by default for ever.
    """
    exchange, roster = _Exchange(node, period, slot), node.roster
    # One slot is the beacon's, and one is for waking before it.
    frame = max(period, 2 * slot + len(roster.tags) * exchange.length)
    if roster.reference not in roster.anchors:
        raise InputError("tdma needs an anchor as its reference, to send the beacons")
    if node.name == roster.reference:
        for start in turns(node, [node.name], frame, rounds):
            yield node.send("beacon", at=start)
    while not node.is_anchor:
        node.listen()
        beacon = yield node.receive("beacon", where=lambda message: node.now - message.stamp < 2 * slot)
        node.listen(False)
        yield node.sleep_until(beacon.stamp + slot + roster.tags.index(node.name) * exchange.length)
        yield from exchange.run()
        yield node.sleep_until(beacon.stamp + (frame - slot / 2))


class _Exchange:
    """Anchors take their part from the start, and a tag at each `run`."""

    def __init__(self, node: Node, period: float, slot: float) -> None:
        if not (period > 0 and slot > 0):
            raise InputError(f"the period and the slot must be positive, not {period} and {slot}")
        self._node, self._slot, self._ranger = node, slot, Ranger(node, period)
        self.length = slot * (1 + len(node.roster.anchors))
        self._clocks = {name: Regression(2) for name in node.roster.anchors}
        node.on(*(("poll", self._respond) if node.is_anchor else ("response", self._range)))

    def run(self) -> Steps:
        node = self._node
        end = node.now + self.length
        node.listen()
        self._ranger.polled((yield node.send("poll")))
        yield node.sleep_until(end)
        node.listen(False)
        self._ranger.fixer.finish()

    def _respond(self, poll: Message) -> None:
        node = self._node
        at = poll.stamp + self._slot * (1 + node.roster.anchors.index(node.name))
        node.send("response", to=poll.sender, at=at, embed=self._ranger.response_to(poll))

    def _range(self, response: Message) -> None:
        table = self._clocks[response.sender]
        # The rate must come from a longer time than the reply that it corrects, which rules out copies too.
        if not table.pairs or response.payload.heard > table.pairs[-1][0]:
            line = table.add(response.payload.sent, response.stamp)
            if len(table.pairs) > 1 and abs(line.rate - 1) < _CREDIBLE_SKEW:
                self._ranger.single_sided(response, line.rate)
