"""Writing logs and result tables, atomically and without loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sim.log.base import decimals
from sim.log.base.errors import InputError
from sim.log.base.files import PathLike, replacing
from sim.log.schema import exact_stamps, stamp_column, stamp_series, to_arrow
from sim.log.text.cells import guard

_BATCH = 200_000


def write_log(log: pd.DataFrame, path: PathLike) -> None:
    """Write a log as Parquet if the name ends in `.parquet`, and as CSV otherwise."""
    stamps = stamp_series(exact_stamps(log)).set_axis(log.index)
    write_table(log.assign(**{stamp_column(log.columns): stamps}), path)


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    with table_writer(path) as append:
        append(frame)


@contextmanager
def table_writer(path: PathLike) -> Iterator[Callable[[pd.DataFrame], None]]:
    """A function that appends frames of like columns. The file appears when the block ends without error."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".json", ".gz", ".zip"):
        raise InputError(f"{path}: tables are written as .csv or .parquet; change the ending")
    with replacing(path) as scratch, open(scratch, "wb") as file:
        writers: list[pq.ParquetWriter] = []

        def append(frame: pd.DataFrame) -> None:
            table = pa.table({str(name): to_arrow(frame[name]) for name in frame.columns})
            if suffix in (".parquet", ".pq"):
                if not writers:
                    writers.append(pq.ParquetWriter(file, table.schema))
                writers[0].write_table(table)
                return
            if not file.tell():
                file.write((",".join(map(_quote, table.column_names)) + "\n").encode())
            for batch in table.to_batches(_BATCH):
                lines = pc.binary_join_element_wise(*map(_text, batch.columns), ",")
                file.write("".join(f"{line}\n" for line in lines.to_pylist()).encode())

        try:
            yield append
        finally:
            for writer in writers:
                writer.close()


def _quote(text: str) -> str:
    text = guard(text)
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
