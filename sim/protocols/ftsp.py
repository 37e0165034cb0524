"""The Flooding Time Synchronization Protocol (Maróti, Kusy, Simon and Lédeczi, 2004)."""

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.election import Election
from sim.protocols.lines import Line, Regression, numbered
from sim.protocols.slots import periods_gone, repeated
from sim.scripting.node import Node
from sim.utilities.errors import InputError


def ftsp(
    node: Node,
    period: float = 30.0,
    table: int = 8,
    needed: int = 3,
    delay: float = 0.0,
    rounds: int | None = None,
    elect: bool = False,
    root_timeout: int = 5,
    clear_above: float = 1e-3,
) -> Steps:
    """The Flooding Time Synchronization Protocol (FTSP) of Maróti, Kusy, Simon and Lédeczi (2004).

    Every node broadcasts its own estimate of the root's time, on a timer of its own. The estimate is a line through the
    latest times that it heard, one for each of the root's sequence numbers. Each hop extrapolates the errors of the hop
    before, so they grow exponentially. The reference is the root, or in an election has the lowest ID.

    Args:
        node: The node that runs the script.
        period: The seconds between a node's broadcasts.
        table: How many of the latest times a line is fitted to.
        needed: A node is synchronised, and sends, once it has so many.
        delay: The known seconds from stamp to stamp on a hop.
        rounds: How many periods to run; by default for ever.
        elect: Choose the root, and again when it is lost.
        root_timeout: The periods without news after which a node becomes the root.
        clear_above: A time that is so many seconds from a node's own empties its table.
    """
    if not (period > 0 and 1 <= needed <= table):
        raise InputError(f"ftsp needs a positive period, and needed ({needed}) between 1 and table ({table})")
    if elect:
        yield from _electing(node, Election(node, table, needed, root_timeout, clear_above), period, delay, rounds)
        return
    is_root, entries, newest = node.name == node.roster.reference, Regression(table), -1
    line = Line(node.origin, node.origin) if is_root else None

    def learn(message: Message) -> None:
        nonlocal line, newest
        number, time = message.payload
        if number > newest:
            newest, fitted = number, entries.add(message.stamp, time + delay)
            if len(entries.pairs) >= needed:
                line = fitted
                node.report(time=line)

    if is_root:
        newest += periods_gone(node, period)
    else:
        node.on("sync", learn)
    due = node.now + node.rng.uniform(0, period)
    for _ in repeated(rounds):
        yield node.sleep_until(due)
        due += period
        newest += is_root
        if line:
            yield node.send("sync", embed=numbered(newest, line))


def _electing(node: Node, election: Election, period: float, delay: float, rounds: int | None) -> Steps:
    node.on("sync", lambda message: election.learn(message.payload, message.stamp, delay))
    yield node.sleep(node.rng.uniform(0, period))
    for _ in repeated(rounds):
        election.tick()
        if election.is_synchronised:
            node.send("sync", embed=election.embedded(election.line))
        yield node.sleep(period)
