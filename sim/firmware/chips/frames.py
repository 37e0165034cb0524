"""A frame as one chip sends it and another takes it in."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

from sim.engine.mailbox import Message
from sim.firmware.chips.units import TICK_RATE, UWB_MICROSECOND, ticks
from sim.world.phy import MacFrame, Phy, Shape

CHECKSUM_SIZE = 2
# The preamble's symbols, by the four bits that state them in either chip's TX_FCTRL.
PREAMBLES = {0: 16, 1: 64, 2: 1024, 3: 4096, 4: 32, 5: 128, 6: 1536, 9: 256, 10: 2048, 13: 512}
_PREAMBLE_CODES = {symbols: code for code, symbols in PREAMBLES.items()}
# The packet configuration of IEEE 802.15.4z that has a scrambled timestamp sequence (STS) and no data.
NO_DATA = 3
_CARRIERS = {1: 3494.4e6, 2: 3993.6e6, 3: 4492.8e6, 4: 3993.6e6, 5: 6489.6e6, 7: 6489.6e6, 9: 7987.2e6}
_SYMBOL_TICKS = {16e6: 496 * 128, 64e6: 508 * 128}
# The STS has a silent block before it and one after.
_STS_GAPS = 2
# What a PHY header of 21 symbols saves by going at 6.8 Mb/s and not at 850 kb/s.
_FAST_HEADER_SAVING = 21 * (512 - 64) / 499.2e6


@dataclass(frozen=True)
class Mode:
    """What two radios must agree on. `sts` is the packet configuration, and `sts_length` is in blocks of 1.026 µs."""

    channel: int
    prf: float
    code: int
    sfd: str
    sfd_symbols: int
    sts: int = 0
    sts_length: int = 0

    @cached_property
    def name(self) -> str:
        parts = f"channel {self.channel}, PRF {self.prf / 1e6:g} MHz, code {self.code}, {self.sfd} SFD"
        return f"{parts} of {self.sfd_symbols}" + f", STS {self.sts} of {self.sts_length}" * bool(self.sts)

    @cached_property
    def symbol(self) -> int:
        """The ticks in a symbol of the preamble."""
        return _SYMBOL_TICKS[self.prf]

    @property
    def carrier(self) -> float:
        return _CARRIERS.get(self.channel, _CARRIERS[5])


class Format(NamedTuple):
    """How a frame is sent. A receiver finds these out from the frame, but must expect a long header to read one."""

    mode: Mode
    bit_rate: float
    preamble: int
    is_ranging: bool = False
    has_long_header: bool = False
    has_fast_header: bool = False


class Frame(MacFrame):
    """`checksum` is None where the chip worked it out. A frame `is_cut` if its sender was turned off as it left."""

    format: Format
    checksum: bytes | None = None
    # What its STS was made from.
    sts_seed: object = None
    is_cut = False


class Reception(NamedTuple):
    """`stamp` is the counter's value at the marker, before the antenna delay is taken off."""

    message: Message
    data: bytes
    format: Format
    stamp: int
    # The symbols of the preamble that the receiver was on for.
    symbols: int
    sts_seed: object


@cache
def timing(form: Format, size: int) -> tuple[Shape, int, int]:
    """Of a frame of `size` bytes with its checksum: its shape, and its ticks before and after the marker."""
    mode = form.mode
    symbols = {"preamble_symbols": form.preamble, "sfd_symbols": mode.sfd_symbols}
    shape = Phy(standard="uwb", bit_rate=form.bit_rate, prf=mode.prf, **symbols).shape(size)
    data = 0.0 if mode.sts == NO_DATA else shape.airtime - _FAST_HEADER_SAVING * form.has_fast_header
    sts = bool(mode.sts) * (mode.sts_length + _STS_GAPS) * UWB_MICROSECOND / TICK_RATE
    # Qorvo's examples with a preamble of 64 symbols turn the receiver on after it has begun.
    needed = min(shape.acquisition, (form.preamble // 2 + mode.sfd_symbols) * mode.symbol / TICK_RATE)
    return Shape(shape.preamble, needed, data + sts), ticks(shape.preamble), ticks(data + sts)


def frame_information(reception: Reception, accumulated: int) -> int:
    """RX_FINFO, but for the data rate, which the chips state differently."""
    form = reception.format
    preamble = _PREAMBLE_CODES.get(form.preamble, 0)
    stated = (preamble >> 2) << 11 | form.is_ranging << 15 | (1 + (form.mode.prf == 64e6)) << 16 | (preamble & 3) << 18
    return min(accumulated, 0xFFF) << 20 | stated | len(reception.data)
