"""Fitting the clocks to links that wait in queues. The waits, and the wander that they hide, are learnt in turn."""

import math
from copy import copy
from functools import cache

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.observations import Observations
from estimators.model.waits import Lateness, Queues, StandIn
from estimators.timing import floors
from estimators.timing.basis import Basis
from estimators.timing.curves import Wandering
from estimators.timing.equations import Equations, Solver
from estimators.timing.wander_search import at_least, likeliest_wander
from sim.utilities.progress import counting

# Each round learns the waits and takes some steps towards the stand-ins that they give.
_MOST_ROUNDS, _STEPS = 24, 4
# A round is idle if it lowers the cost by less than this, or than this for each link.
_LEAST_GAIN, _LEAST_GAIN_PER_LINK = 2.0, 1e-3
# Stand-ins hold only near the present fit, so no variance of the wander may grow by more than this in a round. Each
# idle round takes the next factor, and the last only polishes the fit.
_MOST_GROWTH = (1e4, 50.0, 0.0)
# A wander is sought from where it bends a clock by this share of the sharpness.
_FAINT = 1 / 3


def fit_queued(data: Observations, assumed: Assumptions, noise: float) -> "QueuedFit":
    """From least squares with this `noise` (m). The round is kept that best foretells each link from the rest."""
    best, least_gain = QueuedFit(data, assumed, noise), max(_LEAST_GAIN, _LEAST_GAIN_PER_LINK * len(data.gap))
    idle_rounds = 0
    for number in counting("fitting the waits", range(_MOST_ROUNDS)):
        # Runs of long waits look like wander, so that is sought only after them.
        growth = _MOST_GROWTH[idle_rounds]
        fit = best.next_round(growth if assumed.fits_wander and number else 0.0, polishes=not growth)
        idle_rounds = 0 if fit.cost < best.cost - least_gain else idle_rounds + 1
        best = min(best, fit, key=lambda own: own.cost)
        if idle_rounds == len(_MOST_GROWTH):
            break
    return best.next_round(polishes=True, closely=True)


class QueuedFit:
    """`solver` has a stand-in for each link's wait. `sharpness` (m) is how well one that never waited is foretold."""

    solver: Solver

    def __init__(self, data: Observations, assumed: Assumptions, noise: float) -> None:
        self._data, self._tx_sigma, self._robust = data, assumed.noise.transmit, assumed.robust
        self.queues = Queues(data.direction, data.heard, assumed.noise.receive, assumed.robust)
        self.wander = Diffusion() if assumed.fits_wander else assumed.wander
        self.sharpness, self.cost = noise, math.inf
        self._stand_in = StandIn(np.zeros(len(data.gap)), np.full(len(data.gap), noise**2))
        self._ends = Solver(Equations(data, Basis(data)), noise, 0.0).reference_times_of_ends()

    def next_round(self, growth: float = 0.0, polishes: bool = False, closely: bool = False) -> "QueuedFit":
        """With a `growth`, the wander is fitted. Unless it only `polishes`, each least delay may leap to its waits."""
        fit = copy(self)
        fit.queues = copy(self.queues)
        if growth and self._data.curved.any():
            fit.wander = self._likeliest_wander(growth)
        fit.solver = fit._solved(fit.wander, closely)
        fit._settle(fit.queues.learn(fit._left_out(), frees_least=not polishes))
        return fit

    def _solved(self, wander: Diffusion | None, closely: bool = False) -> Solver:
        data = self._data
        curves = Wandering(data, wander, self.sharpness, self._ends, closely) if wander and data.curved.any() else None
        equations = Equations(data, Basis(data, curves, wander))
        return Solver(equations, self.sharpness, self._tx_sigma, stand_in=self._stand_in)

    def _left_out(self) -> Lateness:
        late, variance = self.solver.against_the_rest()
        return Lateness(
            late + self._stand_in.mean, np.maximum(variance - self._stand_in.variance, 0.0), np.ones(len(late))
        )

    def _settle(self, residuals: Lateness) -> None:
        for _ in range(_STEPS):
            self._stand_in = self._stand_in.towards(self.queues.stand_in(residuals))
            self.solver.take(self._stand_in, self.sharpness)
            residuals = self._residuals = self._left_out()
        self.sharpness = float(np.sqrt(np.median(self.queues.blurs**2 + residuals.variance)))
        self.cost = self.queues.cost(residuals)

    def _likeliest_wander(self, growth: float) -> Diffusion:
        """One kind of wander can hide the others, so the search also starts afresh."""
        length, now, faint = float(np.nanmax(self._data.span)), self.wander or Diffusion(), _FAINT * self.sharpness
        most = at_least(now, faint, length)

        @cache
        def cost(own: Diffusion) -> float:
            factors = (own.phase / most.phase, own.rate / most.rate, (own.ageing / most.ageing) ** 2)
            return self._solved(own).marginal_cost() if max(factors) <= growth else math.inf

        return min((likeliest_wander(cost, first, faint, length) for first in (Diffusion(), now)), key=cost)

    def finish(self) -> list[str]:
        """Mend what the waits' distribution cannot describe, and return warnings of it."""
        data, residuals = self._data, self._residuals
        if notes := floors.moving(data, residuals) or (
            [] if self._robust else floors.undercut(residuals, self.queues.blurs)
        ):
            return notes
        shift, notes = floors.soft(data, residuals, self.queues)
        if notes:
            self.solver.take(self._stand_in._replace(mean=self._stand_in.mean - shift), self.sharpness)
        return notes
