"""A table as columns of text, whatever file it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.text.units import BLANKS, HEXADECIMAL, is_bracketed, is_unit, key, parted
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing

NUMBER = r"^[+\-−]?(\d+[.,]?\d*|[.,]\d+)([eE][+\-]?\d{1,3})?$"
COMMENT_MARKS = ("#", "%", "//")
MOST_COLUMNS = 2000
_SAMPLES = 100

Column = str | int


class NoHeaderError(InputError):
    """The file lacks the header that was sought, so it may be in another layout."""


@dataclass
class Day:
    """The first time of day that was read, in seconds, by which those after midnight are known."""

    first: int | None = None


class Rounding(NamedTuple):
    """A cell is good to this `step`, in its column's unit."""

    step: float
    cause: str


@dataclass
class Table:
    """Columns of untrimmed text, each row's line in the file, and notes on what was passed over.

    `units` are those of a row of units, by column. Where rows differ in length, `widths` has each one's number of
    cells. `preamble` has the lines of text above the header, and `unfinished` the line that has no line end, if any.
    It `is_damaged` if some of the file's bytes were no characters. `rounded` has the texts of some cells that the
    file's format could not hold exactly.
    """

    headings: list[str]
    columns: list[pa.Array]
    lines: Array
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    widths: Array | None = None
    preamble: list[int] = field(default_factory=list)
    unfinished: int | None = None
    is_damaged: bool = False
    day: Day = field(default_factory=Day)
    rounded: dict[str, Rounding] = field(default_factory=dict)

    def find(self, column: Column) -> int | None:
        """The index of a column given by heading (in any letter case, with any unit) or by number from 1."""
        if isinstance(column, int):
            return column - 1 if column <= len(self.columns) else None
        found = [index for index, heading in enumerate(self.headings) if key(heading) == key(column)]
        found = found or [index for index, heading in enumerate(self.headings) if parted(heading)[0] == key(column)]
        if len(found) > 1:
            raise InputError(f"there are {len(found)} columns named {column!r}; rename all but one")
        return found[0] if found else None

    def index(self, column: Column) -> int:
        if (index := self.find(column)) is None:
            raise InputError(f"there is no column {column!r}; the columns are {listing(self.headings, 50)}")
        return index

    def raw(self, column: Column) -> pa.Array:
        return self.columns[self.index(column)]

    def cells(self, column: Column) -> pa.Array:
        return trim(self.raw(column))

    def stated_unit(self, column: Column) -> str:
        """What the file says that a column is in, which may be nothing, or no unit that is known."""
        index = self.index(column)
        above, below = parted(self.headings[index])[1], self.units.get(index, "")
        if is_unit(above) and is_unit(below) and above != below:
            raise InputError(f"column {column!r} is headed {above}, but has {below} in the row of units; keep one")
        return above if is_unit(above) else below or above

    def unit(self, column: Column, given: str | None) -> str:
        """The unit that the site has `given`, or else the one that the file states."""
        index, stated = self.index(column), self.stated_unit(column)
        is_sure = index in self.units or is_bracketed(self.headings[index])
        if given and is_sure and is_unit(stated) and stated not in (given, HEXADECIMAL):
            raise InputError(f"the file has column {column!r} in {stated}, and the site in {given}; mend one of them")
        return given or stated

    def keep(self, rows: Array) -> None:
        if not rows.all():
            self.columns = [column.filter(pa.array(rows)) for column in self.columns]
            self.lines = self.lines[rows]
            self.widths = None if self.widths is None else self.widths[rows]

    def refuse(self, bad: Array, column: Column, mend: str) -> None:
        """Raise for the first row marked bad, if any."""
        if bad.any():
            row = int(np.argmax(bad))
            found = self.cells(column)[row].as_py()[:60]
            raise InputError(f"line {self.lines[row]}, column {column!r}: found {found!r}; {mend}")


def trim(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim(cells, BLANKS)


def flags(mask: pa.Array) -> Array:
    return np.asarray(mask.fill_null(False).to_numpy(zero_copy_only=False))


def matches(cells: pa.Array, pattern: str) -> Array:
    return flags(pc.match_substring_regex(cells, pattern))


def nulls(values: pa.Array) -> Array:
    return flags(values.is_null()) if values.null_count else np.zeros(len(values), dtype=bool)


def table_of(columns: Mapping[str, pa.Array]) -> Table:
    """Typed columns seen as a table of text, so that frames are checked just as files are."""
    text = [_as_text(column).fill_null("") for column in columns.values()]
    units = {index: own.type.unit for index, own in enumerate(columns.values()) if pa.types.is_duration(own.type)}
    table = Table(list(columns), text, np.arange(1, (len(text[0]) if text else 0) + 1), units=units)
    for column, cells in zip(columns.values(), text, strict=True):
        if pa.types.is_float64(column.type) or pa.types.is_float32(column.type):
            table.rounded |= _rounded_floats(column.to_numpy(zero_copy_only=False), cells)
    return table


def _rounded_floats(values: Array, cells: pa.Array) -> dict[str, Rounding]:
    """Among the largest, those that have no digit to spare."""
    sizes, digits = np.nan_to_num(np.abs(values), posinf=0.0), np.finfo(values.dtype).precision
    largest = np.argpartition(-sizes, _SAMPLES)[:_SAMPLES] if len(sizes) > _SAMPLES else np.arange(len(sizes))
    cause = f"it was stored as a float of {8 * values.itemsize} bits; store stamps as integers or text"
    texts = zip(cells.take(largest).to_pylist(), np.spacing(sizes[largest]).tolist(), strict=True)
    return {text: Rounding(step, cause) for text, step in texts if step > 1 or significant_digits(text) >= digits}


def significant_digits(number: str) -> int:
    return len(number.lower().partition("e")[0].replace(".", "").strip("-0"))


def _as_text(column: pa.Array) -> pa.Array:
    try:
        return pc.cast(column, pa.string())
    except pa.ArrowException:
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
