"""Multi-hop flooding from the reference."""

from sim.engine.events import Steps
from sim.protocols.slots import back_off, numbered_turns
from sim.scripting.node import Node


def flooding(node: Node, period: float = 1.0, backoff: float = 0.02, rounds: int | None = None) -> Steps:
    """The reference starts a flood each period, and every node repeats it once, with its hop count.

    Args:
        node: The node that runs the script.
        period: The seconds between floods.
        backoff: A node first waits a random time within so many seconds, and again while the channel is busy.
        rounds: How many periods to run; by default for ever.
    """
    if node.name == node.roster.reference:
        for number, start in numbered_turns(node, period, rounds):
            yield node.send("flood", at=start, payload=(number, 0))
        return
    newest = -1
    while True:
        number, hops = (yield node.receive("flood")).payload
        if number > newest:
            newest = number
            yield from back_off(node, backoff)
            yield node.send("flood", payload=(number, hops + 1))
