"""A message's payload as JSON, for the log."""

import dataclasses
import json
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from sim.log.formats.capture.wpan import MAC_KEY
from sim.time import Instant
from sim.world.phy import MacFrame

# A payload that holds itself ends here.
_DEEPEST = 20


def payload_text(payload: Any) -> str | None:
    """Instants are decimal strings, bytes are hexadecimal, and what JSON has no form for is its `repr`."""
    return None if payload is None else json.dumps(_plain(payload, 0), separators=(",", ":"))


def _plain(value: Any, depth: int) -> Any:
    value = value.tolist() if hasattr(value, "tolist") and not isinstance(value, type) else value
    if isinstance(value, Instant | Decimal) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, MacFrame):
        return {MAC_KEY: value.hex()}
    if isinstance(value, bytes | bytearray):
        return value.hex()
    if depth > _DEEPEST:
        return "..."
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    return [_plain(entry, depth + 1) for entry in value] if isinstance(value, list | tuple) else repr(value)
