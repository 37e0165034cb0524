"""Starting by itself: turning free flights into positions, and anchors' flights into antenna delays."""

import math

import numpy as np

from estimators.checks.diagnosis import point
from estimators.layout.search import RIVAL_COST, locate, unset_delay
from estimators.model import link
from estimators.numerics.points import directions, separation
from estimators.tracking.equation import Equation
from estimators.tracking.kalman import LEAST_NOISE_SHARE
from estimators.tracking.members import ABSENT, Member, Pair
from estimators.tracking.state import State
from sim.log.base.arrays import Array

# A pair needs three links for an offset, a rate and a flight.
_LINKS_EACH = 3
# So many tries are spent waiting for a spare range, or for a rival position to drop out.
_PATIENCE = 8
# The spread of the velocity (m/s) and the least spread of the position (m) that a track starts with.
_START_SPEED, _START_ERROR = 2.0, 0.5
# Its search used the same links as the clocks did, so the first position's variance counts this many times.
_START_INFLATION = 4.0
# A first fix is refused while its deviation is above this share of the site, where linearising would mislead.
_MOST_START_SHARE = 0.2
# Ranges that were measured at different moments agree to no better than this (m).
_LEAST_SLACK = 0.01
# A track can recover from a wrong start, so it waits only for rivals that are an eighth as likely or more.
_START_RIVAL_COST = RIVAL_COST / 3
# A flight counts as measured once its variance is down to this share of what it began with.
_MEASURED = 1e-4
# It takes three flights for their median to outvote an obstructed one.
_FEWEST_FOR_MEDIAN = 3
# Two lengths differ if they are so many deviations apart.
_DIFFERENT = 3.0
# The variance (m²) of a condition that holds exactly.
_EXACT = 1e-12


def tie_anchors(state: State) -> None:
    """Once anchors' flights have been measured, tell the filter that they are distance, delays and a small bias.

    The most typical excess goes first, so that it is the obstructed links that then fail the gate and stay free.
    """
    waiting = [pair for pair in state.pairs if pair.unchecked]
    counts = [pair.links for pair in waiting]
    # Wait for twice the links that each pair needs, but not for ever for a pair that is seldom heard.
    if not waiting or (min(counts) < 2 * _LINKS_EACH and max(counts) < 4 * _LINKS_EACH):
        return
    kalman, flights = state.kalman, [pair.state for pair in waiting]
    excess = kalman.mean[flights] - [math.dist(state.place(pair.a), state.place(pair.b)) for pair in waiting]
    measured = kalman.covariance.diagonal()[flights] < _MEASURED * state.vague
    typical = np.median(excess[measured]) if measured.any() else 0.0
    if state.assumed.shared_delay_sigma and measured.sum() >= _FEWEST_FOR_MEDIAN and not state.delay_seeded:
        # A radio whose delay was never set is far outside the prior.
        kalman.mean[state.shared_delay] = typical / link.ENDS
    state.delay_seeded = True
    for index in np.lexsort((np.abs(excess - typical), ~measured)).tolist():
        _tie(state, waiting[index])


def _tie(state: State, pair: Pair) -> None:
    """Observe that the pair's bias, `flight − delays − distance`, is zero within the site's `link_sigma`."""
    bias = _range(state, pair)
    bias.add_distance(pair.a, pair.b, -1.0)
    columns, factors = np.array(bias.columns), np.array(bias.factors)
    cross, variance = state.kalman.foresee(columns, factors)
    variance += max(state.link_variance + _curvature_variance(state, pair), LEAST_NOISE_SHARE * variance, _EXACT)
    if bias.miss**2 < _DIFFERENT**2 * variance:
        state.kalman.update(columns, factors, cross, bias.miss, variance)
    pair.unchecked = False


def _range(state: State, pair: Pair) -> Equation:
    """A free flight less the antenna delays. Nothing is measured, so its miss is the negative of its value."""
    equation = Equation(state, 0.0)
    equation.add(pair.state, 1.0)
    equation.add_delays(pair, -1.0)
    return equation


