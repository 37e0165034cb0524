"""Learning every level of noise from the log, by maximum likelihood.

The backward pass gives each level a score: the squares that its noise is seen to have, and those expected. Their ratio
is 1 at the maximum, and multiplying the level by it gets there in a few passes. Only the memory of the links' biases
has no such score, and is found by trial.
"""

import math
from collections.abc import Callable

import numpy as np

from estimators.model.noise_level import CLEARLY_MORE, link_levels, shrunk
from estimators.tracking.course import Course, of_message
from estimators.tracking.kernel.records import ABSENT, EXPECTED, SEEN
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import NO_COVARIANCE, OF_POSITION, Pass, cost_of, relinearise, sort_outliers, sweep
from sim.log.base.arrays import Array, groups

# Learning ends when a pass gains less than this in cost, or than this for each link, or after so many passes.
_LEAST_GAIN, _LEAST_GAIN_PER_LINK, _MOST_PASSES, _FEWEST_PASSES = 0.5, 1e-3, 16, 4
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


def learn(course: Course) -> Pass:
    """Fit the course's levels, its guide and its outliers together, and keep of the levels what the log bears out."""
    _settle(course, _FEWEST_PASSES)
    simplified = [_simplify(course, change) for change in (_stated_biases, _no_fading, _stated_wander, _stated_noise)]
    return _settle(course, 1) if any(simplified) else refine(course, 1)


def refine(course: Course, passes: int, detail: int = NO_COVARIANCE) -> Pass:
    """Fit the guide, the outliers and the manoeuvres, with the levels as they are."""
    for number in range(passes):
        own = detail if number == passes - 1 else OF_POSITION
        done = sweep(course, own)
        relinearise(course, done, own)
        sort_outliers(course)
        _fit_manoeuvres(course)
    return done


def _settle(course: Course, fewest: int) -> Pass:
    least_gain, before = max(_LEAST_GAIN, _LEAST_GAIN_PER_LINK * len(course.stamps)), math.inf
    for number in range(_MOST_PASSES):
        detail = OF_POSITION if number in (1, 3, 7) else NO_COVARIANCE
        done = sweep(course, detail)
        relinearise(course, done, detail)
        if number >= fewest and abs(before - done.cost) < least_gain:
            break
        before = done.cost
        _fit_noise(course)
        _fit_wander(course.roster, done)
        _fit_biases(course.roster, done)
        _fit_motion(course)
        _fit_manoeuvres(course)
        sort_outliers(course)
        if number % _MEMORY_EVERY and course.roster.pairs["fading_level"].any():
            _fit_memory(course)
    return done


def _limited(new: Array, old: Array) -> Array:
    return np.asarray(np.clip(new, old / _MOST_CHANGE, old * _MOST_CHANGE))


def _fitted(levels: Array, scores: Array) -> Array:
    """The next value of some levels of one kind, which are taken to be alike unless they clearly differ."""
    used = (levels > 0) & (scores[:, EXPECTED] > 0)
    if not used.any():
        return levels
    new, squares, freedom = levels.copy(), (levels * scores[:, SEEN])[used].clip(0), scores[used, EXPECTED]
    new[levels > 0] = squares.sum() / freedom.sum()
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
    for kind in ("phase", "rate"):
        nodes[f"{kind}_level"] = _fitted(nodes[f"{kind}_level"], done.nodes[f"{kind}_score"])
    if done.ageing_scores[EXPECTED] > 0:
        ratio = done.ageing_scores[SEEN] / done.ageing_scores[EXPECTED]
        nodes["ageing_level"] = _limited(nodes["ageing_level"] * ratio, nodes["ageing_level"])
    if stated := roster.assumed.wander:
        for kind, least in (("phase", stated.phase), ("rate", stated.rate), ("ageing", stated.ageing**2)):
            nodes[f"{kind}_level"] = np.maximum(nodes[f"{kind}_level"], least)


def _fit_biases(roster: Roster, done: Pass) -> None:
    pairs, (seen, expected) = roster.pairs, done.bias_scores.T
    pairs["fading_level"] = _fitted(pairs["fading_level"], done.pairs["fading_score"])
    fitted = (_BIAS_PRIOR * roster.assumed.link_sigma**2 + pairs["bias_level"] * seen) / (_BIAS_PRIOR + expected.clip(0))
    pairs["bias_level"] = _limited(np.maximum(fitted, roster.assumed.link_sigma**2), pairs["bias_level"])


