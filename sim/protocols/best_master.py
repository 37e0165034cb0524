"""The best master clock algorithm (BMCA) of IEEE 1588 and IEEE 802.1AS, for a node with a port for each neighbour."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from sim.engine.mailbox import Message
from sim.protocols.slots import rank_of
from sim.protocols.timers import Timers
from sim.scripting.node import Node
from sim.utilities.errors import InputError, choices

# The standards' default priority, and the one with which a node is never the grandmaster.
_USUAL, _NEVER = 128, 255
# A change is announced after this share of the interval, together with any that follow it so soon.
_SOON = 1 / 64


class Announce(NamedTuple):
    """Of two, the smaller is the better. `path` leads from the grandmaster to the sender, `steps` links away."""

    priority1: int
    priority2: int
    grandmaster: str
    steps: int
    path: tuple[str, ...]


class BestMaster:
    """`best` is what this node announces, once it knows of a grandmaster. It takes time from the neighbour `upstream`,
    which is None for the grandmaster, and gives time to those `downstream`. `changed` is called when the grandmaster
    or that neighbour is another.

    A node that starts listens for one time-out before it is its own grandmaster, unless it hears a worse one.
    """

    def __init__(
        self,
        node: Node,
        timers: Timers,
        interval: float,
        timeout: int,
        priorities: Mapping[str, int] | None,
        changed: Callable[[], object],
    ) -> None:
        _check(node, interval, timeout, priorities or {})
        self._node, self._timers, self._changed = node, timers, changed
        self._interval, self._timeout = interval, timeout * interval
        priority = (priorities or {}).get(node.name, _USUAL)
        self._own = Announce(priority, min(rank_of(node), _NEVER), node.name, 0, (node.name,))
        everyone = set(node.roster.everyone)
        self._ports = [name for name in node.neighbours if name in everyone]
        # The last Announce on each port that is not a master.
        self._heard: dict[str, Announce] = {}
        self.best: Announce | None = None
        self.upstream: str | None = None
        self.downstream: list[str] = []
        node.on("announce", self._on_announce)
        timers.set("listen", self._timeout, self._decide)
        timers.repeat("announce", interval, self._announce)

    @property
    def is_grandmaster(self) -> bool:
        return self.best is not None and self.upstream is None

    def _on_announce(self, message: Message) -> None:
        port, announce = message.sender, message.payload
        if port not in self._ports:
            return
        if self._node.name in announce.path:
            # It has come round a loop.
            self._heard.pop(port, None)
        else:
            self._heard[port] = announce
            self._timers.set(("timeout", port), self._timeout, lambda: self._time_out(port))
        self._timers.cancel("listen")
        self._decide()
        if port in self.downstream:
            self._announce_soon()

    def _time_out(self, port: str) -> None:
        if self._heard.pop(port, None):
            self._decide()

    def _decide(self) -> None:
        before, name = (self.best, self.upstream, self.downstream), self._node.name
        offers = [own._replace(steps=own.steps + 1, path=(*own.path, name)) for own in self._heard.values()]
        best = self.best = min(offers + [self._own] * (self._own.priority1 < _NEVER), key=_order, default=None)
        self.upstream = best.path[-2] if best and best.steps else None
        self._heard = {port: own for port, own in self._heard.items() if best and _order(own) < _order(best)}
        self.downstream = [port for port in self._ports if best and port not in self._heard]
        if (best, self.downstream) != (before[0], before[2]):
            self._announce_soon()
        if (best and best.grandmaster, self.upstream) != (before[0] and before[0].grandmaster, before[1]):
            if best:
                self._node.report(root=best.grandmaster)
            self._changed()

    def _announce_soon(self) -> None:
        if "soon" not in self._timers:
            self._timers.set("soon", _SOON * self._interval, self._announce)

    def _announce(self) -> None:
        for port in self.downstream:
            self._node.send("announce", to=port, payload=self.best)


def _order(announce: Announce) -> tuple[object, ...]:
    """Between equal ways to one grandmaster, the sender's name decides."""
    return (*announce[:4], announce.path[::-1])


def _check(node: Node, interval: float, timeout: int, priorities: Mapping[str, int]) -> None:
    if not (interval > 0 and timeout >= 2):
        raise InputError("an election needs a positive period for Announce, and an announce_timeout of 2 or more")
    for name, priority in priorities.items() if node.name == node.roster.everyone[0] or node.name in priorities else ():
        if name not in node.roster.everyone:
            raise InputError(f"priorities: there is no node {name!r}; {choices(name, node.roster.everyone)}")
        if priority not in range(_NEVER + 1):
            raise InputError(f"priorities: {name} needs a whole number from 0 to {_NEVER}, not {priority!r}")
