"""PTP version 2 messages, as IEEE 1588 and IEEE 802.1AS lay them out. Times are in femtoseconds."""

import math
import struct
from typing import NamedTuple

from sim.utilities.decimals import FEMTO

SYNC, FOLLOW_UP, DELAY_REQ, DELAY_RESP = "sync", "follow_up", "delay_req", "delay_resp"
PDELAY_REQ, PDELAY_RESP, PDELAY_FOLLOW_UP = "pdelay_req", "pdelay_resp", "pdelay_resp_follow_up"
ANNOUNCE = "announce"
# Each kind's messageType, its controlField, and its length without TLVs.
KINDS = {
    SYNC: (0x0, 0, 44),
    DELAY_REQ: (0x1, 1, 44),
    PDELAY_REQ: (0x2, 5, 54),
    PDELAY_RESP: (0x3, 5, 54),
    FOLLOW_UP: (0x8, 2, 44),
    DELAY_RESP: (0x9, 3, 54),
    PDELAY_FOLLOW_UP: (0xA, 5, 54),
    ANNOUNCE: (0xB, 5, 64),
}
MULTICAST, PEER_MULTICAST = bytes.fromhex("011b19000000"), bytes.fromhex("0180c200000e")
NANOSECOND = FEMTO // 10**9

_BY_TYPE = {code: kind for kind, (code, _, _) in KINDS.items()}
_HEADER, _STAMP = struct.Struct(">BBHBxHq4x10sHBb"), struct.Struct(">6sI")
_BODY = _HEADER.size + _STAMP.size
_VERSION, _GPTP, _TWO_STEP, _NO_INTERVAL = 2, 1, 0x0200, 127
# The flag of a master that keeps TAI, and not some time of its own.
_PTP_TIMESCALE = 0x0008
# A correction counts in these parts of a nanosecond, and a rate's offset in these parts of 1.
_SCALE, _RATE_SCALE = 2**16, 2**41
# What stands for a correction that is too large for its field.
_OVERFLOW = 2**63 - 1
# An Announce's UTC offset, priority 1, class, accuracy, variance and priority 2; and the defaults of the middle three.
_QUALITY, _USUAL_QUALITY = struct.Struct(">hxBBBHB"), (248, 0xFE, 0xFFFF)
_INTERNAL_OSCILLATOR, _PATH_TRACE = 0xA0, 8
# A longer path does not fit an Ethernet frame, and is left out.
_LONGEST_PATH = 179 * 8
_FOLLOW_UP_TLV = struct.pack(">HH", 3, 28) + bytes.fromhex("0080c2000001")


class Message(NamedTuple):
    """A `port` is a clock's identity and its port's number. `other` is the port that is answered, or in an Announce
    the grandmaster's identity. `interval` is the seconds between such messages. `utc_offset` is how far ahead
    of UTC an Announce says that its master's time is, and `path` has the identities from its grandmaster to its
    sender."""

    kind: str
    port: bytes
    sequence: int
    stamp: int = 0
    correction: int = 0
    other: bytes = b""
    two_step: bool = False
    is_gptp: bool = False
    domain: int = 0
    steps: int = 0
    rate_ratio: float = 1.0
    interval: float | None = None
    utc_offset: int = 0
    priorities: tuple[int, int] = (128, 128)
    path: bytes = b""


def identity_of(address: bytes) -> bytes:
    return address[:3] + b"\xff\xfe" + address[3:]


def identity_text(port: bytes) -> str:
    """As linuxptp writes it."""
    return f"{port[:3].hex()}.{port[3:5].hex()}.{port[5:8].hex()}"


def kind_of(data: bytes) -> str | None:
    return _BY_TYPE.get(int.from_bytes(data[:1]) & 0x0F)


def decode(data: bytes) -> Message | None:
    """None for what is of another version or kind, or is not whole."""
    if len(data) < _BODY:
        return None
    first, version, _, domain, flags, correction, port, sequence, _, _ = _HEADER.unpack_from(data)
    kind = kind_of(data)
    if kind is None or version & 0x0F != _VERSION or len(data) < KINDS[kind][2] or correction == _OVERFLOW:
        return None
    seconds, nanoseconds = _STAMP.unpack_from(data, _HEADER.size)
    # No real clock has the top bit of its seconds set, and a simulated one may read less than zero.
    stamp = int.from_bytes(seconds, signed=True) * FEMTO + nanoseconds * NANOSECOND
    other = data[_BODY + _QUALITY.size :][:8] if kind == ANNOUNCE else data[_BODY : _BODY + 10]
    correction = correction * NANOSECOND // _SCALE
    two_step, is_gptp = bool(flags & _TWO_STEP), first >> 4 == _GPTP
    keeps_tai = kind == ANNOUNCE and flags & _PTP_TIMESCALE
    utc_offset = int.from_bytes(data[_BODY : _BODY + 2], signed=True) * FEMTO if keeps_tai else 0
    return Message(kind, port, sequence, stamp, correction, other, two_step, is_gptp, domain, utc_offset=utc_offset)


def encode(message: Message) -> bytes:
    """What a stamp has below a nanosecond goes into the correction."""
    code, control, length = KINDS[message.kind]
    nanoseconds, rest = divmod(message.stamp, NANOSECOND)
    correction = message.correction + correction_sign(message) * rest
    seconds, nanoseconds = divmod(nanoseconds, 10**9)
    body = _STAMP.pack((seconds % 2**48).to_bytes(6), nanoseconds) + _after_stamp(message)
    body = body.ljust(length - _HEADER.size, b"\0")
    header = _HEADER.pack(
        message.is_gptp << 4 | code,
        _VERSION,
        _HEADER.size + len(body),
        message.domain,
        _TWO_STEP * message.two_step,
        scaled if abs(scaled := (correction * _SCALE + NANOSECOND // 2) // NANOSECOND) < _OVERFLOW else _OVERFLOW,
        message.port,
        message.sequence % 2**16,
        control,
        round(math.log2(message.interval)) if message.interval else _NO_INTERVAL,
    )
    return header + body


def correction_sign(message: Message) -> int:
    """IEEE 1588 takes the correction off a stamp of reception. IEEE 802.1AS adds it to every stamp."""
    return -1 if message.kind == DELAY_RESP or (message.kind == PDELAY_RESP and not message.is_gptp) else 1


def _after_stamp(message: Message) -> bytes:
    if message.kind == ANNOUNCE:
        quality = _QUALITY.pack(0, message.priorities[0], *_USUAL_QUALITY, message.priorities[1])
        body = quality + message.other + struct.pack(">HB", message.steps % 2**16, _INTERNAL_OSCILLATOR)
        # Only the payloads of an election say which bridges lie between the grandmaster and the sender.
        path = message.path or b"".join(dict.fromkeys((message.other, message.port[:8]))) * message.is_gptp
        return body + (struct.pack(">HH", _PATH_TRACE, len(path)) + path) * (0 < len(path) <= _LONGEST_PATH)
    if message.kind == FOLLOW_UP and message.is_gptp:
        offset = round(max(-(2**31), min((message.rate_ratio - 1) * _RATE_SCALE, 2**31 - 1)))
        return _FOLLOW_UP_TLV + struct.pack(">i18x", offset)
    return message.other
