"""Goodness of fit, and how much the residuals widen the uncertainty."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from estimators.model.assumptions import Assumptions
from estimators.model.noise_level import FLOOR, Level
from estimators.model.observations import Observations
from sim.utilities.arrays import Array

# A correct model fails each test this often.
SIGNIFICANCE = 1e-4
# Where links may be biased, a site's error stands out by far less, so that test takes more false alarms.
LOOSE_SIGNIFICANCE = 8e-3
# A long log shows a few per cent of excess beyond doubt, so only a widening from here on is worth a warning.
POOR_WIDENING = 1.25
# Successive residuals count as correlated from here on, if that is also so many standard deviations above chance.
_LEAST_CORRELATION, _CORRELATION_DEVIATIONS = 0.4, 4.0
# Keeps the factor finite for residuals that never change.
_MOST_CORRELATION = 0.9999
# The region whose coverage stays right when the noise is estimated from few degrees of freedom.
_REGION = 0.95

MISFIT = "the model does not fit"
NO_SPARE_STAMPS = "the log has no stamps to spare for estimating their noise; state rx_sigma to get uncertainties"


@dataclass(frozen=True)
class Fit:
    """How well the model explains the log.

    `p_value` is the chance of residuals so large under the model, for the worse of two tests: the stamps
    against the clocks, and the ranges against the geometry. `rx_sigma` (s) is the noise that was used, and
    `widening` the factor by which every standard deviation was raised for misfit.
    """

    chi_square: float
    degrees_of_freedom: int
    p_value: float | None
    rx_sigma: float | None
    widening: float
    good: bool


class Misfit(NamedTuple):
    """A cost in units of the noise's variance, and its degrees of freedom."""

    cost: float
    freedom: int

    def ratio(self) -> float:
        """The variance that the residuals show, over that of the noise."""
        return max(self.cost, 0.0) / self.freedom if self.freedom > 0 else 0.0

    def chance(self) -> float | None:
        """That noise alone would cost so much; None if there is nothing to test."""
        return float(chdtrc(self.freedom, max(self.cost, 0.0))) if self.freedom > 0 else None

    def passes(self, significance: float = SIGNIFICANCE) -> bool:
        return not _fails(self.chance(), significance)


class Residuals(NamedTuple):
    """What the stamps leave once the clocks are fitted: their misfit at a noise `level`, and their `persistence`.

    The noise is `uneven` if it differs between links.
    """

    misfit: Misfit
    level: Level
    persistence: float = 1.0
    uneven: bool = False


class Trouble(NamedTuple):
    """What was seen in the timing or in the geometry, and what to change if no likelier cause is found."""

    seen: str
    mend: str
    of_timing: bool


class Verdict(NamedTuple):
    """`variance` is the factor for every covariance."""

    fit: Fit
    variance: float
    trouble: Trouble | None = None

    def warnings(self, cause: str | None = None) -> tuple[str, ...]:
        if self.trouble is None:
            return (NO_SPARE_STAMPS,) * math.isnan(self.variance)
        widened = f", so uncertainties are widened {self.fit.widening:.3g} times" * (self.fit.widening > 1)
        return (f"{MISFIT}: {self.trouble.seen}{widened}; {cause or self.trouble.mend}",)


def persistence(data: Observations, residual: Array) -> float:
    """By how much the correlation of each link's successive residuals multiplies the variance of a mean."""
    direction = data.direction
    order = np.lexsort((data.heard, direction))
    follows = direction[order][1:] == direction[order][:-1]
    before, after = residual[order][:-1][follows], residual[order][1:][follows]
    power = float(before @ before + after @ after) / 2
    if power <= len(before) * FLOOR**2:
        return 1.0
    correlation = min(float(before @ after) / power, _MOST_CORRELATION)
    if correlation < max(_LEAST_CORRELATION, _CORRELATION_DEVIATIONS / math.sqrt(len(before))):
        return 1.0
    # At worst, all of a link's stamps say no more than one of them.
    mean_length = len(order) / (len(order) - len(before))
    return min((1 + correlation) / (1 - correlation), mean_length)


