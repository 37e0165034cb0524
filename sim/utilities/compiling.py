"""Compiling a function once, and keeping the result on disk. Only kernels import this, since Numba is slow to load."""

import hashlib
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Division follows NumPy's rules. No kernel makes a new array, which spares it all counting of references.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class Compiler:
    """A decorator for the functions that Python calls as machine code.

    Numba notices a change only in a function's own file, so the name in its cache also covers the `sources` of all that
    it may call.
    """

    def __init__(self, sources: Iterable[Path]) -> None:
        self._version = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()[:12]

    def __call__(self, function: Function) -> Function:
        twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
        twin.__qualname__ = f"{function.__qualname__}-{self._version}"
        try:
            return cast(Function, numba.jit(cache=True, **_OPTIONS)(twin))
        except RuntimeError:
            # There is no folder that can be written to.
            return cast(Function, numba.jit(**_OPTIONS)(twin))


def unchecked(function: Function, *example: Any) -> Function:
    """A compiled function that is only ever given arguments like the `example`'s, and so is spared their checking."""
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, example))))


def inner(function: Function) -> Function:
    """A function that only compiled ones call, and which becomes part of them."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def vectorised(function: Function) -> Function:
    """An `inner` function whose sums may be reordered, so that they use vector instructions."""
    return cast(Function, register_jitable(fastmath={"reassoc", "contract"}, **_OPTIONS)(function))
