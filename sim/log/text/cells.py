"""Turning cells of text into names and numbers without loss, and back."""

import re
from collections.abc import Callable
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.text import dates
from sim.log.text.table import COMMENT_MARKS, NUMBER, Table, flags, matches, nulls, trim
from sim.log.text.units import HEXADECIMAL, SHIFT
from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO, SECONDS, split
from sim.utilities.errors import InputError

# A number, a counter in hexadecimal, a date-time or a time of day.
TIME_LIKE = rf"{NUMBER}|^0[xX][\da-fA-F]+$|^[a-fA-F]*\d[\da-fA-F]*$|^[\d\-/.,T ]*\d:\d\d:\d\d[^\]]{{0,26}}$"

_MISSING = ["", "nan", "na", "n/a", "#n/a", "null", "none", "-"]
_INTEGER = r"^(0|-?[1-9]\d{0,17})$"
_PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,14})(\.0{0,3}\d{1,20})?([eE][+\-]?\d{1,3})?$"
_PLAIN_SECONDS = r"^-?\d{1,14}(\.\d{1,15})?$"
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][+\-]?[0-9]+)?")
_FRAGILE = re.compile(r"^[=+\-@'\s\0\u200b\ufeff]|[\s\0\u200b\ufeff]$")
# Stamps may be rounded by so many seconds, in which light goes 3 mm.
_HARMLESS_STEP = 1e-11


def guard(text: str, starts_line: bool = True) -> str:
    """Put an apostrophe before text that a spreadsheet would run, or that reading would trim or take for a comment."""
    is_fragile = _FRAGILE.search(text) and not _NEGATIVE.fullmatch(text)
    return f"'{text}" if is_fragile or (starts_line and text.startswith(COMMENT_MARKS)) else text


def each_label(column: pa.Array, change: Callable[[str], str]) -> pa.Array:
    """A column of any type as text, with `change` applied once to each distinct value."""
    if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
        return pa.array([None if value is None else change(str(value)) for value in column.to_pylist()], pa.string())
    coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    labels = [None if label is None else change(str(label)) for label in coded.dictionary.to_pylist()]
    return pa.array(labels, pa.string()).take(coded.indices)


def guarded(cells: pa.Array) -> pa.Array:
    """Text from a file that has no need of `guard`, as it would stand in one that has."""
    return cells if matches(cells.fill_null(""), r"^(-?\d[\d.]*)?$").all() else each_label(cells, guard)


def unguard(text: str, trimmed: str) -> str:
    rest = text[1:]
    return rest if text.startswith("'") and (_FRAGILE.search(rest) or rest.startswith(COMMENT_MARKS)) else trimmed


def names(cells: pa.Array) -> pd.Categorical:
    """Text, trimmed and unguarded; an empty cell is missing."""
    coded = cells.dictionary_encode()
    pairs = zip(coded.dictionary.to_pylist(), trim(coded.dictionary).to_pylist(), strict=True)
    labels = [unguard(*pair) for pair in pairs]
    known = sorted(set(labels) - {""})
    number = {label: index for index, label in enumerate(known)}
    codes = np.array([number.get(label, -1) for label in labels], dtype=np.int32)
    return pd.Categorical.from_codes(codes[coded.indices.to_numpy()], known)


def is_time(table: Table, column: str | int) -> Array:
    return matches(table.cells(column), TIME_LIKE)


def is_missing(cells: pa.Array) -> Array:
    return flags(pc.is_in(pc.utf8_lower(cells), pa.array(_MISSING)))


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _numeric_text(table: Table, column: str | int) -> pa.Array:
    """The column with decimal points and ASCII signs, and null where a value is missing."""
    cells = table.cells(column)
    number = matches(cells, NUMBER)
    if not number.all():
        table.refuse(~number & ~is_missing(cells), column, "write a plain number, with no unit or thousands separator")
        cells = pc.if_else(pa.array(number), cells, None)
    comma = flags(pc.match_substring(cells, ","))
    if comma.any():
        grouped = matches(cells, r"^-?[1-9]\d{0,2},\d{3}$")
        mixed = flags(pc.match_substring(cells, ".")).any()
        if mixed or (table.delimiter != ";" and grouped[comma].all()):
            table.refuse(comma, column, "this comma could be a decimal mark or a thousands separator; use '.'")
        cells = pc.replace_substring(cells, ",", ".")
    elif table.delimiter == ";" and (point := flags(pc.match_substring(cells, "."))).any():
        grouped = matches(cells, r"^-?[1-9]\d{0,2}\.\d{3}$")
        if grouped[point].all() and any(matches(c, r"^\s*-?\d+,\d").any() for c in table.columns):
            table.refuse(point, column, "beside decimal commas this point may be a thousands separator; remove it")
    return pc.utf8_ltrim(pc.replace_substring(cells, "−", "-"), "+")


def floats(table: Table, column: str | int) -> Array:
    """Ordinary floats, with NaN for a missing value."""
    values = pc.cast(_numeric_text(table, column), pa.float64()).to_numpy(zero_copy_only=False)
    table.refuse(np.abs(values) > 1e30, column, "the number is too large")
    return np.asarray(values)


