"""Queueing: a link is late by a wait that is never negative, so the least delays say the most.

The fits stay Gaussian, by expectation propagation (Minka, 2001). Each link gets a `StandIn`: the Gaussian error that,
beside all that the other links say, moves and narrows the fit as its real one would. A link that hardly waited then
gets nearly the weight of an exact one, and one that waited long next to none.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import erfcx, expit, log_ndtr, logit, logsumexp

from estimators.model.noise_level import FLOOR
from sim.log.base.arrays import Array, groups

# Directions with fewer links than this share one distribution. More than the second number add only to the cost.
_FEWEST, _MOST_FITTED = 30, 4000
# It takes so many spare links to say anything of the waits.
FEWEST_FOR_WAITS = 10
# A second kind of wait must lower the cost by this much, which chance does about once in a thousand.
_SIGNIFICANT_GAIN = 14.0
# It is first tried as this share of the links, this much shorter than the usual wait.
_FIRST_SHARE, _FIRST_SHORTNESS = 0.3, 0.03
# The sizes are sought within so many e-foldings of the misses' own, and a share's log-odds within as many of 0.
_REACH = 14.0
# A robust model expects this share of stamps to be wild, and off by some multiple of the usual wait.
_WILD_SHARE, _WILD_WIDTH = 0.01, 10.0
# Without a limit on a stand-in's deviation, as a multiple of the usual wait, a fit could leap beyond all its links.
_VAGUEST = 3.0


class Misses(NamedTuple):
    """How late each link is against all the others (m), and the variance of what these predict."""

    late: Array
    variance: Array

    def select(self, rows: Array) -> "Misses":
        return Misses(self.late[rows], self.variance[rows])


class StandIn(NamedTuple):
    """The mean and the variance of a Gaussian error for each link."""

    mean: Array
    variance: Array

    def towards(self, other: "StandIn", share: float) -> "StandIn":
        """All links move at once, so a whole step would overshoot."""
        own, new = (1 - share) / self.variance, share / other.variance
        return StandIn((own * self.mean + new * other.mean) / (own + new), 1 / (own + new))


@dataclass(frozen=True)
class Waits:
    """A mixture of exponential waits with these `means` (m) and `shares`, plus Gaussian noise that `blurs` the least.

    One kind describes a single queue. A second takes in the messages that find it empty, or a long tail.
    """

    blur: float
    means: tuple[float, ...]
    shares: tuple[float, ...] = (1.0,)
    robust: bool = False

    @property
    def mean(self) -> float:
        return float(np.dot(self.shares, self.means))

    @property
    def variance(self) -> float:
        return float(self.blur**2 + 2 * np.dot(self.shares, np.square(self.means)) - self.mean**2)

    @property
    def _usual(self) -> float:
        """A size that rare long waits hardly change."""
        return self.blur + math.exp(np.dot(self.shares, np.log(np.add(self.means, self.blur))))

    def _kinds(self, misses: Misses) -> tuple[Array, Array, Array]:
        """For each kind and link: the log-density of the miss, and its first derivative and minus its second."""
        late, means = misses.late, np.array(self.means)[:, None]
        spread = np.sqrt(self.blur**2 + misses.variance)
        edge = late / spread - spread / means
        tail = erfcx(-edge.clip(max=25.0) / math.sqrt(2)) / 2
        below = np.log(tail) - (late / spread) ** 2 / 2
        above = log_ndtr(edge) + (spread / means) ** 2 / 2 - late / means
        density = np.where(edge < 0, below, above) + np.log(np.array(self.shares)[:, None] / means)
        hazard = 1 / (math.sqrt(2 * math.pi) * tail)
        slope, bend = hazard / spread - 1 / means, (hazard * (edge + hazard)).clip(0, 1) / spread**2
        if not self.robust:
            return density, slope, bend
        width = _WILD_WIDTH * self._usual
        wild = np.log(_WILD_SHARE * width / (math.pi * (width**2 + late**2)))
        return np.vstack((density, wild)), np.vstack((slope, 0 * late)), np.vstack((bend, 0 * late))

    def cost(self, misses: Misses) -> float:
        return -2 * float(logsumexp(self._kinds(misses)[0], axis=0).sum())

    def stand_in(self, misses: Misses) -> StandIn:
        density, slopes, bends = self._kinds(misses)
        chance = np.exp(density - logsumexp(density, axis=0))
        slope = (chance * slopes).sum(axis=0)
        bend = (chance * (bends - (slopes - slope) ** 2)).sum(axis=0)
        whole = 1 / np.maximum(bend, 1 / (misses.variance + (_VAGUEST * self._usual) ** 2))
        variance = np.maximum(whole - misses.variance, self.blur**2)
        return StandIn(misses.late + slope * (variance + misses.variance), variance)


class Queues:
    """The waits in each direction of each pair. `noise` (m) is the least that can blur them."""

    def __init__(self, direction: Array, noise: float | None, robust: bool) -> None:
        self._least_blur, self._robust = noise or FLOOR, robust
        self._is_alone = np.bincount(direction)[direction] >= _FEWEST
        self.rows = groups(np.where(self._is_alone, direction, -1))
        self.waits: list[Waits] = []

    def learn(self, misses: Misses, frees_least: bool = False) -> Misses:
        """Fit the waits. If that also `frees_least` delay of each direction, the misses come back counted from there."""
        late, known = misses.late.copy(), self.waits or [None] * len(self.rows)
        self.waits = []
        for rows, before in zip(self.rows, known, strict=True):
            sample = misses.select(rows[:: len(rows) // _MOST_FITTED + 1])
            waits, least = self._likeliest(sample, before, frees_least and (self._is_alone[rows[0]] or not before))
            self.waits.append(waits)
            late[rows] -= least
        return misses._replace(late=late)

    def _likeliest(self, misses: Misses, before: Waits | None, frees_least: bool) -> tuple[Waits, float]:
        if before is None:
            low, middle = np.quantile(misses.late, [0.05, 0.6]).tolist()
            size = max(middle - low, self._least_blur)
            before, least = Waits(max(size / 3, self._least_blur), (size,), robust=self._robust), low * frees_least
        else:
            least = 0.0
        single = replace(before, means=(before.mean,), shares=(1.0,))
        if len(before.means) == 1:
            before = replace(before, means=(_FIRST_SHORTNESS * before.mean, before.mean), shares=(_FIRST_SHARE, 1 - _FIRST_SHARE))
        plain, mixed = (_fitted(first, least, misses, self._least_blur, frees_least) for first in (single, before))
        return (mixed if mixed.cost < plain.cost - _SIGNIFICANT_GAIN else plain)[1:]

    def stand_in(self, misses: Misses) -> StandIn:
        mean, variance = np.zeros((2, len(misses.late)))
        for rows, waits in zip(self.rows, self.waits, strict=True):
            mean[rows], variance[rows] = waits.stand_in(misses.select(rows))
        return StandIn(mean, variance)

    def each(self, name: str) -> Array:
        """For each link, a number that its `Waits` have."""
        values = np.zeros(len(self._is_alone))
        for rows, waits in zip(self.rows, self.waits, strict=True):
            values[rows] = getattr(waits, name)
        return values


class _Fitted(NamedTuple):
    cost: float
    waits: Waits
    least: float


def _fitted(first: Waits, least: float, misses: Misses, least_blur: float, frees_least: bool) -> _Fitted:
    """The likeliest waits of as many kinds as the `first` have, and the `least` delay from which they count."""
    sharpness, kinds = math.sqrt(first.blur**2 + np.median(misses.variance)), len(first.means)
    size = math.log(max(np.abs(misses.late).mean(), least_blur))

    def meaning(point: Array) -> tuple[Waits, float]:
        shift, blur, *rest = point.tolist()
        shares = (float(expit(rest[-1])), float(expit(-rest[-1]))) if kinds > 1 else (1.0,)
        waits = replace(first, blur=math.exp(blur), means=tuple(map(math.exp, rest[:kinds])), shares=shares)
        return waits, least + shift * sharpness

    def cost(point: Array) -> float:
        waits, start = meaning(point)
        return waits.cost(misses._replace(late=misses.late - start)) / len(misses.late)

    # A blur that is lost in what the links leave uncertain would never grow again from there.
    blur = max(first.blur, sharpness / 3)
    start = [0.0, math.log(blur), *np.log(first.means), *logit(first.shares[:-1])]
    sizes = (math.log(least_blur), size + _REACH)
    limits = [(None, None) if frees_least else (0.0, 0.0), sizes, *[(sizes[0] - 3, sizes[1])] * kinds]
    best = minimize(cost, start, method="L-BFGS-B", bounds=limits + [(-_REACH, _REACH)] * (kinds - 1), tol=1e-7)
    return _Fitted(float(best.fun) * len(misses.late), *meaning(best.x))