def _moving_rows(course: Course) -> list[Array]:
    """The rows of each moving node, in order."""
    nodes = course.stamps["node"]
    rows = np.flatnonzero(course.roster.nodes["motion_level"][nodes] > 0)
    return [rows[own] for own in groups(nodes[rows])] if len(rows) else []


def _fit_motion(course: Course) -> None:
    """Each node's level in calm stretches. The scores are left as if they had been found at the new level."""
    roster, stamps = course.roster, course.stamps
    for rows in _moving_rows(course):
        node = stamps["node"][rows[0]]
        level, stated = roster.nodes["motion_level"][node], roster.assumed.node(roster.names[node], roster.space)
        seen, expected = stamps["motion_score"][rows].sum(axis=0)
        if seen > 0 and expected > 0:
            weighted = expected * math.log(seen / expected) + _MOTION_PRIOR * math.log(stated.acceleration**2 / level)
            change = float(_limited(np.exp(weighted / (expected + _MOTION_PRIOR)), np.ones(())))
            roster.nodes["motion_level"][node] *= change
            stamps["motion_score"][rows, SEEN] /= change


def _fit_manoeuvres(course: Course) -> None:
    """Raise a node's level wherever a stretch of its path clearly needs more."""
    stamps = course.stamps
    for rows in _moving_rows(course):
        seen, expected = stamps["motion_score"][rows].clip(0).T
        squares, freedom = (np.append(0.0, part.cumsum()) for part in (seen * stamps["agitation"][rows], expected))
        middle = (freedom[1:] + freedom[:-1]) / 2
        first = np.searchsorted(freedom, middle - _WINDOW / 2, side="right").clip(1) - 1
        last = np.searchsorted(freedom, middle + _WINDOW / 2).clip(max=len(rows))
        ratio = (squares[last] - squares[first]) / np.maximum(freedom[last] - freedom[first], _WINDOW / 2)
        stamps["agitation"][rows] = np.where(ratio > _MANOEUVRE, ratio, 1.0)


def typical_motion(course: Course) -> Roster:
    """The roster for a filter, which cannot foresee manoeuvres: each node's level is that of its path as a whole."""
    roster = course.roster.copy()
    for rows in _moving_rows(course):
        own = course.stamps[rows]
        if (freedom := own["motion_score"][:, EXPECTED].clip(0)).any():
            roster.nodes["motion_level"][own["node"][0]] *= np.exp(np.average(np.log(own["agitation"]), weights=freedom))
    return roster


def _fit_memory(course: Course) -> None:
    """One step along the ridge on which a bias changes by the same amount between a pair's rounds."""
    roster, interval = course.roster, _round_interval(course)
    memory, levels = roster.memory, roster.pairs["fading_level"].copy()

    def cost(steps: float) -> float:
        longest = float(np.ptp(of_message(course.stamps, "time")))
        roster.memory = min(max(memory * _MEMORY_STEP**steps, interval / 2), max(longest, interval))
        change = math.expm1(-2 * interval / memory) / math.expm1(-2 * interval / roster.memory)
        roster.pairs["fading_level"] = levels * change
        return cost_of(course)

    shorter, same, longer = cost(-1), cost(0), cost(1)
    bend = shorter + longer - 2 * same
    steps = (shorter - longer) / (2 * bend) if bend > 0 else float(np.sign(shorter - longer))
    cost(min(max(steps, -1.0), 1.0))


def _round_interval(course: Course) -> float:
    """The seconds that a moving pair typically waits for its next link, with long waits counted by their length."""
    stamps, times = course.stamps, of_message(course.stamps, "time")
    rows = np.flatnonzero((stamps["pair"] != ABSENT) & course.roster.moves[stamps["pair"]])
    waits = np.sort(np.concatenate([np.diff(times[rows[own]]) for own in groups(stamps["pair"][rows], times[rows])]))
    # The few longest are silences.
    waits = waits[: math.ceil(0.9 * len(waits))]
    return float((waits @ waits) / waits.sum()) if waits.any() else 1.0


def _simplify(course: Course, change: Callable[[Roster], None]) -> bool:
    """Make a change to the levels, unless the log clearly speaks against it."""
    before, plain = course.roster, course.roster.copy()
    change(plain)
    cost = cost_of(course)
    course.roster = plain
    if cost_of(course) > cost + SIGNIFICANT_GAIN:
        course.roster = before
    return course.roster is plain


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
