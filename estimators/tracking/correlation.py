"""How long a moving link's biases last. The slow one's correlation time has no score, so it is found by trial.

With a fixed time, errors that persist average away: the smoother's coverage on the real logs falls by 16 points.
"""

import math

import numpy as np

from estimators.tracking.course import Course, of_message
from estimators.tracking.kernel.records import ABSENT, SLOW
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import cost_of
from sim.utilities.arrays import Array, groups

# That time is tried at this multiple and at this fraction of its value.
_STEP = 3.0
# A slow bias lasts at least so many rounds, or it is the fast one. A log must last so many correlation times to show
# one beyond the usual, and whatever lasts longer is the constant bias.
_FEWEST_ROUNDS, _FEWEST_TIMES = 5.0, 12.0
# The rest of a pair's waits are silences.
_USUAL_WAITS = 0.9


def round_interval(stamps: Array, roster: Roster) -> float:
    """The seconds that a moving pair typically waits for its next link, with each wait counted by its length."""
    changing = roster.moves & (roster.pairs["locates"] | ~roster.pairs["locates"].any())
    times, rows = of_message(stamps, "time"), np.flatnonzero((stamps["pair"] != ABSENT) & changing[stamps["pair"]])
    if not len(rows):
        return 1.0
    waits = np.sort(
        np.concatenate([np.diff(times[rows[of_pair]]) for of_pair in groups(stamps["pair"][rows], times[rows])])
    )
    waits = waits[: math.ceil(_USUAL_WAITS * len(waits))]
    return float((waits @ waits) / waits.sum()) if waits.any() else 1.0


def _allowed(course: Course, correlation_time: float, interval: float) -> float:
    return max(
        min(correlation_time, max(course.length / _FEWEST_TIMES, course.roster.tuning.correlation_time)),
        _FEWEST_ROUNDS * interval,
    )


def first_times(course: Course) -> tuple[float, float]:
    interval = round_interval(course.stamps, course.roster)
    return interval / 2, _allowed(course, course.roster.correlation_time[SLOW], interval)


def with_time(course: Course, steps: float) -> Roster:
    """So many steps along the ridge on which a bias changes by the same amount in a few rounds."""
    if not steps:
        return course.roster
    roster, interval = course.roster.copy(), round_interval(course.stamps, course.roster)
    old, span = roster.correlation_time[SLOW], _FEWEST_ROUNDS * interval
    new = roster.correlation_time[SLOW] = _allowed(course, old * _STEP**steps, interval)
    roster.pairs["markov_variance"][:, SLOW] *= math.expm1(-2 * span / old) / math.expm1(-2 * span / new)
    return roster


def best_steps(course: Course, cost: float) -> float:
    """The least of a parabola through the present `cost` and those one step to either side."""
    if not course.roster.pairs["markov_variance"][:, SLOW].any():
        return 0.0
    tried = (with_time(course, step) for step in (-1, 1))
    shorter, longer = (
        cost if (roster.correlation_time == course.roster.correlation_time).all() else cost_of(course, roster)
        for roster in tried
    )
    bend = shorter + longer - 2 * cost
    return min(max((shorter - longer) / (2 * bend), -1.0), 1.0) if bend > 0 else float(np.sign(shorter - longer))
