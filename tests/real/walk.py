"""The NESL walk, whole and in parts, for tickloc and for the range filter."""

import tempfile
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from estimators import Tracker
from estimators.tracking.recorded import DEFAULT_LAG, replay
from sim.log import link_view, read_log
from tests.peers.baselines import range_filter
from tests.real.sites import data, nesl_positions, nesl_site
from tests.tracks import covariances

WALKER = "10"
# Each part's share of the file, and the anchors that it goes without.
PARTS = {
    "whole": (0, 1, ()),
    "first half": (0, 0.5, ()),
    "second half": (0.5, 1, ()),
    **{f"without {a} and {b}": (0, 1, (a, b)) for a, b in combinations("01234567", 2)},
}
# Those that are held to the baseline. The last three take out each anchor on the ceiling once.
HELD = ["whole", "first half", "second half", "without 0 and 1", "without 2 and 3", "without 4 and 5"]
LEAST_COVERAGE, MOST_COVERAGE = 0.88, 0.99


class Errors(NamedTuple):
    """Against motion capture in three dimensions, and the share of 95 % ellipsoids that hold it."""

    median: float
    tail: float
    coverage: float

    def __str__(self):
        return f"{self.median:.3f} m, {self.tail:.3f} m at 95 %, {self.coverage:.0%} inside"


@cache
def _capture():
    return pd.read_csv(data("nesl/moving_truth.csv"), header=None).to_numpy(dtype=float)


def truth(times):
    return np.column_stack([np.interp(times, _capture()[:, 0], _capture()[:, axis]) for axis in (2, 3, 4)])


def scored(times, positions, spreads):
    seen = (times >= _capture()[0, 0]) & (times <= _capture()[-1, 0])
    misses = (positions - truth(times))[seen]
    squares = (misses * np.linalg.solve(spreads[seen], misses[..., None])[..., 0]).sum(axis=1)
    return Errors(*np.quantile(np.linalg.norm(misses, axis=1), [0.5, 0.95]), np.mean(squares < chi2.ppf(0.95, 3)))


def rows_of(part):
    start, stop, silent = PARTS[part]
    rows = pd.read_csv(data("nesl/moving.csv"), header=None)
    rows = rows[round(start * len(rows)) : round(stop * len(rows))]
    return rows[~rows[[1, 2]].astype(str).isin(silent).any(axis=1)]


def baseline(part):
    rows = rows_of(part)
    return scored(*range_filter(WALKER, rows, nesl_positions(), truth(rows[0][:1])[0]))


def replayed(part):
    anchors = {name: place for name, place in nesl_positions().items() if name not in PARTS[part][2]}
    with tempfile.TemporaryDirectory() as folder:
        rows_of(part).to_csv(Path(folder, "walk.csv"), header=False, index=False)
        return replay(Path(folder, "walk.csv"), nesl_site(anchors=anchors, reference=min(anchors)))


def errors(fixes):
    return scored(fixes["host_time"].to_numpy(), fixes[["x", "y", "z"]].to_numpy(), covariances(fixes))


def live():
    """The whole walk, message by message, with nothing learnt beforehand."""
    tracker, fixes = Tracker(nesl_site(), DEFAULT_LAG), []
    for _, rows in link_view(read_log(data("nesl/moving.csv"), nesl_site())).groupby("message", sort=False):
        first, heard = rows.iloc[0], dict(zip(rows["receiver"], rows["heard"], strict=True))
        fixes += tracker.update(first["sender"], first["sent"], heard, float(first["host_time"]))
    found = zip(*((fix.host_time, fix.position, fix.covariance[:3, :3]) for fix in fixes), strict=True)
    return scored(*map(np.array, found))
