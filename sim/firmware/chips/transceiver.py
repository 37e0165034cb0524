"""The transmitter and the receiver, which work alike in both chips. All times are in ticks of the node's clock."""

from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, Protocol

import simpy

from sim.engine.mailbox import Message
from sim.firmware.chips import mac, status
from sim.firmware.chips.frames import CHECKSUM_SIZE, NO_DATA, Format, Frame, Mode, Reception, timing
from sim.firmware.chips.units import COARSE, COUNTER, NEVER, reading_at, ticks, ticks_at
from sim.log.formats.capture.wpan import checksum
from sim.scripting.node import Node
from sim.scripting.timekeeping import Timer

# docs/topics/firmware.md gives the source of each.
RECEIVER_START_UP = ticks(16e-6)
TRANSMITTER_START_UP = ticks(6e-6)
ACK_TURN_AROUND = ticks(13e-6)
# A preamble is detected after so many of the chunks that the receiver correlates (PAC).
_CHUNKS_TO_DETECT = 2
# A script's frame states no format, and is taken to have the usual one.
_USUAL_RATE, _USUAL_PREAMBLE = 6.8e6, 128


class State(Enum):
    IDLE = auto()
    SENDING = auto()
    # The receiver is enabled, but is not on yet.
    STARTING = auto()
    RECEIVING = auto()


class Listening(NamedTuple):
    """The receiver's settings. The `chunk` and the `sfd_timeout` are in symbols, the `preamble_timeout` in chunks,
    and the `frame_timeout` in ticks. A time-out of 0 is off."""

    mode: Mode
    chunk: int
    sfd_timeout: int
    preamble_timeout: int
    frame_timeout: int
    has_long_header: bool
    starts_again: bool
    is_double_buffered: bool
    checks_frames: bool
    filter: mac.Filter | None

    @property
    def preamble_wait(self) -> int:
        """In ticks. The chips wait for one chunk more than they are told to."""
        return (self.preamble_timeout + 1) * self.chunk * self.mode.symbol if self.preamble_timeout else NEVER

    @property
    def soonest_timeout(self) -> int:
        return min(self.frame_timeout or NEVER, self.preamble_wait)


class Host(Protocol):
    """What the transceiver needs of the chip that it is part of."""

    now: int
    node_time: int
    antenna_delay: int
    shortest_frame: int

    def call_at(self, time: int, action: Callable[[], object]) -> Timer: ...
    def signal(self, bits: int) -> None: ...
    def clear(self, bits: int) -> None: ...
    def counter(self, time: int) -> int: ...
    def listening(self) -> Listening: ...
    def outgoing(self) -> Frame: ...
    def acknowledgement(self, reception: Reception) -> tuple[Frame, int] | None: ...
    def response_wait(self) -> int: ...
    def on_powering_up(self) -> bool: ...
    def on_receiver_enable(self) -> None: ...
    def on_sent(self, frame: Frame, marker: int) -> None: ...
    def on_received(self, reception: Reception, bits: int) -> bool: ...


