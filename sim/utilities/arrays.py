"""Array types, and the grouping operations that logs need."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def run_starts(*keys: Array) -> Array:
    """True at each row whose keys differ from the row before."""
    starts = np.zeros(len(keys[0]), dtype=bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def groups(key: Array, within: Array | None = None) -> list[Array]:
    """The row numbers of each distinct key, in key order; inside a group, sorted by `within` or as given."""
    order = np.argsort(key, kind="stable") if within is None else np.lexsort((within, key))
    edges = [*run_starts(key[order]).nonzero()[0].tolist(), len(key)]
    return [order[start:stop] for start, stop in pairwise(edges)]


def ranges(firsts: Array, sizes: Array) -> Array:
    """So many consecutive numbers from each of the `firsts`, one run after another."""
    ends = sizes.cumsum()
    return np.asarray(np.arange(ends[-1]) + (firsts + sizes - ends).repeat(sizes))
