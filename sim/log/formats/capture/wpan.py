"""IEEE 802.15.4 frames in a capture."""

import binascii
import re
from collections.abc import Mapping

# The link type whose frames end in their checksum.
LINK = 195
# A payload that is a MAC frame is logged as a table with this one key.
MAC_KEY = "ieee802154"
_MARKED, _BYTES = (re.compile(form % r'"((?:[0-9a-f]{2})*)"') for form in (rf'\{{"{MAC_KEY}": ?%s\}}', "%s"))
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def checksum(frame: bytes) -> bytes:
    """The frame check sequence: the ITU-T CRC of 16 bits, over bytes that are sent lowest bit first."""
    return binascii.crc_hqx(frame.translate(_MIRRORED), 0).to_bytes(2).translate(_MIRRORED)


def frames_of(payloads: Mapping[str, str]) -> dict[str, bytes]:
    """By message. Where some payloads are MAC frames, the plain bytes that scripts sent among them are too."""
    if not any(map(_MARKED.fullmatch, payloads.values())):
        return {}
    found = {id_: _MARKED.fullmatch(text) or _BYTES.fullmatch(text) for id_, text in payloads.items()}
    bodies = {id_: bytes.fromhex(match[1]) for id_, match in found.items() if match}
    return {id_: body + checksum(body) for id_, body in bodies.items()}
