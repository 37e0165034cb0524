"""A scenario as a file in another folder, from which the files that it names are still found."""

import os
from pathlib import Path
from typing import Any

from scenarios.definition.keys import as_toml
from scenarios.definition.plugins import HOOKS, Origin
from scenarios.definition.scenario import Scenario, origin_of
from sim.utilities.settings import toml_text

_NAMING_FILES = {*HOOKS, "file", "firmware", "path"}


def scenario_text(scenario: Scenario, folder: Path) -> str:
    return toml_text(_moved(as_toml({"format": 1, **scenario.keys}), origin_of(scenario), folder.resolve(), False))


def _moved(value: Any, origin: Origin, folder: Path, names_files: bool) -> Any:
    if isinstance(value, dict):
        keys = {key: names_files or key.rpartition(".")[2].strip().lower() in _NAMING_FILES for key in value}
        return {key: _moved(entry, origin, folder, keys[key]) for key, entry in value.items()}
    if isinstance(value, list):
        return [_moved(entry, origin, folder, names_files) for entry in value]
    if not (names_files and isinstance(value, str)):
        return value
    source, _, name = value.rpartition(":")
    for file, rest in ((value, ""), (source, f":{name}"), (f"{source}.py", f":{name}")):
        if not Path(file).is_absolute() and os.path.isfile(found := origin.located(file)):
            return Path(os.path.relpath(found.resolve(), folder)).as_posix() + rest
    return value
