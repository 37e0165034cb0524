"""Position and clocks from step I, by each of the four methods, for many logs of one shape at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.layout.search import RIVAL_COST, RIVAL_DISTANCE, descend
from estimators.numerics.points import directions, mirrored, quadratic_form
from estimators.paper.step_one import LinearFit, Ranging
from estimators.timing.lines import FIRST, LAST, TimeBase, clock_table, excess_rate
from sim.utilities.arrays import Array

# Up to this many times its degrees of freedom, a cost passes every test, so a lower one would change nothing.
_ORDINARY_COST = 3
# As a share of the trace: just enough to invert the information where the anchors leave a direction free.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Answer:
    """One method's results, with the logs along the first axis. `rival` is NaN unless another position fits."""

    position: Array
    covariance: Array
    clocks: Array
    ranges: Array
    rival: Array | None = None

    def rivals(self) -> dict[int, Array]:
        """The other position, for the logs that have one."""
        if self.rival is None:
            return {}
        return {row: self.rival[row] for row in np.flatnonzero(np.isfinite(self.rival[:, 0])).tolist()}


class _Stack:
    """Linear fits stacked, and split into the clocks' lines and the ranges."""

    def __init__(self, fits: Sequence[LinearFit], nodes: int) -> None:
        values, covariance = np.array([fit.values for fit in fits]), np.array([fit.covariance for fit in fits])
        self._fits, self._split = fits, 2 * nodes
        self.lines, self.ranges = values[:, : self._split].reshape(-1, nodes, 2), values[:, self._split :]
        clocks = covariance[:, : self._split, : self._split].reshape(-1, nodes, 2, nodes, 2)
        self.line_covariance = np.moveaxis(clocks.diagonal(axis1=1, axis2=3), -1, 1)
        self.cross, self.range_covariance = self._columns(covariance)

    def _columns(self, matrix: Array) -> tuple[Array, Array]:
        ranges = matrix[:, :, self._split :]
        return ranges[:, : self._split].reshape(*self.lines.shape, -1), ranges[:, self._split :].copy()

    def inverse(self) -> tuple[Array, Array]:
        return self._columns(np.array([fit.inverse for fit in self._fits]))


