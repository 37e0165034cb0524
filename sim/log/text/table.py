"""CSV as people save it: finding the table in a file, as columns of text."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sim.log.base.arrays import Array
from sim.log.base.errors import MAX_TEXT_BYTES, InputError, listing
from sim.log.base.files import PathLike, read_text

_DELIMITERS = ",;\t| "
_SEARCHED_ROWS = 100
_MOST_COLUMNS = 2000
NUMBER = r"^[+\-−]?(\d+[.,]?\d*|[.,]\d+)([eE][+\-]?\d{1,3})?$"
_BLANKS = "\0 \t\r\n\u00a0\u200b\u202f\ufeff"


@dataclass
class Table:
    """Columns of untrimmed text, each row's line in the file, and notes on what was passed over."""

    headings: list[str]
    columns: list[pa.Array]
    lines: Array
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)

    def find(self, column: str | int) -> int | None:
        """The index of a column given by heading (in any letter case) or by number from 1."""
        if isinstance(column, int):
            return column - 1 if column <= len(self.columns) else None
        found = [index for index, heading in enumerate(self.headings) if key(heading) == key(column)]
        if len(found) > 1:
            raise InputError(f"there are {len(found)} columns named {column!r}; rename all but one")
        return found[0] if found else None

    def raw(self, column: str | int) -> pa.Array:
        index = self.find(column)
        if index is None:
            raise InputError(f"there is no column {column!r}; the columns are {listing(self.headings, 50)}")
        return self.columns[index]

    def cells(self, column: str | int) -> pa.Array:
        return trim(self.raw(column))

    def keep(self, rows: Array) -> None:
        if not rows.all():
            self.columns = [column.filter(pa.array(rows)) for column in self.columns]
            self.lines = self.lines[rows]

    def drop_summary(self, is_data: Array) -> None:
        """Drop what follows the last row of data, such as totals and means."""
        end = int(np.flatnonzero(is_data)[-1]) + 1 if is_data.any() else len(is_data)
        if end < len(is_data):
            self.notes.append(f"the text from line {self.lines[end]} on is not data and was passed over")
            self.keep(np.arange(len(is_data)) < end)

    def refuse(self, bad: Array, column: str | int, mend: str) -> None:
        """Raise for the first row marked bad, if any."""
        if bad.any():
            row = int(np.argmax(bad))
            found = self.cells(column)[row].as_py()[:60]
            raise InputError(f"line {self.lines[row]}, column {column!r}: found {found!r}; {mend}")


def trim(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim(cells, _BLANKS)


def flags(mask: pa.Array) -> Array:
    return np.asarray(mask.fill_null(False).to_numpy(zero_copy_only=False))


def nulls(values: pa.Array) -> Array:
    return flags(values.is_null()) if values.null_count else np.zeros(len(values), dtype=bool)


def key(heading: str) -> str:
    """A heading reduced to what matters: letter case, padding and the way words are joined do not."""
    return re.sub(r"[\s_\-]+", "_", heading.strip(_BLANKS).lower())


def read_table(
    path: PathLike,
    wanted: Sequence[str],
    numeric: Sequence[int] = (),
    encoding: str | None = None,
    mend: str = "add it, or map the columns in the site's [table]",
) -> Table:
    """The table whose header holds the `wanted` headings.

    With none wanted, it starts at the first row with numbers in the `numeric` columns (counted from 1). `mend` is the
    advice for a missing heading.
    """
    text, notes = read_text(path, MAX_TEXT_BYTES, encoding)
    text = text.rstrip("\x1a")
    try:
        delimiter, first_row, lines_before, start = _find_start(text, wanted, numeric, mend)
        headings = first_row if wanted else [str(number + 1) for number in range(len(first_row))]
        if len(headings) > _MOST_COLUMNS:
            raise InputError(f"the table has more than {_MOST_COLUMNS} columns; remove the unused ones")
        skipped, content = len(text[:start].encode()), text.encode()
        del text
        body = None if content.find(b'"', skipped) >= 0 else pa.py_buffer(content)[skipped:]
        columns, lines = _split_quickly(body, delimiter, len(headings)) or _split_carefully(
            content[skipped:], delimiter, len(headings), lines_before
        )
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"not readable as CSV ({error}); look for an unclosed quotation mark") from None
    table = Table(headings, columns, lines + lines_before, delimiter, notes)
    table.keep(~_filler(table, wanted))
    return table


