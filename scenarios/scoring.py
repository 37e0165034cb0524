"""One method's answer in one trial, against the truth and the bound."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estimators.result import Estimate, Solution, solution_of
from estimators.rigidity import aligned
from estimators.tracking.filter import Paths
from sim.log.arrays import Array
from sim.log.errors import InputError
from sim.log.site import Site
from sim.truth import Truth

QUANTITIES = ("position", "skew", "offset")
UNITS = {"position": "m", "skew": "", "offset": "s"}
# The share of a track that is left out of its score while the filter settles.
SETTLING = 0.1
_MOST_FIXES = 1000

# Some of a trial's columns; docs/formats.md describes them.
Score = dict[str, Any]
BLANK: Score = {
    "failed": False,
    "error": "",
    "warning": "",
    **{f"{q}_{part}": 0 if part == "count" else math.nan for q in QUANTITIES for part in ("error", "bound", "count")},
    "nees": math.nan,
    "unsolved": 0,
}


def failure(error: Exception) -> Score:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return {"failed": True, "error": text}


class Target:
    """The truth, in the order of a log's nodes. A node that moves is taken at the middle of the run."""

    def __init__(self, truth: Truth, site: Site, names: tuple[str, ...]) -> None:
        self.names, nodes = names, truth.nodes
        self.places = {
            name: tuple(truth.position(name, truth.end / 2)[0]) if truth.moves(name) else node.position
            for name, node in nodes.items()
            if name not in site.anchors
        }
        self.positions = np.array([self.places.get(name) or nodes[name].position for name in names])
        self.unknown = np.array([name in self.places for name in names])
        self.clocked = [node for node, name in enumerate(names) if name != site.reference]
        moved = site.epoch - truth.epoch
        self.clocks = [(nodes[name].skew, nodes[name].offset + (nodes[name].skew - 1) * moved) for name in names]


def score(estimate: Estimate, bound: Estimate | None, target: Target) -> Score:
    """A node with several positions is left out, unless it is the only one: then its first answer counts."""
    solution, limit = solution_of(estimate), solution_of(bound) if bound else None
    result: Score = {"warning": estimate.warnings[0] if estimate.warnings else ""}
    own, limits = solution.clocks.tolist(), limit.clocks.tolist() if limit else None
    for column, quantity in enumerate(QUANTITIES[1:]):
        nodes = [node for node in target.clocked if math.isfinite(own[node][column])]
        errors = [(own[node][column] - target.clocks[node][column]) ** 2 for node in nodes]
        result |= _summed(quantity, errors, [limits[node][2 + column] ** 2 for node in nodes] if limits else [])

    positions = solution.positions
    if positions.shape[1] != target.positions.shape[1]:
        return failure(InputError(f"the positions have {positions.shape[1]} coordinates, unlike the truth"))
    scored = target.unknown & ~np.isnan(positions[:, 0])
    if solution.alternatives and len(target.places) > 1:
        scored[list(solution.alternatives)] = False
    misses = (positions - target.positions)[scored]
    if estimate.relative and len(misses):
        misses = aligned(positions[scored], positions[scored], target.positions[scored]) - target.positions[scored]
    elif len(misses):
        result["nees"] = nees(misses, solution.covariances[scored])
    traces = limit.covariances[scored].trace(axis1=1, axis2=2).tolist() if limit else []
    result |= _summed("position", (misses * misses).sum(axis=1).tolist(), traces)
    return result | {"unsolved": len(target.places) - len(misses)}


def _summed(quantity: str, squares: list[float], variances: list[float]) -> Score:
    roots = (math.sqrt(abs(sum(part)) / len(part)) if part else math.nan for part in (squares, variances))
    return dict(
        zip((f"{quantity}_error", f"{quantity}_bound", f"{quantity}_count"), (*roots, len(squares)), strict=True)
    )


def nees(misses: Array, covariances: Array) -> float:
    """The mean normalised squared error for each coordinate that was estimated, and not given."""
    given = covariances.diagonal(axis1=1, axis2=2) == 0
    if given.any():
        misses, covariances = np.where(given, 0.0, misses), covariances + given[:, None] * np.eye(given.shape[1])
    try:
        total = float((misses * np.linalg.solve(covariances, misses[..., None])[..., 0]).sum())
    except np.linalg.LinAlgError:
        return math.nan
    return total / max(given.size - np.count_nonzero(given), 1)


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
    shapes = ((count, space), (count, space, space), (count, 4))
    positions, covariances, clocks = (np.full(shape, np.nan) for shape in shapes)
    for name, found in answer.items():
        if name not in target.names:
            raise InputError(f"the estimator names {name!r}, which is not in the log")
        node, table = target.names.index(name), found if isinstance(found, Mapping) else {"position": found}
        if table.get("position") is not None and np.shape(table["position"]) != (space,):
            raise InputError(f"the estimator's position for {name} must have {space} coordinates")
        positions[node], covariances[node] = table.get("position"), table.get("position_covariance")
        clocks[node, :2] = table.get("skew"), table.get("offset")
    if np.isnan(positions[target.unknown]).all() and np.isnan(clocks).all():
        raise InputError("the estimator gave no position and no clock")
    nothing = np.zeros((0, 2))
    return Estimate("own", Solution(target.names, positions, covariances, clocks, nothing, nothing), None, notes)


class Course:
    """The true paths of the tracked nodes at the times of their fixes, thinned where these are very many."""

    def __init__(self, track: pd.DataFrame, truth: Truth) -> None:
        self._known: dict[str, tuple[Array, Array]] = {}
        for name, rows in track.groupby("node"):
            times = np.unique(rows["time"])
            times = np.unique(np.append(times[:: len(times) // _MOST_FIXES + 1], times[-1]))
            self._known[name] = (times, truth.position(name, truth.true_time(times)))
        self._start = track["time"].min() + SETTLING * np.ptp(track["time"])

    @property
    def paths(self) -> Paths:
        def place(name: str, time: float) -> list[float]:
            times, points = self._known[name]
            return [float(np.interp(time, times, axis)) for axis in points.T]

        return place

    def score(self, track: pd.DataFrame, bound: pd.DataFrame | None, unknown: int) -> Score:
        misses, covariances, variances = [], [], []
        for name, (times, points) in self._known.items():
            axes, settled = list("xyz"[: points.shape[1]]), times >= self._start
            rows = track[track["node"] == name].drop_duplicates("time").set_index("time").loc[times[settled]]
            misses.append(rows[axes].to_numpy() - points[settled])
            covariances.append(_covariances(rows, axes))
            if bound is not None:
                rows = bound[(bound["node"] == name) & (bound["time"] >= self._start)]
                variances += _covariances(rows, axes).trace(axis1=1, axis2=2).tolist()
        miss = np.concatenate(misses)
        # A trial counts by its nodes, as with the other methods, however many fixes it has.
        counts = {"position_count": len(self._known), "unsolved": unknown - len(self._known)}
        consistency = {"nees": nees(miss, np.concatenate(covariances))}
        return _summed("position", (miss * miss).sum(axis=1).tolist(), variances) | counts | consistency


def _covariances(rows: pd.DataFrame, axes: list[str]) -> Array:
    def entry(a: str, b: str) -> pd.Series:
        return rows[f"{a}_sigma"] ** 2 if a == b else rows[f"{min(a, b)}{max(a, b)}_covariance"]

    return np.array([[entry(a, b) for b in axes] for a in axes]).transpose(2, 0, 1)
