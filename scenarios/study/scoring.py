"""One method's answer in one trial, against the truth and the bound."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from estimators.numerics.points import aligned
from estimators.result import (
    CLOCK_COLUMNS,
    CLOCK_SIGMAS,
    CLOCK_VALUES,
    OFFSET,
    OFFSET_REST,
    SKEW,
    Estimate,
    Solution,
    solution_of,
)
from estimators.tracking.fixes import Paths
from sim.log.site import Site
from sim.recording.truth import Truth
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing

QUANTITIES = ("position", "skew", "offset")
# What the method `online` scores, and the columns that only a study with it has.
REPORTED = ("position", "time", "range")
ONLINE_COLUMNS = tuple(f"{name}_{part}" for name in ("time", "range") for part in ("error", "bound", "count"))
UNITS = {"position": "m", "skew": "", "offset": "s", "time": "s", "range": "m"}
# The share of a track that is left out of its score while the filter settles.
SETTLING = 0.1
_MOST_FIXES = 1000
# The reference's clock is taken to be straight between so many times.
_KNOTS = 200
# The region whose coverage is counted.
_REGION = 0.95


class Score(NamedTuple):
    """A method's columns in `trials.parquet`; docs/reference/formats.md describes them."""

    position_error: float = math.nan
    position_bound: float = math.nan
    position_count: int = 0
    skew_error: float = math.nan
    skew_bound: float = math.nan
    skew_count: int = 0
    offset_error: float = math.nan
    offset_bound: float = math.nan
    offset_count: int = 0
    nees: float = math.nan
    position_median: float = math.nan
    position_coverage: float = math.nan
    unsolved: int = 0
    warning: str = ""
    failed: bool = False
    error: str = ""
    time_error: float = math.nan
    time_bound: float = math.nan
    time_count: int = 0
    range_error: float = math.nan
    range_bound: float = math.nan
    range_count: int = 0


def root_mean(values: Array, counts: Array) -> float:
    """The root of the mean square of values that each stand for a count of others."""
    used = (counts > 0) & ~np.isnan(values)
    return float(np.sqrt(np.sum(values[used] ** 2 * counts[used]) / counts[used].sum())) if used.any() else math.nan


