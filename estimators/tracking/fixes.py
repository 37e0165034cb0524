"""What the tracker reports of a node."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from sim.utilities.arrays import Array

# A node's true position at a reference time.
Paths = Callable[[str, float], Sequence[float] | Array]


@dataclass(frozen=True)
class Fix:
    """A moving node after one update. `time` is on the reference's clock.

    `offset` is the node's clock less the reference's at that time, and `skew` the ratio of their rates; both are
    NaN for a node that takes no stamps, or whose clock lasts one exchange. `covariance` is of the position, the
    velocity, the offset and the skew. `exact_offset` keeps the digits that a float loses at Unix time. A node
    with an odometer has a `heading`, once that is known. In the frame wgs84 the position is latitude, longitude,
    height.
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
    heading: float | None = None
