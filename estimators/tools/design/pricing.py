"""The mean squared position error that follows from a schedule's information."""

from collections.abc import Mapping, Sequence

import numpy as np

from estimators.numerics.points import separation
from estimators.result import Places
from sim.log.site import Site
from sim.utilities.arrays import Array


class Pricing:
    """The information's columns are those of the `clocks`, then one for the distance of each of the `pairs`.

    If nodes move, each pair has a further column for its distance's rate. An estimator that takes the nodes to be at
    rest is then biased, by an amount that is averaged over the directions in which they may go at their `speeds`.
    """

    def __init__(
        self,
        names: Sequence[str],
        pairs: Array,
        clocks: int,
        site: Site,
        layouts: Sequence[Places],
        speeds: Mapping[str, float] | None = None,
        free: Array | None = None,
    ) -> None:
        """`free` marks the coordinates to be found, by node and axis; by default all of the unknown nodes'."""
        unknown = np.array([name not in site.anchors for name in names])
        slopes = np.array([slopes_of(names, pairs, site, places) for places in layouts])
        free = np.broadcast_to(unknown[:, None], slopes.shape[2:]) if free is None else free
        self._clocks, self._pairs, self._count = clocks, len(pairs), int(unknown.sum())
        self._slopes = np.ascontiguousarray(slopes[:, :, free])
        each_axis = np.array([(speeds or {}).get(name, 0.0) for name in names]) / np.maximum(free.sum(axis=1), 1) ** 0.5
        self._drifts = self._slopes * np.broadcast_to(each_axis[:, None], free.shape)[free]
        self.moves = bool(self._drifts.any())

    def __call__(self, information: Array) -> Array:
        """For each of a stack of matrices, the mean over layouts and unknown nodes."""
        clocks, pairs = self._clocks, self._pairs
        coupling = information[:, :clocks, clocks:]
        absorbed = coupling.mT @ np.linalg.solve(information[:, :clocks, :clocks], coupling)
        weighted = self._slopes.mT @ (information[:, clocks:, clocks:] - absorbed)[:, None, :pairs]
        covariances = np.linalg.inv(weighted[..., :pairs] @ self._slopes)
        traces = covariances.trace(axis1=2, axis2=3)
        errors = np.where(traces > 0, traces, np.inf)
        if self.moves:
            errors += ((covariances @ weighted[..., pairs:] @ self._drifts) ** 2).sum(axis=(2, 3))
        return np.asarray(errors.mean(axis=1) / self._count)


def slopes_of(names: Sequence[str], pairs: Array, site: Site, places: Places) -> Array:
    """The derivative of each pair's distance by each node's coordinates."""
    points = np.array([site.anchors.get(name) or places[name] for name in names], dtype=float)
    along = separation(points[pairs[:, 0]], points[pairs[:, 1]])[1]
    slopes = np.zeros((len(pairs), *points.shape))
    slopes[np.arange(len(pairs)), pairs[:, 0]], slopes[np.arange(len(pairs)), pairs[:, 1]] = along, -along
    return slopes
