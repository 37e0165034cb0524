"""Module paths that released protocols and examples import, and that scripts copied from those still use."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "sim.events": "sim.engine.events",
    "sim.log.errors": "sim.log.base.errors",
    "sim.mailbox": "sim.engine.mailbox",
    "sim.node": "sim.scripting.node",
    "sim.schedule": "sim.scripting.schedule",
}


class _Forwarder:
    """Imports a module by its old path, when that is first asked for."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def keep_importable() -> None:
    sys.meta_path.append(_Forwarder())
