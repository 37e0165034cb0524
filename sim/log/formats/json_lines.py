"""A table as JSON Lines: one object for each row."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.formats.csv import BATCH, write_lines
from sim.log.schema import Append
from sim.log.text import cells
from sim.log.text.sifting import cut_short, passed_over
from sim.log.text.table import COMMENT_MARKS, MOST_COLUMNS, Table
from sim.utilities import decimals
from sim.utilities.encodings import DAMAGED
from sim.utilities.errors import InputError
from sim.utilities.sources import Source

# Each member of an object as text. Those of an object within it have dotted names.
Row = dict[str, str | None]
_SEARCHED_BYTES, _ROWS_AT_ONCE = 1_000_000, 20_000


class _Number(str):
    """As it was written, with all its digits."""


_FLAT = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_NESTED = json.JSONDecoder(parse_float=_Number, parse_constant=_Number)
_FLAT_TYPES = {str, type(None)}


@contextmanager
def json_lines_writer(file: BinaryIO) -> Iterator[Append]:
    def append(table: pa.Table) -> None:
        for batch in table.to_batches(BATCH):
            write_lines(file, json_rows(batch))

    yield append


def json_rows(batch: pa.RecordBatch) -> list[str]:
    members = [
        pc.binary_join_element_wise(_string(name), _values(column).fill_null("null"), ":")
        for name, column in zip(batch.column_names, batch.columns, strict=True)
    ]
    return [f"{{{row}}}" for row in pc.binary_join_element_wise(*members, ",").to_pylist()]


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace(DAMAGED, "\\ufffd")


def _values(column: pa.Array) -> pa.Array:
    """Most parsers hold a number as a double, so a column that this would round is written as strings."""
    if column.type == decimals.SECONDS:
        return _quoted(decimals.as_text(column))
    if pa.types.is_integer(column.type):
        ends, text = pc.min_max(column).as_py().values(), pc.cast(column, pa.string())
        return _quoted(text) if max(abs(end or 0) for end in ends) > 2**53 else text
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_finite(column), text := pc.cast(column, pa.string()), _quoted(text))
    return pc.cast(column, pa.string()) if pa.types.is_boolean(column.type) else cells.each_label(column, _string)


def _quoted(text: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise('"', text, '"', "")


def as_row(line: bytes) -> Row | None:
    """The object on a line, with every digit of its numbers, if it holds one."""
    if not line.lstrip().startswith(b"{"):
        return None
    try:
        row: Row = _FLAT.decode(text := line.decode().rstrip(", \r\n"))
        if not _FLAT_TYPES.issuperset(map(type, row.values())):
            row = dict(_flattened(_NESTED.decode(text), ""))
        if "\\u" in text:
            # This raises for an escape that is half of a surrogate pair, and so no character.
            "".join(filter(None, [*row, *row.values()])).encode()
        return None if DAMAGED in text else row
    except (ValueError, RecursionError):
        return None


def _flattened(row: dict[str, Any], above: str) -> Iterator[tuple[str, str]]:
    for name, value in row.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{above}{name}.")
        else:
            yield above + name, _cell(value)


def is_json_lines(source: Source) -> bool:
    """Text with more objects than other lines. Among a console's chatter it is known by trying."""
    lines = source.text[:_SEARCHED_BYTES].split(b"\n", 10)[:10]
    return sum(as_row(line) is not None for line in lines) > sum(bool(line.strip()) for line in lines) / 2


def has_objects(source: Source) -> bool:
    return any(map(as_row, source.text[:_SEARCHED_BYTES].splitlines()))


def read_json_lines(source: Source) -> Table:
    text, strays = source.text, []
    lines = text.splitlines()

    def rows() -> Iterator[tuple[int, Row]]:
        for number, line in enumerate(lines, 1):
            if (row := as_row(line)) is not None:
                yield number, row
            elif line.strip(b"[] \t") and not line.decode().lstrip().startswith(COMMENT_MARKS):
                strays.append(number)

    table = table_of_rows(rows())
    if strays and strays[-1] == len(lines) and lines[-1].startswith(b"{") and not text.endswith(b"\n"):
        source.notes.append(cut_short(strays.pop()))
    if strays:
        source.notes.append(passed_over(strays))
    return table


def table_of_rows(rows: Iterable[tuple[int, Row]]) -> Table:
    """From each row's line and members. A member that a row lacks is empty."""
    columns: dict[str, list[pa.Array]] = {}
    numbers: list[int] = []
    remaining = iter(rows)
    while batch := dict(islice(remaining, _ROWS_AT_ONCE)):
        for name in dict.fromkeys(chain.from_iterable(batch.values())):
            columns.setdefault(name, [pa.nulls(len(numbers), pa.string())])
            if len(columns) > MOST_COLUMNS:
                raise InputError(f"the objects have more than {MOST_COLUMNS} different keys; remove the unused ones")
        for name, parts in columns.items():
            parts.append(cells.guarded(pa.array([row.get(name) for row in batch.values()], pa.string())))
        numbers += batch
    texts = [pa.concat_arrays(parts).fill_null("") for parts in columns.values()]
    return Table(list(map(cells.guard, columns)), texts, np.array(numbers, dtype=np.int64))


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return _as_json(value)
    return "" if value is None else str(value)


def _as_json(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_json, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{_string(name)}:{_as_json(own)}" for name, own in value.items()) + "}"
    return value if isinstance(value, _Number) else json.dumps(value, ensure_ascii=False)
