"""The fingerprint that a record without `inputs` has. It serves only to recognise such a study, and must not change."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from scenarios.definition.keys import label
from scenarios.definition.layout import Layout
from scenarios.definition.protocols import BUILT_IN
from scenarios.definition.scenario import Scenario, methods_of, variants_of
from scenarios.definition.setup import Explore, Optimise, Setup
from sim.clocks.settings import Clock
from sim.scripting.schedule import Schedule
from sim.utilities.settings import Settings
from sim.world.channel import Channel
from sim.world.motion import Motion
from sim.world.radio import Radio
from sim.world.topology import NodeSettings

# Keys that were added to a table after it was released. They count only where stated.
_LATER_KEYS = {
    Setup: {"radio", "energy", "settle", "tolerance", "sample_interval", "explore", "clocks", "events", "churn"}
    | {"walls", "floor_plan", "plan"},
    NodeSettings: {"mounted_on", "reply_time", "latency", "channel", "lies", "sensors", "fixes"},
    Clock: {"counter_modulus"},
    Channel: {"preamble", "acquisition", "phy", "size", "late", "rate_sigma"},
    Radio: {"constructive"},
    Layout: {"spacing", "walk"},
    Motion: {"walk"},
    Optimise: {"times"},
    Explore: {"late", "off", "partition", "pause", "step", "nodes", "clock", "recover"},
}


def earlier_fingerprint(scenario: Scenario, trials: int) -> str:
    """As if the scenario asked for so many trials."""
    digest = hashlib.sha256()
    for variant in variants_of(scenario):
        keys = {key: value for key, value in _keys(variant.setup).items() if key not in ("title", "protocol")}
        keys |= {"methods": list(methods_of(scenario).values()), "trials": trials}
        digest.update(json.dumps(_content([variant.values, keys, variant.protocol], 0)).encode())
    return digest.hexdigest()


def _keys(settings: Settings) -> dict[str, Any]:
    unstated = _LATER_KEYS.get(type(settings), set()) - settings.model_fields_set
    return {key: value for key, value in settings if key not in unstated}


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
