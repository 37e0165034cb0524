"""Faults to inject into a run, and the file that lists them."""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from sim.log.formats.tables import Tables
from sim.log.text import cells
from sim.log.text.headings import spare_columns
from sim.log.text.sifting import sift
from sim.log.text.table import matches
from sim.log.write import write_table
from sim.utilities.errors import InputError, choices, warn
from sim.utilities.files import PathLike, naming
from sim.utilities.sources import Source
from sim.world.channel import MAX_DELAY
from sim.world.events import ACTIONS as EVENT_ACTIONS
from sim.world.events import OFF, PARTITION, PAUSE, STEP, Event

DROP, DUPLICATE, HOLD, LAG, RESTART, LATE = ACTIONS = ("drop", "duplicate", "hold", "lag", "restart", "late")
# The events that can be injected, each of which ends by itself; and the columns that only their rows have.
_EVENTS, _EVENT_COLUMNS = (OFF, PARTITION, STEP, PAUSE), ("at", "clock")
_WORD = r"[\pL\pN]"
_REMARKS = {"comment", "comments", "description", "note", "notes", "reason", "remark", "remarks", "why"}
_SYNONYMS = {
    "sender": {"from", "source", "src", "transmitter"},
    "kind": {"type", "message", "frame"},
    "number": {"n", "nth", "count", "index", "seq", "sequence"},
    "seconds": {"s", "ms", "us", "milliseconds", "time", "delay", "duration", "late"},
}
# A reception: its receiver, its sender, its kind, and its number among those three's, from 1.
Address = tuple[str, str, str, int]


class Fault(NamedTuple):
    """A fault to inject into one reception, or into one node.

    With `drop` the message is lost. With `hold` it arrives and is stamped later. With `lag` it is stamped on time, but
    reaches the script later. With `duplicate` the script gets it again, stamped later. `restart` starts the node
    afresh. With `late`, a delayed send gets to its radio after the frame should have begun.

    Attributes:
        action: One of those six.
        node: The receiver, or the node that restarts or is late.
        sender: Of the message.
        kind: Of the message or the delayed send.
        number: Which of those, counting from 1.
        seconds: How much later; for a restart, its true time.
    """

    action: str
    node: str
    sender: str = ""
    kind: str = ""
    number: int = 0
    seconds: float = 0.0

    @property
    def address(self) -> Address:
        """What tells the reception that it befalls from all others."""
        return self.node, self.sender, self.kind, self.number

    def __str__(self) -> str:
        if self.action == RESTART:
            return f"{self.node} restarts at {self.seconds:.9g} s"
        message = f"the {_ordinal(self.number)} {self.kind or 'message'} from {self.sender} to {self.node}"
        late = f"{self.seconds * 1e3:.7g} ms" if self.seconds < 1 else f"{self.seconds:.7g} s"
        return {
            LATE: f"{self.node} is {late} too late for its {_ordinal(self.number)} delayed {self.kind or 'send'}",
            DROP: f"{message} is dropped",
            DUPLICATE: f"{message} comes again {late} later" if self.seconds else f"{message} comes twice",
            HOLD: f"{message} is held for {late}",
            LAG: f"{message} reaches the script {late} late",
        }[self.action]


def _ordinal(number: int) -> str:
    return f"{number}{'th' if 11 <= number % 100 <= 13 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"


Injected = Fault | Event
Faults = Iterable[Injected | Sequence[Any] | Mapping[str, Any]] | PathLike


def as_faults(given: Faults, nodes: Iterable[str]) -> tuple[Injected, ...]:
    """Checked faults, from a file or from rows."""
    with naming(given):
        rows = read_faults(given) if isinstance(given, str | os.PathLike) else given
        faults, known = tuple(map(as_fault, rows)), list(nodes)
        taken: set[Address] = set()
        for fault in faults:
            for name in fault.nodes if isinstance(fault, Event) else (fault.node, fault.sender or fault.node):
                if name not in known:
                    raise InputError(f"a fault names {name!r}, which is not a node; {choices(name, known)}")
            if isinstance(fault, Fault) and fault.action != RESTART:
                if fault.address in taken:
                    raise InputError(f"one reception has two faults ({fault}); keep one")
                taken.add(fault.address)
    return faults


def as_fault(row: Any) -> Injected:
    """The inverse of `plain`."""
    if not (isinstance(row, Event) or (isinstance(row, Mapping) and "at" in row)):
        return _checked(row)
    event = row if isinstance(row, Event) else Event(**row)
    if event.action not in _EVENTS:
        raise InputError(f"{event.action} is no fault; give the off or the partition the seconds that it lasts")
    return event


def plain(fault: Injected) -> dict[str, Any]:
    return fault.stated() if isinstance(fault, Event) else fault._asdict()


