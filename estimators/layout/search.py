"""Locating one node from its flights to placed nodes, from many starts and for many problems at once."""

import numpy as np

from estimators.model.losses import BIAS_LOSS
from estimators.numerics.descent import Effort, ManyStarts, levenberg_marquardt
from estimators.numerics.points import Box, directions, extent, quadratic_form
from sim.utilities.arrays import Array

# Another minimum is an answer too if its cost is within this of the best (a likelihood ratio of 400),
RIVAL_COST = 12.0
# and it is another minimum if it lies this many standard deviations away.
RIVAL_DISTANCE = 5.0

# A step of a thousandth of a standard deviation; a start with a large cost need not be followed so closely.
_EFFORT = Effort(least_gain=1e-6, least_share=1e-6, most_steps=100)
# Starts that wander far off would take most of the steps. This excess is that of a residual of a hundred standard
# deviations.
QUICK = _EFFORT._replace(hopeless=1e4)
# A flight with less than this share of the best one's information leads to a clock that is tied to no other.
_UNINFORMATIVE = 1e-5
# Minima count as one within this share of the points' extent, or within so many standard deviations of a heavy-tailed
# loss.
_SAME_SHARE, _SAME_DEVIATIONS = 1e-3, 3.0
# Ranges to a few points have at most a mirror image for each weak axis; wrong links add more.
_MOST_MINIMA, _MOST_ROBUST_MINIMA = 4, 8
# Enough random subsets that, with a third of the links wrong, some subset almost surely has none of them.
_SUBSETS_PER_LINK, _MOST_SUBSETS = 12, 120
# A subset is solved only from the closed-form starts and the two just beside them.
_STARTS_PER_SUBSET = 8
# Flights whose variances are this many times those of their differences are known only up to a shared offset.
_SHARED_OFFSET = 100.0
# An antenna delay counts as never set from this many standard deviations of its prior.
_UNSET_DEVIATIONS = 10.0
# Enough for the weights of a heavy-tailed loss to tell one minimum from another.
_REWEIGHTINGS = 4


class _Descents(ManyStarts):
    """One node's position from each of many starts, each with ranges of its own."""

    def __init__(
        self, starts: Array, points: Array, ranges: Array, information: Array, box: Box | None, squared: bool
    ) -> None:
        self._points, self._information, self._squared = points, information, squared
        self._ranges = ranges**2 if squared else ranges
        super().__init__(starts, box, self._products_at)

    def _products_at(self, position: Array) -> Array:
        distance, slope = directions(position, self._points)
        if self._squared:
            distance, slope = distance**2, 2 * distance[..., None] * slope
        both = np.concatenate((slope, (self._ranges - distance)[..., None]), axis=2)
        return np.asarray(both.mT @ self._information @ both)

    def retire(self, finished: Array) -> None:
        super().retire(finished)
        rest = np.flatnonzero(~finished)
        self._points, self._ranges, self._information = self._points[rest], self._ranges[rest], self._information[rest]


def descend(
    points: Array,
    ranges: Array,
    information: Array,
    starts: Array,
    box: Box | None = None,
    squared: bool = False,
    effort: Effort = _EFFORT,
) -> tuple[Array, Array]:
    """The minimum reached from each start, and its cost.

    Shapes are problem × point × axis for `points`, and problem × start × axis for `starts`. The residuals
    are of the ranges, or with `squared` of their squares. Each descent is independent of the others.
    """
    problems, count, space = starts.shape
    owner = np.repeat(np.arange(problems), count)
    descents = _Descents(starts.reshape(-1, space), points[owner], ranges[owner], information[owner], box, squared)
    levenberg_marquardt(descents, effort)
    return descents.found.reshape(starts.shape), descents.costs.reshape(problems, count)


def guesses(points: Array, ranges: Array) -> Array:
    """Starts for one problem that between them reach every minimum, whether or not the ranges share an offset."""
    centre = points.mean(axis=0)
    spread = points - centre
    reach = float(np.linalg.norm(spread, axis=1).max()) + 1e-9
    axes = np.linalg.eigh(spread.T @ spread)[1].T
    ranged, offset = (_closed_form(spread, ranges, shared) for shared in (False, True))
    lifted = np.vstack([ranged[0] + side * reach * axes[0] for side in (-0.1, 0.1, -0.5, 0.5)])
    askew = 0.1 * reach * axes.sum(axis=0)
    around = np.vstack((axes, -axes)) * 2 * reach + askew
    beside = np.vstack([spread[np.argmin(ranges)] * factor + 0.1 * askew for factor in (0.9, 1.2)])
    return np.asarray(centre + np.vstack((ranged, offset, lifted, around, beside)))


def _closed_form(points: Array, ranges: Array, shared: bool) -> Array:
    """Three positions from ‖x − a‖² = (r − b)², where b is the ranges' shared offset or 0, for centred points.

    The equations are linear in x, b and w = ‖x‖² − b². The first position solves them; the others are where w
    has that value along the direction that they determine worst, which is where a second solution hides.
    """
    ranges = ranges - ranges.mean() * shared
    columns = (2 * points, -2 * ranges[:, None]) if shared else (2 * points,)
    design, known = np.hstack(columns), (points**2).sum(axis=1) - ranges**2
    solution = np.linalg.lstsq(design, known - known.mean(), rcond=1e-6)[0]
    weakest = np.linalg.eigh(design.T @ design)[1][:, 0]
    signs = np.r_[np.ones(points.shape[1]), -np.ones(int(shared))]
    a, b, c = signs @ weakest**2, signs @ (solution * weakest), signs @ solution**2 + known.mean()
    root = np.sqrt(max(b * b - a * c, 0.0))
    steps = np.array([0.0, -b + root, -b - root]) / (a if abs(a) > 1e-9 else np.inf)
    return np.asarray((solution + steps[:, None] * weakest)[:, : points.shape[1]])


