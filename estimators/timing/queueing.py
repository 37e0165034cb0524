"""Fitting the clocks to links that wait in queues. The waits, and the wander that they hide, are learnt in turn."""

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.observations import Observations
from estimators.model.waits import Misses, Queues, StandIn
from estimators.timing.basis import Basis
from estimators.timing.curves import Wandering
from estimators.timing.equations import Equations, Solver
from estimators.timing.wander_search import likeliest_wander
from sim.log.base.progress import counting

# Each round learns the waits and takes some steps, each this share of the way, towards the stand-ins that they give.
_ROUNDS, _STEPS, _STEP_SHARE = 8, 4, 0.6
# The first rounds let each direction's least delay leap to where its waits begin.
_LEAPING_ROUNDS = 5
# The wander is fitted before these.
_WANDER_ROUNDS = (1, 2, 3, 5)


class QueuedFit:
    """`solver` has a stand-in for each link's wait. `sharpness` (m) is how well one that never waited would be known."""

    def __init__(self, data: Observations, assumed: Assumptions, wander: Diffusion | None, noise: float) -> None:
        """It starts from least squares, with this `wander` and this `noise` (m)."""
        self._data, self._tx_sigma = data, assumed.noise.transmit
        self.queues = Queues(data.direction, assumed.noise.receive, assumed.robust)
        self.wander, self.sharpness, links = wander, noise, len(data.gap)
        self._stand_in = StandIn(np.zeros(links), np.full(links, noise**2))
        self._ends = Solver(Equations(data, Basis(data)), noise, 0.0).reference_times_of_ends()
        self.solver = self._solved(wander)
        self._misses = self._left_out()
        for number in counting("fitting the waits", range(_ROUNDS)):
            if number in _WANDER_ROUNDS and wander and data.curved.any():
                self._follow_wander(assumed.fits_wander)
            self._settle(self.queues.learn(self._misses, frees_least=number < _LEAPING_ROUNDS))

    def _solved(self, wander: Diffusion | None) -> Solver:
        data = self._data
        curves = Wandering(data, wander, self.sharpness, self._ends) if wander and data.curved.any() else None
        equations = Equations(data, Basis(data, curves, wander))
        return Solver(equations, self.sharpness, self._tx_sigma, stand_in=self._stand_in)

    def _left_out(self) -> Misses:
        late, variance = self.solver.against_the_rest()
        return Misses(late + self._stand_in.mean, np.maximum(variance - self._stand_in.variance, 0.0))

    def _settle(self, misses: Misses) -> None:
        for _ in range(_STEPS):
            self._stand_in = self._stand_in.towards(self.queues.stand_in(misses), _STEP_SHARE)
            self.solver.take(self._stand_in, self.sharpness)
            misses = self._misses = self._left_out()
        self.sharpness = float(np.sqrt(np.median(self.queues.each("blur") ** 2 + misses.variance)))

    def _follow_wander(self, fits: bool) -> None:
        """Sharper links need denser knots, and may show a wander that was hidden."""
        if fits and self.wander:
            length = float(np.nanmax(self._data.span))
            self.wander = likeliest_wander(lambda own: self._solved(own).marginal_cost(), self.wander, self.sharpness, length)
        self.solver = self._solved(self.wander)
        self._misses = self._left_out()
