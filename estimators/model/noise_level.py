"""How large the receive noise is, in metres: as the site states it, or as the log shows it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sim.log.base.arrays import Array

# Where the noise is estimated it is never put below 0.1 mm, or rounding would pass for misfit.
FLOOR = 1e-4
# The median size of a unit Gaussian. Outliers barely move a median, so noise is measured against this.
MEDIAN_SIZE = 0.6745
# A stated level gives way only to this multiple of it, since an estimate from a short log scatters by nearly as much.
_CLEARLY_MORE = 1.2
# Matching ends when a round changes the level by less than this share, which takes a few rounds at most.
_SETTLED, _MOST_ROUNDS = 0.01, 20


class Level(NamedTuple):
    """The receive noise that a fit uses. If it is `stated`, the residuals can be tested against it."""

    sigma: float
    stated: bool


class StampNoise(NamedTuple):
    """What the site says: the `receive` noise, if any, whether the log may raise it, and the `transmit` noise."""

    receive: float | None
    adapts: bool
    transmit: float

    def level(self, seen: float) -> Level:
        """The level to use for a log that shows the receive noise `seen`."""
        if self.receive is None or (self.adapts and seen > _CLEARLY_MORE * self.receive):
            return Level(max(seen, FLOOR), stated=False)
        return Level(self.receive, stated=True)


def matching_sigma(refit: Callable[[float], float], sigma: float, cost: float, freedom: int) -> float:
    """The noise at which a fit's cost equals its degrees of freedom, starting from its `cost` at `sigma`.

    `refit(sigma)` fits anew and returns the cost. Its last call, if it has any, is at the result.
    """
    for _ in range(_MOST_ROUNDS if freedom > 0 else 0):
        better = max(sigma * math.sqrt(cost / freedom), FLOOR)
        if abs(better / sigma - 1) < _SETTLED:
            break
        sigma, cost = better, refit(better)
    return sigma


def robust_scale(sizes: Array) -> float:
    """The standard deviation of Gaussian noise that has the same median size."""
    return float(np.median(sizes)) / MEDIAN_SIZE


class RunningLevel:
    """`robust_scale` for a filter, which sees each miss only once. It stays put unless the noise adapts."""

    # Below a millimetre, what a filter loses by linearising would pass for outliers.
    _LEAST = 1e-3
    # Too small a noise at the start would lock in wrong skews; too large a one only slows things briefly.
    _START_FACTOR, _LEAST_START = 10.0, 0.5
    # Each miss moves the level by this factor, so that it follows a tenfold change in a few hundred links.
    _NUDGE = 1.01
    # A miss says little about the noise if its prediction has more than this multiple of the noise's variance.
    _MOST_UNCERTAIN = 10.0

    def __init__(self, noise: StampNoise) -> None:
        self._adapts, self._least = noise.adapts, max(noise.receive or 0.0, self._LEAST)
        self.sigma = max(self._START_FACTOR * self._least, self._LEAST_START) if noise.adapts else self._least

    def follow(self, size: float, predicted_variance: float) -> None:
        if self._adapts and predicted_variance < self._MOST_UNCERTAIN * self.sigma**2:
            self.sigma = max(self.sigma * (self._NUDGE if size > MEDIAN_SIZE else 1 / self._NUDGE), self._least)
