"""How long a frame is on the air, from its size and the physical layer (PHY), as IEEE 802.15.4 gives it."""

import math
import numbers
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from sim.utilities.errors import InputError, listing
from sim.utilities.settings import Positive, Settings, Whole, lower

UWB, NARROWBAND = "uwb", "802.15.4"
_UWB_KEYS = ("prf", "preamble_symbols", "sfd_symbols")

# The HRP UWB PHY counts everything in chips.
_CHIP = 1 / 499.2e6
# The chips in a symbol of the preamble, by the nominal pulse repetition frequency (PRF).
_PREAMBLE_CHIPS = {4e6: 1984, 16e6: 496, 64e6: 508}
# The chips for each bit that leaves the Reed-Solomon coder, by the nominal data rate.
_BIT_CHIPS = {110e3: 4096, 850e3: 512, 1.7e6: 256, 6.8e6: 64, 27e6: 16}
_RATES = {4e6: (110e3, 850e3, 1.7e6, 6.8e6), 16e6: (110e3, 850e3, 6.8e6, 27e6), 64e6: (110e3, 850e3, 6.8e6, 27e6)}
_SLOWEST, _HEADER_RATE = 110e3, 850e3
# The header has 19 bits and two that flush the coder. Each block of data gets its parity bits.
_HEADER_SYMBOLS, _BLOCK_BITS, _PARITY_BITS = 21, 330, 48
_SHORT_SFD, _LONG_SFD = 8, 64
# The shortest preamble that a DW1000 can send, and so one that is known to be enough.
_ENOUGH_SYMBOLS = 64

# The O-QPSK PHY at 2.4 GHz: four bytes of preamble and one of SFD before the stamp, and one of length after it.
_NARROWBAND_RATE, _NARROWBAND_PREAMBLE, _NARROWBAND_HEADER = 250e3, 5, 1
# The standard's frames have up to 127 bytes, and Decawave's longer.
LONGEST_STANDARD = 127
_MOST_BYTES = {UWB: 1023, NARROWBAND: LONGEST_STANDARD}


class Shape(NamedTuple):
    """A frame's seconds before its stamp, how many of those a receiver needs, and its seconds after the stamp."""

    preamble: float
    acquisition: float
    airtime: float


class MacFrame(bytes):
    """A payload that is an IEEE 802.15.4 MAC frame, less its checksum. A capture holds it as such."""

    def __repr__(self) -> str:
        return self.hex(" ")


class Phy(Settings):
    """A physical layer (PHY), which gives a frame's preamble and airtime from its size, by IEEE 802.15.4.

    Attributes:
        standard: `802.15.4` for O-QPSK at 2.4 GHz, or `uwb` for HRP UWB. Without it, nothing comes before the stamp.
        bit_rate: In bit/s; for UWB, the nominal rate.
        prf: UWB's pulse repetition frequency (Hz).
        preamble_symbols: The length of UWB's preamble.
        sfd_symbols: That of a start-of-frame delimiter (SFD) that is not the standard's.
    """

    standard: Annotated[Literal["uwb", "802.15.4"] | None, BeforeValidator(lower)] = None
    bit_rate: Positive
    prf: Positive = 64e6
    preamble_symbols: Annotated[Whole, Field(ge=16, le=4096)] = 128
    sfd_symbols: Annotated[Whole, Field(ge=4, le=64)] | None = None

    @classmethod
    def _with_defaults(cls, values: dict[str, Any]) -> dict[str, Any]:
        standard = lower(values.get("standard"))
        if standard != UWB and (stated := [key for key in _UWB_KEYS if key in values]):
            raise ValueError(f'{listing(stated)} is for UWB; add standard = "uwb"')
        return {"bit_rate": 6.8e6 if standard == UWB else _NARROWBAND_RATE} | values if standard else values

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.standard == NARROWBAND and self.bit_rate != _NARROWBAND_RATE:
            raise ValueError("802.15.4 at 2.4 GHz has 250,000 bit/s; for another bit_rate, leave the standard out")
        if self.standard == UWB and self.prf not in _RATES:
            raise ValueError(f"prf is in hertz, and one of {listing(f'{own / 1e6:g}e6' for own in _RATES)}")
        if self.standard == UWB and self.bit_rate not in (rates := _RATES[self.prf]):
            raise ValueError(f"at this prf, bit_rate is one of {listing(f'{own / 1e3:g}e3' for own in rates)}")
        return self

    def shape(self, size: int) -> Shape:
        """Of a frame of `size` bytes, its MAC header and checksum included."""
        most = _MOST_BYTES.get(self.standard or "", 2**40)
        if isinstance(size, bool) or not (isinstance(size, numbers.Integral) and 0 <= size <= most):
            raise InputError(f"a frame's size is a whole number of bytes, from 0 to {most:,}, not {size!r}")
        if self.standard == UWB:
            return self._uwb_shape(8 * size)
        byte = 8 / self.bit_rate
        if self.standard == NARROWBAND:
            return Shape(*[_NARROWBAND_PREAMBLE * byte] * 2, (_NARROWBAND_HEADER + size) * byte)
        return Shape(0.0, 0.0, size * byte)

    def _uwb_shape(self, bits: int) -> Shape:
        symbol = _PREAMBLE_CHIPS[self.prf] * _CHIP
        sfd = self.sfd_symbols or (_LONG_SFD if self.bit_rate == _SLOWEST else _SHORT_SFD)
        header = _HEADER_SYMBOLS * _BIT_CHIPS[min(self.bit_rate, _HEADER_RATE)]
        data = (bits + _PARITY_BITS * math.ceil(bits / _BLOCK_BITS)) * _BIT_CHIPS[self.bit_rate]
        needed = min(self.preamble_symbols, _ENOUGH_SYMBOLS)
        return Shape((self.preamble_symbols + sfd) * symbol, (needed + sfd) * symbol, (header + data) * _CHIP)


def as_phy(value: Any) -> Any:
    """A standard's name may stand for its table."""
    return {"standard": value} if isinstance(value, str) else value
