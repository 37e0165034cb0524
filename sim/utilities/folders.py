"""A folder of results: one run at a time in it, and which of its files tickloc wrote."""

import errno
import hashlib
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sim.utilities.errors import InputError, warn
from sim.utilities.files import UNSUPPORTED, PathLike, naming, together, write_text

_LOCK, _FILES = ".tickloc.lock", "files"


@contextmanager
def holding(folder: PathLike | None) -> Iterator[None]:
    """Refuse the folder to any other run. The system lets go of it when a run is killed.

    A folder that had to be made is removed again if nothing was written to it.
    """
    if folder is None:
        yield
        return
    place, mark = Path(folder), Path(folder, _LOCK)
    made = [own for own in (place, *place.parents) if not own.exists()]
    with naming(folder):
        if place.exists() and not place.is_dir():
            raise InputError("Not a directory; choose another folder")
        place.mkdir(parents=True, exist_ok=True)
        mark.touch()
        release = _locked(mark)
    try:
        yield
    finally:
        with suppress(OSError):
            mark.unlink()
        release()
        with suppress(OSError):
            for own in made:
                own.rmdir()


def _locked(mark: Path) -> Callable[[], None]:
    """Lock a file, and return what lets go of it."""
    import filelock

    lock = filelock.FileLock(mark, blocking=False)
    try:
        before = mark.stat()
        if not _has_locks(mark):
            warn([f"{mark.parent} is on a file system without locks; see that no other run writes there meanwhile"])
            return lambda: None
        lock.acquire()
        # A run that ended just now may have removed the file that was locked.
        if not os.path.samestat(before, mark.stat()):
            raise FileNotFoundError
    except (filelock.Timeout, FileNotFoundError):
        lock.release()
        raise InputError("another run is writing to this folder; wait for it, or choose another folder") from None
    return lock.release


def _has_locks(mark: Path) -> bool:
    """Lustre and NFS may have none. filelock would then lock by a file's existence, which outlasts a killed run."""
    if sys.platform == "win32":
        return True
    import fcntl

    with open(mark, "rb+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (*UNSUPPORTED, errno.ENOLCK)
    return True


def write_record(path: Path, record: Mapping[str, Any], files: Iterable[Path]) -> None:
    """Write a record as JSON, with the digest of its own content and of each of these files that is below it."""
    with together() as batch:
        below = (own for own in files if own.is_relative_to(path.parent))
        digests = {own.relative_to(path.parent).as_posix(): file_digest(batch.staged.get(own) or own) for own in below}
        digests[path.name] = _digest_of_record(record)
        write_text(path, json.dumps({**record, _FILES: digests}, indent=2, ensure_ascii=False) + "\n")


def read_record(path: Path) -> dict[str, Any]:
    """Empty if there is none, or if the file is something else."""
    with suppress(OSError, ValueError, RecursionError):
        if path.is_file() and isinstance(record := json.loads(path.read_bytes()), dict):
            return record
    return {}


def own_files(path: Path) -> set[Path]:
    """A record and the files that it lists, as far as they are still as they were written."""
    record = read_record(path)
    digests = record.pop(_FILES, None)
    if not isinstance(digests, dict):
        return set()
    own = {path} if digests.pop(path.name, None) == _digest_of_record(record) else set()
    # A record must not be able to have anything outside its folder removed.
    inside = (name for name in digests if not Path(name).anchor and ".." not in Path(name).parts)
    return own | {
        path.parent / name for name in inside if digests[name] and file_digest(path.parent / name) == digests[name]
    }


def file_digest(path: Path) -> str:
    """Empty if it is no file that can be read."""
    with suppress(OSError, ValueError):
        if path.is_file():
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _digest_of_record(record: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()
