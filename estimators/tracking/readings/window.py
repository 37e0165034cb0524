"""The readings that a node gathers while it has no position, and the least-squares search for one among them."""

import math
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from estimators.layout.search import QUICK, guesses
from estimators.model.losses import STAMP_LOSS
from estimators.model.measurement import MOST_GIVEN, MOST_INPUTS
from estimators.numerics.descent import ManyStarts, levenberg_marquardt
from estimators.numerics.points import Box, directions
from estimators.tracking.state import State
from sim.utilities.arrays import Array, groups

# A reading, with all its inputs as they were. The node is its peer if `is_peer`, and the `other` end may not have been
# placed yet. `reckoned` is where the node's odometer had it, as x + iy. Those of one `group` share an offset.
ENTRY = np.dtype(
    [
        *((name, int) for name in ("kind", "pair", "other", "group")),
        *((name, bool) for name in ("is_peer", "other_placed")),
        *((name, float) for name in ("time", "sigma", "other_variance")),
        ("reckoned", complex),
        ("point", float, MOST_INPUTS),
        ("given", float, MOST_GIVEN),
    ]
)
# Of each pair so many are kept: the latest, or where old ones still count, some from all of the time.
_LATEST, _SPREAD_OUT = 4, 64
# Dead reckoning is taken to err by this share of the way.
_RECKONING_ERROR = 0.05
_STARTS = 24


class Ranges(NamedTuple):
    """The measured lengths from a node to placed ones, of which `informed` combinations are known."""

    points: Array
    values: Array
    covariance: Array
    informed: int


class Window:
    """It `accumulates` for a node that rests or has an odometer, since old readings then still say where it is."""

    def __init__(self) -> None:
        self.accumulates, self._kept = False, dict[int, list[Array]]()
        self._seen, self._strides = Counter[int](), dict[int, int]()

    def add(self, entries: Array) -> None:
        """Some that belong together."""
        key = int(entries["pair"][0])
        kept, stride = self._kept.setdefault(key, []), self._strides.get(key, 1)
        if kept and self._seen[key] % stride != 1 % stride:
            kept.pop()
        self._seen[key] += 1
        kept.append(entries)
        if not self.accumulates:
            del kept[:-_LATEST]
        elif len(kept) > _SPREAD_OUT:
            self._kept[key], self._strides[key] = kept[::2], 2 * stride

    def usable(self, state: State) -> Array:
        """Those whose other end had a position, or has one now and rests."""
        if not self._kept:
            return np.zeros(0, ENTRY)
        entries = np.concatenate([entries for kept in self._kept.values() for entries in kept])
        others = state.nodes[entries["other"]]
        found = ~entries["other_placed"] & others["placed"] & ~others["moves"]
        for entry in (entries[index] for index in np.flatnonzero(found).tolist()):
            at = state.roster.equations[entry["kind"]].inputs["node" if entry["is_peer"] else "peer"]
            entry["point"][at] = state.place(entry["other"])
            entry["other_variance"] = state.spread(state.nodes["position"][entry["other"]]) / state.space
        return np.asarray(entries[entries["other_placed"] | found])


def independent(entries: Array) -> int:
    """How many equations some entries give, at the most."""
    return len(entries) - len(set(entries["group"].tolist()) - {0})