def _checked(row: Any) -> Fault:
    try:
        action, node, sender, kind, number, seconds = Fault(**row) if isinstance(row, Mapping) else Fault(*row)
        fault = Fault(str(action).strip().lower(), str(node), str(sender), str(kind), int(number), float(seconds))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"a fault holds action, node, sender, kind, number and seconds; found {row!r}") from None
    if fault.action in _EVENTS:
        raise InputError(f"{fault.action} needs its true time, as at")
    if fault.action not in ACTIONS:
        raise InputError(f"unknown action {action!r}; {choices(fault.action, (*ACTIONS, *_EVENTS))}")
    if fault.action == RESTART:
        if fault.sender or fault.kind or fault.number or not 0 < fault.seconds < math.inf:
            raise InputError("a restart has only a node, and a positive true time in seconds")
    elif fault.action == LATE and (fault.sender or fault.number < 1):
        raise InputError("late has no sender, and needs the delayed send's number, a whole one from 1")
    elif not (fault.sender or fault.action == LATE) or fault.number < 1 or fault.number != float(number):
        raise InputError(f"a {fault.action} needs a sender, and the message's number, a whole one from 1")
    elif fault.action == DROP and fault.seconds:
        raise InputError("a drop takes no seconds; leave them out")
    elif fault.action in (HOLD, LAG, LATE) and not fault.seconds:
        raise InputError(f"a {fault.action} needs seconds above 0; say how late the message is")
    elif not 0 <= fault.seconds <= MAX_DELAY:
        raise InputError(f"a {fault.action} needs seconds above 0 and up to {MAX_DELAY:g}, not {fault.seconds:g}")
    return fault


def read_faults(path: PathLike) -> list[Injected]:
    """Read a CSV file with the columns of `Fault`. An event's row has `at` too, and may have `clock`."""
    with naming(path), (source := Source(path)).taken_as_text():
        table = Tables(source).find(Fault._fields[:2], mend=f"the columns are {', '.join(Fault._fields)}")
        # A row that lacks its action is still meant as a fault, and is refused below.
        is_fault = matches(table.cells("action"), _WORD) | matches(table.cells("node"), _WORD)
        sift(table, is_fault, is_fault, by_hand=True)
        warn(
            [*spare_columns(table, (*Fault._fields, *_EVENT_COLUMNS), _SYNONYMS, "the faults'", _REMARKS), *table.notes]
        )
        columns: list[Iterable[Any]] = []
        for name, default in (Fault("", "")._asdict() | {"at": math.nan, "clock": ""}).items():
            if table.find(name) is None:
                columns.append([default] * len(table.lines))
            elif isinstance(default, str):
                columns.append([text if isinstance(text, str) else "" for text in cells.names(table.raw(name))])
            else:
                numbers = cells.floats(table, name) if name == "number" else cells.rough_seconds(table, name)
                columns.append([default if math.isnan(own) else own for own in numbers.tolist()])
        faults = []
        for line, row in zip(table.lines, zip(*columns, strict=True), strict=True):
            with naming(f"line {line}"):
                faults.append(_of_row(*row))
        return faults


def _of_row(
    action: str, node: str, sender: str, kind: str, number: float, seconds: float, at: float, clock: str
) -> Injected:
    if action.strip().lower() not in EVENT_ACTIONS:
        if clock or not math.isnan(at):
            raise InputError(f"{action} takes no at and no clock; its time or its delay goes under seconds")
        return _checked((action, node, sender, kind, number, seconds))
    if sender or kind or number or math.isnan(at):
        raise InputError(f"{action} needs its true time under at, and has no sender, kind or number")
    nodes = next(csv.reader([node], delimiter=";", skipinitialspace=True), [])
    optional = {key: value for key, value in (("seconds", seconds), ("clock", clock)) if value}
    return as_fault({"at": at, "action": action, "nodes": nodes, **optional})


def _row(fault: Injected) -> dict[str, Any]:
    if isinstance(fault, Fault):
        return fault._asdict()
    csv.writer(names := io.StringIO(), delimiter=";", lineterminator="").writerow(fault.nodes)
    own = Fault(fault.action, names.getvalue(), seconds=fault.seconds or 0.0)._asdict()
    return own | {"at": fault.at, "clock": fault.clock if fault.clock != "runs" else ""}


def write_faults(faults: Sequence[Injected], path: PathLike) -> None:
    has_events = any(isinstance(fault, Event) for fault in faults)
    table = pd.DataFrame(map(_row, faults), columns=[*Fault._fields, *_EVENT_COLUMNS * has_events])
    number, seconds = (table[name].astype(kind) for name, kind in (("number", "Int64"), ("seconds", float)))
    write_table(table.assign(number=number.mask(number == 0), seconds=seconds.mask(seconds == 0)), path)
