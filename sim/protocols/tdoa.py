"""Time difference of arrival, in both directions."""

from sim.engine.events import Steps
from sim.protocols.arrivals import Downlink, Uplink, passing_on
from sim.protocols.slots import turns
from sim.scripting.node import Node


def blinks(node: Node, period: float = 0.1, rounds: int | None = None) -> Steps:
    """Uplink TDoA: tags blink with no transmit stamp, and never listen. Anchors send beacons to tie their clocks.

    The beacons pass on the blinks' stamps. From those that it hears, the reference (or else the last anchor) reports
    each tag's position.

    Args:
        node: The node that runs the script.
        period: The seconds between a node's messages.
        rounds: How many periods to run; by default for ever.
    """
    roster, embed = node.roster, None
    if not node.is_anchor:
        node.listen(False)
    elif node.reporting:
        embed = passing_on(node, "blink")
        if node.name == (roster.reference if roster.reference in roster.anchors else roster.anchors[-1]):
            uplink = Uplink(node, period)
            node.on("blink", uplink.on_blink, keep=True)
            node.on("beacon", uplink.on_beacon, keep=True)
    for start in turns(node, roster.everyone, period, rounds):
        yield node.send("beacon" if node.is_anchor else "blink", at=start, stamped=node.is_anchor, embed=embed)


def beacons(node: Node, period: float = 0.1, rounds: int | None = None) -> Steps:
    """Downlink TDoA: anchors send in turn. Tags only listen and report their positions, so there can be any number.

    Args:
        node: The node that runs the script.
        period: The seconds in which every anchor sends once.
        rounds: How many periods to run; by default for ever.
    """
    if node.is_anchor:
        embed = passing_on(node, "beacon") if node.reporting else None
        for start in turns(node, node.roster.anchors, period, rounds):
            yield node.send("beacon", at=start, embed=embed)
    elif node.reporting:
        node.on("beacon", Downlink(node, period).on_beacon, keep=True)
