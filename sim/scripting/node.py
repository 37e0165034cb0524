"""The scripting interface: a node as its firmware sees it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral
from types import GeneratorType
from typing import Any

import numpy as np
import simpy
from numpy.typing import ArrayLike

from sim import streams
from sim.engine.events import Life, Steps
from sim.engine.mailbox import Message, Wait, departure_of
from sim.engine.medium import Medium
from sim.log.readings import AZIMUTH, FORWARD, HEIGHT, TURN
from sim.log.site import Site
from sim.scripting.journal import Conversion, Journal
from sim.scripting.logbook import Row
from sim.scripting.sending import Embed, Sender, Sent
from sim.scripting.timekeeping import Sleepers, Timer
from sim.time import Instant, Seconds, femto, instant, reading
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError, choices
from sim.world.phy import Shape
from sim.world.sensors import Instruments
from sim.world.stations import Roster, Station, channel_of

__all__ = ["Embed", "Node", "Sent"]
_blank = object.__new__


def _event_of(argument: Any) -> Any:
    """The event that a timer's argument is, or begins with."""
    return _event_of(argument[0]) if isinstance(argument, tuple) else argument


class Node(Sender):
    """What a script is given. All times are on the node's own clock, and all durations in seconds.

    Attributes:
        name: The node's name.
        roster: The `anchors`, the `tags`, `everyone` and the `reference`, alike on every node.
        origin: What the clock would read at the start of the run if it had no offset.
        env: The SimPy environment, for events, stores and resources of your own.
    """

    def __init__(
        self, _station: Station, _life: Life, _medium: Medium, _journal: Journal, _site: Callable[[], Site]
    ) -> None:
        station, medium = _station, _medium
        super().__init__(station, _life, medium, _journal)
        self._site, self._mailbox = _site, medium.mailboxes[station.index]
        self.name: str = station.name
        self.origin: Instant = instant(station.clock.origin)
        self.roster: Roster = medium.world.roster
        self.env: simpy.Environment = medium.engine

    def __repr__(self) -> str:
        return f"<Node {self.name}>"

    @property
    def is_anchor(self) -> bool:
        """Whether the site states this node's position."""
        return self._station.settings.role == "anchor"

    @property
    def neighbours(self) -> tuple[str, ...]:
        """The names of the nodes that can hear this one."""
        return tuple(hop.receiver.name for hop in self._station.hops.values())

    @property
    def site(self) -> Site:
        """What was known when the nodes were installed, such as the `speed` and where the `anchors` are."""
        # It states the stamps' noise, which the script may act on.
        self._medium.stamps_seen = True
        return self._site()

    @property
    def restarts(self) -> int:
        """How often the node has restarted, or had its power back."""
        return self._life.restarts

    @cached_property
    def rng(self) -> np.random.Generator:
        """The node's own random numbers, which are others after a restart."""
        restarts = self._life.restarts
        return streams.generator(self._medium.world.seed, "script", self.name, *[restarts] * bool(restarts))

    @property
    def now(self) -> Instant:
        """The clock's reading."""
        return instant(self._clock.quantise(self._read()))

    def ticks(self, stamp: Instant) -> int:
        """A stamp as the node's counter shows it, wrapped."""
        settings = self._clock.settings
        if not settings.tick_rate:
            raise InputError("this clock has no counter; give it a tick_rate")
        ticks = self._clock.to_ticks(stamp.femtoseconds)
        return ticks % settings.modulus if settings.modulus else ticks

    def instant(self, ticks: int) -> Instant:
        """The inverse of `ticks`: of the readings at which the counter shows this, the nearest to now."""
        clock, modulus = self._clock, self._clock.settings.modulus
        if not clock.tick_rate:
            raise InputError("this clock has no counter; give it a tick_rate")
        if not isinstance(ticks, Integral) or (modulus and not 0 <= int(ticks) < modulus):
            bits = clock.settings.counter_bits
            limit = f" below {f'2**{bits}' if bits else modulus}, and not negative" * bool(modulus)
            raise InputError(f"a counter's value is a whole number{limit}, not {ticks!r}")
        count = int(ticks)
        if modulus:
            now, half = clock.to_ticks(self._read()), modulus // 2
            count = now + (count - now + half) % modulus - half
        return instant(clock.from_ticks(count))

    def sleep(self, seconds: Seconds) -> simpy.Event:
        """An event after so many `seconds` on the node's clock. Yield it."""
        if (span := femto(seconds)) < 0:
            raise InputError(f"cannot sleep for {seconds} s; a duration must not be negative")
        return self._alarm(self._read() + span)

    def sleep_until(self, time: Instant | Seconds) -> simpy.Event:
        """An event at the moment that the clock reaches, or is stepped past, a reading."""
        self._read()
        return self._alarm(reading(time))

    def call_at(self, time: Instant | Seconds, action: Callable[[], object]) -> Timer:
        """Call `action()` when `sleep_until(time)` would end. It needs no process, and so suits a state machine."""
        self._read()
        timer = Timer(action, self._timers, self._timer_count + 1)
        self._set_timer(reading(time), timer.ring, None)
        return timer

    def step_clock(self, seconds: Seconds) -> None:
        """Add to the clock's reading. Timers keep their local times."""
        self._adjust(femto(seconds), self._clock.steering)

    def steer_clock(self, rate: float) -> None:
        """Add `rate` (such as -20e-6) to the clock's skew from now on, in place of any earlier steering."""
        self._adjust(0, float(rate))

    @property
    def steering(self) -> float:
        """The rate last given to `steer_clock`. It outlasts a restart, unless the clock restarts too."""
        return self._clock.steering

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
        shape: Shape | None = None,
        exact: bool = False,
    ) -> simpy.Event:
        """Send a frame. There is no need to yield it.

        Args:
            kind: Its type, which receivers match.
            to: The addressee; by default it is a broadcast.
            at: The local time of its stamp, so the preamble begins before that; by default now.
            payload: Any object. Do not change it afterwards.
            airtime: Seconds, in place of the channel's.
            stamped: False logs no transmit stamp.
            embed: The payload is `embed(stamp)`, made as the frame leaves so that it can carry its own stamp.
            size: Bytes, for a channel with a `phy`.
            late: If it is too late for `at`, the frame leaves at once with `send`, and not at all with `fail`. The
                default is the channel's.
            shape: As `Phy.shape` gives it, in place of the channel's.
            exact: Do not round `at` down to the clock's `send_granularity`.

        Returns:
            An event for when the frame has left. Its value has the `id` and the `stamp`, or is None if the send failed.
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
        span = self._span if airtime is None and size is None and not shape else self._own_span(airtime, size, shape)
        medium, engine, now = self._medium, self._engine, self._read()
        if at is None and not (span[0] or span[2]) and engine.time < self._life.until:
            if embed:
                payload = embed(medium.next_stamp(self._station, kind, addressee, engine.time, now))
            sent = medium.transmit(self._station, kind, addressee, engine.time, now if stamped else None, span, payload)
            return engine.done(Sent(medium, sent))
        event = engine.pending()
        frame = (event, kind, addressee, stamped, span, payload, embed)
        if at is not None:
            asked = at.femtoseconds if type(at) is Instant else reading(at)
            return self._send_later(asked, now, frame, (late or self._late) == "fail", exact)
        if engine.time < self._life.until:
            self._leave(now, frame)
        return event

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
        if not isinstance(event.callbacks, Sleepers):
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
        """An event whose value is the oldest unread `Message` that matches, or None after the time-out.

        Args:
            kind: By default any.
            sender: By default any.
            where: A test of the message.
            timeout: Seconds; by default it waits for ever.
            overheard: Match messages addressed to other nodes too, while the node overhears.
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
        """Call a handler at each reception.

        Args:
            kind: None for any.
            handler: It is given the message. A generator becomes a process.
            overheard: As for `receive`.
            keep: The message stays unread, for a later `receive`.
        """
        self._mailbox.start_process = self.start
        self._mailbox.add_handler(kind, overheard, keep, handler)
        self._medium.subscribe(self._station, kind, overheard)

    def on_collision(self, handler: Callable[[], object]) -> None:
        """Call `handler()` at the end of each frame that the node would have got, had another not spoilt it."""
        self._mailbox.collision_handlers.append(handler)
        self._medium.subscribe(self._station, None, False)

    def on_stop(self, action: Callable[[], object]) -> None:
        """Call `action()` at a power cut, a restart or the end of the run, however it ends: to close a file."""
        self._life.endings.append(action)

    def start(self, steps: Steps) -> simpy.Process:
        """Run a generator as another process of this node."""
        if not isinstance(steps, GeneratorType):
            raise InputError(f"start needs a running generator, such as beacon(node), not {steps!r}")
        return self._engine.begin(self._life, steps)

    def overhear(self, enabled: bool = True) -> None:
        """Stamp and log messages that are addressed to other nodes, if they arrive from now on."""
        self._medium.tune(self._station, self._station.listens, bool(enabled), self._station.setting)

    def listen(self, enabled: bool = True) -> None:
        """Turn the receiver on or off. It gets a frame only if it is on from the preamble to the frame's end."""
        self._medium.tune(self._station, bool(enabled), self._station.overhears, self._station.setting)

    @property
    def channel(self) -> int | str:
        """The channel that the radio is tuned to."""
        return channel_of(self._station.setting)

    def tune(self, channel: int | str, mode: str | None = None) -> None:
        """Send and listen on another channel, which is a number or a name, from now on.

        Two radios on one channel do not hear each other if both state a `mode`, and these differ.
        """
        if isinstance(channel, bool) or not isinstance(channel, Integral | str):
            raise InputError(f"a channel is a whole number or a name, not {channel!r}")
        if not isinstance(mode, str | None):
            raise InputError(f"a mode is a name, not {mode!r}")
        station, channel = self._station, channel if isinstance(channel, str) else int(channel)
        self._medium.tune(station, station.listens, station.overhears, channel if mode is None else (channel, mode))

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
        **numbers: float | str | None,
    ) -> None:
        """State what the node believes now, for `Run.reports` and the method `online`. It changes nothing in the run.

        Args:
            position: Coordinates (m).
            time: What the reference's clock is taken to read: an `Instant`, or a function from this node's reading to
                one. Either holds until another is reported.
            ranges: Metres to other nodes, by name.
            about: The node that the rest concerns, as when an anchor locates a tag.
            numbers: Any of your own. `root=name` says whose time the node follows, in a protocol that elects one, and
                `root=None` that the protocol has none.
        """
        if self._engine.time < self._life.until:
            self._journal.add(self._station, self._read(), about, position, time, ranges, numbers)

    def height(self) -> float:
        """Read the node's z from its sensor, and log that."""
        if len(self._station.start) < 3:
            raise InputError("a node has a height only in three dimensions")
        return self._logged(HEIGHT, self._instruments.height(self._true_time()))

    def odometry(self) -> tuple[float, float]:
        """Read the metres ahead and the radians to the left since the last reading, and log them."""
        if self._instruments.sensors.odometer.period:
            raise InputError("this odometer has a period, and so logs itself; leave that out to read it in a script")
        forward, turn = self._instruments.odometry(self._true_time())
        return self._logged(FORWARD, forward), self._logged(TURN, turn)

    def azimuth(self, message: Message) -> float:
        """Read the angle of arrival of a message, in radians from the x axis, and log that."""
        sender, left = self._medium.world.named[message.sender], departure_of(message)
        if left is None:
            raise InputError("azimuth takes a message that this node has received, and not a copy of one")
        angle = self._instruments.azimuth(self._true_time(), sender.position(left))
        self._journal.logbook.add(Row(left, AZIMUTH, sender.name, self.name, angle))
        return angle

    def record(
        self, kind: str, value: float, peer: str | None = None, *, other: str | None = None, sigma: float | None = None
    ) -> None:
        """Add a reading of this node to the log, such as a range that the script has worked out.

        Args:
            kind: Such as `range`.
            value: In SI units.
            peer: The node that it is measured to.
            other: For a `difference`, the node whose range is taken off.
            sigma: Its standard deviation.
        """
        if self._engine.time < self._life.until:
            peer, other = (None if name is None else str(name) for name in (peer, other))
            self._journal.logbook.add(Row(self._true_time(), kind, self.name, peer, value, sigma, other))

    def _logged(self, kind: str, value: float) -> float:
        self.record(kind, value)
        return value

    def _true_time(self) -> float:
        self._read()
        return self._engine.time / FEMTO

    @property
    def _instruments(self) -> Instruments:
        return self._journal.logbook.instruments(self._station)

    @property
    def reporting(self) -> bool:
        """Whether this run's reports will be read. If not, a script may skip work that serves only them."""
        self._journal.declined = not self._journal.wanted
        return self._journal.wanted

    def print(self, text: object) -> None:
        """Add a line, or several, to `Run.console`."""
        if self._engine.time < self._life.until:
            self._journal.lines += [(self._engine.time, self.name, line) for line in str(text).splitlines() or [""]]

    def warn(self, text: str) -> None:
        """Add to the run's warnings, once however often it is said. It names the nodes that said it."""
        self._journal.warnings.setdefault(str(text), {})[self.name] = None
