"""Finding a node from its free lengths and its readings: at the start, after a long silence, and when it was lost."""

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
from estimators.tracking.kernel.kalman import predict_variance, update
from estimators.tracking.kernel.records import ABSENT, STAMPS
from estimators.tracking.readings.intake import Intake
from estimators.tracking.readings.window import ENTRY, PoseSearch, Ranges, independent
from estimators.tracking.roster import Roster
from estimators.tracking.state import State
from sim.utilities.arrays import Array

# While a search is patient, a position is refused if its standard deviation is above this share of the ranges, and
# a heading if that is above so many radians.
_SHARP_SHARE, _SHARP_HEADING = 0.2, 0.3
# With no anchor to spare, a node keeps its place by its odometer, and a poor start would stay. Unless the smoother is
# to mend that, both must then be so many times as sharp.
_SHARPER = 4.0
# Where readings accumulate, a rival is likelier to drop out, so it is patient so many times as long: at rest, and with
# an odometer, which has to go some way first.
_WAIT_AT_REST, _WAIT_WITH_ODOMETER = 8, 32
# After a try that fails, it waits for at least 1 in so many more links than it has had.
_BACKING_OFF = 4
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


def own_pairs(roster: Roster, number: int) -> tuple[Array, Array]:
    """A node's pairs, and the other end of each."""
    ends = roster.ends
    pairs = np.flatnonzero((ends == number).any(axis=1))
    return pairs, ends[pairs].sum(axis=1) - number


def unplace(state: State, number: int) -> None:
    state.nodes["placed"][number], state.nodes["trouble"][number], state.nodes["fresh_links"][number] = False, 0.0, 0
    lengths.free(state, own_pairs(state.roster, number)[0])


