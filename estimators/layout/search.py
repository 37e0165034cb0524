"""Locating one node from its flights to placed nodes, from many starts and for many problems at once."""

import numpy as np

from estimators.layout.geometry import student
from sim.log.base.arrays import Array

# Another minimum is an answer too if its cost is within this of the best (a likelihood ratio of 400),
RIVAL_COST = 12.0
# and it is another minimum if it lies this many deviations away.
RIVAL_DISTANCE = 5.0

# The lowest and the highest value of each coordinate.
Box = tuple[Array, Array]


def quadratic_form(vector: Array, matrix: Array) -> Array:
    return np.asarray((vector[..., None, :] @ matrix @ vector[..., None])[..., 0, 0])


def directions(position: Array, points: Array) -> tuple[Array, Array]:
    """The distance from each point to the position, and the unit vector that way."""
    apart = position[..., None, :] - points
    distance = np.sqrt(np.einsum("...i,...i", apart, apart))
    return distance, apart / np.maximum(distance, 1e-12)[..., None]


def mirrored(position: Array, points: Array) -> Array:
    """A position reflected in the line or plane that the points lie closest to."""
    centre = points.mean(axis=-2)
    spread = points - centre[..., None, :]
    normal = np.linalg.eigh(spread.mT @ spread)[1][..., 0]
    return np.asarray(position - 2 * normal * ((position - centre) * normal).sum(axis=-1, keepdims=True))


def descend(
    points: Array,
    ranges: Array,
    information: Array,
    starts: Array,
    box: Box | None = None,
    squared: bool = False,
) -> tuple[Array, Array]:
    """The minimum reached from each start, and its cost, by Levenberg-Marquardt.

    Shapes are problem × point × axis for `points`, and problem × start × axis for `starts`. The residuals
    are of the ranges, or with `squared` of their squares. Each descent is independent of the others.
    """
    problems, count, space = starts.shape
    owner = np.repeat(np.arange(problems), count)
    position = starts.reshape(-1, space).copy() if box is None else np.clip(starts.reshape(-1, space), *box)
    cost = np.empty(len(position))
    points, ranges, information = points[owner], (ranges**2 if squared else ranges)[owner], information[owner]

    def linearised(here: Array) -> tuple[Array, Array, Array]:
        distance, slope = directions(here, points)
        if squared:
            distance, slope = distance**2, 2 * distance[..., None] * slope
        both = np.concatenate((slope, (ranges - distance)[..., None]), axis=2)
        products = both.mT @ information @ both
        return products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1]

    active, here, damping = np.arange(len(position)), position.copy(), np.full(len(position), 1e-9)
    normal, pull, now = linearised(here)
    for _ in range(100):
        ridge = (damping * normal.trace(axis1=1, axis2=2) + 1e-300)[:, None] * np.ones(space)
        if box is not None:
            ridge[((here <= box[0]) & (pull < 0)) | ((here >= box[1]) & (pull > 0)) | (box[0] == box[1])] = 1e100
        step = np.linalg.solve(normal + ridge[..., None] * np.eye(space), pull[..., None])[..., 0]
        going = (step * pull).sum(axis=1) > 1e-6 * (1 + now)
        trial = here + step if box is None else np.clip(here + step, *box)
        new_normal, new_pull, new = linearised(trial)
        better = new < now
        here[better], now[better] = trial[better], new[better]
        normal[better], pull[better] = new_normal[better], new_pull[better]
        damping = np.where(better, np.maximum(damping / 10, 1e-12), np.maximum(damping * 10, 1e-3))
        position[active], cost[active] = here, now
        if not going.all():
            if not going.any():
                break
            state = (active, here, damping, normal, pull, now, points, ranges, information)
            active, here, damping, normal, pull, now, points, ranges, information = (part[going] for part in state)
    return position.reshape(starts.shape), cost.reshape(problems, count)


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


def locate(points: Array, ranges: Array, information: Array, box: Box, slack: float | None) -> tuple[Array, Array]:
    """One node's likeliest positions and their costs, the best first.

    Given a `slack` (m), some links may be wrong: subsets of them are fitted, and ranked by a heavy-tailed loss.
    """
    # A flight to a node whose clock is tied to no other says nothing, and would only mislead the starts.
    told = information.diagonal() > 1e-5 * information.diagonal().max()
    if told.sum() >= 2:
        points, ranges, information = points[told], ranges[told], information[np.ix_(told, told)]
    count, space = points.shape
    starts = guesses(points, ranges)
    size = float(np.ptp(points, axis=0).max()) + 1e-9
    if slack is None:
        found, costs = (part[0] for part in descend(points[None], ranges[None], information[None], starts[None], box))
        best = minima(found, costs, 1e-3 * size, 4)
        return found[best], costs[best]

    covariance = np.linalg.inv(information) + slack**2 * np.eye(count)
    rng = np.random.default_rng(0)
    subsets = {tuple(range(count))} | {
        tuple(sorted(rng.permutation(count)[: rng.integers(min(space + 1, count), count + 1)].tolist()))
        for _ in range(12 * count if count < 10 else 120)
    }
    weights = np.zeros((len(subsets), count, count))
    for weight, subset in zip(weights, sorted(subsets), strict=True):
        weight[np.ix_(subset, subset)] = np.linalg.inv(covariance[np.ix_(subset, subset)])
    batch = (np.broadcast_to(part, (len(weights), *part.shape)) for part in (points, ranges, starts[:8]))
    many_points, many_ranges, many_starts = batch
    found = descend(many_points, many_ranges, weights, many_starts, box)[0].reshape(-1, space)
    misses = ranges - directions(found, points)[0]
    deviation = np.sqrt(1 / information.diagonal() + slack**2)
    if np.median(covariance.diagonal() / deviation**2) > 100:
        # The flights are known only up to a shared offset.
        misses -= np.median(misses, axis=1, keepdims=True)
    costs = student(misses / deviation)[0].sum(axis=1)
    best = minima(found, costs, 3 * float(np.median(deviation)), 8)
    return found[best], costs[best]


def unset_delay(points: Array, ranges: Array, covariance: Array, box: Box, slack: float, sigma: float) -> float:
    """A length to take off all the ranges, if that explains them far better than a shared error of `sigma` can.

    A radio whose antenna delay was never set reads 150 m long, too far for any descent to come back from.
    """
    if len(points) < (box[0] < box[1]).sum() + 2 or ranges.min() < 10 * sigma:
        return 0.0
    own = covariance + slack**2 * np.eye(len(points))
    cost = locate(points, ranges, np.linalg.inv(own), box, slack)[1][0]
    if cost < RIVAL_COST:
        return 0.0
    found, costs = locate(points, ranges, np.linalg.inv(own + (10 * ranges.max()) ** 2), box, slack)
    excess = float(np.median(ranges - directions(found[0], points)[0]))
    return excess if excess > 10 * sigma and costs[0] + student(np.array(excess / sigma))[0] < cost else 0.0
