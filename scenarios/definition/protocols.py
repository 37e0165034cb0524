"""What a scenario's `protocol` may be, and which of its `options` each takes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from scenarios.definition.plugins import Origin
from scenarios.definition.setup import ONLINE
from sim import protocols
from sim.scripting.schedule import Schedule, read_schedule
from sim.utilities.errors import InputError, choices
from sim.utilities.settings import NonNegative, explain

BUILT_IN: dict[str, Callable[..., Any]] = {
    name.replace("_", "-"): getattr(protocols, name) for name in protocols.__all__
}
# These build a schedule, and get some of their arguments from the scenario itself.
PLANNERS = (protocols.two_way, protocols.atpl)
# A protocol whose work is to keep time is judged by that, unless the scenario names its methods.
_USUAL_METHODS: dict[Any, tuple[str, ...]] = {
    protocols.ptp: ("ml", ONLINE),
    **dict.fromkeys(
        (protocols.ftsp, protocols.pulse_sync, protocols.tpsn, protocols.gptp, protocols.glossy), (ONLINE,)
    ),
}
_SUPPLIED = ("tags", "duration", "order", "seed")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".parquet", ".mat", ".xlsx", ".xlsm", ".xls", ".ods")


def find_protocol(protocol: Any, origin: Origin) -> Any:
    """A built-in's function, the schedule in a file, or the user's own script."""
    if not isinstance(protocol, str):
        if not (callable(protocol) or isinstance(protocol, Mapping)):
            raise InputError(f"protocol: give a name, a schedule's file or a script, not {protocol!r}")
        return protocol
    name = protocol.strip().lower().replace("_", "-")
    if name in BUILT_IN:
        return BUILT_IN[name]
    if name.removesuffix(".gz").endswith(_TABLE_ENDINGS):
        return read_schedule(origin.located(protocol))
    raise InputError(
        f"protocol: unknown protocol {protocol!r}; {choices(name, BUILT_IN)} "
        "(or name a schedule's .csv file, or a script as file.py:function)"
    )


def usual_methods(protocol: Any) -> tuple[str, ...]:
    return _USUAL_METHODS.get(protocol, ("ml",)) if inspect.isfunction(protocol) else ("ml",)


def parameters(protocol: Any, offered: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a protocol takes, each with the type that it is checked against, if any."""
    if isinstance(protocol, Schedule):
        return {"jitter": NonNegative}
    if isinstance(protocol, Mapping):
        return dict.fromkeys(offered)
    listed = list(inspect.signature(protocol).parameters.values())[1:]
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in listed):
        return dict.fromkeys(offered)
    ours, supplied = protocol in BUILT_IN.values(), _SUPPLIED if protocol in PLANNERS else ()
    return {p.name: p.annotation if ours else None for p in listed if p.name not in supplied}


def checked_options(protocol: Any, offered: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the offered options that the protocol takes."""
    options = {}
    for name, kind in parameters(protocol, offered).items():
        if name in offered:
            try:
                adapter = TypeAdapter[Any](kind or Any, config=ConfigDict(allow_inf_nan=False))
                options[name] = adapter.validate_python(offered[name])
            except ValidationError as error:
                raise InputError(f"options.{name}: {explain(error)}") from None
    return options
