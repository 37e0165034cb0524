"""A package's public names, each imported on first use, so that a program loads only what it needs.

They are listed once, as the imports of the package's `__init__.pyi`, where type checkers and editors read them too.
"""

import ast
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any


def on_first_use(package: dict[str, Any]) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """`__getattr__`, `__dir__` and `__all__` for the package with these globals."""
    here = package["__name__"]
    stub = ast.parse(Path(package["__file__"]).with_suffix(".pyi").read_text(encoding="utf-8"))
    imports = (line for line in stub.body if isinstance(line, ast.ImportFrom))
    homes = {alias.name: str(line.module) for line in imports for alias in line.names}

    def find(name: str) -> Any:
        if homes.get(name, here) != here:
            package[name] = getattr(import_module(homes[name]), name)
        elif name.isidentifier() and not name.startswith("_") and find_spec(f"{here}.{name}"):
            package[name] = import_module(f"{here}.{name}")
        else:
            raise AttributeError(f"module {here!r} has no attribute {name!r}")
        return package[name]

    return find, lambda: sorted({*homes, *(name for name in package if name.startswith("__"))}), sorted(homes)
