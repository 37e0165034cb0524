"""The shared medium: who gets each transmission, when, and whether frames collide."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import simpy

from sim import streams
from sim.events import Engine
from sim.log.decimals import FEMTO
from sim.mailbox import CAPACITY, Mailbox, Message
from sim.time import instant
from sim.world import UNREACHED, Fate, Passage, Station, World

# A frame as a cause of interference: sender, start, airtime, and its delay to each node that it reaches.
Frame = tuple[int, int, int, dict[int, int]]
_DRAWS = 64


class Audience:
    """The nodes that stamp one sender's messages of one kind and addressee.

    `members[0]` is the sender. `reacting` holds the slots whose scripts have asked for such messages; the
    others cost no event.
    """

    def __init__(self, sender: Station, kind: str, to: Station | None, world: World) -> None:
        self.sender, self.kind, self.to = sender, kind, to.name if to else None
        receivers = [hop.receiver for hop in sender.hops.values() if hop.receiver.listens]
        if to is not None:
            receivers = [station for station in receivers if station is to or station.overhears]
        self.hops = [sender.hops[station.index] for station in receivers]
        # An addressee that cannot get the message still has its loss recorded.
        self.missed: list[Passage] = []
        if to is not None and to not in receivers:
            receivers.append(to)
            self.missed.append((0, 0, Fate.RECEIVER_OFF) if to.index in sender.hops else UNREACHED)
        self.members = [sender, *receivers]
        salt = streams.key(world.seed, sender.name, kind, self.to)
        self.keys = np.array([member.key ^ salt for member in self.members], dtype=np.uint64)
        self.passages: list[Passage] = [(0, 0, 0), *(hop.fixed or UNREACHED for hop in self.hops), *self.missed]
        self.varies = not all(hop.fixed for hop in self.hops)
        self.reacting: list[int] = []
        self.recent: deque[Transmission] = deque(maxlen=CAPACITY)
        self.count = 0
        self._drawn: tuple[int, list[list[float]]] = (-1, [])

    def stamp(self, slot: int, count: int, local: int) -> int:
        """A true reading as the radio reports it, with its noise and on its ticks."""
        clock = self.members[slot].clock
        sigma = clock.settings.rx_sigma if slot else clock.settings.tx_sigma
        if sigma:
            page, row = divmod(count, _DRAWS)
            if page != self._drawn[0]:
                counts = np.arange(page * _DRAWS, (page + 1) * _DRAWS)
                self._drawn = (page, streams.normals(self.keys, counts[:, None]).tolist())
            local += round(self._drawn[1][row][slot] * (sigma * 1e15))
        return clock.quantise(local) if clock.tick_rate else local


class Transmission:
    __slots__ = (
        "airtime",
        "audience",
        "count",
        "id",
        "local",
        "passages",
        "payload",
        "rivals",
        "seconds",
        "time",
    )

    def __init__(
        self, number: int, audience: Audience, time: int, local: int | None, airtime: int, payload: Any
    ) -> None:
        self.id, self.audience, self.time, self.local = number, audience, time, local
        self.airtime, self.payload = airtime, payload
        self.seconds = time / FEMTO
        self.count = audience.count
        self.passages = audience.passages
        self.rivals: list[Frame] | None = None


class Medium:
    def __init__(self, world: World, engine: Engine, record: Callable[[Transmission], None]) -> None:
        self.world, self.engine, self._record = world, engine, record
        self.mailboxes = [Mailbox(engine, station.name) for station in world.stations]
        self.count = 0
        self.late = 0
        self.aired = False
        self.stamps_seen = False
        self._contended = world.channel.collisions or world.channel.half_duplex
        self._audiences: dict[tuple[int, str, Station | None], Audience] = {}
        self._counts: dict[tuple[int, str, Station | None], int] = {}
        self._memberships: list[list[tuple[Audience, int]]] = [[] for _ in world.stations]
        self._reach: dict[int, tuple[dict[int, int], int]] = {}
        self._on_air: list[tuple[int, Frame, Transmission]] = []

    def transmit(
        self, sender: Station, kind: str, to: Station | None, local: int | None, airtime: int, payload: Any
    ) -> Transmission:
        audience = self._audiences.get((sender.index, kind, to)) or self._gather(sender, kind, to)
        sent = Transmission(self.count, audience, self.engine.time, local, airtime, payload)
        self.count += 1
        audience.count += 1
        if audience.varies:
            drawn = [hop.cross(sent.time, sent.seconds, airtime) for hop in audience.hops]
            sent.passages = [(0, 0, 0), *drawn, *audience.missed]
        if airtime:
            self._occupy(sent)
        for slot in audience.reacting:
            delay, _, fate = sent.passages[slot]
            if not fate:
                self.engine.call(delay + airtime, self._arrive, (sent, slot))
        audience.recent.append(sent)
        self._record(sent)
        return sent

    def _gather(self, sender: Station, kind: str, to: Station | None) -> Audience:
        audience = self._audiences[sender.index, kind, to] = Audience(sender, kind, to, self.world)
        audience.count = self._counts.get((sender.index, kind, to), 0)
        for slot, member in enumerate(audience.members[1:], 1):
            self._memberships[member.index].append((audience, slot))
            if self.mailboxes[member.index].wants(kind, audience.to):
                audience.reacting.append(slot)
        return audience

    def tune(self, station: Station, listens: bool, overhears: bool) -> None:
        if (station.listens, station.overhears) != (listens, overhears):
            station.listens, station.overhears = listens, overhears
            for key in [key for key, audience in self._audiences.items() if station.index in audience.sender.hops]:
                self._counts[key] = self._audiences.pop(key).count

    def subscribe(self, station: Station, kind: str | None, overheard: bool) -> None:
        """Start delivering a kind of message to a node, catching up on what it would have buffered."""
        mailbox = self.mailboxes[station.index]
        mailbox.subscriptions.add((kind, overheard))
        self.stamps_seen = True
        missed = []
        for audience, slot in self._memberships[station.index]:
            if slot not in audience.reacting and mailbox.wants(audience.kind, audience.to):
                audience.reacting.append(slot)
                audience.reacting.sort()
                missed += [(s.time + s.passages[slot][0] + s.airtime, s.id, s, slot) for s in audience.recent]
        for due, _, sent, slot in sorted(missed, key=lambda entry: entry[:2]):
            if due >= self.engine.time and not sent.passages[slot][2]:
                self.engine.call(due - self.engine.time, self._arrive, (sent, slot))
            elif not self.fate(sent, slot):
                mailbox.keep(self._message(sent, slot))

    def _arrive(self, event: simpy.Event) -> None:
        sent, slot = event.value  # type: ignore[misc]
        if not (sent.rivals and self.fate(sent, slot)):
            self.mailboxes[sent.audience.members[slot].index].deliver(self._message(sent, slot))

    def _message(self, sent: Transmission, slot: int) -> Message:
        audience = sent.audience
        delay, lag, _ = sent.passages[slot]
        local = audience.members[slot].clock.arrival(sent.time, sent.seconds, lag, sent.time + delay)
        stamp = instant(audience.stamp(slot, sent.count, local))
        return Message(audience.kind, audience.sender.name, audience.to, stamp, sent.payload, sent.id)

    def _occupy(self, sent: Transmission) -> None:
        """Put a frame on the air, and tell it and the frames still there about each other."""
        sender, self.aired = sent.audience.sender, True
        if sender.index in self._reach:
            delays, longest = self._reach[sender.index]
        else:
            hops = sent.audience.hops
            drawn = {hop.receiver.index: passage for hop, passage in zip(hops, sent.passages[1:], strict=False)}
            passages = {
                index: drawn.get(index) or hop.cross(sent.time, sent.seconds, sent.airtime)
                for index, hop in sender.hops.items()
            }
            delays = {index: delay for index, (delay, _, fate) in passages.items() if fate != Fate.OUT_OF_RANGE}
            longest = max(delays.values(), default=0)
            if all(hop.fixed for hop in sender.hops.values()):
                self._reach[sender.index] = (delays, longest)
        frame = (sender.index, sent.time, sent.airtime, delays)
        self._on_air = [entry for entry in self._on_air if entry[0] > sent.time]
        if self._contended and self._on_air:
            sent.rivals = [other_frame for _, other_frame, _ in self._on_air]
            for _, _, other in self._on_air:
                other.rivals = other.rivals or []
                other.rivals.append(frame)
        self._on_air.append((sent.time + sent.airtime + longest, frame, sent))

    def fate(self, sent: Transmission, slot: int) -> int:
        """What became of a reception, once its frame has ended."""
        delay, _, fate = sent.passages[slot]
        if fate or not sent.rivals:
            return fate
        receiver, channel = sent.audience.members[slot].index, self.world.channel
        start = sent.time + delay
        end = start + sent.airtime
        for sender, time, airtime, delays in sent.rivals:
            if sender == receiver:
                if channel.half_duplex and time < end and start < time + airtime:
                    return Fate.HALF_DUPLEX
            elif channel.collisions and receiver in delays:
                time += delays[receiver]
                if time < end and start < time + airtime:
                    return Fate.COLLISION
        return Fate.RECEIVED

    def busy(self, station: Station) -> bool:
        """Whether any frame is passing the station's antenna now, its own included."""
        for _, (sender, time, airtime, delays), _ in self._on_air:
            delay = 0 if sender == station.index else delays.get(station.index)
            if delay is not None and time + delay <= self.engine.time < time + delay + airtime:
                return True
        return False
