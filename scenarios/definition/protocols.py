"""What a scenario's `protocol` may be, and which of its `options` each takes."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from scenarios.definition.plugins import Origin
from scenarios.definition.setup import ONLINE
from sim import protocols
from sim.firmware.script import Firmware
from sim.scripting.schedule import Schedule, read_schedule
from sim.utilities.errors import InputError, choices
from sim.utilities.files import naming
from sim.utilities.settings import NonNegative, explain, lower

BUILT_IN: dict[str, Callable[..., Any]] = {name.replace("_", "-"): script for name, script in protocols.BY_NAME.items()}
# These build a schedule, and get some of their arguments from the scenario itself.
PLANNERS = (protocols.two_way, protocols.atpl)
# A protocol whose work is to keep time is judged by that, unless the scenario names its methods.
_USUAL_METHODS: dict[Any, tuple[str, ...]] = {
    protocols.ptp: ("ml", ONLINE),
    **dict.fromkeys(
        (protocols.ftsp, protocols.pulse_sync, protocols.tpsn, protocols.gptp, protocols.glossy, protocols.gtsp),
        (ONLINE,),
    ),
}
_FIRMWARE = "firmware"
_SUPPLIED = ("tags", "duration", "order", "seed")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".parquet", ".mat", ".xlsx", ".xlsm", ".xls", ".ods")


def find_protocol(protocol: Any, origin: Origin) -> Any:
    """A built-in's function, the schedule in a file, or the user's own script; firmware; or a table of such scripts."""
    if isinstance(protocol, Mapping):
        with naming("protocol"):
            return _scripts(protocol, origin)
    if not isinstance(protocol, str):
        if not callable(protocol):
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


def _scripts(table: Mapping[Any, Any], origin: Origin) -> Any:
    if _names_firmware(table):
        return _firmware(table, origin)
    scripts = {}
    for name, given in table.items():
        with naming(str(name)):
            is_several = isinstance(given, list | tuple)
            scripts[name] = [_script(own, origin) for own in given] if is_several else _script(given, origin)
    return scripts


def _script(given: Any, origin: Origin) -> Any:
    if _names_firmware(given):
        return _firmware(given, origin)
    script = origin.with_code({"protocol": given})["protocol"] if isinstance(given, str) else given
    if isinstance(script, str):
        script = BUILT_IN.get(script.strip().lower().replace("_", "-"))
    if not callable(script) or script in PLANNERS:
        raise InputError(
            f'{given!r} is no script; name a built-in one, or file.py:function, or write {{ firmware = "program" }}'
        )
    return script


def _names_firmware(table: Any) -> bool:
    return isinstance(table, Mapping) and any(
        lower(key) == _FIRMWARE and isinstance(value, str | os.PathLike) for key, value in table.items()
    )


def _firmware(table: Mapping[str, Any], origin: Origin) -> Firmware:
    keys = {str(key): value for key, value in table.items() if lower(key) != _FIRMWARE}
    path, *others = (value for key, value in table.items() if lower(key) in (_FIRMWARE, "path"))
    if others:
        raise InputError("the program is named twice; keep one key, firmware")
    origin.check_allowed("a program", [path])
    # A program that is missing is sought beside the scenario.
    return Firmware(found if (found := origin.located(path)).exists() else origin.folder / path, **keys)


def usual_methods(protocol: Any) -> tuple[str, ...]:
    return _USUAL_METHODS.get(protocol, ("ml",)) if inspect.isfunction(protocol) else ("ml",)


def parameters(protocol: Any, offered: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a protocol takes, each with the type that it is checked against, if any."""
    if isinstance(protocol, Schedule):
        return {"jitter": NonNegative}
    scripts = list(protocol.values()) if isinstance(protocol, Mapping) else [protocol]
    if scripts and all(isinstance(script, Firmware) for script in scripts):
        return dict.fromkeys(name for name in offered if any(script.reads_option(name) for script in scripts))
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
