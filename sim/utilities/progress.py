"""Long work says how far it has come, to whoever listens."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
# It is told what is being done, how many steps of that are finished, and the most that there can be.
Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    """Within this, `listener(task, done, total)` is called before each step of an estimator's longer loops."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def counting(task: str, items: Collection[Item]) -> Iterator[Item]:
    listener = _listener.get()
    for done, item in enumerate(items):
        if listener:
            listener(task, done, len(items))
        yield item
