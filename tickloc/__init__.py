"""Simulate clock synchronisation and localisation, and estimate clocks and positions from time-stamps.

These are the public names of `sim`, `sim.log`, `estimators` and `scenarios` in one place. Each is loaded on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tickloc import _packages

if TYPE_CHECKING:
    from estimators import *  # noqa: F403
    from scenarios import *  # noqa: F403
    from sim import *  # noqa: F403
    from sim.log import *  # noqa: F403
    from tickloc import protocols as protocols

# From the lightest to the heaviest, so that a name loads no more than it needs.
_SOURCES = ("sim", "sim.log", "estimators", "scenarios")
_SUBMODULES = ("formulas", "plots", "protocols")

if _packages.script_has_our_name():
    _packages.load()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            return __dir__()
        if name == "__version__":
            return import_module("importlib.metadata").version("tickloc")
        if name in _SUBMODULES:
            return import_module(f"tickloc.{name}")
        for source in () if name.startswith("_") else _SOURCES:
            if name in (package := _packages.ours(source)).__all__:
                globals()[name] = getattr(package, name)
                return globals()[name]
        raise AttributeError(f"module 'tickloc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*_SUBMODULES, *(name for source in _SOURCES for name in _packages.ours(source).__all__)})
