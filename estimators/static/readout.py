"""Reading each quantity and its uncertainty off a fitted layout, with NaN for what the log does not determine."""

import math

import numpy as np

from estimators.layout.geometry import OWN, SHARED
from estimators.layout.placing import Placement
from estimators.layout.rigidity import without_rigid_motion
from estimators.model.link import true_speed
from estimators.numerics.algebra import Matrix, dense
from estimators.result import OFFSET, OFFSET_SIGMA, SKEW, Solution
from estimators.timing.fitting import Timing
from estimators.timing.lines import FIRST, LAST, TimeBase, clock_table, stands_still
from estimators.timing.reduction import Following
from sim.utilities.arrays import Array


class Readout:
    """Every covariance is the inverse of the information at the layout, times `variance`."""

    def __init__(self, timing: Timing, placement: Placement, variance: float) -> None:
        self._timing, self._data, self._variance = timing, timing.data, variance
        self._geometry, self._layout, self._rivals = placement.geometry, placement.layout, placement.rivals
        self._factor = self._geometry.factor(self._layout)
        self._is_anchor = self._geometry.facts.is_anchor
        self._lines = self.values(timing.lines)
        self._stalled = self._data.clocked & stands_still(self._lines, self._data.span, self._data.speed)

    def solution(self, epoch: float) -> Solution:
        positions, covariances = self.positions()
        pairs, ranges = self.ranges()
        clocks, delays = self.clocks(epoch), self.delays()
        arrays = (positions, covariances, clocks, pairs, ranges, delays)
        return Solution(self._data.names, *arrays, self._rivals, self._speed(), self._data.brief_names)

    def _speed(self) -> tuple[float, float]:
        if not self._geometry.facts.speed_spread:
            return math.nan, math.nan
        variance = self._factor.variances(self._geometry.slowness_row()).item() * self._variance
        return true_speed(self._data.speed, 1 + self._layout.slowness, variance)

    def values(self, of_clocks: Following) -> Array:
        return np.asarray(of_clocks.values + of_clocks.slopes @ self._geometry.shift(self._layout)).reshape(-1, 2)

    def variances(self, of_clocks: Following) -> Array:
        return self._spread(of_clocks)[1].diagonal(axis1=1, axis2=2)

    def _spread(self, of_clocks: Following) -> tuple[Matrix, Array]:
        """The rows over the layout's unknowns, and the covariance of each two."""
        rows = of_clocks.slopes @ self._geometry.shift_rows(self._layout)
        return rows, (of_clocks.covariance + self._factor.covariances(rows, 2)) * self._variance

    def clocks(self, epoch: float) -> Array:
        data, (rows, covariance) = self._data, self._spread(self._timing.lines)
        clocks = clock_table(self._lines, covariance, TimeBase.of(data, epoch), data.speed)

        at_first, at_last = rows[FIRST::2], rows[LAST::2]
        no_rate = self._is_undetermined(at_last - at_first) | self._stalled | ~data.clocked
        clocks[no_rate] = np.nan
        no_offset = self._is_undetermined(at_first) | data.brief
        clocks[no_offset, OFFSET] = clocks[no_offset, OFFSET_SIGMA] = np.nan
        clocks[data.reference] = 0.0
        clocks[data.reference, SKEW] = 1.0
        return clocks

    def positions(self) -> tuple[Array, Array]:
        """The positions and their covariances. Without anchors, those are of the layout's shape alone."""
        layout, rows = self._layout, self._geometry.position_rows()
        lost = (self._geometry.play(self._factor) > self._timing.tolerance) | (self._stalled & ~self._is_anchor)
        positions = np.where(lost[:, None], np.nan, layout.positions)
        if layout.placed.any() and not self._is_anchor.any():
            rows = without_rigid_motion(dense(rows), layout.positions)
        covariances = self._factor.covariances(rows, positions.shape[1]) * self._variance
        covariances[np.isnan(positions[:, 0])] = np.nan
        return positions[self._data.place], covariances[self._data.place]

    def ranges(self) -> tuple[Array, Array]:
        """The pairs that are not both anchors, and their distances."""
        wanted = np.flatnonzero(~self._is_anchor[self._data.pairs].all(axis=1) & (np.ptp(self._data.pairs, axis=1) > 0))
        pairs = self._data.pairs[wanted]
        values, rows = self._geometry.ranges(self._layout)
        ranges = self._with_deviations(values[wanted], rows[wanted])
        ranges[self._stalled[pairs].any(axis=1)] = np.nan
        return pairs, ranges

    def delays(self) -> Array | None:
        """Each node's antenna delay in seconds, the shared one included, if the model has any."""
        facts, delays = self._geometry.facts, self._layout.delays
        if not (facts.delay_sigma or facts.shared_delay_sigma):
            return None
        return self._with_deviations(delays[OWN] + delays[SHARED], self._geometry.delay_rows()) / self._data.speed

    def _with_deviations(self, values: Array, rows: Matrix) -> Array:
        table = np.column_stack((values, np.sqrt(np.abs(self._factor.variances(rows)) * self._variance)))
        table[self._is_undetermined(rows)] = np.nan
        return table

    def _is_undetermined(self, rows: Matrix) -> Array:
        return self._factor.is_undetermined(rows, self._timing.tolerance)
