"""Module paths that released protocols and examples import, and that scripts copied from those still use."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "sim.events": "sim.engine.events",
    "sim.log.base.arrays": "sim.utilities.arrays",
    "sim.log.base.errors": "sim.utilities.errors",
    "sim.log.base.folders": "sim.utilities.folders",
    "sim.log.errors": "sim.utilities.errors",
    "sim.mailbox": "sim.engine.mailbox",
    "sim.node": "sim.scripting.node",
    "sim.schedule": "sim.scripting.schedule",
}
# These stay as empty packages. Were one the package that replaced it, its modules would be loaded a second time.
_EMPTIED = {"sim.log.base"}


class _Forwarder:
    """Imports a module by its old path, when that is first asked for."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _MOVED and name not in _EMPTIED:
            return None
        return ModuleSpec(name, self, is_package=name in _EMPTIED)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _MOVED:
            sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def keep_importable() -> None:
    sys.meta_path.append(_Forwarder())
