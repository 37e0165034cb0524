"""From the states of a fix, in metres and at the filter's time, to what is reported. Both steps work in place."""

import math

from estimators.tracking.kernel.compiled import compiled
from sim.utilities.arrays import Array


@compiled
def to_their_times(fixes: Array, space: int) -> None:
    """Take each position and clock on to the time of its message."""
    size = 2 * space + 2
    for fix in fixes:
        for axis in range(space + 1):
            value, rate = (axis, axis + space) if axis < space else (size - 2, size - 1)
            fix.mean[value] += fix.ahead * fix.mean[rate]
            for other in range(size):
                fix.covariance[value, other] += fix.ahead * fix.covariance[rate, other]
            for other in range(size):
                fix.covariance[other, value] += fix.ahead * fix.covariance[other, rate]
        fix.ahead = 0.0


@compiled
def to_si_units(fixes: Array, leads: Array, space: int, speed: float) -> None:
    """Leave the position, velocity, offset and skew in each fix, at the time of its message.

    A lead is the origin of the node's clock less the reference's, but for whole seconds, and NaN if either has none.
    """
    to_their_times(fixes, space)
    offset, skew = 2 * space, 2 * space + 1
    for index in range(len(fixes)):
        fix, has_clock = fixes[index], not math.isnan(leads[index])
        pace, scale = 1 + fix.mean[skew] / speed, -1 / speed if has_clock else math.nan
        fix.mean[offset] = leads[index] - fix.mean[offset] / speed
        fix.mean[skew] = 1 / pace if has_clock and pace > 0 else math.nan
        for entry in (offset, skew):
            for other in range(skew + 1):
                fix.covariance[entry, other] *= scale
                fix.covariance[other, entry] *= scale
