"""Fitting the clocks to links that wait in queues. The waits, and the wander that they hide, are learnt in turn."""

from functools import cache

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.observations import Observations
from estimators.model.waits import Misses, Queues, StandIn
from estimators.timing.basis import Basis
from estimators.timing.curves import Wandering
from estimators.timing.equations import Equations, Solver
from estimators.timing.wander_search import likeliest_wander
from sim.log.base.arrays import groups
from sim.log.base.display import counted
from sim.log.base.progress import counting

# Each round learns the waits and takes some steps towards the stand-ins that they give.
_MOST_ROUNDS, _STEPS = 16, 4
# The search ends with a round that changes the sharpness by less than this factor, and some more then polish the fit.
_SETTLED, _FEWEST_ROUNDS, _POLISHING_ROUNDS = 1.25, 3, 2
# Noise makes no link early by so many of its deviations.
_TOO_EARLY = 6.0
# Two directions' blurs differ if one is this multiple of the other, and more by so many deviations of the fit.
_UNEVEN_BLUR, _CLEAR = 1.5, 3.0
# The least of many delays is above the true least by no more than about the spread of so many of the least.
_LEAST_FEW = 10


class QueuedFit:
    """`solver` has a stand-in for each link's wait. `sharpness` (m) is how well one that never waited would be known."""

    def __init__(self, data: Observations, assumed: Assumptions, noise: float) -> None:
        """It starts from least squares with this `noise` (m), and seeks wander only then: runs of long waits look like it."""
        wander = Diffusion() if assumed.fits_wander else assumed.wander
        self._data, self._tx_sigma = data, assumed.noise.transmit
        self.queues = Queues(data.direction, data.heard, assumed.noise.receive, assumed.robust)
        self.wander, self.sharpness, links = wander, noise, len(data.gap)
        self._stand_in = StandIn(np.zeros(links), np.full(links, noise**2))
        self._ends = Solver(Equations(data, Basis(data)), noise, 0.0).reference_times_of_ends()
        self.solver = self._solved(wander)
        self._misses = self._left_out()
        for number in counting("fitting the waits", range(_MOST_ROUNDS)):
            if number and wander and data.curved.any():
                self._follow_wander(assumed.fits_wander)
            before = self.sharpness
            self._settle(self.queues.learn(self._misses, frees_least=True))
            if number >= _FEWEST_ROUNDS and 1 / _SETTLED < self.sharpness / before < _SETTLED:
                break
        for _ in range(_POLISHING_ROUNDS):
            self._settle(self.queues.learn(self._misses))
        self.notes = self._early_stamps(assumed) or self._soft_edges()

    def _solved(self, wander: Diffusion | None) -> Solver:
        data = self._data
        curves = Wandering(data, wander, self.sharpness, self._ends) if wander and data.curved.any() else None
        equations = Equations(data, Basis(data, curves, wander))
        return Solver(equations, self.sharpness, self._tx_sigma, stand_in=self._stand_in)

    def _left_out(self) -> Misses:
        late, variance = self.solver.against_the_rest()
        return Misses(
            late + self._stand_in.mean, np.maximum(variance - self._stand_in.variance, 0.0), np.ones(len(late))
        )

    def _settle(self, misses: Misses) -> None:
        for _ in range(_STEPS):
            self._stand_in = self._stand_in.towards(self.queues.stand_in(misses))
            self.solver.take(self._stand_in, self.sharpness)
            misses = self._misses = self._left_out()
        self.sharpness = float(np.sqrt(np.median(self.queues.blurs**2 + misses.variance)))

    def _follow_wander(self, fits: bool) -> None:
        """Sharper links need denser knots, and may show a wander that was hidden."""
        if fits and self.wander:
            length, cost = float(np.nanmax(self._data.span)), cache(lambda own: self._solved(own).marginal_cost())
            # Long waits can pass for one kind of wander, which then hides the others. So the search also starts afresh.
            found = (likeliest_wander(cost, first, self.sharpness / 3, length) for first in (Diffusion(), self.wander))
            self.wander = min(found, key=cost)
        self.solver = self._solved(self.wander)
        self._misses = self._left_out()

    def _early_stamps(self, assumed: Assumptions) -> list[str]:
        deviation = np.sqrt(self.queues.blurs**2 + self._misses.variance)
        if assumed.robust or not (count := np.count_nonzero(self._misses.late < -_TOO_EARLY * deviation)):
            return []
        return [
            f"the model does not fit: {counted(int(count), 'message')} came sooner than the least delay allows; set robust = true under [model]"
        ]

    def _soft_edges(self) -> list[str]:
        """Behind several queues few messages come near the least delay, which passes for noise about a longer one.

        That cancels only if it is alike both ways. Where it is not, the least delays that were seen are taken instead.
        """
        data, misses, blur, notes = self._data, self._misses, self.queues.blurs, []
        direction, shift = data.direction, np.zeros(len(blur))
        for rows in groups(data.pair):
            low, high = blur[rows].min(), blur[rows].max()
            if high > _UNEVEN_BLUR * low and high - low > _CLEAR * np.sqrt(np.median(misses.variance[rows])):
                for own in groups(direction[rows]):
                    shift[rows[own]] = misses.late[rows[own]].min()
                worst = rows[blur[rows] == high]
                doubt = np.ptp(np.sort(misses.late[worst])[:_LEAST_FEW]) / 2 / data.speed
                a, b = (data.names[ends[worst[0]]] for ends in (data.links.sender, data.links.receiver))
                notes.append(
                    f"few messages from {a} to {b} come near their least delay, so the offset between the two may be "
                    f"off by about {doubt:.2g} s more than its deviation says; a longer log would help"
                )
        if notes:
            self.solver.take(self._stand_in._replace(mean=self._stand_in.mean - shift), self.sharpness)
        return notes
