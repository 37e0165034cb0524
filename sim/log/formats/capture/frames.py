"""The layers below PTP: Ethernet with VLAN tags, Linux's cooked captures, and UDP over IPv4 and IPv6."""

import hashlib
from typing import NamedTuple

from sim.log.formats.capture.containers import ETHERNET, INBOUND, OUTBOUND, Packet

PTP_TYPE = 0x88F7
# IEEE 802 keeps this EtherType for experiments.
EXPERIMENTAL_TYPE = 0x88B5
BROADCAST = b"\xff" * 6

_COOKED, _COOKED_2 = 113, 276
# For each link type, where its EtherType is and where its payload starts.
_LINKS = {ETHERNET: (12, 14), _COOKED: (14, 16), _COOKED_2: (0, 20)}
_RAW_IP = (101, 228, 229)
# Where a cooked capture says how the packet came, and the value for one that this host sent.
_PACKET_TYPE_AT, _SENT = {_COOKED: 1, _COOKED_2: 10}, 4
_VLAN_TYPES, _IPV4, _IPV6, _UDP = (0x8100, 0x88A8, 0x9100), 0x0800, 0x86DD, b"\x11"
_PTP_PORTS, _UDP_HEADER, _IPV6_HEADER = (319, 320), 8, 40
_SHORTEST_FRAME = 60


def address(name: str) -> bytes:
    """A locally administered MAC address, which a node has in every capture."""
    return b"\x12" + hashlib.sha256(name.encode()).digest()[:5]


def ethernet(to: bytes, sender: bytes, ether_type: int, payload: bytes) -> bytes:
    return (to + sender + ether_type.to_bytes(2) + payload).ljust(_SHORTEST_FRAME, b"\0")


def direction(packet: Packet, link: int) -> int:
    if packet.direction or (at := _PACKET_TYPE_AT.get(link)) is None:
        return packet.direction
    return OUTBOUND if packet.frame[at : at + 1] == bytes([_SENT]) else INBOUND


class Carried(NamedTuple):
    """A PTP message's bytes, and the IP or else MAC addresses that it went between, where the capture has them."""

    payload: bytes
    source: bytes = b""
    destination: bytes = b""


def ptp_payload(frame: bytes, link: int) -> Carried | None:
    if link in _RAW_IP:
        return _in_udp(frame)
    if link not in _LINKS:
        return None
    type_at, start = _LINKS[link]
    while (ether_type := int.from_bytes(frame[type_at : type_at + 2])) in _VLAN_TYPES:
        type_at, start = start + 2, start + 4
    if ether_type in (_IPV4, _IPV6):
        return _in_udp(frame[start:])
    if ether_type != PTP_TYPE:
        return None
    return Carried(frame[start:], frame[6:12], frame[:6]) if link == ETHERNET else Carried(frame[start:])


def _in_udp(ip: bytes) -> Carried | None:
    version, words = divmod(int.from_bytes(ip[:1]), 16)
    if version == 4:
        protocol, addresses, udp = ip[9:10], (ip[12:16], ip[16:20]), ip[4 * words :]
    else:
        protocol, addresses, udp = ip[6:7], (ip[8:24], ip[24:40]), ip[_IPV6_HEADER:]
    is_ptp = protocol == _UDP and int.from_bytes(udp[2:4]) in _PTP_PORTS
    return Carried(udp[_UDP_HEADER:], *addresses) if is_ptp else None
