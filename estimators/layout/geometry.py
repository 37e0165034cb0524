"""The non-linear part of the model: flights as distances, antenna delays and each link's own bias."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.layout.facts import Facts
from estimators.model import link
from estimators.model.losses import BIAS_LOSS
from estimators.numerics.algebra import HOLDING_RIDGE, RIDGE, Factor, Matrix, plus_diagonal, rows_matrix, scaled
from estimators.numerics.descent import Effort, held_by_limits, levenberg_marquardt
from estimators.numerics.points import lengths, separation
from estimators.timing.reduction import DENSE_PAIRS, Quadratic
from sim.utilities.arrays import Array

# Where `Layout.delays` has the nodes' own delays, and the one that they share.
OWN, SHARED = slice(-1), -1

_TO_ITSELF = (link.ENDS, 0.0, link.ENDS)

# A node that has run off along an asymptote has huge flights whose terms cancel. What is left of them, up to this
# share,
# is rounding, and must not pass for a better fit.
_ROUNDING = 1e-15

# However wrong the site's speed is, the waves go at no more than ten times that.
_LEAST_SLOWNESS = -0.9

# A gain of 1e-6 is a step of a thousandth of a standard deviation. Under a huge cost, rounding hides gains that small.
EXACT = Effort(least_gain=1e-6, least_share=1e-9, most_steps=200)
# To a third of a standard deviation, for a layout that will be fitted again.
ROUGH = Effort(least_gain=0.1, least_share=1e-4, most_steps=40)


@dataclass(frozen=True)
class Layout:
    """A value for every unknown. `positions` is NaN for a node that is not placed.

    `delays` holds each node's own antenna delay and then the shared one. Flights are longer than the site's speed makes
    them by the share `slowness`.
    """

    positions: Array
    delays: Array
    flights: Array
    clocks: Array
    cost: float = np.inf
    slowness: float = 0.0

    @property
    def placed(self) -> Array:
        return np.asarray(~np.isnan(self.positions[:, 0]))


class Geometry:
    """The cost of a layout, and its minimum.

    `slack` is the standard deviation of each pair's flight from its distance and delays: 0 ties the two, and infinity
    leaves the flight free. A pair with slack keeps its flight as an unknown, so that the stiff timing cost
    stays linear in it. With `heavy`, such biases follow Student's distribution.
    """

    def __init__(self, quadratic: Quadratic, facts: Facts, placed: Array, slack: Array, heavy: bool) -> None:
        self.quadratic, self.facts, self._heavy = quadratic, facts, heavy
        self.slack = np.where(placed[facts.pairs].all(axis=1), slack, np.inf)
        self._loose = self.slack > 0
        self.soft = self._loose & np.isfinite(self.slack)
        self._dense = isinstance(quadratic.matrix, np.ndarray) and len(quadratic.matrix) <= DENSE_PAIRS
        self._delay_sigma = np.r_[np.full(len(placed), facts.delay_sigma), facts.shared_delay_sigma]
        self._delay_sigma[list(facts.calibrated)] = 0.0
        self.free_axes, self._free_delays = placed[:, None] & facts.is_free, self._delay_sigma > 0
        # The unknowns are the clocks' and then these, with column -1 for whatever is not one.
        self.width = quadratic.clocks
        columns = []
        for mask in (self._loose, self.free_axes, self._free_delays, np.array([facts.speed_spread > 0])):
            columns.append(np.where(mask, self.width + mask.cumsum().reshape(mask.shape) - 1, -1))
            self.width += int(mask.sum())
        self._flight_columns, self.position_columns, self._delay_columns, (self._slowness_column,) = columns
        self._surveyed = self.free_axes & (facts.survey_sigma > 0)[:, None]

    @property
    def priors(self) -> int:
        """The number of equations besides the stamps'."""
        delays = np.isfinite(self._delay_sigma[self._free_delays]).sum()
        return int(self.soft.sum() + self._surveyed.sum() + delays + (self.facts.speed_spread > 0))

    def delay_sums(self, layout: Layout) -> Array:
        return np.asarray(layout.delays[self.facts.pairs].sum(axis=1) + link.ENDS * layout.delays[SHARED])

    def biases(self, layout: Layout) -> Array:
        stretched = lengths(self.facts.pairs, layout.positions) * (1 + layout.slowness)
        return np.asarray(layout.flights - stretched - self.delay_sums(layout))

    def shift(self, layout: Layout) -> Array:
        """The δ of the timing cost."""
        return np.concatenate((layout.clocks, layout.flights - self.quadratic.flights))

    def settle(self, layout: Layout) -> Layout:
        """The layout within its limits, with tied flights following it, and with its cost."""
        layout = replace(layout, positions=np.clip(layout.positions, self.facts.low, self.facts.high))
        layout = replace(layout, flights=layout.flights - np.where(self._loose, 0.0, self.biases(layout)))
        shift = self.shift(layout)
        cost = shift @ (self.quadratic.matrix @ shift - 2 * self.quadratic.downhill)
        cost += _ROUNDING * (self.quadratic.size @ shift**2)
        cost += self._bias_terms(layout)[0].sum() + self._prior_terms(layout)[0]
        return replace(layout, cost=float(cost))

    def _bias_terms(self, layout: Layout) -> tuple[Array, Array]:
        """The loss and the weight of each pair that has slack."""
        size = self.biases(layout)[self.soft] / self.slack[self.soft]
        loss, weight = (BIAS_LOSS.cost(size), BIAS_LOSS.weight(size)) if self._heavy else (size * size, 1.0)
        return loss, weight / self.slack[self.soft] ** 2

    def _prior_terms(self, layout: Layout) -> tuple[float, Array, Array]:
        """The priors' loss, and for each unknown its weight and its distance from the prior's mean."""
        weight, excess = np.zeros(self.width), np.zeros(self.width)
        columns = self.position_columns[self._surveyed]
        weight[columns] = self.facts.survey_sigma[self._surveyed.nonzero()[0]] ** -2.0
        excess[columns] = (layout.positions - self.facts.anchors)[self._surveyed]
        columns = self._delay_columns[self._free_delays]
        weight[columns] = self._delay_sigma[self._free_delays] ** -2.0
        excess[columns] = layout.delays[self._free_delays]
        if self.facts.speed_spread:
            weight[self._slowness_column], excess[self._slowness_column] = self.facts.speed_spread**-2, layout.slowness
        loss = weight * excess**2
        if self.facts.robust and self.facts.shared_delay_sigma:
            # A radio whose delay was never set is off by hundreds of standard deviations.
            shared = self._delay_columns[SHARED]
            size = np.sqrt(loss[shared])
            loss[shared], weight[shared] = BIAS_LOSS.cost(size), weight[shared] * BIAS_LOSS.weight(size)
        return float(loss.sum()), weight, excess

    def misfit(self, layout: Layout) -> float:
        """The cost, with each heavy-tailed bias counted by its weight, to compare with the degrees of freedom."""
        loss, weight = self._bias_terms(layout)
        prior_loss, prior_weight, excess = self._prior_terms(layout)
        weighted = weight @ self.biases(layout)[self.soft] ** 2 + prior_weight @ excess**2
        return float(layout.cost - loss.sum() - prior_loss + weighted)

    def _rows(self, layout: Layout, flight: Array, distance: Array, delay: Array) -> tuple[Array, Array]:
        """For each pair, the derivative of `flight·(own flight) + distance·(stretched length) + delay·(delays)`.

        The last column is that by the slowness.
        """
        a, b = self.facts.pairs.T
        length, along = map(np.nan_to_num, separation(layout.positions[a], layout.positions[b]))
        along = along * (distance * (1 + layout.slowness))[:, None]
        own = (self.position_columns[a], self.position_columns[b], self._flight_columns)
        delays = (self._delay_columns[a], self._delay_columns[b], np.full(len(a), self._delay_columns[SHARED]))
        # A node that is mounted on another has that one's delay at both ends of their link.
        by_delays = np.where((a == b)[:, None], _TO_ITSELF, link.DELAY_FACTORS) * delay[:, None]
        values = np.column_stack((along, -along, flight, by_delays, length * distance))
        columns = np.column_stack((*own, *delays, np.full(len(a), self._slowness_column)))
        return np.where(values != 0, columns, -1), values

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
        stretch, distance = 1 + layout.slowness, lengths(self.facts.pairs, layout.positions)
        value = np.where(free, (layout.flights - self.delay_sums(layout)) / stretch, distance)
        columns, values = self._rows(layout, 1.0 * free, 1.0 - free, -1.0 * free)
        columns[:, -1], values[:, -1] = self._slowness_column, -value * free
        return value, self._matrix(columns, values / stretch)

    def slowness_row(self) -> Matrix:
        return self._matrix(np.array([[self._slowness_column]]), np.ones(1))

    def position_rows(self) -> Matrix:
        return self._matrix(self.position_columns.reshape(-1, 1), np.ones(1))

    def delay_rows(self) -> Matrix:
        own = self._delay_columns[OWN]
        return self._matrix(np.column_stack((own, np.full(len(own), self._delay_columns[SHARED]))), np.ones(2))

    def linearise(self, layout: Layout) -> tuple[Matrix, Array, Array]:
        """The information matrix, half the cost's downhill gradient, and the natural size of each diagonal."""
        quadratic, rows = self.quadratic, self.shift_rows(layout)
        _, weight, excess = self._prior_terms(layout)
        information = plus_diagonal(rows.T @ (quadratic.matrix @ rows), weight)
        downhill = rows.T @ (quadratic.downhill - quadratic.matrix @ self.shift(layout)) - weight * excess
        size = (rows * rows).T @ quadratic.size + weight
        if self.soft.any():
            one = np.ones(len(self.soft))
            columns, values = self._rows(layout, one, -one, -one)
            rows, weight = self._matrix(columns[self.soft], values[self.soft]), self._bias_terms(layout)[1]
            information = information + rows.T @ scaled(rows, weight)
            downhill -= rows.T @ (weight * self.biases(layout)[self.soft])
            size += (rows * rows).T @ weight
        # A node's axes share one size, so that an axis that the links barely see counts as undetermined.
        free, columns = self.free_axes, self.position_columns
        totals = np.where(free, np.append(size, 0.0)[columns], 0.0).sum(axis=1)
        size[columns[free]] = totals[free.nonzero()[0]]
        return information, downhill, size

    def factor(self, layout: Layout, ridge: float = RIDGE) -> Factor:
        information, _, size = self.linearise(layout)
        return Factor(information, size, ridge)

    def play(self, factor: Factor) -> Array:
        """How far each unknown node can move at no cost."""
        play = factor.play(self.position_rows()).reshape(self.free_axes.shape).max(axis=1)
        return np.where(self.facts.is_anchor, 0.0, play)

    def moved(self, layout: Layout, step: Array) -> Layout:
        step = np.append(step, 0.0)
        return self.settle(
            Layout(
                layout.positions + step[self.position_columns],
                layout.delays + step[self._delay_columns],
                layout.flights + step[self._flight_columns],
                layout.clocks + step[: self.quadratic.clocks],
                slowness=max(layout.slowness + step[self._slowness_column], _LEAST_SLOWNESS),
            )
        )

    def fit(self, layout: Layout, effort: Effort = EXACT) -> Layout:
        """From a layout to the nearest minimum."""
        search = _Search(self, self.settle(layout))
        levenberg_marquardt(search, effort)
        return search.layout


