"""What tickloc raises and warns with, and the sizes that it refuses."""

import difflib
import warnings
from collections.abc import Iterable

MAX_TEXT_BYTES = 2 * 2**30
MAX_SETTINGS_BYTES = 16 * 2**20
MAX_NODES = 20_000
MAX_EDGES = 5_000_000
MAX_STAMPS = 100_000_000
MAX_EVENTS = 200_000_000
MAX_SCHEDULE_ROWS = 5_000_000
MAX_TRIALS = 10_000_000
MAX_VARIANTS = 10_000
MAX_CHANGES = 1_000_000
MAX_SAMPLES = 1_000_000
MAX_SEGMENTS = 1_000_000


class InputError(ValueError):
    """A file, setting or argument that tickloc cannot use. The message names the cause and the mend."""


class LimitError(InputError):
    """Work that is larger than tickloc takes on."""


class TicklocWarning(UserWarning):
    """A result was produced, but something about it needs attention."""


def warn(notes: Iterable[str]) -> None:
    """Raise each note as a warning that points at the caller's caller."""
    for note in notes:
        warnings.warn(note, TicklocWarning, stacklevel=3)


def check_limit(count: float, limit: int, what: str, mend: str) -> None:
    if count > limit:
        raise LimitError(f"{count:,.0f} {what} is above the limit of {limit:,}; {mend}")


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names joined for a message, cut short when there are many."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def choices(wrong: object, known: Iterable[str], likeness: float = 0.6) -> str:
    """The mend for a name that is not one of `known`."""
    options = list(known)
    close = difflib.get_close_matches(str(wrong), options, n=1, cutoff=likeness)
    return f"did you mean {close[0]!r}?" if close else f"choose from {listing(options, 20)}"
