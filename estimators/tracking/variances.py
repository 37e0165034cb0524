"""One step of each noise variance towards its maximum likelihood.

The backward pass gives each variance a score: the squares that its noise is seen to have, and those expected. Their
ratio is 1 at the maximum, and multiplying the variance by it gets there in a few passes (MacKay's update).
"""

import numpy as np

from estimators.model.losses import BIAS_LOSS
from estimators.model.noise_level import link_levels, shrunk
from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT, EXPECTED, FAST, SEEN, SLOW, STAMPS
from estimators.tracking.readings.growth import fit_range_errors
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import Pass
from sim.utilities.arrays import Array, groups

# A term that the site rules out must lower the cost by this much to be believed, as chance does once in 10,000 logs.
SIGNIFICANT_GAIN = 18.0
# No variance changes by more than this factor in one pass.
_MOST_CHANGE = 100.0
# What the site says of a node's motion, and of its delay, counts as so many degrees of freedom.
_MOTION_PRIOR, _DELAY_PRIOR = 1.0, 3.0
# The Gauss-Markov part of a link's bias is not constant, but this share of the site's variance always is. A log of so
# few correlation times cannot tell the two apart, and keeps it all.
_LEAST_CONSTANT, _SHORT_LOG = 0.1, 4.0
# A burst is sought in windows of so many degrees of freedom. Chance takes one in 500 beyond the first of these
# multiples of the usual variance. A slow bias is easily confused with motion, so it takes a jump beyond the site's too.
_WINDOW, _BURST, _JUMP = 6.0, 3.5, 25.0


def step(course: Course, done: Pass) -> None:
    fit_range_errors(course, SIGNIFICANT_GAIN)
    if not course.roster.assumed.queueing:
        _fit_noise(course)
    _fit_wander(course.roster, done)
    _fit_constants(course, done)
    _fit_markov(course)
    _fit_motion(course.roster, done)


def rows_by(key: Array, used: Array) -> list[Array]:
    """For each value of a column of the stamps, its rows in order."""
    rows = np.flatnonzero(used)
    return [rows[alike] for alike in groups(key[rows])] if len(rows) else []


def markov_rows(course: Course) -> list[Array]:
    pair = course.stamps["pair"]
    return rows_by(pair, (pair != ABSENT) & course.roster.pairs["markov_variance"][pair].any(axis=1))


def _limited(new: Array, old: Array) -> Array:
    return np.asarray(np.clip(new, old / _MOST_CHANGE, old * _MOST_CHANGE))


def _fitted(variances: Array, scores: Array, alike: bool = False) -> Array:
    """The next value of some variances. They are taken to be `alike`, or are so unless they clearly differ."""
    used = (variances > 0) & (scores[:, EXPECTED] > 0)
    if not used.any():
        return variances
    new, squares, freedom = variances.copy(), (variances * scores[:, SEEN])[used].clip(0), scores[used, EXPECTED]
    new[variances > 0] = squares.sum() / freedom.sum()
    if not alike:
        new[used] = shrunk(squares, freedom)
    return _limited(new, variances)


def _bursts(factors: Array, scores: Array, least: float) -> Array:
    """The factor on a variance at each of its stamps: 1, but for stretches that need at `least` so much.

    NLOS comes in such bursts. With one variance for the whole log, a real walk's errors are an eighth larger.
    """
    seen, expected = scores.clip(0).T
    squares, freedom = (np.append(0.0, part.cumsum()) for part in (seen * factors, expected))
    middle = (freedom[1:] + freedom[:-1]) / 2
    first = np.searchsorted(freedom, middle - _WINDOW / 2, side="right").clip(1) - 1
    last = np.searchsorted(freedom, middle + _WINDOW / 2).clip(max=len(factors))
    ratio = (squares[last] - squares[first]) / np.maximum(freedom[last] - freedom[first], _WINDOW / 2)
    return np.where(ratio > least, ratio, 1.0)


def _fit_noise(course: Course) -> None:
    roster, stamps = course.roster, course.stamps
    (rows, way), variances = course.directions(), roster.pairs["noise_variance"].ravel()
    seen, freedom = (np.bincount(way, part, len(variances)) for part in stamps["noise_score"][rows].T)
    receivers = roster.ends[:, ::-1].ravel()
    new = np.zeros(len(variances))
    for ways in groups(roster.pairs["kind"].repeat(2)):
        new[ways] = link_levels((variances * seen)[ways], freedom[ways].clip(0), receivers[ways])
    roster.pairs["noise_variance"] = np.maximum(
        _limited(new, variances).reshape(-1, 2), roster.pairs["least_noise"][:, None]
    )


