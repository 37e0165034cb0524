"""Compiling a function once, and keeping the result on disk. Only kernels import this, since Numba is slow to load."""

import hashlib
import pickle
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from sim.utilities.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

# Division follows NumPy's rules. No kernel makes a new array, which spares it all counting of references.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)
# People set NUMBA_DISABLE_JIT to debug, and to measure coverage.
_IS_OFF = bool(numba.config.DISABLE_JIT)


class Compiler:
    """A decorator for the functions that Python calls as machine code.

    Numba notices a change only in a function's own file, so the name in its cache also covers the `sources` of all that
    it may call, and this file's options.
    """

    def __init__(self, sources: Iterable[Path]) -> None:
        files = [Path(__file__), *sorted(sources)]
        self._version = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]

    def __call__(self, function: Function) -> Function:
        twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
        twin.__qualname__ = f"{function.__qualname__}-{self._version}"
        if _IS_OFF:
            return cast(Function, _interpreted(function))
        try:
            return cast(Function, _Cached(twin))
        except RuntimeError:
            # There is no folder that can be written to.
            return cast(Function, numba.jit(**_OPTIONS)(twin))


class _Cached:
    """A compiled function that goes on without its cache, if the disk is full or the cache is damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._compiled = function, numba.jit(cache=True, **_OPTIONS)(function)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._compiled(*arguments)
        except _CACHE_ERRORS as error:
            return self._recovered(error)(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """By this, compiled functions can call it."""
        return numba.typeof(self._compiled)

    def compile(self, signature: tuple[Any, ...]) -> Any:
        try:
            return self._compiled.compile(signature)
        except _CACHE_ERRORS as error:
            return self._recovered(error).compile(signature)

    def _recovered(self, error: Exception) -> Any:
        cause = error.strerror if isinstance(error, OSError) else "it is damaged"
        warn(
            [f"Numba's cache cannot be used ({cause}), so each start is slower; set NUMBA_CACHE_DIR to another folder"]
        )
        self._compiled = numba.jit(**_OPTIONS)(self._function)
        return self._compiled


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """As compiled code would: a table's columns are attributes of its rows, and arithmetic raises no alarms."""

    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(_with_attributes, arguments))

    return call


class _Row(np.void):  # type: ignore[misc]
    """Its columns come before NumPy's own attributes, such as `mean`, which `np.record`'s do not."""

    def __getattribute__(self, name: str) -> Any:
        return self[name] if name != "dtype" and name in (self.dtype.names or ()) else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _with_attributes(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_with_attributes, value))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return np.asarray(value).view((_Row, value.dtype))[()]
    return value


def unchecked(function: Function, *example: Any) -> Function:
    """A compiled function that is only ever given arguments like the `example`'s, and so is spared their checking."""
    return function if _IS_OFF else cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, example))))


def inner(function: Function) -> Function:
    """A function that only compiled ones call, and which becomes part of them.

    A real call copies every field of every array in a tuple, which can cost more than the function's own work.
    """
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def vectorised(function: Function) -> Function:
    """An `inner` function whose sums may be reordered, so that they use vector instructions."""
    return cast(Function, register_jitable(fastmath={"reassoc", "contract"}, **_OPTIONS)(function))
