"""The scripting interface: a node as its firmware sees it."""

import weakref
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from numbers import Integral
from types import GeneratorType
from typing import Any

import numpy as np
import simpy
from numpy.typing import ArrayLike

from sim import streams
from sim.engine.events import Life, Steps, fire
from sim.engine.frames import Span, Transmission, span_of
from sim.engine.mailbox import Message, Wait
from sim.engine.medium import Medium
from sim.log.site import Site
from sim.scripting.journal import Conversion, Journal
from sim.time import Instant, Seconds, femto, instant, reading
from sim.utilities.errors import InputError, choices
from sim.world.channel import MAX_DELAY
from sim.world.stations import Roster, Station

# What a timer does, given the clock's reading and its own argument.
Action = Callable[[int, Any], None]
# From a message's transmit stamp to its payload.
Embed = Callable[[Instant], Any]
# A frame that is to leave: the send's event, its kind and addressee, whether it is stamped, its span and its payload.
Frame = tuple[simpy.Event, str, Station | None, bool, Span, Any, Embed | None]
_blank = object.__new__


class _Sleepers(list[Any]):
    """The callbacks of a timer. One is removed when the timer loses a race with another event."""

    had_one = False

    def remove(self, callback: Any) -> None:
        self.had_one = True
        super().remove(callback)


def _event_of(argument: Any) -> Any:
    """The event that a timer's argument is, or begins with."""
    return _event_of(argument[0]) if isinstance(argument, tuple) else argument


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
        return None if sent.local is None else instant(stream.stamp(stream.sender, sent.count, sent.local))


