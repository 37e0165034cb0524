"""Starting by itself: turning free flights into positions, and anchors' flights into antenna delays."""

import math

import numpy as np

from estimators.checks.diagnosis import point
from estimators.layout.search import RIVAL_COST, directions, locate, unset_delay
from estimators.tracking.state import Member, Pair, State
from sim.log.base.arrays import Array

_LINKS_EACH = 3
_PATIENCE = 8
# The spread of the velocity (m/s) and the least spread of the position (m) that a track starts with.
_START_SPEED, _START_ERROR = 2.0, 0.5


def tie_anchors(state: State) -> None:
    """Once anchors' flights have been measured, tell the filter that they are distance, delays and a small bias.

    The most typical excess goes first, so that it is the obstructed links that then fail the gate and stay free.
    """
    waiting = [pair for pair in state.pairs if pair.unchecked]
    counts = [pair.links for pair in waiting]
    if not waiting or (min(counts) < 2 * _LINKS_EACH and max(counts) < 4 * _LINKS_EACH):
        return
    kalman = state.kalman
    distance = np.array([math.dist(pair.a.anchor or (), pair.b.anchor or ()) for pair in waiting])
    excess = kalman.mean[[pair.state for pair in waiting]] - distance
    sharp = kalman.covariance.diagonal()[[pair.state for pair in waiting]] < 1e-4 * state.vague
    typical = np.median(excess[sharp]) if sharp.any() else 0.0
    shared = kalman.covariance[state.shared_delay, state.shared_delay]
    if shared and sharp.sum() >= 3 and not state.delay_seeded:
        # A radio whose delay was never set is far outside the prior.
        kalman.mean[state.shared_delay] = typical / 2
    state.delay_seeded = True
    for index in np.argsort(np.abs(excess - typical) + 1e9 * ~sharp, kind="stable").tolist():
        pair = waiting[index]
        delays = [end.delay for end in (pair.a, pair.b) if end.delay >= 0]
        columns, factors = np.array([pair.state, state.shared_delay, *delays]), np.array([1.0, -2, *[-1] * len(delays)])
        cross, variance = kalman.foresee(columns, factors)
        variance += max(state.link_variance, 1e-10 * variance, 1e-12)
        innovation = distance[index] - factors @ kalman.mean[columns]
        if innovation**2 < 9 * variance:
            kalman.update(columns, factors, cross, innovation, variance)
        pair.checked = True


def try_placing(state: State, member: Member) -> str | None:
    """Place a node if its flights allow it. Returns a warning if it had to choose between two positions."""
    if member.links < _LINKS_EACH * len(member.pairs):
        return None
    member.links = 0
    near = [(state.members[name], pair) for name, pair in member.pairs.items() if pair.links >= 2]
    near = [(other, pair) for other, pair in near if other.placed]
    free = member.box[0] < member.box[1]
    if len(near) <= free.sum() - (member.tries >= _PATIENCE) or len(near) < 2:
        member.tries += 1
        return None
    kalman, space = state.kalman, state.space
    points = np.array([other.anchor or kalman.mean[other.motion : other.motion + space] for other, _ in near])
    rows = np.array([_range_row(state, pair) for _, pair in near])
    ranges, covariance = rows @ kalman.mean, rows @ kalman.covariance @ rows.T
    slack = math.sqrt(state.link_variance + 1e-4)
    shared = 2 * state.site.model.shared_delay_sigma * state.speed
    if shared and state.site.model.robust and not state.delay_seeded:
        excess = unset_delay(points, ranges, covariance, member.box, slack, shared)
        kalman.mean[state.shared_delay] += excess / 2
        ranges = ranges - excess
    information = np.linalg.inv(covariance + slack**2 * np.eye(len(near)))
    found, costs = locate(points, ranges, information, member.box, slack if state.site.model.robust else None)
    slope = directions(found[0], points)[1][:, free]
    spread = np.linalg.inv(slope.T @ information @ slope + np.eye(free.sum()) / state.vague).diagonal()
    if not (spread >= 0).all() or spread.sum() > (0.2 * state.extent) ** 2:
        return None
    member.tries += 1
    far = np.linalg.norm(found - found[0], axis=1) > 3 * math.sqrt(spread.sum()) + _START_ERROR
    rivals = found[far & (costs < costs[0] + RIVAL_COST / 3)]
    if len(rivals) and member.tries < _PATIENCE:
        return None

    variances = np.zeros((2, space))
    variances[0, free], variances[1, free] = 4 * spread + _START_ERROR**2, _START_SPEED**2 * bool(member.acceleration)
    kalman.reset(member.motion, np.r_[found[0], np.zeros(space)], variances.ravel())
    member.placed, member.trouble, state.delay_seeded = True, 0.0, True
    for name, pair in member.pairs.items():
        if state.members[name].placed:
            state.set_tied(pair, True)
    if member.clock >= 0:
        # A node that only listens has had its mean flight hidden in its clock.
        kalman.covariance[member.clock, member.clock] += state.vague
    if not len(rivals):
        return None
    return (
        f"started at {point(found[0])}, but {point(rivals[0])} fits about as well; "
        "state a height or bounds for it in the site to pick one"
    )


def unplace(state: State, member: Member) -> None:
    member.placed, member.links, member.tries, member.trouble = False, 0, 0, 0.0
    state.kalman.reset(member.motion, np.zeros(2 * state.space), np.zeros(2 * state.space))
    for pair in member.pairs.values():
        state.set_tied(pair, False)


def _range_row(state: State, pair: Pair) -> Array:
    """The free flight less the antenna delays, as a combination of states."""
    row = np.zeros(len(state.kalman.mean))
    row[[end.delay for end in (pair.a, pair.b) if end.delay >= 0]] = -1
    row[pair.state], row[state.shared_delay] = 1, -2
    return row
