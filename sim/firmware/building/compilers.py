"""Finding the user's compiler, running it, and saying what its complaints mean."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from sim.utilities.errors import InputError, listing

C, CPP = "C", "C++"
_NAMES = {C: ("CC", "cc", "gcc", "clang"), CPP: ("CXX", "c++", "g++", "clang++")}
_MISSING_HEADER = re.compile(r"([^\s:]+):(\d+):(?:\d+:)? fatal error: '?([^\s:']+)'?(?:: No such file| file not found)")
_UNDEFINED = re.compile(r"undefined (?:reference to [`']|symbol: )([^'\n]+)")
_UNDECLARED = re.compile(r"was not declared|undeclared|unknown type name|does not name a type|no member named")
_OVERLOADED = re.compile(r"redefinition of|cannot be overloaded|cannot be redeclared")
_MOST_LINES = 20


class MissingHeaderError(InputError):
    def __init__(self, header: str, file: str, line: str) -> None:
        super().__init__(
            f"{Path(file).name}:{line} includes {header}, which was not found. Add its folder with -I. If it belongs "
            "to the board, leave out the sources that drive the board's hardware, or write a stand-in for it"
        )
        self.header = header


def compiler(language: str) -> tuple[str, ...]:
    variable, *names = _NAMES[language]
    if stated := shlex.split(os.environ.get(variable, "")):
        if not shutil.which(stated[0]):
            raise InputError(f"{variable} names the {language} compiler {stated[0]!r}, which was not found")
        return tuple(stated)
    if found := next(filter(None, map(shutil.which, names)), None):
        return (found,)
    raise InputError(
        f"building firmware needs a {language} compiler for this computer, and none was found; install GCC or Clang "
        f"(on Debian, apt install {names[1]}), or name one in the variable {variable}"
    )


@cache
def accepted(command: tuple[str, ...], language: str, flags: tuple[str, ...]) -> list[str]:
    """Those of the flags that a compiler knows."""
    empty = ("-Werror", "-fsyntax-only", "-x", language.lower(), os.devnull)
    return [flag for flag in flags if not subprocess.run([*command, flag, *empty], capture_output=True).returncode]


def run(command: Sequence[str | Path], folder: Path) -> str:
    """Its output. Bytes that are not UTF-8 pass through unchanged."""
    done = subprocess.run(command, capture_output=True, cwd=folder, env=os.environ | {"LC_ALL": "C"})
    if done.returncode:
        raise _failure(done.stderr.decode(errors="replace"))
    return done.stdout.decode(errors="surrogateescape")


def _failure(errors: str) -> InputError:
    if header := _MISSING_HEADER.search(errors):
        return MissingHeaderError(header[3], header[1], header[2])
    if names := list(dict.fromkeys(_UNDEFINED.findall(errors))):
        return InputError(_undefined(names))
    lines = [line for line in errors.strip().splitlines() if "unrecognized command-line option '-Wno" not in line]
    first = next((number for number, line in enumerate(lines) if "error" in line), 0)
    text = "\n".join(lines[first if len(lines) > _MOST_LINES else 0 :][:_MOST_LINES])
    if _UNDECLARED.search(text):
        text += "\nIf that name belongs to the board, declare it in a header of your own, or define it with -D."
    elif _OVERLOADED.search(text) and "long" in text:
        text += "\nHere long is the same type as int; leave out one of the two overloads."
    return InputError(f"the compiler reports:\n{text}")


def _undefined(names: list[str]) -> str:
    if others := [name for name in names if name != "main"]:
        text = f"the program uses {listing(others, 20)}, which neither its sources nor the port define. "
        if any(name.startswith(("dwt_", "DW1000")) for name in others):
            return f"{text}Add the driver's sources"
        if {"setup", "loop"} & set(others):
            return f"{text}A sketch needs both setup and loop"
        return f"{text}Add the source that does; for a function of the board, write a stand-in, which may be empty"
    return (
        "the program has no main; add a source with one that calls its entry point, or for a sketch use --port arduino"
    )
