"""What firmware works out from differences of arrival. Anchors' beacons carry the stamps that this takes."""

from typing import NamedTuple

from sim.engine.mailbox import Message
from sim.protocols.fixes import Fixer, antenna_delay, flight, locate
from sim.protocols.lines import Line, Regression
from sim.scripting.node import Embed, Node
from sim.time import Instant


class Heard(NamedTuple):
    id: int
    sender: str
    stamp: Instant


class Beacon(NamedTuple):
    """An anchor's transmit stamp, and what it has `heard` since its last beacon."""

    sent: Instant
    heard: tuple[Heard, ...]


def passing_on(node: Node, kind: str) -> Embed:
    """Payloads for an anchor's beacons, which pass on its stamps of one kind of message."""
    heard: list[Heard] = []
    node.on(kind, lambda message: heard.append(Heard(message.id, message.sender, message.stamp)), keep=True)

    def payload(stamp: Instant) -> Beacon:
        beacon = Beacon(stamp, tuple(heard))
        heard.clear()
        return beacon

    return payload


class _AnchorClocks:
    """Each anchor's clock against this node's, through its last two beacons. The flight is not taken off."""

    def __init__(self, node: Node) -> None:
        self._tables = {name: Regression(2) for name in node.roster.anchors}

    def line(self, beacon: Message) -> Line | None:
        table = self._tables.get(beacon.sender)
        if table is None or not isinstance(beacon.payload, Beacon):
            return None
        # One that comes again, or after a later one, would bend the line.
        if table.pairs and beacon.payload.sent <= table.pairs[-1][0]:
            return None
        line = table.add(beacon.payload.sent, beacon.stamp)
        return line if len(table.pairs) > 1 else None


class Downlink:
    """A tag that locates itself. Each beacon that names an earlier one gives a difference of two distances."""

    def __init__(self, node: Node, period: float) -> None:
        self._site, self._clocks, self._fixer = node.site, _AnchorClocks(node), Fixer(node, period, offset=True)
        # Each anchor's last beacon, and its distance plus a constant that the whole chain shares.
        self._chain: dict[str, tuple[Message, float]] = {}

    def on_beacon(self, beacon: Message) -> None:
        if (line := self._clocks.line(beacon)) is None:
            return
        chain, distance = self._chain, 0.0
        shared = [own for own in beacon.payload.heard if own.sender in chain and chain[own.sender][0].id == own.id]
        if shared:
            earlier, distance = chain[shared[-1].sender]
            between = beacon.payload.sent - shared[-1].stamp + flight(self._site, earlier.sender, beacon.sender)
            delays = antenna_delay(self._site, beacon.sender) - antenna_delay(self._site, earlier.sender)
            distance += (beacon.stamp - earlier.stamp - between * line.rate - delays) * self._site.speed
        else:
            self._fixer.finish()
            chain.clear()
        chain[beacon.sender] = (beacon, distance)
        self._fixer.add(beacon.sender, distance)


class Uplink:
    """The anchor that locates the tags. It brings every stamp of a blink to its own clock."""

    def __init__(self, node: Node, period: float) -> None:
        self._node, self._period, self._clocks = node, period, _AnchorClocks(node)
        self._blinks: dict[tuple[int, str], dict[str, Instant]] = {}

    def on_blink(self, blink: Message) -> None:
        self._add(blink.id, blink.sender, self._node.name, blink.stamp)

    def on_beacon(self, beacon: Message) -> None:
        node = self._node
        if line := self._clocks.line(beacon):
            lag = flight(node.site, beacon.sender, node.name)
            for number, tag, stamp in beacon.payload.heard:
                self._add(number, tag, beacon.sender, line(stamp) - lag)
        for key, arrivals in list(self._blinks.items()):
            first = min(arrivals.values())
            # After a period, every anchor has had its turn.
            if len(arrivals) == len(node.roster.anchors) or beacon.stamp - first > self._period:
                del self._blinks[key]
                distances = {anchor: (time - first) * node.site.speed for anchor, time in arrivals.items()}
                if (position := locate(node.site, key[1], distances, offset=True)) is not None:
                    node.report(position=position, about=key[1])

    def _add(self, number: int, tag: str, anchor: str, stamp: Instant) -> None:
        self._blinks.setdefault((number, tag), {}).setdefault(anchor, stamp - antenna_delay(self._node.site, anchor))
