"""Digests of values, and of all the user's code and values that they can reach."""

import hashlib
import os
import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from scenarios.definition.plugins import module_label
from scenarios.study.identity import bytecode
from scenarios.study.identity.libraries import library_of
from sim.firmware.script import Firmware
from sim.scripting.schedule import Schedule
from sim.utilities.folders import file_digest
from sim.utilities.settings import Settings

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis), type(NotImplemented))
_FILES, _ENVIRONMENT, _BY_NAME = "uses files or other programs", "reads the environment", "finds code by name"
# Code that uses one of these names may depend on something that cannot be followed.
_OUTSIDE = {
    **dict.fromkeys(("open", "load", "loadtxt", "genfromtxt", "fromfile", "loadmat", "memmap", "input"), _FILES),
    **dict.fromkeys(("exists", "glob", "iterdir", "listdir", "connect", "urlopen", "subprocess", "popen"), _FILES),
    "Firmware": _FILES,
    **dict.fromkeys(("environ", "getenv", "argv"), _ENVIRONMENT),
    **dict.fromkeys(("eval", "exec", "globals", "__import__", "import_module", "modules", "get_ipython"), _BY_NAME),
}
# Python's own notes on a class or a module, some of which appear only as it is used.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__", "__annotations__"),
    *("_abc_impl", "__builtins__", "__cached__", "__file__", "__loader__", "__name__", "__package__", "__path__"),
    *("__spec__", "__warningregistry__"),
}
_SHARED_GENERATORS = (random.random.__self__, np.random.normal.__self__)  # type: ignore[attr-defined]
# The flag Py_TPFLAGS_IMMUTABLETYPE.
_WRITTEN_IN_C = 1 << 8
_DIGITS = 16
_LONGEST_PATH = 1000


