"""The sheets of an Excel or OpenDocument workbook, each as the CSV that it would be saved as."""

import csv
import datetime
import io
from typing import Any

from sim.log.formats.isolated import UnreadableError, opened
from sim.utilities.errors import InputError
from sim.utilities.sources import Source

_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Spreadsheets keep fifteen digits of a number.
_ROUNDED_FROM = 1e15


def is_workbook(source: Source) -> bool:
    return source.head.startswith(_STARTS)


def read_sheets(source: Source) -> dict[str, bytes]:
    try:
        sheets = opened("workbook", source.read())
    except UnreadableError as error:
        raise InputError(
            f"this is an archive, or a workbook that is damaged or locked ({error}); unpack it, or save it as CSV"
        ) from None
    for name, rows in sheets.items():
        if any(isinstance(cell, int | float) and abs(cell) >= _ROUNDED_FROM for row in rows for cell in row):
            source.notes.append(
                f"sheet {name!r} has numbers of over 15 digits, which a spreadsheet rounds; keep long stamps as text"
            )
    return {name: _as_csv(rows) for name, rows in sheets.items()}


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
