"""Writing files so that nothing is lost: whole or not at all, alone or several together."""

import errno
import os
import shutil
import stat
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from sim.utilities.errors import InputError, warn

PathLike = str | os.PathLike[str]
# One file, or several that are read as one.
Files = PathLike | Sequence[PathLike]
# The name of standard input and of standard output.
STANDARD = "-"
_DESCRIPTORS = ("/dev/fd/", "/dev/std", "/proc/")
_PIPE_PATIENCE, _PIPE_GLANCE = 30, 0.0625
# How a file system says that it does not have something.
UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's or a node's name in front of any input error raised inside. Other objects add nothing."""
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    try:
        yield
    except InputError as error:
        if isinstance(source, str | os.PathLike) and not str(error).startswith(f"{source}: "):
            error.args = (f"{source}: {error}",)
        raise
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}; check the path") from error


class Batch:
    """Files that are written, and wait to take their places. `staged` has each one's scratch path, or None for one
    that is to be removed."""

    def __init__(self) -> None:
        self.staged: dict[Path, Path | None] = {}

    def remove(self, paths: Iterable[Path]) -> None:
        """Those that are not written anew."""
        self.staged.update((path, None) for path in paths if path not in self.staged)

    def commit(self) -> None:
        """If one cannot be put in place, those before it are taken back. What went into a pipe cannot be."""
        undo: list[tuple[Path, Path | None]] = []
        try:
            for target, scratch in self.staged.items():
                with _writing(target):
                    if scratch and _is_written_through(target):
                        _copy_into(target, scratch)
                        continue
                    place = _real(target) if scratch else target
                    if len(self.staged) > 1 or not scratch:
                        undo.append((place, _set_aside(place)))
                    if scratch:
                        os.replace(scratch, place)
        except BaseException:
            for place, old in reversed(undo):
                with suppress(OSError):
                    os.replace(old, place) if old else place.unlink()
            raise
        for _, old in undo:
            if old:
                old.unlink()


_batch: ContextVar[Batch | None] = ContextVar("batch", default=None)


@contextmanager
def together() -> Iterator[Batch]:
    """Every file that is written within this appears at its end, or else none does."""
    if outer := _batch.get():
        yield outer
        return
    token = _batch.set(batch := Batch())
    try:
        yield batch
        batch.commit()
    finally:
        _batch.reset(token)
        for scratch in filter(None, batch.staged.values()):
            scratch.unlink(missing_ok=True)


@contextmanager
def replacing(path: PathLike, instead: Callable[[], Path | None] = lambda: None) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only once it is written whole, or of what `instead` then gives.

    A file that is replaced keeps its mode. Links, pipes and devices stay, and are written through.
    """
    target, outer = Path(path), _batch.get()
    with _writing(target):
        scratch = _new_scratch(target)
        try:
            yield scratch
            with open(scratch, "rb+") as file, _if_supported():
                os.fsync(file.fileno())
            target = instead() or target
            _take_mode(scratch, target)
            batch = outer or Batch()
            batch.staged[target] = scratch
            if not outer:
                batch.commit()
        finally:
            if not (outer and scratch in outer.staged.values()):
                scratch.unlink(missing_ok=True)


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{target}: cannot write ({error.strerror or error}); choose another path") from error


@contextmanager
def _if_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _beside(path: Path) -> Path:
    # A name may be as long as the system allows, so only its start is used.
    return path.parent / f".{path.name[:40]}.{uuid.uuid4().hex}.tmp"


def is_stream(target: Path) -> bool:
    named = str(target) == STANDARD or os.path.abspath(target).startswith(_DESCRIPTORS)
    return named or (target.exists() and not (target.is_file() or target.is_dir()))


def _is_written_through(target: Path) -> bool:
    """A new file in its place would cut off a stream, or a file's other names."""
    return is_stream(target) or (target.is_file() and target.stat().st_nlink > 1)


def _new_scratch(target: Path) -> Path:
    if target.is_dir():
        raise InputError(f"{target}: cannot write (it is a folder); name a file")
    place = Path(tempfile.gettempdir(), target.name) if is_stream(target) else _real(target)
    place.parent.mkdir(parents=True, exist_ok=True)
    scratch = _beside(place)
    # What replaces a private file is never open to others.
    scratch.touch(0o600 if target.exists() else 0o666, exist_ok=False)
    return scratch


def _take_mode(scratch: Path, target: Path) -> None:
    if target.is_file():
        old = target.stat()
        with suppress(OSError, AttributeError):
            os.chown(scratch, old.st_uid, old.st_gid)
        with _if_supported(), suppress(PermissionError):
            scratch.chmod(stat.S_IMODE(old.st_mode))


def _set_aside(place: Path) -> Path | None:
    return place.replace(_beside(place)) if os.path.lexists(place) else None


def _copy_into(target: Path, scratch: Path) -> None:
    with open(scratch, "rb") as content:
        if is_standard_output(target) and sys.__stdout__:
            with unless_closed(sys.__stdout__):
                shutil.copyfileobj(content, sys.__stdout__.buffer)
                sys.__stdout__.flush()
            return
        with open(_with_reader(target) if target.is_fifo() else target, "ab" if is_stream(target) else "wb") as file:
            shutil.copyfileobj(content, file)


@contextmanager
def unless_closed(stream: IO[Any]) -> Iterator[None]:
    """A reader such as `head` may leave early. All that is written from then on is dropped."""
    try:
        yield
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _with_reader(pipe: Path) -> int:
    """A descriptor for writing to it. Opening it plainly would wait for a reader for ever, and say nothing."""
    for attempt in range(round(_PIPE_PATIENCE / _PIPE_GLANCE)):
        try:
            descriptor = os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            warn([f"waiting up to {_PIPE_PATIENCE} s for a reader of the pipe {pipe}"] * (attempt * _PIPE_GLANCE == 1))
            time.sleep(_PIPE_GLANCE)
        else:
            os.set_blocking(descriptor, True)
            return descriptor
    raise InputError(f"{pipe}: nothing reads this pipe; start its reader first")


def write_bytes(path: PathLike, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def is_standard_output(path: PathLike | None) -> bool:
    return path is not None and os.fspath(path) in (STANDARD, "/dev/stdout", "/dev/fd/1")


def is_discarded(path: PathLike) -> bool:
    """Whether this is standard output, and that now leads nowhere, as after its reader has left."""
    with suppress(OSError):
        return is_standard_output(path) and os.path.samestat(os.fstat(1), os.stat(os.devnull))
    return False


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not (overwrite or is_stream(path)):
            raise InputError(f"{path} already exists; choose another place, or pass --overwrite to replace it")


def refuse_input(target: Path, inputs: Iterable[Path | None]) -> None:
    if target.is_file() and any(path and path.exists() and target.samefile(path) for path in inputs):
        raise InputError(f"{target} is an input, and would be lost; write to another file")
