"""Learning from a log, by maximum likelihood: every term is let in, and those that the log does not bear out go."""

import math
from copy import deepcopy
from dataclasses import replace

import numpy as np

from estimators.model.noise_level import CLEARLY_MORE
from estimators.tracking import correlation, variances
from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT, FAST
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import (
    NO_COVARIANCE,
    OF_POSITION,
    WHOLE_COVARIANCE,
    Pass,
    cost_of,
    filter_along,
    relinearise,
    sweep,
    weigh_links,
)
from estimators.tracking.state import State
from sim.utilities.progress import counting

# Learning ends when a pass gains less than this in cost, or than this for each stamp.
_LEAST_GAIN, _LEAST_GAIN_PER_STAMP = 0.5, 1e-3
_FEWEST_PASSES, _MOST_PASSES, _PASSES_FOR_WAITS = 4, 10, 12
# The passes that work out the path's covariance, and those that try other correlation times. Both cost extra.
_WITH_COVARIANCE, _WITH_MEMORY = (1, 4), (1, 3, 6)
# A term that the site rules out must lower the cost by this much to be believed, as chance does once in 10,000 logs.
SIGNIFICANT_GAIN = 18.0
# Where the site expects biases, their Gauss-Markov bias need only pay for its variances, as in Akaike's criterion.
_LIKELY_GAIN = 2.0
# Gauss-Markov bias below this share of the noise's variance does a track no harm.
_FAINT = 0.1
# A wander that is let in bends a clock by the noise in this share of the log.
_BENDING_SHARE = 0.1
# Biases that the site rules out begin at this multiple of the noise. From less, the first link to take up a misfit
# would keep it.
_FIRST_BIAS = 10.0
# Calibrated delays err together, so that a link's sum of them has only about this share of their variances.
_CALIBRATED = 0.1
# Chance takes a sum of residuals to so many of its standard deviations once in 150,000 tries.
_CLEAR_LEANING = 4.5


