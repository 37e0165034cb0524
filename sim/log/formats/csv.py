"""Writing a table as CSV."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from sim.log.schema import Append
from sim.log.text import cells
from sim.utilities import decimals

# Rows that are turned into text at once.
BATCH = 200_000


@contextmanager
def csv_writer(file: BinaryIO, delimiter: str = ",") -> Iterator[Append]:
    """The first table sets the header."""

    def append(table: pa.Table) -> None:
        if not file.tell():
            write_lines(
                file, [delimiter.join(_quote(name, not index) for index, name in enumerate(table.column_names))]
            )
        for batch in table.to_batches(BATCH):
            texts = (_text(column, not index) for index, column in enumerate(batch.columns))
            write_lines(file, pc.binary_join_element_wise(*texts, delimiter).to_pylist())

    yield append


def write_lines(file: BinaryIO, lines: list[str]) -> None:
    file.write("".join(f"{line}\n" for line in lines).encode())


def _quote(text: str, starts_line: bool) -> str:
    text = cells.guard(text, starts_line)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;\t"\r\n') else text


def _text(column: pa.Array, starts_line: bool) -> pa.Array:
    if column.type == decimals.SECONDS:
        text = decimals.as_text(column)
    elif pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        text = pc.cast(column, pa.string())
    else:
        text = cells.each_label(column, lambda label: _quote(label, starts_line))
    return text.fill_null("")
