"""Where input comes from: a file, a pipe or standard input, gzipped or not."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import BinaryIO

from sim.utilities import encodings
from sim.utilities.errors import MAX_TEXT_BYTES, InputError, LimitError, check_limit
from sim.utilities.files import STANDARD, PathLike

_GZIP = b"\x1f\x8b"
_CHUNK, _HEAD = 2**20, 256


class Source:
    """The bytes of one input. `head` tells its format, and `notes` gathers what its readers passed over."""

    def __init__(self, path: PathLike, encoding: str | None = None, limit: int = MAX_TEXT_BYTES) -> None:
        self.path, self._encoding, self._limit = path, encoding, limit
        self.notes: list[str] = []
        # What can be read only once, or had to be unpacked.
        self._held: bytes | None = None
        if os.fspath(path) == STANDARD and not os.path.isfile(path):
            self._held = self._drained(sys.stdin.buffer)
        elif os.path.isdir(path):
            raise InputError("this is a folder; name the files in it")
        elif not os.path.isfile(path):
            with open(path, "rb") as stream:
                self._held = self._drained(stream)
        if self.head.startswith(_GZIP):
            self._held = self._unpacked()

    def open(self) -> BinaryIO:
        return open(self.path, "rb") if self._held is None else io.BytesIO(self._held)

    @property
    def head(self) -> bytes:
        with self.open() as file:
            return file.read(_HEAD)

    def read(self) -> bytes:
        if self._held is not None:
            return self._held
        check_limit(os.path.getsize(self.path), self._limit, "bytes", "split the file")
        with self.open() as file:
            return file.read()

    @cached_property
    def text(self) -> bytes:
        """In UTF-8, with `encodings.DAMAGED` for what is no character."""
        if what := encodings.named_format(self.head):
            raise InputError(f"this is {what}, not text; unpack it, or save it as CSV")
        text, guess = encodings.as_utf8(self.read(), self._encoding)
        if guess:
            self.notes.append(
                f"{self.path} is not UTF-8 and was read as {guess}; if names look wrong, save it as UTF-8"
            )
        return text.rstrip(b"\x1a")

    @contextmanager
    def taken_as_text(self) -> Iterator[None]:
        """If reading fails within this, and the file is no text at all, give that as the cause."""
        try:
            yield
        except LimitError:
            raise
        except InputError:
            if "text" in vars(self) and encodings.seems_binary(self.read()):
                raise InputError("this is a binary file, in no format that tickloc reads; export it as CSV") from None
            raise

    def _drained(self, stream: BinaryIO | gzip.GzipFile) -> bytes:
        content = io.BytesIO()
        try:
            while chunk := stream.read1(_CHUNK):  # type: ignore[union-attr]
                content.write(chunk)
                check_limit(content.tell(), self._limit, "bytes", "split the file")
        except EOFError:
            self.notes.append("the gzip file ends too soon, so only what comes before the break was read")
        return content.getvalue()

    def _unpacked(self) -> bytes:
        try:
            with self.open() as file, gzip.GzipFile(fileobj=file) as packed:
                return self._drained(packed)
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"the gzip file is damaged ({error}); get a whole copy") from None


def read_text(source: Source) -> str:
    """All of a text in which no damage can be passed over."""
    text = source.text.decode()
    if encodings.DAMAGED in text:
        raise damaged_line(text.count("\n", 0, text.index(encodings.DAMAGED)) + 1)
    return text


def damaged_line(number: int) -> InputError:
    return InputError(f"line {number} is not valid UTF-8 text; mend it, or save as UTF-8")
