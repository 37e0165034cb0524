"""The log as a DataFrame: its columns and their types."""

from collections.abc import Iterable

import pandas as pd
import pyarrow as pa

from sim.log import cells
from sim.log.decimals import SECONDS
from sim.log.errors import InputError, listing
from sim.log.table import table_of

REQUIRED = ("message", "node", "event")
EVENTS = ("rx", "tx")
NAME_COLUMNS = ("node", "kind", "to", "sender")
KNOWN = (*REQUIRED, "time", "ticks", "kind", "to", "sender", "host_time")

_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def stamp_column(columns: Iterable[object]) -> str:
    """Whether a log with these columns counts in `time` or in `ticks`."""
    present = list(columns)
    missing = [name for name in REQUIRED if name not in present]
    if missing:
        raise InputError(f"the log has no column {listing(map(repr, missing))}; it has {listing(present)}")
    if ("time" in present) == ("ticks" in present):
        raise InputError("a log needs exactly one of the columns 'time' (seconds) and 'ticks' (a counter)")
    return "time" if "time" in present else "ticks"


def stamp_series(stamps: pa.Array) -> pd.Series:
    if stamps.type == SECONDS:
        return pd.Series(pd.arrays.ArrowExtensionArray(stamps), copy=False)
    return stamps.to_pandas(types_mapper=_NULLABLE.get)


def to_arrow(column: pd.Series) -> pa.Array:
    try:
        values = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        values = pa.array([None if pd.isna(value) else str(value) for value in column], pa.string())
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def exact_stamps(log: pd.DataFrame) -> pa.Array:
    """The stamp column as decimal seconds or whole ticks, whatever type a user built it with."""
    name = stamp_column(log.columns)
    values = to_arrow(log[name])
    if values.type == SECONDS if name == "time" else values.type in _NULLABLE:
        return values
    return (cells.seconds if name == "time" else cells.ticks)(table_of({name: values}), name)


def as_names(column: pd.Series) -> pd.Categorical:
    """Names are text, even where a frame holds them as numbers."""
    coded = pd.Categorical(column)
    labels = [
        str(int(label)) if isinstance(label, float) and label.is_integer() else str(label) for label in coded.categories
    ]
    if len(set(labels)) < len(labels):
        return pd.Categorical([labels[code] if code >= 0 else None for code in coded.codes])
    return coded.rename_categories(labels)
