"""Two-way ranging as UWB radios do it. Each tag ranges to each anchor in reach, once in every `period`."""

from collections.abc import Iterator

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.ranger import Ranger
from sim.protocols.slots import turns
from sim.scripting.node import Node
from sim.time import Instant


def single_sided(
    node: Node, period: float = 0.1, reply: float = 1e-3, rounds: int | None = None, correct_skew: bool = False
) -> Steps:
    """Single-sided two-way ranging (SS-TWR): a poll and a response. The tag reports ranges and fixes.

    Args:
        node: The node that runs the script.
        period: The seconds in which each tag ranges to each anchor.
        reply: The seconds from hearing the poll to the response.
        rounds: How many periods to run; by default for ever.
        correct_skew: Scale the reply time by the rate that the tag measures from the response's carrier.
    """
    if ranger := _ranger(node, period):
        node.on("response", ranger.corrected_by_carrier if correct_skew else ranger.single_sided, keep=True)
    yield from _poll_and_respond(node, ranger, period, reply, rounds)


def double_sided(
    node: Node,
    period: float = 0.1,
    reply: float = 1e-3,
    final_reply: float | None = None,
    passive: bool = False,
    rounds: int | None = None,
) -> Steps:
    """Double-sided two-way ranging (DS-TWR): poll, response and final.

    The anchor reports the range, and tells the tag in its next response, so the tag's fixes come a period late.

    Args:
        node: The node that runs the script.
        period: The seconds in which each tag ranges to each anchor.
        reply: The seconds from hearing the poll to the response.
        final_reply: Those from the response to the final; by default the same, which is symmetric.
        passive: Everyone else stamps the messages too.
        rounds: How many periods to run; by default for ever.
    """
    if passive:
        node.overhear()
    if ranger := _ranger(node, period):
        node.on("response", ranger.take_last_range)
    _send_finals(node, ranger, reply if final_reply is None else final_reply)
    yield from _poll_and_respond(node, ranger, period, reply, rounds)


def group_ranging(
    node: Node, period: float = 0.4, slot: float = 2e-3, reply: float = 5e-4, rounds: int | None = None
) -> Steps:
    """Every node in turn broadcasts one poll. The others respond in turn, get a final, and report the range.

    Args:
        node: The node that runs the script.
        period: The seconds in which every node polls once.
        slot: The seconds between responses.
        reply: The seconds before the first response, and before each final.
        rounds: How many periods to run; by default for ever.
    """
    ranger = _ranger(node, period)

    def respond(poll: Message) -> None:
        if node.name in poll.payload:
            at = poll.stamp + reply + slot * poll.payload.index(node.name)
            node.send("response", to=poll.sender, at=at, embed=ranger.response_to(poll) if ranger else None)

    node.on("poll", respond)
    _send_finals(node, ranger, reply)
    peers = [name for name in node.roster.everyone if name in node.neighbours]
    for start in turns(node, node.roster.everyone, period, rounds):
        poll = yield node.send("poll", at=start, payload=peers)
        if ranger:
            ranger.polled(poll)


def _ranger(node: Node, period: float) -> Ranger | None:
    return Ranger(node, period) if node.reporting else None


def _poll_and_respond(node: Node, ranger: Ranger | None, period: float, reply: float, rounds: int | None) -> Steps:
    def respond(poll: Message) -> None:
        node.send("response", to=poll.sender, at=poll.stamp + reply, embed=ranger.response_to(poll) if ranger else None)

    node.on("poll", respond)
    for start, anchor in _polls(node, period, rounds):
        poll = yield node.send("poll", to=anchor, at=start)
        if ranger:
            ranger.polled(poll)


def _send_finals(node: Node, ranger: Ranger | None, wait: float) -> None:
    def conclude(response: Message) -> None:
        embed = ranger.final_to(response) if ranger else None
        node.send("final", to=response.sender, at=response.stamp + wait, embed=embed)

    node.on("response", conclude)
    if ranger:
        node.on("final", ranger.double_sided, keep=True)


def _polls(node: Node, period: float, rounds: int | None) -> Iterator[tuple[Instant, str]]:
    anchors = [name for name in node.roster.anchors if name in node.neighbours]
    if node.name in node.roster.tags and anchors:
        share = period / len(node.roster.tags) / len(anchors)
        for start in turns(node, node.roster.tags, period, rounds):
            yield from ((start + index * share, anchor) for index, anchor in enumerate(anchors))