def try_placing(
    state: State, number: int, search: Search, seeds_delay: bool, intake: Intake, scouts: bool
) -> Found | None:
    """From its free lengths, and the readings that the `intake` has gathered for it."""
    roster, node = state.roster, state.nodes[number]
    if _is_origin(state, number):
        return _start_frame(state, number)
    search.links, node["fresh_links"] = search.links + node["fresh_links"], 0
    if search.links < search.due:
        return None
    pairs, others = own_pairs(roster, number)
    is_tied = state.nodes["placed"][others] & (state.pairs["kind"][pairs] == STAMPS)
    pairs, others = pairs[is_tied], others[is_tied]
    heard, axes = state.pairs["passed_links"][pairs].any(axis=1), int(node["is_free"].sum())
    window = intake.windows.get(number)
    entries = window.usable(state) if window else np.zeros(0, ENTRY)
    sources = max(len({*pairs[heard].tolist(), *entries["pair"].tolist()}), 1)
    # Each round has about three links for each pair.
    longer = _WAIT_WITH_ODOMETER if node["has_odometer"] else _WAIT_AT_REST
    rounds = roster.tuning.acquisition_rounds * (longer if window and window.accumulates else 1)
    patient = not roster.hasty and search.links < rounds * 3 * sources
    if heard.sum() + len(entries) < max(axes, 1):
        return None
    ranges = _ranges(state, pairs[heard], others[heard])
    informed = ranges.informed + independent(entries)
    if informed < axes + (patient and not search.has_prediction):
        return None

    search.tries += 1
    search.due = search.links + max(search.tries - 1, search.links // _BACKING_OFF)
    box = node["low"][: state.space], node["high"][: state.space]
    if seeds_delay and heard.sum() >= max(axes, 1):
        ranges = _without_unset_delay(state, ranges, box)
        if patient and np.median(ranges.values) > max(roster.extent, _UNSET_DELAY):
            # The first rough ranges cannot tell a delay that was never set from a node that is far away.
            return None
    prior, poses, sharp = _prior(state, number, search.has_prediction), None, _SHARP_SHARE
    if len(entries) or roster.assumed.earth:
        poses = PoseSearch(state, number, entries, ranges, prior, intake.reckoned[number])
        pose, deviation, rival = _best_pose(poses)
        if patient and node["has_odometer"] and sources <= axes and not node["has_heading"]:
            sharper = 1.0 if scouts else _SHARPER
            sharp = _SHARP_SHARE / sharper * (sharper * _heading_sigma(poses, pose) < _SHARP_HEADING)
    else:
        pose, deviation, rival = _best(ranges, box, prior, search.has_prediction)
    rival = None if _picks_mirror_image(state) else rival
    position, peers = pose[: state.space], state.points(state.places())[[*others[heard], *entries["other"]]]
    reach = max(roster.extent, float(np.median(directions(roster.cartesian(position), peers)[0])))
    if not deviation < (sharp if patient else WIDEST_SHARE) * reach:
        return None
    if rival is not None and patient and not (search.has_prediction and informed > axes):
        return None

    if not search.has_prediction:
        state.enter(number, position)
    if poses and len(entries):
        _observe(state, number, poses, pose, min(max(sources, axes + 1) / len(entries), 1.0))
    places = state.places()
    places[number] = position
    # Along a single free axis, distances are nearly linear.
    lengths.tie(state, pairs, places, False, deviation if axes > 1 else 0.0)
    intake.windows.pop(number, None)
    return _placed(state, number, Found(position, rival))


def _placed(state: State, number: int, found: Found) -> Found:
    node = state.nodes[number]
    node["placed"], node["trouble"], node["last_spread"] = True, 0.0, state.spread(node["position"])
    node["last_heard"], node["drift"], node["drift_variance"] = state.common["time"], 0.0, 0.0
    return found


def _is_origin(state: State, number: int) -> bool:
    """Whether it is for this node to begin the frame of a swarm with no anchors."""
    frame, others = state.roster.assumed.frame, ~state.nodes["is_known"]
    if frame is None or frame.origin != state.roster.names[number]:
        return False
    return bool(frame.limits) or not state.nodes["placed"][others].any()


def _picks_mirror_image(state: State) -> bool:
    """A swarm's own frame has two, and the first node off its axes picks one."""
    frame, placed = state.roster.assumed.frame, state.nodes["placed"] & ~state.nodes["is_known"]
    return bool(frame and frame.limits and placed.sum() <= frame.pinned)


def _start_frame(state: State, number: int) -> Found:
    frame, position = state.roster.assumed.frame, state.place(number)
    state.enter(number, position)
    if frame and frame.heads_along_x:
        state.head(number, float(state.mean[state.nodes["heading"][number]]), 0.0)
    pairs, others = own_pairs(state.roster, number)
    pairs = pairs[state.nodes["placed"][others] & (state.pairs["length"][pairs] != ABSENT)]
    lengths.tie(state, pairs, state.places(), False)
    return _placed(state, number, Found(position, None))


def _ranges(state: State, pairs: Array, others: Array) -> Ranges:
    states = state.pairs["length"][pairs]
    unsure = [state.spread(first) / state.space + _LEAST_SLACK**2 for first in state.nodes["position"][others]]
    covariance = state.covariance[np.ix_(states, states)] + np.diag(unsure)
    informed = int((np.linalg.eigvalsh(covariance) < lengths.MEASURED * state.vague).sum())
    stretch, variance = state.stretch
    values = state.mean[states] / stretch
    covariance = (covariance + variance * np.outer(values, values)) / stretch**2
    return Ranges(state.points(state.places())[others], values, covariance, informed)


def _without_unset_delay(state: State, ranges: Ranges, box: Box) -> Ranges:
    assumed = state.roster.assumed
    slack, sigma = math.hypot(assumed.link_sigma, _LEAST_SLACK), link.ENDS * assumed.shared_delay_sigma
    # A length that is heard one way only is still as vague as it began.
    used = ranges.covariance.diagonal() < lengths.MEASURED * state.vague
    used |= not used.any()
    excess = unset_delay(
        ranges.points[used], ranges.values[used], ranges.covariance[np.ix_(used, used)], box, slack, sigma
    )
    lengths.shift_shared_delay(state, excess)
    return ranges._replace(values=ranges.values - excess)


def _prior(state: State, number: int, has_prediction: bool) -> tuple[Array, Array]:
    """The mean and the information. With no prediction, a node is expected among the anchors."""
    free, information = state.nodes["is_free"][number, : state.space] > 0, np.zeros((state.space, state.space))
    if has_prediction:
        states = state.nodes["position"][number] + np.flatnonzero(free)
        information[np.ix_(free, free)] = np.linalg.inv(state.covariance[np.ix_(states, states)])
        return state.place(number), information
    expected, variances = state.whereabouts(number, state.roster.centre)
    information[free, free] = 1 / variances[free]
    return expected, information


def _best(ranges: Ranges, box: Box, prior: tuple[Array, Array], refines: bool) -> tuple[Array, float, Array | None]:
    """The likeliest position from ranges alone, its standard deviation, and a rival if it has one."""
    free, information = box[0] < box[1], np.linalg.inv(ranges.covariance)
    found, costs = locate(ranges.points, ranges.values, information, box, None, QUICK)
    spare = ranges.informed - free.sum()
    doubts = spare > 1 and costs[0] > chdtri(spare, _POOR_CHANCE)
    if doubts:
        found, costs = locate(ranges.points, ranges.values, information, box, _LEAST_SLACK, QUICK)
    expected, sureness = prior[0], prior[1][np.ix_(free, free)]
    apart = (found - expected)[:, free]
    costs = costs + ((apart @ sureness) * apart).sum(axis=1)
    best = found[np.argmin(costs)].copy()
    for _ in range(_REFINING_STEPS):
        distances, slope = directions(best, ranges.points)
        normal = slope[:, free].T @ information @ slope[:, free] + sureness
        if refines and not doubts:
            downhill = slope[:, free].T @ information @ (ranges.values - distances) - sureness @ (best - expected)[free]
            best[free] += np.linalg.solve(normal, downhill)
            best = np.clip(best, *box)
    deviation = math.sqrt(abs(np.linalg.inv(normal).trace()))
    return best, deviation, _rival(found, costs, deviation)


def _rival(positions: Array, costs: Array, deviation: float) -> Array | None:
    far = np.linalg.norm(positions - positions[np.argmin(costs)], axis=1) > _DIFFERENT * deviation
    rivals = positions[far & (costs < costs.min() + _START_RIVAL_COST)]
    return np.asarray(rivals[0]) if len(rivals) else None


def _best_pose(search: PoseSearch) -> tuple[Array, float, Array | None]:
    """`_best` for any readings."""
    poses, costs = search.minima()
    order = np.argsort(costs)
    variances = _covariance(search, poses[order[0]]).diagonal()
    deviation = math.sqrt(abs(variances[:-1].sum()))
    return poses[order[0]], deviation, _rival(poses[order, :-1], costs[order], deviation)


def _covariance(search: PoseSearch, pose: Array) -> Array:
    """Of the pose's free entries."""
    free = search.box[0] < search.box[1]
    return np.linalg.pinv(search.of_all(pose[None])[0, :-1, :-1][np.ix_(free, free)], rcond=1e-14, hermitian=True)


def _heading_sigma(search: PoseSearch, pose: Array) -> float:
    return math.sqrt(abs(_covariance(search, pose)[-1, -1])) / search.radius


def _observe(state: State, number: int, search: PoseSearch, pose: Array, share: float) -> None:
    """Update on what the readings say of a pose. Those of one pair may err alike, so only a `share` of that counts."""
    node, space, products = state.nodes[number], state.space, share * search.of_readings(pose[None])[0]
    states, scales = list(range(node["position"], node["position"] + space)), np.append(np.ones(space), search.radius)
    if node["has_odometer"] and not node["has_heading"] and _heading_sigma(search, pose) < _SHARP_HEADING:
        state.head(number, pose[-1] / search.radius, 1.0)
        states.append(node["heading"])
    if len(states) == space:
        # The heading is left open.
        slack = products[:, space] / (products[space, space] + (np.pi * search.radius) ** -2)
        products = products - np.outer(slack, products[space])
    size = len(states)
    sureness, axes = np.linalg.eigh(products[:size, :size])
    for information, axis in zip(sureness, axes.T, strict=True):
        if information > 1 / state.vague:
            factors, cross = axis * scales[:size], np.zeros(len(state.mean))
            innovation = axis @ (pose[:size] + products[:size, -1] / information) - factors @ state.mean[states]
            variance = predict_variance(state.covariance, np.array(states), factors, cross) + 1 / information
            update(state.mean, state.covariance, cross, innovation, variance)
