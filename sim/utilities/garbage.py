"""Collecting garbage less often, for work that makes many objects and few cycles."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collecting_after(objects: int) -> Iterator[None]:
    """Meanwhile, the youngest generation is collected only after so many new objects, or as seldom as before."""
    first, *others = gc.get_threshold()
    gc.set_threshold(first and max(first, objects), *others)
    try:
        yield
    finally:
        gc.set_threshold(first, *others)
