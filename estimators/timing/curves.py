"""Each clock's correction x(s) as a linear function of unknowns: a straight line, or a wandering curve."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from estimators.model.observations import Observations
from estimators.numerics.algebra import Matrix, rows_matrix
from sim.log.base.arrays import Array, groups
from sim.log.site import Wander

_MOST_KNOTS = 12_000


class Basis(Protocol):
    size: int
    # Whitened equations that the unknowns should satisfy, if any.
    prior: Matrix | None

    def at(self, node: Array, time: Array) -> tuple[Array, Array, Array | float]:
        """For each stamp, the columns and factors that give x, and the variance that they leave out."""

    def lines(self) -> Matrix:
        """Two rows for each node: its x, less the reference's, at its first and its last stamp."""


class Straight:
    """The paper's affine clock. The unknowns are x at a node's first and last stamp."""

    prior = None

    def __init__(self, data: Observations) -> None:
        self._data = data
        self.size = 2 * int(data.clocked.sum())
        self.columns = np.full((len(data.names), 2), -1, dtype=np.int32)
        self.columns[data.clocked] = np.arange(self.size).reshape(-1, 2)

    def at(self, node: Array, time: Array) -> tuple[Array, Array, float]:
        values = np.empty((*time.shape, 2))
        values[..., 1] = (time - self._data.first[..., node]) / self._data.span[..., node]
        values[..., 0] = 1 - values[..., 1]
        return self.columns.take(node, axis=0), values, 0.0

    def lines(self) -> Matrix:
        return rows_matrix(self.columns.reshape(-1, 1), np.ones(1), self.size, dense=False)


@dataclass(frozen=True)
class Diffusion:
    """Wander in metres: the densities of white noise in x′ and in x″, and the spread of a constant x″."""

    phase: float
    rate: float
    ageing: float

    @classmethod
    def of(cls, wander: Wander, speed: float) -> "Diffusion":
        rate = 2 * math.pi**2 * wander.random_walk_fm * speed**2
        return cls(wander.white_fm / 2 * speed**2, rate, wander.ageing_sigma * speed)

    def wander(self, speed: float) -> Wander:
        return Wander(
            white_fm=2 * self.phase / speed**2,
            random_walk_fm=self.rate / (2 * math.pi**2 * speed**2),
            ageing_sigma=self.ageing / speed,
        )

    def step(self, span: Array) -> tuple[Array, Array, Array]:
        """The covariance (xx, xy, yy) that x and its rate y gain over a span."""
        return self.phase * span + self.rate * span**3 / 3, self.rate * span**2 / 2, self.rate * span


