"""The log's own layout, with a row for each stamp, from a table of text or of typed columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.schema import EVENTS, KNOWN, NAME_COLUMNS, as_names, exact_stamps, stamp_column, stamp_series
from sim.log.text import cells
from sim.log.text.hexadecimal import to_decimal
from sim.log.text.sifting import sift
from sim.log.text.table import Table, flags, matches, table_of, trim
from sim.log.text.units import TICKS, key, parted
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError


def read_stamp_rows(table: Table) -> pd.DataFrame:
    stamp = stamp_column(known_names(table, KNOWN))
    has_events = table.find("event") is not None
    sure = _events(table) >= 0 if has_events else cells.is_time(table, stamp) & is_name(table, "sender")
    sift(table, sure, sure if sure.all() else _likely(table, stamp, sure), [stamp])
    return as_log(table)


def known_names(table: Table, known: Sequence[str]) -> list[str]:
    """Each column's name in the log: a `known` one without its unit, or else its heading."""
    names = [cells.unguard(heading, heading.strip()) for heading in table.headings]
    bare = {parted(heading)[0] for heading in table.headings} | {key(heading) for heading in table.headings}
    for name in (name for name in known if name in bare):
        names[table.index(name)] = name
    # Beside the real stamps, a column such as `time_ms` is some other time.
    for name, other in (("time", TICKS), (TICKS, "time")):
        if {name, other} <= set(names) and key(table.headings[names.index(other)]) == other:
            index = names.index(name)
            names[index] = name if key(table.headings[index]) == name else table.headings[index].strip()
    return names


def is_name(table: Table, column: str | int) -> Array:
    """Cells that are filled, and are not like a console's sentences."""
    return matches(table.cells(column), r"^\S+( \S+){0,2}$")


def _likely(table: Table, stamp: str, sure: Array) -> Array:
    """Rows that are like the `sure` ones in all but the cell that is wrong."""
    alike = is_name(table, "node")
    if table.find("message") is not None:
        is_numbered = matches(ids := table.cells("message"), r"^\d+$")
        alike &= is_numbered if sure.any() and is_numbered[sure].all() else matches(ids, r"^\S+$")
    if table.find("event") is not None:
        return np.asarray(alike & cells.is_time(table, stamp))
    return np.asarray(alike & is_name(table, "sender") & matches(table.cells(stamp), r"^$|\d"))


def _events(table: Table) -> Array:
    coded = table.raw("event").dictionary_encode()
    codes = pc.index_in(pc.utf8_lower(trim(pc.utf8_ltrim(coded.dictionary, "'"))), pa.array(EVENTS)).fill_null(-1)
    return np.asarray(codes.to_numpy().astype(np.int8)[coded.indices.to_numpy()])


def as_log(table: Table) -> pd.DataFrame:
    """From a table that holds nothing but data."""
    names = known_names(table, KNOWN)
    stamp = stamp_column(names)
    if "event" in names:
        table.refuse((events := _events(table)) < 0, "event", "write 'tx' or 'rx'")
    for name in ("node",) if "sender" in names else ("message", "node"):
        table.refuse(flags(pc.equal(table.cells(name), "")), name, "every row needs one")
    columns = {}
    for name, column in zip(names, table.columns, strict=True):
        if name in columns and name:
            raise InputError(f"there are two columns named {name!r}; rename one")
        if name == "event":
            columns[name] = pd.Categorical.from_codes(events, EVENTS)
        elif name in NAME_COLUMNS:
            columns[name] = cells.names(column)
        elif name == stamp:
            columns.update(_stamps(table, stamp))
        elif name == "host_time":
            columns[name] = cells.rough_seconds(table, name)
        elif name or flags(pc.not_equal(trim(column), "")).any():
            columns[name or f"column_{len(columns) + 1}"] = cells.inferred(column, fractions=name != "message")
    return pd.DataFrame(columns, copy=False)


def _stamps(table: Table, stamp: str) -> dict[str, pd.Series]:
    to_decimal(table, [stamp])
    if table.unit(stamp, TICKS if stamp == TICKS else None) == TICKS:
        return {TICKS: stamp_series(cells.ticks(table, stamp))}
    return {"time": stamp_series(cells.seconds(table, stamp))}


def is_typed_log(table: pa.Table) -> bool:
    """Whether its columns have the very names of a log's."""
    try:
        return bool(stamp_column(table.column_names))
    except InputError:
        return False


def typed_log(table: pa.Table) -> pd.DataFrame:
    name = stamp_column(table.column_names)
    log = pd.DataFrame(
        {own: _series(table[own].combine_chunks(), own == name) for own in table.column_names}, copy=False
    )
    log[name] = stamp_series(exact_stamps(log))
    for column in {*NAME_COLUMNS, "event"} & set(log.columns):
        log[column] = as_names(log[column])
    if "event" in log and set(log["event"].cat.categories) <= set(EVENTS):
        log["event"] = log["event"].cat.set_categories(EVENTS)
    if "host_time" in log and not pd.api.types.is_numeric_dtype(log["host_time"]):
        log["host_time"] = cells.rough_seconds(
            table_of({"host_time": table["host_time"].combine_chunks()}), "host_time"
        )
    return log


def _series(column: pa.Array, is_stamp: bool) -> pd.Series:
    """Arrow would turn decimals into Python objects, one by one, and integers with gaps into floats."""
    if is_stamp or pa.types.is_decimal(column.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(column), copy=False)
    if pa.types.is_integer(column.type) and column.null_count:
        return stamp_series(column if column.type == pa.uint64() else column.cast(pa.int64()))
    return table_of({"": column}).columns[0].to_pandas() if pa.types.is_nested(column.type) else column.to_pandas()