def _curvature_variance(state: State, pair: Pair) -> float:
    """What linearising a distance d leaves out: an error e across the link lengthens it by ‖e‖²/2d."""
    difference = np.zeros((state.space, len(state.kalman.mean)))
    for member, sign in ((pair.a, 1.0), (pair.b, -1.0)):
        if member.position != ABSENT:
            difference[:, member.position : member.position + state.space] = sign * np.eye(state.space)
    distance, along = separation(np.array(state.place(pair.a)), np.array(state.place(pair.b)))
    across = (np.eye(state.space) - np.outer(along, along)) @ difference
    spread = across @ state.kalman.covariance @ across.T
    return float((spread.trace() ** 2 + 2 * (spread * spread).sum()) / (4 * (distance**2 + _EXACT)))


def try_placing(state: State, member: Member) -> str | None:
    """Place a node if its flights allow it. Returns a warning if it had to choose between two positions."""
    if member.links < _LINKS_EACH * len(member.pairs):
        return None
    member.links = 0
    near = [state.members[name] for name, pair in member.pairs.items() if pair.links >= 2]
    near = [other for other in near if other.placed]
    wanted = member.prior.is_free.sum() + (member.tries < _PATIENCE)
    if len(near) < max(wanted, 2):
        member.tries += 1
        return None

    found, costs, variances = _search(state, member, near)
    if not (variances >= 0).all() or variances.sum() > (_MOST_START_SHARE * state.extent) ** 2:
        return None
    member.tries += 1
    far = np.linalg.norm(found - found[0], axis=1) > _DIFFERENT * math.sqrt(variances.sum()) + _START_ERROR
    rivals = found[far & (costs < costs[0] + _START_RIVAL_COST)]
    if len(rivals) and member.tries < _PATIENCE:
        return None

    _start_track(state, member, found[0], variances)
    if not len(rivals):
        return None
    return (
        f"started at {point(found[0])}, but {point(rivals[0])} fits about as well; "
        "state a height or bounds for it in the site to pick one"
    )


def _search(state: State, member: Member, near: list[Member]) -> tuple[Array, Array, Array]:
    """The positions that fit the flights to placed nodes, their costs, and the best one's variances."""
    kalman, assumed, box, free = state.kalman, state.assumed, member.prior.box, member.prior.is_free
    points = np.array([state.place(other) for other in near])
    rows = np.zeros((len(near), len(kalman.mean)))
    for row, other in zip(rows, near, strict=True):
        equation = _range(state, member.pairs[other.name])
        row[equation.columns] = equation.factors
    ranges, covariance = rows @ kalman.mean, rows @ kalman.covariance @ rows.T
    slack = math.hypot(assumed.link_sigma, max(other.prior.survey_sigma for other in near), _LEAST_SLACK)
    if assumed.shared_delay_sigma and assumed.robust and not state.delay_seeded:
        excess = unset_delay(points, ranges, covariance, box, slack, link.ENDS * assumed.shared_delay_sigma)
        kalman.mean[state.shared_delay] += excess / link.ENDS
        ranges = ranges - excess
    information = np.linalg.inv(covariance + slack**2 * np.eye(len(near)))
    found, costs = locate(points, ranges, information, box, slack if assumed.robust else None)
    slope = directions(found[0], points)[1][:, free]
    return found, costs, np.linalg.inv(slope.T @ information @ slope + np.eye(free.sum()) / state.vague).diagonal()


def _start_track(state: State, member: Member, position: Array, variances: Array) -> None:
    kalman, free = state.kalman, member.prior.is_free
    of_position = np.zeros(state.space)
    of_position[free] = _START_INFLATION * variances + _START_ERROR**2
    kalman.reset(member.position, position, of_position)
    kalman.reset(member.velocity, np.zeros(state.space), _START_SPEED**2 * free * bool(member.prior.acceleration))
    member.placed, member.trouble, state.delay_seeded = True, 0.0, True
    for name, pair in member.pairs.items():
        if state.members[name].placed:
            state.set_tied(pair, True)
    if member.clock != ABSENT:
        # A node that only listens has had its mean flight hidden in its clock.
        kalman.covariance[member.clock, member.clock] += state.vague


def unplace(state: State, member: Member) -> None:
    member.placed, member.links, member.tries, member.trouble = False, 0, 0, 0.0
    state.kalman.reset(member.position, np.zeros(2 * state.space), np.zeros(2 * state.space))
    for pair in member.pairs.values():
        state.set_tied(pair, False)
