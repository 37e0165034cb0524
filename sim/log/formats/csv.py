"""The log, and any other table, as CSV."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.base import decimals
from sim.log.base.errors import InputError
from sim.log.base.files import PathLike
from sim.log.schema import EVENTS, KNOWN, NAME_COLUMNS, REQUIRED, Append, stamp_column, stamp_series
from sim.log.text import cells
from sim.log.text.table import Table, flags, key, read_table, trim

# Rows that are turned into text at once.
_BATCH = 200_000


class NotALogError(InputError):
    """The file lacks the contract's header, so it may be in another layout."""


def read_csv(path: PathLike, encoding: str | None, wanted: Sequence[str] = REQUIRED) -> tuple[pd.DataFrame, Table]:
    try:
        table = read_table(path, wanted, encoding=encoding)
    except InputError as error:
        raise (NotALogError(*error.args) if "no header row" in str(error) else error) from None
    stamp = stamp_column(map(key, table.headings))
    events = np.zeros(len(table.lines), np.int8) if table.find("event") is None else _events(table)
    table.drop_summary(cells.is_time(table, stamp) if table.find("event") is None else events >= 0)
    events = events[: len(table.lines)]
    table.refuse(events < 0, "event", "write 'tx' or 'rx'")
    for name in ("message", "node") if table.find("sender") is None else ("node",):
        table.refuse(flags(pc.equal(table.cells(name), "")), name, "every row needs one")

    columns = {}
    for heading, column in zip(table.headings, table.columns, strict=True):
        name = key(heading) if key(heading) in KNOWN else cells.unguard(heading, heading.strip())
        if name in columns and name:
            raise InputError(f"there are two columns named {name!r}; rename one")
        if name == "event":
            columns[name] = pd.Categorical.from_codes(events, EVENTS)
        elif name in NAME_COLUMNS:
            columns[name] = cells.names(column)
        elif name == stamp:
            columns[name] = stamp_series((cells.seconds if name == "time" else cells.ticks)(table, name))
        elif name == "host_time":
            columns[name] = cells.rough_seconds(table, name)
        elif name or flags(pc.not_equal(trim(column), "")).any():
            columns[name or f"column_{len(columns) + 1}"] = cells.inferred(column, fractions=name != "message")
    return pd.DataFrame(columns, copy=False), table


def _events(table: Table) -> np.ndarray[tuple[int], np.dtype[np.int8]]:
    coded = table.raw("event").dictionary_encode()
    codes = pc.index_in(pc.utf8_lower(trim(coded.dictionary)), pa.array(EVENTS)).fill_null(-1)
    return np.asarray(codes.to_numpy().astype(np.int8)[coded.indices.to_numpy()])


@contextmanager
def csv_writer(file: BinaryIO) -> Iterator[Append]:
    """The first table sets the header."""

    def append(table: pa.Table) -> None:
        if not file.tell():
            file.write((",".join(map(_quote, table.column_names)) + "\n").encode())
        for batch in table.to_batches(_BATCH):
            lines = pc.binary_join_element_wise(*map(_text, batch.columns), ",")
            file.write("".join(f"{line}\n" for line in lines.to_pylist()).encode())

    yield append


def _quote(text: str) -> str:
    text = cells.guard(text)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;\t"\r\n') else text


def _text(column: pa.Array) -> pa.Array:
    if column.type == decimals.SECONDS:
        text = _decimal_text(column)
    elif pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        text = pc.cast(column, pa.string())
    else:
        coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        labels = ["" if label is None else _quote(str(label)) for label in coded.dictionary.to_pylist()]
        text = pa.array(labels, pa.string()).take(coded.indices)
    return text.fill_null("")


def _decimal_text(column: pa.Array) -> pa.Array:
    """Plain decimals: Arrow's own cast turns small values into exponents."""
    whole, part = decimals.split(pc.abs(column))
    digits = pc.utf8_lpad(pc.cast(pa.array(part), pa.string()), 15, "0")
    digits = pc.utf8_rpad(pc.utf8_rtrim(digits, "0"), 1, "0")
    sign = pc.if_else(pc.less(column, pa.scalar(0, decimals.SECONDS)), "-", "")
    return pc.binary_join_element_wise(sign, pc.cast(pa.array(whole), pa.string()), ".", digits, "")
