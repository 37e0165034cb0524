"""The log, and any other table, as Parquet."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from sim.log.base.errors import MAX_STAMPS, InputError, check_limit
from sim.log.base.files import PathLike
from sim.log.schema import NAME_COLUMNS, Append, as_names, exact_stamps, stamp_column, stamp_series


def is_parquet(path: PathLike) -> bool:
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def read_parquet(path: PathLike) -> pd.DataFrame:
    try:
        check_limit(pq.read_metadata(path).num_rows, MAX_STAMPS, "stamps", "split the log")
        table = pq.read_table(path)
        name = stamp_column(table.column_names)
        # Arrow would turn decimals into Python objects, one by one, and integers with gaps into floats.
        log = table.drop_columns([name]).to_pandas(ignore_metadata=True)
        stamps = pd.DataFrame(pd.arrays.ArrowExtensionArray(table[name]), columns=[name])
        for column in log.columns:
            if pa.types.is_integer(table[column].type) and table[column].null_count:
                log[column] = pd.arrays.ArrowExtensionArray(table[column]).astype("Int64")
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"the Parquet file is damaged or incomplete ({error})") from None
    log.insert(table.column_names.index(name), name, stamps[name])
    log[name] = stamp_series(exact_stamps(log))
    for column in set(NAME_COLUMNS) & set(log.columns):
        log[column] = as_names(log[column])
    return log


@contextmanager
def parquet_writer(file: BinaryIO) -> Iterator[Append]:
    """The first table sets the schema."""
    writers: list[pq.ParquetWriter] = []
    with ExitStack() as stack:

        def append(table: pa.Table) -> None:
            if not writers:
                writers.append(stack.enter_context(pq.ParquetWriter(file, table.schema)))
            writers[0].write_table(table)

        yield append
