"""A position from one round of measurements, as firmware would find it: least squares, with no memory."""

import math
from collections.abc import Mapping

import numpy as np

from sim.log.site import Site
from sim.scripting.node import Node
from sim.utilities.arrays import Array

# Anchors that stand out of a line or a plane by less than this share of their extent count as flat.
_FLAT = 1e-6
# Metres of misfit that count as none.
_EXACT = 1e-9
# What `scipy.optimize.leastsq` returns when it runs out of steps.
_GAVE_UP = 5


def antenna_delay(site: Site, name: str) -> float:
    """The node's calibrated delay, if the site has one."""
    return (site.nodes[name].delay or 0.0) if name in site.nodes else 0.0


def flight(site: Site, a: str, b: str) -> float:
    """The time from one anchor's transmit stamp to another's receive stamp."""
    return math.dist(site.anchors[a], site.anchors[b]) / site.speed + antenna_delay(site, a) + antenna_delay(site, b)


def distance(site: Site, a: str, b: str, seconds: float) -> float:
    """The range that a measured time from stamp to stamp stands for."""
    return (seconds - antenna_delay(site, a) - antenna_delay(site, b)) * site.speed


def locate(site: Site, name: str, distances: Mapping[str, float], offset: bool = False) -> Array | None:
    """Where a node is, from its distances to anchors, or None if these leave that open.

    With `offset`, the distances share an unknown constant, as in time difference of arrival. The site's limits on
    the node's coordinates apply. Firmware does not know where an anchor that moves is by now.
    """
    if site.paths.keys() & distances.keys():
        return None
    anchors, measured = np.array([site.anchors[anchor] for anchor in distances]), np.array(list(distances.values()))
    low, high = _limits(site, name)
    free, limited = low < high, np.isfinite(low)
    # A limit tells a position from its mirror image, which otherwise takes one more anchor.
    dimensions = int(free.sum() - (free & limited).any())
    spread = (anchors - anchors.mean(axis=0))[:, free]
    if not free.any() or len(measured) < max(dimensions + 1, free.sum()) + offset:
        return None
    if np.linalg.matrix_rank(spread, tol=_FLAT * np.abs(spread).max()) < dimensions:
        return None
    middle = anchors.mean(axis=0)
    middle[limited] = (low[limited] + high[limited]) / 2
    fit = _Fit(anchors, measured, middle, free, offset)
    starts = [fit.linear_guess(), middle[free]] if offset or limited.any() else [fit.linear_guess()]
    ends = [np.clip(end, low[free], high[free]) for start in starts if (end := fit.descend(start)) is not None]
    return fit.point(min(ends, key=lambda end: math.hypot(*fit.residuals(end)))) if ends else None


def _limits(site: Site, name: str) -> Array:
    """The least and the greatest value of each coordinate."""
    extents = []
    for axis in "xyz"[: site.space]:
        own = getattr(site.nodes.get(name), axis, None)
        extent = getattr(site.unknown, axis) if own is None else own
        extents.append((-np.inf, np.inf) if extent is None else extent if isinstance(extent, tuple) else (extent,) * 2)
    return np.array(extents).T


class _Fit:
    """The unknowns are the `free` coordinates; `known` has the others. An offset is taken out as the mean."""

    def __init__(self, anchors: Array, measured: Array, known: Array, free: Array, offset: bool) -> None:
        self._anchors, self._known, self._free, self._offset = anchors, known, free, offset
        self._measured = measured - measured.mean() if offset else measured

    def point(self, unknowns: Array) -> Array:
        point = self._known.copy()
        point[self._free] = unknowns
        return point

    def residuals(self, unknowns: Array) -> Array:
        return self._centred(np.linalg.norm(self.point(unknowns) - self._anchors, axis=1) - self._measured)

    def _jacobian(self, unknowns: Array) -> Array:
        arms = self.point(unknowns) - self._anchors
        return self._centred(arms[:, self._free] / (np.linalg.norm(arms, axis=1, keepdims=True) + 1e-12))

    def _centred(self, values: Array) -> Array:
        return np.asarray(values - values.mean(axis=0)) if self._offset else values

    def linear_guess(self) -> Array:
        """The squared equations are linear in the position, the offset and one more unknown."""
        arms = self._anchors - self._known
        columns = [-2 * arms[:, self._free], np.ones(len(arms)), *[2 * self._measured] * self._offset]
        solution = np.linalg.lstsq(np.column_stack(columns), self._measured**2 - (arms**2).sum(axis=1))[0]
        return np.asarray(self._known[self._free] + solution[: self._free.sum()])

    def descend(self, start: Array) -> Array | None:
        # Imported here, since it would slow the start of every simulation.
        from scipy.optimize import leastsq

        end, *_, status = leastsq(self.residuals, start, Dfun=self._jacobian, full_output=True)
        # Its tolerances are relative, so an exact fit at the origin never meets them.
        return np.asarray(end) if status != _GAVE_UP or np.abs(self.residuals(end)).max() < _EXACT else None


class Fixer:
    """Gathers a tag's distances to the anchors, which come in the roster's order, and reports a fix for each round.

    A round ends with the last anchor in reach, or else when the next begins. One that is left unfinished for longer
    than `patience` seconds is dropped.
    """

    def __init__(self, node: Node, patience: float, offset: bool = False) -> None:
        self._node, self._patience, self._offset = node, patience, offset
        self._places = {name: place for place, name in enumerate(node.roster.anchors)}
        self._last = max((self._places[name] for name in node.neighbours if name in self._places), default=None)
        self._round: dict[str, float] = {}
        self._latest = (-1, node.origin)

    def add(self, anchor: str, distance: float) -> None:
        if self._node.is_anchor or anchor not in self._places:
            return
        place, now = self._places[anchor], self._node.now
        if now - self._latest[1] > self._patience:
            self._round = {}
        if place <= self._latest[0]:
            self.finish()
        self._round[anchor], self._latest = distance, (place, now)
        if place == self._last:
            self.finish()

    def finish(self) -> None:
        node, distances, self._round = self._node, self._round, {}
        if distances and (position := locate(node.site, node.name, distances, self._offset)) is not None:
            node.report(position=position)