class _Search:
    """A layout as the only one of the `Problems` of a descent."""

    def __init__(self, geometry: Geometry, layout: Layout) -> None:
        self._geometry, self.layout, self._trial = geometry, layout, layout
        self._linear: tuple[Matrix, Array, Array] | None = None

    @property
    def cost(self) -> Array:
        return np.array([self.layout.cost])

    def attempt(self, damping: Array) -> tuple[Array, Array]:
        geometry, facts, free = self._geometry, self._geometry.facts, self._geometry.free_axes
        information, downhill, size = self._linear = self._linear or geometry.linearise(self.layout)
        # The cost is quadratic in all but the positions, so only they are damped.
        columns, ridge = geometry.position_columns[free], np.full(geometry.width, RIDGE)
        held = held_by_limits(self.layout.positions[free], downhill[columns], facts.low[free], facts.high[free])
        ridge[columns] += np.where(held, HOLDING_RIDGE, damping)
        step = Factor(information, size, ridge).solve(downhill)
        self._trial = geometry.moved(self.layout, step)
        return np.array([step @ downhill]), np.array([self._trial.cost])

    def accept(self, better: Array) -> None:
        if better.item():
            self.layout, self._linear = self._trial, None

    def retire(self, finished: Array) -> None:
        """The layout is already the result."""