class Batch:
    """Anchors are measured from their centre, which changes no estimate and keeps the squares small."""

    def __init__(self, rangings: Sequence[Ranging]) -> None:
        anchors = np.array([ranging.anchors for ranging in rangings])
        self._centre = anchors.mean(axis=1)
        self._anchors = anchors - self._centre[:, None]
        self._space = anchors.shape[2]
        self._base = TimeBase(*np.array([ranging.time_base for ranging in rangings]).transpose(1, 0, 2))
        self._speed = np.array([[ranging.assumed.speed] for ranging in rangings])
        nodes = len(rangings[0].positions)
        self._plain = self._weighted = _Stack([ranging.plain for ranging in rangings], nodes)
        if any(ranging.plain is not ranging.weighted for ranging in rangings):
            self._weighted = _Stack([ranging.weighted for ranging in rangings], nodes)
        self._information = np.linalg.inv(self._weighted.range_covariance)
        # The paper's X̄ and q.
        self._design = np.concatenate((-2 * self._anchors, np.ones((*anchors.shape[:2], 1))), axis=2)
        self._norms = (self._anchors**2).sum(axis=2)

    def _squared_fit(self, ranges: Array, weight: Array | None) -> tuple[Array, Array]:
        """p = [x, ‖x‖²] from d⊙d − q = X̄p, and the derivative of x by the ranges."""
        weighted = self._design.mT if weight is None else self._design.mT @ weight
        gain = np.linalg.solve(weighted @ self._design, weighted)
        return (gain @ (ranges**2 - self._norms)[..., None])[..., 0], gain[:, : self._space] * 2 * ranges[:, None]

    def _from_step_one(self, p: Array, gain: Array, lines: Array, ranges: Array) -> Answer:
        fit = self._plain
        deviations = np.sqrt(fit.range_covariance.diagonal(axis1=1, axis2=2))
        return Answer(
            p[:, : self._space] + self._centre,
            gain @ fit.range_covariance @ gain.mT,
            clock_table(lines, fit.line_covariance, self._base, self._speed),
            np.stack((ranges, deviations), axis=2),
        )

    def two_step(self) -> Answer:
        """Step II: unweighted least squares on the squared ranges."""
        fit = self._plain
        return self._from_step_one(*self._squared_fit(fit.ranges, None), fit.lines, fit.ranges)

    def joint(self) -> Answer:
        """The Kronecker estimator, in the closed form that docs/topics/estimators.md derives."""
        fit = self._plain
        cross, own = fit.inverse()
        weight = np.linalg.inv(own * own)
        p, gain = self._squared_fit(fit.ranges, weight)
        squares = (self._design @ p[..., None])[..., 0] + self._norms
        multipliers = (weight @ (squares - fit.ranges**2)[..., None]).mT
        _, since_epoch, span = self._base
        length = span * self._speed
        # α − 1, and β for a local time that starts at the node's first stamp.
        excess, start = excess_rate(fit.lines, span, self._speed), fit.lines[..., FIRST] / self._speed
        by_rate = (cross[:, :, LAST] - cross[:, :, FIRST]) / length[..., None]
        by_start = cross[:, :, FIRST] / self._speed[..., None]
        to_gamma, to_delta = ((multipliers * by_rate * other).sum(axis=2) for other in (by_rate, by_start))
        gamma = (1 + excess) ** 2 + to_gamma
        alpha = np.sqrt(np.where(gamma > 0, gamma, np.nan))
        rise = to_gamma / (alpha + 1 + excess)
        first = (start + (to_delta - rise * (since_epoch + start)) / alpha) * self._speed
        lines = np.stack((first, first + (excess + rise) * length), axis=2)
        return self._from_step_one(p, gain, lines, np.sqrt(squares.clip(0)))

    @cached_property
    def _square_weight(self) -> Array:
        """The inverse covariance of the squared ranges."""
        ranges, covariance = self._weighted.ranges, self._weighted.range_covariance
        return np.asarray(np.linalg.inv(4 * ranges[:, :, None] * ranges[:, None] * covariance + 2 * covariance**2))

    def _descend(self, start: Array, squared: bool) -> tuple[Array, Array, Array]:
        """The best minimum from a start, its mirror image and its image in the nearest anchor; cost; any rival."""
        ranges = self._weighted.ranges
        rows = np.arange(len(start))
        nearest = self._anchors[rows, ranges.argmin(axis=1)]
        starts = np.stack((start, mirrored(start, self._anchors), 2 * nearest - start), axis=1)
        weight = self._square_weight if squared else self._information
        found, costs = descend(self._anchors, ranges, weight, starts, squared=squared)
        best = costs.argmin(axis=1)
        position, cost = found[rows, best], costs[rows, best]
        slope = directions(position, self._anchors)[1]
        apart = quadratic_form(found - position[:, None], (slope.mT @ self._information @ slope)[:, None])
        rivals = (costs < cost[:, None] + RIVAL_COST) & (apart > RIVAL_DISTANCE**2)
        return position, cost, np.where(rivals.any(axis=1)[:, None], found[rows, rivals.argmax(axis=1)], np.nan)

    @cached_property
    def _wls(self) -> tuple[Array, Array, Array]:
        return self._descend(self._squared_fit(self._weighted.ranges, self._square_weight)[0][:, : self._space], True)

    @cached_property
    def _ml(self) -> tuple[Array, Array, Array]:
        return self._descend(self._wls[0], squared=False)

    def misfits(self) -> Array:
        """The least cost at which any position explains the ranges.

        Unless `ml` was asked for, one linear step from step II stands in for it wherever the cost is ordinary.
        """
        if "_ml" in vars(self):
            return self._ml[1]
        ranges = self._weighted.ranges
        position = self._squared_fit(ranges, None)[0][:, : self._space]
        distance, slope = directions(position, self._anchors)
        downhill = slope.mT @ self._information @ (ranges - distance)[..., None]
        position = position + np.linalg.solve(self._position_information(slope), downhill)[..., 0]
        cost = quadratic_form(ranges - directions(position, self._anchors)[0], self._information)
        ordinary = cost < _ORDINARY_COST * (ranges.shape[1] - self._space)
        return cost if ordinary.all() else np.where(ordinary, cost, self._ml[1])

    def _position_information(self, slope: Array) -> Array:
        information = slope.mT @ self._information @ slope
        return np.asarray(
            information + _ROUNDING * information.trace(axis1=1, axis2=2)[:, None, None] * np.eye(self._space)
        )

    def wls(self) -> Answer:
        """Weighted least squares on the squared ranges, with p held to [x, ‖x‖²]."""
        return self._at(self._wls[0], self._wls[2])

    def ml(self) -> Answer:
        return self._at(self._ml[0], self._ml[2])

    def bound(self, position: Array) -> Answer:
        return self._at(position - self._centre, np.full(position.shape, np.nan))

    def _at(self, position: Array, rival: Array) -> Answer:
        """The clocks that go with a position, and the inverse Fisher information there."""
        fit = self._weighted
        distance, slope = directions(position, self._anchors)
        covariance = np.linalg.inv(self._position_information(slope))
        spread = slope @ covariance @ slope.mT
        gain = fit.cross @ self._information[:, None]
        lines = fit.lines + (gain @ (distance - fit.ranges)[:, None, :, None])[..., 0]
        line_covariance = fit.line_covariance + gain @ (spread - fit.range_covariance)[:, None] @ gain.mT
        return Answer(
            position + self._centre,
            covariance,
            clock_table(lines, line_covariance, self._base, self._speed),
            np.stack((distance, np.sqrt(np.abs(spread.diagonal(axis1=1, axis2=2)))), axis=2),
            rival + self._centre,
        )
