"""Stamps that are rounded more coarsely than their noise."""

import numpy as np
from scipy.special import chdtr

from estimators.checks.fit import POOR_WIDENING, SIGNIFICANCE, Fit
from estimators.model.assumptions import Assumptions
from sim.log.links import Links

# Rounding finer than a millimetre harms nobody. Beyond 1.7 standard deviations it adds a quarter to the variance.
HARMLESS_STEP, _COARSE_STEP = 1e-3, 1.7
# Rounding that varies from stamp to stamp has this variance, in squared steps.
_UNIFORM_VARIANCE = 1 / 12
# Residuals with less than this share of it show that the fit has taken the rest for a time of flight or an offset.
_MOST_SEEN = 0.5


def constant_rounding(links: Links, assumed: Assumptions, fit: Fit) -> float:
    """The factor on every variance if all of a link's stamps are rounded alike, and otherwise 1.

    Rounding averages out only where noise or skew sweeps the stamps across a tick. If neither does, a link's stamps
    say no more than one of them.
    """
    step = max(links.resolution, links.tick)
    if step * assumed.speed <= HARMLESS_STEP or not fit.rx_sigma or not fit.degrees_of_freedom:
        return 1.0
    rounding = _UNIFORM_VARIANCE * (step / fit.rx_sigma) ** 2
    seen = fit.chi_square / rounding
    if seen > _MOST_SEEN * fit.degrees_of_freedom or chdtr(fit.degrees_of_freedom, seen) > SIGNIFICANCE:
        return 1.0
    directions = np.unique(links.sender.astype(np.int64) * len(links.names) + links.receiver)
    factor = rounding * len(links) / len(directions)
    return factor if factor > POOR_WIDENING**2 else 1.0


def coarseness(links: Links, assumed: Assumptions, noise: float) -> list[str]:
    """A warning if the stamps have too few digits for their `noise` (m), or for the stated one."""
    step, noise = links.resolution, min(noise, assumed.noise.receive or np.inf)
    if step * assumed.speed <= max(HARMLESS_STEP, _COARSE_STEP * noise):
        return []
    return [
        f"the stamps are rounded to {step:.3g} s ({step * assumed.speed:.3g} m), which is coarser than their "
        "noise; if a spreadsheet saved them, export them again with all their digits"
    ]


def rounding_notes(links: Links, assumed: Assumptions, fit: Fit) -> list[str]:
    """`coarseness`, or a warning of `constant_rounding` to the counter's own tick."""
    notes = coarseness(links, assumed, (fit.rx_sigma or 0.0) * assumed.speed)
    if notes or constant_rounding(links, assumed, fit) == 1:
        return notes
    tick = max(links.resolution, links.tick)
    return [
        f"the stamps are rounded to a tick of {tick:.3g} s ({tick * assumed.speed:.3g} m), and the same way every "
        "time, so that more messages do not help; use a finer counter, or clocks that drift past each other"
    ]
