"""Exact stamps in arrays: 128-bit decimal seconds, and their two 64-bit parts."""

from collections.abc import Sequence
from decimal import Context, Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.utilities.arrays import Array

FEMTO = 10**15
# Thirty digits leave room for Arrow to add and subtract such columns without overflow.
SECONDS = pa.decimal128(30, 15)
# A float may round a time by this share of its deviation, and in any case by so many seconds.
_HARMLESS_SHARE, _HARMLESS_ROUNDING = 0.1, 1e-12
_AMPLE, _FEMTOSECOND = Context(prec=40), Decimal("1e-15")


def words(seconds: Array, femtoseconds: Array) -> Array:
    """The low and high words of each stamp, from whole seconds and any int64 count of femtoseconds."""
    result = np.empty((len(seconds), 2), dtype=np.int64)
    # The low word is right modulo 2⁶⁴, and floats are ample to count the multiples of 2⁶⁴ above it.
    low = seconds * FEMTO + femtoseconds
    result[:, 0] = low
    result[:, 1] = np.rint((seconds * 1e15 + femtoseconds - low) * 2.0**-64).astype(np.int64) - (low < 0)
    return result


def from_words(pairs: Array, present: Array | None = None) -> pa.Array:
    valid = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
    return pa.Array.from_buffers(SECONDS, len(pairs), [valid, pa.py_buffer(pairs)])


def split(column: pa.Array) -> tuple[Array, Array]:
    """Whole seconds and femtoseconds in [0, 10¹⁵) of decimal seconds. A missing value gives zeros."""
    if column.null_count:
        column = column.fill_null(pa.scalar(0, SECONDS))
    if not len(column):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    pairs = np.frombuffer(column.buffers()[1], dtype=np.int64)[2 * column.offset :][: 2 * len(column)]
    low, high = pairs[0::2], pairs[1::2]
    rough = np.floor(((high + (low < 0)) * 2.0**64 + low) / 1e15).astype(np.int64)
    carry, femtoseconds = np.divmod(low - rough * FEMTO, FEMTO)
    return rough + carry, femtoseconds


def as_text(column: pa.Array) -> pa.Array:
    """Plain decimals: Arrow's own cast turns small values into exponents."""
    whole, part = split(pc.abs(column))
    digits = pc.utf8_lpad(pc.cast(pa.array(part), pa.string()), 15, "0")
    digits = pc.utf8_rpad(pc.utf8_rtrim(digits, "0"), 1, "0")
    sign = pc.if_else(pc.less(column, pa.scalar(0, SECONDS)), "-", "")
    return pc.binary_join_element_wise(sign, pc.cast(pa.array(whole), pa.string()), ".", digits, "")


def from_femtoseconds(stamps: Sequence[int]) -> pa.Array:
    whole, part = (np.array([divmod(stamp, FEMTO)[index] for stamp in stamps], np.int64) for index in (0, 1))
    return from_words(words(whole, part))


def exact(whole: float, rest: float) -> Decimal:
    """Whole seconds and a small rest as one number, to the femtosecond."""
    return _AMPLE.quantize(_AMPLE.add(int(whole), Decimal(rest)), _FEMTOSECOND)


def outgrows_float(seconds: Array | float, sigma: Array | float) -> bool:
    """Whether a float would round any of these by a share of its deviation that matters."""
    return bool(np.any(np.spacing(np.abs(seconds)) > np.fmax(_HARMLESS_SHARE * sigma, _HARMLESS_ROUNDING)))


def exact_column(whole: Array, rest: Array) -> Any:
    present = np.isfinite(whole + rest)
    carry, rest = np.divmod(np.where(present, rest, 0.0), 1.0)
    seconds = (np.where(present, whole, 0) + carry).astype(np.int64)
    return pd.arrays.ArrowExtensionArray(from_words(words(seconds, np.rint(rest * FEMTO).astype(np.int64)), present))
