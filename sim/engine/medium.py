"""The shared medium: who gets each transmission, and when."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from types import GeneratorType
from typing import Any

from sim.engine.air import Air
from sim.engine.deadlines import Deadlines
from sim.engine.events import Engine
from sim.engine.flights import Flights, passage_to
from sim.engine.frames import Audience, Span, Stream, Transmission, span_of
from sim.engine.mailbox import Mailbox, Message
from sim.engine.stamping import Route, Router, Stop
from sim.time import NEVER, Instant, instant
from sim.world.energy import Meter
from sim.world.fates import Fate, Passage
from sim.world.radio import Airwaves
from sim.world.stations import Station, Tuning
from sim.world.world import World

# A sender's index, and the kind and addressee of its messages.
StreamKey = tuple[int, str, Station | None]
_AUDIENCES_KEPT = 8
# A receiver is mostly off if it sleeps for more than so many times as long as it was awake.
_LONGEST_NAP = 4
_blank = object.__new__
_IN_ORDER = itemgetter(0, 1)


class Medium:
    """`airwaves` is the run's radio, and `meters` count each node's energy. Both are off unless asked for."""

    def __init__(
        self,
        world: World,
        engine: Engine,
        record: Callable[[Transmission], None],
        airwaves: Airwaves | None,
        meters: list[Meter],
        deadlines: list[Deadlines],
    ) -> None:
        self.world, self.engine, self._record = world, engine, record
        self._airwaves, self._meters, self.deadlines = airwaves, meters, deadlines
        self.mailboxes = [Mailbox(engine, station.name) for station in world.stations]
        self.air, self.flights, self._router = Air(world, airwaves), Flights(world, self._admit), Router(world)
        # Of the usual frame.
        self.span = span_of(world.channel.shape())
        self.count = 0
        self.stamps_seen = False
        self._streams: dict[StreamKey, Stream] = {}
        # Each stream's audience as receivers are tuned now.
        self._audiences: dict[StreamKey, Audience] = {}
        # For each node, its slots in the audiences whose messages it has not asked for.
        self._unasked: list[list[tuple[Audience, int]]] = [[] for _ in world.stations]

    def transmit(
        self, sender: Station, kind: str, to: Station | None, time: int, local: int | None, span: Span, payload: Any
    ) -> Transmission:
        """Begin a frame now, whose stamp leaves at the true `time`."""
        audience = self._audiences.get((sender.index, kind, to)) or self._gather(sender, kind, to)
        sent = Transmission(self.count, audience, time, local, span, payload)
        self.count += 1
        audience.stream.count += 1
        if audience.varies:
            self._draw(sent)
        elif span[2] or span[0]:
            self._occupy(sent)
        if audience.cycling:
            channel = audience.channel
            sent.missed = {
                slot: fate for slot, own in audience.cycling if own.tuning != channel and (fate := own.refusal(channel))
            }
            sent.in_doubt = sent.in_doubt or bool(sent.missed)
        if audience.reacting:
            route = audience.route
            if not route or (audience.varies and not (route.is_plain and route.passages == sent.passages)):
                route = audience.route = self._route(sent)
            if route.is_plain:
                self.engine.series(self._quick_arrivals(sent, route))
            else:
                self._deliver_each(sent, route.stops)
        if audience.recent is not None:
            audience.recent.append(sent)
        self._record(sent)
        return sent

    def _draw(self, sent: Transmission) -> None:
        """Work out the passages of a frame that does not fare as all others do, and put it on the air."""
        audience, airwaves, sender = sent.audience, self._airwaves, sent.audience.stream.sender
        sent.passages = [(0, 0, 0), *[hop.cross(sent) for hop in audience.hops], *audience.unheard]
        if sender.path:
            self.flights.note_departure(sender, sent.seconds)
        if airwaves:
            sent.strengths, sent.lags = airwaves.emit(sender, sent.seconds)
        # It goes on the air before its strength is judged, since it interferes even where it cannot be heard.
        if sent.airtime or sent.span[0] or self.air.adds_up:
            self._occupy(sent)
        elif sender.random_delays:
            self._allow_for(max(passage_to(sent, hop)[0] for hop in sender.random_delays))
        if airwaves:
            for slot, hop in enumerate(audience.hops, 1):
                sent.passages[slot] = airwaves.detected(hop.receiver, sent.passages[slot], sent.strengths, sent.lags)

    def _occupy(self, sent: Transmission) -> None:
        now = self.engine.time
        length = sent.time + sent.airtime - now
        if self._meters:
            self._meters[sent.audience.stream.sender.index].send(now, length)
        self._allow_for(length + self.air.occupy(sent, now))

    def _allow_for(self, span: int) -> None:
        """A frame may be under way for so long."""
        if span > self.flights.longest:
            self.flights.longest = span

    def close(self) -> None:
        """Let go of the frames, so that they are freed at once and need not wait for the garbage collector."""
        del self._record
        for audience, _ in (entry for own in self._unasked for entry in own):
            audience.recent = None
        for stream in self._streams.values():
            stream.audiences.clear()

    @property
    def kinds_sent(self) -> set[str]:
        return {kind for _, kind, _ in self._streams}

    def kinds_unasked_for(self, station: Station) -> set[str]:
        """Of the messages that came for it."""
        return {own.stream.kind for own, _ in self._unasked[station.index] if own.stream.addressee in (None, station)}

    def next_stamp(self, sender: Station, kind: str, to: Station | None, time: int, local: int) -> Instant:
        """The transmit stamp of a message that is about to leave."""
        self.stamps_seen = True
        stream = self._stream(sender, kind, to)
        return instant(stream.stamp(sender, stream.count, time, local))

    def _stream(self, sender: Station, kind: str, to: Station | None) -> Stream:
        key = (sender.index, kind, to)
        return self._streams.get(key) or self._streams.setdefault(key, Stream(sender, kind, to, self.world))

    def _gather(self, sender: Station, kind: str, to: Station | None) -> Audience:
        stream, concerned = self._stream(sender, kind, to), sender.concerned(to)
        key = (sender.setting, to and tuple(concerned), *[... if own.cycles else own.tuning for own in concerned])
        if (audience := stream.audiences.get(key)) is None:
            if len(stream.audiences) == _AUDIENCES_KEPT:
                del stream.audiences[next(iter(stream.audiences))]
            audience = stream.audiences[key] = Audience(stream, concerned, sender.setting)
            audience.varies |= self._varies(audience)
            for slot in range(1, len(audience.members)):
                self._enrol(audience, slot)
        self._audiences[sender.index, kind, to] = audience
        return audience

    def _varies(self, audience: Audience) -> bool:
        """Whether its frames differ, though the links to its members do not."""
        jitters = self.world.has_jitter and any(own.has_jitter for own in audience.members[1:])
        return bool(self._airwaves or jitters or audience.stream.sender.random_delays)

    def _enrol(self, audience: Audience, slot: int) -> None:
        index = audience.members[slot].index
        if self.mailboxes[index].wants(audience.stream.kind, audience.stream.to):
            audience.reacting.append(slot)
        else:
            self._unasked[index].append((audience, slot))
            audience.keep_recent()

    def tune(self, station: Station, listens: bool, overhears: bool, channel: Tuning) -> None:
        is_switch = listens != station.listens
        is_other_change = overhears != station.overhears or channel != station.setting
        if not (is_switch or is_other_change):
            return
        now = self.engine.time
        if self._meters:
            self._meters[station.index].count(now)
        if is_other_change or not station.cycles:
            self._audiences.clear()
        if is_switch:
            self.deadlines[station.index].switch(now)
            self._note_switch(station, listens, now)
        station.tune(listens, overhears, channel)
        self.flights.retuned(station, now)

    def _note_switch(self, station: Station, listens: bool, now: int) -> None:
        """A receiver that is mostly off is cheaper to leave out of audiences, and any other to keep in them."""
        span, before = now - station.switched_at, station.last_span
        station.switched_at, station.last_span = now, span
        if listens and not station.cycles and 0 < span <= _LONGEST_NAP * before:
            station.cycles = self._frames_fare_alike()

    def _frames_fare_alike(self) -> bool:
        """Then nothing is drawn for a member, so that one which is asleep costs little and changes no other draw."""
        return self.world.is_static and not self._airwaves

    def _admit(self, sent: Transmission, station: Station, passage: Passage) -> int:
        """Give a frame that is on its way to a node that was not listening for it. Returns that node's slot."""
        audience = sent.audience = sent.audience.joined_by(station)
        slot = audience.members.index(station)
        if self._airwaves:
            passage = self._airwaves.detected(station, passage, sent.strengths, sent.lags)
        sent.passages = [*sent.passages[:slot], passage, *sent.passages[slot + 1 :]]
        self._admitted(sent, slot)
        # An addressee has been a member all along, and has the frame among the recent ones.
        is_enrolled = audience.stream.addressee is station
        if self.mailboxes[station.index].wants(audience.stream.kind, audience.stream.to):
            self._deliver_each(sent, self._stops(sent, [slot]))
        elif not is_enrolled:
            self._enrol(audience, slot)
            assert audience.recent is not None
            audience.recent.append(sent)
        return slot

    def _admitted(self, sent: Transmission, slot: int) -> None:
        """A slot has been given its passage late."""

    def subscribe(self, station: Station, kind: str | None, overheard: bool) -> None:
        """Start delivering a kind of message to a node, catching up on what it would have buffered."""
        mailbox, unasked = self.mailboxes[station.index], self._unasked[station.index]
        mailbox.subscriptions.add((kind, overheard))
        self.stamps_seen, self._unasked[station.index], missed = True, [], []
        for audience, slot in unasked:
            self._enrol(audience, slot)
            if slot in audience.reacting:
                audience.route = None
                stops = ((sent, stop) for sent in audience.recent or () for stop in self._stops(sent, [slot]))
                missed += [(sent.time + sent.airtime + stop[0], sent.id, sent, stop) for sent, stop in stops]
        for due, _, sent, stop in sorted(missed, key=_IN_ORDER):
            if due >= self.engine.time:
                self._deliver_each(sent, [stop])
            elif due >= mailbox.emptied_at and not self.air.verdict(sent, stop[1])[0]:
                mailbox.keep(self._arrived(sent, stop), due)

    def _stops(self, sent: Transmission, slots: list[int]) -> list[Stop]:
        stops, stream, members, passages = [], sent.audience.stream, sent.audience.members, sent.passages
        for slot in slots:
            if not (passage := passages[slot])[2]:
                member = members[slot]
                due = passage[0] + member.latency_of(stream.salt, sent.count) if member.latency else passage[0]
                overheard = stream.addressee is not None and stream.addressee is not member
                stops.append((due, slot, 0, member.clock, self.mailboxes[member.index], overheard))
        stops.sort(key=_IN_ORDER)
        return stops

    def _route(self, sent: Transmission) -> Route:
        return self._router.route(sent, self._stops(sent, sent.audience.reacting))

    def _quick_arrivals(self, sent: Transmission, route: Route) -> Iterator[int]:
        """What `_careful_arrivals` does, with fewer calls: this is the hottest path of all."""
        stream, payload, number = sent.audience.stream, sent.payload, sent.id
        kind, sender, to = stream.kind, stream.sender.name, stream.to
        end, strengths, stamps = sent.time + sent.airtime, sent.strengths, route.stamps(sent)
        engine, queue, now = self.engine, self.engine.queue, NEVER
        for (due, slot, _, clock, mailbox, overheard), local in zip(route.stops, stamps):  # noqa: B905
            time = end + due
            if queue and now < time < queue[0][0] and time < engine.horizon:
                engine.time = time
                engine.spins = 0
            else:
                yield time
            now = time
            if sent.in_doubt and (self.air.verdict(sent, slot)[0] if sent.rivals else slot in (sent.missed or ())):
                if mailbox.collision_handlers:
                    self._tell_of_collision(sent, slot, mailbox)
                continue
            if clock.adjusted_at:
                mailbox.deliver(self._message(sent, slot), overheard)
                continue
            message: Any = _blank(Message)
            message.stamp = stamp = _blank(Instant)
            stamp.femtoseconds = local
            message.kind = kind
            message.sender = sender
            message.to = to
            message.payload = payload
            message.id = number
            message.rssi = strengths and strengths[sent.audience.members[slot].index]
            message._frame = sent
            message._slot = slot
            if mailbox.waits or overheard or not (handler := mailbox.sole_handlers.get(kind)):
                mailbox.deliver(message, overheard)
                continue
            engine.running = mailbox.name
            if (steps := handler(message)) is not None and type(steps) is GeneratorType:
                mailbox.start_process(steps)

    def _deliver_each(self, sent: Transmission, stops: list[Stop]) -> None:
        if stops:
            self.engine.series(self._careful_arrivals(sent, stops))

    def _careful_arrivals(self, sent: Transmission, stops: list[Stop]) -> Iterator[int]:
        """Yield the true time at which each receiver's script is due to get the frame, and deliver it then."""
        for stop in stops:
            yield (time := sent.time + sent.airtime + stop[0])
            if time < stop[4].paused_until:
                self.engine.call(stop[4].paused_until, self._after_pause, (sent, stop, time))
            else:
                self._hand_over(sent, stop, time)

    def _after_pause(self, waiting: tuple[Transmission, Stop, int]) -> None:
        sent, stop, due = waiting
        if self.engine.time < stop[4].paused_until:
            self.engine.call(stop[4].paused_until, self._after_pause, waiting)
        elif stop[4].emptied_at <= due:
            self._hand_over(sent, stop, self.engine.time)

    def _hand_over(self, sent: Transmission, stop: Stop, time: int) -> None:
        _, slot, _, _, mailbox, overheard = stop
        receiver = sent.audience.members[slot]
        if time >= receiver.fails:
            return
        if not self.air.verdict(sent, slot)[0]:
            self.deadlines[receiver.index].delivered_at = time
            mailbox.deliver(self._arrived(sent, stop), overheard)
        elif mailbox.collision_handlers:
            self._tell_of_collision(sent, slot, mailbox)

    def _tell_of_collision(self, sent: Transmission, slot: int, mailbox: Mailbox) -> None:
        if self.air.verdict(sent, slot)[0] == Fate.COLLISION:
            self.engine.running = mailbox.name
            for handler in mailbox.collision_handlers:
                handler()

    def _arrived(self, sent: Transmission, stop: Stop) -> Message:
        return self._message(sent, *stop[1:3])

    def _message(self, sent: Transmission, slot: int, later: int = 0) -> Message:
        stream, receiver, (delay, lag, _) = sent.audience.stream, sent.audience.members[slot], sent.passages[slot]
        local = receiver.clock.arrival(sent.time, sent.seconds, lag + later, sent.time + delay + later)
        stamp = instant(stream.stamp(receiver, sent.count, sent.time, local))
        rssi = sent.strengths[receiver.index] if sent.strengths else None
        message = Message(stream.kind, stream.sender.name, stream.to, stamp, sent.payload, sent.id, rssi)
        message._come_from(sent, slot)
        return message
