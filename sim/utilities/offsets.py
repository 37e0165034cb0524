"""A column of offsets that are too large for floats: exact decimals, on which code that expects floats still works."""

import operator
from collections.abc import Callable, Iterator
from decimal import Decimal, localcontext
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.errors import warn

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_SUMS = {np.add: operator.add, np.subtract: operator.sub}
# Rounding does not change what these say.
_TESTS = (np.isfinite, np.isnan, np.isinf, np.sign, np.signbit)
_AMPLE_DIGITS = 60


def offset_column(whole: Array, rest: Array, sigma: Array | float = 0.0) -> Any:
    """`whole + rest` seconds for a table: floats, unless they would be rounded by a share of `sigma` that matters."""
    total = whole + rest
    return exact_offsets(whole, rest) if decimals.outgrows_float(total, sigma) else total


def exact_offsets(whole: Array, rest: Array) -> "Offsets":
    return Offsets(pa.array(decimals.exact_column(whole, rest)))


class Offset(Decimal):
    """One of them. With a float it gives a float, which is rounded only after the exact sum is taken."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keys: Any) -> Any:
        if method == "__call__" and ufunc in _SUMS and all(isinstance(own, float | Decimal) for own in inputs):
            return _SUMS[ufunc](*(own if isinstance(own, Decimal) else float(own) for own in inputs))
        return getattr(ufunc, method)(*(float(own) if isinstance(own, Offset) else own for own in inputs), **keys)

    def __abs__(self) -> "Offset":
        return Offset(self.copy_abs())

    def __neg__(self) -> "Offset":
        return Offset(self.copy_negate())


class Offsets(pd.arrays.ArrowExtensionArray):  # type: ignore[misc]
    """Its dtype is Arrow's, and files get every digit. NumPy gets floats, with a warning if they are rounded."""

    def __getitem__(self, item: Any) -> Any:
        return _kept(super().__getitem__(item))

    def __iter__(self) -> Iterator[Any]:
        return map(_kept, super().__iter__())

    def _reduce(self, name: str, **keys: Any) -> Any:
        if name in ("std", "var", "sem", "skew", "kurt") and self._is_exact and not self.isna().all():
            # These do not depend on where zero is.
            is_column = keys.pop("keepdims", False)
            spread = getattr(pd.Series(_floats(self - self.dropna()[0])), name)(**keys)
            return np.array([spread]) if is_column else spread
        return _kept(super()._reduce(name, **keys))

    @property
    def _is_exact(self) -> bool:
        """pandas also makes masks and counts of this class."""
        return bool(pa.types.is_decimal(self.dtype.pyarrow_dtype))

    def to_numpy(self, dtype: Any = None, *more: Any, **keys: Any) -> Any:
        if dtype is not None or not self._is_exact:
            return super().to_numpy(dtype, *more, **keys)
        if decimals.outgrows_float(floats := _floats(self), 0.0):
            rounding = np.nanmax(np.spacing(np.abs(floats)))
            warn([f"these offsets are rounded to {rounding:.1g} s as floats; subtract the first one beforehand"])
        missing = keys.get("na_value")
        return np.where(np.isnan(floats), missing, floats) if isinstance(missing, int | float) else floats

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keys: Any) -> Any:
        if not self._is_exact or any(isinstance(own, pd.Series | pd.DataFrame | pd.Index) for own in inputs):
            return super().__array_ufunc__(ufunc, method, *inputs, **keys)
        if method == "__call__" and not keys and ufunc in _SUMS:
            first, second = inputs
            return _SUMS[ufunc](self, second) if first is self else _SUMS[ufunc](0, self) + first
        if method == "__call__" and not keys and ufunc in (np.absolute, np.negative):
            return abs(self) if ufunc is np.absolute else -self
        as_floats = _floats if ufunc in _TESTS else np.asarray
        return getattr(ufunc, method)(*(as_floats(own) if isinstance(own, Offsets) else own for own in inputs), **keys)


def _kept(value: Any) -> Any:
    return Offset(value) if type(value) is Decimal else value


def _floats(column: Any) -> Array:
    """Arrow's own cast is not always to the nearest float."""
    return np.array([np.nan if own is None else float(own) for own in pa.array(column).to_pylist()])


def _of_scalar(name: str) -> Callable[..., Any]:
    exact = getattr(Decimal, name)

    def method(self: Offset, other: Any) -> Any:
        if not isinstance(other, float):
            return _kept(exact(self, other))
        if not np.isfinite(other) or not name.endswith(("add__", "sub__")):
            return getattr(float(self), name)(float(other))
        with localcontext(prec=_AMPLE_DIGITS):
            return float(exact(self, Decimal(other)))

    return method


def _of_column(name: str) -> Callable[..., Any]:
    exact = getattr(pd.arrays.ArrowExtensionArray, name)

    def method(self: Offsets, other: Any) -> Any:
        if not self._is_exact or isinstance(other, pd.Series | pd.DataFrame | pd.Index):
            return exact(self, other)
        if isinstance(other, Offsets) or np.asarray(other).dtype.kind != "f":
            try:
                return exact(self, other)
            except (pa.ArrowException, TypeError):
                return getattr(np.asarray(self), name)(np.asarray(other, float))
        if not name.endswith(("add__", "sub__")):
            return getattr(np.asarray(self), name)(np.asarray(other))
        pairs = zip(self, np.broadcast_to(np.asarray(other, float), len(self)).tolist(), strict=True)
        return np.array([np.nan if own is pd.NA else getattr(own, name)(number) for own, number in pairs], float)

    return method


for _name in (f"__{side}{operation}__" for operation in _ARITHMETIC for side in ("", "r")):
    setattr(Offset, _name, _of_scalar(_name))
    setattr(Offsets, _name, _of_column(_name))
