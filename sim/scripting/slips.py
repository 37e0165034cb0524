"""A slip that Python lets pass in silence: calling a generator function as a statement, which runs none of it."""

import dis
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any


def unused_generators(script: Any) -> tuple[str, ...]:
    """A warning for each such call in a script, or in the functions of its module that it names."""
    while isinstance(script, partial):
        script = script.func
    return _search(script) if isinstance(script, FunctionType) else ()


@lru_cache(maxsize=64)
def _search(script: FunctionType) -> tuple[str, ...]:
    notes, functions = [], [script]
    for function in functions:
        codes, visible = list(_nested(function.__code__)), _visible(function)
        # A function that is defined inside hides any other of its name.
        flags = {name: own.__code__.co_flags for name, own in visible.items()}
        flags |= {code.co_name: code.co_flags for code in codes[1:]}
        for code in codes:
            for name, line in _bare_calls(code):
                is_argument = name in code.co_varnames and all(name != own.co_name for own in codes[1:])
                if flags.get(name, 0) & inspect.CO_GENERATOR and not is_argument:
                    notes.append(
                        f"{Path(code.co_filename).name}:{line} calls the generator {name} and drops it, so it never "
                        f"runs; write yield from {name}(...), return it, or pass it to node.start"
                    )
            named = (visible[name] for name in (*code.co_names, *code.co_freevars) if name in visible)
            functions += [own for own in named if own.__globals__ is script.__globals__ and own not in functions]
    return tuple(dict.fromkeys(notes))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _visible(function: FunctionType) -> Mapping[str, FunctionType]:
    """The functions that a function can name."""
    named = {name for code in _nested(function.__code__) for name in code.co_names}
    values = {name: function.__globals__.get(name) for name in named}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            values[name] = cell.cell_contents
    return {name: value for name, value in values.items() if isinstance(value, FunctionType)}


@lru_cache(maxsize=256)
def _bare_calls(code: CodeType) -> list[tuple[str, int]]:
    """The name and line of each statement `name(...)`. The name is the load that starts where the call does."""
    starts: dict[tuple[int | None, int | None], str | None] = {}
    calls = []
    for step, following in pairwise(dis.get_instructions(code)):
        if step.positions is None or step.positions.col_offset is None:
            continue
        start = (step.positions.lineno, step.positions.col_offset)
        if step.opname.startswith(("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_NAME")):
            starts[start] = step.argval
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            starts[start] = None
        elif step.opname.startswith("CALL") and following.opname == "POP_TOP" and (name := starts.get(start)):
            calls.append((name, start[0] or 0))
    return calls
