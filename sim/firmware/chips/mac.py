"""The IEEE 802.15.4 MAC header, as far as the chips read it: to filter frames and to acknowledge them."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

BEACON, DATA, ACK, COMMAND = range(4)
_TYPES = ("beacon", "data", "ack", "command", "reserved", "multipurpose", "fragment", "extended")
_BROADCAST = b"\xff\xff"
_SECURED, _PENDING, _WANTS_ACK, _ONE_PAN = 0x08, 0x10, 0x20, 0x40
# An address's bytes, by its mode. Mode 1 is reserved.
_ADDRESS_SIZES = (0, None, 2, 8)


class Header(NamedTuple):
    """Fields that a frame does not have are empty. Its payload starts at `size`."""

    to_pan: bytes
    to: bytes
    from_pan: bytes
    size: int


class Filter(NamedTuple):
    """`types` has a bit for each frame type that passes. The addresses are as they are sent."""

    types: int
    is_coordinator: bool
    pan: bytes
    short: bytes
    extended: bytes


def type_of(frame: bytes) -> int:
    return frame[0] & 7 if frame else len(_TYPES) - 1


# Every receiver of a frame asks in turn.
@lru_cache(maxsize=1)
def header_of(frame: bytes) -> Header | None:
    """In the layout of the 2006 and 2011 standards. None if the frame is too short for it, or has a reserved mode."""
    if len(frame) < 3:
        return None
    to_size, from_size = _ADDRESS_SIZES[frame[1] >> 2 & 3], _ADDRESS_SIZES[frame[1] >> 6]
    if to_size is None or from_size is None:
        return None
    to_at = 3 + 2 * bool(to_size)
    from_pan_at = to_at + to_size
    from_at = from_pan_at + 2 * bool(from_size and not (to_size and frame[0] & _ONE_PAN))
    if len(frame) < from_at + from_size:
        return None
    to_pan = frame[3:to_at]
    from_pan = frame[from_pan_at:from_at] or (to_pan if from_size else b"")
    return Header(to_pan, frame[to_at:from_pan_at], from_pan, from_at + from_size)


def passes(frame: bytes, rules: Filter) -> bool:
    kind = type_of(frame)
    if not rules.types >> kind & 1:
        return False
    if kind > COMMAND:
        return True
    if (header := header_of(frame)) is None:
        return False
    if header.to:
        return header.to_pan in (rules.pan, _BROADCAST) and header.to in (rules.short, rules.extended, _BROADCAST)
    if kind == BEACON:
        return rules.pan in (header.from_pan, _BROADCAST)
    return kind == ACK or (rules.is_coordinator and header.from_pan == rules.pan)


def wants_ack(frame: bytes) -> bool:
    return type_of(frame) in (DATA, COMMAND) and bool(frame[0] & _WANTS_ACK)


def ack_of(frame: bytes, is_pending: bool) -> bytes:
    return bytes((ACK | _PENDING * is_pending, 0, frame[2]))


def kind_of(frame: bytes, names: Mapping[int, str]) -> str:
    """The name for the first byte of its payload, which is Decawave's function code; or else its type."""
    if names and type_of(frame) in (DATA, COMMAND) and not frame[0] & _SECURED and (header := header_of(frame)):
        code = frame[header.size : header.size + 1]
        if code and code[0] in names:
            return names[code[0]]
    return _TYPES[type_of(frame)]