class Wandering:
    """A two-state Gauss-Markov clock with ageing, the reference's included, held as (x, y) at knots.

    Knots lie on stamps, as densely as it takes for the curve between them to err by a third of the noise. In a
    very long log they are fewer, which makes it `coarse`: what the curve then misses counts as noise.
    Only differences between clocks are observed, so the reference's curve is pinned at both ends, and tied
    loosely in between to keep the equations well conditioned.
    """

    def __init__(self, data: Observations, diffusion: Diffusion, sigma: float, ends: Array) -> None:
        """`ends` holds the rough reference time of each node's first and last stamp."""
        self._data, self._ends = data, ends
        length = float(np.nanmax(data.span))
        tiny = 0.02 * sigma
        self._noise = Diffusion(
            diffusion.phase, max(diffusion.rate, tiny**2 / length**3), max(diffusion.ageing, tiny / length**2)
        )
        allowed = (sigma / 3) ** 2
        spacing = min(4 * allowed / (diffusion.phase or 1e-300), (100 * allowed / self._noise.rate) ** (1 / 3))
        links, others = data.links, ends[data.clocked].ravel()
        node = np.r_[links.sender[data.stamped], links.receiver, np.full(len(others), data.reference)]
        time = np.r_[data.sent[data.stamped], data.heard, others]
        own = groups(node, time)
        self.coarse = sum(min(len(rows), length / spacing) for rows in own) > _MOST_KNOTS
        self.spacing = max(spacing, length * len(own) / _MOST_KNOTS) if self.coarse else spacing
        self._knots = {int(node[rows[0]]): _knots(time[rows], self.spacing) for rows in own}
        # In order of time, so that the normal matrix is banded; each node's ageing comes last.
        order = np.argsort(np.argsort(np.concatenate(list(self._knots.values())), kind="stable"))
        parts = np.split(2 * order, np.cumsum([len(knots) for knots in self._knots.values()])[:-1])
        self._columns = dict(zip(self._knots, parts, strict=True))
        self._ageing = {node: 2 * len(order) + number for number, node in enumerate(self._knots)}
        self.size = 2 * len(order) + len(self._knots)
        self.prior = sparse.vstack([self._prior(node, sigma) for node in self._knots], format="csr")

    def _entries(self, node: int, interval: Array) -> Array:
        left, right = self._columns[node][interval], self._columns[node][interval + 1]
        return np.column_stack((left, left + 1, right, right + 1, np.full(len(left), self._ageing[node])))

    def _transition(self, span: Array) -> tuple[Array, Array]:
        """The factors of (x0, y0, x1, y1, ageing) that give the unforeseen change in x and in y."""
        one, zero = np.ones(len(span)), np.zeros(len(span))
        return np.array((-one, -span, one, zero, -span * span / 2)), np.array((zero, -one, zero, one, -span))

    def _prior(self, node: int, sigma: float) -> Matrix:
        span = np.diff(self._knots[node])
        xx, xy, yy = self._noise.step(span)
        in_x, in_y = self._transition(span)
        entries = self._entries(node, np.arange(len(span)))
        rows = [
            (entries, (in_y / np.sqrt(yy)).T),
            (entries, ((in_x - xy / yy * in_y) / np.sqrt(xx - xy * xy / yy)).T),
            (np.array([[self._ageing[node]]]), np.array(1 / self._noise.ageing)),
        ]
        if node == self._data.reference:
            slack = np.r_[0.1 * sigma, np.full(len(span) - 1, 1e4 * sigma), 0.1 * sigma]
            rows.append((self._columns[node][:, None], 1 / slack[:, None]))
        return sparse.vstack([rows_matrix(*row, self.size, dense=False) for row in rows])

    def at(self, node: Array, time: Array) -> tuple[Array, Array, Array]:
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
            # Condition x(u) on the change over the whole interval.
            (xx, xy, yy), (own, own_xy, _) = self._noise.step(span), self._noise.step(u)
            with_x, with_y = own + own_xy * (span - u), own_xy
            determinant = xx * yy - xy * xy
            gain_x, gain_y = (with_x * yy - with_y * xy) / determinant, (with_y * xx - with_x * xy) / determinant
            in_x, in_y = self._transition(span)
            factors = gain_x * in_x + gain_y * in_y + (np.ones(len(u)), u, 0 * u, 0 * u, u * u / 2)
            columns[rows], values[rows] = self._entries(owner, interval), factors.T
            variance[rows] = np.maximum(own - gain_x * with_x - gain_y * with_y, 0)
        return columns, values, variance

    def lines(self) -> Matrix:
        data = self._data
        node = np.repeat(np.arange(len(data.names)), 2)
        own = self.at(node, np.nan_to_num(np.column_stack((data.first, data.last)).ravel()))
        common = self.at(np.full(len(node), data.reference), np.nan_to_num(self._ends.ravel()))
        columns = np.where(data.clocked[node, None], np.hstack((own[0], common[0])), -1)
        return rows_matrix(columns, np.hstack((own[1], -common[1])), self.size, dense=False)


def _knots(times: Array, spacing: float) -> Array:
    """Stamps at least `spacing` apart, ending at or after the last one."""
    knots, following, index = [times.item(0)], times.searchsorted(times + spacing, side="right").tolist(), 0
    while (index := following[index]) < len(times):
        knots.append(times.item(index))
    if knots[-1] < times[-1] or len(knots) == 1:
        knots.append(knots[-1] + spacing)
    return np.array(knots)


def clock_table(
    lines: Array, covariance: Array, lead: Array, since_epoch: Array, span: Array, speed: float | Array
) -> Array:
    """Skew ω, offset φ and their standard deviations, from x at each node's first and last stamp.

    `lead` is the node's origin less the reference's, and `since_epoch` its first stamp on the reference's
    origin, less the epoch. Leading axes may be a batch.
    """
    start = lines[..., 0] / speed
    length = span * speed
    excess = (lines[..., 1] - lines[..., 0]) / length
    skew = 1 / np.where(excess > -1, 1 + excess, np.nan)
    back = since_epoch + start
    by_last = skew * skew * back / length
    by_first = -skew / speed - by_last
    c00, c01, c11 = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    table = np.empty((*skew.shape, 4))
    table[..., 0], table[..., 1] = skew, lead - start + excess * skew * back
    table[..., 2] = skew * skew / length * np.sqrt(np.abs(c00 - 2 * c01 + c11))
    table[..., 3] = np.sqrt(np.abs(by_first**2 * c00 + 2 * by_first * by_last * c01 + by_last**2 * c11))
    return table


def time_base(data: Observations, epoch: float) -> tuple[Array, Array, Array]:
    """The `lead`, `since_epoch` and `span` that `clock_table` needs."""
    origin = data.origin[..., data.reference, None]
    return (data.origin - origin).astype(float), (origin - epoch) + data.first, data.span
