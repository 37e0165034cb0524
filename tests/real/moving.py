"""The public logs of nodes that move, whole and in parts, for tickloc and for a range filter with an RTS pass."""

import tempfile
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from estimators import Tracker
from estimators.tracking.recorded import DEFAULT_LAG, replay
from sim.log import link_view, read_log, read_site
from tests.peers import baselines
from tests.real.figures import numbers_in, vectors_in
from tests.real.sites import data, nesl_positions, nesl_site
from tests.tracks import covariances

HALVES = {"whole": (0, 1), "first half": (0, 0.5), "second half": (0.5, 1)}
WALKER, CORNERS = "10", ("4", "9", "11", "12")
WALKS = [f"nesl, {part}" for part in (*HALVES, *(f"without {a} and {b}" for a, b in combinations("01234567", 2)))]
# Those in which the filter is held to the baseline. The last three take out each anchor on the ceiling once.
HELD = [*WALKS[: len(HALVES)], *(f"nesl, without {a} and {a + 1}" for a in (0, 2, 4))]
CASES = [*(f"{log}, {part}" for log in ("miluv", "starloc") for part in HALVES), "starloc, corners", *WALKS]
LEAST_COVERAGE, MOST_COVERAGE = 0.88, 0.99
# Those in which the smoother is known to miss the upper limit.
TOO_WIDE = ("nesl, first half", "nesl, without 2 and 3")
# The baselines' models, as ../shared/data/README.md gives them.
_FREE = (-np.inf, np.inf)
_MODELS = {
    "nesl": (baselines.ACCELERATION, baselines.DELAY, baselines.BIAS, baselines.NOISE, _FREE),
    "miluv": (1.0, 0.0, 0.0, 0.25, (0.0, 1.7)),
    "starloc": (1.0, 0.3, 0.0, 0.15, _FREE),
}


class Errors(NamedTuple):
    """Against motion capture in three dimensions, and the share of 95 % ellipsoids that hold it."""

    median: float
    tail: float
    coverage: float

    def __str__(self):
        return f"{self.median:.3f} m, {self.tail:.3f} m at 95 %, {self.coverage:.0%} inside"


class Case(NamedTuple):
    """`truth` has for each node its times and places, and `ranges` the baseline's input."""

    rows: pd.DataFrame
    site: object
    truth: dict
    ranges: dict


def _with_points(table, anchors):
    return table.assign(point=[np.array(anchors[name]) for name in table["anchor"]])


def _exchanges(rows, site, time, less):
    table = pd.DataFrame({"time": rows[time], "anchor": rows["to_id"].astype(str), "r": rows["range"] - less})
    return {str(node): _with_points(own, site.anchors) for node, own in table.groupby(rows["from_id"])}


def _part(rows, part):
    start, stop = HALVES.get(part, (0, 1))
    return rows[round(start * len(rows)) : round(stop * len(rows))]


@cache
def case(name):
    log, part = name.split(", ")
    if log == "nesl":
        silent = [word for word in part.split() if word.isdigit()]
        anchors = {name: place for name, place in nesl_positions().items() if name not in silent}
        rows = _part(pd.read_csv(data("nesl/moving.csv"), header=None), part)
        rows = rows[~rows[[1, 2]].astype(str).isin(silent).any(axis=1)]
        capture = pd.read_csv(data("nesl/moving_truth.csv"), header=None).to_numpy(float)
        ranges = _with_points(baselines.ranges_to(WALKER, rows, anchors), anchors)
        site = nesl_site(anchors=anchors, reference=min(anchors))
        return Case(rows, site, {WALKER: (capture[:, 0], capture[:, 2:5])}, {WALKER: ranges})
    if log == "miluv":
        rows, site = pd.read_csv(data("miluv/moving_range.csv"), dtype=str), read_site(data("miluv/moving_site.toml"))
        rows = rows.astype({"timestamp": float, "range": float})
        body, turn = (np.array(list(map(numbers_in, rows[name]))) for name in ("r_iw_a_ifo001", "q_ai_ifo001"))
        arms, times = vectors_in("tags.yaml", "ifo001"), rows["timestamp"].to_numpy()
        truth = {name: (times, body + Rotation.from_quat(turn).apply(arm)) for name, arm in arms.items()}
        return Case(rows := _part(rows, part), site, truth, _exchanges(rows, site, "timestamp", 0.1))
    rows, site = _part(pd.read_csv(data("starloc/log.csv")), part), read_site(data("starloc/site.toml"))
    if part == "corners":
        rows = rows[rows["to_id"].astype(str).isin(CORNERS)]
        site = site.changed(anchors={name: site.anchors[name] for name in CORNERS})
    capture = pd.read_csv(data("starloc/truth.csv")).groupby("from_id")
    truth = {str(node): (own["time_s"].to_numpy(), own.filter(like="pos").to_numpy()) for node, own in capture}
    return Case(rows, site, truth, _exchanges(rows, site, "time_s", 0.0))


def _true(truth, times):
    return np.column_stack([np.interp(times, truth[0], axis) for axis in truth[1].T])


def scored(truth, tracks):
    """From each node's times, positions and covariances, within the times of its truth."""
    sizes, squares = [], []
    for node, (times, positions, spreads) in tracks.items():
        seen = (times >= truth[node][0][0]) & (times <= truth[node][0][-1])
        misses = (positions - _true(truth[node], times))[seen]
        sizes += np.linalg.norm(misses, axis=1).tolist()
        squares += (misses * np.linalg.solve(spreads[seen], misses[..., None])[..., 0]).sum(axis=1).tolist()
    return Errors(*np.quantile(sizes, [0.5, 0.95]), np.mean(np.array(squares) < chi2.ppf(0.95, misses.shape[1])))


@cache
def baseline(name):
    """The errors of the range filter, and those of its smoother."""
    own, model = case(name), _MODELS[name.partition(",")[0]]
    found = {
        node: baselines.range_smoother(ranges, _true(own.truth[node], ranges["time"][:1])[0], model)
        for node, ranges in own.ranges.items()
    }
    return [
        scored(own.truth, {node: (times, *both[which]) for node, (times, both) in found.items()}) for which in (0, 1)
    ]


def replayed(name, tuning=None):
    own = case(name)
    with tempfile.TemporaryDirectory() as folder:
        own.rows.to_csv(path := Path(folder, "log.csv"), header=not name.startswith("nesl"), index=False)
        return replay(path, own.site.changed(tuning=tuning) if tuning else own.site)


@cache
def tracked(name):
    """The errors of the filter and of the smoother, and the warnings."""
    done = replayed(name)
    return errors(name, done.table(smooth=False)), errors(name, done.table(smooth=True)), done.warnings


def errors(name, fixes):
    tracks = {
        node: (own["host_time"].to_numpy(), own[["x", "y", "z"]].to_numpy(), covariances(own))
        for node, own in fixes.groupby("node")
    }
    return scored(case(name).truth, tracks)


def live_walk():
    """The whole walk, message by message, with nothing learnt beforehand."""
    tracker, fixes = Tracker(nesl_site(), DEFAULT_LAG), []
    for _, rows in link_view(read_log(data("nesl/moving.csv"), nesl_site())).groupby("message", sort=False):
        first, heard = rows.iloc[0], dict(zip(rows["receiver"], rows["heard"], strict=True))
        fixes += tracker.update(first["sender"], first["sent"], heard, float(first["host_time"]))
    found = zip(*((fix.host_time, fix.position, fix.covariance[:3, :3]) for fix in fixes), strict=True)
    return scored(case(WALKS[0]).truth, {WALKER: tuple(map(np.array, found))})
