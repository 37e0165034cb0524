"""The Gradient Time Synchronization Protocol (Sommer and Wattenhofer, 2009): a consensus, with no root."""

from statistics import fmean
from typing import NamedTuple

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.protocols.lines import Line, Regression
from sim.protocols.slots import repeated
from sim.scripting.node import Node
from sim.time import Instant
from sim.utilities.errors import InputError

# Two beacons give a neighbour's rate, and a third shows that no clock stepped between them.
_NEEDED = 3
# A neighbour is forgotten after so many periods of silence.
_TIMEOUT = 5


class Beacon(NamedTuple):
    """The sender's hardware `clock` and logical `time` as the frame leaves, and the second's rate over the first's."""

    clock: Instant
    time: Instant
    rate: float


def gtsp(
    node: Node,
    period: float = 30.0,
    table: int = 8,
    jump_above: float = 1e-3,
    delay: float = 0.0,
    rounds: int | None = None,
) -> Steps:
    """The Gradient Time Synchronization Protocol (GTSP) of Sommer and Wattenhofer (2009), which has no root.

    Once a period, each node moves its logical clock's rate and time to the mean of its own and its neighbours', and
    broadcasts them. It listens first, so as to join a network without disturbing it.

    Args:
        node: The node that runs the script.
        period: The seconds between a node's beacons.
        table: How many of a neighbour's beacons relate its hardware clock to the node's.
        jump_above: A node jumps to a neighbour that is so many seconds ahead, and takes no notice of one so far behind.
        delay: The known seconds from stamp to stamp on a hop.
        rounds: How many periods to run; by default for ever.
    """
    if not (period > 0 and jump_above > 0 and table >= _NEEDED):
        raise InputError(f"gtsp needs a positive period and jump_above, and a table of {_NEEDED} or more")
    clock = _LogicalClock(node, table, jump_above, delay)
    node.on("beacon", clock.hear)
    yield node.sleep(node.rng.uniform(0, period))
    for number in repeated(rounds):
        if number >= _NEEDED:
            clock.average()
            yield node.send("beacon", embed=clock.beacon)
        yield node.sleep(period)


class _Neighbour:
    """`logical` leads from this node's hardware clock to the neighbour's logical one."""

    def __init__(self, table: int) -> None:
        self.stamps, self.silence = Regression(table), 0
        self.hardware: Line
        self.logical: Line


class _LogicalClock:
    def __init__(self, node: Node, table: int, jump_above: float, delay: float) -> None:
        self._node, self._table, self._jump_above, self._delay = node, table, jump_above, delay
        self._line: Line | None = None
        self._neighbours: dict[str, _Neighbour] = {}

    def beacon(self, stamp: Instant) -> Beacon:
        assert self._line is not None
        return Beacon(stamp, self._line(stamp), self._line.rate)

    def hear(self, message: Message) -> None:
        (clock, time, rate), stamp = message.payload, message.stamp - self._delay
        own = self._neighbours.get(message.sender) or self._neighbours.setdefault(
            message.sender, _Neighbour(self._table)
        )
        pairs = own.stamps.pairs
        if pairs and pairs[-1][1] == clock:
            return
        if len(pairs) >= 2 and abs(own.hardware(stamp) - clock) > self._jump_above:
            # One of the two clocks has stepped or restarted.
            pairs.clear()
        own.hardware, own.silence = own.stamps.add(stamp, clock), 0
        own.logical = Line(stamp, time + (own.hardware(stamp) - clock) * rate, own.hardware.rate * rate)
        if self._line and time - self._line(stamp) > self._jump_above:
            self._keep(Line(stamp, time, self._line.rate))

    def average(self) -> None:
        now, neighbours = self._node.now, self._neighbours
        for name, own in list(neighbours.items()):
            own.silence += 1
            if own.silence > _TIMEOUT:
                del neighbours[name]
        others = [own.logical for own in neighbours.values() if len(own.stamps.pairs) >= _NEEDED]
        line = self._line or max(others, key=lambda own: own(now), default=Line(now, now))
        time = line(now)
        leads = [lead for own in others if abs(lead := own(now) - time) <= self._jump_above]
        self._keep(Line(now, time + fmean([0.0, *leads]), fmean([line.rate, *(own.rate for own in others)])))

    def _keep(self, line: Line) -> None:
        self._line = line
        self._node.report(time=line, root=None)
