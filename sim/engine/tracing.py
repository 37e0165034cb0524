"""A slower medium, which injects faults and keeps all that happens: for exploring, and for a run's page."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sim.engine.faults import DROP, DUPLICATE, HOLD, LAG, RESTART, Address, Fault
from sim.engine.frames import Audience, Stop, Transmission
from sim.engine.mailbox import Message
from sim.engine.medium import Medium
from sim.time import femto
from sim.world.stations import Fate, Station


class Step(NamedTuple):
    """A node's scripts were given a reception at a true time, or else were started or had a timer ring."""

    time: int
    node: str
    reception: Address | None = None


@dataclass
class Trace:
    """`payloads` go by the message's id. `receptions` has the true time at which each frame ended at its receiver,
    for those that the channel let through. `applied` has the id of the message that each fault met, or -1.
    """

    faults: Sequence[Fault]
    payloads: list[Any] = field(default_factory=list)
    receptions: dict[Address, int] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    applied: dict[Fault, int] = field(default_factory=dict)


class TracedMedium(Medium):
    """A held frame collides as if it were on time, as when it waits in a queue after the antenna."""

    def trace_into(self, trace: Trace) -> None:
        self._trace = trace
        self._planned = {fault.address: fault for fault in trace.faults if fault.action != RESTART}
        self._numbers: Counter[tuple[str, str, str]] = Counter()
        # By the message's id and the receiver's slot.
        self._addresses: dict[tuple[int, int], Address] = {}
        self._met: dict[tuple[int, int], Fault] = {}

    def _gather(self, sender: Station, kind: str, to: Station | None) -> Audience:
        audience = super()._gather(sender, kind, to)
        audience.varies = True
        return audience

    def _draw(self, sent: Transmission) -> None:
        super()._draw(sent)
        audience, trace = sent.audience, self._trace
        trace.payloads.append(sent.payload)
        for slot, member in enumerate(audience.members[1:], 1):
            stream = (member.name, audience.sender.name, audience.kind)
            self._numbers[stream] += 1
            address = self._addresses[sent.id, slot] = (*stream, self._numbers[stream])
            delay, lag, fate = sent.passages[slot]
            if fate:
                continue
            trace.receptions[address] = sent.time + sent.airtime + delay
            if fault := self._planned.get(address):
                self._met[sent.id, slot], trace.applied[fault] = fault, sent.id
                held = self._seconds(sent, slot, HOLD)
                sent.passages[slot] = (delay + held, lag + held, int(Fate.LOSS) if fault.action == DROP else fate)

    def _seconds(self, sent: Transmission, slot: int, action: str) -> int:
        fault = self._met.get((sent.id, slot))
        return femto(fault.seconds) if fault and fault.action == action else 0

    def fate(self, sent: Transmission, slot: int, held: int = 0) -> int:
        return super().fate(sent, slot, self._seconds(sent, slot, HOLD))

    def _stops(self, sent: Transmission, slots: list[int]) -> list[Stop]:
        stops: list[Stop] = []
        for delay, slot, lag, lead, clock, mailbox, overheard in super()._stops(sent, slots):
            stops.append((delay + self._seconds(sent, slot, LAG), slot, lag, lead, clock, mailbox, overheard))
            if (fault := self._met.get((sent.id, slot))) and fault.action == DUPLICATE:
                later = femto(fault.seconds)
                stops.append((delay + later, slot, lag + later * 1e-15, lead + later, clock, mailbox, overheard))
        return sorted(stops, key=lambda stop: stop[:2])

    def _arrivals(self, sent: Transmission, stops: list[Stop]) -> Iterator[int]:
        for stop in stops:
            delay, slot, *_, mailbox, overheard = stop
            yield sent.time + sent.airtime + delay
            if not self.fate(sent, slot) and self.engine.time < sent.audience.members[slot].fails:
                mailbox.deliver(self._arrived(sent, stop), overheard)

    def _arrived(self, sent: Transmission, stop: Stop) -> Message:
        delay, slot, _, lead, clock, _, _ = stop
        address = self._addresses[sent.id, slot]
        self._trace.steps.append(Step(sent.time + sent.airtime + delay, address[0], address))
        return self._message(sent, slot, later=lead - clock.base - sent.passages[slot][1])