def failure(error: Exception) -> Score:
    return Score(failed=True, error=str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


class Target:
    """The truth, in the order of a log's nodes. A node that moves is taken at the middle of the run."""

    def __init__(self, truth: Truth, site: Site, names: tuple[str, ...]) -> None:
        self.names, nodes = names, truth.nodes
        self.places = {
            name: tuple(truth.position(name, truth.end / 2)[0]) if truth.moves(name) else node.position
            for name, node in nodes.items()
            if name not in site.anchors and name not in site.mounts
        }
        self.positions = np.array([self.places.get(name) or nodes[name].position for name in names])
        self.unknown = np.array([name in self.places for name in names])
        moved = site.epoch - truth.epoch
        self.clocks = np.array(
            [(nodes[name].skew, nodes[name].offset + (nodes[name].skew - 1) * moved) for name in names]
        )
        # The reference's clock is right by definition, and no line describes one that a script adjusts.
        self.adjusted = [name for name in names if truth.adjusted(name)]
        unscored = set(names if site.reference in self.adjusted else (site.reference, *self.adjusted))
        self.clocks[[name in unscored for name in names]] = np.nan


Entry = tuple[Estimate, Estimate | None, Target]


def score_all(entries: Sequence[Entry]) -> list[Score]:
    """Each estimate's columns, given its bound and the truth. Those of one shape are scored together."""
    scores = [failure(InputError("the positions have another number of coordinates than the truth"))] * len(entries)
    shapes: dict[tuple[int, ...], list[int]] = {}
    for index, (estimate, _, target) in enumerate(entries):
        if solution_of(estimate).positions.shape == target.positions.shape:
            shapes.setdefault(target.positions.shape, []).append(index)
    for members in shapes.values():
        for index, score in zip(members, map(Score, *_scored([entries[index] for index in members])), strict=True):
            scores[index] = score
    return scores


def _scored(entries: list[Entry]) -> list[list[Any]]:
    """The columns of `Score`. A node with several positions is left out, unless it is the only unknown one."""
    solutions, targets = [solution_of(entry[0]) for entry in entries], [entry[2] for entry in entries]
    limits = [solution_of(bound or estimate) for estimate, bound, _ in entries]
    bounded = np.array([[1.0 if bound else np.nan] for _, bound, _ in entries])
    truths = np.array([target.positions for target in targets])
    positions = np.where(np.array([t.unknown for t in targets])[..., None], [s.positions for s in solutions], np.nan)
    covariances = np.array([solution.covariances for solution in solutions])
    for row, (estimate, _, target) in enumerate(entries):
        if solutions[row].alternatives and len(target.places) > 1:
            positions[row, list(solutions[row].alternatives)] = np.nan
        if estimate.relative and (placed := ~np.isnan(positions[row, :, 0])).any():
            positions[row] = aligned(positions[row], positions[row, placed], truths[row, placed])
            covariances[row] = np.nan
    traces = np.array([limit.covariances for limit in limits]).trace(axis1=2, axis2=3)
    columns = _roots(((positions - truths) ** 2).sum(axis=2), traces * bounded)
    clocks = np.array([solution.clocks for solution in solutions])[..., CLOCK_VALUES]
    errors = clocks - [target.clocks for target in targets]
    deviations = np.array([limit.clocks for limit in limits])[..., CLOCK_SIGMAS]
    for column in (SKEW, OFFSET):
        columns += _roots(errors[..., column] ** 2, deviations[..., column] ** 2 * bounded)
    unsolved = [len(target.places) - count for target, count in zip(targets, columns[2], strict=True)]
    notes = [estimate.warnings[0] if estimate.warnings else "" for estimate, _, _ in entries]
    return [*columns, *_consistency(positions - truths, covariances), unsolved, notes]


def _roots(squares: Array, variances: Array) -> list[list[Any]]:
    """For each row, the roots of the mean squared error and of the mean bound, and how many nodes have an error."""
    scored = ~np.isnan(squares)
    bounds = np.abs(_mean(variances, scored & ~np.isnan(variances)))
    return [column.tolist() for column in (np.sqrt(_mean(squares, scored)), np.sqrt(bounds), scored.sum(axis=1))]


def _mean(values: Array, used: Array) -> Array:
    count = used.sum(axis=1)
    return np.asarray(np.where(used, values, 0.0).sum(axis=1) / np.where(count, count, np.nan))


def _median(values: Array) -> Array:
    """Of each row, without its NaNs, which sort last."""
    rows, ordered, count = np.arange(len(values)), np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1)
    return np.asarray((ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2)


def _consistency(misses: Array, covariances: Array) -> list[list[float]]:
    """For each row of nodes, over the coordinates that were estimated and not given: the mean normalised squared error
    of one, the median distance from the truth, and the share of 95 % regions that hold it.
    """
    known = ~np.isnan(misses) & ~np.isnan(covariances).any(axis=3)
    free = known & (covariances.diagonal(axis1=2, axis2=3) > 0)
    covariances = np.where(free[..., None] & free[..., None, :], covariances, np.eye(free.shape[2]))
    singular = np.linalg.det(covariances) == 0
    covariances[singular], free[singular] = np.eye(free.shape[2]), False
    median = _median(np.linalg.norm(misses, axis=2))
    misses = np.where(free, misses, 0.0)
    terms = misses * np.linalg.solve(covariances, misses[..., None])[..., 0]
    nees, axes = _mean(terms.reshape(len(free), -1), free.reshape(len(free), -1)), free.sum(axis=2)
    inside = terms.sum(axis=2) < chdtri(np.arange(1, 4), 1 - _REGION)[axes - 1]
    return [column.tolist() for column in (nees, median, _mean(inside, axes > 0))]


def as_estimate(answer: object, target: Target) -> Estimate:
    """A user's estimator returns an `Estimate`, or for each node a position or a table as in `truth.json`."""
    notes: tuple[str, ...] = ()
    if isinstance(answer, Estimate):
        if solution_of(answer).names == target.names:
            return answer
        notes, answer = answer.warnings, {name: vars(node) for name, node in answer.nodes.items()}
    if not isinstance(answer, Mapping):
        raise InputError(f"an estimator must return an Estimate or a mapping from names to positions, not {answer!r}")
    count, space = target.positions.shape
    shapes = ((count, space), (count, space, space), (count, CLOCK_COLUMNS))
    positions, covariances, clocks = (np.full(shape, np.nan) for shape in shapes)
    for name, found in answer.items():
        if name not in target.names:
            raise InputError(f"the estimator names {name!r}, which is not in the log")
        node, table = target.names.index(name), found if isinstance(found, Mapping) else {"position": found}
        if table.get("position") is not None and np.shape(table["position"]) != (space,):
            raise InputError(f"the estimator's position for {name} must have {space} coordinates")
        positions[node], covariances[node] = table.get("position"), table.get("position_covariance")
        clocks[node, CLOCK_VALUES] = table.get("skew"), table.get("offset")
        clocks[node, OFFSET_REST] = clocks[node, OFFSET]
    if np.isnan(positions[target.unknown]).all() and np.isnan(clocks).all():
        raise InputError("the estimator gave no position and no clock")
    nothing = np.zeros((0, 2))
    return Estimate("own", Solution(target.names, positions, covariances, clocks, nothing, nothing), None, notes)


def true_paths(truth: Truth) -> Paths:
    """By the time that a track has: the reference's, or in a log with no stamps the host's, which is true."""
    if not truth.fates["received"]:
        return lambda name, time: truth.position(name, time)[0]
    times = np.linspace(0.0, truth.end + 1, _KNOTS)
    shown = truth.reference_time(times)
    return lambda name, time: truth.position(name, np.interp(time, shown, times))[0]


def as_track(answer: pd.DataFrame, truth: Truth) -> pd.DataFrame:
    """A user's estimator may return a table as `track` does. It needs `node`, `time` or `host_time`, and a position."""
    axes = list("xyz"[: len(next(iter(truth.nodes.values())).position)])
    if "time" not in answer and "host_time" in answer:
        host = answer["host_time"].to_numpy(float)
        answer = answer.assign(time=truth.reference_time(host) if truth.fates["received"] else host)
    if missing := [name for name in ("node", "time", *axes) if name not in answer]:
        raise InputError(f"the estimator's track has no column {listing(missing)}")
    track = answer.astype({"node": str, **dict.fromkeys(("time", *axes), float)}).dropna(subset=["time", *axes])
    if strangers := sorted(set(track["node"]) - truth.nodes.keys()):
        raise InputError(f"the estimator names {listing(map(repr, strangers))}, which is not in the log")
    if track.empty:
        raise InputError("the estimator's track has no position")
    return track


class Course:
    """The true paths of the tracked nodes at the times of their fixes, thinned where these are very many.

    A track that is `relative` may be on any axes, and the truth is brought onto them.
    """

    def __init__(self, track: pd.DataFrame, paths: Paths, relative: bool = False) -> None:
        self._known: dict[str, tuple[Array, Array]] = {}
        for name, rows in track.groupby("node"):
            times = np.unique(rows["time"])
            times = np.unique(np.append(times[:: len(times) // _MOST_FIXES + 1], times[-1]))
            self._known[name] = (times, np.array([paths(name, time) for time in times.tolist()]))
        self._start = track["time"].min() + SETTLING * np.ptp(track["time"])
        if relative:
            true = np.vstack([points for _, points in self._known.values()])
            axes = list("xyz"[: true.shape[1]])
            found = np.vstack([_at(track, name, times)[axes] for name, (times, _) in self._known.items()])
            self._known = {name: (times, aligned(points, true, found)) for name, (times, points) in self._known.items()}

    def score(self, track: pd.DataFrame, bound: pd.DataFrame | None, unknown: int) -> Score:
        misses, covariances, variances = [], [], []
        for name, (times, points) in self._known.items():
            axes, settled = list("xyz"[: points.shape[1]]), times >= self._start
            rows = _at(track, name, times[settled])
            misses.append(rows[axes].to_numpy() - points[settled])
            covariances.append(_covariances(rows, axes))
            if bound is not None:
                rows = bound[(bound["node"] == name) & (bound["time"] >= self._start)]
                variances += _covariances(rows, axes).trace(axis1=1, axis2=2).tolist()
        miss, spread = np.concatenate(misses)[None], np.concatenate(covariances)[None]
        (nees,), (median,), (coverage,) = _consistency(miss, spread)
        # A trial counts by its nodes, as with the other methods, however many fixes it has.
        return Score(
            position_error=float(np.sqrt((miss * miss).sum(axis=2).mean())),
            position_bound=float(np.sqrt(np.mean(variances))) if variances else math.nan,
            position_count=len(self._known),
            nees=nees,
            position_median=median,
            position_coverage=coverage,
            unsolved=unknown - len(self._known),
        )


def _at(track: pd.DataFrame, name: str, times: Array) -> pd.DataFrame:
    return track[track["node"] == name].drop_duplicates("time").set_index("time").loc[times]


def _covariances(rows: pd.DataFrame, axes: list[str]) -> Array:
    def entry(a: str, b: str) -> pd.Series:
        if a == b:
            return rows.reindex(columns=[f"{a}_sigma"]).iloc[:, 0] ** 2
        return rows.reindex(columns=[f"{min(a, b)}{max(a, b)}_covariance"], fill_value=0.0).iloc[:, 0]

    return np.array([[entry(a, b) for b in axes] for a in axes]).transpose(2, 0, 1)
