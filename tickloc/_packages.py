"""Loading `sim`, `estimators` and `scenarios` when a user's own file has one of those names.

Python looks beside the running script first, so such a file would be imported in place of ours.
"""

import pickle
import pkgutil
import sys
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

# Each builds on those before it.
_PACKAGES = ("sim", "estimators", "scenarios")
_HOME = Path(__file__).resolve().parents[1]


def script_has_our_name() -> bool:
    """Nobody means to import the script that is running, so its name can be taken at once."""
    return bool(sys.argv) and Path(sys.argv[0]).stem in _PACKAGES


def ours(name: str) -> ModuleType:
    """One of our modules, whatever else goes by its name."""
    return load().get(name) or import_module(name)


@cache
def load() -> dict[str, ModuleType]:
    """Make our packages importable, and return those that had to be loaded for that.

    A user's module that is already imported keeps its name. All our modules are then loaded while it stands aside,
    since importing `sim.log` needs no `sim` once it is in `sys.modules`.
    """
    if not any(map(_is_hidden, _PACKAGES)):
        return {}
    theirs = {name: sys.modules[name] for name in _PACKAGES if name in sys.modules and _is_hidden(name)}
    for name, module in theirs.items():
        _check_submodules(name, module)
    try:
        return {name: _load(name, whole=bool(theirs)) for name in _PACKAGES}
    finally:
        sys.modules.update(theirs)


def call_pickled(function: bytes, *arguments: object) -> None:
    """Start a spawned worker, which can unpickle nothing of ours until the packages are loaded."""
    load()
    pickle.loads(function)(*arguments)


def _is_hidden(name: str) -> bool:
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
        return origin is None or not _is_ours(name, origin)
    spec = PathFinder.find_spec(name)
    return bool(spec and spec.origin and not _is_ours(name, spec.origin))


def _is_ours(name: str, file: str) -> bool:
    return Path(file).resolve() == (_HOME / name / "__init__.py").resolve()


def _check_submodules(name: str, theirs: ModuleType) -> None:
    own, other = (
        {found.name for found in pkgutil.iter_modules(path)}
        for path in ([str(_HOME / name)], getattr(theirs, "__path__", []))
    )
    if both := sorted((own & other) - {"__main__"}):
        raise ImportError(f"your package {name!r} and tickloc's both have a module {name}.{both[0]}; rename yours")


def _load(name: str, whole: bool) -> ModuleType:
    if _is_hidden(name):
        spec = PathFinder.find_spec(name, [str(_HOME)])
        if spec is None or spec.loader is None:
            raise ImportError(f"tickloc's package {name!r} is missing from {_HOME}; install tickloc again")
        sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    package = import_module(name)
    for found in pkgutil.walk_packages(package.__path__, f"{name}.") if whole else ():
        if not found.name.endswith(".__main__"):
            import_module(found.name)
    return package
