"""CSV as people save it: finding the table in a text, and splitting it into cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sim.log.text.cells import TIME_LIKE
from sim.log.text.table import COMMENT_MARKS, MOST_COLUMNS, NoHeaderError, Table
from sim.log.text.units import BLANKS, holds, key
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing

# A line of dashes or the like, or none of any kind.
RULE = r"^[\s\x00|:+,;]*([\-=_*~─━═]{3}[\-=_*~─━═┼\s|:+,;]*)?$"

_DELIMITERS = ",;\t| "
# Without a header, decimal commas could pass for delimiters, so the comma is tried late.
_DELIMITERS_OF_NUMBERS = ";\t|, "
_SEARCHED_BYTES = 2**22
# So many lines are all tried as a header, and so many more if they have a word of it.
_SEARCHED_LINES = 100
_HEADER_LINES = 20
_BATCH = 50_000
_COLOURS = re.compile(rb"\x1b\[[\d;]*[A-Za-z]")
_MARK = re.compile(rf"^\s*({'|'.join(COMMENT_MARKS)})+\s*")


class _Start(NamedTuple):
    """The table's first line, counted from 0, and the first that holds data."""

    delimiter: str
    headings: list[str]
    first: int
    body: int


def split(text: bytes, wanted: Sequence[str], numeric: Sequence[int], mend: str) -> Table:
    """Every line below the header that holds the `wanted` headings, for `sifting` to sort out.

    With none wanted, it starts at the first row with numbers in the `numeric` columns (counted from 1). `mend` is the
    advice for a missing heading.
    """
    text = _COLOURS.sub(b"", text) if b"\x1b" in text else text
    head = text[:_SEARCHED_BYTES].splitlines(keepends=True)
    lines = [line.decode(errors="replace") for line in head]
    start = _header(lines, wanted, mend) if wanted else _first_numbers(lines, numeric)
    if (width := len(start.headings)) > MOST_COLUMNS:
        raise InputError(f"the table has more than {MOST_COLUMNS} columns; remove the unused ones")
    skipped, widths = sum(map(len, head[: start.body])), None
    quickly = start.delimiter != " " and text.find(b'"', skipped) < 0
    if quickly and (columns := _split_quickly(pa.py_buffer(text)[skipped:], start.delimiter, width)):
        numbers = np.arange(1, len(columns[0]) + 1)
    else:
        columns, numbers, widths = _split_carefully(text[skipped:], start.delimiter, width, start.body)
    table = Table(start.headings, columns, numbers + start.body, start.delimiter, widths=widths)
    above = enumerate(lines[: start.first], 1)
    table.preamble = [number for number, line in above if not (_MARK.match(line) or re.match(RULE, line))]
    if len(numbers) and not text.rstrip(b" \t").endswith((b"\n", b"\r")):
        table.unfinished = int(table.lines[-1])
    return table


