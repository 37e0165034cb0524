"""Writing logs and result tables, atomically and without loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa

from sim.log.base.errors import InputError
from sim.log.base.files import PathLike, replacing
from sim.log.formats.csv import csv_writer
from sim.log.formats.parquet import parquet_writer
from sim.log.schema import exact_stamps, stamp_column, stamp_series, to_arrow

# By the file's ending. Any other is written as CSV, unless it promises a format that is not here.
_WRITERS = {".parquet": parquet_writer, ".pq": parquet_writer}


def write_log(log: pd.DataFrame, path: PathLike) -> None:
    """Write a log as Parquet if the name ends in `.parquet`, and as CSV otherwise."""
    stamps = stamp_series(exact_stamps(log)).set_axis(log.index)
    write_table(log.assign(**{stamp_column(log.columns): stamps}), path)


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    with table_writer(path) as append:
        append(frame)


@contextmanager
def table_writer(
    path: PathLike, instead: Callable[[], Path | None] = lambda: None
) -> Iterator[Callable[[pd.DataFrame], None]]:
    """A function that appends frames of like columns. The file appears when the block ends without error."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".json", ".gz", ".zip"):
        raise InputError(f"{path}: tables are written as .csv or .parquet; change the ending")
    writer = _WRITERS.get(suffix, csv_writer)
    with replacing(path, instead) as scratch, open(scratch, "wb") as file, writer(file) as append:
        yield lambda frame: append(pa.table({str(name): to_arrow(frame[name]) for name in frame.columns}))
