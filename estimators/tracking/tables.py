"""Making and copying the tables of `kernel/records.py`.

NumPy copies, indexes and joins such tables column by column, which takes twenty times as long as moving their bytes. So
rows are picked with `take` and `compress`, and the rest is here.
"""

from typing import Any

import numpy as np

from sim.utilities.arrays import Array


def blank(table: np.dtype[Any], count: int, **columns: Any) -> Array:
    """Rows of zeros, but for the given columns."""
    rows = np.zeros(count, table)
    for name, value in columns.items():
        rows[name] = value
    return rows


def copied(table: Array) -> Array:
    return table.view((np.void, table.itemsize)).copy().view(table.dtype)


def appended(table: Array, rows: Array) -> Array:
    whole_row = (np.void, table.itemsize)
    return np.concatenate((table.view(whole_row), rows.view(whole_row))).view(table.dtype)
