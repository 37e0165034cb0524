"""tickloc's version."""

from importlib.metadata import PackageNotFoundError, version

try:
    VERSION = version("tickloc")
except PackageNotFoundError:
    VERSION = "unknown"
