"""The shared medium: who gets each transmission, when, and whether frames collide."""

from collections.abc import Callable, Iterator
from typing import Any

from sim.engine.events import Engine
from sim.engine.frames import Audience, Frame, Stop, Transmission
from sim.engine.mailbox import Mailbox, Message
from sim.time import Instant, instant
from sim.world.energy import Meter
from sim.world.radio import Airwaves
from sim.world.stations import Fate, Station, World

# A sender's index, and the kind and addressee of its messages.
Stream = tuple[int, str, Station | None]
_blank = object.__new__


class Medium:
    """`airwaves` is the run's radio, and `meters` count each node's energy. Both are off unless asked for."""

    def __init__(
        self,
        world: World,
        engine: Engine,
        record: Callable[[Transmission], None],
        airwaves: Airwaves | None,
        meters: list[Meter],
    ) -> None:
        self.world, self.engine, self._record = world, engine, record
        self._airwaves, self._meters = airwaves, meters
        self.mailboxes = [Mailbox(engine, station.name) for station in world.stations]
        self.count = 0
        self.late = 0
        self.aired = False
        self.stamps_seen = False
        self._contended = world.channel.collisions or world.channel.half_duplex
        # Each stream's audience as receivers are tuned now; the one that it had last; and all that it has had, since
        # nodes that sleep and wake bring the same few back.
        self._audiences: dict[Stream, Audience] = {}
        self._latest: dict[Stream, Audience] = {}
        self._gathered: dict[tuple[Stream, tuple[Station, ...]], Audience] = {}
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
            self._draw(sent)
        elif airtime:
            self._occupy(sent)
        if audience.reacting:
            if audience.varies or not audience.stops:
                audience.stops = self._stops(sent, audience.reacting)
            if audience.stops:
                self.engine.series(self._arrivals(sent, audience.stops))
        audience.recent.append(sent)
        self._record(sent)
        return sent

    def _draw(self, sent: Transmission) -> None:
        """Work out the passages of a frame that does not fare as all others do, and put it on the air."""
        audience = sent.audience
        sent.passages = [(0, 0, 0), *(hop.cross(sent) for hop in audience.hops), *audience.missed]
        if self._airwaves:
            self._radiate(sent, self._airwaves)
        elif sent.airtime:
            self._occupy(sent)

    def close(self) -> None:
        """Let go of the frames, so that they are freed at once and need not wait for the garbage collector."""
        del self._record
        for audience in self._gathered.values():
            audience.recent.clear()

    @property
    def kinds_sent(self) -> set[str]:
        return {kind for _, kind, _ in self._latest}

    def kinds_sent_to(self, station: Station) -> set[str]:
        return {own.kind for own, _ in self._memberships[station.index] if own.to in (None, station.name)}

    def next_stamp(self, sender: Station, kind: str, to: Station | None, local: int) -> Instant:
        """The transmit stamp of a message that is about to leave."""
        self.stamps_seen = True
        audience = self._audiences.get((sender.index, kind, to)) or self._gather(sender, kind, to)
        return instant(audience.stamp(0, audience.count, local))

    def _gather(self, sender: Station, kind: str, to: Station | None) -> Audience:
        stream = (sender.index, kind, to)
        receivers = sender.hearers(to)
        key = (stream, tuple(receivers))
        if (audience := self._gathered.get(key)) is None:
            audience = self._gathered[key] = Audience(sender, kind, to, receivers, self.world)
            audience.varies |= self._airwaves is not None
            for slot, member in enumerate(audience.members[1:], 1):
                self._memberships[member.index].append((audience, slot))
                mailbox = self.mailboxes[member.index]
                if mailbox.subscriptions and mailbox.wants(kind, audience.to):
                    audience.reacting.append(slot)
        audience.count = self._latest[stream].count if stream in self._latest else 0
        self._audiences[stream] = self._latest[stream] = audience
        return audience

    def tune(self, station: Station, listens: bool, overhears: bool) -> None:
        if (station.listens, station.overhears) != (listens, overhears):
            if self._meters:
                self._meters[station.index].count(self.engine.time)
            station.listens, station.overhears = listens, overhears
            self._audiences.clear()

    def subscribe(self, station: Station, kind: str | None, overheard: bool) -> None:
        """Start delivering a kind of message to a node, catching up on what it would have buffered."""
        mailbox = self.mailboxes[station.index]
        mailbox.subscriptions.add((kind, overheard))
        self.stamps_seen = True
        missed = []
        for audience, slot in self._memberships[station.index]:
            if slot not in audience.reacting and mailbox.wants(audience.kind, audience.to):
                audience.reacting.append(slot)
                audience.stops = []
                stops = ((sent, stop) for sent in audience.recent for stop in self._stops(sent, [slot]))
                missed += [(sent.time + sent.airtime + stop[0], sent.id, sent, stop) for sent, stop in stops]
        for due, _, sent, stop in sorted(missed, key=lambda entry: entry[:2]):
            if due >= self.engine.time:
                self.engine.series(self._arrivals(sent, [stop]))
            elif due >= mailbox.emptied_at and not self.fate(sent, stop[1]):
                mailbox.keep(self._arrived(sent, stop), due)

    def _stops(self, sent: Transmission, slots: list[int]) -> list[Stop]:
        stops = []
        for slot in slots:
            (delay, lag, fate), member = sent.passages[slot], sent.audience.members[slot]
            if not fate:
                receiver = (member.clock, self.mailboxes[member.index], sent.audience.to not in (None, member.name))
                stops.append((delay, slot, lag * 1e-15, lag + member.clock.base, *receiver))
        return sorted(stops)

    def _arrivals(self, sent: Transmission, stops: list[Stop]) -> Iterator[int]:
        """Yield the time at which the frame ends at each receiver, and deliver it then."""
        audience, time, seconds, payload, number = sent.audience, sent.time, sent.seconds, sent.payload, sent.id
        kind, sender, to, end = audience.kind, audience.sender.name, audience.to, time + sent.airtime
        noise, plain = audience.noise(sent.count), sent.strengths is None
        for delay, slot, lag, lead, clock, mailbox, overheard in stops:
            yield end + delay
            if sent.rivals and self.fate(sent, slot):
                continue
            if not plain:
                mailbox.deliver(self._message(sent, slot), overheard)
                continue
            # What `_message` gives, with fewer calls: this is the hottest path of all.
            if clock.straight:
                local = time + lead + (clock.rate * (seconds + lag) * 1e15).__round__() + noise[slot]
            else:
                local = clock.arrival(time, seconds, lead - clock.base, time + delay) + noise[slot]
            stamp, message = _blank(Instant), _blank(Message)
            stamp.femtoseconds = clock.quantise(local) if clock.tick_rate else local
            message.kind, message.sender, message.to = kind, sender, to
            message.stamp, message.payload = stamp, payload
            message.id, message.rssi = number, None
            mailbox.deliver(message, overheard)

    def _arrived(self, sent: Transmission, stop: Stop) -> Message:
        return self._message(sent, stop[1])

    def _message(self, sent: Transmission, slot: int, later: int = 0) -> Message:
        audience = sent.audience
        delay, lag, _ = sent.passages[slot]
        receiver = audience.members[slot]
        local = receiver.clock.arrival(sent.time, sent.seconds, lag + later, sent.time + delay + later)
        stamp = instant(audience.stamp(slot, sent.count, local))
        rssi = sent.strengths[receiver.index] if sent.strengths else None
        return Message(audience.kind, audience.sender.name, audience.to, stamp, sent.payload, sent.id, rssi)

    def _radiate(self, sent: Transmission, airwaves: Airwaves) -> None:
        """Give a frame its strengths. It goes on the air first, since it interferes even where it cannot be heard."""
        audience = sent.audience
        strengths, lags = airwaves.emit(audience.sender, sent.seconds)
        sent.strengths = strengths
        if airwaves.radio.stamp_noise or airwaves.radio.stamp_bias:
            sent.lags = lags
        if sent.airtime:
            self._occupy(sent)
        for slot, hop in enumerate(audience.hops, 1):
            sent.passages[slot] = airwaves.detected(hop, sent.passages[slot], strengths, lags)

    def _occupy(self, sent: Transmission) -> None:
        """Put a frame on the air, and tell it and the frames still there about each other."""
        sender, self.aired = sent.audience.sender, True
        if self._meters:
            self._meters[sender.index].send(sent.time, sent.airtime)
        if sender.index in self._reach:
            delays, longest = self._reach[sender.index]
        else:
            hops = sent.audience.hops
            drawn = {hop.receiver.index: passage for hop, passage in zip(hops, sent.passages[1:], strict=False)}
            passages = {index: drawn.get(index) or hop.cross(sent) for index, hop in sender.hops.items()}
            delays = {index: delay for index, (delay, _, fate) in passages.items() if fate != Fate.OUT_OF_RANGE}
            longest = max(delays.values(), default=0)
            if all(hop.fixed for hop in sender.hops.values()):
                self._reach[sender.index] = (delays, longest)
        frame = (sender.index, sent.time, sent.airtime, delays, sent.strengths)
        self._on_air = [entry for entry in self._on_air if entry[0] > sent.time]
        if self._contended and self._on_air:
            sent.rivals = [other_frame for _, other_frame, _ in self._on_air]
            for _, _, other in self._on_air:
                other.rivals = other.rivals or []
                other.rivals.append(frame)
        self._on_air.append((sent.time + sent.airtime + longest, frame, sent))

    def fate(self, sent: Transmission, slot: int, held: int = 0) -> int:
        """What became of a reception, once its frame has ended."""
        delay, _, fate = sent.passages[slot]
        if fate or not sent.rivals:
            return fate
        receiver, channel = sent.audience.members[slot].index, self.world.channel
        start = sent.time + delay - held
        end = start + sent.airtime
        others = []
        for sender, time, airtime, delays, strengths in sent.rivals:
            if sender == receiver:
                if channel.half_duplex and time < end and start < time + airtime:
                    return Fate.HALF_DUPLEX
            elif channel.collisions and receiver in delays:
                time += delays[receiver]
                if time < end and start < time + airtime:
                    if strengths is None:
                        return Fate.COLLISION
                    others.append(strengths[receiver])
        if others and self._airwaves and sent.strengths:
            return (
                Fate.RECEIVED if self._airwaves.survives(sent.strengths[receiver], others, receiver) else Fate.COLLISION
            )
        return Fate.RECEIVED

    def busy(self, station: Station) -> bool:
        """Whether any frame that it could hear is passing the station's antenna now, its own included."""
        index, airwaves = station.index, self._airwaves
        for _, (sender, time, airtime, delays, strengths), _ in self._on_air:
            delay = 0 if sender == index else delays.get(index)
            if delay is not None and time + delay <= self.engine.time < time + delay + airtime:
                faint = airwaves and strengths and sender != index and strengths[index] < airwaves.sensitivity[index]
                if not faint:
                    return True
        return False
