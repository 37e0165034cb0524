"""Queueing: a link is late by a wait that is never negative, so the least delays say the most.

The fits stay Gaussian, by expectation propagation (Minka, 2001). Each link gets a `StandIn`: the Gaussian error that,
beside all that the other links say, moves and narrows the fit as its real one would. A link that hardly waited then
gets nearly the weight of an exact one, and one that waited long next to none.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import erfcx, expit, log_ndtr, logit

from estimators.model.noise_level import FLOOR
from sim.utilities.arrays import Array, groups

# Directions with fewer links than this share one distribution, or than the second number among so many directions.
_FEWEST, _FEWEST_AMONG_MANY, _MANY = 30, 500, 8
# More links than this would add only to the cost of fitting one.
_MOST_FITTED = 4000
# It takes so many spare links to say anything of the waits.
FEWEST_FOR_WAITS = 10
# A second kind of wait must lower the cost by this much, which chance does about once in a thousand.
_SIGNIFICANT_GAIN = 14.0
# It is first tried as this share of the links, this much shorter than the usual wait.
_FIRST_SHARE, _FIRST_SHORTNESS = 0.3, 0.03
# The sizes are sought within so many e-foldings of the residuals' own, and a share's log-odds within as many of 0.
_REACH = 14.0
# A wait that is so many e-foldings shorter than the blur is as good as none.
_BELOW_THE_BLUR = 3.0
# A robust model expects this share of stamps to be wild, and off by some multiple of the usual wait.
_WILD_SHARE, _WILD_WIDTH = 0.01, 10.0
# So many standard deviations above the least delay, the noise no longer matters.
_FAR_ABOVE = 25.0
# While the least delay still leaps, the blur falls by at most this factor at a time, or a fit would lose its way.
_MOST_SHARPENING = 4.0
# All stand-ins move at once, so that they would overshoot with more than this share of a step.
_STEP = 0.6
# A load that changes is sought over so many links on either side, none of which counts beyond this quantile.
_NEIGHBOURS, _LONGEST_COUNTED = (4, 16, 64), 0.95


class Lateness(NamedTuple):
    """How late each link is against all the others (m), and the variance of what these predict.

    `load` is the factor on the waits at that time.
    """

    late: Array
    variance: Array
    load: Array

    def select(self, rows: Array) -> "Lateness":
        return Lateness(*(column[rows] for column in self))


class StandIn(NamedTuple):
    """The mean and the variance of a Gaussian error for each link."""

    mean: Array
    variance: Array

    def towards(self, other: "StandIn") -> "StandIn":
        own, new = (1 - _STEP) / self.variance, _STEP / other.variance
        return StandIn((own * self.mean + new * other.mean) / (own + new), 1 / (own + new))


class _Kinds(NamedTuple):
    """Each residual's log-`density`, and for each kind of wait the `chance` that it was one.

    Then the derivatives of each kind's log-density: by the residual, minus that twice, and by the logarithm of its
    mean.
    """

    density: Array
    chance: Array
    slope: Array
    bend: Array
    by_mean: Array


@dataclass(frozen=True)
class Waits:
    """A mixture of exponential waits with these `means` (m) and `shares`, plus Gaussian noise that `blurs` the least.

    One kind describes a single queue. A second takes in the messages that find it empty, or a long tail. With a
    `wild_width`, a few links are off either way by about that much.
    """

    blur: float
    means: tuple[float, ...]
    shares: tuple[float, ...] = (1.0,)
    wild_width: float = 0.0

    @property
    def mean(self) -> float:
        return float(np.dot(self.shares, self.means))

    @property
    def variance(self) -> float:
        return float(self.blur**2 + 2 * np.dot(self.shares, np.square(self.means)) - self.mean**2)

    @property
    def usual(self) -> float:
        """A size that rare long waits hardly change."""
        return math.exp(np.dot(self.shares, np.log(np.add(self.means, self.blur))))

    def _kinds(self, residuals: Lateness) -> _Kinds:
        late, means = residuals.late, np.outer(self.means, residuals.load)
        spread = np.sqrt(self.blur**2 + residuals.variance)
        edge = late / spread - spread / means
        tail = erfcx(-edge.clip(max=_FAR_ABOVE) / math.sqrt(2)) / 2
        # Two forms of one density, each of which overflows on the other side.
        below = np.log(tail) - (late / spread) ** 2 / 2
        above = log_ndtr(edge) + (spread / means) ** 2 / 2 - late / means
        density = np.where(edge < 0, below, above) + np.log(np.array(self.shares)[:, None] / means)
        whole = np.logaddexp.reduce(density)
        if width := self.wild_width:
            whole = np.logaddexp(whole, np.log(_WILD_SHARE * width / (math.pi * (width**2 + late**2))))
        hazard = 1 / (math.sqrt(2 * math.pi) * tail)
        slope, bend = hazard / spread - 1 / means, (hazard * (edge + hazard)).clip(0, 1) / spread**2
        return _Kinds(whole, np.exp(density - whole), slope, bend, (edge + hazard) * spread / means - 1)

    def cost(self, residuals: Lateness) -> tuple[float, Array]:
        """Twice the negative log-likelihood, and its derivatives: by the least delay, by the logarithms of the blur and
        the means, and by the log-odds of a first kind among two.
        """
        density, chance, slopes, bends, by_mean = self._kinds(residuals)
        by_blur = self.blur**2 * (chance * (slopes**2 - bends)).sum()
        by_odds = chance[0].sum() - self.shares[0] * chance.sum()
        gradient = [-(chance * slopes).sum(), by_blur, *(chance * by_mean).sum(axis=1), *[by_odds] * (len(chance) - 1)]
        return -2 * float(density.sum()), -2 * np.array(gradient)

    def stand_in(self, residuals: Lateness) -> StandIn:
        _, chance, slopes, bends, _ = self._kinds(residuals)
        slope = (chance * slopes).sum(axis=0)
        bend = (chance * (bends - slopes**2)).sum(axis=0) + slope**2
        # Were a stand-in any vaguer than its kind of wait, its mean would lie far from any real error.
        vaguest = np.dot(self.means, chance) * residuals.load + (1 - chance.sum(axis=0)) * self.wild_width
        whole = 1 / np.maximum(bend, 1 / (residuals.variance + self.blur**2 + vaguest**2))
        variance = np.maximum(whole - residuals.variance, self.blur**2)
        return StandIn(residuals.late + slope * (variance + residuals.variance), variance)


class Queues:
    """The waits in each direction of each pair. `noise` (m) is the least that can blur them."""

    def __init__(self, direction: Array, time: Array, noise: float | None, robust: bool) -> None:
        self._least_blur, self._robust = noise or FLOOR, robust
        counts = np.bincount(direction)
        is_alone = counts[direction] >= (_FEWEST_AMONG_MANY if np.count_nonzero(counts) > _MANY else _FEWEST)
        order = np.lexsort((time, direction))
        self.rows = [order[own] for own in groups(np.where(is_alone, direction, -1)[order])]
        self._load = np.ones(len(direction))
        self.waits: list[Waits] = []

    def learn(self, residuals: Lateness, frees_least: bool = False) -> Lateness:
        """Fit the waits. With `frees_least`, each least delay is fitted too, and the residuals then count from it."""
        self._load = np.ones(len(self._load))
        for rows in self.rows if self.waits else ():
            self._load[rows] = _load(residuals.late[rows], residuals.variance[rows])
        residuals, late, found = residuals._replace(load=self._load), residuals.late.copy(), []
        for number, rows in enumerate(self.rows):
            sample = residuals.select(rows[:: len(rows) // _MOST_FITTED + 1])
            before, least = (self.waits[number], 0.0) if self.waits else self._guess(sample.late)
            waits, least = self._likeliest(sample, before, least * frees_least, frees_least)
            found.append(waits)
            late[rows] -= least
        self.waits = found
        return residuals._replace(late=late)

    def _guess(self, late: Array) -> tuple[Waits, float]:
        low, middle = np.quantile(late, [0.05, 0.6]).tolist()
        size = max(middle - low, self._least_blur)
        return Waits(max(float(late.std()), self._least_blur), (size,)), low

    def _likeliest(self, residuals: Lateness, before: Waits, least: float, frees_least: bool) -> tuple[Waits, float]:
        before = replace(before, wild_width=self._robust * _WILD_WIDTH * (before.blur + before.usual))
        single = replace(before, means=(before.mean,), shares=(1.0,))
        means = (_FIRST_SHORTNESS * before.usual, before.mean)
        starts = [
            replace(before, means=means, shares=(_FIRST_SHARE, 1 - _FIRST_SHARE)),
            *[before] * (len(before.means) > 1),
        ]
        sharpness = math.sqrt(before.blur**2 + np.median(residuals.variance))
        least_blur = max(self._least_blur, frees_least * sharpness / _MOST_SHARPENING)
        plain, *others = (_fitted(first, least, residuals, least_blur, frees_least) for first in (single, *starts))
        mixed = min(others, key=lambda own: own.cost)
        return (mixed if mixed.cost < plain.cost - _SIGNIFICANT_GAIN else plain)[1:]

    def stand_in(self, residuals: Lateness) -> StandIn:
        mean, variance = np.zeros((2, len(residuals.late)))
        for rows, waits in zip(self.rows, self.waits, strict=True):
            mean[rows], variance[rows] = waits.stand_in(residuals._replace(load=self._load).select(rows))
        return StandIn(mean, variance)

    def cost(self, residuals: Lateness) -> float:
        loaded = residuals._replace(load=self._load)
        return sum(waits.cost(loaded.select(rows))[0] for rows, waits in zip(self.rows, self.waits, strict=True))

    @property
    def blurs(self) -> Array:
        """That of each link."""
        return self._for_each_link([waits.blur for waits in self.waits])

    @property
    def means(self) -> Array:
        """Each link's expected wait, at the load of its time."""
        return np.asarray(self._for_each_link([waits.mean for waits in self.waits]) * self._load)

    @property
    def variances(self) -> Array:
        return self._for_each_link([waits.variance for waits in self.waits])

    def _for_each_link(self, values: list[float]) -> Array:
        each = np.zeros(len(self._load))
        for rows, value in zip(self.rows, values, strict=True):
            each[rows] = value
        return each


