"""Doing many tasks: in this process, in local worker processes, or on a Dask cluster."""

import os
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

from scenarios.study.processes import in_processes, tuned
from sim.utilities.errors import InputError, warn
from sim.utilities.version import VERSION

Task = TypeVar("Task")
Result = TypeVar("Result")


# Windows cannot wait for more processes at once.
_MOST_ON_WINDOWS = 61
# The seconds between looks for a result, and between asking a scheduler whether it has workers.
_GLANCE, _PATIENCE = 0.01, 3.0


def finished(
    work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int | None, scheduler: str | None = None
) -> Generator[tuple[Task, Result], None, None]:
    """Each task with its result, as they finish. BLAS keeps to one thread, so the results are alike anywhere."""
    if jobs is not None and jobs < 1:
        raise InputError(f"the number of jobs must be 1 or more, not {jobs}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = min(jobs or cores, len(tasks), 4 * cores)
    if sys.platform == "win32":
        count = min(count, _MOST_ON_WINDOWS)
    if scheduler and tasks:
        yield from _on_dask(work, tasks, scheduler)
    elif count > 1:
        yield from in_processes(work, tasks, count)
    else:
        with tuned():
            yield from ((task, work(task)) for task in tasks)


def in_order(work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int | None) -> Generator[Result, None, None]:
    """The results in the order of the tasks. Closing it stops the workers."""
    waiting: dict[int, Result] = {}
    due = 0
    with closing(finished(partial(_numbered, work), list(enumerate(tasks)), jobs)) as results:
        for (number, _), result in results:
            waiting[number] = result
            while due in waiting:
                yield waiting.pop(due)
                due += 1


def _numbered(work: Callable[[Task], Result], entry: tuple[int, Task]) -> Result:
    return work(entry[1])


def _on_dask(work: Callable[[Task], Result], tasks: Sequence[Task], address: str) -> Iterator[tuple[Task, Result]]:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install tickloc with its 'dask' extra") from None
    try:
        with distributed.Client(address, timeout=10, set_as_default=False) as client:
            futures = client.map(_Remote(work), list(range(len(tasks))), [[task] for task in tasks], pure=False)
            waiting = distributed.as_completed(futures, loop=client.loop)
            del futures
            while not waiting.is_empty():
                _await_result(client, waiting, address)
                number, result = next(waiting).result()
                yield tasks[number], result
    except InputError:
        raise
    except (OSError, ValueError, distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
        raise InputError(
            f"{address}: {error}; check the scheduler and its workers, then run again to resume"
        ) from error


def _await_result(client: Any, waiting: Any, address: str) -> None:
    """A cluster may still be starting its workers, so having none is reported, and is no error."""
    asked, is_told = time.monotonic(), False
    while not waiting.has_ready():
        time.sleep(_GLANCE)
        if not is_told and time.monotonic() - asked > _PATIENCE:
            asked, is_told = time.monotonic(), not client.nthreads()
            warn([f"the scheduler at {address} has no workers; waiting for one (dask worker {address})"] * is_told)


class _Remote:
    """A task on a cluster, which is refused by a worker that runs another version."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self._work, self._version = work, VERSION

    def __call__(self, number: int, boxed: list[Any]) -> tuple[int, Any]:
        if self._version != VERSION:
            raise InputError(f"a worker has tickloc {VERSION}, not {self._version}; install the same everywhere")
        tuned()
        return number, self._work(boxed[0])
