"""Compiling a function once, and keeping the result on disk."""

import hashlib
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_HERE = Path(__file__).parent
# Numba notices a change only in a function's own file, so the name in its cache also covers all that it may call.
_SOURCES = sorted((*_HERE.glob("*.py"), *(_HERE.parents[1] / "model").glob("*.py")))
_VERSION = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]
# Division follows NumPy's rules. Nothing here makes a new array, which spares it all counting of references.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """A function that Python calls as machine code."""
    twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ = f"{function.__qualname__}-{_VERSION}"
    try:
        return cast(Function, numba.jit(cache=True, **_OPTIONS)(twin))
    except RuntimeError:
        # There is no folder that can be written to.
        return cast(Function, numba.jit(**_OPTIONS)(twin))


def inner(function: Function) -> Function:
    """A function that only compiled ones call, and which becomes part of them."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def vectorised(function: Function) -> Function:
    """An `inner` function whose sums may be reordered, so that they use vector instructions."""
    return cast(Function, register_jitable(fastmath={"reassoc", "contract"}, **_OPTIONS)(function))