class PoseSearch:
    """For where a node is now, and with an odometer its heading's error: together, a pose.

    `prior` has the mean and the information of its position, and `reckoned` is where its odometer has it.
    """

    def __init__(
        self, state: State, number: int, entries: Array, ranges: Ranges, prior: tuple[Array, Array], reckoned: complex
    ) -> None:
        self._state, self._entries, self._ranges, self._space = state, entries, ranges, state.space
        node, self._back = state.nodes[number], entries["reckoned"] - reckoned
        # The heading goes in metres at this radius, so that one damping suits it and the position.
        self.radius = max(float(np.abs(self._back).max(initial=0.0)), _RECKONING_ERROR)
        self.box: Box = np.append(node["low"][: state.space], -np.inf), np.append(node["high"][: state.space], np.inf)
        self._expected, self._prior = np.append(prior[0], 0.0), np.pad(prior[1], (0, 1))
        strayed = node["start_speed"] * (state.common["time"] - entries["time"]) * node["moves"]
        strayed = _RECKONING_ERROR * np.abs(self._back) if node["has_odometer"] else strayed
        self._place_variance = strayed**2 + entries["other_variance"]
        self._whitening = np.linalg.inv(np.linalg.cholesky(ranges.covariance))
        self._parts = groups(2 * entries["kind"] + entries["is_peer"]) if len(entries) else []
        shared = np.unique(entries["group"][entries["group"] > 0])
        self._members = (entries["group"][:, None] == shared).astype(float)

    def _starts(self) -> Array:
        """At random as far as the readings reach, and for ranges also from their closed forms."""
        roster, entries, rng = self._state.roster, self._entries, np.random.default_rng(0)
        points, lengths = [*self._ranges.points], [*self._ranges.values]
        for entry in entries[np.unique(entries["pair"], return_index=True)[1]]:
            equation = roster.equations[entry["kind"]]
            if equation.measurement.may_grow:
                points.append(entry["point"][equation.inputs["node" if entry["is_peer"] else "peer"]])
                lengths.append(entry["given"][0])
        centre, reach = self._expected[:-1], max(roster.extent, *lengths, 0.0)
        if points and (nearest := min(lengths)) > 0:
            centre, reach = points[lengths.index(nearest)], nearest
        starts = [centre + reach * rng.uniform(-1, 1, (_STARTS, self._space)), self._expected[None, :-1]]
        if len(points) >= self._space:
            starts.append(guesses(np.array(points), np.array(lengths)))
        positions = np.vstack(starts * (1 + bool(self._back.any())))
        return np.column_stack((positions, self.radius * rng.uniform(-np.pi, np.pi, len(positions))))

    def _of_readings(self, poses: Array) -> tuple[Array, Array]:
        """For each pose and entry, the residual's slopes and then the residual itself; and the variance of that."""
        entries, space = self._entries, self._space
        rows, variances = np.zeros((len(poses), len(entries), space + 2)), np.zeros((len(poses), len(entries)))
        back = self._back * np.exp(1j * poses[:, -1:] / self.radius)
        for part in self._parts:
            equation, shape = self._state.roster.equations[entries["kind"][part[0]]], (len(poses), len(part))
            at = equation.inputs["peer" if entries["is_peer"][part[0]] else "node"]
            points = np.tile(entries["point"][part, : equation.width], (len(poses), 1, 1))
            points[..., at] = poses[:, None, :space]
            points[..., at.start : at.start + 2] += np.stack((back[:, part].real, back[:, part].imag), axis=-1)
            both = points.reshape(-1, equation.width), np.tile(entries["given"][part], (len(poses), 1))
            slopes = -equation.jacobian(*both)[:, at].reshape(*shape, space)
            rows[:, part, :space], rows[:, part, -1] = slopes, equation.residual(*both).reshape(shape)
            # A start may be on top of an anchor, where a residual need not be finite.
            equation.check(np.fmin.reduce(rows[:, part, -1]))
            rows[:, part, space] = (
                slopes[..., 1] * back[:, part].real - slopes[..., 0] * back[:, part].imag
            ) / self.radius
            variances[:, part] = entries["sigma"][part] ** 2 + (slopes**2).sum(axis=-1) * self._place_variance[part]
        return np.nan_to_num(rows), np.nan_to_num(variances, nan=math.inf)

    def _without_offsets(self, rows: Array, weights: Array) -> Array:
        if not self._members.size:
            return rows
        means = self._members.T @ (weights[..., None] * rows) / (weights @ self._members)[..., None]
        return np.asarray(rows - self._members @ means)

    def of_readings(self, poses: Array, robust: bool = True) -> Array:
        """`[J r]ᵀ·W·[J r]` for each pose, with the cost in the corner."""
        rows, variances = self._of_readings(poses)
        weights = 1 / variances
        sizes = self._without_offsets(rows[..., -1:], weights)[..., 0] * np.sqrt(weights)
        for _ in range(2 * robust):
            weights = STAMP_LOSS.weight(sizes) / variances
            sizes = self._without_offsets(rows[..., -1:], weights)[..., 0] / np.sqrt(variances)
        rows = self._without_offsets(rows, weights)
        products = rows.mT @ (weights[..., None] * rows)
        costs = (STAMP_LOSS.cost(sizes) if robust else sizes**2) + np.log(variances / self._entries["sigma"] ** 2)
        products[:, -1, -1] = costs.sum(axis=1)
        return np.asarray(products)

    def of_all(self, poses: Array, robust: bool = True) -> Array:
        """With the lengths and the prior. That on the heading only keeps it from running off."""
        products, apart = self.of_readings(poses, robust), self._expected - poses
        if len(self._ranges.values):
            distances, slopes = directions(self._state.roster.cartesian(poses[:, :-1]), self._ranges.points)
            rest = np.stack((0 * distances, self._ranges.values - distances), axis=-1)
            rows = self._whitening @ np.concatenate((slopes, rest), axis=-1)
            products += rows.mT @ rows
        pull = apart @ self._prior
        products[:, :-1, :-1] += self._prior
        products[:, -2, -2] += (np.pi * self.radius) ** -2
        products[:, :-1, -1] += pull
        products[:, -1, -1] += (pull * apart).sum(axis=1)
        return products

    def minima(self) -> tuple[Array, Array]:
        """The poses that the starts lead to, and their costs. A heavy-tailed loss would hold them too early."""
        poses = self._starts()
        for robust in (False, True):
            descents = ManyStarts(poses, self.box, partial(self.of_all, robust=robust))
            levenberg_marquardt(descents, QUICK._replace(least_gain=1e-2, least_share=1e-4))
            poses = descents.found
        return poses, descents.costs
