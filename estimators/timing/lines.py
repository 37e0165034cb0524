"""A clock's line, held as x (m) at its first and its last stamp, and the skew and offset that users get from it."""

from typing import NamedTuple

import numpy as np

from estimators.model.clock_dynamics import skew_of
from estimators.model.observations import Observations
from estimators.result import CLOCK_COLUMNS, OFFSET, OFFSET_REST, OFFSET_SIGMA, SKEW, SKEW_SIGMA
from sim.utilities.arrays import Array

# The last axis of an array of lines.
FIRST, LAST = range(2)
# Reference seconds to one of a node's own. No real clock comes near this; a fit that has collapsed gives about 0.
_SLOWEST_CREDIBLE_RATE = 0.25


class TimeBase(NamedTuple):
    """Where each node's line lies in time, in seconds.

    `lead` is its origin less the reference's, `since_epoch` its first stamp on the reference's origin less the
    epoch, and `span` the time from its first stamp to its last.
    """

    lead: Array
    since_epoch: Array
    span: Array

    @classmethod
    def of(cls, data: Observations, epoch: float) -> "TimeBase":
        origin = data.origin[..., data.reference, None]
        return cls((data.origin - origin).astype(float), (origin - epoch) + data.first, data.span)


def reference_times(data: Observations, lines: Array) -> Array:
    """When each link was heard, going by these lines, in seconds from the reference's origin."""
    own, node = lines[data.links.receiver], data.links.receiver
    progress = (data.heard - data.first[node]) / data.span[node]
    return np.asarray(data.heard + (own[:, FIRST] + progress * (own[:, LAST] - own[:, FIRST])) / data.speed)


def excess_rate(lines: Array, span: Array, speed: float | Array) -> Array:
    """The paper's α − 1."""
    return np.asarray((lines[..., LAST] - lines[..., FIRST]) / (span * speed))


def stands_still(lines: Array, span: Array, speed: float) -> Array:
    """With nothing to fix their common rate, a group of clocks fits best if no time passes at all."""
    return np.asarray(1 + excess_rate(lines, span, speed) < _SLOWEST_CREDIBLE_RATE)


def clock_table(lines: Array, covariance: Array, base: TimeBase, speed: float | Array) -> Array:
    """Skew ω, offset φ and their standard deviations, as in `Solution.clocks`. Leading axes may be a batch."""
    start, excess = lines[..., FIRST] / speed, excess_rate(lines, base.span, speed)
    skew = skew_of(excess)
    back = base.since_epoch + start
    # The derivatives of the skew and of the offset by the ends of the line.
    skew_by_first = skew * skew / (base.span * speed)
    by_last = skew_by_first * back
    by_first = -skew / speed - by_last
    first, both, last = covariance[..., FIRST, FIRST], covariance[..., FIRST, LAST], covariance[..., LAST, LAST]
    table = np.empty((*skew.shape, CLOCK_COLUMNS))
    table[..., SKEW] = skew
    table[..., OFFSET] = base.lead - start + excess * skew * back
    table[..., OFFSET_REST] = excess * skew * back - start
    table[..., SKEW_SIGMA] = skew_by_first * np.sqrt(np.abs(first - 2 * both + last))
    table[..., OFFSET_SIGMA] = np.sqrt(np.abs(by_first**2 * first + 2 * by_first * by_last * both + by_last**2 * last))
    return table