def _fit_wander(roster: Roster, done: Pass) -> None:
    nodes = roster.nodes
    nodes["phase_density"] = _fitted(nodes["phase_density"], done.phase_scores)
    nodes["rate_density"] = _fitted(nodes["rate_density"], done.rate_scores)
    nodes["turn_variance"] = np.maximum(_fitted(nodes["turn_variance"], done.turn_scores), nodes["least_turn"])
    if done.ageing_score[EXPECTED] > 0:
        ratio = done.ageing_score[SEEN] / done.ageing_score[EXPECTED]
        nodes["ageing_variance"] = _limited(nodes["ageing_variance"] * ratio, nodes["ageing_variance"])
    if stated := roster.assumed.wander:
        for column, least in (
            ("phase_density", stated.phase),
            ("rate_density", stated.rate),
            ("ageing_variance", stated.ageing**2),
        ):
            nodes[column] = np.maximum(nodes[column], least)


def _fit_constants(course: Course, done: Pass) -> None:
    """Each bias and delay keeps the site's variance, unless it is too large for that. So it has Student's tails."""

    def raised(variances: Array, scores: Array, stated: float | Array, prior: float | Array) -> Array:
        fitted = (prior * stated + variances * scores[:, SEEN]) / (prior + scores[:, EXPECTED].clip(0))
        return _limited(np.maximum(fitted, stated), variances)

    roster = course.roster
    nodes, pairs, whole = roster.nodes, roster.pairs, roster.pairs["stated_bias"]
    least = whole * min(max((_SHORT_LOG * roster.correlation_time[SLOW] / course.length) ** 2, _LEAST_CONSTANT), 1.0)
    # The fast bias takes nothing from it, since more noise would look the same.
    constant = np.maximum(whole - pairs["markov_variance"][:, SLOW], least)
    for of_kind in (of_kind for of_kind in roster.by_kind if pairs["kind"][of_kind[0]] != STAMPS):
        # A site seldom says how biased readings are, so that is learnt from all pairs of a kind.
        usual = _fitted(pairs["bias_variance"][of_kind], done.bias_scores[of_kind], alike=True)
        constant[of_kind] = np.maximum(usual, constant[of_kind])
    pairs["bias_variance"] = raised(
        pairs["bias_variance"], done.bias_scores, constant, np.where(done.biases > 0, BIAS_LOSS.long, BIAS_LOSS.short)
    )
    delays = raised(nodes["delay_variance"], done.delay_scores, roster.assumed.delay_sigma**2, _DELAY_PRIOR)
    nodes["delay_variance"] = np.where(nodes["moves"], nodes["delay_variance"], delays)


def _fit_markov(course: Course) -> None:
    """Each pair's variances in calm stretches, and its NLOS factor in the others."""
    pairs, stamps = course.roster.pairs, course.stamps
    each, totals, before = markov_rows(course), np.zeros((len(pairs), 2, 2)), pairs["markov_variance"].copy()
    for rows in each:
        totals[stamps["pair"][rows[0]]] = stamps["markov_score"][rows].sum(axis=0)
    for part in (FAST, SLOW):
        variances = pairs["markov_variance"][:, part]
        for of_kind in course.roster.by_kind:
            # Only all pairs together can tell a slow bias from motion.
            variances[of_kind] = _fitted(before[of_kind, part], totals[of_kind, part], alike=part == SLOW)
        for rows in each:
            pair, scores = stamps["pair"][rows[0]], stamps["markov_score"][rows, part]
            if variances[pair]:
                scores[:, SEEN] *= before[pair, part] / variances[pair]
                least = _BURST if part == FAST else _JUMP * max(pairs["stated_bias"][pair] / variances[pair], 1.0)
                stamps["nlos_factor"][rows, part] = _bursts(stamps["nlos_factor"][rows, part], scores, least)


def _fit_motion(roster: Roster, done: Pass) -> None:
    """Each node's process noise along each axis, which leans on that of all axes, and that on the site's.

    Most nodes move far less up and down, where a log says least. A test for a difference would seldom show it.
    """
    for node in np.flatnonzero(done.motion_scores[..., EXPECTED].any(axis=1)).tolist():
        densities, stated = roster.nodes["motion_density"][node], roster.stated_motion(roster.names[node])
        free = densities > 0
        seen, freedom = done.motion_scores[node, free].clip(0).T
        squares, weight = densities[free] * seen, freedom.sum() / (freedom.sum() + _MOTION_PRIOR)
        pooled = (squares.sum() / max(freedom.sum(), 1e-300)) ** weight * stated[free] ** (1 - weight)
        densities[free] = _limited((squares + _MOTION_PRIOR * pooled) / (freedom + _MOTION_PRIOR), densities[free])
        if roster.nodes["has_odometer"][node]:
            # Its odometer says how it moves. A tight process noise would only straighten and shrink that.
            densities[:2] = np.maximum(densities, stated)[:2]
