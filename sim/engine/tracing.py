"""A slower medium, which injects faults and keeps all that happens: for exploring, and for a run's page."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from sim.engine.faults import DROP, DUPLICATE, HOLD, LAG, RESTART, Address, Fault, Injected
from sim.engine.frames import Audience, Transmission
from sim.engine.mailbox import Message
from sim.engine.medium import Medium
from sim.engine.stamping import Route, Stop
from sim.time import femto
from sim.world.fates import Fate


class Step(NamedTuple):
    """A node's scripts were given a reception at a true time, or else were started or had a timer ring."""

    time: int
    node: str
    reception: Address | None = None


@dataclass
class Trace:
    """`payloads` go by the message's id. `receptions` has the true time at which each frame ended at its receiver,
    for those that the channel let through. `applied` has the id of the message that each fault met, or -1.
    `delayed_sends` has the true time at which each was asked for, by an address with no sender.
    """

    faults: Sequence[Injected]
    payloads: list[Any] = field(default_factory=list)
    receptions: dict[Address, int] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    applied: dict[Injected, int] = field(default_factory=dict)
    delayed_sends: dict[Address, int] = field(default_factory=dict)
    # How many of those each node has had of each kind.
    send_counts: Counter[tuple[str, str]] = field(default_factory=Counter)

    @cached_property
    def planned(self) -> dict[Address, Fault]:
        return {own.address: own for own in self.faults if isinstance(own, Fault) and own.action != RESTART}


class TracedMedium(Medium):
    """A held frame collides, and meets receive windows, as if on time: it waits in a queue after the antenna."""

    def trace_into(self, trace: Trace) -> None:
        self._trace = trace
        self._numbers: Counter[tuple[str, str, str]] = Counter()
        # By the message's id and the receiver's slot.
        self._addresses: dict[tuple[int, int], Address] = {}
        self._met: dict[tuple[int, int], Fault] = {}

    def _varies(self, audience: Audience) -> bool:
        return True

    def _frames_fare_alike(self) -> bool:
        return False

    def _draw(self, sent: Transmission) -> None:
        super()._draw(sent)
        self._trace.payloads.append(sent.payload)
        # Collisions and windows go by these, which no fault changes.
        sent.reach = sent.reach or {}
        for hop, passage in zip(sent.audience.hops, sent.passages[1:], strict=False):
            sent.reach.setdefault(hop.receiver.index, passage)
        for slot in range(1, len(sent.audience.members)):
            self._admitted(sent, slot)

    def _admitted(self, sent: Transmission, slot: int) -> None:
        """Number the reception, and apply its fault."""
        stream, trace = sent.audience.stream, self._trace
        if (sent.id, slot) not in self._addresses:
            link = (sent.audience.members[slot].name, stream.sender.name, stream.kind)
            self._numbers[link] += 1
            self._addresses[sent.id, slot] = (*link, self._numbers[link])
        (delay, lag, fate), address = sent.passages[slot], self._addresses[sent.id, slot]
        if fate:
            return
        trace.receptions[address] = sent.time + sent.airtime + delay
        if fault := trace.planned.get(address):
            self._met[sent.id, slot], trace.applied[fault] = fault, sent.id
            held = self._seconds(sent, slot, HOLD)
            sent.passages[slot] = (delay + held, lag + held, int(Fate.LOSS) if fault.action == DROP else fate)
            self._allow_for(sent.airtime + delay + held)

    def _seconds(self, sent: Transmission, slot: int, action: str) -> int:
        fault = self._met.get((sent.id, slot))
        return femto(fault.seconds) if fault and fault.action == action else 0

    def _stops(self, sent: Transmission, slots: list[int]) -> list[Stop]:
        stops: list[Stop] = []
        for due, slot, _, clock, mailbox, overheard in super()._stops(sent, slots):
            stops.append((due + self._seconds(sent, slot, LAG), slot, 0, clock, mailbox, overheard))
            if (fault := self._met.get((sent.id, slot))) and fault.action == DUPLICATE:
                stops.append((due + femto(fault.seconds), slot, femto(fault.seconds), clock, mailbox, overheard))
        return sorted(stops, key=lambda stop: stop[:2])

    def _route(self, sent: Transmission) -> Route:
        route = super()._route(sent)
        route.is_plain = False
        return route

    def _arrived(self, sent: Transmission, stop: Stop) -> Message:
        address = self._addresses[sent.id, stop[1]]
        self._trace.steps.append(Step(sent.time + sent.airtime + stop[0], address[0], address))
        return super()._arrived(sent, stop)
