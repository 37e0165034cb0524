"""The non-linear part of the model: flights as distances, antenna delays and each link's own bias."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.model.observations import Observations
from estimators.numerics.algebra import RIDGE, Factor, Matrix, plus_diagonal, rows_matrix, scaled
from estimators.timing.fitting import Quadratic
from sim.log.base.arrays import Array
from sim.log.site import Site

# Student's ν for a link's bias. An obstruction only ever lengthens a path, so that tail is the heavier.
_LONG, _SHORT = 2.0, 6.0


@dataclass(frozen=True)
class Facts:
    """What the site says about the log's nodes, in metres. `anchors` is NaN for an unknown node.

    A coordinate lies between `low` and `high`, and is known where they are equal.
    """

    pairs: Array
    anchors: Array
    low: Array
    high: Array
    survey_sigma: Array
    delay_sigma: float = 0.0
    shared_delay_sigma: float = 0.0
    link_sigma: float = 0.0
    robust: bool = False

    @cached_property
    def is_anchor(self) -> Array:
        return np.asarray(~np.isnan(self.anchors[:, 0]))

    @classmethod
    def of(cls, data: Observations, site: Site, space: int) -> "Facts":
        anchors = np.array([site.anchors.get(name, (np.nan,) * space) for name in data.names])
        low, high = np.full(anchors.shape, -np.inf), np.full(anchors.shape, np.inf)
        survey = np.zeros(len(anchors))
        for node, name in enumerate(data.names):
            if name in site.anchors:
                stated = site.nodes[name].survey_sigma if name in site.nodes else None
                survey[node] = site.model.survey_sigma if stated is None else stated
                if not survey[node]:
                    low[node] = high[node] = anchors[node]
            elif site.anchors:
                low[node], high[node] = limits(site, name, space)
        model = site.model
        delays = (model.delay_sigma * site.speed, model.shared_delay_sigma * site.speed)
        return cls(data.pairs, anchors, low, high, survey, *delays, model.link_sigma, model.robust)


def limits(site: Site, name: str, space: int) -> tuple[Array, Array]:
    """The lowest and highest coordinates that the site allows an unknown node."""
    box = np.tile([[-np.inf], [np.inf]], space)
    for source in (site.unknown, site.nodes.get(name)):
        for axis, extent in enumerate((source.x, source.y, source.z)[:space] if source else ()):
            if extent is not None:
                box[:, axis] = extent
    return box[0], box[1]


@dataclass(frozen=True)
class Layout:
    """A value for every unknown. `positions` is NaN for a node that is not placed.

    `delays` holds each node's own antenna delay and then the shared one.
    """

    positions: Array
    delays: Array
    flights: Array
    clocks: Array
    cost: float = np.inf

    @property
    def placed(self) -> Array:
        return np.asarray(~np.isnan(self.positions[:, 0]))


def lengths(pairs: Array, positions: Array) -> Array:
    return np.asarray(np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1))


def student(size: Array) -> tuple[Array, Array]:
    """The heavy-tailed loss of a bias in standard deviations, which starts as its square, and its weight."""
    tail = np.where(size > 0, _LONG, _SHORT)
    return tail * np.log1p(size * size / tail), 1 / (1 + size * size / tail)


class Geometry:
    """The cost of a layout, and its minimum.

    `slack` is the deviation of each pair's flight from its distance and delays: 0 ties the two, and infinity
    leaves the flight free. A pair with slack keeps its flight as an unknown, so that the stiff timing cost
    stays linear in it. With `heavy`, such biases follow Student's distribution.
    """

    def __init__(self, quadratic: Quadratic, facts: Facts, placed: Array, slack: Array, heavy: bool) -> None:
        self.quadratic, self.facts, self._heavy = quadratic, facts, heavy
        self.slack = np.where(placed[facts.pairs].all(axis=1), slack, np.inf)
        self._loose = self.slack > 0
        self.soft = self._loose & np.isfinite(self.slack)
        self._dense = isinstance(quadratic.matrix, np.ndarray)
        self._delay_sigma = np.r_[np.full(len(placed), facts.delay_sigma), facts.shared_delay_sigma]
        self._masks = (self._loose, placed[:, None] & (facts.low < facts.high), self._delay_sigma > 0)
        self.width = quadratic.clocks
        columns = []
        for mask in self._masks:
            columns.append(np.where(mask, self.width + mask.cumsum().reshape(mask.shape) - 1, -1))
            self.width += int(mask.sum())
        self._flight_columns, self._position_columns, self._delay_columns = columns
        self._surveyed = self._masks[1] & (facts.survey_sigma > 0)[:, None]

    @property
    def priors(self) -> int:
        """The number of equations besides the stamps'."""
        return int(self.soft.sum() + self._surveyed.sum() + np.isfinite(self._delay_sigma[self._masks[2]]).sum())

    def delay_sums(self, layout: Layout) -> Array:
        return np.asarray(layout.delays[self.facts.pairs].sum(axis=1) + 2 * layout.delays[-1])

    def biases(self, layout: Layout) -> Array:
        return np.asarray(layout.flights - lengths(self.facts.pairs, layout.positions) - self.delay_sums(layout))

    def shift(self, layout: Layout) -> Array:
        """The δ of the timing cost."""
        return np.concatenate((layout.clocks, layout.flights - self.quadratic.flights))

    def settle(self, layout: Layout) -> Layout:
        """The layout within its limits, with tied flights following it, and with its cost."""
        layout = replace(layout, positions=np.clip(layout.positions, self.facts.low, self.facts.high))
        layout = replace(layout, flights=layout.flights - np.where(self._loose, 0.0, self.biases(layout)))
        shift = self.shift(layout)
        cost = shift @ (self.quadratic.matrix @ shift - 2 * self.quadratic.pull)
        cost += self._bias_terms(layout)[0].sum() + self._prior_terms(layout)[0]
        return replace(layout, cost=float(cost))

    def _bias_terms(self, layout: Layout) -> tuple[Array, Array]:
        """The loss and the weight of each pair that has slack."""
        size = self.biases(layout)[self.soft] / self.slack[self.soft]
        loss, weight = student(size) if self._heavy else (size * size, 1.0)
        return loss, weight / self.slack[self.soft] ** 2

    def _prior_terms(self, layout: Layout) -> tuple[float, Array, Array]:
        """The priors' loss, and for each unknown its weight and its distance from the prior's mean."""
        weight, excess = np.zeros(self.width), np.zeros(self.width)
        columns = self._position_columns[self._surveyed]
        weight[columns] = self.facts.survey_sigma[self._surveyed.nonzero()[0]] ** -2.0
        excess[columns] = (layout.positions - self.facts.anchors)[self._surveyed]
        columns = self._delay_columns[self._masks[2]]
        weight[columns], excess[columns] = self._delay_sigma[self._masks[2]] ** -2.0, layout.delays[self._masks[2]]
        loss = weight * excess**2
        if self.facts.robust and self.facts.shared_delay_sigma:
            # A radio whose delay was never set is off by hundreds of deviations.
            loss[-1], share = student(np.sqrt(loss[-1]))
            weight[-1] *= share
        return float(loss.sum()), weight, excess

    def misfit(self, layout: Layout) -> float:
        """The cost, with each heavy-tailed bias counted by its weight, to compare with the degrees of freedom."""
        loss, weight = self._bias_terms(layout)
        prior_loss, prior_weight, excess = self._prior_terms(layout)
        weighted = weight @ self.biases(layout)[self.soft] ** 2 + prior_weight @ excess**2
        return float(layout.cost - loss.sum() - prior_loss + weighted)

    def _rows(self, layout: Layout, flight: Array, distance: Array, delay: Array) -> tuple[Array, Array]:
        """For each pair, the derivative of `flight·(own flight) + distance·(length) + delay·(delays)`."""
        a, b = self.facts.pairs.T
        apart = np.nan_to_num(layout.positions[a] - layout.positions[b])
        along = apart * (distance / np.maximum(np.linalg.norm(apart, axis=1), 1e-12))[:, None]
        own = (self._position_columns[a], self._position_columns[b], self._flight_columns)
        delays = (self._delay_columns[a], self._delay_columns[b], np.full(len(a), self._delay_columns[-1]))
        values = np.column_stack((along, -along, flight, delay, delay, 2 * delay))
        return np.where(values != 0, np.column_stack((*own, *delays)), -1), values

    def _matrix(self, columns: Array, values: Array) -> Matrix:
        return rows_matrix(columns, values, self.width, self._dense)

    def shift_rows(self, layout: Layout) -> Matrix:
        tied = 1.0 - self._loose
        columns, values = self._rows(layout, 1 - tied, tied, tied)
        clocks = np.full((self.quadratic.clocks, columns.shape[1]), -1)
        clocks[:, 0] = np.arange(len(clocks))
        return self._matrix(np.vstack((clocks, columns)), np.vstack((np.ones(clocks.shape), values)))

    def ranges(self, layout: Layout) -> tuple[Array, Matrix]:
        """Each pair's distance, or its flight less the delays where that is free; and the derivatives."""
        free = np.isinf(self.slack)
        value = np.where(free, layout.flights - self.delay_sums(layout), lengths(self.facts.pairs, layout.positions))
        return value, self._matrix(*self._rows(layout, 1.0 * free, 1.0 - free, -1.0 * free))

    def position_rows(self) -> Matrix:
        return self._matrix(self._position_columns.reshape(-1, 1), np.ones(1))

    def delay_rows(self) -> Matrix:
        own = self._delay_columns[:-1]
        return self._matrix(np.column_stack((own, np.full(len(own), self._delay_columns[-1]))), np.ones(2))

    def linearise(self, layout: Layout) -> tuple[Matrix, Array, Array]:
        """The information matrix, half the cost's downhill gradient, and the natural size of each diagonal."""
        quadratic, rows = self.quadratic, self.shift_rows(layout)
        _, weight, excess = self._prior_terms(layout)
        information = plus_diagonal(rows.T @ (quadratic.matrix @ rows), weight)
        pull = rows.T @ (quadratic.pull - quadratic.matrix @ self.shift(layout)) - weight * excess
        size = (rows * rows).T @ quadratic.size + weight
        if self.soft.any():
            one = np.ones(len(self.soft))
            columns, values = self._rows(layout, one, -one, -one)
            rows, weight = self._matrix(columns[self.soft], values[self.soft]), self._bias_terms(layout)[1]
            information = information + rows.T @ scaled(rows, weight)
            pull -= rows.T @ (weight * self.biases(layout)[self.soft])
            size += (rows * rows).T @ weight
        # A node's axes share one size, so that an axis that the links barely see counts as undetermined.
        free, columns = self._masks[1], self._position_columns
        totals = np.where(free, np.append(size, 0.0)[columns], 0.0).sum(axis=1)
        size[columns[free]] = totals[free.nonzero()[0]]
        return information, pull, size

    def factor(self, layout: Layout, ridge: float = RIDGE) -> Factor:
        information, _, size = self.linearise(layout)
        return Factor(information, size, ridge)

    def _moved(self, layout: Layout, step: Array) -> Layout:
        step = np.append(step, 0.0)
        return self.settle(
            Layout(
                layout.positions + step[self._position_columns],
                layout.delays + step[self._delay_columns],
                layout.flights + step[self._flight_columns],
                layout.clocks + step[: self.quadratic.clocks],
            )
        )

    def fit(self, layout: Layout, precision: float = 1e-6, steps: int = 200) -> Layout:
        """Levenberg-Marquardt from a layout to the nearest minimum."""
        layout, damping = self.settle(layout), 0.0
        free = self._masks[1]
        columns = self._position_columns[free]
        for _ in range(steps):
            information, pull, size = self.linearise(layout)
            at_low, at_high = ((layout.positions == limit)[free] for limit in (self.facts.low, self.facts.high))
            held = columns[(at_low & (pull[columns] < 0)) | (at_high & (pull[columns] > 0))]
            while True:
                ridge = np.full(self.width, RIDGE)
                ridge[columns] += damping
                ridge[held] = 1e30
                step = Factor(information, size, ridge).solve(pull)
                trial = self._moved(layout, step)
                if trial.cost <= layout.cost:
                    break
                if not step @ pull > precision or damping > 1e6:
                    return layout
                damping = max(10 * damping, 1e-4)
            layout, gain = trial, layout.cost - trial.cost
            if max(gain, float(step @ pull)) < precision * max(1.0, 1e-3 * layout.cost):
                break
            damping = damping / 10 if damping > 1e-7 else 0.0
        return layout
