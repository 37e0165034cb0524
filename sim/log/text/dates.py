"""Date-times as ISO 8601 writes them, turned into exact Unix time."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.base import decimals
from sim.log.base.arrays import Array
from sim.log.text.table import Table, flags

DATE_TIME = (
    r"^(?P<date>\d{4}-\d\d-\d\d)[Tt ](?P<time>\d\d:\d\d:\d\d)(?:[.,](?P<fraction>\d{1,15}))?"
    r" ?(?P<zone>[Zz]|UTC|(?P<sign>[+\-])(?P<hours>[01]\d)(?::?(?P<minutes>[0-5]\d))?)?$"
)
_FORMAT = "%Y-%m-%d %H:%M:%S"
_DIGITS = 15


def has_dates(table: Table, column: str | int) -> bool:
    """Going by the first cells that are filled."""
    cells = table.cells(column)
    return bool(flags(pc.match_substring_regex(cells.filter(pc.not_equal(cells, ""))[:100], DATE_TIME)).any())


def unix_time(table: Table, column: str | int, missing: Array) -> pa.Array:
    """Decimal seconds. A column with no zones is taken to be in UTC."""
    parts = pc.extract_regex(table.cells(column), DATE_TIME)
    present = flags(parts.is_valid())
    table.refuse(~present & ~missing, column, "write a date and a time, such as 2024-03-01T12:00:00.25Z")
    zoned = flags(pc.not_equal(pc.struct_field(parts, "zone"), ""))
    if zoned.any():
        table.refuse(present & ~zoned, column, "other rows have a time zone; give this one its own")

    text = pc.binary_join_element_wise(pc.struct_field(parts, "date"), pc.struct_field(parts, "time"), " ")
    moments = pc.strptime(text, _FORMAT, "s", error_is_null=True)
    # Parsing alone would take 30 February for a day in March.
    exists = flags(pc.equal(pc.strftime(moments, _FORMAT), text))
    table.refuse(present & ~exists, column, "there is no such date or time")

    def number(name: str, digits: int) -> Array:
        return np.asarray(pc.cast(pc.utf8_rpad(pc.struct_field(parts, name).fill_null(""), digits, "0"), pa.int64()))

    sign = np.where(flags(pc.equal(pc.struct_field(parts, "sign"), "-")), -1, 1)
    ahead = sign * (3600 * number("hours", 2) + 60 * number("minutes", 2))
    whole = pc.cast(moments, pa.int64()).fill_null(0).to_numpy() - ahead
    return decimals.from_words(decimals.words(whole, number("fraction", _DIGITS)), present)
