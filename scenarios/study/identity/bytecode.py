"""What a function's code takes from outside itself. Bytecode is read, since a notebook's functions have no file."""

import dis
from collections.abc import Iterator
from itertools import takewhile
from types import CodeType
from typing import NamedTuple


class Import(NamedTuple):
    module: str
    names: tuple[str, ...]
    level: int


def with_nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of every function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_nested(constant)


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def global_names(code: CodeType) -> Iterator[list[str]]:
    """Each global name that is read, with the attributes that follow it: ["np", "random", "normal"]."""
    steps = _steps(code)
    for place, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            following = (steps[later] for later in range(place + 1, len(steps)))
            yield [step.argval, *(own.argval for own in takewhile(_is_attribute, following))]


def _is_attribute(step: dis.Instruction) -> bool:
    # After a jump, the object may be another: (this if flag else that).name
    return step.opname in ("LOAD_ATTR", "LOAD_METHOD") and not step.is_jump_target


def imports(code: CodeType) -> Iterator[Import]:
    steps = _steps(code)
    for place, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            yield Import(step.argval, steps[place - 1].argval or (), steps[place - 2].argval)


def behaviour(code: CodeType) -> tuple[object, ...]:
    """All that decides what the code does. Its file, its comments and the numbers of its lines do not."""
    arguments = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags)
    names = (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    return code.co_code, code.co_exceptiontable, code.co_consts, arguments, names
