"""Dotted keys such as `clock.white_fm`, as sweeps and `--set` write them."""

import csv
import inspect
import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sim.utilities.errors import InputError
from sim.utilities.settings import Settings

# Tables whose keys are names of nodes or layers, in which letter case matters.
_NAMED = {"nodes", "anchors", "asymmetry", "layers"}


def steps(key: str) -> list[str]:
    """The parts of a dotted key, in lower case except for names. A name with a dot goes in quotes."""
    parts = [part.strip() for part in next(csv.reader([key.replace("\n", " ").replace("\r", " ")], delimiter="."), [])]
    if not parts or "" in parts:
        raise InputError(f"{key!r} is not a key; write one such as sigma or clock.white_fm")
    for index, part in enumerate(parts):
        above = parts[max(index - 2, 0) : index]
        if not (above and (above[-1] in _NAMED or above[0] == "asymmetry")):
            parts[index] = part.lower()
    return parts


def dotted(parts: Sequence[str]) -> str:
    return ".".join(f'"{part}"' if "." in part else part for part in parts)


def assigned(table: Any, path: Sequence[str], value: Any, named: bool = False) -> Any:
    """A copy of nested tables with one value replaced. A number in the path picks an entry of a list."""
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(table, list | tuple) and step.isdecimal():
        if int(step) >= len(table):
            raise InputError(f"there is no entry {step} in a list of {len(table)}; entries count from 0")
        return [assigned(entry, rest, value) if index == int(step) else entry for index, entry in enumerate(table)]
    entries = table.stated() if isinstance(table, Settings) else dict(table) if isinstance(table, Mapping) else {}
    name = next((name for name in entries if (str(name) if named else str(name).lower()) == step), step)
    return {**entries, name: assigned(entries.get(name), rest, value, step in _NAMED)}


def flattened(sweep: Mapping[str, Any], above: Sequence[str] = ()) -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted dotted key as nested tables, which this undoes."""
    for key, values in sweep.items():
        path = [*above, *([str(key)] if above else steps(str(key)))]
        if isinstance(values, Mapping):
            yield from flattened(values, path)
        else:
            yield dotted(steps(dotted(path))), values


def parse_setting(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML, or else plain text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: write KEY=VALUE, such as sigma=1e-4")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        value = value.strip()
    if value.startswith("[") and value.endswith("]"):
        return key, [parse_setting(f"{key}={entry}")[1] for entry in value[1:-1].split(",")]
    return key, value


def column(values: Sequence[Any]) -> list[Any]:
    """A swept key's values as a table shows them: numbers or flags if they all are, and otherwise text."""
    kinds = {type(value) for value in values}
    if kinds in ({bool}, {int}) or kinds <= {str}:
        return list(values)
    if kinds <= {int, float}:
        return [float(value) for value in values]
    return [label(value) for value in values]


def label(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Settings):
        value = value.stated()
    if isinstance(value, Mapping | list | tuple | int | float):
        return json.dumps(value, default=label, ensure_ascii=False)
    return str(getattr(value, "__name__", None) or getattr(value, "name", None) or type(value).__name__)


def as_toml(value: Any) -> Any:
    """Code is given by its import path, and any other object by a label that cannot be read back."""
    value = value.stated() if isinstance(value, Settings) else value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping) and not hasattr(value, "adj"):
        return {str(key): as_toml(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [as_toml(entry) for entry in value]
    if inspect.isfunction(value):
        return f"{value.__module__}:{value.__qualname__}"
    return value if isinstance(value, str | int | float) else f"<{label(value)}>"
