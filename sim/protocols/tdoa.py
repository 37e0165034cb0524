"""Time difference of arrival, in both directions."""

from sim.engine.events import Steps
from sim.protocols.slots import turns
from sim.scripting.node import Node


def blinks(node: Node, period: float = 0.1, rounds: int | None = None) -> Steps:
    """Tags blink without a transmit stamp and never listen. Anchors send beacons to tie their clocks."""
    if not node.is_anchor:
        node.listen(False)
    for start in turns(node, node.roster.everyone, period, rounds):
        yield node.send("beacon" if node.is_anchor else "blink", at=start, stamped=node.is_anchor)


def beacons(node: Node, period: float = 0.1, rounds: int | None = None) -> Steps:
    """Anchors send beacons in turn. Tags only listen, so there can be any number of them."""
    if node.is_anchor:
        for start in turns(node, node.roster.anchors, period, rounds):
            yield node.send("beacon", at=start)
