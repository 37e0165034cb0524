"""The sheets of an Excel or OpenDocument workbook, each as the CSV that it would be saved as."""

import csv
import datetime
import io
import math
from itertools import zip_longest
from typing import Any, NamedTuple

from sim.log.formats.isolated import UnreadableError, opened
from sim.log.text.table import Rounding, significant_digits
from sim.utilities.errors import InputError
from sim.utilities.sources import Source

_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Spreadsheets keep fifteen digits of a number.
_DIGITS = 15
_AS_NUMBER = "a spreadsheet rounds numbers of over 15 digits; keep long stamps as text"
_AS_TIME = Rounding(1e-3, "cells of times are read to the millisecond; keep stamps as numbers or text")


class Sheet(NamedTuple):
    text: bytes
    rounded: dict[str, Rounding]


def is_workbook(source: Source) -> bool:
    return source.head.startswith(_STARTS)


def read_sheets(source: Source) -> dict[str, Sheet]:
    try:
        sheets = opened("workbook", source.read())
    except UnreadableError as error:
        raise InputError(
            f"this is an archive, or a workbook that is damaged or locked ({error}); unpack it, or save it as CSV"
        ) from None
    return {name: Sheet(_as_csv(rows), _rounded(rows)) for name, rows in sheets.items()}


def _rounded(rows: list[list[Any]]) -> dict[str, Rounding]:
    """The coarsest cell of each column that has any."""
    found = {}
    for column in zip_longest(*rows):
        if cells := [(rounding, cell) for cell in column if (rounding := _rounding(cell))]:
            rounding, cell = max(cells, key=lambda own: own[0].step)
            found[_cell(cell)] = rounding
    return found


def _rounding(cell: Any) -> Rounding | None:
    if isinstance(cell, datetime.time | datetime.datetime | datetime.timedelta):
        return _AS_TIME
    if (
        isinstance(cell, int | float)
        and math.isfinite(cell)
        and (abs(cell) >= 10**_DIGITS or significant_digits(repr(cell)) >= _DIGITS)
    ):
        return Rounding(10.0 ** (math.floor(math.log10(abs(cell))) + 1 - _DIGITS), _AS_NUMBER)
    return None


def _as_csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    if type(value) is datetime.date:
        return f"{value} 00:00:00"
    return str(value).replace("\r", " ").replace("\n", " ")
