"""Schedules as data: who sends what to whom and when, run by each node on its own clock."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.log.base.errors import MAX_SCHEDULE_ROWS, InputError, check_limit, choices, warn
from sim.log.base.files import PathLike, naming
from sim.log.schema import to_arrow
from sim.log.text import cells
from sim.log.text.table import Table, key, read_table, table_of
from sim.log.write import write_table
from sim.scripting.node import Node

_COLUMNS = ("time", "sender", "to", "kind", "reply")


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
    """A list of slots, and a protocol that follows it. Each send is put off by a draw within `jitter` seconds.

    Build it from a DataFrame, or from rows that are tuples or mappings, with the columns of `Slot`.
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
        check_limit(len(given), MAX_SCHEDULE_ROWS, "slots", "write the schedule as a script that loops")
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
        return pd.DataFrame(self.slots, columns=_COLUMNS)

    def save(self, path: PathLike) -> None:
        write_table(self.frame, path)

    @cached_property
    def _turns(self) -> dict[str, tuple[list[int], set[int]]]:
        """Each sender's slots: those that it times itself, and its replies."""
        turns: dict[str, tuple[list[int], set[int]]] = {slot.sender: ([], set()) for slot in self.slots}
        for index, slot in enumerate(self.slots):
            timed, replies = turns[slot.sender]
            (replies.add if slot.reply else timed.append)(index)
        return turns

    def __call__(self, node: Node) -> Steps:
        """The script. A message's payload is its slot's number."""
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
            yield node.send(kind, to, node.origin + (time + delays.get(index, 0)), index)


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
    """Read a CSV file with the columns `time, sender` and optionally `to, kind, reply`."""
    with naming(path):
        table = read_table(path, _COLUMNS[:2], encoding=encoding, mend=f"the columns are {', '.join(_COLUMNS)}")
        table.drop_summary(cells.is_number(table, "time") | cells.names(table.raw("sender")).notna() & ~_totals(table))
        warn(table.notes)
        return Schedule(_slots(table), jitter, [f"line {line}" for line in table.lines])


def _totals(table: Table) -> Any:
    """Rows with a word where the time belongs."""
    return np.array([cell[:1].isalpha() for cell in table.cells("time").to_pylist()], dtype=bool)


def _slots(table: Table) -> Iterator[Slot]:
    for heading in table.headings:
        if key(heading) not in _COLUMNS and (mend := choices(key(heading), _COLUMNS, 0.8)).startswith("did"):
            raise InputError(f"unknown column {heading!r}; {mend}")
        if key(heading) in ("receiver", "addressee", "destination") and table.find("to") is None:
            raise InputError(f"the addressee goes in a column named 'to'; rename {heading!r}")

    def text(column: str, needed: bool = False) -> list[str]:
        if table.find(column) is None and not needed:
            return [""] * len(table.lines)
        return [name if isinstance(name, str) else "" for name in cells.names(table.raw(column))]

    replies = np.array([word.lower() for word in text("reply")], dtype=str)
    is_reply = np.isin(replies, ["true", "yes", "1"])
    table.refuse(~is_reply & ~np.isin(replies, ["false", "no", "0", ""]), "reply", "write true or false")
    times = cells.floats(table, "time").tolist()
    return map(Slot, times, text("sender", needed=True), text("to"), text("kind"), is_reply.tolist())


def check_senders(schedule: Schedule, senders: Sequence[str], nodes: Sequence[str]) -> None:
    """Refuse a schedule that names a node that is not there, or that cannot send."""
    for slot, label in zip(schedule.slots, schedule.labels, strict=True):
        for name in (slot.sender, slot.to):
            if name is not None and name not in nodes:
                raise InputError(f"{label} of the schedule names the unknown node {name!r}; {choices(name, nodes)}")
        if slot.sender not in senders:
            raise InputError(f"{label} of the schedule has the listener {slot.sender!r} send; make it a tag")
