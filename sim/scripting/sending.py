"""The part of a node that puts frames on the air, at once or on time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import simpy

from sim.engine.events import Life, fire
from sim.engine.frames import Span, Transmission, span_of
from sim.engine.medium import Medium
from sim.scripting.journal import Journal
from sim.scripting.timekeeping import Timekeeper
from sim.time import Instant, femto, instant
from sim.utilities.errors import InputError
from sim.world.channel import MAX_DELAY, checked_shape
from sim.world.phy import Shape
from sim.world.stations import Station

# From a message's transmit stamp to its payload.
Embed = Callable[[Instant], Any]
# A frame that is to leave: the send's event, its kind and addressee, whether it is stamped, its span and its payload.
Frame = tuple[simpy.Event, str, Station | None, bool, Span, Any, Embed | None]
_blank = object.__new__


class Sent:
    """The result of a send: the message's `id` in the log, and its transmit `stamp` (None if unstamped)."""

    __slots__ = ("_medium", "_sent")

    def __init__(self, medium: Medium, sent: Transmission) -> None:
        self._medium, self._sent = medium, sent

    @property
    def id(self) -> int:
        return self._sent.id

    @property
    def stamp(self) -> Instant | None:
        self._medium.stamps_seen = True
        sent = self._sent
        stream = sent.audience.stream
        return None if sent.local is None else instant(stream.stamp(stream.sender, sent.count, sent.time, sent.local))


class Sender(Timekeeper):
    """A base of `Node`, with none of its public members."""

    def __init__(self, station: Station, life: Life, medium: Medium, journal: Journal) -> None:
        super().__init__(station, life, medium.engine, journal)
        self._medium, self._deadlines = medium, medium.deadlines[station.index]
        self._span, self._late = medium.span, medium.world.channel.late

    def _own_span(self, airtime: float | None, size: int | None, shape: Shape | None) -> Span:
        if shape:
            if airtime is not None or size is not None:
                raise InputError("a frame's shape has its airtime; leave out airtime and size")
            return span_of(checked_shape(shape))
        if airtime is None:
            return span_of(self._medium.world.channel.shape(size))
        if size is not None:
            raise InputError("a frame's size gives its airtime; leave out one of the two")
        if not 0 <= airtime <= MAX_DELAY:
            raise InputError(f"airtime must lie between 0 and {MAX_DELAY:g} s, not {airtime}")
        return (*self._span[:2], femto(airtime))

    def _send_later(self, asked: int, now: int, frame: Frame, may_fail: bool, is_exact: bool) -> simpy.Event:
        clock, deadlines, preamble = self._clock, self._deadlines, frame[4][0]
        begins = clock.departure(asked) if clock.tick_rate and not is_exact else asked
        if preamble:
            begins, asked = begins - preamble, asked - preamble
        if begins - now < deadlines.send:
            deadlines.send = begins - now
        # A radio that can fail goes by the time that it really leaves at. Being behind by no more than the clock can
        # resolve is not being late.
        due = begins if may_fail else asked
        if now > due and clock.quantise(now) > due:
            deadlines.late += 1
            if may_fail:
                deadlines.failed += 1
                return self._engine.done(None)
        if may_fail:
            self._set_timer(begins, self._leave_if_in_time, (frame, begins))
        else:
            self._set_timer(begins, self._leave, frame)
        return frame[0]

    def _leave_if_in_time(self, local: int, planned: tuple[Frame, int]) -> None:
        """The clock may have been stepped past the time."""
        frame, begins = planned
        if local == begins or self._clock.quantise(local) <= begins:
            return self._leave(local, frame)
        self._deadlines.late += 1
        self._deadlines.failed += 1
        self._deadlines.send = min(self._deadlines.send, begins - local)
        fire(frame[0], None)

    def _leave(self, local: int, frame: Frame) -> None:
        """Begin a frame, as the clock reads `local`."""
        event, kind, addressee, stamped, span, payload, embed = frame
        medium = self._medium
        time = now = self._engine.time
        if span[0]:
            time, local = self._clock.when(local + span[0], now, local), local + span[0]
        if embed:
            payload = embed(medium.next_stamp(self._station, kind, addressee, time, local))
        sent = _blank(Sent)
        sent._medium = medium
        sent._sent = medium.transmit(self._station, kind, addressee, time, local if stamped else None, span, payload)
        if span[0] or span[2]:
            if span[1] != self._span[1]:
                self._deadlines.note_acquisition(sent._sent.id, span[1])
            self._engine.call(time + span[2], partial(fire, event), sent)
        else:
            fire(event, sent)
