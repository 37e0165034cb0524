"""Two-way ranging as UWB radios do it. Each tag ranges to each anchor in reach, once in every `period`."""

from collections.abc import Iterator

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.slots import turns
from sim.scripting.node import Node
from sim.time import Instant


def single_sided(node: Node, period: float = 0.1, reply: float = 1e-3, rounds: int | None = None) -> Steps:
    """A poll, and a response `reply` seconds after it is heard."""
    node.on("poll", lambda poll: node.send("response", to=poll.sender, at=poll.stamp + reply))
    for start, anchor in _polls(node, period, rounds):
        yield node.send("poll", to=anchor, at=start)


def double_sided(
    node: Node,
    period: float = 0.1,
    reply: float = 1e-3,
    final_reply: float | None = None,
    passive: bool = False,
    rounds: int | None = None,
) -> Steps:
    """Poll, response and final: symmetric unless `final_reply` differs. With `passive`, everyone listens."""
    wait = reply if final_reply is None else final_reply
    if passive:
        node.overhear()
    node.on("response", lambda response: node.send("final", to=response.sender, at=response.stamp + wait))
    yield from single_sided(node, period, reply, rounds)


def group_ranging(
    node: Node, period: float = 0.4, slot: float = 2e-3, reply: float = 5e-4, rounds: int | None = None
) -> Steps:
    """Every node in turn broadcasts one poll. The others respond a `slot` apart, and each gets a final."""

    def respond(poll: Message) -> None:
        if node.name in poll.payload:
            node.send("response", to=poll.sender, at=poll.stamp + reply + slot * poll.payload.index(node.name))

    node.on("poll", respond)
    node.on("response", lambda response: node.send("final", to=response.sender, at=response.stamp + reply))
    peers = [name for name in node.roster.everyone if name in node.neighbours]
    for start in turns(node, node.roster.everyone, period, rounds):
        yield node.send("poll", at=start, payload=peers)


def _polls(node: Node, period: float, rounds: int | None) -> Iterator[tuple[Instant, str]]:
    anchors = [name for name in node.roster.anchors if name in node.neighbours]
    if node.name in node.roster.tags and anchors:
        share = period / len(node.roster.tags) / len(anchors)
        for start in turns(node, node.roster.tags, period, rounds):
            yield from ((start + index * share, anchor) for index, anchor in enumerate(anchors))
