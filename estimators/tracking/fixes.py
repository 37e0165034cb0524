"""What the tracker reports of a node, from the states that it holds in metres."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.model.clock_dynamics import skew_of
from sim.log.base.arrays import Array

# After the position and the velocity: the clock's x and x′ in a snapshot, and its offset and skew in a fix.
OFFSET, SKEW = -2, -1


@dataclass(frozen=True)
class Fix:
    """A moving node after one update. `time` is on the reference's clock.

    `offset` is the node's clock less the reference's at that time, and `skew` the ratio of their rates; both are
    NaN for a node that takes no stamps. `covariance` is of the position, the velocity, the offset and the skew.
    """

    node: str
    time: float
    host_time: float | None
    position: Array
    velocity: Array
    offset: float
    skew: float
    covariance: Array


@dataclass(frozen=True)
class Snapshot:
    """A node's states as the filter held them, `ahead` seconds before `time`.

    `lead` is the node's origin less the reference's, and NaN if it has no clock.
    """

    node: str
    time: float
    host_time: float | None
    ahead: float
    lead: float
    mean: Array
    covariance: Array


def in_si_units(snapshots: Sequence[Snapshot], speed: float) -> tuple[Array, Array]:
    """For each snapshot the position, velocity, offset and skew at its time, and their covariance."""
    mean, covariance = np.array([own.mean for own in snapshots]), np.array([own.covariance for own in snapshots])
    lead, ahead = np.array([(own.lead, own.ahead) for own in snapshots]).T
    space = mean.shape[1] // 2 - 1
    values, rates = [*range(space), OFFSET], [*range(space, 2 * space), SKEW]
    mean[:, values] += ahead[:, None] * mean[:, rates]
    covariance[:, values] += ahead[:, None, None] * covariance[:, rates]
    covariance[:, :, values] += ahead[:, None, None] * covariance[:, :, rates]

    mean[:, OFFSET], mean[:, SKEW] = lead - mean[:, OFFSET] / speed, skew_of(mean[:, SKEW] / speed)
    scale = np.ones(mean.shape)
    scale[:, OFFSET:] = -1 / speed
    mean[np.isnan(lead), OFFSET:] = scale[np.isnan(lead), OFFSET:] = np.nan
    return mean, covariance * scale[:, :, None] * scale[:, None]


def fixes(snapshots: Sequence[Snapshot], speed: float) -> list[Fix]:
    if not snapshots:
        return []
    found = []
    for own, mean, covariance in zip(snapshots, *in_si_units(snapshots, speed), strict=True):
        position, velocity = mean[:OFFSET].reshape(2, -1)
        found.append(Fix(own.node, own.time, own.host_time, position, velocity, mean[OFFSET], mean[SKEW], covariance))
    return found
