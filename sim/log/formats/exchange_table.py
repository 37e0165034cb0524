"""Tables with one exchange per row, turned into the contract's log by a column mapping."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.base import decimals
from sim.log.base.arrays import Array, run_starts
from sim.log.base.errors import InputError
from sim.log.base.files import PathLike
from sim.log.schema import EVENTS, stamp_series
from sim.log.site import ExchangeTable, FixedName, MessageColumns, StampFormat
from sim.log.text import cells
from sim.log.text.table import Table, nulls, read_table

Source = str | int | FixedName


def read_exchanges(
    path: PathLike, layout: ExchangeTable, stamps: StampFormat, encoding: str | None
) -> tuple[pd.DataFrame, Table]:
    stamp_columns: list[str | int] = []
    others: list[Source | None] = [layout.host_time]
    for message in layout.messages:
        stamp_columns += [rx for _, rx in _receptions(message)] + ([message.tx] if message.tx else [])
        others += [message.sender, *(node for node, _ in _receptions(message))]
    headings = [column for column in (*stamp_columns, *others) if isinstance(column, str)]
    numbered = [column for column in stamp_columns if isinstance(column, int)]
    table = read_table(path, list(dict.fromkeys(headings)), numbered, encoding)
    is_data = np.sum([cells.is_number(table, column) for column in stamp_columns], axis=0) >= 2
    if layout.host_time is not None and (timed := cells.is_number(table, layout.host_time)).any():
        is_data &= timed
    table.drop_summary(is_data)
    return exchanges_to_log(table, layout, stamps), table


def _receptions(message: MessageColumns) -> list[tuple[Source, str | int]]:
    return [(message.receiver, message.rx), *((other.node, other.rx) for other in message.listeners)]


def exchanges_to_log(table: Table, layout: ExchangeTable, stamps: StampFormat) -> pd.DataFrame:
    """One row per stamp. `exchange` says which row of the table a reception came from."""
    if not len(table.lines):
        raise InputError("the table has no rows of data")
    host = None if layout.host_time is None else cells.floats(table, layout.host_time, layout.host_unit)
    rows = np.arange(len(table.lines))
    parts, values = [], []
    first_id = 0
    for step, message in enumerate(layout.messages):
        sender, to = _nodes(table, message.sender), _nodes(table, message.receiver)
        heard = [(_nodes(table, node), _stamps(table, rx, layout)) for node, rx in _receptions(message)]
        sent = _stamps(table, message.tx, layout) if message.tx else pa.nulls(len(rows), heard[0][1].type)
        identity = _same_transmission(sender, sent, host, stamps) + first_id
        first_id = identity.max() + 1
        # A transmission with several addressees was a broadcast.
        to = to.where(to.groupby(identity).transform("nunique") == 1)
        happened = np.any([~nulls(column) for column in (sent, *(rx for _, rx in heard))], axis=0)
        for event, (node, column) in ((1, (sender, sent)), *((0, reception) for reception in heard)):
            used = happened if event else ~nulls(column)
            if (nameless := used & node.isna().to_numpy()).any():
                raise InputError(f"line {table.lines[nameless][0]} has a stamp but no node's name; fill it in")
            part = {"message": identity, "node": node, "event": event, "kind": message.kind, "to": to}
            parts.append(pd.DataFrame({**part, "row": rows, "step": step})[used])
            values.append(column.filter(pa.array(used)))
    if len({column.type for column in values}) > 1:
        values = [column.view(pa.int64()) for column in values]
    log = pd.concat(parts, ignore_index=True)
    name = "time" if values[0].type == decimals.SECONDS else "ticks"
    log.insert(3, name, stamp_series(pa.concat_arrays(values)))
    return _in_order(log, name, host)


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


def _nodes(table: Table, source: Source) -> pd.Series:
    if isinstance(source, FixedName):
        return pd.Series([source.name] * len(table.lines), dtype=object)
    # Programs that hold a whole row as floats write node 12 as 12.0.
    text = pc.replace_substring_regex(table.raw(source), r"^\s*(\d+)[.,]0\s*$", r"\1")
    return pd.Series(cells.names(text)).astype(object)


def _stamps(table: Table, column: str | int, layout: ExchangeTable) -> pa.Array:
    return cells.ticks(table, column) if layout.unit == "ticks" else cells.seconds(table, column, layout.unit)


def _same_transmission(sender: pd.Series, sent: pa.Array, host: Array | None, stamps: StampFormat) -> Array:
    """A number for each row, equal where rows repeat one transmission: the same sender and transmit stamp."""
    if sent.type == decimals.SECONDS:
        keys = list(decimals.split(sent))
    else:
        counter = sent.fill_null(0).to_numpy().view(np.uint64)
        keys = [counter & np.uint64(2 ** (stamps.counter_bits or 64) - 1)]
    keys.append(pd.factorize(sender)[0])
    when = np.arange(len(sender)) if host is None else host
    order = np.lexsort((when, *keys))
    new = run_starts(*(key[order] for key in keys)) | nulls(sent)[order]
    if stamps.counter_bits and stamps.tick_rate:
        # A counter that wraps shows the same value again later.
        near = 64 if host is None else 2**stamps.counter_bits / stamps.tick_rate / 2
        new[1:] |= np.diff(when[order]) > near
    identity = np.empty(len(order), dtype=np.int64)
    identity[order] = np.cumsum(new) - 1
    return identity
