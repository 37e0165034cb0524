import struct
import subprocess

import numpy as np
import pytest

from sim.firmware.chips.mac import Filter, header_of, kind_of, passes
from sim.log.formats.capture.wpan import checksum
from tests.helpers import program

EUI = "0102030405060708"
RULES = Filter(0b1111, False, bytes.fromhex("cade"), bytes.fromhex("0200"), bytes.fromhex(EUI))


@pytest.mark.parametrize(
    ("frame", "changes", "is_passed"),
    [
        ("4188 00 cade 0200 0100", {}, True),
        ("4188 00 cade ffff 0100", {}, True),
        ("4188 00 ffff 0200 0100", {}, True),
        (f"418c 00 cade {EUI} 0100", {}, True),
        ("4188 00 cade 0300 0100", {}, False),
        ("4188 00 cadf 0200 0100", {}, False),
        ("418c 00 cade 0102030405060709 0100", {}, False),
        ("4188 00 cade 0200 01", {}, False),
        ("4184 00 cade 0200 0100", {}, False),
        ("4188 00 cade 0200 0100", {"types": 0b1101}, False),
        ("0200 00", {}, True),
        ("0080 00 cade 0100", {}, True),
        ("0080 00 cadf 0100", {}, False),
        ("0080 00 cadf 0100", {"pan": b"\xff\xff"}, True),
        ("0180 00 cade 0100", {}, False),
        ("0180 00 cade 0100", {"is_coordinator": True}, True),
        (f"c5 00 {EUI}", {}, False),
        (f"c5 00 {EUI}", {"types": 1 << 5}, True),
        ("", {}, False),
    ],
)
def test_the_standards_rules_for_filtering(frame, changes, is_passed):
    assert passes(bytes.fromhex(frame), RULES._replace(**changes)) == is_passed


def test_a_frame_is_named_by_its_function_code_or_else_its_type():
    frames = ("4188 00 cade 0200 0100 21", "4188 00 cade 0200 0100 22", "4188 00 cade 0200 0100", "0200 21")
    assert [kind_of(bytes.fromhex(own), {0x21: "poll"}) for own in frames] == ["poll", "data", "data", "ack"]


@pytest.mark.slow
def test_wireshark_finds_the_same_checksums_and_headers(tmp_path):
    rng = np.random.default_rng(0)
    controls = [bytes((1 | one_pan, to << 2 | 0x10 | by << 6)) for to in (2, 3) for by in (2, 3) for one_pan in (0, 64)]
    frames = [control + rng.bytes(21) + b"\x3f" * 9 for control in (*controls, b"\x01\x18", b"\x01\x90")]
    records = [struct.pack("<4I", 0, 0, *[len(own) + 2] * 2) + own + checksum(own) for own in frames]
    (path := tmp_path / "a.pcap").write_bytes(
        struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 999, 195) + b"".join(records)
    )
    command = [program("tshark"), "-r", path, "-T", "fields", "-e", "wpan.fcs_ok", "-e", "data.len"]
    others = [f"--disable-protocol={own}" for own in ("zbee_nwk", "zbee_nwk_gp", "6lowpan", "lwm")]
    rows = subprocess.run([*command, *others], capture_output=True, text=True, check=True).stdout.splitlines()
    assert [row.replace("True", "1") for row in rows] == [f"1\t{len(own) - header_of(own).size}" for own in frames]