def _row(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """The first row in some lines, and how many of them it takes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [], 1


def _check_filled(lines: list[str]) -> None:
    if not any(line.strip() for line in lines):
        raise InputError("the file is empty")


def _header(lines: list[str], wanted: Sequence[str], mend: str) -> _Start:
    _check_filled(lines)
    keys = {key(heading) for heading in wanted}
    nearest: set[str] = set()
    for first, line in _candidates(lines, key(wanted[0]).partition("_")[0]):
        for delimiter in _DELIMITERS:
            row, count = _row([line, *lines[first + 1 : first + _HEADER_LINES]], delimiter)
            if (found := holds(row, keys)) == keys:
                below = lines[first + count :]
                return _Start(_of_body(below, delimiter, len(row)), row, first, first + count)
            nearest = max(nearest, found, key=len)
    missing = listing((repr(heading) for heading in wanted if key(heading) not in nearest), 20)
    raise NoHeaderError(f"no header row has the column {missing}; {mend}")


def _candidates(lines: list[str], word: str) -> Iterator[tuple[int, str]]:
    """Lines that may be the header. One behind a comment's mark counts only if there is no other."""
    later = (number for number in range(_SEARCHED_LINES, len(lines)) if word in lines[number].lower())
    numbers = [*range(min(len(lines), _SEARCHED_LINES)), *islice(later, _SEARCHED_LINES)]
    marked = [number for number in numbers if _is_comment(lines[number], lines[number + 1 : number + 2])]
    yield from ((number, lines[number]) for number in numbers if number not in marked)
    yield from ((number, _MARK.sub("", lines[number])) for number in marked)
    yield from ((number, lines[number]) for number in marked)


def _is_comment(line: str, below: list[str]) -> bool:
    """A mark may also be the heading of a column of row numbers."""
    if not _MARK.match(line):
        return False
    rest = line.lstrip()[1:]
    if rest[:1] == " " and not set(rest) & set(_DELIMITERS.strip(" ")):
        return len(line.split()) != len("".join(below).split()) or bool(_MARK.match("".join(below)))
    return rest[:1] == " " or rest[:1] not in _DELIMITERS


def _of_body(lines: list[str], delimiter: str, width: int) -> str:
    """Headings that are lined up with spaces may stand over rows with another delimiter."""
    if delimiter != " ":
        return delimiter
    rows = [line for line in lines[:_SEARCHED_LINES] if not re.match(RULE, line)]
    return max(" " + _DELIMITERS, key=lambda own: sum(len(_row([line.rstrip()], own)[0]) == width for line in rows))


def _first_numbers(lines: list[str], numeric: Sequence[int]) -> _Start:
    _check_filled(lines)
    for first, line in enumerate(lines):
        for delimiter in () if _MARK.match(line) else _DELIMITERS_OF_NUMBERS:
            if delimiter not in line.strip() and max(numeric) > 1:
                continue
            row = _row([line], delimiter)[0]
            cells = [row[column - 1].strip(BLANKS) for column in numeric] if len(row) >= max(numeric) else []
            if any(cells) and all(re.match(TIME_LIKE, cell) for cell in cells if cell):
                return _Start(delimiter, [str(number + 1) for number in range(len(row))], first, first)
    raise NoHeaderError(f"no row has numbers in columns {listing(numeric, 20)}; check the site's [table]")


def _split_quickly(body: pa.Buffer, delimiter: str, width: int) -> list[pa.Array] | None:
    """Arrow's reader, for files with one full row on each line."""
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
    columns = table.columns
    del table
    return [columns.pop(0).combine_chunks() for _ in range(width)]


def _split_carefully(body: bytes, delimiter: str, width: int, above: int) -> tuple[list[pa.Array], Array, Array]:
    """The columns, and each row's first line and number of cells."""
    reader = csv.reader(_uncommented(body), delimiter=delimiter, skipinitialspace=True, strict=False)
    parts: list[list[pa.Array]] = [[pa.array([], pa.string())] for _ in range(width)]
    ends, widths = [0], []
    try:
        while batch := [(row, reader.line_num) for row in islice(reader, _BATCH)]:
            for row, end in batch:
                while len(row) > width and not row[-1].strip():
                    row.pop()
                widths.append(len(row))
                ends.append(end)
                row.extend([""] * (width - len(row)))
            for index, part in enumerate(parts):
                part.append(pa.array([row[index] for row, _ in batch], pa.string()))
    except csv.Error as error:
        place = f"line {above + reader.line_num} is not readable as CSV"
        raise InputError(f"{place} ({error}); look above it for an unclosed quotation mark") from None
    if body.count(b'"') % 2 and len(ends) > 1 and ends[-1] > ends[-2] + 1:
        raise unclosed(above + ends[-2] + 1)
    return [pa.concat_arrays(part) for part in parts], np.array(ends[:-1], np.int64) + 1, np.array(widths, np.int64)


def _uncommented(body: bytes) -> Iterator[str]:
    """Each line. A comment's stray quotation mark must not swallow the lines below it."""
    within_quotes = False
    for line in io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline=""):
        if line.count('"') % 2:
            if not within_quotes and _MARK.match(line):
                line = line.replace('"', "")
            else:
                within_quotes = not within_quotes
        yield line


def unclosed(line: int) -> InputError:
    return InputError(f"line {line} opens a quotation mark that is never closed; close or remove it")