class Transceiver:
    def __init__(self, node: Node, host: Host, kinds: Mapping[int, str]) -> None:
        self._node, self._host, self._kinds = node, host, kinds
        self.state = State.IDLE
        self._timers: list[Timer] = []
        # When it will next change by itself, and when the receiver came or will come on.
        self._due, self._on_at = NEVER, 0
        self._listening: Listening
        self._receives_next = False
        self._next_send: Callable[[], None] | None = None
        # The node's send that is to leave, and the frame once it has begun to.
        self._send: simpy.Event | None = None
        self.leaving: Frame | None = None
        self._tuned: Mode | None = None
        node.listen(False)
        node.overhear()

    def steady_until(self) -> int:
        """Nothing that the program can see will change before this, unless it acts."""
        if self.state is State.STARTING:
            return min(self._due, self._on_at + self._host.shortest_frame)
        if self.state is State.RECEIVING:
            quiet = 0 if self._node.channel_busy() else self._host.shortest_frame
            return min(self._due, self._host.node_time + quiet)
        return self._due

    def is_channel_busy(self) -> bool:
        self._tune(self._host.listening().mode)
        return self._node.channel_busy()

    def turn_off(self) -> None:
        if self.leaving is not None:
            self.leaving.is_cut = True
        elif self._send:
            self._node.cancel(self._send)
        self._rest()
        self._next_send = None
        self._host.clear(status.HPDWARN)

    def _rest(self) -> None:
        if self.state is State.RECEIVING:
            self._node.listen(False)
        for timer in self._timers:
            timer.cancel()
        self._timers.clear()
        self.state, self._due, self._send, self.leaving, self._receives_next = State.IDLE, NEVER, None, None, False

    def _later(self, time: int, action: Callable[[], object]) -> None:
        self._timers.append(self._host.call_at(time, action))

    def _tune(self, mode: Mode) -> None:
        if mode is not self._tuned:
            self._tuned = mode
            self._node.tune(self._node.channel, mode.name)

    def _next(self, counter: int, lead: int) -> tuple[int, bool]:
        """The first time, at least `lead` ahead, that the counter shows a value; and whether it has just gone by."""
        earliest = self._host.now + lead
        wait = (counter - counter % COARSE - self._host.counter(earliest)) % COUNTER
        return earliest + wait, wait > COUNTER // 2

    def _warn_until_near(self, time: int) -> None:
        """HPDWARN stands for as long as a delayed start is more than half the counter's period away."""
        self._host.signal(status.HPDWARN)
        self._due = time - COUNTER // 2
        self._later(self._due, partial(self._come_near, time))

    def _come_near(self, time: int) -> None:
        self._due = time
        self._host.clear(status.HPDWARN)

    def send(self, counter: int | None, then_receive: bool) -> None:
        """At once, or with its marker at a value of the counter."""
        host, frame = self._host, self._host.outgoing()
        shape, before, _ = timing(frame.format, len(frame) + CHECKSUM_SIZE)
        self.state, self._receives_next = State.SENDING, then_receive
        host.clear(status.SENT)
        if counter is None:
            marker = self._first_marker(host.now + TRANSMITTER_START_UP + before)
            return self._put_on_air(host.outgoing, marker, frame, has_deadline=False)
        marker, is_late = self._next(counter, before - host.antenna_delay + 1)
        if is_late:
            # So that the run's margins and warnings tell of it. The chip itself waits for the counter to come round.
            missed = reading_at(marker - COUNTER + host.antenna_delay - 1)
            self._node.send(at=missed, shape=shape, exact=True, late="fail")
            self._put_on_air(host.outgoing, marker, frame, has_deadline=False)
            self._warn_until_near(marker - before)
        elif marker - before - host.now >= TRANSMITTER_START_UP or host.on_powering_up():
            self._put_on_air(host.outgoing, marker, frame, has_deadline=True)

    def send_after_receiving(self, then_receive: bool) -> None:
        self._next_send = partial(self.send, None, then_receive)

    @property
    def has_timeout(self) -> bool:
        return self._listening.soonest_timeout < NEVER

    def _first_marker(self, earliest: int) -> int:
        return earliest + -self._host.counter(earliest) % COARSE

    def _put_on_air(self, content: Callable[[], Frame], marker: int, planned: Frame, has_deadline: bool) -> None:
        """The frame's `content` is taken as it begins, since a program may fill the buffer after its command.

        One that `has_deadline` is a delayed send to the node too, and so counts in the run's margins.
        """
        node, (shape, _, after) = self._node, timing(planned.format, len(planned) + CHECKSUM_SIZE)
        at = reading_at(marker + self._host.antenna_delay)
        send = partial(node.send, mac.kind_of(planned, self._kinds), embed=partial(self._begin, content), shape=shape)
        self._tune(planned.format.mode)
        if has_deadline:
            self._send = send(at=at, exact=True)
        else:
            self._timers.append(node.call_at(at - shape.preamble, send))
        self._due = marker + self._host.antenna_delay + after
        self._later(self._due, partial(self._sent, marker, planned))

    def _begin(self, content: Callable[[], Frame], _: object) -> Frame:
        self.leaving = content()
        return self.leaving

    def _sent(self, marker: int, frame: Frame) -> None:
        host, receives_next = self._host, self._receives_next
        self._rest()
        if receives_next:
            self._enable(host.now + host.response_wait())
        host.on_sent(frame, marker)

    def receive(self, counter: int | None = None) -> None:
        """At once, or from a value of the counter. While a frame is to leave, it is once that has."""
        if self.state is State.SENDING:
            self._receives_next = True
        elif self.state is State.IDLE:
            self._host.on_receiver_enable()
            time, is_late = (self._host.now, False) if counter is None else self._next(counter, 0)
            self._enable(time)
            if is_late:
                self._warn_until_near(time)

    def _enable(self, time: int) -> None:
        self.state, self._listening, self._on_at = State.STARTING, self._host.listening(), time + RECEIVER_START_UP
        self._due = self._on_at + self._listening.soonest_timeout
        self._later(self._on_at, self._turn_on if time == self._host.now else self._turn_on_as_now_set)

    def _turn_on_as_now_set(self) -> None:
        self._listening = self._host.listening()
        self._turn_on()

    def _turn_on(self) -> None:
        own = self._listening
        self.state, self._due = State.RECEIVING, self._on_at + own.soonest_timeout
        self._tune(own.mode)
        self._node.listen(True)
        if own.frame_timeout:
            self._later(self._on_at + own.frame_timeout, partial(self._fail, status.RXRFTO))
        if own.preamble_timeout:
            detection = _CHUNKS_TO_DETECT * own.chunk * own.mode.symbol
            self._later(self._on_at + own.preamble_wait - detection, partial(self._seek_preamble, detection))

    def _seek_preamble(self, detection: int) -> None:
        """It is on the air by now, or will not be detected in time."""
        time = self._host.now + detection
        self._later(time, self._follow if self._node.channel_busy() else partial(self._fail, status.RXPTO))

    def _follow(self) -> None:
        """What was detected may end with no frame, as when it is lost or the receiver came on too late for it."""
        if not self._node.channel_busy():
            return self._fail(status.RXPTO)
        self._host.signal(status.RXPRD)
        self._later(self._host.now + self._host.shortest_frame, self._follow)

    def _fail(self, bits: int) -> None:
        self._rest()
        self._host.signal(bits)
        self._go_on(self._listening.starts_again and not bits & (status.RXRFTO | status.RXPTO))

    def _go_on(self, starts_again: bool) -> None:
        """After a reception has ended, in whatever way."""
        send, self._next_send = self._next_send, None
        if send and self.state is State.IDLE:
            send()
        elif starts_again:
            self.receive()

    def collide(self) -> None:
        if self.state is State.RECEIVING:
            self._fail(status.DETECTED | status.RXPHE)

    def take(self, message: Message) -> None:
        """A frame has ended at the antenna."""
        if self.state is not State.RECEIVING:
            return
        if not isinstance(message.payload, bytes | bytearray):
            return self._node.warn("a script's frame was passed over, since a chip takes only a payload of bytes")
        own, frame = self._listening, _as_frame(message.payload, self._listening)
        marker = ticks_at(message.stamp)
        symbols = min(frame.format.preamble, (marker - self._on_at) // own.mode.symbol - own.mode.sfd_symbols)
        if errors := self._errors(frame, symbols):
            return self._fail(errors)
        if own.filter and own.mode.sts != NO_DATA and not mac.passes(frame, own.filter):
            return self._host.signal(status.AFFREJ)
        stamp, right = self._host.counter(marker + self._host.antenna_delay), checksum(frame)
        data = frame + (frame.checksum or right)
        reception = Reception(message, data, frame.format, stamp, max(symbols, 1), frame.sts_seed)
        is_good = frame.checksum in (None, right) or not own.checks_frames
        self._finish(reception, status.RXFCG if is_good else status.RXFCE)

    def _errors(self, frame: Frame, symbols: int) -> int:
        own = self._listening
        until_sfd = symbols + own.mode.sfd_symbols - _CHUNKS_TO_DETECT * own.chunk
        # A receiver that starts again by itself catches the rest of the preamble.
        if 0 < own.sfd_timeout < until_sfd and not own.starts_again:
            return status.RXPRD | status.RXSFDTO
        if frame.format.has_long_header != own.has_long_header:
            return status.DETECTED | status.RXPHE
        return (status.DETECTED | status.RXPHD | status.RXRFSL) * frame.is_cut

    def _finish(self, reception: Reception, verdict: int) -> None:
        host, own = self._host, self._listening
        self._rest()
        is_kept = host.on_received(reception, status.HEARD | verdict) and verdict == status.RXFCG
        if is_kept and own.filter and (answer := host.acknowledgement(reception)):
            self._acknowledge(*answer)
        self._go_on(own.starts_again and (own.is_double_buffered or not is_kept))

    def _acknowledge(self, frame: Frame, symbols: int) -> None:
        host, before = self._host, timing(frame.format, len(frame) + CHECKSUM_SIZE)[1]
        self.state = State.SENDING
        host.clear(status.SENT)
        host.signal(status.AAT)
        begins = host.now + ACK_TURN_AROUND + symbols * frame.format.mode.symbol
        self._put_on_air(lambda: frame, self._first_marker(begins + before), frame, has_deadline=False)


def _as_frame(payload: bytes | bytearray, listening: Listening) -> Frame:
    if isinstance(payload, Frame):
        return payload
    frame = Frame(payload)
    frame.format = Format(listening.mode, _USUAL_RATE, _USUAL_PREAMBLE, True, listening.has_long_header)
    return frame