def _load(late: Array, variance: Array) -> Array:
    """The mean wait of each link's neighbours over that of all, if that foretells its own clearly better."""
    waits = late.clip(0, max(np.quantile(late, _LONGEST_COUNTED), 0)) + np.sqrt(np.median(variance)) + FLOOR
    loads, waits = [np.ones(len(late))], waits / waits.mean()
    for side in _NEIGHBOURS:
        window = np.r_[np.ones(side), 0, np.ones(side)]
        loads.append(scipy.ndimage.convolve1d(waits, window / window.sum(), mode="mirror"))
    costs = [
        2 * np.sum(np.log(load) + waits / load) + _SIGNIFICANT_GAIN * bool(tried) for tried, load in enumerate(loads)
    ]
    return loads[int(np.argmin(costs))]


class _Fitted(NamedTuple):
    cost: float
    waits: Waits
    least: float


def _fitted(first: Waits, least: float, residuals: Lateness, least_blur: float, frees_least: bool) -> _Fitted:
    """The likeliest waits of as many kinds as the `first` have, and the `least` delay from which they count."""
    sharpness, kinds = math.sqrt(first.blur**2 + np.median(residuals.variance)), len(first.means)
    size = math.log(max(np.abs(residuals.late).mean(), least_blur))

    def meaning(point: Array) -> tuple[Waits, float]:
        shift, blur, *rest = point.tolist()
        shares = (float(expit(rest[-1])), float(expit(-rest[-1]))) if kinds > 1 else (1.0,)
        waits = replace(first, blur=math.exp(blur), means=tuple(map(math.exp, rest[:kinds])), shares=shares)
        return waits, least + shift * sharpness

    def cost(point: Array) -> tuple[float, Array]:
        waits, start = meaning(point)
        value, gradient = waits.cost(residuals._replace(late=residuals.late - start))
        gradient[0] *= sharpness
        return value / len(residuals.late), gradient / len(residuals.late)

    # A blur that is lost in what the links leave uncertain would never grow again, nor a wait that is lost in it.
    blur = max(first.blur, sharpness / 3)
    start = [0.0, math.log(blur), *np.log(np.maximum(first.means, blur)), *logit(first.shares[:-1])]
    sizes = (math.log(least_blur), size + _REACH)
    limits = [(None, None) if frees_least else (0.0, 0.0), sizes, *[(sizes[0] - _BELOW_THE_BLUR, sizes[1])] * kinds]
    best = scipy.optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=limits + [(-_REACH, _REACH)] * (kinds - 1), tol=1e-7
    )
    return _Fitted(float(best.fun) * len(residuals.late), *meaning(best.x))
