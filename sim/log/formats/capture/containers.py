"""The pcap and pcapng file formats, as in the IETF's drafts of those names."""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError
from sim.utilities.sources import Source

ETHERNET = 1
INBOUND, OUTBOUND = 1, 2
NANO = 10**9

# A pcap file's first bytes give its byte order, and the steps of its times in a second.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\x4d\x3c\xb2\xa1": ("<", NANO),
    b"\xa1\xb2\x3c\x4d": (">", NANO),
}
_PCAP_HEADER, _RECORD_HEADER, _LONGEST_PACKET = 24, 16, 2**24
_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
_SECTION_MARK, _BYTE_ORDER = struct.pack("<I", _SECTION), 0x1A2B3C4D
_ORDERS = {struct.pack(f"{order}I", _BYTE_ORDER): order for order in "<>"}
# A block's type and length, and its length again.
_FRAMING = 12
_COMMENT, _APPLICATION, _NAME, _RESOLUTION, _OFFSET, _FLAGS = 1, 4, 2, 9, 14, 2
_LONGEST_OPTION, _END_OF_OPTIONS = 2**16 - 1, bytes(4)


class Interface(NamedTuple):
    """Its packets' times count in `steps` a second, from `offset` seconds. `place` is its number in its section."""

    name: str = ""
    link: int = ETHERNET
    steps: int = NANO
    offset: int = 0
    place: int = 0


class Packet(NamedTuple):
    """`time` is in femtoseconds, and `direction` is 0 where the file does not say. It `is_cut` by the snap length."""

    interface: int
    time: int
    frame: bytes
    direction: int = 0
    comment: bytes = b""
    is_cut: bool = False


def is_capture(source: Source) -> bool:
    head = source.head
    return head[:4] in _PCAP or (head[:4] == _SECTION_MARK and head[8:12] in _ORDERS)


class Capture:
    """The `packets` of a file, which number their `interfaces` through all its sections."""

    def __init__(self, source: Source) -> None:
        self._data, self._notes, self._at = source.read(), source.notes, 0
        self.interfaces: list[Interface] = []
        try:
            self.packets = list(self._pcap() if self._data[:4] in _PCAP else self._pcapng())
        except (struct.error, LookupError):
            raise self._damaged() from None

    def _damaged(self) -> InputError:
        return InputError(f"the capture is damaged at byte {self._at:,}; mend it with pcapfix, or capture again")

    def _holds(self, size: int) -> bool:
        """Whether so many more bytes follow."""
        if (left := len(self._data) - self._at) and left < size:
            self._notes.append("the capture ends within a packet, which was left out")
        return left >= size

    def _pcap(self) -> Iterator[Packet]:
        data, (order, steps) = self._data, _PCAP[self._data[:4]]
        self.interfaces.append(Interface(link=struct.unpack_from(f"{order}I", data, 20)[0] & 0xFFFF, steps=steps))
        self._at = _PCAP_HEADER
        while self._holds(_RECORD_HEADER):
            second, part, size, length = struct.unpack_from(f"{order}IIII", data, self._at)
            if size > _LONGEST_PACKET or part > steps:
                raise self._damaged()
            if not self._holds(_RECORD_HEADER + size):
                return
            self._at += _RECORD_HEADER + size
            yield Packet(
                0, second * FEMTO + part * (FEMTO // steps), data[self._at - size : self._at], is_cut=size < length
            )

    def _pcapng(self) -> Iterator[Packet]:
        data, order, first = self._data, "<", 0
        while self._holds(_FRAMING):
            at = self._at
            if data[at : at + 4] == _SECTION_MARK:
                order, first = _ORDERS[data[at + 8 : at + 12]], len(self.interfaces)
            kind, size = struct.unpack_from(f"{order}II", data, at)
            if not _FRAMING <= size <= _LONGEST_PACKET:
                raise self._damaged()
            if not self._holds(size):
                return
            if data[at + 4 : at + 8] != data[at + size - 4 : at + size]:
                raise self._damaged()
            body = data[at + 8 : at + size - 4]
            if kind == _INTERFACE:
                self.interfaces.append(_interface(body, order)._replace(place=len(self.interfaces) - first))
            elif kind == _PACKET:
                yield self._packet(body, order, first)
            self._at += size

    def _packet(self, body: bytes, order: str, first: int) -> Packet:
        number, high, low, size, length = struct.unpack_from(f"{order}5I", body)
        interface, options = self.interfaces[first + number], _options(body[20 + size + -size % 4 :], order)
        count = high << 32 | low
        # A simulated clock may read less than zero. Only a real one that counts in finer steps reaches the top bit.
        if count >= 2**63 and interface.steps <= NANO:
            count -= 2**64
        time = count * FEMTO // interface.steps + interface.offset * FEMTO
        direction = struct.unpack(f"{order}I", options.get(_FLAGS, bytes(4)))[0] & 3
        return Packet(first + number, time, body[20 : 20 + size], direction, options.get(_COMMENT, b""), size < length)


def _interface(body: bytes, order: str) -> Interface:
    options = _options(body[8:], order)
    resolution = options.get(_RESOLUTION, b"\x06")[0]
    return Interface(
        options.get(_NAME, b"").decode(errors="replace"),
        struct.unpack_from(f"{order}H", body)[0],
        2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution,
        struct.unpack(f"{order}q", options.get(_OFFSET, bytes(8)))[0],
    )


def _options(data: bytes, order: str) -> dict[int, bytes]:
    options: dict[int, bytes] = {}
    at = 0
    while at + 4 <= len(data):
        code, size = struct.unpack_from(f"{order}HH", data, at)
        options.setdefault(code, data[at + 4 : at + 4 + size])
        at += 4 + size + -size % 4
    return options


def pcapng_start(comment: str, links: Sequence[tuple[str, int]]) -> bytes:
    """With an interface of each name and link type, which counts in nanoseconds."""
    about = {_COMMENT: comment.encode(), _APPLICATION: b"tickloc"}
    section = struct.pack("<IHHq", _BYTE_ORDER, 1, 0, -1)
    interfaces = (
        _block(_INTERFACE, struct.pack("<HHI", link, 0, 0), {_NAME: name.encode(), _RESOLUTION: b"\x09"})
        for name, link in links
    )
    return _block(_SECTION, section, about) + b"".join(interfaces)


def pcapng_packet(packet: Packet) -> bytes:
    count = packet.time * NANO // FEMTO % 2**64
    header = struct.pack("<5I", packet.interface, *divmod(count, 2**32), len(packet.frame), len(packet.frame))
    options = {_COMMENT: packet.comment, _FLAGS: struct.pack("<I", packet.direction)}
    return _block(_PACKET, header + _padded(packet.frame), options)


def _block(kind: int, body: bytes, options: dict[int, bytes]) -> bytes:
    if max(map(len, options.values())) > _LONGEST_OPTION:
        raise InputError("a row is longer than the 64 KiB of a packet's comment; leave out its longest column")
    body += b"".join(struct.pack("<HH", code, len(value)) + _padded(value) for code, value in options.items())
    body += _END_OF_OPTIONS
    size = struct.pack("<I", len(body) + _FRAMING)
    return struct.pack("<I", kind) + size + body + size


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
