"""PulseSync (Lenzen, Sommer and Wattenhofer, 2009), with the reference as root."""

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.lines import Line, Regression, numbered
from sim.protocols.slots import back_off, numbered_turns
from sim.scripting.node import Node


def pulse_sync(
    node: Node,
    period: float = 30.0,
    table: int = 8,
    backoff: float = 5e-3,
    delay: float = 0.0,
    rounds: int | None = None,
) -> Steps:
    """The root's time is flooded in one quick pulse, which each node passes on after a random wait within `backoff`.

    A node keeps time by a line through the last `table` pulses. But it passes on the time that it heard plus its
    wait, and not that line, so the errors of the hops only add up. `delay` is the known time from stamp to stamp.
    """
    entries, newest = Regression(table), -1

    def pass_on(pulse: Message) -> Steps:
        nonlocal newest
        number, time = pulse.payload
        if number > newest:
            newest, line = number, entries.add(pulse.stamp, time + delay)
            node.report(time=line)
            heard = Line(pulse.stamp, time + delay, line.rate)
            yield from back_off(node, backoff)
            yield node.send("pulse", embed=numbered(number, heard))

    if node.name != node.roster.reference:
        node.on("pulse", pass_on)
        return
    for number, start in numbered_turns(node, period, rounds):
        yield node.send("pulse", at=start, embed=numbered(number, Line(start, start)))
