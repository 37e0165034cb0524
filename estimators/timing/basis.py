"""The unknowns of all the clocks: their curves, and what shared clocks and brief ones add to these."""

import numpy as np
from scipy import sparse

from estimators.model.clock_dynamics import Diffusion
from estimators.model.observations import Observations
from estimators.numerics.algebra import Matrix, rows_matrix
from estimators.timing.curves import Curves, Straight
from sim.log.counters.epochs import STEADY
from sim.utilities.arrays import Array

_NONE = -1


class Basis:
    """A stamp's x is its keeper's curve, plus its node's shift from a shared clock.

    A brief clock has no curve. It has an offset for each counter epoch, and a rate, from which each counter epoch's
    strays if clocks `wander`. `prior` holds whitened equations that the unknowns, less their `expected` values, should
    satisfy.
    """

    def __init__(self, data: Observations, curves: Curves | None = None, wander: Diffusion | None = None) -> None:
        self._data, self._wander = data, wander or Diffusion()
        self.curves = curves or Straight(data)
        self.size, self.prior = self.curves.size, self.curves.prior
        self.expected: Array | float = 0.0
        self._is_plain = not data.links.counter_epochs and bool((data.keeper == np.arange(len(data.names))).all())
        if self._is_plain:
            return

        self._means: list[Array] = [np.zeros(self.size)]
        self._sigmas: list[Array] = []
        self._shift = self._added(data.shift_sigma * ~np.isnan(data.first))
        if data.links.counter_epochs:
            self._add_counter_epochs(data.links.counter_epochs.clocks.rate, data.links.counter_epochs.clocks.rate_sigma)
        self.expected, sigmas = np.concatenate(self._means), np.concatenate(self._sigmas)
        own = sparse.diags_array(1 / sigmas, format="csr", shape=(len(sigmas),) * 2)[np.isfinite(sigmas)]
        of_curves = sparse.csr_array((0, self.curves.size)) if self.prior is None else self.prior
        self.prior = sparse.block_diag((of_curves, own), format="csr")

    def _added(self, sigmas: Array, means: Array | float = 0.0) -> Array:
        """Columns for the unknowns whose priors have these standard deviations, which may be infinite. Those of 0 get
        none.
        """
        used = sigmas > 0
        columns = np.where(used, self.size + used.cumsum() - 1, _NONE)
        self.size += int(used.sum())
        self._sigmas.append(sigmas[used])
        self._means.append(np.broadcast_to(means, sigmas.shape)[used])
        return columns

    def _add_counter_epochs(self, rate: Array, rate_sigma: Array) -> None:
        data, counter_epoch = self._data, np.concatenate(self._data.counter_epochs)
        own = counter_epoch != STEADY
        node, time = np.r_[data.links.sender, data.links.receiver][own], np.r_[data.sent, data.heard][own]
        # One more entry stands for a steady clock, which has none of all this.
        stamps = np.bincount(counter_epoch[own], minlength=counter_epoch.max() + 2)
        self._middle = np.bincount(counter_epoch[own], time, len(stamps)) / stamps.clip(1)
        self._offset = self._added(np.where((stamps > 0) & ~_pinned(data, len(stamps)), np.inf, 0.0))

        has_rate = data.brief & data.clocked & (data.keeper == np.arange(len(data.names)))
        self._rate = self._added(has_rate * rate_sigma * data.speed, -rate / (1 + rate) * data.speed)[data.keeper]
        length, wander, strays = float(np.nanmax(data.span)), self._wander, np.zeros(len(stamps))
        # Against the reference, which wanders as much.
        spread = (2 * (wander.rate * length / 3 + (wander.ageing * length) ** 2 / 12)) ** 0.5
        strays[counter_epoch[own]] = spread * has_rate[data.keeper[node]]
        self._stray = self._added(strays)

    def at(self, node: Array, time: Array, counter_epoch: Array) -> tuple[Array, Array, Array | float]:
        """For each stamp, the columns and factors that give x, and the variance that they leave out."""
        if self._is_plain:
            return self.curves.at(node, time)
        columns, values, variance = self.curves.at(self._data.keeper[node], time)
        terms = [(self._shift[node], np.ones(len(node)))]
        if self._data.links.counter_epochs:
            since = np.where(counter_epoch == STEADY, 0.0, time - self._middle[counter_epoch])
            terms += [
                (self._offset[counter_epoch], np.ones(len(node))),
                (self._rate[node], since),
                (self._stray[counter_epoch], since),
            ]
            variance = variance + self._wander.step(np.abs(since))[0]
        more_columns, more_values = zip(*terms, strict=True)
        return np.column_stack((columns, *more_columns)), np.column_stack((values, *more_values)), variance

    def rate_at(self, node: Array, time: Array, counter_epoch: Array) -> tuple[Array, Array, Array | float]:
        """As `at`, for the rate of x."""
        columns, values, variance = self.curves.at(self._data.keeper[node], time, of_rate=True)
        if not self._data.links.counter_epochs:
            return columns, values, variance
        more = np.column_stack((self._rate[node], self._stray[counter_epoch]))
        return np.hstack((columns, more)), np.hstack((values, np.ones(more.shape))), variance

    def lines(self) -> Matrix:
        """As `Curves.lines`, for every node. A brief clock's line starts at 0."""
        data, lines = self._data, self.curves.lines()
        if self._is_plain:
            return lines
        node = np.repeat(np.arange(len(data.names)), 2)
        is_last = np.arange(len(node)) % 2
        lines = lines[2 * data.keeper[node] + is_last]
        lines.resize(len(node), self.size)
        terms = [(self._shift[node], np.ones(len(node))), (self._shift[0 * node + data.reference], -np.ones(len(node)))]
        if data.links.counter_epochs:
            terms.append((self._rate[node], data.span[node] * is_last))
        columns, values = map(np.column_stack, zip(*terms, strict=True))
        return lines + rows_matrix(columns, values, self.size, dense=False)


def _pinned(data: Observations, count: int) -> Array:
    """Counter epochs that meet only each other could all move together, so the first of each such group stays where it
    is.
    """
    counter_epoch, message = np.concatenate(data.counter_epochs), np.tile(data.message, 2)
    stamped = np.append(data.stamped, np.ones(len(data.stamped), dtype=bool))
    # The steady clocks all come last among the counter epochs.
    edges = (np.ones(stamped.sum()), (counter_epoch[stamped] % count, count + message[stamped]))
    graph = sparse.coo_array(edges, shape=(count + len(data.starts),) * 2)
    group = sparse.csgraph.connected_components(graph, directed=False)[1][:count]
    pinned = np.zeros(count, dtype=bool)
    pinned[np.unique(group, return_index=True)[1]] = True
    return np.asarray(pinned & (group != group[STEADY]))
