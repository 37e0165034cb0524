"""How large the receive noise is, in metres: as the site states it, or as the log shows it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sim.utilities.arrays import Array

# Where the noise is estimated it is never put below 0.1 mm, or rounding would pass for misfit.
FLOOR = 1e-4
# The median size of a unit Gaussian. Outliers barely move a median, so noise is measured against this.
MEDIAN_SIZE = 0.6745
# A stated level gives way only to this multiple of it, since an estimate from a short log scatters by nearly as much.
CLEARLY_MORE = 1.2
# Matching ends when a round changes the level by less than this share, which takes a few rounds at most.
_SETTLED, _MOST_ROUNDS = 0.01, 20
# Each residual moves a filter's variance by this factor, so that it follows a tenfold noise in a few hundred links.
_NUDGE = 1.02
# A residual says little about the noise if its prediction has more than this multiple of the noise's variance.
_MOST_UNCERTAIN = 10.0
# Levels that are alike seem to differ this often.
_FALSE_DIFFERENCE = 1e-3
# However much levels differ, each is drawn towards the others by this many degrees of freedom.
_LEAST_PULL = 1.0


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
        if self.receive is None or (self.adapts and seen > CLEARLY_MORE * self.receive):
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


def shrunk(squares: Array, freedom: Array) -> Array:
    """The variance of each of some groups, from its sum of squares and its degrees of freedom.

    They all get their common value, unless Bartlett's test tells them apart. Then each is drawn towards the typical
    one, by as much as the spread between the groups is mere sampling.
    """
    common = np.full(len(squares), squares.sum() / max(freedom.sum(), 1e-300))
    told = (freedom > 1) & (squares > 0)
    if told.sum() < 2:
        return common
    own, weights, groups = squares[told] / freedom[told], freedom[told], int(told.sum())
    statistic = weights @ np.log(np.average(own, weights=weights) / own)
    statistic /= 1 + ((1 / weights).sum() - 1 / weights.sum()) / (3 * (groups - 1))
    if chdtrc(groups - 1, max(statistic, 0.0)) > _FALSE_DIFFERENCE:
        return common
    typical = np.exp(np.average(np.log(own) + 1 / weights, weights=weights))
    pull = max(weights.mean() / (statistic / (groups - 1) - 1), _LEAST_PULL)
    return np.asarray((squares + pull * typical) / (freedom + pull))


def link_levels(squares: Array, freedom: Array, receivers: Array) -> Array:
    """`shrunk` for the noise on directed links: first each receiver's level, and then each link's against that."""
    of_receiver = shrunk(np.bincount(receivers, squares), np.bincount(receivers, freedom))[receivers]
    return np.asarray(of_receiver * shrunk(squares / np.maximum(of_receiver, 1e-300), freedom))


def followed(factor: float, size: float, uncertainty: float) -> float:
    """`robust_scale` for a filter, which sees each residual only once: the next factor on the noise's least variance.

    `uncertainty` is the variance of the residual's prediction over that of the noise.
    """
    if uncertainty > _MOST_UNCERTAIN:
        return factor
    return max(factor * (_NUDGE if size > MEDIAN_SIZE else 1 / _NUDGE), 1.0)
