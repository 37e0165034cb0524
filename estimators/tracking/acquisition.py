"""Finding a node from its free lengths: at the start, after a long silence, and when it was lost."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from estimators.layout.search import QUICK, RIVAL_COST, locate, unset_delay
from estimators.model import link
from estimators.numerics.points import Box, directions
from estimators.tracking import lengths
from estimators.tracking.kernel.causal import WIDEST_SHARE
from estimators.tracking.roster import Roster
from estimators.tracking.state import State
from sim.utilities.arrays import Array

# So many rounds of links are spent waiting for a spare range, a sharper position, or for a rival to drop out.
_PATIENCE = 8
# Until then, a position is refused while its standard deviation is above this share of the ranges.
_SHARP_SHARE = 0.2
# Ranges that were measured at different moments agree to no better than this (m).
_LEAST_SLACK = 0.01
# A track can recover from a wrong start, so it waits only for rivals that are an eighth as likely or more.
_START_RIVAL_COST = RIVAL_COST / 3
# Two positions differ if they are so many standard deviations apart.
_DIFFERENT = 3.0
# Ranges that fit worse than is this likely are searched again, as if some of them were wrong.
_POOR_CHANCE = 1e-3
_REFINING_STEPS = 3
# A radio whose antenna delay was never set reads longer than this (m).
_UNSET_DELAY = 30.0


@dataclass
class Search:
    """How the search for one node stands. With `has_prediction`, its predicted position is still to be believed."""

    has_prediction: bool = False
    links: int = 0
    tries: int = 0
    due: int = 0


class Found(NamedTuple):
    """`rival` is another position that fits about as well."""

    position: Array
    rival: Array | None


class _Ranges(NamedTuple):
    """The measured lengths from a node to placed ones, of which `informed` combinations are known."""

    points: Array
    values: Array
    covariance: Array
    informed: int


def own_pairs(roster: Roster, number: int) -> tuple[Array, Array]:
    """A node's pairs, and the other end of each."""
    ends = roster.ends
    pairs = np.flatnonzero((ends == number).any(axis=1))
    return pairs, ends[pairs].sum(axis=1) - number


def unplace(state: State, number: int) -> None:
    state.nodes["placed"][number], state.nodes["trouble"][number], state.nodes["fresh_links"][number] = False, 0.0, 0
    lengths.free(state, own_pairs(state.roster, number)[0])


def try_placing(state: State, number: int, search: Search, seeds_delay: bool) -> Found | None:
    node = state.nodes[number]
    search.links, node["fresh_links"] = search.links + node["fresh_links"], 0
    if search.links < search.due:
        return None
    pairs, others = own_pairs(state.roster, number)
    pairs, others = pairs[state.nodes["placed"][others]], others[state.nodes["placed"][others]]
    heard = state.pairs["passed_links"][pairs].any(axis=1)
    axes = int(node["is_free"].sum())
    # Each round has about three links for each pair.
    patient = not state.roster.hasty and search.links < _PATIENCE * 3 * max(heard.sum(), 1)
    if heard.sum() < max(axes, 1):
        return None
    ranges = _ranges(state, pairs[heard], others[heard])
    if ranges.informed < axes + (patient and not search.has_prediction):
        return None

    search.tries += 1
    search.due = search.links + search.tries - 1
    box = node["low"][: state.space], node["high"][: state.space]
    if seeds_delay:
        ranges = _without_unset_delay(state, ranges, box)
        if patient and np.median(ranges.values) > max(state.roster.extent, _UNSET_DELAY):
            # The first rough ranges cannot tell a delay that was never set from a node that is far away.
            return None
    position, deviation, rival = _best(state, number, ranges, box, search.has_prediction)
    reach = max(state.roster.extent, float(np.median(directions(position, ranges.points)[0])))
    if not deviation < (_SHARP_SHARE if patient else WIDEST_SHARE) * reach:
        return None
    if rival is not None and patient and not (search.has_prediction and ranges.informed > axes):
        return None

    if not search.has_prediction:
        state.enter(number, position)
    places = state.places()
    places[number] = position
    # Along a single free axis, distances are nearly linear.
    lengths.tie(state, pairs, places, False, deviation if axes > 1 else 0.0)
    node["placed"], node["trouble"], node["last_spread"] = True, 0.0, state.spread(node["position"])
    node["last_heard"], node["drift"], node["drift_variance"] = state.common["time"], 0.0, 0.0
    return Found(position, rival)


