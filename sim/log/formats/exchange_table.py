"""Tables with one exchange per row, turned into the contract's log by a column mapping."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.columns import ExchangeTable, FixedName, MessageColumns
from sim.log.formats.tables import Tables
from sim.log.schema import EVENTS, stamp_series
from sim.log.site import Site, StampFormat
from sim.log.text import cells, dates
from sim.log.text.hexadecimal import to_decimal
from sim.log.text.sifting import sift
from sim.log.text.table import Table, flags, matches, nulls
from sim.log.text.units import HEXADECIMAL, TICKS, is_unit
from sim.utilities import decimals
from sim.utilities.arrays import Array, run_starts
from sim.utilities.errors import InputError

Source = str | int | FixedName

# Counters of fewer bits could show the same stamps twice by chance.
_UNIQUE_BITS = 32
# Without a host's time, the rows of one broadcast lie within so many of each other.
_NEAR_ROWS = 64
# One receiver with two stamps for a transmission is a slip. With so many, it is the transmit stamp that recurs.
_RECURRING = 3


def standard_layout(unit: str | None = None, has_final: bool = False, has_host: bool = False) -> ExchangeTable:
    """The layout that `exchange_view` has."""
    ends = ("initiator", "responder")
    messages = [
        MessageColumns(
            kind=kind, sender=ends[step % 2], receiver=ends[1 - step % 2], tx=f"t{2 * step + 1}", rx=f"t{2 * step + 2}"
        )
        for step, kind in enumerate(("poll", "response", "final")[: 2 + has_final])
    ]
    stated: dict[str, Any] = {"unit": unit, "host_time": "host_time" if has_host else None}
    return ExchangeTable(messages=tuple(messages), **{key: value for key, value in stated.items() if value})


def read_standard_exchanges(tables: Tables, site: Site | None) -> pd.DataFrame:
    table = tables.find(("initiator", "responder", "t1", "t2", "t3", "t4"))
    has_final, has_host = (table.find(name) is not None for name in ("t6", "host_time"))
    return _read(table, standard_layout(None, has_final, has_host), site)


def read_exchanges(tables: Tables, layout: ExchangeTable, site: Site) -> pd.DataFrame:
    stamp_columns, name_columns = _columns(layout)
    headings = [column for column in (*stamp_columns, layout.host_time, *name_columns) if isinstance(column, str)]
    numbered = [column for column in stamp_columns if isinstance(column, int)]
    return _read(tables.find(list(dict.fromkeys(headings)), numbered), layout, site)


def stamps_may_recur(site: Site | None) -> bool:
    """Whether a node could show the same stamp for two messages."""
    return site is not None and (bool(site.restarting) or (site.stamps.modulus or 2**_UNIQUE_BITS) < 2**_UNIQUE_BITS)


def _sift(table: Table, layout: ExchangeTable) -> None:
    stamp_columns, name_columns = _columns(layout)
    timed = np.sum([cells.is_time(table, column) for column in stamp_columns], axis=0)
    sure = timed >= min(2, len(stamp_columns))
    if layout.host_time is not None and (has_host := cells.is_time(table, layout.host_time)).any():
        sure &= has_host
    likely = sure
    if not sure.all():
        # Rows of exchanges that failed have few stamps or none, but the names that others have.
        is_known = [flags(pc.is_in(own := table.cells(column), own.filter(pa.array(sure)))) for column in name_columns]
        is_blank = [cells.is_missing(table.cells(column)) for column in stamp_columns]
        is_full = np.ones(len(sure), dtype=bool) if table.widths is None else table.widths == len(table.columns)
        has_names = np.all(is_known, axis=0) if is_known else np.zeros(len(sure), dtype=bool)
        likely = ((timed > 0) & (is_full | has_names)) | (has_names & np.all(is_blank, axis=0))
    if not sure.any():
        # The first stamp that cannot be read then tells the cause.
        likely = np.any([matches(table.cells(column), r"\d") for column in stamp_columns], axis=0)
    sift(table, sure, likely, stamp_columns)


def _read(table: Table, layout: ExchangeTable, site: Site | None) -> pd.DataFrame:
    stamp_columns, name_columns = _columns(layout)
    _sift(table, layout)
    to_decimal(table, stamp_columns)
    stamps, restarting = (site.stamps, site.restarting) if site else (StampFormat(), [])
    # Only where stamps may recur does a row at another host time count again.
    when = [layout.host_time] if stamps_may_recur(site) and layout.host_time else []
    content = pd.DataFrame(
        dict(enumerate(table.cells(own).to_pandas() for own in (*stamp_columns, *name_columns, *when)))
    )
    table.keep(~content.duplicated().to_numpy())
    if layout.lists_detections:
        return _detections(table, layout)
    return exchanges_to_log(table, layout, stamps, restarting)


def _columns(layout: ExchangeTable) -> tuple[list[str | int], list[str | int]]:
    """Those that hold stamps, and those that hold names."""
    stamps: list[str | int | None] = []
    names: list[Source] = []
    for message in layout.messages:
        stamps += [*(rx for _, rx in _receptions(message)), message.tx]
        names += [message.sender, message.receiver, *(other.node for other in message.listeners)]
    return [column for column in stamps if column], [column for column in names if not isinstance(column, FixedName)]


def _receptions(message: MessageColumns) -> list[tuple[Source, str | int]]:
    addressee = [(message.receiver, message.rx)] if message.rx else []
    return [*addressee, *((other.node, other.rx) for other in message.listeners)]


def host_times_in(table: Table, layout: ExchangeTable) -> Array | None:
    if not len(table.lines):
        raise InputError("the table has no rows of data")
    unit = layout.host_unit if "host_unit" in layout.model_fields_set else None
    return None if layout.host_time is None else cells.rough_seconds(table, layout.host_time, unit)


def _named(table: Table, node: pd.Series, used: Array) -> pd.Series:
    if (nameless := used & node.isna().to_numpy()).any():
        raise InputError(f"line {table.lines[nameless][0]} has a stamp but no node's name; fill it in")
    return node


def _joined(parts: Sequence[pd.DataFrame], values: list[pa.Array]) -> tuple[pd.DataFrame, str]:
    """The log with its stamps, and the name of their column."""
    if len(types := {column.type for column in values}) > 1:
        if decimals.SECONDS in types:
            raise InputError("some stamps are in ticks and others are times; give them all the same unit")
        values = [column.view(pa.int64()) for column in values]
    log, name = pd.concat(parts, ignore_index=True), "time" if values[0].type == decimals.SECONDS else "ticks"
    log.insert(log.columns.get_loc("event") + 1, name, stamp_series(pa.concat_arrays(values)))
    return log, name


def _detections(table: Table, layout: ExchangeTable) -> pd.DataFrame:
    host, parts, values = host_times_in(table, layout), [], []
    for message in layout.messages:
        ((receiver, rx),) = _receptions(message)
        stamps = _stamps(table, rx, layout)
        used = ~nulls(stamps)
        node, sender = (_named(table, nodes_in(table, source), used) for source in (receiver, message.sender))
        part = {"node": node, "event": "rx", "kind": message.kind, "sender": sender}
        parts.append(pd.DataFrame(part if host is None else {**part, "host_time": host})[used])
        values.append(stamps.filter(pa.array(used)))
    return _joined(parts, values)[0].astype(dict.fromkeys(("node", "event", "kind", "sender"), "category"))


def exchanges_to_log(
    table: Table, layout: ExchangeTable, stamps: StampFormat, restarting: Collection[str] = ()
) -> pd.DataFrame:
    """One row per stamp. `exchange` says which row of the table a reception came from."""
    host, rows = host_times_in(table, layout), np.arange(len(table.lines))
    parts, values = [], []
    first_id = 0
    for step, message in enumerate(layout.messages):
        sender, to = nodes_in(table, message.sender), nodes_in(table, message.receiver)
        heard = [(nodes_in(table, node), _stamps(table, rx, layout)) for node, rx in _receptions(message)]
        sent = _stamps(table, message.tx, layout) if message.tx else pa.nulls(len(rows), heard[0][1].type)
        identity = _same_transmission(sender, sent, host, stamps)
        arrival = heard[0][1] if message.rx else pa.array(rows)
        identity = _parted(identity, to, arrival, sender.isin(restarting).to_numpy()) + first_id
        first_id = identity.max() + 1
        # A transmission with several addressees was a broadcast.
        to = to.where(to.groupby(identity).transform("nunique") == 1)
        happened = np.any([~nulls(column) for column in (sent, *(rx for _, rx in heard))], axis=0)
        for event, (node, column) in ((1, (sender, sent)), *((0, reception) for reception in heard)):
            used = happened if event else ~nulls(column)
            part = {"message": identity, "node": _named(table, node, used), "event": event, "kind": message.kind}
            if message.rate_offset and message.rx and column is heard[0][1]:
                part["rate_offset"] = cells.floats(table, message.rate_offset) * layout.rate_unit
            parts.append(pd.DataFrame({**part, "to": to, "row": rows, "step": step})[used])
            values.append(column.filter(pa.array(used)))
    return _in_order(*_joined(parts, values), host)


def _in_order(log: pd.DataFrame, name: str, host: Array | None) -> pd.DataFrame:
    """Each stamp once, with messages numbered in the order that they were sent."""
    row = log.pop("row").to_numpy()
    if host is not None:
        log["host_time"] = host[row]
        row = np.argsort(np.argsort(host, kind="stable"))[row]
    log["exchange"] = row
    log = log.iloc[np.lexsort((log.pop("step"), row))]
    log = log.assign(message=pd.factorize(log["message"])[0])
    sent = log["event"].to_numpy() == 1
    repeated = np.where(sent, log.duplicated(["message", "event"]), log.duplicated(["message", "node", name]))
    log = log[~repeated].sort_values("message", kind="stable", ignore_index=True)
    log["event"] = pd.Categorical.from_codes(log["event"], EVENTS)
    return log.astype({"node": "category", "kind": "category", "to": "category"})


def nodes_in(table: Table, source: Source) -> pd.Series:
    if isinstance(source, FixedName):
        return pd.Series([source.name] * len(table.lines), dtype=object)
    # Programs that hold a whole row as floats write node 12 as 12.0.
    text = pc.replace_substring_regex(table.raw(source), r"^\s*(\d+)[.,]0\s*$", r"\1")
    return pd.Series(cells.names(text)).astype(object)


def _stamps(table: Table, column: str | int, layout: ExchangeTable) -> pa.Array:
    unit = table.unit(column, layout.unit)
    if (unit == HEXADECIMAL or not is_unit(unit)) and not dates.has_moments(table, column):
        raise InputError(
            f"the stamps in column {column!r} are not date-times such as 2024-03-01 12:00:00.25; write "
            "them so, or if they are numbers add their unit under [table], or to the heading as in 't1 (ns)'"
        )
    return cells.ticks(table, column) if unit == TICKS else cells.seconds(table, column, layout.unit)


def _same_transmission(sender: pd.Series, sent: pa.Array, host: Array | None, stamps: StampFormat) -> Array:
    """A number for each row, equal where rows repeat one transmission: the same sender and transmit stamp."""
    if sent.type == decimals.SECONDS:
        keys = list(decimals.split(sent))
    else:
        counter = sent.fill_null(0).to_numpy().view(np.uint64)
        bits = stamps.counter_bits or 64
        keys = [
            counter % np.uint64(stamps.counter_modulus) if stamps.counter_modulus else counter & np.uint64(2**bits - 1)
        ]
    keys.append(pd.factorize(sender)[0])
    when = np.arange(len(sender)) if host is None else host
    order = np.lexsort((when, *keys))
    new = run_starts(*(key[order] for key in keys)) | nulls(sent)[order]
    if stamps.modulus:
        # A counter that wraps shows the same value again later.
        near = _NEAR_ROWS if host is None else stamps.period / 2
        new[1:] |= np.diff(when[order]) > near
    identity = np.empty(len(order), dtype=np.int64)
    identity[order] = np.cumsum(new) - 1
    return identity


def _parted(identity: Array, receiver: pd.Series, heard: pa.Array, restarts: Array) -> Array:
    """A counter that `restarts` may send at the same stamp again and again. Nobody hears one transmission twice."""
    rows = pd.DataFrame({"identity": identity, "receiver": receiver, "heard": stamp_series(heard)})
    if not rows.duplicated(["identity", "receiver"]).any():
        return identity
    stamps_of_one = rows.groupby(["identity", "receiver"])["heard"].transform("nunique")
    recurs = restarts | (stamps_of_one.groupby(identity).transform("max") >= _RECURRING).to_numpy()
    parted, fresh, receivers = identity.copy(), int(identity.max()), receiver.tolist()
    previous, heard_by = -1, set[str]()
    for row in np.flatnonzero(recurs).tolist():
        if identity[row] != previous or receivers[row] in heard_by:
            previous, fresh, heard_by = identity[row], fresh + 1, set()
        parted[row] = fresh
        heard_by.add(receivers[row])
    return parted
