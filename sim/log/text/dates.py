"""Date-times and times of day, turned into exact seconds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.text.table import Column, Table, flags, matches
from sim.utilities import decimals
from sim.utilities.arrays import Array

MOMENT = (
    r"^(?:(?P<date>\d{4}[\-/]\d\d?[\-/]\d\d?|\d\d?[./]\d\d?[./]\d{4})(?:[Tt]|,? +))?"
    r"(?P<hour>\d\d?):(?P<minute>\d\d):(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,15}))?(?: ?(?P<half>[AaPp])[Mm])?"
    r" ?(?P<zone>[Zz]|UTC|GMT|(?:UTC|GMT)?(?P<sign>[+\-])(?P<hours>[01]\d)(?::?(?P<minutes>[0-5]\d))?)?$"
)
# What is meant as a moment, even if it cannot be read as one.
MOMENT_LIKE = r"(^|[Tt ])\d\d?:\d\d:\d\d"
_DATE = r"^(?P<a>\d+)(?P<mark>\D)(?P<b>\d+)\D(?P<c>\d+)$"
_DAY, _DIGITS = 86_400, 15
# From one row's time of day to the next, a step of over six hours could as well go the other way round the clock.
_LONGEST_STEP = _DAY // 4


def has_moments(table: Table, column: Column) -> bool:
    """Going by the first cells that are filled."""
    cells = table.cells(column)
    return bool(matches(cells.filter(pc.not_equal(cells, ""))[:100], MOMENT_LIKE).any())


def in_seconds(table: Table, column: Column, missing: Array) -> pa.Array:
    """Unix time, in UTC where no zone is stated. Times of day count on from the midnight before the first."""
    parts = pc.extract_regex(table.cells(column), MOMENT)
    present = flags(parts.is_valid())
    mend = "write a time such as 2024-03-01T12:00:00.25+01:00, with any zone as Z or in hours"
    table.refuse(~present & ~missing, column, mend)
    for name, what in (("zone", "a time zone"), ("date", "a date")):
        if (stated := _text(parts, name) != "").any():
            table.refuse(present & ~stated, column, f"other rows have {what}; give this one its own")

    ahead = 3600 * _number(parts, "hours") + 60 * _number(parts, "minutes")
    whole = _time_of_day(table, column, parts) - np.where(_text(parts, "sign") == "-", -ahead, ahead)
    if (_text(parts, "date") != "").any():
        whole += _DAY * _days(table, column, pc.struct_field(parts, "date"), present)
    elif present.any():
        whole[present] = _past_midnights(table, column, whole[present], present)
    fraction = pc.utf8_rpad(pc.struct_field(parts, "fraction").fill_null(""), _DIGITS, "0")
    return decimals.from_words(decimals.words(whole, np.asarray(pc.cast(fraction, pa.int64()))), present)


def _text(parts: pa.Array, name: str) -> Array:
    return np.asarray(pc.utf8_lower(pc.struct_field(parts, name).fill_null("")).to_numpy(zero_copy_only=False))


def _number(parts: pa.Array, name: str) -> Array:
    return np.array(pc.cast(pc.utf8_lpad(pc.struct_field(parts, name).fill_null(""), 1, "0"), pa.int64()))


def _time_of_day(table: Table, column: Column, parts: pa.Array) -> Array:
    hour, minute, second = (_number(parts, name) for name in ("hour", "minute", "second"))
    half = _text(parts, "half")
    table.refuse((second == 60) & (minute == 59), column, "Unix time has no leap second; split the log there")
    impossible = (hour > np.where(half == "", 23, 12)) | (minute > 59) | (second > 59)
    table.refuse(impossible, column, "there is no such date or time")
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    return np.asarray(3600 * hour + 60 * minute + second)


def _days(table: Table, column: Column, dates: pa.Array, present: Array) -> Array:
    """Since 1970. With points the day comes first, and with slashes some date must show whether it does."""
    parts = pc.extract_regex(dates, _DATE)
    a, b, c = (_number(parts, name) for name in "abc")
    year_first, slashed = a > 31, present & (a <= 31) & (_text(parts, "mark") == "/")
    month_first = bool((b[slashed] > 12).any())
    if not (month_first or (a[slashed] > 12).any()):
        table.refuse(slashed & (a != b), column, "either the day or the month could be first; write it as 2024-03-01")
    year, day = np.where(year_first, a, c), np.where(year_first, c, a)
    month, day = np.where(slashed & month_first, (day, b), (b, day))
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    table.refuse(present & ~exists, column, "there is no such date or time")
    return np.asarray(days.astype(np.int64))


def _past_midnights(table: Table, column: Column, seconds: Array, present: Array) -> Array:
    if table.day.first is None:
        table.day.first = int(seconds[0])
    steps = (np.diff(seconds, prepend=table.day.first) + _DAY // 2) % _DAY - _DAY // 2
    unsure = present.copy()
    unsure[present] = np.abs(steps) > _LONGEST_STEP
    table.refuse(unsure, column, "this is hours from the time before it, so its day is unknown; add the dates")
    return np.asarray(table.day.first + steps.cumsum())
