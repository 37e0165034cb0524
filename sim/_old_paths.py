"""Module paths that released protocols and examples import, and that scripts copied from those still use."""

import sys
from importlib import import_module

_MOVED = {
    "sim.events": "sim.engine.events",
    "sim.log.errors": "sim.log.base.errors",
    "sim.mailbox": "sim.engine.mailbox",
    "sim.node": "sim.scripting.node",
    "sim.schedule": "sim.scripting.schedule",
}


def keep_importable() -> None:
    for old, new in _MOVED.items():
        package, _, name = old.rpartition(".")
        sys.modules[old] = import_module(new)
        setattr(sys.modules[package], name, sys.modules[old])
