"""What both chips do around their transceiver: status and the interrupt line, the counter, sleep and reset."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from mmap import mmap
from typing import ClassVar, NamedTuple

from sim.engine.mailbox import Message
from sim.firmware.chips import status
from sim.firmware.chips.frames import CHECKSUM_SIZE, Format, Frame, Reception
from sim.firmware.chips.registers import Layout, Reading, Register, Registers, Use
from sim.firmware.chips.transceiver import Listening, State, Transceiver
from sim.firmware.chips.units import COARSE, COUNTER, reading_at, ticks, ticks_at
from sim.scripting.node import Node
from sim.scripting.timekeeping import Timer

SELECT, WAKE_UP, RESET = PINS = range(3)
# A pin must be held for this long to wake the chip.
WAKING_PULSE = ticks(500e-6)
NOTHING = Reading(-1)
_FURTHEST_AHEAD = ticks(1e-3)
# As plain names, which are quicker to fetch.
_IDLE, _RECEIVING = State.IDLE, State.RECEIVING
# The sleep counter counts once in so many periods of the low-power oscillator.
SLEEP_COUNT_PERIODS = 4096
_COUNTER_LIMIT = 0xFFF
# The words of the one-time programmable memory (OTP) that tell one chip from another.
_EUI_LOW, _EUI_HIGH, _PART_ID, _LOT_ID = 0, 1, 6, 7
# A locally administered EUI-64.
_EUI_PREFIX = 0x02DECA00


class Identity(NamedTuple):
    """A chip's `address`, the names of its `kinds` of frames, and whether its stamps have the `range_bias`."""

    address: int
    kinds: Mapping[int, str]
    range_bias: bool = True


class Sleep(NamedTuple):
    """The pins that wake the chip, and the ticks after which it wakes by itself, if it does."""

    pins: tuple[int, ...]
    span: int | None


