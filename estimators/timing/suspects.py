"""The likely cause of stamps that fit no clocks: each pattern that one would leave is let into the fit, and tried."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimators.checks.screening import strays
from estimators.model import link
from estimators.model.assumptions import Assumptions
from estimators.numerics.algebra import Matrix, rows_matrix
from estimators.timing.equations import LEFT_OUT
from estimators.timing.fitting import Timing
from sim.utilities.arrays import Array

# A pattern may bend at so many times, if each link has so many messages between two of them.
_MOST_BENDS, _LEAST_BETWEEN = 8, 2
# Only so many nodes and pairs are suspected: those with the largest residuals.
_MOST_SUSPECTS = 4
# A cause must take away this share of the misfit. Where the misfit set the noise, it is at least the second share.
_LEAST_SHARE, _LEAST_MISFIT = 0.6, 0.4


class Suspect(NamedTuple):
    cost: float
    words: str
    moves: bool = False


def likely_pattern(timing: Timing, assumed: Assumptions) -> Suspect | None:
    """None if no single pattern explains the misfit."""
    trials = _Trials(timing, assumed)
    suspects = [*trials.motions(), *trials.obstructions(), *trials.wander()]
    best = min(suspects, default=None)
    if best and trials.explains(trials.cost, best.cost) and trials.cost - best.cost > trials.price:
        return best
    if trials.stray.any() and not assumed.robust and trials.explains(trials.whole_cost, trials.cost):
        return Suspect(trials.cost, f"{trials.stray.sum()} stamps are outliers: set robust = true under [model]")
    return None


class _Trials:
    """`whole_cost` is that of the plain fit to all the stamps, and `cost` that without the `stray` ones."""

    def __init__(self, timing: Timing, assumed: Assumptions) -> None:
        self._data, self._assumed, self._solver = timing.data, assumed, copy.copy(timing.solver)
        self._freedom, self._stated = timing.residuals.misfit.freedom, timing.residuals.level.stated
        self._solver.unevenness, self.stray = 1.0, strays(timing.data)
        self.whole_cost = self._solver.refit(timing.sigma)
        self.cost = self._solver.refit(timing.sigma, np.where(self.stray, LEFT_OUT, 1.0))
        # What each further unknown adds to a suspect's cost, as in Schwarz's criterion.
        self.price = math.log(len(self.stray))

        residual = self._solver.covariance.centred(self._solver.residual)
        self._squares = np.bincount(self._data.pair, ~self.stray * residual**2)
        usual_count = np.median(np.bincount(self._data.direction)[self._data.direction])
        self._bends = int(np.clip(usual_count // _LEAST_BETWEEN, 1, _MOST_BENDS))
        time = timing.reference_times()
        self._progress = (time - time.min()) / (np.ptp(time) or 1.0) * self._bends

    def explains(self, before: float, after: float) -> bool:
        misfit = before - self._freedom if self._stated else _LEAST_MISFIT * before
        return before - after > _LEAST_SHARE * misfit > 0

    def _curves(self, owner: Array) -> Matrix:
        """A broken line from zero for each `owner`, on its rows. Rows with the owner -1 have none."""
        piece = np.minimum(self._progress.astype(int), self._bends - 1)
        columns = (owner * self._bends + piece)[:, None] + np.array([-1, 0])
        columns[piece == 0, 0] = columns[owner < 0] = -1
        values = np.column_stack((piece + 1 - self._progress, self._progress - piece))
        return rows_matrix(columns, values, (owner.max() + 1) * self._bends, dense=False)

    def _cost(self, pattern: Matrix, unknowns: int) -> float:
        left = max(self.cost - self._solver.gain(pattern), 0.0)
        return left + unknowns * self.price * max(left / max(self._freedom - unknowns, 1), float(self._stated))

    def _cost_of_flights(self, pairs: Array) -> float:
        owner = np.where(pairs, pairs.cumsum() - 1, -1)[self._data.pair]
        return self._cost(self._curves(owner), int(pairs.sum()) * self._bends)

    def motions(self) -> Iterator[Suspect]:
        data = self._data
        totals = np.bincount(data.pairs.ravel(), self._squares.repeat(2))
        unknown = [node for node in np.argsort(-totals).tolist() if self._assumed.is_sought(data.names[node])]
        for node in unknown[:_MOST_SUSPECTS]:
            if (own := (data.pairs == node).any(axis=1)).any():
                yield Suspect(self._cost_of_flights(own), f"node {data.names[node]} moves: use tickloc track", True)

    def obstructions(self) -> Iterator[Suspect]:
        data, mend = self._data, "" if self._assumed.robust else ": set robust = true under [model]"
        for pair in np.argsort(-self._squares)[:_MOST_SUSPECTS].tolist():
            a, b = (data.names[node] for node in data.pairs[pair])
            cost = self._cost_of_flights(np.arange(len(data.pairs)) == pair)
            yield Suspect(cost, f"the link {a}-{b} is obstructed for a part of the log (NLOS){mend}")

    def wander(self) -> Iterator[Suspect]:
        data, links, keeper = self._data, self._data.links, self._data.keeper
        if not self._assumed.fits_wander and data.curved.any():
            count = len(data.names) * self._bends
            heard, sent = (
                self._curves(own) for own in (keeper[links.receiver], np.where(data.stamped, keeper[links.sender], -1))
            )
            heard.resize(len(links), count)
            sent.resize(len(links), count)
            pattern = sparse.csr_array(link.RECEIVER_CLOCK * heard + link.SENDER_CLOCK * sent)
            cost = self._cost(pattern, int(data.curved.sum()) * (self._bends - 1))
            yield Suspect(cost, 'the clocks wander: set wander = "fit" under [model]')
