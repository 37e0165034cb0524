"""Local worker processes, any of which may be killed at any moment.

Each has a pipe of its own, which its death ends at whatever byte. The pools of concurrent.futures, loky and Pebble
share one pipe for all results, and wait for ever for the rest of a result whose sender was killed.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from sim.utilities.errors import InputError
from sim.utilities.garbage import collecting_after
from tickloc._packages import call_pickled

Task = TypeVar("Task")
Result = TypeVar("Result")

_MOST_DEATHS_ON_A_TASK = 3
# A fork starts at once and takes any function with it, but is safe only on Linux.
_FORKS = sys.platform == "linux"


def tuned() -> ExitStack:
    """Set this process up for tasks, until the result is closed."""
    undo = ExitStack()
    undo.enter_context(threadpool_limits(1))
    # Trials make many short-lived objects, and collecting at Python's usual pace takes a sixth of the time.
    undo.enter_context(collecting_after(100_000))
    return undo


def in_processes(work: Callable[[Task], Result], tasks: Sequence[Task], count: int) -> Iterator[tuple[Task, Result]]:
    """Each task with its result, as they finish. A worker that dies is replaced, and its task is run again."""
    serve = partial(_serve, work) if _FORKS else partial(call_pickled, _pickled(partial(_serve, work)))
    left, deaths = deque(range(len(tasks))), Counter[int]()
    workers: list[_Worker] = []
    try:
        while left or any(worker.number is not None for worker in workers):
            workers += [_Worker(serve) for _ in range(min(count - len(workers), len(left)))]
            _hand_out(workers, left, tasks)
            worker, number = _next_to_answer(workers)
            if (answer := worker.answer()) is None:
                workers.remove(worker)
                worker.stop()
                left.appendleft(number)
                deaths[number] += 1
                _check_deaths(deaths[number])
            else:
                result = _unpacked(answer)
                _hand_out(workers, left, tasks)
                yield tasks[number], result
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    """`number` is that of the task that it has in hand."""

    def __init__(self, serve: Callable[[Connection], None]) -> None:
        context: Any = multiprocessing.get_context("fork" if _FORKS else "spawn")
        self.number: int | None = None
        self.pipe, its_end = context.Pipe()
        # With no copy of its end left here, its death closes the pipe.
        with its_end:
            self._process = context.Process(target=serve, args=(its_end,))
            self._process.start()

    def give(self, number: int, task: object) -> None:
        self.number = number
        # If it is dead, its answer will tell.
        with suppress(OSError):
            self.pipe.send([task])

    def answer(self) -> bytes | None:
        """None if it has died."""
        try:
            answer = bytes(self.pipe.recv_bytes())
        except (EOFError, OSError):
            return None
        self.number = None
        return answer

    def stop(self) -> None:
        """One that is idle ends by itself, and so writes out what it has printed."""
        if self.number is None:
            with suppress(OSError):
                self.pipe.send([])
        else:
            self._process.kill()
        self._process.join()
        self.pipe.close()


def _hand_out(workers: list[_Worker], left: deque[int], tasks: Sequence[object]) -> None:
    for worker in workers:
        if left and worker.number is None:
            number = left.popleft()
            worker.give(number, tasks[number])


def _next_to_answer(workers: list[_Worker]) -> tuple[_Worker, int]:
    """Of those that are ready, the one with the earliest task."""
    busy = {worker.pipe: (worker, worker.number) for worker in workers if worker.number is not None}
    return min((busy[pipe] for pipe in wait(list(busy))), key=lambda own: own[1])


def _check_deaths(count: int) -> None:
    if count >= _MOST_DEATHS_ON_A_TASK:
        raise InputError(f"worker processes died {count} times, perhaps for want of memory; try fewer jobs")


def _pickled(serve: Callable[[Connection], None]) -> bytes:
    try:
        return pickle.dumps(serve)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"workers cannot be sent this scenario ({error}); name its code by path, or use one job"
        ) from None


class WorkerError(Exception):
    """The traceback of an error in a worker."""


def _unpacked(answer: bytes) -> Any:
    outcome, trace = pickle.loads(answer)
    if trace:
        raise outcome from WorkerError(trace)
    return outcome


def _packed(work: Callable[[Any], Any], task: object) -> bytes:
    """The result or the error, with the error's traceback."""
    try:
        return pickle.dumps((work(task), ""))
    except BaseException as error:
        trace = traceback.format_exc()
        with suppress(Exception):
            pickle.loads(answer := pickle.dumps((error, trace)))
            return answer
        return pickle.dumps((RuntimeError(f"{type(error).__name__}: {error}"), trace))


def _serve(work: Callable[[Any], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tuned()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while boxed := pipe.recv():
            pipe.send_bytes(_packed(work, boxed[0]))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
