"""Choosing between the places of many single nodes, without fitting the whole layout again for each.

One node in a crowd hardly moves the clocks and anchors that all of them share. So its places are compared with all
else held where it is.
"""

import numpy as np

from estimators.layout.geometry import Geometry, Layout
from estimators.layout.rivals import COST_DECIMALS
from estimators.layout.search import guesses, settled
from estimators.numerics.algebra import dense
from sim.utilities.arrays import Array

# A combination of a node's flights with less than this share of the most information, as their shared offset, has none.
_NO_INFORMATION = 1e-9


class Crowd:
    def __init__(self, geometry: Geometry, layout: Layout) -> None:
        quadratic = geometry.quadratic
        self._geometry, self._layout = geometry, layout
        self._downhill = quadratic.downhill - quadratic.matrix @ geometry.shift(layout)
        self._ranges = layout.flights - geometry.delay_sums(layout)

    def places(self, node: int, pairs: Array, starts: Array) -> tuple[Array, Array]:
        """The minima near where a node is and near some other `starts`, the best first, and the excess of each."""
        geometry, layout, facts = self._geometry, self._layout, self._geometry.facts
        pairs = pairs[np.isfinite(geometry.slack[pairs])]
        columns, stretch = geometry.quadratic.clocks + pairs, 1 + layout.slowness
        information = dense(geometry.quadratic.matrix[columns][:, columns])
        step = np.linalg.pinv(information, _NO_INFORMATION, hermitian=True) @ self._downhill[columns]
        points, ranges = layout.positions[facts.pairs[pairs].sum(axis=1) - node], (self._ranges[pairs] + step) / stretch
        starts = np.vstack((layout.positions[node], starts, guesses(points, ranges)[: layout.positions.shape[1] * 3]))
        slack = geometry.slack[pairs] / stretch
        found, costs = settled(points, ranges, information * stretch**2, facts.box(node), slack, facts.robust, starts)
        order = np.argsort((costs - costs[0]).round(COST_DECIMALS), kind="stable")
        return found[order], costs[order] - costs[order[0]]