def _rows(text: str, delimiter: str) -> Iterator[tuple[list[str], int, int]]:
    """Each row, with the number of lines and of characters read by its end."""
    source = io.StringIO(text, newline="")
    reader = csv.reader(iter(source.readline, ""), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield row, reader.line_num, source.tell()


def _find_start(text: str, wanted: Sequence[str], numeric: Sequence[int], mend: str) -> tuple[str, list[str], int, int]:
    """The delimiter, the first row, and the lines and characters before the data."""
    keys = {key(heading) for heading in wanted}
    nearest: set[str] = set()
    # Without a header, decimal commas could pass for delimiters, so the comma is tried late.
    for delimiter in _DELIMITERS if wanted else ";\t|, ":
        before = (0, 0)
        for row, lines, end in islice(_rows(text[:1_000_000], delimiter), _SEARCHED_ROWS):
            if wanted:
                found = keys & {key(cell) for cell in row}
                if found == keys:
                    return delimiter, row, lines, end
                nearest = max(nearest, found, key=len)
            elif len(row) >= max(numeric):
                cells = [row[column - 1].strip(_BLANKS) for column in numeric]
                if any(cells) and all(re.match(NUMBER, cell) for cell in cells if cell):
                    return delimiter, row, *before
            before = (lines, end)
    if not text.strip():
        raise InputError("the file is empty")
    if not wanted:
        raise InputError(f"no row has numbers in columns {listing(numeric, 20)}; check the site's [table]")
    missing = listing((repr(heading) for heading in wanted if key(heading) not in nearest), 20)
    raise InputError(f"no header row has the column {missing}; {mend}")


def _split_quickly(body: pa.Buffer | None, delimiter: str, width: int) -> tuple[list[pa.Array], Array] | None:
    """Arrow's reader, for files with one full row on each line."""
    if delimiter == " " or body is None:
        return None
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    # One column at a time, so that each reuses the memory of the last.
    columns, count = table.columns, len(table)
    del table
    return [columns.pop(0).combine_chunks() for _ in range(width)], np.arange(1, count + 1)


def _split_carefully(body: bytes, delimiter: str, width: int, lines_before: int) -> tuple[list[pa.Array], Array]:
    source = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="")
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=False)
    parts: list[list[pa.Array]] = [[pa.array([], pa.string())] for _ in range(width)]
    lines: list[int] = []
    while batch := [(row, reader.line_num) for row in islice(reader, 50_000)]:
        for row, line in batch:
            if any(cell.strip() for cell in row[width:]) and not row[0].startswith("#"):
                raise InputError(
                    f"line {line + lines_before} has {len(row)} cells where the table has {width}; "
                    f"put quotation marks around any cell that holds {delimiter!r}"
                )
            row.extend([""] * (width - len(row)))
            lines.append(line)
        for index, part in enumerate(parts):
            part.append(pa.array([row[index] for row, _ in batch], pa.string()))
    if body.count(b'"') % 2 and lines and any("\n" in part[-1][-1].as_py() for part in parts):
        start = lines_before + 1 + (lines[-2] if len(lines) > 1 else 0)
        raise InputError(f"line {start} opens a quotation mark that is never closed; close or remove it")
    return [pa.concat_arrays(part) for part in parts], np.array(lines, dtype=np.int64)


def _filler(table: Table, wanted: Sequence[str]) -> Array:
    """Blank rows, comment lines, and headers repeated where files were joined."""
    first = trim(table.columns[0])
    filler = flags(pc.equal(first, "")) | flags(pc.starts_with(first, "#"))
    for column in table.columns[1:]:
        if filler.any():
            filler &= flags(pc.equal(trim(column), ""))
    header = np.full(len(first), bool(wanted))
    for heading in wanted:
        if header.any():
            header &= flags(pc.equal(pc.utf8_lower(table.cells(heading)), heading.lower()))
    return np.asarray(filler | header)


def table_of(columns: Mapping[str, pa.Array]) -> Table:
    """Typed columns seen as a table of text, so that frames are checked just as files are."""
    try:
        text = [pc.cast(column, pa.string()).fill_null("") for column in columns.values()]
    except pa.ArrowException as error:
        raise InputError(f"a column holds neither numbers nor text ({error})") from None
    return Table(list(columns), text, np.arange(1, (len(text[0]) if text else 0) + 1))
