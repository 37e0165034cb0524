"""Choosing places for anchors among many candidates, by a model that is simple enough to try them all.

In it, each range has its own error and one that all share. Adding an anchor is then one step of recursive least
squares at each point. The search adds the best candidate, and then moves one anchor at a time while that helps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimators.model.assumptions import NodePrior
from estimators.model.losses import BIAS_LOSS
from estimators.model.observations import UndeterminedError
from estimators.numerics.points import directions
from estimators.tools.design.fixes import SAFE_COST, Heard
from estimators.tools.design.mapping import Mapper, heard_of
from estimators.tools.design.reach import Reach, exists
from sim.utilities.arrays import Array
from sim.utilities.progress import counting
from sim.world.propagation import Quality

# No fix counts as an error of this many times a typical range's, and an error that is larger counts no more.
_NO_FIX = 20.0
# The prior standard deviation of the position and of a free offset, as a multiple of that.
_VAGUE = 30.0
# A round of moves that gains less than this share is the last.
_LEAST_GAIN, _MOST_ROUNDS = 2e-3, 8
# The points that are worked on at once have at most so many candidates in all, which keeps them in the cache.
_MOST_ENTRIES = 30_000


class RangeErrors(NamedTuple):
    """The variances of a range: its `own`, of which `noise` grows as frames are lost, and a `shared` one."""

    own: float
    noise: float
    shared: float


class _Fits(NamedTuple):
    """At each point: the covariance of the unknowns, and their fit to the biases and to the inverse distances.

    The latter leaves a `misfit`, which tells whether the anchors have a mirror image; see `Fixes`.
    """

    covariance: Array
    shift: Array
    towards: Array
    misfit: Array
    heard: Array


class Search:
    """`heard` is by point and candidate. If anchors must hear each other, `linked` says which two candidates would."""

    def __init__(
        self,
        points: Array,
        candidates: Array,
        heard: Heard,
        errors: RangeErrors,
        prior: NodePrior,
        robust_slack: float | None,
        linked: Array | None,
    ) -> None:
        self._linked, self._is_heard, self._axes = linked, heard.worth > 0, int(prior.is_free.sum())
        distances, along = directions(points, candidates)
        self._rows = np.concatenate((along[..., prior.is_free], np.ones((*distances.shape, 1))), axis=2).mT.copy()
        self._inverse, self._bias = 1 / np.maximum(distances, errors.own**0.5), heard.bias
        variance = errors.own + heard.spread**2 + errors.noise * (1 / np.where(self._is_heard, heard.worth, 1.0) - 1)
        if robust_slack:
            variance = variance + robust_slack**2 * (1 / BIAS_LOSS.weight(heard.bias / robust_slack) - 1)
        self._weight = self._is_heard / variance
        self._room = [(limit - points)[:, prior.is_free, None] for limit in prior.box]
        self._worst = _NO_FIX**2 * (errors.own + (heard.bias[self._is_heard] ** 2).mean())
        vague = _VAGUE**2 * self._worst
        self._prior = np.diag(
            1 / np.append(np.full(self._axes, vague), np.clip(errors.shared, errors.own / 1e6, vague))
        )

    def _fits(self, chosen: Sequence[int]) -> _Fits:
        rows, weight, inverse = self._rows[..., chosen], self._weight[:, chosen], self._inverse[:, chosen]
        weighted = rows * weight[:, None]
        covariance = np.linalg.inv(weighted @ rows.mT + self._prior)
        shift, towards = (covariance @ (weighted @ own[..., None]) for own in (self._bias[:, chosen], inverse))
        misfit = (weight * inverse * (inverse - (towards.mT @ rows)[:, 0])).sum(axis=1, keepdims=True)
        return _Fits(covariance, shift, towards, misfit, self._is_heard[:, chosen].sum(axis=1, keepdims=True))

    def costs(self, chosen: Sequence[int]) -> Array:
        """With each candidate added to the `chosen`: the error's mean fourth power, so that bad points count most."""
        fits, (count, width) = self._fits(chosen), self._weight.shape
        total, step = np.zeros(width), max(_MOST_ENTRIES // width, 1)
        for start in range(0, count, step):
            some = slice(start, start + step)
            total += (self._squares(_Fits._make(part[some] for part in fits), some) ** 2).sum(axis=0)
        return np.asarray(total / count)

    def _squares(self, fits: _Fits, some: slice) -> Array:
        """The squared error by point and candidate. A point pays for each anchor that it lacks, to lead the search."""
        rows, weight, axes = self._rows[some], self._weight[some], slice(self._axes)
        response = fits.covariance @ rows
        share = weight / (1 + weight * (response * rows).sum(axis=1))
        response = response[:, axes]
        variance = fits.covariance[:, axes, axes].trace(axis1=1, axis2=2)[:, None] - share * (response**2).sum(axis=1)
        shift = fits.shift[:, axes] + response * (share * (self._bias[some] - (fits.shift.mT @ rows)[:, 0]))[:, None]
        square = np.minimum(variance + (shift**2).sum(axis=1), self._worst)

        news = self._inverse[some] - (fits.towards.mT @ rows)[:, 0]
        towards = fits.towards[:, axes] + response * (share * news)[:, None]
        size = (towards**2).sum(axis=1) + np.finfo(float).tiny
        has_mirror = fits.misfit + share * news**2 < SAFE_COST * size**2 / 4
        if has_mirror.any():
            step = -2 * towards / size[:, None]
            has_mirror &= ((self._room[0][some] <= step) & (step <= self._room[1][some])).all(axis=1)
        lacking = np.maximum(self._axes - fits.heard - self._is_heard[some], 0)
        return np.asarray(np.where(has_mirror, self._worst, square) + lacking * self._worst)

    def _best(self, chosen: Sequence[int]) -> tuple[int, float]:
        costs = self.costs(chosen)
        costs[list(chosen)] = np.inf
        if self._linked is not None and len(chosen):
            # Of the free places, only those will do that join the most groups of anchors.
            own = self._linked[list(chosen)]
            count, group = sparse.csgraph.connected_components(own[:, list(chosen)], directed=False)
            joins = np.isfinite(costs) * sum(own[group == number].any(axis=0).astype(int) for number in range(count))
            costs[joins < joins.max()] = np.inf
        return int(costs.argmin()), float(costs.min())

    def placed(self, kept: Sequence[int], start: Sequence[int], count: int, task: str) -> list[int]:
        """So many anchors in all, from the `kept` ones, which do not move, and some more to `start` with."""
        chosen, cost = [*kept, *start], np.inf
        for _ in counting(f"{task}, adding", range(count - len(chosen))):
            chosen.append(self._best(chosen)[0])
        for number in range(_MOST_ROUNDS if count > len(kept) else 0):
            before = cost
            for turn in counting(f"{task}, moving in round {number + 1}", range(len(kept), count)):
                chosen[turn], cost = self._best(chosen[:turn] + chosen[turn + 1 :])
            if cost > before * (1 - _LEAST_GAIN):
                break
        return chosen


def search_among(measured: Mapper, reach: Reach, points: Array, candidates: Array) -> Search:
    """Every candidate is taken to have the messages and the errors of a typical anchor in a log that was `measured`."""
    assumed, node = measured.assumed, measured.node
    if (ranges := measured.ranges()) is None or not ranges.peers:
        raise UndeterminedError(f"the protocol's messages are too few to give {node} a range to any anchor")
    # The part of a surveyed anchor's error that lies along the range is that of any one axis.
    covariance, count = ranges.covariance[:, 0, :, 0], len(ranges.peers)
    shared = (covariance.sum() - covariance.trace()) / max(count * (count - 1), 1)
    noise, surveyed = float(np.median(ranges.noise)), np.median(ranges.covariance[:, 1, :, 1].diagonal())
    own = max(np.median(covariance.diagonal()) - shared, noise) + surveyed + assumed.link_sigma**2
    errors = RangeErrors(own, noise, np.inf if ranges.free[:, 0].any() else shared)

    traffic = sorted(measured.traffic.values(), key=lambda ways: sum(way[2] for way in ways))[count // 2]
    ways = [
        reach.between(sender, receiver, points, candidates)
        if sender == node
        else Quality._make(part.T for part in reach.between(sender, receiver, candidates, points))
        for sender, receiver, _ in traffic
    ]
    messages = np.array([way[2] for way in traffic])[:, None, None]
    heard = heard_of(Quality(*np.array(ways).swapaxes(0, 1)), messages, assumed, measured.replies)[1]

    # With messages in one direction only, the anchors' clocks are tied by what they hear of each other.
    anchor, linked = ranges.peers[0], None
    if len(traffic) == 1 and not assumed.keepers:
        linked = exists(reach.between(anchor, anchor, candidates, candidates).chance, 1)
    slack = (assumed.link_sigma or noise**0.5) if assumed.robust else None
    return Search(points, candidates, heard, errors, assumed.node(node, points.shape[1]), slack, linked)
