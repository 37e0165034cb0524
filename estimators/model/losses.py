"""How much less a measurement counts when its residual is large. A `size` is a residual in standard deviations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sim.utilities.arrays import Array

# A stamp or link beyond this size is an outlier. Gaussian noise gets there once in 16,000 times.
OUTLIER = 4.0


@dataclass(frozen=True)
class Student:
    """The loss of Student's distribution, with its ν for residuals that are long and for those that are short."""

    long: float
    short: float

    def cost(self, size: Array) -> Array:
        """It starts as the square of the size, and then grows only as the logarithm."""
        tail = np.where(size > 0, self.long, self.short)
        return np.asarray(tail * np.log1p(size * size / tail))

    def weight(self, size: Array) -> Array:
        """The weight with which least squares has the same slope."""
        return np.asarray(1 / (1 + size * size / np.where(size > 0, self.long, self.short)))


# An obstruction only ever lengthens a path, so that tail of a link's bias is the heavier.
BIAS_LOSS = Student(long=2.0, short=6.0)
# Cauchy's loss, at the width that keeps 95 % of the efficiency of least squares on Gaussian noise.
STAMP_LOSS = Student(long=2.4**2, short=2.4**2)
# In Huber's loss, a residual counts for less from so many standard deviations on; the long side again sooner.
_LONG_KNEE, _SHORT_KNEE = 1.5, 2.5


def huber_discount(size: float) -> float:
    """The factor on an innovation's variance in the filter, where links may be in NLOS."""
    return max(size / _LONG_KNEE, -size / _SHORT_KNEE, 1.0) ** 2


def discount(size: Any) -> Any:
    """The factor on a measurement's variance that scales a larger residual back to one standard deviation."""
    return np.maximum(size, 1.0) ** 2