def minima(positions: Array, costs: Array, apart: float, most: int) -> list[int]:
    """The indices of the cheapest distinct results."""
    chosen: list[int] = []
    for index in np.argsort(costs, kind="stable").tolist():
        if len(chosen) < most and all(np.linalg.norm(positions[index] - positions[i]) > apart for i in chosen):
            chosen.append(index)
    return chosen


def locate(
    points: Array, ranges: Array, information: Array, box: Box, slack: float | None, effort: Effort = _EFFORT
) -> tuple[Array, Array]:
    """One node's likeliest positions and their costs, the best first.

    Given a `slack` (m), some links may be wrong: subsets of them are fitted, and ranked by a heavy-tailed loss.
    """
    # A flight that says nothing would only mislead the starts.
    told = information.diagonal() > _UNINFORMATIVE * information.diagonal().max()
    if told.sum() >= 2:
        points, ranges, information = points[told], ranges[told], information[np.ix_(told, told)]
    if slack is not None:
        return _locate_robustly(points, ranges, information, box, slack, effort)
    starts = guesses(points, ranges)
    problem = (points[None], ranges[None], information[None], starts[None])
    found, costs = (part[0] for part in descend(*problem, box if np.isfinite(box).any() else None, effort=effort))
    best = minima(found, costs, _SAME_SHARE * extent(points), _MOST_MINIMA)
    return found[best], costs[best]


def _locate_robustly(
    points: Array, ranges: Array, information: Array, box: Box, slack: float, effort: Effort
) -> tuple[Array, Array]:
    count, space = points.shape
    covariance = np.linalg.inv(information) + slack**2 * np.eye(count)
    weights = _subset_weights(covariance, least=min(space + 1, count))
    starts = guesses(points, ranges)[:_STARTS_PER_SUBSET]
    many_points, many_ranges, many_starts = (
        np.broadcast_to(part, (len(weights), *part.shape)) for part in (points, ranges, starts)
    )
    found = descend(many_points, many_ranges, weights, many_starts, box, effort=effort)[0].reshape(-1, space)
    residuals = ranges - directions(found, points)[0]
    deviation = np.sqrt(1 / information.diagonal() + slack**2)
    if np.median(covariance.diagonal() / deviation**2) > _SHARED_OFFSET:
        residuals -= np.median(residuals, axis=1, keepdims=True)
    costs = BIAS_LOSS.cost(residuals / deviation).sum(axis=1)
    best = minima(found, costs, _SAME_DEVIATIONS * float(np.median(deviation)), _MOST_ROBUST_MINIMA)
    return found[best], costs[best]


def _subset_weights(covariance: Array, least: int) -> Array:
    """The information in all the links, and in each of some random subsets of at least so many."""
    count, rng = len(covariance), np.random.default_rng(0)
    subsets = {tuple(range(count))} | {
        tuple(sorted(rng.permutation(count)[: rng.integers(least, count + 1)].tolist()))
        for _ in range(min(_SUBSETS_PER_LINK * count, _MOST_SUBSETS))
    }
    weights = np.zeros((len(subsets), count, count))
    for weight, subset in zip(weights, sorted(subsets), strict=True):
        weight[np.ix_(subset, subset)] = np.linalg.inv(covariance[np.ix_(subset, subset)])
    return weights


def unset_delay(points: Array, ranges: Array, covariance: Array, box: Box, slack: float, sigma: float) -> float:
    """A length to take off all the ranges, if that explains them far better than a shared error of `sigma` can.

    A radio whose antenna delay was never set reads 150 m long, too far for any descent to come back from.
    """
    # One range goes to the delay, and one more is needed to test it.
    if len(points) < (box[0] < box[1]).sum() + 2 or ranges.min() < _UNSET_DEVIATIONS * sigma:
        return 0.0
    own = covariance + slack**2 * np.eye(len(points))
    cost = locate(points, ranges, np.linalg.inv(own), box, slack)[1][0]
    if cost < RIVAL_COST:
        return 0.0
    any_offset = (10 * ranges.max()) ** 2
    found, costs = locate(points, ranges, np.linalg.inv(own + any_offset), box, slack)
    excess = float(np.median(ranges - directions(found[0], points)[0]))
    explains = costs[0] + BIAS_LOSS.cost(np.array(excess / sigma)) < cost
    return excess if excess > _UNSET_DEVIATIONS * sigma and explains else 0.0


def settled(
    points: Array, ranges: Array, information: Array, box: Box, slack: Array, heavy: bool, starts: Array
) -> tuple[Array, Array]:
    """The minimum near each start, and its cost, if each range has a bias with its own `slack`, as in `Geometry`."""
    many_points, many_ranges = (np.broadcast_to(part, (len(starts), *part.shape)) for part in (points, ranges))
    found, residuals, is_soft = starts, ranges - directions(starts, points)[0], slack > 0
    sizes = (residuals - np.median(residuals, axis=1, keepdims=True)) / np.where(is_soft, slack, np.inf)
    for _ in range(_REWEIGHTINGS if heavy else 1):
        variances = slack**2 / (BIAS_LOSS.weight(sizes) if heavy else np.ones(sizes.shape))
        weights = np.linalg.solve(np.eye(len(ranges)) + information * variances[:, None], information)
        found = descend(many_points, many_ranges, weights, found[:, None], box)[0][:, 0]
        residuals = ranges - directions(found, points)[0]
        biases = variances * (weights @ residuals[..., None])[..., 0]
        sizes = biases / np.where(is_soft, slack, np.inf)
    losses = BIAS_LOSS.cost(sizes) if heavy else sizes**2
    return found, quadratic_form(residuals - biases, information) + losses.sum(axis=1)
