"""Goodness of fit, and how much the residuals widen the uncertainty."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from estimators.model.covariance import FLOOR
from estimators.model.observations import Observations
from sim.log.base.arrays import Array
from sim.log.site import Site

# A correct model fails each test this often.
_SIGNIFICANCE = 1e-4

# A cost in units of variance, and its degrees of freedom.
Part = tuple[float, int]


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


def persistence(data: Observations, residual: Array) -> float:
    """By how much the correlation of each link's successive residuals multiplies the variance of a mean."""
    direction = 2 * data.pair + (data.links.sender > data.links.receiver)
    order = np.lexsort((data.heard, direction))
    follows = direction[order][1:] == direction[order][:-1]
    before, after = residual[order][:-1][follows], residual[order][1:][follows]
    power = float(before @ before + after @ after) / 2
    if power <= len(before) * FLOOR**2:
        return 1.0
    correlation = min(float(before @ after) / power, 0.9999)
    if correlation < max(0.4, 4 / math.sqrt(len(before))):
        return 1.0
    return min((1 + correlation) / (1 - correlation), len(order) / (len(order) - len(before)))


def passes(part: Part) -> bool:
    return part[1] <= 0 or bool(chdtrc(part[1], max(part[0], 0.0)) > _SIGNIFICANCE)


def assess(
    timing: Part, geometry: Part, sigma: float, stated: bool, persists: float, site: Site, simple: bool
) -> tuple[Fit, float, list[str]]:
    """The fit, the factor for every covariance, and warnings. `simple` means that the paper's model was used."""
    cost, freedom = max(timing[0], 0.0) + max(geometry[0], 0.0), timing[1] + max(geometry[1], 0)
    if not stated and not freedom:
        note = "the log has no stamps to spare for estimating their noise; state rx_sigma to get uncertainties"
        return Fit(cost, 0, None, None, 1.0, True), math.nan, [note]
    ratios = [max(part[0], 0.0) / part[1] if part[1] > 0 else 0.0 for part in (timing, geometry)]
    if stated:
        scale = 1.0
        chances = [
            float(chdtrc(f, r * f)) if f > 0 else None for r, (_, f) in zip(ratios, (timing, geometry), strict=True)
        ]
    else:
        lowest = (FLOOR / sigma) ** 2
        scale = max(cost / freedom, lowest)
        both = timing[1] > 0 and geometry[1] > 0
        chances = [None, float(fdtrc(geometry[1], timing[1], ratios[1] / max(ratios[0], lowest))) if both else None]
    bad_timing, bad_geometry = (chance is not None and chance < _SIGNIFICANCE for chance in chances)
    bad_timing |= persists > 1 and not stated
    variance = max(scale, max(ratios[0], scale) * persists * bad_timing, ratios[1] * bad_geometry)
    widening = math.sqrt(variance / scale)
    # A long log shows a few per cent of excess beyond doubt, which is not worth a warning.
    good = widening < 1.25
    notes = []
    if not good:
        metres = sigma * math.sqrt(ratios[0])
        if bad_timing:
            seen = f"stamps lie {metres / site.speed:.3g} s ({metres:.3g} m) from the fitted clocks"
            mend = _timing_mend(site, persists > 1, simple)
        else:
            seen = f"the ranges disagree with the positions by {math.sqrt(ratios[1] / scale):.3g} times their noise"
            mend = (
                "check the anchors' coordinates and the speed, or allow for antenna delays and obstructed links "
                "with method 'ml' and delay_sigma, link_sigma or robust under [model]"
            )
        notes.append(f"the model does not fit: {seen}, so uncertainties are widened {widening:.3g} times; {mend}")
    p_value = min((chance for chance in chances if chance is not None), default=None)
    return Fit(cost / scale, freedom, p_value, sigma * math.sqrt(scale) / site.speed, widening, good), variance, notes


def _timing_mend(site: Site, persistent: bool, simple: bool) -> str:
    if simple and site.model.wander != "none":
        return "this method takes the clocks to be straight; use method 'ml', which allows for their wander"
    if persistent and site.model.wander == "none":
        return (
            "the clocks wander or a node moves: use method 'ml' with wander = \"fit\" under [model] "
            '(radio = "dw1000" sets it), a shorter log, or tickloc track'
        )
    if persistent:
        return "a node may move (use tickloc track), or a clock may have been stepped or restarted (split the log)"
    robust = "" if site.model.robust and not simple else ", or use method 'ml' with robust = true under [model]"
    return f"check rx_sigma, tick_rate and counter_bits under [stamps]{robust}"
