"""Errors kept so that trials add up: a histogram for each group, from which every statistic follows.

A bin holds the count, sum, sum of squares, and least and greatest size of its errors. So the mean, the RMSE and the
worst are exact, and a quantile is interpolated within a bin that is 4 % wide. It is exact if the bin has one value.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sim.utilities.arrays import Array, run_starts

GROUP = ["variant", "quantity", "by", "group"]
STATISTICS = ["rmse", "median", "p95", "worst", "mean", "count"]
_SUMS = {"count": "sum", "total": "sum", "squares": "sum", "least": "min", "most": "max"}
_BINS_PER_OCTAVE = 16
_TINY = 1e-30
# The bin for errors that count towards the worst alone.
_PEAKS = 10_000
_MOST_PENDING = 500_000


class Tallies:
    def __init__(self) -> None:
        self._pending: list[tuple[Array, ...]] = []
        self._rows = 0
        self._folded: list[pd.DataFrame] = []

    def add(
        self, key: tuple[int, str, str], labels: Sequence[object], groups: Array, errors: Array, counted: Array
    ) -> None:
        """`key` is the variant, the quantity and what it is grouped by. `groups` index each error's label."""
        if not len(errors):
            return
        sizes = np.abs(errors)
        bins = np.where(counted, np.floor(np.log2(sizes + _TINY) * _BINS_PER_OCTAVE), _PEAKS).astype(np.int64)
        order = np.lexsort((bins, groups))
        groups, bins, sizes, errors = groups[order], bins[order], sizes[order], (errors * counted)[order]
        starts = np.flatnonzero(run_starts(groups, bins))
        names = np.array([str(label) for label in labels], dtype=object)[groups[starts]]
        sums = (np.add.reduceat(values, starts) for values in (counted[order].astype(np.int64), errors, errors**2))
        extremes = np.minimum.reduceat(sizes, starts), np.maximum.reduceat(sizes, starts)
        constants = (np.full(len(starts), part, dtype=object) for part in key)
        self._pending.append((*constants, names, bins[starts], *sums, *extremes))
        self._rows += len(starts)
        if self._rows > _MOST_PENDING:
            self.table()

    def table(self) -> pd.DataFrame:
        names = [*GROUP, "bin", *_SUMS]
        columns = map(np.concatenate, zip(*self._pending, strict=True)) if self._pending else [[]] * len(names)
        new = pd.DataFrame(dict(zip(names, columns, strict=True)))
        new = new.astype(dict.fromkeys(GROUP, str) | dict.fromkeys(("variant", "bin", "count"), np.int64))
        self._pending, self._rows, self._folded = [], 0, [added([*self._folded, new])]
        return self._folded[0]


def added(tables: Sequence[pd.DataFrame], by: Sequence[str] = GROUP) -> pd.DataFrame:
    """The tallies as one. Groups stay in the order in which they first appear."""
    return pd.concat(tables).groupby([*by, "bin"], sort=False, as_index=False).agg(_SUMS)


def statistics(tallies: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """A row of `STATISTICS` for each group. All but the mean are of the errors' sizes."""
    merged = added([tallies], by)
    columns = {name: merged[name].to_numpy() for name in merged.columns}
    rows = []
    for members in sorted(merged.groupby(list(by), sort=False).indices.values(), key=lambda members: members[0]):
        own = {name: column[members] for name, column in columns.items()}
        if count := int(own["count"].sum()):
            rmse, mean = (own["squares"].sum() / count) ** 0.5, own["total"].sum() / count
            median, p95 = _quantiles(own["count"], own["least"], own["most"], np.array([0.5, 0.95]))
            rows.append((*(own[name][0] for name in by), rmse, median, p95, own["most"].max(), mean, count))
    return pd.DataFrame(rows, columns=[*by, *STATISTICS])


def quantiles(tallies: pd.DataFrame, shares: Array) -> Array:
    """The sizes below which these shares of all the errors lie."""
    merged = added([tallies], [])
    return _quantiles(merged["count"].to_numpy(), merged["least"].to_numpy(), merged["most"].to_numpy(), shares)


def _quantiles(counts: Array, least: Array, most: Array, shares: Array) -> Array:
    """As `numpy.quantile`, with each bin's errors spread evenly from its least to its greatest."""
    order = [place for place in np.argsort(least) if counts[place]]
    last = np.cumsum(counts[order]) - 1
    ranks = np.column_stack([last - counts[order] + 1, last]).ravel()
    return np.asarray(np.interp(shares * last[-1], ranks, np.column_stack([least[order], most[order]]).ravel()))
