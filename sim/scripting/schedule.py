"""Schedules as data: who sends what to whom and when, run by each node on its own clock."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.log.formats.stamp_rows import is_name
from sim.log.formats.tables import Tables
from sim.log.schema import to_arrow
from sim.log.text import cells, dates
from sim.log.text.headings import spare_columns
from sim.log.text.sifting import sift
from sim.log.text.table import Table, matches, table_of
from sim.log.text.units import is_unit, unit_named
from sim.log.write import write_table
from sim.scripting.node import Node
from sim.utilities.arrays import Array
from sim.utilities.errors import MAX_SCHEDULE_ROWS, InputError, check_limit, choices, warn
from sim.utilities.files import PathLike, naming
from sim.utilities.sources import Source

_COLUMNS = ("time", "sender", "to", "kind", "reply")
_SYNONYMS = {
    "to": {
        "to",
        "receiver",
        "addressee",
        "destination",
        "dest",
        "dst",
        "recipient",
        "target",
        "rx",
        "peer",
        "responder",
    },
    "reply": {"reply", "isreply", "replies", "response", "answer"},
}


class Slot(NamedTuple):
    """One planned message, `time` seconds after the sender's origin. Without `to` it is a broadcast.

    A `reply` is timed from the reception of the slot before it, keeping the planned gap between the two,
    and is not sent if that message is lost.
    """

    time: float
    sender: str
    to: str | None = None
    kind: str = ""
    reply: bool = False


@dataclass(frozen=True, init=False)
class Schedule:
    """A list of slots, and a protocol that follows it.

    Args:
        rows: A DataFrame, or tuples or mappings, with `time` (s, on the sender's clock) and `sender`, and perhaps `to`,
            `kind` and `reply`.
        jitter: Each send is put off by a uniform draw up to so many seconds.
        labels: What an error calls each row, such as its line in a file.
    """

    slots: tuple[Slot, ...]
    jitter: float
    labels: tuple[str, ...]

    def __init__(
        self,
        rows: pd.DataFrame | Iterable[Sequence[Any] | Mapping[str, Any]],
        jitter: float = 0.0,
        labels: Sequence[str] = (),
    ) -> None:
        if isinstance(rows, pd.DataFrame):
            rows = _slots(table_of({str(name): to_arrow(rows[name]) for name in rows.columns}))
        given = list(rows)
        _check_length(len(given))
        labels = tuple(labels) or tuple(f"row {number}" for number in range(1, len(given) + 1))
        slots = sorted(zip(map(_slot, given, labels), labels, strict=True), key=lambda pair: pair[0].time)
        if not slots or not 0 <= jitter < np.inf:
            raise InputError("a schedule needs at least one row, and a jitter that is not negative")
        for index, (slot, label) in enumerate(slots):
            before = slots[index - 1][0]
            if slot.reply and (not index or before.sender == slot.sender or before.to not in (None, slot.sender)):
                raise InputError(f"{label} is a reply, but the message before it does not go to {slot.sender}")
        object.__setattr__(self, "slots", tuple(slot for slot, _ in slots))
        object.__setattr__(self, "labels", tuple(label for _, label in slots))
        object.__setattr__(self, "jitter", jitter)

    @property
    def frame(self) -> pd.DataFrame:
        """The slots as a DataFrame."""
        return pd.DataFrame(self.slots, columns=_COLUMNS)

    def save(self, path: PathLike) -> None:
        """Write the slots to a `path`, for `read_schedule`."""
        write_table(self.frame, path)

    @cached_property
    def _turns(self) -> dict[str, tuple[list[int], set[int]]]:
        """Each sender's slots: those that it times itself, and its replies."""
        turns: dict[str, tuple[list[int], set[int]]] = {slot.sender: ([], set()) for slot in self.slots}
        for index, slot in enumerate(self.slots):
            timed, replies = turns[slot.sender]
            (replies.add if slot.reply else timed.append)(index)
        return turns

    @cached_property
    def times(self) -> Array:
        """Each slot's planned time (s)."""
        return np.array([slot.time for slot in self.slots])

    @cached_property
    def is_fixed(self) -> bool:
        """Whether every message leaves at its slot's time, whatever the others do."""
        return not (self.jitter or any(slot.reply for slot in self.slots))

    @cached_property
    def named(self) -> tuple[set[str], set[str]]:
        """Its senders, and every node that it names."""
        senders = {slot.sender for slot in self.slots}
        return senders, senders | {slot.to for slot in self.slots if slot.to is not None}

    def __call__(self, node: Node) -> Steps:
        """The script. A message's payload is its slot's number. A node that has restarted skips the slots gone by."""
        slots, (timed, replies) = self.slots, self._turns.get(node.name, ([], set()))
        delays: dict[int, float] = {}
        if self.jitter:
            delays = {index: node.rng.uniform(0, self.jitter) for index in sorted([*timed, *replies])}
            timed = sorted(timed, key=lambda index: slots[index].time + delays[index])

        def answer(message: Message) -> None:
            index = message.payload + 1 if isinstance(message.payload, int) else -1
            if index in replies:
                gap = slots[index].time - slots[index - 1].time + delays.get(index, 0)
                node.send(slots[index].kind, slots[index].to, message.stamp + gap, index)

        if replies:
            node.on(None, answer)
        for index in timed:
            time, _, to, kind, _ = slots[index]
            due = node.origin + (time + delays.get(index, 0))
            if not (node.restarts and due < node.now):
                yield node.send(kind, to, due, index)


def _slot(row: Sequence[Any] | Mapping[str, Any], label: str) -> Slot:
    try:
        time, sender, to, kind, reply = Slot(**row) if isinstance(row, Mapping) else Slot(*row)
        time = float(time)
    except (TypeError, ValueError):
        raise InputError(f"{label} must hold time, sender and optionally to, kind, reply; found {row!r}") from None
    if not 0 <= time < 1e12:
        raise InputError(f"{label} needs a time of 0 s or more; found {time}")
    if sender in (None, "") or str(sender) == str(to):
        raise InputError(f"{label} needs a sender, and one that is not also the addressee")
    return Slot(time, str(sender), None if to in (None, "", "*") else str(to), kind or "", bool(reply))


def read_schedule(path: PathLike, jitter: float = 0.0, encoding: str | None = None) -> Schedule:
    """Read a table with the columns `time, sender` and optionally `to, kind, reply`, from any format of a log's.

    Args:
        path: The file.
        jitter: As for `Schedule`.
        encoding: Of a text file; by default it is detected.
    """
    with naming(path), (source := Source(path, encoding)).taken_as_text():
        tables = Tables(source)
        if tables.is_text:
            _check_length(max(source.text.count(end) for end in (b"\n", b"\r")) - 1)
        table = tables.find(_COLUMNS[:2], mend=f"the columns are {', '.join(_COLUMNS)}")
        _sift(table)
        warn(source.notes)
        return Schedule(_slots(table), jitter, [f"line {line}" for line in table.lines])


def _sift(table: Table) -> None:
    """A row is meant as a slot if it starts its time with a number, or has a name for its sender."""
    times, has_sender = table.cells("time"), is_name(table, "sender") & matches(table.cells("sender"), r"\w")
    is_timed = matches(times, r"^[+\-−]?[.,]?\d") & (cells.is_time(table, "time") | has_sender)
    is_units = np.zeros(len(times), dtype=bool)
    is_units[~is_timed] = [is_unit(unit_named(cell)) for cell in times.filter(~is_timed).to_pylist()]
    sift(table, is_timed, has_sender & ~is_units, by_hand=True)


def _check_length(count: int) -> None:
    check_limit(count, MAX_SCHEDULE_ROWS, "slots", "write the schedule as a script that loops")


def _slots(table: Table) -> Iterator[Slot]:
    _check_length(len(table.lines))
    warn(spare_columns(table, _COLUMNS, _SYNONYMS, "the schedule's"))
    if dates.has_moments(table, "time"):
        raise InputError("a slot's time is in seconds from the start, not a time of day; write it so")

    def text(column: str, needed: bool = False) -> list[str]:
        if table.find(column) is None and not needed:
            return [""] * len(table.lines)
        return [name if isinstance(name, str) else "" for name in cells.names(table.raw(column))]

    replies = np.array([word.lower() for word in text("reply")], dtype=str)
    is_reply = np.isin(replies, ["true", "yes", "1"])
    table.refuse(~is_reply & ~np.isin(replies, ["false", "no", "0", ""]), "reply", "write true or false")
    times = cells.rough_seconds(table, "time").tolist()
    return map(Slot, times, text("sender", needed=True), text("to"), text("kind"), is_reply.tolist())


def check_senders(schedule: Schedule, senders: Sequence[str], nodes: Sequence[str]) -> None:
    """Refuse a schedule that names a node that is not there, or that cannot send."""
    if schedule.named[0].issubset(senders) and schedule.named[1].issubset(nodes):
        return
    for slot, label in zip(schedule.slots, schedule.labels, strict=True):
        for name in (slot.sender, slot.to):
            if name is not None and name not in nodes:
                raise InputError(f"{label} of the schedule names the unknown node {name!r}; {choices(name, nodes)}")
        if slot.sender not in senders:
            raise InputError(f"{label} of the schedule has the listener {slot.sender!r} send; make it a tag")
