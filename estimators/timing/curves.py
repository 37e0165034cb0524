"""Each clock's correction x(s) as a linear function of unknowns: a straight line, or a wandering curve."""

from typing import Protocol

import numpy as np
from scipy import sparse

from estimators.model.clock_dynamics import Diffusion, transition
from estimators.model.observations import Observations
from estimators.numerics.algebra import Matrix, rows_matrix
from sim.utilities.arrays import Array, groups

# Over all clocks. More would take the fit past a gigabyte.
_MOST_KNOTS = 12_000
# Between knots the curve may err by this share of the noise, which adds about a tenth to a link's variance.
_CURVE_ERROR = 1 / 3
# That is still below the error of a curve that is fitted to some hundreds of stamps.
_CLOSE_ERROR = 1 / 50
# Midway between two knots, the curve misses at most `phase·spacing/4` of variance, and `rate·spacing³/100`.
_PHASE_DIVISOR, _RATE_DIVISOR = 4, 100
# A level of zero would be a prior of infinite weight, so each bends a clock by at least this share of the noise.
_LEAST_BEND = 0.02
# The reference's curve may leave zero by these multiples of the noise: hardly at its ends, and freely in between.
_PINNED, _LOOSE = 0.1, 1e4


class Curves(Protocol):
    """The clocks that run on through the log, each under its keeper's number."""

    size: int
    # Whitened equations that the unknowns should satisfy, if any.
    prior: Matrix | None

    def at(self, node: Array, time: Array, of_rate: bool = False) -> tuple[Array, Array, Array | float]:
        """For each stamp, the columns and factors that give x or its rate, and the variance that they leave out."""

    def log_determinant(self) -> float:
        """That of the prior's covariance."""

    def lines(self) -> Matrix:
        """Two rows for each node: its x, less the reference's, at its first and its last stamp."""


class Straight:
    """The paper's affine clock. The unknowns are x at a node's first and last stamp."""

    prior = None

    def __init__(self, data: Observations) -> None:
        self._data = data
        self.size = 2 * int(data.curved.sum())
        self.columns = np.full((len(data.names), 2), -1, dtype=np.int32)
        self.columns[data.curved] = np.arange(self.size).reshape(-1, 2)

    def log_determinant(self) -> float:
        return 0.0

    def at(self, node: Array, time: Array, of_rate: bool = False) -> tuple[Array, Array, float]:
        if of_rate:
            return self.columns[node], np.array([-1.0, 1.0]) / self._data.span[node, None], 0.0
        values = np.empty((*time.shape, 2))
        values[..., 1] = (time - self._data.first[..., node]) / self._data.span[..., node]
        values[..., 0] = 1 - values[..., 1]
        return self.columns.take(node, axis=0), values, 0.0

    def lines(self) -> Matrix:
        return rows_matrix(self.columns.reshape(-1, 1), np.ones(1), self.size, dense=False)


