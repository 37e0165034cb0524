"""A pair's distance as a free state, and tying it to the positions once these are known.

While its length is free, a link's equation is linear, whatever is known of the positions. Tying then observes that the
length is the distance. That loses nothing, so it amounts to an update that was iterated to its end.
"""

import numpy as np

from estimators.model import link
from estimators.numerics.points import separation
from estimators.tracking.kernel.kalman import LEAST_NOISE_SHARE, predict_variance, update
from estimators.tracking.kernel.records import ABSENT, SLOW, STAMPS
from estimators.tracking.state import State
from sim.utilities.arrays import Array

# A length between anchors is tested after twice the three links that an offset, a rate and a time of flight need. Links
# in one direction only will never measure it, which is clear after so many.
_TWO_WAY_LINKS, _ONE_WAY_LINKS = 6, 2
# A length counts as measured once its variance is down to this share of what it began with.
MEASURED = 1e-3
# It takes three lengths for their median to outvote an obstructed one.
_FEWEST_FOR_MEDIAN = 3
# The variance (m²) of a condition that holds exactly.
_EXACT = 1e-12


def free(state: State, pairs: Array) -> None:
    """Give each of these pairs a length of which nothing is known, and a rate for it if either end moves."""
    new = pairs[(state.pairs["length"][pairs] == ABSENT) & (state.pairs["kind"][pairs] == STAMPS)]
    ends, variances = set(state.roster.ends[new].ravel().tolist()), list[float]()
    speeds = {number: _squared_speed(state, state.nodes[number]) for number in ends}
    for number in new.tolist():
        pair, first = state.pairs[number], len(state.mean) + len(variances)
        speed = speeds[pair["a"]] + speeds[pair["b"]]
        pair["length"], pair["stretch"], pair["passed_links"], pair["run"] = first, first + 1 if speed else ABSENT, 0, 0
        variances += [state.vague, speed] if speed else [state.vague]
    state.grow(variances)


def _squared_speed(state: State, node: np.void) -> float:
    if node["velocity"] == ABSENT:
        return float(node["start_speed"] ** 2 * node["moves"])
    velocity = state.mean[state.axes(node["velocity"])]
    return float(velocity @ velocity) + state.spread(node["velocity"]) or float(node["start_speed"] ** 2)


def tie(state: State, pairs: Array, places: Array, excuses: bool, deviation: float = 0.0) -> Array:
    """Observe that these pairs' lengths are their distances, with each node linearised at its row of `places`.

    The most typical length goes first, so that it is the odd ones that then fail the gate. Returns their residuals, and
    0 for the others. If it `excuses` them, they are put down to the pair's bias; otherwise they are forgotten. The
    place of a node that is being found is good to its `deviation`.
    """
    lengths, ends = state.pairs["length"][pairs], state.roster.ends[pairs]
    points = state.points(places)
    excess = state.mean[lengths] - state.stretch[0] * separation(points[ends[:, 0]], points[ends[:, 1]])[0]
    heard = np.asarray(state.pairs["passed_links"][pairs].any(axis=1))
    typical = np.median(excess[heard]) if heard.any() else 0.0
    failed = np.zeros(len(pairs))
    for index in np.argsort(np.abs(excess - typical), kind="stable").tolist():
        if heard[index]:
            failed[index] = _tie(state, pairs[index], points, points - places, excuses, deviation)
    state.drop(np.append(lengths, state.pairs["stretch"][pairs]))
    return failed


