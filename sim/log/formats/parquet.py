"""A table as Parquet. Arrow's module for it is slow to load, and so waits until it is needed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

import pyarrow as pa

from sim.log.schema import Append
from sim.utilities.errors import MAX_STAMPS, InputError, check_limit
from sim.utilities.sources import Source


def is_parquet(source: Source) -> bool:
    return source.head.startswith(b"PAR1")


def read_parquet(source: Source) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        with source.open() as file, pq.ParquetFile(file, page_checksum_verification=True) as parquet:
            check_limit(parquet.metadata.num_rows, MAX_STAMPS, "rows", "split the file")
            table = parquet.read().replace_schema_metadata()
        table.validate(full=True)
        if len(set(table.column_names)) < table.num_columns:
            raise InputError("two columns have the same name; rename one")
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"the Parquet file is damaged or incomplete ({error})") from None
    return table


@contextmanager
def parquet_writer(file: BinaryIO) -> Iterator[Append]:
    """The first table sets the schema."""
    import pyarrow.parquet as pq

    writers: list[pq.ParquetWriter] = []
    with ExitStack() as stack:

        def append(table: pa.Table) -> None:
            if not writers:
                writers.append(stack.enter_context(pq.ParquetWriter(file, table.schema, write_page_checksum=True)))
            writers[0].write_table(table)

        yield append
