"""Learning an odometer's noise from the other readings.

The tracker's white acceleration is rougher than any vehicle, so the likelihood of the steps themselves is greatest if
they have no noise at all. What counts instead is the likelihood of the rest of the log, given the steps.
"""

from collections.abc import Callable

import numpy as np

from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT
from estimators.tracking.roster import Roster
from estimators.tracking.smoother import cost_of
from sim.utilities.arrays import Array

# A row says nothing with the first variance, in any unit. A parameter is held with this share of its own.
_LEFT_OUT, _HELD = 1e30, 1e-12
# A variance is raised by this factor at a time, at most so often.
_STEP, _MOST_STEPS = 4.0, 8


def raise_odometers_noise(course: Course, least_gain: float) -> bool:
    """For the steps, their slip and the turns in turn, if that lowers the cost by so much. Returns whether it did."""
    roster = course.roster
    kinds = [kind for kind in roster.reading_kinds if roster.equations[kind].is_odometer]
    if not kinds:
        return False
    pairs, alone, held = course.stamps["pair"], course.copy(), roster.copy()
    alone.stamps["excess"][(pairs != ABSENT) & ~np.isin(roster.pairs["kind"][pairs], kinds)] = _LEFT_OUT
    # The steps alone would shrink their own scale.
    held.parameters["mean"], held.parameters["variance"] = (
        held.parameters["nominal"],
        _HELD * held.parameters["variance"],
    )

    def of_kind(kind: int) -> Callable[[Roster], tuple[Array, Array]]:
        return lambda some: (some.pairs["noise_variance"], some.pairs["kind"] == kind)

    def of_turns(some: Roster) -> tuple[Array, Array]:
        return some.nodes["turn_variance"], some.nodes["has_odometer"]

    least, was_raised = cost_of(course, held) - cost_of(alone, held), False
    for variances_in in (*map(of_kind, kinds), of_turns):
        tried, (variances, rows) = held.copy(), variances_in(held)
        costs = [least]
        while len(costs) <= _MOST_STEPS and costs[-1] == min(costs):
            variances_in(tried)[0][rows] *= _STEP
            costs.append(cost_of(course, tried) - cost_of(alone, tried))
        if min(costs) < least - least_gain:
            least, was_raised, factor = min(costs), True, _STEP ** np.argmin(costs)
            variances[rows] *= factor
            variances_in(roster)[0][rows] *= factor
    return was_raised
