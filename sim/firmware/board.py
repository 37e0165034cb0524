"""A program wired to a chip. Each of its requests is carried out when the node's clock reaches that request's time."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sim.firmware import link
from sim.firmware.chips.chip import PINS, SELECT, Chip, Identity
from sim.firmware.chips.dw1000 import DW1000
from sim.firmware.chips.dw3000 import DW3000
from sim.firmware.chips.units import NEVER, TICK_RATE, reading_at
from sim.firmware.printed import Reporter
from sim.firmware.program import Program
from sim.firmware.settings import BoardSettings
from sim.scripting.node import Node
from sim.scripting.timekeeping import Timer
from sim.utilities.errors import InputError, choices

CHIPS: dict[str, type[Chip]] = {"dw1000": DW1000, "dw3000": DW3000}
# So many ticks are so many nanoseconds.
_TICKS, _NANOSECONDS = 39_936, 625
_MOST_REQUESTS_AT_ONE_TIME = 100_000
_TRANSACTIONS = (link.READ, link.WRITE)
_LONGEST_LINE, _LONGEST_OPTION = 1 << 16, 1000


class Board:
    def __init__(self, node: Node, settings: BoardSettings, options: Mapping[str, Any]) -> None:
        _check_clock(node)
        self._node, addresses = node, _addresses(node, settings)
        variables = _variables(node, settings, addresses[node.name], options)
        self._reporter = Reporter(node, settings.reports, addresses, settings.unit) if settings.reports else None
        self._line = b""
        self._program = Program(settings.path, variables, settings.patience)
        node.on_stop(self._stop)
        identity = Identity(addresses[node.name], settings.kinds, settings.range_bias)
        self._chip = chip = self._greeting()(node, self._program.image, identity)
        self._boot, chip.on_change = chip.now, self._notice_change
        # The request whose time has yet to come.
        self._request: link.Request | None = None
        # What would end the program's wait early, and the timer that ends it otherwise.
        self._wakes_on = 0
        # The header and the size of the latest write, until a reply has said what it does; and that for earlier ones.
        self._written: tuple[bytes, int] | None = None
        self._only_status: dict[tuple[bytes, int], bool] = {}
        self._alarm: Timer | None = None

    def _greeting(self) -> type[Chip]:
        kind, argument, _, _, text, _ = self._program.request()
        if kind == link.END and argument:
            raise self._program.failure(argument, text)
        if kind != link.HELLO or argument != link.VERSION:
            raise self._program.foreign()
        if (name := text.decode(errors="replace")) not in CHIPS:
            raise InputError(f"{self._program.path.name} asks for the chip {name!r}; {choices(name, CHIPS)}")
        return CHIPS[name]

    def _stop(self) -> None:
        self._program.stop()
        if self._line:
            self._node.print(self._line.decode(errors="replace"))

    def serve(self) -> None:
        """Carry out requests until one lies in the future, or the program waits or ends."""
        chip, program = self._chip, self._program
        for _ in range(_MOST_REQUESTS_AT_ONE_TIME):
            request, self._request = self._request or program.request(), None
            kind, argument, nanoseconds, header, data, size = request
            time = self._boot + nanoseconds * _TICKS // _NANOSECONDS
            if kind == link.WAIT:
                if self._waits(time, argument, int.from_bytes(data, "little")):
                    return
            elif time > chip.node_time and not (
                kind in _TRANSACTIONS and chip.runs_ahead(time, kind == link.WRITE, header + data)
            ):
                self._request = request
                chip.call_at(time, self.serve)
                return
            elif kind == link.READ:
                self._read(header, size, argument)
            elif kind == link.WRITE and chip.is_awake:
                self._written = header, size
                chip.write(header + data)
            elif kind == link.WRITE:
                self._written = None
                chip.pulse(SELECT, argument * _TICKS // _NANOSECONDS)
            elif kind == link.PRINT:
                self._print(data)
            elif kind == link.PULSE and size == 1 and data[0] in PINS:
                self._written = None
                chip.pulse(data[0], argument * _TICKS // _NANOSECONDS)
            elif kind == link.END and not (argument or program.is_stuck):
                return
            else:
                raise program.failure(argument, data) if kind == link.END else program.foreign()
        raise InputError(f"{program.path.name} made {_MOST_REQUESTS_AT_ONE_TIME:,} requests, and its time stood still")

    def _read(self, header: bytes, size: int, duration: int) -> None:
        chip = self._chip
        address, updates = reading = chip.read(header, size)
        if address < 0:
            chip.pulse(SELECT, duration * _TICKS // _NANOSECONDS)
            return self._reply(address, 0, bytes(size))
        flags = link.VARYING * chip.varies(reading) if updates else link.LASTING
        flags |= link.NO_STATUS * chip.misses_status(address, size)
        self._reply(address, flags, self._program.image[address : address + size].ljust(size, b"\0"))

    def _print(self, data: bytes) -> None:
        *lines, self._line = (self._line + data).split(b"\n")
        if len(self._line) >= _LONGEST_LINE:
            lines, self._line = [*lines, self._line], b""
        for line in (own.decode(errors="replace").strip("\r") for own in lines):
            self._node.print(line)
            if self._reporter:
                self._reporter.read(line, self._chip.last_sender)

    def _reply(self, address: int = -1, flags: int = 0, data: bytes = b"") -> None:
        chip = self._chip
        flags |= chip.is_interrupting | link.RISEN * chip.has_risen | link.CHANGED * chip.has_changed
        chip.has_risen = chip.has_changed = False
        if written := self._written:
            if written not in self._only_status:
                self._only_status[written] = chip.writes_only_status(*written)
            flags, self._written = flags | link.ONLY_STATUS * self._only_status[written], None
        now, steady = -((self._boot - chip.now) * _NANOSECONDS // _TICKS), chip.steady_until()
        until = link.FOREVER if steady >= NEVER else (steady - self._boot) * _NANOSECONDS // _TICKS
        self._program.reply(link.REPLY.pack(now, until, address, flags) + data)

    def _waits(self, since: int, wakes_on: int, nanoseconds: int) -> bool:
        """Whether the reply must be put off."""
        end = max(self._boot + nanoseconds * _TICKS // _NANOSECONDS, since)
        self._wakes_on = wakes_on
        if end <= self._chip.now or self._is_roused():
            self._wakes_on = 0
            self._reply()
            return False
        if nanoseconds != link.FOREVER:
            self._alarm = self._chip.call_at(end, self._wake)
        return True

    def _is_roused(self) -> bool:
        chip = self._chip
        return bool(self._wakes_on & (link.ON_CHANGE * chip.has_changed | link.ON_INTERRUPT * chip.has_risen))

    def _notice_change(self) -> None:
        if self._wakes_on and self._is_roused():
            self._wake()

    def _wake(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        self._wakes_on, self._alarm = 0, None
        self._reply()
        self.serve()


def _check_clock(node: Node) -> None:
    """A clock with no counter is read exactly, and so will do."""
    with_counter = None
    with suppress(InputError):
        with_counter = node.ticks(reading_at(TICK_RATE + 1)) - node.ticks(reading_at(TICK_RATE))
    if with_counter == 0:
        raise InputError(
            'firmware needs a clock with the chip\'s ticks of 15.65 ps, or none; use Clock(preset="dw1000")'
        )


def _addresses(node: Node, settings: BoardSettings) -> dict[str, int]:
    usual = {name: number for number, name in enumerate(dict.fromkeys((*node.roster.everyone, node.name)), 1)}
    for name in settings.addresses.keys() - usual.keys():
        raise InputError(f"addresses: there is no anchor or tag {name!r}; {choices(name, usual)}")
    return usual | settings.addresses


def _variables(node: Node, settings: BoardSettings, address: int, options: Mapping[str, Any]) -> dict[str, str]:
    """The program's environment."""
    timing = ("spi_rate", "spi_latency", "cpu_rate", "interrupt_latency", "baud", "irq_pin")
    values = {key: value for key in timing if (value := getattr(settings, key)) is not None}
    values |= {"node": node.name, "address": address, "seed": int(node.rng.integers(2**63))}
    variables = {f"TICKLOC_{key.upper()}": str(value) for key, value in values.items()}
    for name, value in (*options.items(), *settings.options.items()):
        text = str(int(value) if isinstance(value, bool) else value)
        variables[f"TICKLOC_OPTION_{name.lower()}"] = text[:_LONGEST_OPTION]
    return variables
