"""The line that repeats one run of a scenario."""

import json
import shlex
from collections.abc import Mapping
from typing import Any

from scenarios.definition.keys import label
from scenarios.definition.plugins import Origin


def repeat_line(origin: Origin, swept: Mapping[str, Any], trial: int, faults: object = None) -> str:
    """A command if the scenario came from a file and its changes can be typed, and otherwise Python.

    `swept` holds the variant's values. `faults` is the path of their file, or else the faults themselves.
    """
    changes = {key: value for key, value in (*origin.changes, *swept.items()) if key != "trials"}
    settings = {key: _typed(value) for key, value in changes.items()}
    if origin.source is None or None in settings.values() or isinstance(faults, list):
        values = ", ".join(
            f"{key!r}: {label(value) if callable(value) else repr(value)}" for key, value in swept.items()
        )
        arguments = f"trial={trial}" + f", faults={faults!r}" * (faults is not None)
        return f"scenario{f'.changed({{{values}}})' * bool(swept)}.simulate({arguments})"
    words = ["tickloc", "simulate", origin.source, *["--faults", str(faults)] * (faults is not None)]
    words += ["--trial", str(trial)] * bool(trial)
    words += [word for key, text in settings.items() for word in ("--set", f"{key}={text}")]
    return shlex.join(words + ["--allow-code"] * origin.allow_code)


def _typed(value: Any) -> str | None:
    """A value as TOML on one line, or None if it has no such form."""
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, int | float):
        return str(value)
    if not isinstance(value, Mapping | list | tuple):
        return None
    parts = [_typed(entry) for entry in (value.values() if isinstance(value, Mapping) else value)]
    if None in parts:
        return None
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_typed(str(key))} = {part}" for key, part in zip(value, parts, strict=True)) + "}"
    return f"[{', '.join(map(str, parts))}]"