def learn(course: Course) -> Pass:
    """Fit the course's variances, its nominal path and its outliers together."""
    _let_every_term_in(course)
    more = _PASSES_FOR_WAITS * course.roster.assumed.queueing
    _settle(course, _FEWEST_PASSES + more, _MOST_PASSES + more)
    return _settle(course, 1, _MOST_PASSES // 2) if _simplify(course) else refine(course, 1)


def confirm(course: Course) -> Pass | None:
    """Smooth the course with the variances that it has. Returns that pass, unless the log speaks against them."""
    # A sweep sharpens the clocks' starts, which would pass for a gain.
    starts = deepcopy(course.events)
    done = sweep(course, WHOLE_COVARIANCE)
    if _shows_biases(course):
        return None
    other = replace(course.copy(), events=starts)
    variances.step(other, done)
    return done if filter_along(other) > done.cost - SIGNIFICANT_GAIN else None


def learn_stated_terms(course: Course) -> Pass | None:
    """`learn` with no term that the site rules out and no Gauss-Markov bias, which is far cheaper. None if the log
    needs one.
    """
    assumed = course.roster.assumed
    if assumed.queueing or assumed.speed_spread:
        return None
    _no_markov(course.roster)
    if assumed.fits_wander:
        _let_wander_in(course)
    _settle(course, 1, _MOST_PASSES)
    _simplify(course)
    done = refine(course, 1)
    return None if _shows_biases(course) or (assumed.link_sigma and _shows_markov(course)) else done


def _shows_markov(course: Course) -> bool:
    """Whether Gauss-Markov biases, however faintly, pay for their variances."""
    markov = course.roster.copy()
    markov.correlation_time[:] = correlation.first_times(course)
    markov.pairs["markov_variance"] = _FAINT * np.median(markov.pairs["noise_variance"]) * markov.moves[:, None]
    return cost_of(course, markov) < cost_of(course, course.roster) - _LIKELY_GAIN


def _shows_biases(course: Course) -> bool:
    """Whether a pair's residuals lean one way, or each follows the one before, as with a bias or too little wander."""
    rows, direction = course.directions()
    residuals = course.stamps["residual"][rows] / np.sqrt(course.stamps["residual_variance"][rows])
    order, pairs = np.argsort(direction, kind="stable"), len(course.roster.pairs)
    residuals, direction = residuals[order], direction[order]
    products = np.append(0.0, residuals[1:] * residuals[:-1] * (np.diff(direction) == 0))
    counts, leaning, following = (np.bincount(direction // 2, own, pairs) for own in (None, residuals, products))
    in_a_pair = np.maximum(np.abs(leaning), following) > _CLEAR_LEANING * np.sqrt(counts)
    return bool(in_a_pair.any() or products.sum() > _CLEAR_LEANING * np.sqrt(len(products)))


def refine(course: Course, passes: int, detail: int = OF_POSITION) -> Pass:
    """Fit the nominal path and the outliers, with the variances as they are."""
    for _ in range(passes):
        done = sweep(course, detail)
        relinearise(course, done, detail)
        weigh_links(course)
    return done


def _let_every_term_in(course: Course) -> None:
    """A variance of zero would stay there, so each begins where it just matters beside the noise."""
    _let_wander_in(course)
    roster = course.roster
    pairs, noise = roster.pairs, float(np.median(roster.pairs["noise_variance"]))
    pairs["bias_variance"] = np.maximum(pairs["bias_variance"], roster.assumed.link_sigma**2 or _FIRST_BIAS**2 * noise)
    pairs["markov_variance"] = np.maximum(pairs["markov_variance"], noise) * roster.moves[:, None]
    roster.correlation_time[:] = correlation.first_times(course)


def _let_wander_in(course: Course) -> None:
    nodes, span = course.roster.nodes, _BENDING_SHARE * course.length
    noise = float(np.median(course.roster.pairs["noise_variance"]))
    for column, least in (
        ("phase_density", noise / span),
        ("rate_density", noise / span**3),
        ("ageing_variance", noise / (span * course.length) ** 2),
    ):
        nodes[column] = np.maximum(nodes[column], least)


def _settle(course: Course, fewest: int, most: int) -> Pass:
    least_gain, before = max(_LEAST_GAIN, _LEAST_GAIN_PER_STAMP * len(course.stamps)), math.inf
    for number in counting("learning from the log", range(most)):
        detail = OF_POSITION if number in _WITH_COVARIANCE else NO_COVARIANCE
        done = sweep(course, detail)
        if number >= fewest and abs(before - done.cost) < least_gain:
            break
        before, steps = done.cost, correlation.best_steps(course, done.cost) if number in _WITH_MEMORY else 0.0
        relinearise(course, done, detail)
        variances.step(course, done)
        weigh_links(course)
        course.roster = correlation.with_time(course, steps)
    return done


def _simplify(course: Course) -> bool:
    """Go back to the site wherever the log does not clearly speak against it. Returns whether anything changed."""
    cost, before = cost_of(course, course.roster), course.roster
    for change in (_no_biases, _no_markov, _stated_wander, _stated_noise):
        expected = change is _no_markov and course.roster.assumed.link_sigma
        plain = course.roster.copy()
        change(plain)
        same = np.array_equal(plain.nodes, course.roster.nodes) and np.array_equal(plain.pairs, course.roster.pairs)
        if not same and (own := cost_of(course, plain)) < cost + (_LIKELY_GAIN if expected else SIGNIFICANT_GAIN):
            course.roster, cost = plain, own
    return course.roster is not before


def _no_biases(roster: Roster) -> None:
    if not roster.assumed.link_sigma:
        roster.pairs["bias_variance"] = 0.0


def _no_markov(roster: Roster) -> None:
    roster.pairs["markov_variance"] = 0.0
    roster.pairs["bias_variance"] = np.maximum(roster.pairs["bias_variance"], roster.assumed.link_sigma**2)


def _stated_wander(roster: Roster) -> None:
    if not roster.assumed.fits_wander:
        stated, nodes = roster.assumed.wander, roster.nodes
        own = (stated.phase, stated.rate, stated.ageing**2) if stated else (0.0, 0.0, 0.0)
        nodes["phase_density"], nodes["rate_density"], nodes["ageing_variance"] = own


def _stated_noise(roster: Roster) -> None:
    if roster.assumed.noise.receive and roster.pairs["noise_variance"].max() < CLEARLY_MORE**2 * roster.noise_variance:
        roster.pairs["noise_variance"] = roster.noise_variance


def for_filtering(course: Course, last: State) -> Roster:
    """The roster for a filter, which cannot predict a burst: each variance is that of the log as a whole.

    The antenna delays, and what else the links share, are calibrated as the `last` state has them.
    """
    roster, stamps = course.roster.copy(), course.stamps
    for rows in variances.markov_rows(course):
        roster.pairs["markov_variance"][stamps["pair"][rows[0]], FAST] *= stamps["nlos_factor"][rows, FAST].mean()
    calibrated = _CALIBRATED * last.covariance.diagonal()
    for name in roster.shared:
        if (state := last.common[name]) != ABSENT:
            roster.shared[name] = last.mean[state], calibrated[state]
    delayed = last.nodes["delay"] != ABSENT
    roster.nodes["first_delay"][delayed] = last.mean[last.nodes["delay"][delayed]]
    roster.nodes["delay_variance"][delayed] = calibrated[last.nodes["delay"][delayed]]
    return roster
