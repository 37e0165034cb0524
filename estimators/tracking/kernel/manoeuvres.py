"""Noticing, from the past alone, that a node, a clock or a link's bias changes faster than its process noise allows.

While the process noise is right, the corrections to a node's velocity are independent. In a manoeuvre they all pull one
way. Their sum is taken over the filter's own response time, so the test works alike at any rate of messages.
"""

import math

from estimators.tracking.kernel.compiled import inner
from estimators.tracking.kernel.dynamics import add_motion, highest_density, markov_noise
from estimators.tracking.kernel.records import ABSENT, FAST, Belief, Record

# A residual counts as at most so many standard deviations, so that one outlier is no manoeuvre.
_MOST_SIZE = 3.0
# The squared drift, over its variance, has a mean of 1. Above the first value the manoeuvre factor rises quickly, and
# it slowly follows the excess over the second. The gains are e-foldings in one response time for each unit of excess.
_ALARMING, _QUICK_GAIN = 6.0, 1.0
_USUAL, _SLOW_GAIN = 1.2, 0.1
# One link never raises the manoeuvre factor by more e-foldings than this.
_MOST_RISE = 2.0
# A link's NLOS factor follows its squared residuals by so many e-foldings, up to this limit. Beyond so many standard
# deviations, a residual is not of NLOS but an outlier.
_ROUGH_GAIN, _ROUGHEST, _WILD = 0.5, 1000.0, 12.0


@inner
def spread(belief: Belief, first: int) -> float:
    """The summed variances of a position or a velocity."""
    total = 0.0
    for state in range(first, first + belief.common[0].space):
        total += belief.covariance[state, state]
    return total


@inner
def detect_manoeuvre(belief: Belief, node: Record, residual: float, variance: float) -> float:
    """Follow a link whose covariance with the states is in `belief.cross`. Returns a sudden rise in the manoeuvre
    factor.
    """
    common, of_velocity = belief.common[0], spread(belief, node.velocity)
    response = math.sqrt(spread(belief, node.position) / of_velocity)
    unseen = response + max(common.time - node.last_heard, 0.0)
    if not abs(residual) < common.gate * math.sqrt(variance) + common.max_acceleration * unseen**2 / 2:
        return 0.0
    news = 0.0
    for axis in range(common.space):
        news += belief.cross[node.velocity + axis] ** 2 / variance
    # The share of the velocity's variance that the link removes is also the share of a response time that it takes.
    share, size = min(news / of_velocity, 1.0), min(max(residual / math.sqrt(variance), -_MOST_SIZE), _MOST_SIZE)
    square = 0.0
    for axis in range(common.space):
        correction = size * belief.cross[node.velocity + axis] / math.sqrt(variance)
        node.drift[axis] = (1 - share) * node.drift[axis] + correction
        square += node.drift[axis] ** 2
    node.drift_variance = (1 - share) ** 2 * node.drift_variance + news
    if not node.drift_variance > 0:
        return 0.0
    square /= node.drift_variance
    quick, slow = _QUICK_GAIN * max(square - _ALARMING, 0.0), _SLOW_GAIN * (square - _USUAL)
    before, most = node.manoeuvre_factor, common.max_acceleration**2 * response / highest_density(node)
    node.manoeuvre_factor = max(min(before * math.exp(min(share * (quick + slow), _MOST_RISE)), most), 1.0)
    return float(max(node.manoeuvre_factor - before, 0.0)) if quick else 0.0


@inner
def add_missed_motion(belief: Belief, node: Record, rise: float) -> None:
    """A manoeuvre is noticed late, so the state gains what the rise would have given it in a response time.

    That keeps hold of a node which turned while it was not heard.
    """
    add_motion(belief, node, rise, math.sqrt(spread(belief, node.position) / spread(belief, node.velocity)))


@inner
def loosen_clock(belief: Belief, keeper: Record, residual: float) -> None:
    """Let a clock that wanders have run off by this much within the filter's response time.

    A DW1000's rate can jump by 0.1 ppm. All its links would then fail the gate, and pass for a lost track.
    """
    clock = keeper.clock
    if clock != ABSENT and keeper.rate_density and not keeper.brief:
        belief.covariance[clock + 1, clock + 1] *= 1 + residual**2 / belief.covariance[clock, clock]
        belief.covariance[clock, clock] += residual**2


@inner
def adapt_to_nlos(belief: Belief, pair: Record, residual: float, variance: float) -> bool:
    """Follow how fast a pair's bias is changing, as when a body comes between. Returns whether the state has changed.

    A residual counts by the share of it that the filter would put down to that bias. Without this, a link in NLOS
    keeps its full weight, and a real filter's errors are an eighth larger.
    """
    size, before = abs(residual) / math.sqrt(variance), pair.nlos_factor[FAST]
    if pair.markov[FAST] == ABSENT or size > _WILD:
        return False
    share = 0.0
    for state in pair.markov:
        share += 0.0 if state == ABSENT else belief.cross[state] / variance
    share = min(max(share, 0.0), 1.0)
    change = math.exp(_ROUGH_GAIN * share * (min(size, _MOST_SIZE) ** 2 - 1))
    pair.nlos_factor[FAST] = min(max(before * change, 1.0), _ROUGHEST)
    if pair.nlos_factor[FAST] > before:
        unseen = markov_noise(belief, pair, FAST, max(belief.common[0].time - pair.last_heard, 0.0))
        belief.covariance[pair.markov[FAST], pair.markov[FAST]] += (pair.nlos_factor[FAST] - before) * unseen
    return bool(pair.nlos_factor[FAST] > before)
