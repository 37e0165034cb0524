"""Users' own code, named in a scenario as `module:name` or `file.py:name`."""

import hashlib
import importlib
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from sim.utilities.errors import InputError, listing

_IMPORT_PATH = re.compile(r"(.+\.py|[^\W\d][\w.]*):[^\W\d][\w.]*")
_RUN_FROM_FILE = "_tickloc_"
HOOKS = {
    "protocol",
    "methods",
    "graph",
    "loss",
    "delay",
    "motion",
    "effects",
    "stamp_noise",
    "stamp_bias",
    "check",
    "order",
}


def _replace_code(value: Any, replace: Callable[[str], Any], key: str = "") -> Any:
    """Nested tables with each import path, at the keys that take one, put through `replace`."""
    if isinstance(value, Mapping):
        return {name: _replace_code(entry, replace, str(name)) for name, entry in value.items()}
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return [_replace_code(entry, replace, key) for entry in value]
    hook = key.rpartition(".")[2].strip().lower() in HOOKS
    return replace(value) if hook and isinstance(value, str) and _IMPORT_PATH.fullmatch(value) else value


@dataclass(frozen=True)
class Origin:
    """Where a scenario's keys came from: the folder beside which its files lie, and whether it may run code.

    `source` is the file or built-in name that it was loaded by, and `changes` are those made since.
    """

    folder: Path
    allow_code: bool = True
    source: str | None = None
    changes: tuple[tuple[str, Any], ...] = ()

    def located(self, name: str) -> Path:
        return self.folder / name if (self.folder / name).exists() else Path(name)

    def check_allowed(self, what: str, names: Iterable[object]) -> None:
        if not self.allow_code:
            raise InputError(
                f"this scenario runs {what} ({listing(dict.fromkeys(names))}); if you trust it, "
                "pass --allow-code (in Python, allow_code=True)"
            )

    def with_code(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The keys with what each import path names in its place."""
        named: list[str] = []
        _replace_code(keys, named.append)
        if named:
            self.check_allowed("Python code", named)
        return dict(_replace_code(keys, lambda path: _resolve(path, self)))


def _resolve(path: str, origin: Origin) -> Any:
    source, _, name = path.rpartition(":")
    for place in map(str, (origin.folder, Path.cwd())):
        if place not in sys.path:
            sys.path.append(place)
    try:
        if source.endswith(".py"):
            file = origin.located(source).resolve()
            module = _run_file(file, file.read_bytes())
        else:
            module = importlib.import_module(source)
        found = reduce(getattr, name.split("."), module)
    except Exception as error:
        raise InputError(f"cannot load {path}: {type(error).__name__}: {error}") from error
    if not (callable(found) or isinstance(found, Mapping) or hasattr(found, "adj")):
        raise InputError(f"{path} is not a function; name one")
    return found


@cache
def _run_file(file: Path, content: bytes) -> ModuleType:
    """Each version of a file runs once, and from its text, since cached bytecode can miss a quick edit."""
    module = ModuleType(f"{_RUN_FROM_FILE}{hashlib.sha256(bytes(file) + content).hexdigest()[:16]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    exec(compile(content, file, "exec"), vars(module))
    return module


def module_label(space: Mapping[str, Any]) -> str:
    """A name for the module with these globals that stays the same when its file is edited or moved."""
    name = str(space.get("__name__", "__main__"))
    return Path(space["__file__"]).stem if name.startswith(_RUN_FROM_FILE) else name