class Chip(ABC):
    """`node_time` is the node's clock in ticks, and `now` the chip's time, which may be a little ahead of that.

    `on_change` is called when the chip has changed by itself.
    """

    layout: ClassVar[Layout]
    # The registers for these.
    status_register: ClassVar[Register]
    mask_register: ClassVar[Register]
    transmit_buffer: ClassVar[Register]
    event_control: ClassVar[Register]
    event_counters: ClassVar[Register]
    # The status after a reset, and those of its bits that a write does not clear.
    first_status: ClassVar[int]
    fixed_status: ClassVar[int]
    # The ticks from the digital marker to the antenna, of the briefest frame, and from a wake-up until it answers.
    antenna_delay: int
    shortest_frame: int
    waking_time: ClassVar[int]

    def __init__(self, node: Node, image: mmap | bytearray, identity: Identity) -> None:
        self.node, self.identity = node, identity
        self.now = self.node_time = ticks_at(node.now)
        self.on_change: Callable[[], object] = lambda: None
        # Whether the registers have changed, and the interrupt line has risen, since these were last cleared.
        self.has_changed = self.has_risen = False
        self.is_interrupting = False
        self.last_sender: str | None = None
        self.otp = {_EUI_LOW: identity.address, _EUI_HIGH: _EUI_PREFIX, _PART_ID: identity.address, _LOT_ID: 1}
        self.eui = _EUI_PREFIX << 32 | identity.address
        self.registers = Registers(self.layout, image, node.warn)
        self.transceiver = Transceiver(node, self, identity.kinds)
        self.status = self.mask = 0
        self.is_awake = True
        self._counts_events = self._has_stamped = False
        self._counter_start = 0
        self._sleep: Sleep | None = None
        self._alarm: Timer | None = None
        self._fixed: dict[Register, int] = {}
        self.registers.on_write |= {
            self.status_register: lambda bits: self.clear(bits & ~self.fixed_status),
            self.mask_register: self._set_mask,
            self.event_control: self._control_counters,
            self.transmit_buffer: self._check_buffer_is_free,
        }
        node.on(None, self._take, overheard=True)
        node.on_collision(lambda: self._happen(ticks_at(node.now), self.transceiver.collide))
        self.reset()

    # The bus and the pins

    def read(self, header: bytes, size: int) -> Reading:
        if not self.is_awake:
            return NOTHING
        reading = self.registers.reading(*self.addressed(header)[:2], size)
        for update in reading.updates:
            update()
        return reading

    def write(self, transaction: bytes) -> None:
        if self.is_awake and transaction:
            file, offset, start = self.addressed(transaction)
            self.registers.write(file, offset, transaction[start:])

    def pulse(self, pin: int, span: int) -> None:
        """A pin has just been active for so many ticks."""
        if pin == RESET:
            self.reset()
        elif self._sleep and pin in self._sleep.pins and span >= WAKING_PULSE:
            self._start_waking(self.now - span + WAKING_PULSE)

    def steady_until(self) -> int:
        """No register changes before this, unless the program acts."""
        return self.transceiver.steady_until() if self.is_awake else self.now

    def runs_ahead(self, time: int, is_write: bool, transaction: bytes) -> bool:
        """A transaction that no other node can affect or notice need not wait its turn. If so, the chip is moved on."""
        state = self.transceiver.state
        if not self.is_awake or time - self.node_time > _FURTHEST_AHEAD:
            return False
        if is_write:
            is_undisturbed = state is _IDLE and not self.starts_frame(transaction)
        else:
            is_undisturbed = state is not _RECEIVING and time < self.transceiver.steady_until()
        if is_undisturbed and time > self.now:
            self.now = time
        return is_undisturbed

    def misses_status(self, address: int, size: int) -> bool:
        """Whether a read has none of the status. One of no size may go on for any length."""
        return address >= self.status_register.end or 0 < size <= self.status_register.at - address

    def writes_only_status(self, header: bytes, size: int) -> bool:
        """Whether every write with this header and size does nothing but clear bits of the status."""
        if not header or self.is_indirect(header):
            return False
        file, offset, start = self.addressed(header)
        at = self.layout.starts[file] + offset
        return start == len(header) and self.status_register.at <= at <= self.status_register.end - size

    def is_indirect(self, header: bytes) -> bool:
        """Whether a header leads by way of a pointer."""
        return False

    def varies(self, reading: Reading) -> bool:
        """Whether it changes with time alone."""
        return self.show_time in reading.updates

    # Time

    def call_at(self, time: int, action: Callable[[], object]) -> Timer:
        return self.node.call_at(reading_at(time), partial(self._happen, time, action))

    def _take(self, message: Message) -> None:
        if self.transceiver.state is _RECEIVING:
            self._happen(ticks_at(self.node.now), partial(self.transceiver.take, message))

    def _happen(self, time: int, action: Callable[[], object]) -> None:
        self.node_time = time
        if time > self.now:
            self.now = time
        action()
        if self.has_changed:
            self.on_change()

    def counter(self, time: int) -> int:
        return (time - self._counter_start) % COUNTER

    def _restart_counter(self) -> None:
        """Until there is a stamp to compare with, it shows the node's clock, so that the log has the same ticks."""
        if self._has_stamped:
            self._counter_start = self.now - self.now % COARSE

    # Status

    def signal(self, bits: int) -> None:
        self.count(bits)
        self.set_status(self.status | bits)

    def clear(self, bits: int) -> None:
        self.set_status(self.status & ~bits)

    def set_status(self, bits: int) -> None:
        is_interrupting = bool(bits & self.mask & ~status.IRQS)
        bits = bits & ~status.IRQS | is_interrupting
        if bits != self.status:
            self.has_risen |= is_interrupting and not self.is_interrupting
            self.status, self.is_interrupting, self.has_changed = bits, is_interrupting, True
            self.registers[self.status_register] = bits

    def _set_mask(self, _: int = 0) -> None:
        self.mask = self.registers[self.mask_register]
        self.set_status(self.status)

    def _control_counters(self, bits: int) -> None:
        self._counts_events = bool(bits & 1)
        if bits & 2:
            self.registers[self.event_counters] = 0

    def count(self, bits: int) -> None:
        if not self._counts_events:
            return
        counters = self.registers[self.event_counters]
        for place, event in enumerate(status.COUNTED):
            if bits & event and counters >> 16 * place & _COUNTER_LIMIT < _COUNTER_LIMIT:
                counters += 1 << 16 * place
        self.registers[self.event_counters] = counters

    # Frames

    def transmit(self, counter: int | None, then_receive: bool, register: str) -> bool:
        """Returns whether the chip took the command."""
        if (state := self.transceiver.state) is not State.IDLE:
            busy = "an earlier frame had yet to leave" if state is State.SENDING else "the receiver was on"
            self.node.warn(f"a command to transmit ({register}) had no effect, since {busy}; turn that off first")
            return False
        self.transceiver.send(counter, then_receive)
        return True

    def buffered_frame(self, form: Format, offset: int, size: int, has_checksum: bool) -> Frame:
        """`size` counts the checksum, which the buffer `has` or else the chip adds."""
        data = self.registers.bytes_of(self.transmit_buffer, offset, size).ljust(CHECKSUM_SIZE, b"\0")
        frame = Frame(data[:-CHECKSUM_SIZE])
        frame.format, frame.checksum = form, data[-CHECKSUM_SIZE:] if has_checksum else None
        return frame

    def _check_buffer_is_free(self, _: int) -> None:
        leaving = self.transceiver.leaving
        if leaving is not None and not self.status & status.AAT and leaving != self.outgoing():
            self.registers.lacking(self.transmit_buffer.name, "a write to a frame that is on the air")

    def keep_fixed(self, register: Register, feature: str) -> None:
        """A setting whose first value the scenario stands for. Changing it among frames would need a model."""

        def check(_: int) -> None:
            value = self.registers[register]
            if self._has_stamped and self._fixed.get(register, register.default) != value:
                self.registers.lacking(register.name, feature)
            self._fixed[register] = value

        self.registers.on_write[register] = check

    def on_sent(self, frame: Frame, marker: int) -> None:
        self._has_stamped = True
        self.stamp_sent(frame, self.counter(marker))
        self.signal(status.SENT)
        if self.sleeps_after_sending() and not self.is_interrupting:
            self.fall_asleep()

    def on_received(self, reception: Reception, bits: int) -> bool:
        self._has_stamped, self.last_sender = True, reception.message.sender
        # A frame may leave the status as it was, and still change the buffer.
        self.has_changed = True
        return self.store(reception, bits)

    # Power

    def reset(self) -> None:
        self._stop()
        self.registers.reset()
        self._fixed.clear()
        self._start()

    def _stop(self) -> None:
        self.transceiver.turn_off()
        if self._alarm:
            self._alarm.cancel()
        self._sleep = self._alarm = None
        self.set_status(0)

    def _start(self) -> None:
        self.is_awake, self.has_changed, self._counts_events = True, True, False
        self._restart_counter()
        self.begin()
        self._set_mask()
        self.set_status(self.first_status)

    def fall_asleep(self) -> None:
        """If sleep is enabled."""
        if sleep := self.sleep_settings():
            self._stop()
            self.is_awake, self._sleep, self.has_changed = False, sleep, True
            if sleep.span is not None:
                self._alarm = self.call_at(self.now + sleep.span, lambda: self._start_waking(self.now))

    def _start_waking(self, since: int) -> None:
        self._stop()
        self._alarm = self.call_at(max(since + self.waking_time, self.now), self._wake)

    def _wake(self) -> None:
        keeps_settings, finish = self.waking()
        self.registers.reset(kept=(Use.SETTING, Use.TUNING) if keeps_settings else ())
        self.registers[self.transmit_buffer] = 0
        self._start()
        self.signal(status.SLP2INIT)
        finish()

    # What each chip supplies

    @abstractmethod
    def addressed(self, transaction: bytes) -> tuple[int, int, int]:
        """The register file and the offset that a transaction's header names, and the header's length."""

    @abstractmethod
    def starts_frame(self, transaction: bytes) -> bool:
        """Whether a write may be a command to transmit."""

    @abstractmethod
    def begin(self) -> None:
        """Set up what is not in the registers, after a reset or a wake-up."""

    @abstractmethod
    def show_time(self) -> None:
        """Bring the registers of the counter and of the state up to date."""

    @abstractmethod
    def listening(self) -> Listening: ...

    @abstractmethod
    def outgoing(self) -> Frame: ...

    @abstractmethod
    def acknowledgement(self, reception: Reception) -> tuple[Frame, int] | None:
        """The frame that the chip answers with by itself, and the symbols that it waits first."""

    @abstractmethod
    def response_wait(self) -> int:
        """The ticks from the end of a frame until the receiver is enabled for its response."""

    @abstractmethod
    def on_powering_up(self) -> bool:
        """A delayed frame is to begin before the transmitter has powered up. Returns whether it leaves."""

    @abstractmethod
    def on_receiver_enable(self) -> None: ...

    @abstractmethod
    def stamp_sent(self, frame: Frame, counter: int) -> None: ...

    @abstractmethod
    def store(self, reception: Reception, bits: int) -> bool:
        """Keep a frame and signal these bits, if there is a free buffer. Returns whether there was."""

    @abstractmethod
    def sleeps_after_sending(self) -> bool: ...

    @abstractmethod
    def sleep_settings(self) -> Sleep | None: ...

    @abstractmethod
    def waking(self) -> tuple[bool, Callable[[], None]]:
        """Whether the settings come back from sleep, and what to do once the chip is awake."""


def pins_of(select: object, wake_up: object) -> tuple[int, ...]:
    return (SELECT,) * bool(select) + (WAKE_UP,) * bool(wake_up)
