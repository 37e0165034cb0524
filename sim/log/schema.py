"""The log as a DataFrame: its columns and their types."""

from collections.abc import Callable, Iterable
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.log.text import cells
from sim.log.text.table import table_of
from sim.utilities.arrays import Array
from sim.utilities.decimals import SECONDS
from sim.utilities.errors import InputError, listing, warn

REQUIRED = ("message", "node", "event")
# A list of detections needs no ids, and all its rows are receptions unless it says otherwise.
DETECTIONS = ("node", "sender")
EVENTS = ("rx", "tx")
SENT = EVENTS.index("tx")
NAME_COLUMNS = ("node", "kind", "to", "sender")
KNOWN = (*REQUIRED, "time", "ticks", "kind", "to", "sender", "host_time")

_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}

# What a format's writer gives: a function that adds rows to the file.
Append = Callable[[pa.Table], None]


def stamp_column(columns: Iterable[object]) -> str:
    """Whether a log with these columns counts in `time` or in `ticks`."""
    present = list(columns)
    missing = [name for name in (DETECTIONS if "sender" in present else REQUIRED) if name not in present]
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
        values = pa.array(column.array, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        values = pa.array([None if pd.isna(value) else str(value) for value in column], pa.string())
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def exact_stamps(log: pd.DataFrame) -> pa.Array:
    """The stamp column as decimal seconds or whole ticks, whatever type a user built it with."""
    name = stamp_column(log.columns.tolist())
    values = to_arrow(log[name])
    if values.type == SECONDS if name == "time" else values.type in _NULLABLE:
        return values
    stamps = (cells.seconds if name == "time" else cells.ticks)(table := table_of({name: values}), name)
    warn(table.notes)
    return stamps


def name_codes(column: pd.Series) -> tuple[Array, list[str]]:
    """The distinct names in a column, sorted, and each row's index among them, or -1.

    Names are text, even where a frame holds them as numbers.
    """
    values = column.array
    codes, found = (values.codes, values.categories) if isinstance(values, pd.Categorical) else pd.factorize(values)
    labels = [str(int(x)) if isinstance(x, float) and x.is_integer() else str(x) for x in found.tolist()]
    used = np.zeros(len(labels) + 1, dtype=bool)
    used[codes] = True
    names = sorted(set(compress(labels, used)))
    return recoded(codes, labels, names), names


def recoded(codes: Array, labels: list[str], names: list[str]) -> Array:
    """Indices into `labels` as indices into `names`, with -1 for a label that is not among them."""
    number = {name: index for index, name in enumerate(names)}
    return np.asarray(np.array([*(number.get(label, -1) for label in labels), -1], dtype=np.int32)[codes])


def event_codes(column: pd.Series) -> Array:
    """Each row's place among the `EVENTS`, in any letter case, or -1."""
    event, events = name_codes(column)
    return recoded(event, [text.strip().lower() for text in events], list(EVENTS))


def as_names(column: pd.Series) -> pd.Categorical:
    return pd.Categorical.from_codes(*name_codes(column))
