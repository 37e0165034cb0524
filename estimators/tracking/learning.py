"""Learning every level of noise from the log, by maximum likelihood.

The backward pass gives each level a score: the squares that its noise is seen to have, and those expected. Their ratio
is 1 at the maximum, and multiplying the level by it gets there in a few passes. Only the memory of the links' biases
has no such score, and is found by trial.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from estimators.model.noise_level import CLEARLY_MORE, link_levels, shrunk
from estimators.tracking.course import Course, of_message
from estimators.tracking.kernel.records import ABSENT, EXPECTED, FAST, SEEN, SLOW
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import NO_COVARIANCE, OF_POSITION, Pass, cost_of, relinearise, sort_outliers, sweep
from estimators.tracking.state import State
from sim.log.base.arrays import Array, groups

# Learning ends when a pass gains less than this in cost, or than this for each link, or after so many passes.
_LEAST_GAIN, _LEAST_GAIN_PER_LINK, _MOST_PASSES, _FEWEST_PASSES = 0.5, 1e-3, 12, 4
# A term that the site rules out, or a level above the stated one, must lower the cost by this much to be believed.
# Chance does so less than once in 10,000 logs.
SIGNIFICANT_GAIN = 18.0
# No level changes by more than this factor in one pass.
_MOST_CHANGE = 100.0
# What the site says of a node's motion, and of a link's constant bias, counts as so many degrees of freedom. With so
# few, a bias has the heavy tail of Student's distribution.
_MOTION_PRIOR, _BIAS_PRIOR = 1.0, 3.0
# A manoeuvre is sought in windows of so many degrees of freedom, and is one from this multiple of the node's level.
_WINDOW, _MANOEUVRE = 6.0, 3.5
# The memory is tried at this multiple and this fraction of its value, once in so many passes.
_MEMORY_STEP, _MEMORY_EVERY = 3.0, 2
_SHORTEST_SLOW = 5.0
SPLIT, LONGEST = 1, 12


def learn(course: Course) -> Pass:
    """Fit the course's levels, its guide and its outliers together, and keep of the levels what the log bears out."""
    _settle(course, _FEWEST_PASSES, _MOST_PASSES)
    if _simplify(course, (_stated_biases, _no_fading, _stated_wander, _stated_noise)):
        return _settle(course, 1, _MOST_PASSES // 2)
    return refine(course, 1)


def refine(course: Course, passes: int, detail: int = NO_COVARIANCE) -> Pass:
    """Fit the guide, the outliers and the manoeuvres, with the levels as they are."""
    for number in range(passes):
        own = detail if number == passes - 1 else OF_POSITION
        done = sweep(course, own)
        relinearise(course, done, own)
        sort_outliers(course)
    return done


def _settle(course: Course, fewest: int, most: int) -> Pass:
    least_gain, before = max(_LEAST_GAIN, _LEAST_GAIN_PER_LINK * len(course.stamps)), math.inf
    for number in range(most):
        detail = OF_POSITION if number in (1, 3, 7) else NO_COVARIANCE
        done = sweep(course, detail)
        if number >= fewest and abs(before - done.cost) < least_gain:
            break
        before = done.cost
        longer = _memory_steps(course, done.cost) if number % _MEMORY_EVERY else 0.0
        relinearise(course, done, detail)
        _fit_noise(course)
        _fit_wander(course.roster, done)
        _fit_constants(course.roster, done)
        _fit_fading(course)
        _fit_motion(course)
        sort_outliers(course)
        course.roster = _with_memory(course, longer)
    return done


def _limited(new: Array, old: Array) -> Array:
    return np.asarray(np.clip(new, old / _MOST_CHANGE, old * _MOST_CHANGE))


def _fitted(levels: Array, scores: Array, alike: bool = False) -> Array:
    """The next value of some levels of one kind, which are taken to be alike unless they clearly differ."""
    used = (levels > 0) & (scores[:, EXPECTED] > 0)
    if not used.any():
        return levels
    new, squares, freedom = levels.copy(), (levels * scores[:, SEEN])[used].clip(0), scores[used, EXPECTED]
    new[levels > 0] = squares.sum() / freedom.sum()
    if not alike:
        new[used] = shrunk(squares, freedom)
    return _limited(new, levels)


def _fit_noise(course: Course) -> None:
    roster, stamps = course.roster, course.stamps
    rows = np.flatnonzero(stamps["pair"] != ABSENT)
    pair, levels = stamps["pair"][rows], roster.pairs["noise_level"].ravel()
    way = 2 * pair + (roster.pairs["a"][pair] == stamps["node"][rows])
    seen, freedom = (np.bincount(way, part, len(levels)) for part in stamps["noise_score"][rows].T)
    receivers = roster.ends[:, ::-1].ravel()
    new = _limited(link_levels(levels * seen, freedom.clip(0), receivers), levels)
    roster.pairs["noise_level"] = np.maximum(new, roster.noise_level).reshape(-1, 2)


def _fit_wander(roster: Roster, done: Pass) -> None:
    nodes = roster.nodes
    nodes["phase_level"] = _fitted(nodes["phase_level"], done.phase_scores)
    nodes["rate_level"] = _fitted(nodes["rate_level"], done.rate_scores)
    if done.ageing_score[EXPECTED] > 0:
        ratio = done.ageing_score[SEEN] / done.ageing_score[EXPECTED]
        nodes["ageing_level"] = _limited(nodes["ageing_level"] * ratio, nodes["ageing_level"])
    if stated := roster.assumed.wander:
        for kind, least in (("phase", stated.phase), ("rate", stated.rate), ("ageing", stated.ageing**2)):
            nodes[f"{kind}_level"] = np.maximum(nodes[f"{kind}_level"], least)


def _fit_constants(roster: Roster, done: Pass) -> None:
    """Each bias and delay keeps the site's level, unless it is too large for that."""

    def raised(levels: Array, scores: Array, stated: float | Array, prior: float) -> Array:
        fitted = (prior * stated + levels * scores[:, SEEN]) / (prior + scores[:, EXPECTED].clip(0))
        return _limited(np.maximum(fitted, stated), levels)

    assumed, nodes, pairs = roster.assumed, roster.nodes, roster.pairs
    pairs["bias_level"] = raised(pairs["bias_level"], done.bias_scores, np.maximum(assumed.link_sigma**2 - pairs["fading_level"].sum(axis=1) * SPLIT, assumed.link_sigma**2 / 10), _BIAS_PRIOR)
    delays = raised(nodes["delay_level"], done.delay_scores, assumed.delay_sigma**2, _BIAS_PRIOR)
    nodes["delay_level"] = np.where(nodes["moves"], nodes["delay_level"], delays)


def _rows_by(key: Array, used: Array) -> list[Array]:
    """For each value of a column of the stamps, its rows in order."""
    rows = np.flatnonzero(used)
    return [rows[own] for own in groups(key[rows])] if len(rows) else []


def _moving_rows(course: Course) -> list[Array]:
    return _rows_by(course.stamps["node"], course.roster.nodes["moves"][course.stamps["node"]])


def _fading_rows(course: Course) -> list[Array]:
    pair = course.stamps["pair"]
    return _rows_by(pair, (pair != ABSENT) & course.roster.pairs["fading_level"].any(axis=1)[pair])


def _local_factors(factors: Array, scores: Array) -> Array:
    """The factor on a level at each of its stamps: 1, but for stretches that clearly need more."""
    seen, expected = scores.clip(0).T
    squares, freedom = (np.append(0.0, part.cumsum()) for part in (seen * factors, expected))
    middle = (freedom[1:] + freedom[:-1]) / 2
    first = np.searchsorted(freedom, middle - _WINDOW / 2, side="right").clip(1) - 1
    last = np.searchsorted(freedom, middle + _WINDOW / 2).clip(max=len(factors))
    ratio = (squares[last] - squares[first]) / np.maximum(freedom[last] - freedom[first], _WINDOW / 2)
    return np.where(ratio > _MANOEUVRE, ratio, 1.0)


def _fit_motion(course: Course) -> None:
    """Each node's level along each axis in calm stretches, and its agitation in the others."""
    roster, stamps = course.roster, course.stamps
    for rows in _moving_rows(course):
        node, scores = stamps["node"][rows[0]], stamps["motion_score"][rows]
        levels, stated = roster.nodes["motion_level"][node], roster.stated_motion(roster.names[node])
        free, freedom = levels > 0, scores[..., EXPECTED].sum(axis=0).clip(0)
        weight = freedom[free] / (freedom[free] + _MOTION_PRIOR / free.sum())
        fitted = _fitted(levels, scores.sum(axis=0))[free] ** weight * stated[free] ** (1 - weight)
        scores[:, free, SEEN] *= levels[free] / fitted
        levels[free] = fitted
        stamps["agitation"][rows] = _local_factors(stamps["agitation"][rows], scores.sum(axis=1))


def _fit_fading(course: Course) -> None:
    """Each pair's level in calm stretches, and its roughness in the others."""
    pairs, stamps = course.roster.pairs, course.stamps
    each, totals, before = _fading_rows(course), np.zeros((len(pairs), 2, 2)), pairs["fading_level"].copy()
    for rows in each:
        totals[stamps["pair"][rows[0]]] = stamps["fading_score"][rows].sum(axis=0)
    pairs["fading_level"][:, FAST] = _fitted(before[:, FAST], totals[:, FAST])
    # A slow bias is hard to tell from motion, so only all pairs together can say how large it is.
    pairs["fading_level"][:, SLOW] = _fitted(before[:, SLOW], totals[:, SLOW], alike=True)
    for rows in each:
        pair, scores = stamps["pair"][rows[0]], stamps["fading_score"][rows, FAST]
        if before[pair, FAST]:
            scores[:, SEEN] *= before[pair, FAST] / pairs["fading_level"][pair, FAST]
            stamps["roughness"][rows] = _local_factors(stamps["roughness"][rows], scores)


def for_filtering(course: Course, last: State) -> Roster:
    """The roster for a filter, which cannot foresee a rough stretch: each level is that of the log as a whole.

    The antenna delays and what else the links share are calibrated as the `last` state has them.
    """
    roster, stamps = course.roster.copy(), course.stamps
    for rows in _moving_rows(course):
        freedom = stamps["motion_score"][rows, :, EXPECTED].sum(axis=1).clip(1e-300)
        typical = math.exp(np.average(np.log(stamps["agitation"][rows]), weights=freedom))
        roster.nodes["motion_level"][stamps["node"][rows[0]]] *= typical
    for rows in _fading_rows(course):
        roster.pairs["fading_level"][stamps["pair"][rows[0]], FAST] *= AVG(stamps["roughness"][rows])
    variances = last.covariance.diagonal()
    for name in roster.shared:
        if (state := last.common[name]) != ABSENT:
            roster.shared[name] = last.mean[state], variances[state]
    delayed = last.nodes["delay"] != ABSENT
    roster.nodes["first_delay"][delayed] = last.mean[last.nodes["delay"][delayed]]
    roster.nodes["delay_level"][delayed] = variances[last.nodes["delay"][delayed]]
    return roster


AVG = np.mean


def _with_memory(course: Course, steps: float) -> Roster:
    """So many steps along the ridge on which a bias changes by the same amount between a pair's rounds."""
    if not steps:
        return course.roster
    roster, interval, memory = course.roster.copy(), _SHORTEST_SLOW * _round_interval(course), course.roster.memory[SLOW]
    longest = max(float(np.ptp(of_message(course.stamps, "time"))) / LONGEST, interval)
    new = roster.memory[SLOW] = max(min(memory * _MEMORY_STEP**steps, longest), interval)
    roster.pairs["fading_level"][:, SLOW] *= math.expm1(-2 * interval / memory) / math.expm1(-2 * interval / new)
    return roster


def _memory_steps(course: Course, cost: float) -> float:
    """The least of a parabola through the present cost and those one step to either side."""
    if not course.roster.pairs["fading_level"][:, SLOW].any():
        return 0.0
    shorter, longer = (cost_of(course, _with_memory(course, step)) for step in (-1, 1))
    bend = shorter + longer - 2 * cost
    return min(max((shorter - longer) / (2 * bend), -1.0), 1.0) if bend > 0 else float(np.sign(shorter - longer))


def first_memories(course: Course) -> tuple[float, float]:
    interval = _round_interval(course) if course.roster.moves.any() else 1.0
    return interval / 2, max(course.roster.memory[SLOW], _SHORTEST_SLOW * interval)


def _round_interval(course: Course) -> float:
    """The seconds that a moving pair typically waits for its next link, with long waits counted by their length."""
    stamps, times = course.stamps, of_message(course.stamps, "time")
    rows = np.flatnonzero((stamps["pair"] != ABSENT) & course.roster.moves[stamps["pair"]])
    waits = np.sort(np.concatenate([np.diff(times[rows[own]]) for own in groups(stamps["pair"][rows], times[rows])]))
    # The few longest are silences.
    waits = waits[: math.ceil(0.9 * len(waits))]
    return float((waits @ waits) / waits.sum()) if waits.any() else 1.0


def _simplify(course: Course, changes: Sequence[Callable[[Roster], None]]) -> bool:
    """Make each of some changes to the levels, unless the log clearly speaks against it. Returns whether any was."""
    cost, before = cost_of(course, course.roster), course.roster
    for change in changes:
        plain = course.roster.copy()
        change(plain)
        same = np.array_equal(plain.nodes, course.roster.nodes) and np.array_equal(plain.pairs, course.roster.pairs)
        if not same and (own := cost_of(course, plain)) < cost + SIGNIFICANT_GAIN:
            course.roster, cost = plain, own
    return course.roster is not before


def _stated_biases(roster: Roster) -> None:
    if not roster.assumed.link_sigma:
        roster.pairs["bias_level"] = 0.0


def _no_fading(roster: Roster) -> None:
    roster.pairs["fading_level"] = 0.0


def _stated_wander(roster: Roster) -> None:
    if not roster.assumed.fits_wander:
        stated, nodes = roster.assumed.wander, roster.nodes
        levels = (stated.phase, stated.rate, stated.ageing**2) if stated else (0.0, 0.0, 0.0)
        nodes["phase_level"], nodes["rate_level"], nodes["ageing_level"] = levels


def _stated_noise(roster: Roster) -> None:
    levels = roster.pairs["noise_level"]
    if roster.assumed.noise.receive and levels.max() < CLEARLY_MORE**2 * roster.noise_level:
        roster.pairs["noise_level"] = roster.noise_level