def assess(residuals: Residuals, geometry: Misfit, assumed: Assumptions, by_paper: bool) -> Verdict:
    """Test the stamps against the clocks and the ranges against the `geometry`, and widen for whichever fails."""
    timing, (sigma, stated), persists, uneven = residuals
    total = Misfit(max(timing.cost, 0.0) + max(geometry.cost, 0.0), timing.freedom + max(geometry.freedom, 0))
    if not (stated or total.freedom):
        return Verdict(Fit(total.cost, 0, None, None, 1.0, True), math.nan)

    # `scale` is the noise's variance in units of sigma². A noise that was estimated takes in the geometry too.
    if stated:
        scale, timing_chance, geometry_chance = 1.0, timing.chance(), geometry.chance()
        timing_fails = _fails(timing_chance) or (uneven and persists > 1)
    else:
        least = (FLOOR / sigma) ** 2
        scale, timing_chance, geometry_chance = max(total.ratio(), least), None, _chance_beside(geometry, timing, least)
        # The size of the residuals set the noise, so only their pattern is left to test.
        timing_fails = persists > 1

    variance = scale
    if timing_fails:
        variance = max(timing.ratio(), scale) * persists
    if _fails(geometry_chance, LOOSE_SIGNIFICANCE if assumed.link_sigma else SIGNIFICANCE):
        variance = max(variance, geometry.ratio())
    widening = math.sqrt(variance / scale)

    p_value = min((chance for chance in (timing_chance, geometry_chance) if chance is not None), default=None)
    rx_sigma = sigma * math.sqrt(scale) / assumed.speed
    fit = Fit(total.cost / scale, total.freedom, p_value, rx_sigma, widening, good=widening < POOR_WIDENING)
    if not stated:
        variance *= for_few(total.freedom, assumed.space or 2)
    if fit.good:
        return Verdict(fit, variance)
    words = _timing_trouble(residuals, assumed, by_paper) if timing_fails else _geometry_trouble(geometry, scale)
    return Verdict(fit, variance, Trouble(*words, timing_fails))


def for_few(freedom: float, space: int) -> float:
    """The factor on an estimated variance that turns a Gaussian's region into that of Student's distribution."""
    return float(space * fdtri(space, freedom, _REGION) / chdtri(space, 1 - _REGION))


def _fails(chance: float | None, significance: float = SIGNIFICANCE) -> bool:
    return chance is not None and not chance >= significance


def _chance_beside(geometry: Misfit, timing: Misfit, least_ratio: float) -> float | None:
    """Fisher's F test of the ranges against the noise that the stamps show."""
    if geometry.freedom <= 0 or timing.freedom <= 0:
        return None
    return float(fdtrc(geometry.freedom, timing.freedom, geometry.ratio() / max(timing.ratio(), least_ratio)))


def _geometry_trouble(geometry: Misfit, scale: float) -> tuple[str, str]:
    """What was seen, and what to change."""
    return (
        f"the ranges disagree with the positions by {math.sqrt(geometry.ratio() / scale):.3g} times their noise",
        "check the anchors' coordinates and the speed, or allow for antenna delays and NLOS links "
        "with method 'ml' and delay_sigma, link_sigma or robust under [model]",
    )


def _timing_trouble(residuals: Residuals, assumed: Assumptions, by_paper: bool) -> tuple[str, str]:
    metres = residuals.level.sigma * math.sqrt(residuals.misfit.ratio())
    seen = f"stamps lie {metres / assumed.speed:.3g} s ({metres:.3g} m) from the fitted clocks"
    persistent = residuals.persistence > 1
    if by_paper and assumed.wanders:
        return seen, "this method takes each skew to be constant; use method 'ml', which allows for their wander"
    if persistent and not assumed.wanders:
        return seen, (
            "the clocks wander or a node moves: use method 'ml' with wander = \"fit\" under [model] "
            '(radio = "dw1000" sets it), a shorter log, or tickloc track'
        )
    if persistent and assumed.queueing:
        return seen, "the waits come in long runs, or a route changed or a clock was stepped (split the log there)"
    if persistent:
        return (
            seen,
            "a node may move (use tickloc track), or a clock may have been stepped or restarted (split the log)",
        )
    robust = "" if assumed.robust and not by_paper else ", or use method 'ml' with robust = true under [model]"
    return seen, f"the noise may be more than rx_sigma; check that, tick_rate and counter_bits under [stamps]{robust}"
