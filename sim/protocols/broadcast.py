"""Protocols in which nobody replies."""

from sim.engine.events import Steps
from sim.protocols.slots import turns
from sim.scripting.node import Node


def all_to_all(node: Node, period: float = 1.0, rounds: int | None = None) -> Steps:
    """Every node broadcasts in turn, and everyone in reach stamps it.

    Args:
        node: The node that runs the script.
        period: The seconds in which every node sends once.
        rounds: How many periods to run; by default for ever.
    """
    for start in turns(node, node.roster.everyone, period, rounds):
        yield node.send("beacon", at=start)


def reference_broadcast(
    node: Node, period: float = 1.0, senders: list[str] | None = None, rounds: int | None = None
) -> Steps:
    """Reference broadcasts (RBS): pulses with no transmit stamp, which receivers compare among themselves.

    Args:
        node: The node that runs the script.
        period: The seconds in which every sender sends once.
        senders: By default the anchors. With two or more, they are synchronised too.
        rounds: How many periods to run; by default for ever.
    """
    names = senders or node.roster.anchors
    if node.name in names:
        for start in turns(node, names, period, rounds):
            yield node.send("pulse", at=start, stamped=False)