class Node:
    """What a script is given. All times are on the node's own clock, and all durations in seconds.

    `roster` lists the anchors, the tags and the reference; `neighbours` are the nodes that can hear this one.
    `origin` is what the clock would read at the start of the run if it had no offset. `env` is the SimPy
    environment, for events, stores and resources of your own.
    """

    def __init__(
        self, _station: Station, _life: Life, _medium: Medium, _journal: Journal, _site: Callable[[], Site]
    ) -> None:
        station, medium = _station, _medium
        self._life, self._journal, self._site = _life, _journal, _site
        self._station, self._medium, self._engine = station, medium, medium.engine
        self._clock = station.clock
        self._mailbox = medium.mailboxes[station.index]
        self._deadlines = medium.deadlines[station.index]
        self._span, self._late = medium.span, medium.world.channel.late
        self._timers: dict[int, tuple[int, Action, Any]] = {}
        self._timer_count = 0
        self._known = (-1, 0)
        self.name: str = station.name
        self.roster: Roster = medium.world.roster
        self.origin: Instant = instant(station.clock.origin)
        self.env: simpy.Environment = medium.engine

    def __repr__(self) -> str:
        return f"<Node {self.name}>"

    @property
    def is_anchor(self) -> bool:
        return self._station.settings.role == "anchor"

    @property
    def neighbours(self) -> tuple[str, ...]:
        return tuple(hop.receiver.name for hop in self._station.hops.values())

    @property
    def site(self) -> Site:
        """What was known when the nodes were installed, such as the `speed` and where the `anchors` are."""
        # It states the stamps' noise, which the script may act on.
        self._medium.stamps_seen = True
        return self._site()

    @cached_property
    def rng(self) -> np.random.Generator:
        """The node's own random numbers, which are others after a restart."""
        restarts = self._life.restarts
        return streams.generator(self._medium.world.seed, "script", self.name, *[restarts] * bool(restarts))

    @property
    def now(self) -> Instant:
        return instant(self._clock.quantise(self._read()))

    def ticks(self, stamp: Instant) -> int:
        """A stamp as the node's counter shows it, wrapped."""
        settings = self._clock.settings
        if not settings.tick_rate:
            raise InputError("this clock has no counter; give it a tick_rate")
        ticks = self._clock.to_ticks(stamp.femtoseconds)
        return ticks % (1 << settings.counter_bits) if settings.counter_bits else ticks

    def instant(self, ticks: int) -> Instant:
        """The inverse of `ticks`: of the readings at which the counter shows this, the nearest to now."""
        clock, bits = self._clock, self._clock.settings.counter_bits
        if not clock.tick_rate:
            raise InputError("this clock has no counter; give it a tick_rate")
        if not isinstance(ticks, Integral) or (bits and not 0 <= int(ticks) < 1 << bits):
            limit = f" below 2**{bits}, and not negative" * bool(bits)
            raise InputError(f"a counter's value is a whole number{limit}, not {ticks!r}")
        count = int(ticks)
        if bits:
            now, half = clock.to_ticks(self._read()), 1 << (bits - 1)
            count = now + (count - now + half) % (1 << bits) - half
        return instant(clock.from_ticks(count))

    def sleep(self, seconds: Seconds) -> simpy.Event:
        if (span := femto(seconds)) < 0:
            raise InputError(f"cannot sleep for {seconds} s; a duration must not be negative")
        return self._alarm(self._read() + span)

    def sleep_until(self, time: Instant | Seconds) -> simpy.Event:
        """An event at the moment that the clock reaches, or is stepped past, a reading."""
        self._read()
        return self._alarm(reading(time))

    def send(
        self,
        kind: str = "",
        to: str | None = None,
        at: Instant | Seconds | None = None,
        payload: Any = None,
        *,
        airtime: float | None = None,
        stamped: bool = True,
        embed: Embed | None = None,
        size: int | None = None,
        late: str | None = None,
    ) -> simpy.Event:
        """Broadcast, or send `to` one node, now or `at` a local time.

        The event happens when the frame has left, and its value is a `Sent`. There is no need to yield it.
        With `embed`, the payload is `embed(stamp)`, made as the frame leaves so that it can carry its own stamp.
        `size` is in bytes, for a channel with a `phy`.

        `at` is the time of the stamp, so the preamble begins before it. If it is too late for that, the frame leaves
        at once, or with `late="fail"` not at all, and the event's value is None. The default is the channel's.
        """
        addressee = None
        if to is not None:
            addressee = self._medium.world.named.get(str(to))
            if addressee is None or addressee is self._station:
                others = (name for name in self._medium.world.named if name != self.name)
                raise InputError(f"cannot send to {to!r}, which is not another node; {choices(to, others)}")
        if not isinstance(kind, str):
            raise InputError(f"a message's kind is text, not {kind!r}; data goes in payload")
        if late is not None and late not in ("send", "fail"):
            raise InputError(f'late is "send" or "fail", not {late!r}')
        if embed is not None and (payload is not None or not stamped or not callable(embed)):
            raise InputError(
                "embed is a function from the transmit stamp to the payload; it needs a stamp, and no payload"
            )
        span = self._span if airtime is None and size is None else self._own_span(airtime, size)
        medium, engine, now = self._medium, self._engine, self._read()
        if at is None and not (span[0] or span[2]) and engine.time < self._life.until:
            if embed:
                payload = embed(medium.next_stamp(self._station, kind, addressee, now))
            sent = medium.transmit(self._station, kind, addressee, engine.time, now if stamped else None, span, payload)
            return engine.done(Sent(medium, sent))
        event = engine.pending()
        frame = (event, kind, addressee, stamped, span, payload, embed)
        if at is not None:
            return self._send_later(
                at.femtoseconds if type(at) is Instant else reading(at), now, frame, (late or self._late) == "fail"
            )
        if engine.time < self._life.until:
            self._leave(now, frame)
        return event

    def _own_span(self, airtime: float | None, size: int | None) -> Span:
        if airtime is None:
            return span_of(self._medium.world.channel.shape(size))
        if size is not None:
            raise InputError("a frame's size gives its airtime; leave out one of the two")
        if not 0 <= airtime <= MAX_DELAY:
            raise InputError(f"airtime must lie between 0 and {MAX_DELAY:g} s, not {airtime}")
        return (*self._span[:2], femto(airtime))

    def _send_later(self, asked: int, now: int, frame: Frame, may_fail: bool) -> simpy.Event:
        clock, deadlines, preamble = self._clock, self._deadlines, frame[4][0]
        begins = clock.departure(asked) if clock.tick_rate else asked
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
            payload = embed(medium.next_stamp(self._station, kind, addressee, local))
        sent = _blank(Sent)
        sent._medium = medium
        sent._sent = medium.transmit(self._station, kind, addressee, time, local if stamped else None, span, payload)
        if span[0] or span[2]:
            self._engine.call(time + span[2], partial(fire, event), sent)
        else:
            fire(event, sent)

    def cancel(self, event: simpy.Event) -> bool:
        """Take back a delayed send whose preamble has not begun, a sleep or a receive. Returns whether it was in time.

        A send or a receive then gives None. A sleep never ends, so what waits for that alone waits on.
        """
        if not isinstance(event, simpy.Event):
            raise InputError(f"cancel takes what send, sleep or receive returned, not {event!r}")
        timers = [number for number, (_, _, argument) in self._timers.items() if _event_of(argument) is event]
        if event.triggered or not (timers or event in self._mailbox.waits):
            return False
        for number in timers:
            del self._timers[number]
        self._engine.withdraw(self._ring, kept=self._timers)
        if event in self._mailbox.waits:
            self._mailbox.waits.remove(event)
        if not isinstance(event.callbacks, _Sleepers):
            event.succeed(None)
        return True

    def departure(self, at: Instant | Seconds) -> Instant:
        """The local time at which a send asked for `at` will leave, for a message that carries its own stamp."""
        return instant(self._clock.departure(reading(at)))

    def receive(
        self,
        kind: str | None = None,
        *,
        sender: str | None = None,
        where: Callable[[Message], object] | None = None,
        timeout: Seconds | None = None,
        overheard: bool = False,
    ) -> simpy.Event:
        """An event whose value is the oldest unread `Message` that matches, or None after `timeout`.

        Messages addressed to other nodes match only with `overheard`, and only while the node overhears.
        """
        mailbox = self._mailbox
        if (kind, overheard) not in mailbox.subscriptions:
            self._medium.subscribe(self._station, kind, overheard)
        wait = _blank(Wait)
        wait.env, wait.callbacks, wait.kind = self._engine, [], kind
        if sender is not None or where or overheard:
            wait.sender, wait.where, wait.overheard = None if sender is None else str(sender), where, overheard
            if sender is not None and (wait.sender not in (named := self._medium.world.named) or sender == self.name):
                mend = choices(sender, (name for name in named if name != self.name))
                self._engine.slips[f"a script waited for a message from {sender!r}, which is no other node; {mend}"] = (
                    None
                )
        if not mailbox.unread:
            mailbox.waits.append(wait)
        elif mailbox.start(wait):
            return wait
        if timeout is not None:
            self._set_timer(self._read() + femto(timeout), self._give_up, wait)
        return wait

    def _give_up(self, local: int, wait: Wait) -> None:
        if wait.ended_at is not None:
            self._deadlines.timeout = min(self._deadlines.timeout, self._engine.time - wait.ended_at)
        self._mailbox.give_up(wait)

    def on(
        self, kind: str | None, handler: Callable[[Message], object], *, overheard: bool = False, keep: bool = False
    ) -> None:
        """Call `handler(message)` at each reception of a kind, or of any. A generator becomes a process.

        With `keep`, the message stays unread, for a later `receive`.
        """
        self._mailbox.start_process = self.start
        self._mailbox.add_handler(kind, overheard, keep, handler)
        self._medium.subscribe(self._station, kind, overheard)

    def start(self, steps: Steps) -> simpy.Process:
        """Run a generator as another process of this node."""
        if not isinstance(steps, GeneratorType):
            raise InputError(f"start needs a running generator, such as beacon(node), not {steps!r}")
        return self._engine.begin(self._life, steps)

    def overhear(self, enabled: bool = True) -> None:
        """Stamp and log messages that are addressed to other nodes, if they arrive from now on."""
        self._medium.tune(self._station, self._station.listens, bool(enabled), self._station.channel)

    def listen(self, enabled: bool = True) -> None:
        """Turn the receiver on or off. It gets a frame only if it is on from the preamble to the frame's end."""
        self._medium.tune(self._station, bool(enabled), self._station.overhears, self._station.channel)

    @property
    def channel(self) -> int | str:
        return self._station.channel

    def tune(self, channel: int | str) -> None:
        """Send and listen on another channel, which is a number or a name, from now on."""
        if isinstance(channel, bool) or not isinstance(channel, Integral | str):
            raise InputError(f"a channel is a whole number or a name, not {channel!r}")
        station = self._station
        self._medium.tune(
            station, station.listens, station.overhears, channel if isinstance(channel, str) else int(channel)
        )

    def channel_busy(self) -> bool:
        """Carrier sense: whether a frame on this node's channel is at its antenna now."""
        self._read()
        return self._medium.air.busy(self._station, self._engine.time)

    def report(
        self,
        position: ArrayLike | None = None,
        time: Instant | Conversion | None = None,
        ranges: Mapping[str, float] | None = None,
        *,
        about: str | None = None,
        **numbers: float,
    ) -> None:
        """State what the node believes now, for `Run.reports` and the method `online`. It changes nothing in the run.

        `ranges` maps other nodes' names to metres. `time` is what the reference's clock is taken to read: an
        instant, or a function from this node's reading to one. Either holds until another `time` is reported.
        With `about`, the rest concerns that node, as when an anchor locates a tag.
        """
        if self._engine.time < self._life.until:
            self._journal.add(self._station, self._read(), about, position, time, ranges, numbers)

    @property
    def reporting(self) -> bool:
        """Whether this run's reports will be read. If not, a script may skip work that serves only them."""
        self._journal.declined = not self._journal.wanted
        return self._journal.wanted

    def step_clock(self, seconds: Seconds) -> None:
        """Add to the clock's reading. Timers keep their local times."""
        self._adjust(femto(seconds), self._clock.steering)

    def steer_clock(self, rate: float) -> None:
        """Add `rate` (such as -20e-6) to the clock's skew from now on, in place of any earlier steering."""
        self._adjust(0, float(rate))

    def _adjust(self, step: int, steering: float) -> None:
        self._clock.adjust(self._engine.time, step, steering)
        self._journal.adjusted(self._station, stepped=bool(step))
        self._known = (-1, 0)
        self._read()
        pending, self._timers = self._timers, {}
        for timer in sorted(pending.values(), key=lambda timer: timer[0]):
            self._set_timer(*timer)

    def _read(self) -> int:
        engine = self._engine
        engine.spins += 1
        if engine.spins > engine.patience:
            raise engine.stalled()
        if self._known[0] != engine.time:
            self._known = (engine.time, self._clock.read(engine.time))
        return self._known[1]

    def _alarm(self, local: int) -> simpy.Event:
        event = simpy.Event(self._engine)
        event.callbacks = _Sleepers()
        self._set_timer(local, self._wake, event)
        return event

    def _wake(self, local: int, event: Any) -> None:
        if not event.callbacks and not event.callbacks.had_one:
            # A script may keep a timer to look at later. If it did not, the event is gone once this call returns.
            self._engine.call(self._engine.time, self._check_kept, weakref.ref(event))
        fire(event, None)

    def _check_kept(self, event: Any) -> None:
        if event() is None:
            self._engine.slips[
                "a script called node.sleep without yield, so it did not sleep; write yield node.sleep"
            ] = None

    def _set_timer(self, local: int, action: Action, argument: Any) -> None:
        """Act when the clock reaches `local`, or at once if it is past it. The clock must just have been read."""
        now, local_now = self._known
        self._timer_count = number = self._timer_count + 1
        if local > local_now:
            self._timers[number] = (local, action, argument)
            self._engine.call(self._clock.when(local, now, local_now), self._ring, number)
        else:
            self._timers[number] = (local_now, action, argument)
            self._engine.call(now, self._ring, number)

    def _ring(self, number: int) -> None:
        # A timer that was set again after a clock adjustment leaves its old call behind.
        timer, engine = self._timers.pop(number, None), self._engine
        if timer and engine.time < self._life.until:
            local, action, argument = timer
            engine.running, self._known = self.name, (engine.time, local)
            action(local, argument)
