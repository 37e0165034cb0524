"""How well a layout fits, and how far its uncertainty must be widened."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from estimators.checks import strain
from estimators.checks.fit import LOOSE_SIGNIFICANCE, Misfit, Trouble, Verdict, assess
from estimators.checks.rounding import constant_rounding
from estimators.layout.geometry import ROUGH, SHARED, Geometry, Layout
from estimators.layout.placing import Placement
from estimators.model import link
from estimators.model.assumptions import Assumptions
from estimators.static.distrust import is_distrusted
from estimators.timing.fitting import Timing

# A robust fit has picked the right links if it set aside at most this share, and still has so many to spare.
_MOST_SET_ASIDE, _SPARE_LINKS = 0.35, 2
# Indoors about one link in five is obstructed, and seldom by more than a metre or two.
_OBSTRUCTED_SHARE, _LONG_OBSTRUCTION = 0.2, 1.5


def judge(timing: Timing, placement: Placement, assumed: Assumptions) -> Verdict:
    verdict = _by_residuals(timing, placement, assumed)
    factor = constant_rounding(timing.data.links, assumed, verdict.fit) / verdict.fit.widening**2
    if factor <= 1:
        return verdict
    fit = replace(verdict.fit, widening=verdict.fit.widening * math.sqrt(factor))
    return verdict._replace(fit=fit, variance=verdict.variance * factor)


def _by_residuals(timing: Timing, placement: Placement, assumed: Assumptions) -> Verdict:
    """A robust fit would forgive any error in the site, so what it sets aside must be routine or else is misfit."""
    geometry, layout = placement.geometry, placement.layout
    freedom = _freedom(geometry, layout)
    forgiving = assess(timing.residuals, Misfit(geometry.misfit(layout), freedom), assumed, by_paper=False)
    if not geometry.facts.robust:
        return forgiving
    soft, names = np.isfinite(geometry.slack), timing.data.names
    pairs = [(names[a], names[b]) for a, b in geometry.facts.pairs[soft].tolist()]
    biases, is_off = geometry.biases(layout)[soft], is_distrusted(placement)[soft]
    coped = bool(is_off.sum() <= min(_MOST_SET_ASIDE * len(is_off), freedom - _SPARE_LINKS))
    if is_off.any() and strain.is_routine(pairs, biases, is_off, assumed, coped):
        return forgiving

    strict = assess(timing.residuals, _gaussian_misfit(placement, freedom), assumed, by_paper=False)
    if not strict.trouble or strict.trouble.of_timing:
        return forgiving
    if not is_off.any():
        return strict
    verdict = forgiving if coped else strict
    strained = {pair: float(bias) for pair, bias, off in zip(pairs, biases, is_off, strict=True) if off}
    trouble = Trouble(strain.seen(strained), strain.mend(strained, assumed), of_timing=False)
    return verdict._replace(fit=replace(verdict.fit, good=False), trouble=trouble)


def _freedom(geometry: Geometry, layout: Layout) -> int:
    equations = len(geometry.quadratic.downhill) - geometry.quadratic.nullity + geometry.priors
    return equations - (geometry.width - geometry.factor(layout).nullity())


def _gaussian_misfit(placement: Placement, freedom: int) -> Misfit:
    """That of the model without its heavy tails. A shared delay keeps its long one, as it may never have been set."""
    geometry, layout = placement.geometry, placement.layout
    slack = np.where(np.isinf(geometry.slack), np.inf, geometry.facts.link_sigma)
    facts = replace(geometry.facts, robust=layout.delays[SHARED] > 0)
    plain = Geometry(geometry.quadratic, facts, layout.placed, slack, heavy=False)
    misfit = Misfit(plain.misfit(plain.settle(layout)), freedom)
    return misfit if misfit.passes(LOOSE_SIGNIFICANCE) else Misfit(plain.misfit(plain.fit(layout, ROUGH)), freedom)


def with_hidden_obstructions(placement: Placement) -> Placement:
    """The placement to read covariances off. What passes for a delay that all links share may be their obstructions.

    That takes as many obstructed links as there are to spare, so it matters only where links are few.
    """
    geometry, layout, facts = placement.geometry, placement.layout, placement.geometry.facts
    excess = link.ENDS * layout.delays[SHARED]
    if not (facts.robust and facts.link_sigma and excess > 0):
        return placement
    chance = bdtrc(max(_freedom(geometry, layout), 1) - 1, int(geometry.soft.sum()), _OBSTRUCTED_SHARE)
    variance = np.nan_to_num(chance) * math.exp(-excess / _LONG_OBSTRUCTION) * excess**2
    wider = Geometry(geometry.quadratic, facts, layout.placed, np.sqrt(geometry.slack**2 + variance), heavy=True)
    return replace(placement, geometry=wider)
