"""What the tracker reports of a node, from the states that it holds in metres."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from estimators.model.clock_dynamics import skew_of
from sim.log.base.arrays import Array

# After the position and the velocity: the clock's x and x′ in the states, and its offset and skew in a fix.
OFFSET, SKEW = -2, -1


@dataclass(frozen=True)
class Fix:
    """A moving node after one update. `time` is on the reference's clock.

    `offset` is the node's clock less the reference's at that time, and `skew` the ratio of their rates; both are
    NaN for a node that takes no stamps, or whose clock lasts one exchange. `covariance` is of the position, the
    velocity, the offset and the skew. `exact_offset` keeps the digits that a float loses at Unix time.
    """

    node: str
    time: float
    host_time: float | None
    position: Array
    velocity: Array
    offset: float
    skew: float
    covariance: Array
    exact_offset: Decimal | None = None


def at_their_times(fixes: Array, space: int) -> tuple[Array, Array]:
    """The states of some rows of fixes and their covariance, taken on to the times of their messages."""
    size, ahead = 2 * space + 2, fixes["ahead"]
    mean, covariance = fixes["mean"][:, :size].copy(), fixes["covariance"][:, :size, :size].copy()
    values, rates = [*range(space), OFFSET], [*range(space, 2 * space), SKEW]
    mean[:, values] += ahead[:, None] * mean[:, rates]
    covariance[:, values] += ahead[:, None, None] * covariance[:, rates]
    covariance[:, :, values] += ahead[:, None, None] * covariance[:, :, rates]
    return mean, covariance


def in_si_units(fixes: Array, lead: Array, space: int, speed: float) -> tuple[Array, Array]:
    """For each fix the position, velocity, offset and skew, and their covariance.

    `lead` is the origin of the node's clock less the reference's, but for whole seconds, and NaN if either has none.
    """
    mean, covariance = at_their_times(fixes, space)
    mean[:, OFFSET], mean[:, SKEW] = lead - mean[:, OFFSET] / speed, skew_of(mean[:, SKEW] / speed)
    scale = np.ones(mean.shape)
    scale[:, OFFSET:] = -1 / speed
    mean[np.isnan(lead), OFFSET:] = scale[np.isnan(lead), OFFSET:] = np.nan
    return mean, covariance * scale[:, :, None] * scale[:, None]
