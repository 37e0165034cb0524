"""A package's public names, each imported on first use, so that a program loads only what it needs."""

from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def on_first_use(
    package: dict[str, Any], homes: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for the package with these globals. `homes` lists the names that each module has."""
    own = package["__name__"]
    modules = {name: f"{own}.{module}" for module, names in homes.items() for name in names.split()}

    def find(name: str) -> Any:
        if name in modules:
            package[name] = getattr(import_module(modules[name]), name)
        elif name.isidentifier() and not name.startswith("_") and find_spec(f"{own}.{name}"):
            package[name] = import_module(f"{own}.{name}")
        else:
            raise AttributeError(f"module {own!r} has no attribute {name!r}")
        return package[name]

    return find, lambda: sorted({*package["__all__"], *(name for name in package if name.startswith("__"))})
