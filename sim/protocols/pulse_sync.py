"""PulseSync (Lenzen, Sommer and Wattenhofer, 2009)."""

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.election import Election
from sim.protocols.lines import Line, Regression, numbered
from sim.protocols.slots import back_off, numbered_turns, repeated
from sim.scripting.node import Embed, Node
from sim.utilities.errors import InputError


def pulse_sync(
    node: Node,
    period: float = 30.0,
    table: int = 8,
    backoff: float = 5e-3,
    delay: float = 0.0,
    rounds: int | None = None,
    elect: bool = False,
    root_timeout: int = 5,
    clear_above: float = 1e-3,
) -> Steps:
    """PulseSync: the root's time is flooded in one quick pulse, and each node keeps time by a line through the pulses.

    A node passes on the time that it heard plus its wait, and not that line, so the errors of the hops only add up. The
    reference is the root, unless one is elected as in `ftsp`.

    Args:
        node: The node that runs the script.
        period: The seconds between pulses.
        table: How many of the latest times a line is fitted to.
        backoff: A node passes a pulse on after a random wait within so many seconds.
        delay: The known seconds from stamp to stamp on a hop.
        rounds: How many periods to run; by default for ever.
        elect: Choose the root, and again when it is lost.
        root_timeout: The periods without news after which a node becomes the root.
        clear_above: A time that is so many seconds from a node's own empties its table.
    """
    if elect:
        if not period > 0:
            raise InputError(f"the period must be positive, not {period}")
        election = Election(node, table, 1, root_timeout, clear_above)
        yield from _electing(node, election, period, backoff, delay, rounds)
        return
    entries, newest = Regression(table), -1

    def hear(pulse: Message) -> Steps | None:
        """Most pulses are copies from other neighbours, and need no process."""
        nonlocal newest
        number, time = pulse.payload
        if number <= newest:
            return None
        newest, line = number, entries.add(pulse.stamp, time + delay)
        node.report(time=line)
        return _pass_on(node, backoff, numbered(number, Line(pulse.stamp, time + delay, line.rate)))

    if node.name != node.roster.reference:
        node.on("pulse", hear)
        return
    for number, start in numbered_turns(node, period, rounds):
        yield node.send("pulse", at=start, embed=numbered(number, Line(start, start)))


def _pass_on(node: Node, backoff: float, payload: Embed) -> Steps:
    yield from back_off(node, backoff)
    yield node.send("pulse", embed=payload)


def _electing(node: Node, election: Election, period: float, backoff: float, delay: float, rounds: int | None) -> Steps:
    def hear(pulse: Message) -> Steps | None:
        if not election.learn(pulse.payload, pulse.stamp, delay):
            return None
        heard = Line(pulse.stamp, pulse.payload.time + delay, election.line.rate)
        return _pass_on(node, backoff, election.embedded(heard))

    node.on("pulse", hear)
    yield node.sleep(node.rng.uniform(0, period))
    for _ in repeated(rounds):
        election.tick()
        if election.is_root:
            node.send("pulse", embed=election.embedded(election.line))
        yield node.sleep(period)
