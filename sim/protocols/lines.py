"""Straight lines from one clock's readings to another's, as firmware keeps them."""

from collections import deque

from sim.scripting.node import Embed
from sim.time import Instant, Line
from sim.utilities.errors import InputError

__all__ = ["Line", "Regression", "numbered"]
# No two clocks differ in rate by more. Such a slope comes from a delayed frame that lands close to the next.
_STEEPEST = 0.5


def numbered(number: int, line: Line) -> Embed:
    """A payload of a sequence number, and the other clock's time as the frame leaves."""
    return lambda stamp: (number, line(stamp))


class Regression:
    """The least-squares line through the latest `size` pairs of readings."""

    def __init__(self, size: int) -> None:
        if size < 1:
            raise InputError(f"a table must hold at least one entry, not {size}")
        self.pairs: deque[tuple[Instant, Instant]] = deque(maxlen=size)

    def add(self, own: Instant, other: Instant) -> Line:
        """The line with this pair in it. One pair alone takes the two clocks to run alike."""
        self.pairs.append((own, other))
        # Counted from the newest pair, the numbers are small enough for floats.
        ages = [earlier - own for earlier, _ in self.pairs]
        gains = [(theirs - other) - age for (_, theirs), age in zip(self.pairs, ages, strict=True)]
        mean_age, mean_gain = sum(ages) / len(ages), sum(gains) / len(ages)
        spread = sum((age - mean_age) ** 2 for age in ages)
        slope = sum((age - mean_age) * gain for age, gain in zip(ages, gains, strict=True)) / spread if spread else 0.0
        if abs(slope) > _STEEPEST:
            slope = 0.0
        return Line(own, other + (mean_gain - slope * mean_age), 1.0 + slope)
