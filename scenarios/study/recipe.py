"""What it takes to repeat a study, and a fingerprint that tells one study from another."""

import hashlib
import inspect
import json
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from scenarios.definition.keys import label
from scenarios.definition.layout import Layout
from scenarios.definition.protocols import BUILT_IN
from scenarios.definition.scenario import Scenario, methods_of, variants_of
from scenarios.definition.setup import Optimise, Setup
from scenarios.study.workers import VERSION
from sim.scripting.schedule import Schedule
from sim.utilities.errors import InputError
from sim.utilities.settings import Settings, toml_text
from sim.world.topology import NodeSettings

# Keys that format 1 began without. They count only where stated, so that earlier studies keep their fingerprints.
_LATER_KEYS = {
    Setup: {"radio", "energy", "settle", "tolerance", "sample_interval", "explore", "clocks"},
    NodeSettings: {"mounted_on", "reply_time"},
    Layout: {"spacing"},
    Optimise: {"times"},
}


@dataclass(frozen=True)
class Recipe:
    """`scenario` is the keys as TOML, and `keys` names the swept ones. This is what `study.json` holds."""

    title: str
    keys: list[str]
    seed: int
    scenario: str
    version: str
    fingerprint: str
    format: int = 1

    @classmethod
    def of(cls, scenario: Scenario) -> "Recipe":
        variants = variants_of(scenario)
        setup = variants[0].setup
        text = toml_text(_as_toml({"format": 1, "seed": setup.seed, "trials": setup.trials, **scenario.keys}))
        digest = hashlib.sha256()
        for variant in variants:
            # The title changes no result. Which keys were stated is told by `stated`.
            keys = {key: value for key, value in _keys(variant.setup).items() if key not in ("title", "protocol")}
            keys["methods"] = list(methods_of(scenario).values())
            digest.update(json.dumps(_content([variant.values, keys, variant.protocol], 0)).encode())
        return cls(setup.title, list(variants[0].values), setup.seed, text, VERSION, digest.hexdigest())

    @property
    def stated(self) -> set[str]:
        """The dotted keys that were given. One that equals its default may still override a preset or the channel."""
        try:
            return set(_paths(tomllib.loads(self.scenario), "")) - {"title"}
        except (ValueError, TypeError):
            raise InputError("this is not a study's record") from None


def _paths(value: Any, above: str) -> Iterator[str]:
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from _paths(entry, f"{above}.{key.strip().lower()}" if above else key.strip().lower())
    elif isinstance(value, list) and any(isinstance(entry, dict | list) for entry in value):
        for number, entry in enumerate(value):
            yield from _paths(entry, f"{above}.{number}")
    else:
        yield above


def _keys(settings: Settings) -> dict[str, Any]:
    unstated = _LATER_KEYS.get(type(settings), set()) - settings.model_fields_set
    return {key: value for key, value in settings if key not in unstated}


def _as_toml(value: Any) -> Any:
    value = value.stated() if isinstance(value, Settings) else value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping) and not hasattr(value, "adj"):
        return {str(key): _as_toml(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_as_toml(entry) for entry in value]
    if inspect.isfunction(value):
        return f"{value.__module__}:{value.__qualname__}"
    return value if isinstance(value, str | int | float) else f"<{label(value)}>"


def _content(value: Any, depth: int) -> Any:
    """Plain data that changes when a value does. Code counts by the text of its file, and by what it closes over."""
    if value is None or isinstance(value, str | int | float) or depth > 12:
        return value if isinstance(value, str | int | float) else None
    if hasattr(value, "adj"):
        value = [value.is_directed(), list(value.nodes(data=True)), list(value.edges(data=True))]
    elif isinstance(value, Schedule):
        value = [value.slots, value.jitter]
    elif isinstance(value, partial):
        value = [value.func, value.args, value.keywords]
    elif inspect.ismethod(value):
        value = [value.__func__, value.__self__]
    elif inspect.isfunction(value):
        code = value.__code__
        if value in BUILT_IN.values():
            return value.__name__
        closed = [cell.cell_contents for cell in value.__closure__ or () if cell.cell_contents is not value]
        used = [entry for name in code.co_names if isinstance(entry := value.__globals__.get(name), int | float | str)]
        value = [value.__qualname__, _source(value), closed, used, value.__defaults__]
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _content(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_content(entry, depth + 1) for entry in value]
    if isinstance(value, Settings):
        return _content(_keys(value), depth)
    if callable(value) and not inspect.isclass(value) and hasattr(value, "__dict__"):
        return _content([type(value).__call__, vars(value)], depth + 1)
    return value if isinstance(value, str | int | float) else label(value)


def _source(function: Any) -> str:
    code = function.__code__
    text = code.co_code + repr([entry for entry in code.co_consts if isinstance(entry, int | float | str)]).encode()
    with suppress(OSError):
        text = Path(code.co_filename).read_bytes()
    return hashlib.sha256(text).hexdigest()
