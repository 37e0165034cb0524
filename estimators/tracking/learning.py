"""Learning from a log, by maximum likelihood: every term is let in, and those that the log does not bear out go."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from estimators.model.measurement import Parameter
from estimators.model.noise_level import CLEARLY_MORE
from estimators.tracking import correlation, variances
from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT, FAST, SLOW, STAMPS
from estimators.tracking.readings.growth import allow_for_persistence
from estimators.tracking.readings.odometers import raise_odometers_noise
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
from estimators.tracking.variances import SIGNIFICANT_GAIN
from sim.utilities.arrays import Array
from sim.utilities.progress import counting

# Learning ends when a pass gains less than this in cost, or than this for each stamp.
_LEAST_GAIN, _LEAST_GAIN_PER_STAMP = 0.5, 1e-3
_FEWEST_PASSES, _PASSES_FOR_WAITS = 4, 12
# The passes that work out the path's covariance, and those that try other correlation times. Both cost extra.
_WITH_COVARIANCE, _WITH_OTHER_TIMES = (1, 4), (1, 3, 6)
# Where the site expects biases, Gauss-Markov ones need only pay for their variances, as in Akaike's criterion.
_LIKELY_GAIN = 2.0
# A Gauss-Markov bias below this share of the noise's variance does a track no harm.
_FAINT = 0.1
# A wander that is let in bends a clock by the noise in this share of the log.
_BENDING_SHARE = 0.1
# Biases that the site rules out begin at this multiple of the noise. From less, the first link to take up a misfit
# would keep it.
_FIRST_BIAS = 10.0
# Calibrated delays err together, so that a link's sum of them has only about this share of their variances. A filter
# that has to find them anew is a few per cent worse.
_CALIBRATED = 0.1
# Chance takes a sum of residuals to so many of its standard deviations once in 150,000 tries.
_CLEAR_LEANING = 4.5
# A node is at rest if it never reaches this share of the speed that a new track allows for.
_AT_REST = 0.01


def learn(course: Course) -> Pass:
    """Fit the course's variances, its nominal path and its outliers together."""
    _let_every_term_in(course)
    more = _PASSES_FOR_WAITS * course.roster.assumed.queueing
    done, has_settled = _settle(course, _FEWEST_PASSES + more, course.roster.tuning.max_passes + more)
    if _simplify(course, done.cost if has_settled else None):
        done, _ = _settle(course, 1, course.roster.tuning.max_passes // 2)
    elif not has_settled:
        done = refine(course, 1)
    if allow_for_persistence(course, done) | raise_odometers_noise(course, _LIKELY_GAIN):
        # The path's jump to suit the raised variances is no overshoot.
        course.damping = None
        done = refine(course, 2)
    return done


def learn_at_rest(course: Course) -> Pass:
    """`learn` where nothing moves, so that only spare pairs tell a bias from a position.

    The noise comes first. From its first guess, the biases would begin so large that the nominal positions drift off.
    """
    roster, parameters = course.roster, course.roster.parameters.copy()
    if roster.most_inputs:
        without_optional_parameters(roster)
        _settle(course, 1, roster.tuning.max_passes)
        spare = roster.pairs["locates"].sum() - roster.nodes["is_free"][~roster.nodes["is_known"]].sum()
        for number, parameter in _optional_parameters(roster).items():
            if spare > len(parameters) or not parameter.shared:
                course.roster.parameters[number] = parameters[number]
    return learn(course)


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
    """`learn` with only the site's terms and no Gauss-Markov bias, which is far cheaper. None if the log needs more."""
    assumed = course.roster.assumed
    if assumed.queueing or assumed.speed_spread:
        return None
    _no_markov(course.roster.of_stamps, course.roster)
    if assumed.fits_wander:
        _let_wander_in(course)
    _settle(course, 1, course.roster.tuning.max_passes)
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
    counts, leaning, following = (np.bincount(direction // 2, terms, pairs) for terms in (None, residuals, products))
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
    pairs, noise = roster.pairs, np.zeros(len(roster.pairs))
    for of_kind in roster.by_kind:
        noise[of_kind] = np.median(pairs["noise_variance"][of_kind])
    unstated = np.where(roster.of_stamps, _FIRST_BIAS**2, 1.0) * noise * pairs["persists"]
    pairs["bias_variance"] = np.maximum(
        pairs["bias_variance"], np.where(pairs["stated_bias"], pairs["stated_bias"], unstated)
    )
    pairs["markov_variance"] = np.maximum(pairs["markov_variance"], noise[:, None]) * roster.moves[:, None]
    roster.correlation_time[:] = correlation.first_times(course)


def _let_wander_in(course: Course) -> None:
    nodes, span = course.roster.nodes, _BENDING_SHARE * course.length
    if not (of_stamps := course.roster.of_stamps).any():
        return
    noise = float(np.median(course.roster.pairs["noise_variance"][of_stamps]))
    for column, least in (
        ("phase_density", noise / span),
        ("rate_density", noise / span**3),
        ("ageing_variance", noise / (span * course.length) ** 2),
    ):
        nodes[column] = np.maximum(nodes[column], least)


def _settle(course: Course, fewest: int, most: int) -> tuple[Pass, bool]:
    """Returns the last pass, and whether it gained so little that the course was left as that pass had it."""
    least_gain, before = max(_LEAST_GAIN, _LEAST_GAIN_PER_STAMP * len(course.stamps)), math.inf
    time_has_settled = False
    for number in counting("learning from the log", range(most)):
        detail = OF_POSITION if number in _WITH_COVARIANCE else NO_COVARIANCE
        done = sweep(course, detail)
        if number >= fewest and abs(before - done.cost) < least_gain:
            return done, True
        tries_times = number in _WITH_OTHER_TIMES and not time_has_settled
        before, steps = done.cost, correlation.best_steps(course, done.cost) if tries_times else 0.0
        relinearise(course, done, detail)
        variances.step(course, done)
        weigh_links(course)
        old_time, course.roster = course.roster.correlation_time[SLOW], correlation.with_time(course, steps)
        # It stays put only at one of its limits.
        time_has_settled |= bool(steps) and course.roster.correlation_time[SLOW] == old_time
    return done, False


def _simplify(course: Course, known_cost: float | None = None) -> bool:
    """Go back to the site wherever the log does not clearly speak against it. Returns whether anything changed."""
    cost, before = cost_of(course, course.roster) if known_cost is None else known_cost, course.roster
    for change, least_gain in _simplifications(before):
        plain = course.roster.copy()
        change(plain)
        tables = (
            (getattr(roster, name) for roster in (plain, course.roster)) for name in ("nodes", "pairs", "parameters")
        )
        if (
            not all(np.array_equal(*both) for both in tables)
            and (plain_cost := cost_of(course, plain)) < cost + least_gain
        ):
            course.roster, cost = plain, plain_cost
    return course.roster is not before


def _simplifications(roster: Roster) -> Iterator[tuple[Callable[[Roster], None], float]]:
    """Each change, with the gain that what it takes away must have."""
    for pairs in roster.by_kind:
        kind, expects_biases = roster.pairs["kind"][pairs[0]], roster.pairs["stated_bias"][pairs[0]] > 0
        is_open = expects_biases if kind == STAMPS else not roster.pairs["is_stated"][pairs[0]]
        if kind != STAMPS or not expects_biases:
            yield partial(_stated_biases, pairs), _LIKELY_GAIN if is_open else SIGNIFICANT_GAIN
        yield partial(_no_markov, pairs), _LIKELY_GAIN if is_open else SIGNIFICANT_GAIN
        if kind == STAMPS:
            yield _stated_wander, SIGNIFICANT_GAIN
        if roster.assumed.noise.receive if kind == STAMPS else roster.pairs["is_stated"][pairs[0]]:
            yield partial(_stated_noise, pairs), SIGNIFICANT_GAIN
    for number, parameter in _optional_parameters(roster).items():
        # Most kits have an offset. A wrong scale would distort the whole track.
        yield partial(_no_parameter, number), SIGNIFICANT_GAIN if parameter.stretches else _LIKELY_GAIN


def _optional_parameters(roster: Roster) -> dict[int, Parameter]:
    numbers = roster.parameter_numbers.items()
    each = {number: roster.equations[kind].measurement.parameters[name] for (kind, name, _), number in numbers}
    return {number: parameter for number, parameter in each.items() if parameter.optional}


def without_optional_parameters(roster: Roster) -> None:
    for number in _optional_parameters(roster):
        _no_parameter(number, roster)


def _stated_biases(pairs: Array, roster: Roster) -> None:
    roster.pairs["bias_variance"][pairs] = roster.pairs["stated_bias"][pairs]


def _no_markov(pairs: Array, roster: Roster) -> None:
    # Readings come one at a time, so to them the fast bias is much the same as noise.
    roster.pairs["noise_variance"][pairs] += (roster.pairs["markov_variance"][:, FAST] * ~roster.of_stamps)[pairs, None]
    roster.pairs["markov_variance"][pairs] = 0.0
    roster.pairs["bias_variance"][pairs] = np.maximum(roster.pairs["bias_variance"], roster.pairs["stated_bias"])[pairs]


def _no_parameter(number: int, roster: Roster) -> None:
    roster.parameters[number] = 0


def _stated_wander(roster: Roster) -> None:
    if not roster.assumed.fits_wander:
        stated, nodes = roster.assumed.wander, roster.nodes
        variances = (stated.phase, stated.rate, stated.ageing**2) if stated else (0.0, 0.0, 0.0)
        nodes["phase_density"], nodes["rate_density"], nodes["ageing_variance"] = variances


def _stated_noise(pairs: Array, roster: Roster) -> None:
    least = roster.pairs["least_noise"][pairs, None]
    if (roster.pairs["noise_variance"][pairs] < CLEARLY_MORE**2 * least).all():
        roster.pairs["noise_variance"][pairs] = least


def for_filtering(course: Course, last: State) -> Roster:
    """The roster for a filter, which cannot predict a burst: each variance is that of the log as a whole.

    The antenna delays, and what else the links share, are calibrated as the `last` state has them.
    """
    roster, stamps = course.roster.copy(), course.stamps
    for rows in variances.markov_rows(course):
        roster.pairs["markov_variance"][stamps["pair"][rows[0]]] *= stamps["nlos_factor"][rows].mean(axis=0)
    calibrated = _CALIBRATED * last.covariance.diagonal()
    for name in roster.shared:
        if (state := last.common[name]) != ABSENT:
            roster.shared[name] = last.mean[state], calibrated[state]
    if len(states := last.parameters["state"]):
        roster.parameters["mean"] = roster.parameters["nominal"]
        roster.parameters["variance"] = np.where(states == ABSENT, 0.0, last.covariance.diagonal()[states])
    delayed = last.nodes["delay"] != ABSENT
    roster.nodes["first_delay"][delayed] = last.mean[last.nodes["delay"][delayed]]
    roster.nodes["delay_variance"][delayed] = calibrated[last.nodes["delay"][delayed]]
    return roster


def start_at_rest(roster: Roster, smoothed: Course) -> None:
    """With the tiny process noise of a node at rest, a wrong first velocity would take it metres away."""
    fastest, space, starts = np.zeros(len(roster.nodes)), roster.space, roster.nodes["start_speed"]
    speeds = np.linalg.norm(smoothed.fixes["mean"][:, space : 2 * space], axis=1)
    np.maximum.at(fastest, smoothed.stamps["node"][smoothed.stamps["fix"] != ABSENT], speeds)
    roster.nodes["start_speed"] = np.where((fastest > 0) & (fastest < _AT_REST * starts), fastest, starts)
