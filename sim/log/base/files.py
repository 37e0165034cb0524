"""Reading text however it was saved, and writing files atomically."""

import codecs
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import charset_normalizer

from sim.log.base.errors import InputError, check_limit

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's or a node's name in front of any input error raised inside. Other objects add nothing."""
    try:
        yield
    except InputError as error:
        if isinstance(source, str | os.PathLike) and not str(error).startswith(f"{source}: "):
            error.args = (f"{source}: {error}",)
        raise
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}; check the path") from error


def read_text(path: PathLike, limit: int, encoding: str | None = None) -> tuple[str, list[str]]:
    """The file's text, and a note if its encoding had to be guessed."""
    check_limit(os.path.getsize(path), limit, "bytes", "split the file")
    with open(path, "rb") as file:
        data = file.read()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("this is a workbook or an archive, not text; unpack it or save it as CSV")
    marked = encoding or _marked_encoding(data)
    try:
        return data.decode(marked or "utf-8").lstrip("\ufeff"), []
    except LookupError:
        raise InputError(f"unknown encoding {marked!r}; use a name such as 'cp1252'") from None
    except UnicodeDecodeError as error:
        guess = None if marked else _guess_code_page(data)
        if guess is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line} is not valid {marked or 'UTF-8'} text; mend it, or save as UTF-8") from None
    note = f"{path} is not UTF-8 and was read as {guess}; if names look wrong, save it as UTF-8"
    return data.decode(guess), [note]


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else None


def _guess_code_page(data: bytes) -> str | None:
    """None for what is not text, and for UTF-8 with a few damaged bytes, which any code page would garble."""
    runs = set(re.findall(rb"[\x80-\xff]+", data))
    if sum("\ufffd" not in run.decode(errors="replace") for run in runs) >= len(runs) / 2:
        return None
    if all(len(run) < 3 and "\ufffd" not in run.decode("cp1252", "replace") for run in runs) and b"\0" not in data:
        return "cp1252"
    matches = charset_normalizer.from_bytes(data)
    best = matches.best()
    if best is None:
        return None
    # A few accents among digits fit many code pages equally well; the Western one is then the likeliest.
    western = any("cp1252" in match.could_be_from_charset and match.chaos <= best.chaos for match in matches)
    return "cp1252" if western else best.encoding


@contextmanager
def replacing(path: PathLike, instead: Callable[[], Path | None] = lambda: None) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only once it is written whole, or of what `instead` then gives."""
    target = Path(path)
    scratch = target.parent / f".{target.name}.{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with open(scratch, "rb+") as file:
                os.fsync(file.fileno())
            os.replace(scratch, instead() or target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{target}: cannot write ({error.strerror or error}); choose another path") from error


def write_bytes(path: PathLike, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists; choose another place, or pass --overwrite to replace it")


def refuse_input(target: Path, inputs: Iterable[Path | None]) -> None:
    if target.exists() and any(path and target.samefile(path) for path in inputs):
        raise InputError(f"{target} is an input, and would be lost; write to another file")