class Reach:
    """`inputs` has a digest for each value that is added, and for each global name, file and environment variable that
    its code uses. `doubts` says where the code may depend on more than that.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.inputs: dict[str, str] = {}
        self.doubts: list[str] = []
        self.has_code = False
        # The objects are kept, so that no other takes their `id`.
        self._seen: dict[int, tuple[Any, str]] = {}
        self._globals: set[tuple[int, str]] = set()
        self._waiting = list(values.items())
        self._texts: set[str] = set()
        self._outside: set[str] = set()
        self._name = ""
        # Following one name adds others to the end of the list.
        for name, value in self._waiting:
            self._add(name, value)
        self._add_outside()

    def _add(self, name: str, value: Any) -> None:
        self._name = name
        # Two namespaces can have one name.
        while name in self.inputs:
            name += "'"
        try:
            self.inputs[name] = _hashed(self._digest(value))
        except RecursionError:
            self._doubt("is nested too deeply to compare")

    def _add_outside(self) -> None:
        """Any text may be the name of a file or of a variable. An empty one is as good as none."""
        for text in sorted(self._texts):
            if _ENVIRONMENT in self._outside and text.isidentifier() and os.environ.get(text):
                self.inputs[f"${text}"] = _hashed(os.environ[text])
            with suppress(OSError, ValueError):
                if _FILES in self._outside and Path(text).is_file() and Path(text).stat().st_size:
                    self.inputs[f"the file {text}"] = file_digest(Path(text))[:_DIGITS]

    def _doubt(self, reason: str) -> None:
        if (doubt := f"{self._name} {reason}") not in self.doubts:
            self.doubts.append(doubt)

    def _digest(self, value: Any) -> str:
        if type(value) in _PLAIN:
            if isinstance(value, str) and len(value) < _LONGEST_PATH:
                self._texts.add(value)
            return hex(value) if type(value) is int else repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            parts = [self._digest(part) for part in self._parts(value)]
            self._seen[id(value)] = value, _hashed(",".join(parts))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[Any]:
        """What a value consists of."""
        kind = type(value)
        if kind in (list, tuple):
            yield from (kind.__name__, *value)
        elif kind in (dict, MappingProxyType):
            yield from ("dict", *value, *value.values())
        elif isinstance(value, set | frozenset):
            yield from (kind, *sorted(map(self._digest, value)))
        elif kind is CodeType:
            yield from bytecode.behaviour(value)
        elif kind is CellType:
            with suppress(ValueError):
                yield value.cell_contents
        elif kind is FunctionType:
            yield from self._function(value)
        elif isinstance(value, type):
            yield from self._class(value)
        elif isinstance(value, ModuleType):
            yield from self._module(value)
        elif any(getattr(value, "__self__", None) is own for own in _SHARED_GENERATORS):
            self._doubt("draws from a random generator that the whole process shares")
        elif kind is MethodType:
            yield from (value.__func__, value.__self__)
        elif kind is BuiltinFunctionType:
            yield from (value.__qualname__, value.__self__)
        else:
            yield from (kind, *self._state(value))

    def _state(self, value: Any) -> tuple[Any, ...]:
        """What an instance holds. For most, that is what a pickle would keep."""
        if isinstance(value, Firmware):
            # It counts by its bytes, wherever it lies.
            self._waiting.append((f"the program {value.name}", digest := file_digest(value.path)))
            return digest, {key: entry for key, entry in value.stated().items() if key not in ("path", "patience")}
        if isinstance(value, Settings):
            return ({key: entry for key, entry in value if key in value.model_fields_set},)
        if isinstance(value, Schedule):
            return list(map(tuple, value.slots)), value.jitter
        if isinstance(value, np.ndarray) and type(value) in (np.ndarray, np.memmap):
            content = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
            return str(value.dtype), value.shape, content
        if isinstance(value, PurePath):
            return (str(value),)
        if isinstance(value, property):
            return value.fget, value.fset, value.fdel
        if isinstance(value, cached_property):
            return (value.func,)
        if value is os.environ:
            return ()
        try:
            if hasattr(type(value), "adj"):
                return value.graph, list(value.nodes(data=True)), list(value.edges(data=True))
            if isinstance(value, staticmethod | classmethod) or _is_library_wrapper(value):
                return (value.__wrapped__,)
            reduced = value.__reduce_ex__(4)
            if isinstance(reduced, str):
                return (reduced,)
            return tuple(list(part) if place in (3, 4) and part else part for place, part in enumerate(reduced))
        except RecursionError:
            raise
        except Exception:
            self._doubt(f"holds a {type(value).__name__}, whose state cannot be read")
            return ()

    def _function(self, function: FunctionType) -> Iterator[Any]:
        space = function.__globals__
        if library := _library(space):
            # A library's decorator closes over the user's function.
            is_nested = "<locals>" in function.__code__.co_qualname
            yield from (library, function.__qualname__, function.__closure__ if is_nested else None)
            return
        self.has_code = True
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        yield from (function.__closure__, vars(function))
        for code in bytecode.with_nested(function.__code__):
            for names in bytecode.global_names(code):
                self._follow(space, names)
            for statement in bytecode.imports(code):
                yield _imported(statement, space)
            self._check_outside(code, space)

    def _follow(self, space: dict[str, Any], names: list[str]) -> None:
        """Give a global name an entry. Of a module, only the attribute that is used counts."""
        name, *attributes = names
        if name not in space:
            return
        value = space[name]
        while isinstance(value, ModuleType) and attributes and _has(value, attributes[0]):
            space, name = vars(value), attributes.pop(0)
            value = getattr(value, name)
        if (id(space), name) not in self._globals:
            self._globals.add((id(space), name))
            module = module_label(space)
            self._waiting.append((name if module == "__main__" else f"{module}.{name}", value))

    def _check_outside(self, code: CodeType, space: dict[str, Any]) -> None:
        for name in code.co_names:
            if reason := _FILES if name.startswith("read_") and name not in space else _OUTSIDE.get(name):
                self._outside.add(reason)
                self._doubt(f"{reason} ({name})")
            if reason == _BY_NAME:
                for text in filter(lambda constant: isinstance(constant, str), code.co_consts):
                    self._follow(space, [text])

    def _class(self, kind: type) -> Iterator[Any]:
        yield kind.__qualname__
        module = sys.modules.get(kind.__module__) if isinstance(kind.__module__, str) else None
        if module and (library := _library(vars(module))) and not _has_users_method(kind, module):
            yield library
        elif kind.__flags__ & _WRITTEN_IN_C:
            yield module if hasattr(module, "__file__") else None
        else:
            self.has_code = True
            yield from (type(kind), kind.__bases__, _members(kind))

    def _module(self, module: ModuleType) -> Iterator[Any]:
        file = vars(module).get("__file__") or ""
        if library := _library(vars(module)):
            if module in (random, np.random):
                self._doubt("may draw from a random generator that the whole process shares")
            yield from (library, module.__name__)
        elif file.endswith(tuple(EXTENSION_SUFFIXES)):
            yield file_digest(Path(file))
        else:
            for name in sorted(_members(module)):
                self._follow(vars(module), [name])
            yield module_label(vars(module))


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:_DIGITS]


def _library(space: Mapping[str, Any]) -> str | None:
    name = str(space.get("__name__"))
    # A kernel or a test runner may lend its own file to the user's `__main__`.
    return None if name == "__main__" else library_of(name, space.get("__file__"))


def _members(owner: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(owner).items() if name not in _BOOKKEEPING}


def _has(module: ModuleType, name: str) -> bool:
    with suppress(Exception):
        return hasattr(module, name)
    return False


def _has_users_method(kind: type, module: ModuleType) -> bool:
    """A class that was made by `exec` or by a library's factory names a module that it is not in."""
    return vars(module).get(kind.__qualname__.partition(".")[0]) is None and any(
        isinstance(member, FunctionType) and not _library(member.__globals__) for member in vars(kind).values()
    )


def _is_library_wrapper(value: Any) -> bool:
    """A cache or a compiler around a function. What else it holds comes from using it."""
    module = sys.modules.get(type(value).__module__)
    return "__wrapped__" in getattr(value, "__dict__", ()) and bool(module and _library(vars(module)))


def _imported(statement: bytecode.Import, space: dict[str, Any]) -> Any:
    """What an import inside a function gives, or the kind of error that it raises."""
    try:
        module = __import__(statement.module, space, None, statement.names, statement.level)
        return [getattr(module, name) for name in statement.names] if statement.names else module
    except Exception as error:
        return type(error).__name__
