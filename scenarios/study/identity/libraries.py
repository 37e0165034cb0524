"""Telling a library's modules, which a name and a version identify, from the user's own, which may change any time."""

import hashlib
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

_HOME = Path(__file__).resolve().parents[3]
_OUR_PACKAGES = ("sim", "estimators", "scenarios", "tickloc")
# The folders whose code decides a trial's numbers.
_COMPUTING = ("sim", "estimators", "scenarios/definition", "scenarios/study")
_INSTALLED = {"site-packages", "dist-packages"}


@cache
def library_of(module: str, file: str | None) -> str | None:
    """The name and version of the library that a module is part of, or None if it is the user's."""
    top = module.partition(".")[0]
    if file is None:
        return "python" if top in sys.stdlib_module_names else None
    path = Path(file).resolve()
    if any(path.is_relative_to(_HOME / package) for package in _OUR_PACKAGES):
        return "tickloc"
    if _INSTALLED.intersection(path.parts):
        return _released(top)
    return (
        "python"
        if path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve().parent) and top in sys.stdlib_module_names
        else None
    )


@cache
def _released(package: str) -> str | None:
    """What was installed from a folder or a repository can change and keep its version, so it is the user's."""
    for name in _distributions(package):
        with suppress(metadata.PackageNotFoundError):
            found = metadata.distribution(name)
            # Conda's packages name the folder in which they were built.
            if found.read_text("direct_url.json") is None or (found.read_text("INSTALLER") or "").strip() == "conda":
                return f"{package} {found.version}"
    return None


def _distributions(package: str) -> list[str]:
    try:
        return [metadata.distribution(package).name]
    except (metadata.PackageNotFoundError, ValueError):
        return metadata.packages_distributions().get(package, [])


@cache
def our_build() -> str:
    """A digest of tickloc's own source, which may be corrected while its version stays."""
    files = sorted(file for folder in _COMPUTING for file in (_HOME / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