def _tie(state: State, number: int, points: Array, shifts: Array, excuses: bool, deviation: float) -> float:
    """The nodes' `points` in space are so many `shifts` from their states."""
    pair = state.pairs[number]
    distance, along = separation(points[pair["a"]], points[pair["b"]])
    columns, factors, residual, stretch = [pair["length"]], [-1.0], 0.0, state.stretch[0]
    if state.common["slowness"] != ABSENT:
        columns.append(state.common["slowness"])
        factors.append(distance.item())
        residual, along = (stretch - 1) * distance.item(), stretch * along
    for node, sign in ((state.nodes[pair["a"]], 1.0), (state.nodes[pair["b"]], -1.0)):
        if node["position"] == ABSENT:
            residual -= sign * along @ node["place"][: state.space]
        else:
            columns += range(node["position"], node["position"] + state.space)
            factors += (sign * along).tolist()
    residual -= np.dot(factors, state.mean[columns]) + along @ (shifts[pair["a"]] - shifts[pair["b"]])
    left_out = _curvature(state, pair, distance.item(), deviation)

    def variance(cross: Array) -> float:
        predicted = predict_variance(state.covariance, np.array(columns), np.array(factors), cross)
        return float(predicted + max(left_out, LEAST_NOISE_SHARE * predicted, _EXACT))

    fails = residual**2 > state.roster.tuning.gate**2 * variance(np.zeros(len(state.mean)))
    if fails and not excuses:
        return float(residual)
    if fails:
        # What was measured is the sum of the length and the bias.
        both = [release(state, number, residual), pair["length"]]
        state.covariance[np.ix_(both, both)] += residual**2 * np.array([[0.0, -1.0], [-1.0, 1.0]])
    cross = np.zeros(len(state.mean))
    total = variance(cross)
    update(state.mean, state.covariance, cross, residual, total)
    return float(residual * fails)


def _curvature(state: State, pair: np.void, distance: float, deviation: float) -> float:
    """What linearising leaves out where an anchor was surveyed roughly, or a node is found to that `deviation`."""
    across = state.nodes["survey_variance"][[pair["a"], pair["b"]]].sum() * (state.space - 1) + deviation**2
    return float(across**2 / (2 * distance**2 + across + _EXACT))


def release(state: State, number: int, residual: float) -> int:
    """Let a pair's bias change by about this much: the one that fades slowly, if it has that. Returns its state."""
    if state.pairs["markov"][number, SLOW] == state.pairs["bias"][number] == ABSENT:
        state.pairs["bias"][number] = state.grow([0.0])
    pair = state.pairs[number]
    bias = int(pair["bias"] if pair["markov"][SLOW] == ABSENT else pair["markov"][SLOW])
    state.covariance[bias, bias] += residual**2
    return bias


def shift_shared_delay(state: State, excess: float) -> None:
    """Put so much of every measured length down to the antenna delay that all nodes share."""
    pairs = state.pairs
    state.mean[state.common["shared_delay"]] += excess / link.ENDS
    state.mean[pairs["length"][(pairs["length"] != ABSENT) & pairs["passed_links"].any(axis=1)]] -= excess


def tie_anchors(state: State, seeds_delay: bool) -> dict[int, float] | None:
    """Tie the anchors' lengths if they have been measured. Returns the residuals of those that failed."""
    pairs, ends = state.pairs, state.roster.ends
    counts = pairs["passed_links"]
    waiting = np.flatnonzero((pairs["length"] != ABSENT) & state.nodes["is_known"][ends].all(axis=1) & counts.any(1))
    needed = np.where(counts[waiting].all(axis=1), _TWO_WAY_LINKS, _ONE_WAY_LINKS)
    progress = counts[waiting].sum(axis=1) / needed
    # It waits for all, but not for ever for a pair that is seldom heard.
    if not len(waiting) or (progress.min() < 1 and progress.max() < 2):
        return None
    places = state.places()
    lengths = pairs["length"][waiting]
    excess = state.mean[lengths] - separation(*state.points(places)[ends[waiting].T])[0]
    measured = state.covariance.diagonal()[lengths] < MEASURED * state.vague
    if seeds_delay and measured.sum() >= _FEWEST_FOR_MEDIAN:
        # A radio whose delay was never set is far outside the prior.
        shift_shared_delay(state, float(np.median(excess[measured])))
    failed = tie(state, waiting, places, excuses=True)
    return {pair: residual for pair, residual in zip(waiting.tolist(), failed.tolist(), strict=True) if residual}