def _ranges(state: State, pairs: Array, others: Array) -> _Ranges:
    states = state.pairs["length"][pairs]
    unsure = [state.spread(first) / state.space + _LEAST_SLACK**2 for first in state.nodes["position"][others]]
    covariance = state.covariance[np.ix_(states, states)] + np.diag(unsure)
    informed = int((np.linalg.eigvalsh(covariance) < lengths.MEASURED * state.vague).sum())
    stretch, variance = state.stretch
    values = state.mean[states] / stretch
    covariance = (covariance + variance * np.outer(values, values)) / stretch**2
    return _Ranges(state.places()[others], values, covariance, informed)


def _without_unset_delay(state: State, ranges: _Ranges, box: Box) -> _Ranges:
    assumed = state.roster.assumed
    slack, sigma = math.hypot(assumed.link_sigma, _LEAST_SLACK), link.ENDS * assumed.shared_delay_sigma
    # A length that is heard one way only is still as vague as it began.
    own = ranges.covariance.diagonal() < lengths.MEASURED * state.vague
    own |= not own.any()
    excess = unset_delay(ranges.points[own], ranges.values[own], ranges.covariance[np.ix_(own, own)], box, slack, sigma)
    lengths.shift_shared_delay(state, excess)
    return ranges._replace(values=ranges.values - excess)


def _best(
    state: State, number: int, ranges: _Ranges, box: Box, has_prediction: bool
) -> tuple[Array, float, Array | None]:
    """The likeliest position, its standard deviation, and a rival if it has one."""
    node, free = state.nodes[number], box[0] < box[1]
    information = np.linalg.inv(ranges.covariance)
    found, costs = locate(ranges.points, ranges.values, information, box, None, QUICK)
    spare = ranges.informed - free.sum()
    doubts = spare > 1 and costs[0] > chdtri(spare, _POOR_CHANCE)
    if doubts:
        found, costs = locate(ranges.points, ranges.values, information, box, _LEAST_SLACK, QUICK)

    # Without a prediction, a node is expected among the anchors, which settles what the ranges leave open.
    expected, variances = state.whereabouts(number, np.mean(list(state.roster.assumed.anchors.values()), axis=0))
    prior = np.diag(1 / variances[free])
    if has_prediction:
        states = node["position"] + np.flatnonzero(free)
        expected, prior = state.place(number), np.linalg.inv(state.covariance[np.ix_(states, states)])
    apart = (found - expected)[:, free]
    costs = costs + ((apart @ prior) * apart).sum(axis=1)
    best = found[np.argmin(costs)].copy()
    for _ in range(_REFINING_STEPS):
        distances, slope = directions(best, ranges.points)
        normal = slope[:, free].T @ information @ slope[:, free] + prior
        if has_prediction and not doubts:
            downhill = slope[:, free].T @ information @ (ranges.values - distances) - prior @ (best - expected)[free]
            best[free] += np.linalg.solve(normal, downhill)
            best = np.clip(best, *box)
    deviation = math.sqrt(abs(np.linalg.inv(normal).trace()))
    far = np.linalg.norm(found - found[np.argmin(costs)], axis=1) > _DIFFERENT * deviation
    rivals = found[far & (costs < costs.min() + _START_RIVAL_COST)]
    return best, deviation, rivals[0] if len(rivals) else None
