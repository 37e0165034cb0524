"""PTP captures, written out byte by byte from the standards, and what Wireshark makes of a capture."""

import io
import struct
import subprocess
from fractions import Fraction

import pandas as pd

from tests.helpers import program

MASTER, SLAVE, BRIDGE, OTHER = (bytes([n, 0, 0, 0xFF, 0xFE, 0, 0, n, 0, 1]) for n in (2, 4, 6, 8))
TYPES = {"sync": 0, "delay_req": 1, "pdelay_req": 2, "pdelay_resp": 3, "follow_up": 8, "delay_resp": 9, "pdelay_fu": 10}
START = 1_800_000_000


def tshark(*arguments):
    return subprocess.run([program("tshark"), *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def dissected(path, *fields):
    """A row for each packet, with each field as text."""
    text = tshark("-r", path, "-T", "fields", *(word for field in fields for word in ("-e", field)))
    return pd.read_csv(io.StringIO(text), sep="\t", names=fields, dtype=str, quoting=3, skip_blank_lines=False)


def message(kind, port, sequence, stamp=0, correction=0, asker=b"", two_step=False, gptp=False):
    """Times are in nanoseconds."""
    body = (
        (stamp // 10**9).to_bytes(6) + (stamp % 10**9).to_bytes(4) + asker.ljust(10 * kind.startswith("pdelay"), b"\0")
    )
    head = struct.pack(">BBHBBH", 16 * gptp + TYPES[kind], 2, 34 + len(body), 0, 0, 0x200 * two_step)
    return (
        head
        + struct.pack(">q4x", round(correction * 2**16))
        + port
        + struct.pack(">HBb", sequence % 2**16, 0, 0)
        + body
    )


def wrapped(ptp, carrier):
    udp = struct.pack(">HHHH", 319, 319 if ptp[0] & 8 == 0 else 320, 8 + len(ptp), 0) + ptp
    ip4 = struct.pack(">BBHIBBH8x", 0x45, 0, 20 + len(udp), 0, 1, 17, 0) + udp
    ip6 = struct.pack(">IHBB32x", 6 << 28, len(udp), 17, 1) + udp
    return {
        "ethernet": (1, bytes(12) + b"\x88\xf7" + ptp),
        "vlan": (1, bytes(12) + b"\x81\x00\x00\x05\x88\xf7" + ptp),
        "udp4": (1, bytes(12) + b"\x08\x00" + ip4),
        "udp6": (1, bytes(12) + b"\x86\xdd" + ip6),
        "raw": (101, ip4),
    }[carrier]


def pcap(packets, carrier="ethernet", order="<"):
    """From each message's time in nanoseconds, and its bytes."""
    records = b""
    for time, ptp in packets:
        link, frame = wrapped(ptp, carrier)
        records += struct.pack(f"{order}IIII", *divmod(time, 10**9), len(frame), len(frame)) + frame
    return struct.pack(f"{order}IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, link) + records


def clock(offset, ppm):
    """Nanoseconds on a clock, from true ones since the start."""
    return lambda time: START * 10**9 + offset + round(time * (1 + Fraction(ppm, 10**6)))


master, slave, bridge = clock(0, 0), clock(1_234_567, 40), clock(-5 * 10**17, -70)
DELAY, PERIOD = 500, 125_000_000


def end_to_end(two_step=True, slaves=(SLAVE,), first=65_530):
    """A slave behind a transparent clock, which holds each message for another time. The sequence numbers wrap."""
    packets = []
    for number in range(24):
        sent, held, sequence = number * PERIOD, 10_000 + 7_919 * (number % 5), first + number
        heard, asked = slave(sent + DELAY + held), sent + PERIOD // 2
        if two_step:
            both = [(heard, message("sync", MASTER, sequence, 0, 4_000, two_step=True))]
            both += [(heard + 9, message("follow_up", MASTER, sequence, master(sent), held - 4_000))]
            packets += both[:: 1 if number % 4 else -1]
        else:
            packets += [(heard, message("sync", MASTER, sequence, master(sent), held))]
        for port in slaves:
            answer = message("delay_resp", MASTER, sequence, master(asked + DELAY + 2 * held), 2 * held, port)
            packets += [(slave(asked), message("delay_req", port, sequence)), (slave(asked + 10**6), answer)]
    return packets


def behind_a_bridge(gptp=True, two_step=True):
    """The Syncs carry the grandmaster's time, and the bridge answers Pdelay_Req on its own clock."""
    packets, source = [], BRIDGE if gptp else MASTER
    for number in range(40):
        sent, held = number * PERIOD, 3_000_000 + 7_919 * (number % 5)
        heard = slave(sent + held + DELAY)
        packets += [(heard, message("sync", source, number, two_step=True, gptp=gptp))]
        packets += [(heard + 9, message("follow_up", source, number, master(sent), held, gptp=gptp))]
        if number % 4 == 1:
            asked, turn = sent + PERIOD // 2, 100_000
            came, left, back = bridge(asked + DELAY), bridge(asked + DELAY + turn), slave(asked + 2 * DELAY + turn)
            packets += [(slave(asked), message("pdelay_req", SLAVE, number, gptp=gptp))]
            if two_step:
                packets += [(back, message("pdelay_resp", BRIDGE, number, came, 0, SLAVE, True, gptp))]
                packets += [(back + 9, message("pdelay_fu", BRIDGE, number, left, 0, SLAVE, gptp=gptp))]
            else:
                packets += [(back, message("pdelay_resp", BRIDGE, number, 0, left - came, SLAVE))]
    return packets
