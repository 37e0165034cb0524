"""Doing many tasks: in this process, in local worker processes, or on a Dask cluster."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from sim.utilities.errors import InputError, warn
from tickloc._packages import call_pickled

Task = TypeVar("Task")
Result = TypeVar("Result")

try:
    VERSION = version("tickloc")
except PackageNotFoundError:
    VERSION = "unknown"

_POOL_LIVES = 3
# Windows cannot wait for more processes at once.
_MOST_ON_WINDOWS = 61
# The seconds between looks for a result, and between asking a scheduler whether it has workers.
_GLANCE, _PATIENCE = 0.01, 3.0
# A fork starts at once and takes any function with it, but is safe only on Linux.
_FORKS = sys.platform == "linux"
# The function that this worker process applies.
_work: list[Callable[[Any], Any]] = []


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
        yield from _in_processes(work, tasks, count)
    else:
        with _tuned():
            yield from ((task, work(task)) for task in tasks)


def _tuned() -> ExitStack:
    """Set this process up for tasks, until the result is closed."""
    undo, thresholds = ExitStack(), gc.get_threshold()
    undo.enter_context(threadpool_limits(1))
    # Trials make many short-lived objects, and collecting at Python's usual pace takes a sixth of the time.
    gc.set_threshold(100_000, *thresholds[1:])
    undo.callback(gc.set_threshold, *thresholds)
    return undo


def _in_processes(work: Callable[[Task], Result], tasks: Sequence[Task], count: int) -> Iterator[tuple[Task, Result]]:
    context = multiprocessing.get_context("fork" if _FORKS else "spawn")
    start = partial(_start_worker, work) if _FORKS else partial(call_pickled, _pickled(partial(_start_worker, work)))
    left = dict(enumerate(tasks))
    for _ in range(_POOL_LIVES):
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(count, context, start)
        try:
            futures = {pool.submit(_apply, task): number for number, task in left.items()}
            for future in as_completed(futures):
                if not isinstance(future.exception(), BrokenProcessPool):
                    yield left.pop(futures.pop(future)), future.result()
        except BrokenProcessPool:
            pass
        finally:
            if left:
                for process in set(multiprocessing.active_children()) - others:
                    process.kill()
                # The pool would wait for ever for the rest of a result that one was sending, as long as its own end of
                # that pipe is open. It has no public way to close that.
                pool._result_queue._writer.close()  # type: ignore[attr-defined]
            pool.shutdown()
        if not left:
            return
    raise InputError(f"worker processes died {_POOL_LIVES} times, perhaps for want of memory; try fewer jobs")


def _pickled(start: Callable[[], None]) -> bytes:
    try:
        return pickle.dumps(start)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"workers cannot be sent this scenario ({error}); name its code by path, or use one job"
        ) from None


def _start_worker(work: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _tuned()
    _work[:] = [work]
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _apply(task: Any) -> Any:
    return _work[0](task)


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
        _tuned()
        return number, self._work(boxed[0])
