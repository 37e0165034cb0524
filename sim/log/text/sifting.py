"""Telling a table's data from all else in it: comments, rules, units, a console's chatter and a line cut short."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.text.splitting import RULE, unclosed
from sim.log.text.table import COMMENT_MARKS, NUMBER, Column, Table, flags, matches, trim
from sim.log.text.units import BLANKS, is_unit, key, parted, unit_named
from sim.utilities.arrays import Array
from sim.utilities.display import counted
from sim.utilities.encodings import DAMAGED
from sim.utilities.errors import InputError, listing
from sim.utilities.sources import damaged_line

# So many lines above a header are its title, and are not worth a warning.
_TITLE_LINES = 3
# So many rows show which lengths a column's cells have, and so many are near enough to begin with the same digits.
_TELLING_ROWS, _NEAR_ROWS = 10, 64
_SHARED_DIGITS = 2
_SPREADSHEET_ERROR = r"^#([A-Z/0]+[!?]|N/A)$"


def sift(table: Table, sure: Array, likely: Array, exact: Sequence[Column] = (), by_hand: bool = False) -> None:
    """Keep the rows that are `sure` to be data, and among them those that are `likely`, which the reader may refuse.

    `exact` are the columns that a lost digit would ruin. A table that may be written `by_hand` often has a short last
    line with no end, which is then kept.
    """
    commented = _commented(table, sure)
    if hidden := table.lines[commented & sure].tolist():
        table.notes.append(f"passed over: {counted(len(hidden), 'row')} commented out (line {listing(hidden, 3)})")
    is_header = _repeats_header(table)
    sure, likely = sure & ~commented & ~is_header, likely & ~is_header
    cut = _unfinished(table, exact, sure, by_hand)
    before_summary = np.arange(len(sure)) < (np.flatnonzero(sure)[-1] if sure.any() else len(sure))
    is_data = (sure | (likely & before_summary)) & ~commented & ~cut & ~_broken_off(table, exact, sure)
    strays = _strays(table, np.flatnonzero(~is_data & ~commented & ~cut), is_data)
    if strays or len(table.preamble) > _TITLE_LINES:
        table.notes.append(passed_over(table.preamble + strays))
    table.keep(is_data)
    _check_whole(table)


def passed_over(lines: Sequence[int]) -> str:
    return f"passed over as not data: {counted(len(lines), 'line')} (line {listing(lines, 3)})"


def cut_short(line: int) -> str:
    return f"line {line}, the last, is cut short and was left out; if it is whole, end it"


def _commented(table: Table, sure: Array) -> Array:
    first = trim(table.columns[0])
    marked = np.logical_or.reduce([flags(pc.starts_with(first, mark)) for mark in COMMENT_MARKS])
    if marked.any():
        marked &= ~matches(first, _SPREADSHEET_ERROR)
    # If every row has the mark, it is a part of the names.
    return np.asarray(marked & ~sure if marked[sure].all() else marked)


def _repeats_header(table: Table) -> Array:
    rows = np.arange(len(table.lines) * (not all(heading.isdigit() for heading in table.headings)))
    for heading, column in zip(table.headings, table.columns, strict=True):
        cells = column if len(rows) == len(column) else column.take(rows)
        rows = rows[flags(pc.equal(cells, heading))]
    return np.isin(np.arange(len(table.lines)), rows)


def _rows(table: Table, rows: Array) -> list[list[str]]:
    return list(map(list, zip(*(column.take(rows).to_pylist() for column in table.columns), strict=True)))


def _strays(table: Table, rows: Array, is_data: Array) -> list[int]:
    """The lines, among rows that are not data, that are nothing else that a table has."""
    strays, header = [], [key(heading) for heading in table.headings]
    names = sorted(parted(heading)[0] for heading in table.headings)
    first_data = int(np.argmax(is_data)) if is_data.any() else 0
    for row, cells in zip(rows.tolist(), _rows(table, rows), strict=True):
        line, text = int(table.lines[row]), "".join(cells)
        if re.match(RULE, text) or list(map(key, cells)) == header:
            continue
        if len(text.strip().splitlines()) > 1 and re.search(r"[\r\n].*\d", text):
            raise unclosed(line)
        if all(cells) and sorted(parted(cell)[0] for cell in cells) == names:
            raise InputError(f"line {line} is a header with other units or another order; make it a file of its own")
        units = _units(
            cells, is_full=table.widths is None or table.widths[row] == len(cells), is_first=row < first_data
        )
        if units and row < first_data and not table.units:
            table.units = units
        elif not units:
            strays.append(line)
        elif units != table.units:
            raise InputError(f"line {line} changes the units; make what follows a file of its own")
    return strays


def _units(cells: list[str], is_full: bool, is_first: bool) -> dict[int, str]:
    """By column, if this is a row of units. Only one above the data may be of units that are all unknown."""
    words = {index: word for index, cell in enumerate(cells) if (word := unit_named(cell))}
    if not is_full or any(re.search(r"\d|\s", word) for word in words.values()):
        return {}
    return words if any(map(is_unit, words.values())) or (is_first and any(words)) else {}


def _check_whole(table: Table) -> None:
    width = len(table.columns)
    if table.widths is not None and (long := np.flatnonzero(table.widths > width)).size:
        raise InputError(
            f"line {table.lines[long[0]]} has {table.widths[long[0]]} cells where the table has {width}; "
            f"put quotation marks around any cell that holds {table.delimiter!r}"
        )
    for column in table.columns if table.is_damaged else ():
        if (damaged := flags(pc.match_substring(column, DAMAGED))).any():
            raise damaged_line(int(table.lines[damaged][0]))


def _broken_off(table: Table, exact: Sequence[Column], sure: Array) -> Array:
    """Rows that end within a stamp, as when a board resets. Whole rows go on after it, and have more digits there."""
    broken = np.zeros(len(sure), dtype=bool)
    if table.widths is None:
        return broken
    for index in map(table.index, exact):
        ends_here, goes_on = sure & (table.widths == index + 1), sure & (table.widths > index + 1)
        if ends_here.any() and goes_on.sum() >= _TELLING_ROWS * ends_here.sum():
            sizes = _sizes(cells := trim(table.columns[index]), cells)
            broken |= ends_here & (sizes < sizes[goes_on].min())
    return broken


def _unfinished(table: Table, exact: Sequence[Column], sure: Array, by_hand: bool) -> Array:
    """The last row, if it has no line end and lacks something that the others have."""
    cut = np.zeros(len(sure), dtype=bool)
    if not (table.unfinished and sure[-1] and sure[:-1].any()):
        return cut
    others, count = np.flatnonzero(sure[:-1]), len(table.columns)
    if table.widths is not None:
        count = min(int(table.widths[-1]), count)
    is_exact = count - 1 in map(table.find, exact)
    if table.widths is not None and count < table.widths[others].min():
        verdict: bool | None = True
    else:
        verdict = _lacks_digits(table, count - 1, others)
    if verdict and not by_hand:
        cut[-1] = True
        table.notes.append(cut_short(table.unfinished))
    elif verdict or (verdict is None and is_exact):
        table.notes.append(f"line {table.unfinished}, the last, has no line end; check that it is not cut short")
    return cut


def _lacks_digits(table: Table, column: int, others: Array) -> bool | None:
    """Whether the last cell is the mere start of one. None if that cannot be told."""
    cell, above = table.columns[column][-1].as_py().strip(BLANKS), trim(table.columns[column].take(others))
    if not matches(above, r"^(0[xX])?[\da-fA-F]*\d|" + NUMBER).any() or not re.match(r"[\d+\-.]|$", cell):
        is_known = cell in (names := pc.unique(above).to_pylist())
        return not is_known and len(others) >= _TELLING_ROWS and any(name.startswith(cell) for name in names)
    size, sizes = _sizes(pa.array([cell]), above)[0], _sizes(above, above)
    if size >= sizes.max():
        return False
    is_fixed = len(others) > 1 and sizes.min() == sizes.max()
    if size not in sizes and (is_fixed or len(others) >= _TELLING_ROWS):
        return True
    return _resembles_longer(table, cell) if cell.isalnum() and len(others) >= _TELLING_ROWS else None


def _sizes(cells: pa.Array, column: pa.Array) -> Array:
    """The length of each cell, or of its decimals in a column that has them."""
    if matches(column, r"\d[.,]\d").any():
        cells = pc.replace_substring_regex(cells, r"^[^.,]*", "")
    return np.asarray(pc.utf8_length(cells))


def _resembles_longer(table: Table, cell: str) -> bool | None:
    """A counter's stamp begins like others that were taken just before it, and is then as long as they are."""
    near = [own.strip(BLANKS) for column in table.columns for own in column[-_NEAR_ROWS:].to_pylist()]
    near.remove(cell)
    shared = {False: 0, True: 0}
    for other in (own for own in near if len(own) >= len(cell) and own.isalnum()):
        pairs = zip(*(text.lower().removeprefix("0x") for text in (cell, other)), strict=False)
        digits = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
        shared[len(other) > len(cell)] = max(shared[len(other) > len(cell)], digits)
    if max(shared.values()) < _SHARED_DIGITS or shared[True] == shared[False]:
        return None
    return shared[True] > shared[False]
