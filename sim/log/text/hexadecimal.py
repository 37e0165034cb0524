"""Counters that firmware prints in hexadecimal."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sim.log.text.cells import is_missing
from sim.log.text.table import NUMBER, Column, Table, matches
from sim.log.text.units import HEXADECIMAL
from sim.utilities.arrays import Array

_PREFIXED, _BARE = r"^0[xX][\da-fA-F]{1,32}$", r"^[\da-fA-F]{1,32}$"
_LETTER = "[a-fA-FxX]"


def to_decimal(table: Table, columns: Sequence[Column]) -> None:
    """Write anew, in decimal, those of the columns that are in hexadecimal.

    Without `0x` or a unit that says so, they all are if most of their cells have letters. A few are taken for damage.
    """
    if not any(table.stated_unit(own) == HEXADECIMAL or matches(table.raw(own), _LETTER).any() for own in columns):
        return
    unmarked, lettered, filled = [], 0, 0
    for column in dict.fromkeys(columns):
        cells = table.cells(column)
        if table.stated_unit(column) == HEXADECIMAL:
            _rewrite(table, column, f"{_PREFIXED}|{_BARE}", "write hexadecimal digits, as the heading says")
        elif matches(cells, _PREFIXED).any():
            _rewrite(table, column, f"{_PREFIXED}|^0+$", "other rows are hexadecimal with 0x; write this one so too")
        else:
            unmarked.append(column)
            lettered += int(_has_letters(cells).sum())
            filled += int((~is_missing(cells)).sum())
    for column in unmarked:
        if lettered > filled / 2:
            _rewrite(table, column, _BARE, "the other stamps are hexadecimal; write this one so too")
        else:
            mend = "most stamps are decimal; mend this one, or if all are hexadecimal put (hex) after the heading"
            table.refuse(_has_letters(table.cells(column)), column, mend)


def _has_letters(cells: pa.Array) -> Array:
    return np.asarray(matches(cells, _BARE) & ~matches(cells, NUMBER))


def _rewrite(table: Table, column: Column, pattern: str, mend: str) -> None:
    cells = table.cells(column)
    valid = matches(cells, pattern)
    table.refuse(~valid & ~is_missing(cells), column, mend)
    numbers = [str(int(cell, 16)) if filled else "" for cell, filled in zip(cells.to_pylist(), valid, strict=True)]
    table.columns[table.index(column)] = pa.array(numbers, pa.string())