def _time_unit(table: Table, column: str | int, given: str | None) -> str:
    unit = table.unit(column, given)
    if unit in ("", HEXADECIMAL):
        return "s"
    if unit not in SHIFT:
        raise InputError(f"column {column!r} is in {unit!r}, which is no unit of time here; use {', '.join(SHIFT)}")
    return unit


def rough_seconds(table: Table, column: str | int, unit: str | None = None) -> Array:
    """`seconds` as floats."""
    if not dates.has_moments(table, column):
        return np.asarray(floats(table, column) / 10 ** SHIFT[_time_unit(table, column, unit)])
    whole, part = split(exact := _seconds(table, column, unit))
    return np.where(nulls(exact), np.nan, whole + part / FEMTO)


def seconds(table: Table, column: str | int, unit: str | None = None) -> pa.Array:
    """Decimal seconds, to the femtosecond. Without a `unit`, the file's own counts, or else seconds."""
    exact = _seconds(table, column, unit)
    if table.rounded:
        scale = 1 if dates.has_moments(table, column) else 10 ** SHIFT[_time_unit(table, column, unit)]
        _note_rounding(table, column, _HARMLESS_STEP * scale)
    return exact


def _seconds(table: Table, column: str | int, unit: str | None) -> pa.Array:
    is_plain = table.delimiter != ";" and _all_match(table.raw(column), _PLAIN_SECONDS)
    if not is_plain and dates.has_moments(table, column):
        return dates.in_seconds(table, column, is_missing(table.cells(column)))
    if (unit := _time_unit(table, column, unit)) == "s" and is_plain:
        return pc.cast(table.raw(column), SECONDS)
    text = _numeric_text(table, column)
    size = np.abs(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))
    table.refuse(size >= 1e14 * 10 ** SHIFT[unit], column, "that is too large for seconds; check the unit")
    places = SECONDS.scale - SHIFT[unit]
    if not matches(text, rf"[eE]|\.\d{{{places + 1}}}|^.{{32}}").any():
        # With so many places, a number in this unit has the digits of its femtoseconds.
        return pc.cast(text, pa.decimal128(SECONDS.precision, places)).view(SECONDS)
    _note_lost_digits(table, column, text, 10.0 ** (SHIFT[unit] - 6))
    with localcontext(prec=60):
        exact = [
            None if cell is None else Decimal(cell).scaleb(-SHIFT[unit]).quantize(Decimal("1e-15"))
            for cell in text.to_pylist()
        ]
    return pa.array(exact, SECONDS)


def ticks(table: Table, column: str | int) -> pa.Array:
    """Whole counter values, signed unless only an unsigned 64-bit type can hold them."""
    _note_rounding(table, column, 1.0)
    if _all_match(table.raw(column), _INTEGER):
        return pc.cast(table.raw(column), pa.int64())
    text = _numeric_text(table, column)
    if not matches(text, r"[.eE]|^.{19}").any():
        return pc.cast(text, pa.int64())
    _note_lost_digits(table, column, text, 1.0)
    exact = [None if cell is None else Decimal(cell) for cell in text.to_pylist()]
    unsigned = any(value is not None and value >= 2**63 for value in exact)
    low, high = (0, 2**64) if unsigned else (-(2**63), 2**63)
    bad = [value is not None and not (low <= value < high and value == int(value)) for value in exact]
    table.refuse(np.array(bad), column, "ticks are whole numbers of up to 64 bits; seconds go in 'time'")
    whole = [None if value is None else int(value) for value in exact]
    return pa.array(whole, pa.uint64() if unsigned else pa.int64())


def _note_rounding(table: Table, column: str | int, harmless: float) -> None:
    coarse = [text for text, rounding in table.rounded.items() if rounding.step > harmless]
    if coarse and len(rows := np.flatnonzero(flags(pc.is_in(table.cells(column), pa.array(coarse))))):
        step, cause = table.rounded[cell := table.cells(column)[rows[0]].as_py()]
        table.notes.append(
            f"line {table.lines[rows[0]]}, column {column!r}: {cell} may be rounded to {step:.3g}, as {cause}"
        )


def _note_lost_digits(table: Table, column: str | int, text: pa.Array, finest: float) -> None:
    """Spreadsheets save long numbers as they show them, such as 1.09951E+12."""
    rows = np.flatnonzero(matches(text, r"\.\d+[eE]"))[:1000]
    for row in rows.tolist():
        cell = text[row].as_py()
        if float(Decimal(1).scaleb(int(Decimal(cell).as_tuple().exponent))) > 100 * finest:
            table.notes.append(
                f"line {table.lines[row]}, column {column!r}: {cell} looks rounded by a spreadsheet; "
                "export the stamps again with all their digits"
            )
            return


def inferred(cells: pa.Array, fractions: bool = True) -> pd.Series:
    """Numbers if that keeps every value, otherwise text."""
    text = trim(cells)
    filled = pc.not_equal(text, "")
    if flags(filled).any():
        text = text if flags(filled).all() else pc.if_else(filled, text, None)
        if _all_match(text, _INTEGER):
            whole = pc.cast(text, pa.int64())
            return whole.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get if whole.null_count else None)
        if fractions and _all_match(text, _PLAIN_NUMBER):
            return pc.cast(text, pa.float64()).to_pandas()
    coded = pd.Series(names(cells))
    return coded.astype(coded.cat.categories.dtype)