class Wandering:
    """A two-state Gauss-Markov clock with ageing, the reference's included, held as (x, y) at knots.

    Knots lie on stamps, as densely as it takes for the curve between them to err by a third of the noise. In a
    very long log they are fewer, which makes it `coarse`: what the curve then misses counts as noise.
    Only differences between clocks are observed, so the reference's curve is pinned at both ends, and tied
    loosely in between to keep the equations well conditioned.
    """

    def __init__(
        self, data: Observations, diffusion: Diffusion, sigma: float, ends: Array, closely: bool = False
    ) -> None:
        """`ends` holds the rough reference time of each node's first and last stamp.

        Where the clocks themselves are wanted, they are followed `closely`, since many stamps know more than one.
        """
        self._data, self._ends = data, ends
        length = float(np.nanmax(data.span))
        tiny = _LEAST_BEND * sigma
        self._noise = Diffusion(
            diffusion.phase, max(diffusion.rate, tiny**2 / length**3), max(diffusion.ageing, tiny / length**2)
        )
        spacing = self._spacing_for(_CURVE_ERROR * sigma)
        links, others = data.links, ends[data.curved].ravel()
        node = data.keeper[np.r_[links.sender[data.stamped], links.receiver, np.full(len(others), data.reference)]]
        time = np.r_[data.sent[data.stamped], data.heard, others]
        node, time = node[~data.brief[node]], time[~data.brief[node]]
        own = groups(node, time)
        self.coarse = sum(min(len(rows), length / spacing) for rows in own) > _MOST_KNOTS
        closest = length * len(own) / _MOST_KNOTS
        self.spacing = max(spacing, closest) if self.coarse else spacing
        if closely:
            self.spacing = min(self.spacing, max(self._spacing_for(_CLOSE_ERROR * sigma), closest))
        self._knots = {int(node[rows[0]]): _knots(time[rows], self.spacing) for rows in own}
        # In order of time, so that the normal matrix is banded; each node's ageing comes last.
        order = np.argsort(np.argsort(np.concatenate(list(self._knots.values())), kind="stable"))
        parts = np.split(2 * order, np.cumsum([len(knots) for knots in self._knots.values()])[:-1])
        self._columns = dict(zip(self._knots, parts, strict=True))
        self._ageing = {node: 2 * len(order) + number for number, node in enumerate(self._knots)}
        self.size = 2 * len(order) + len(self._knots)
        self.prior = sparse.vstack([self._prior(node, sigma) for node in self._knots], format="csr")

    def _spacing_for(self, error: float) -> float:
        by_phase = _PHASE_DIVISOR * error**2 / (self._noise.phase or 1e-300)
        return float(min(by_phase, (_RATE_DIVISOR * error**2 / self._noise.rate) ** (1 / 3)))

    def log_determinant(self) -> float:
        xx, xy, yy = self._noise.step(np.concatenate([np.diff(knots) for knots in self._knots.values()]))
        return float(np.log(xx * yy - xy * xy).sum() + 2 * len(self._knots) * np.log(self._noise.ageing))

    def _entries(self, node: int, interval: Array) -> Array:
        left, right = self._columns[node][interval], self._columns[node][interval + 1]
        return np.column_stack((left, left + 1, right, right + 1, np.full(len(left), self._ageing[node])))

    def _predicted(self, span: Array) -> tuple[Array, Array]:
        """The factors of (x0, y0, x1, y1, ageing) that give x and y as they would be after a span without noise."""
        in_x, in_y = (np.array(np.broadcast_arrays(x, y, 0.0, 0.0, ageing)) for x, y, ageing in transition(span))
        return in_x, in_y

    def _process_noise(self, span: Array) -> tuple[Array, Array]:
        """The factors of the same that give what noise has added to x and to y over an interval."""
        (in_x, in_y), (_, _, last_x, last_y, _) = self._predicted(span), np.eye(5)[:, :, None]
        return last_x - in_x, last_y - in_y

    def _prior(self, node: int, sigma: float) -> Matrix:
        span = np.diff(self._knots[node])
        xx, xy, yy = self._noise.step(span)
        in_x, in_y = self._process_noise(span)
        entries = self._entries(node, np.arange(len(span)))
        rows = [
            (entries, (in_y / np.sqrt(yy)).T),
            (entries, ((in_x - xy / yy * in_y) / np.sqrt(xx - xy * xy / yy)).T),
            (np.array([[self._ageing[node]]]), np.array(1 / self._noise.ageing)),
        ]
        if node == self._data.reference:
            slack = sigma * np.r_[_PINNED, np.full(len(span) - 1, _LOOSE), _PINNED]
            rows.append((self._columns[node][:, None], 1 / slack[:, None]))
        return sparse.vstack([rows_matrix(*row, self.size, dense=False) for row in rows])

    def at(self, node: Array, time: Array, of_rate: bool = False) -> tuple[Array, Array, Array]:
        columns, values = np.full((len(node), 5), -1, dtype=np.int32), np.zeros((len(node), 5))
        variance = np.zeros(len(node))
        for rows in groups(node):
            owner = int(node[rows[0]])
            if owner not in self._knots:
                continue
            knots = self._knots[owner]
            interval = np.clip(np.searchsorted(knots, time[rows], side="right") - 1, 0, len(knots) - 2)
            span = knots[interval + 1] - knots[interval]
            u = np.clip(time[rows] - knots[interval], 0, span)
            # Condition x(u), or y(u), on the change over the whole interval.
            (xx, xy, yy), (own_xx, own_xy, own_yy) = self._noise.step(span), self._noise.step(u)
            own, then_x, with_y = (own_yy, own_xy, own_yy) if of_rate else (own_xx, own_xx, own_xy)
            with_x = then_x + with_y * (span - u)
            determinant = xx * yy - xy * xy
            gain_x, gain_y = (with_x * yy - with_y * xy) / determinant, (with_y * xx - with_x * xy) / determinant
            in_x, in_y = self._process_noise(span)
            factors = gain_x * in_x + gain_y * in_y + self._predicted(u)[of_rate]
            columns[rows], values[rows] = self._entries(owner, interval), factors.T
            variance[rows] = np.maximum(own - gain_x * with_x - gain_y * with_y, 0)
        return columns, values, variance

    def lines(self) -> Matrix:
        data = self._data
        node = np.repeat(np.arange(len(data.names)), 2)
        own = self.at(node, np.nan_to_num(np.column_stack((data.first, data.last)).ravel()))
        common = self.at(np.full(len(node), data.reference), np.nan_to_num(self._ends.ravel()))
        columns = np.where(data.curved[node, None], np.hstack((own[0], common[0])), -1)
        return rows_matrix(columns, np.hstack((own[1], -common[1])), self.size, dense=False)


def _knots(times: Array, spacing: float) -> Array:
    """Stamps at least `spacing` apart, ending at or after the last one."""
    knots, following, index = [times.item(0)], times.searchsorted(times + spacing, side="right").tolist(), 0
    while (index := following[index]) < len(times):
        knots.append(times.item(index))
    if knots[-1] < times[-1] or len(knots) == 1:
        knots.append(knots[-1] + spacing)
    return np.array(knots)
