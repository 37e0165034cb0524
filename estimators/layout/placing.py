"""From timing to the best layout: which nodes can be placed, where, and where else."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimators.layout.flips import Flips
from estimators.layout.geometry import Facts, Geometry, Layout, lengths
from estimators.layout.rigidity import aligned, flatness, own_frame, pinned_down
from estimators.layout.search import RIVAL_COST, RIVAL_DISTANCE, locate, mirrored, unset_delay
from estimators.layout.unfolding import Mesh, seeded
from estimators.timing.fitting import OUTLIER, Timing, tolerance
from sim.log.base.arrays import Array

# Other places for some nodes, which are tried together.
Move = dict[int, Array]


@dataclass(frozen=True)
class Placement:
    """`rivals` holds, for some nodes, other positions that fit about as well."""

    geometry: Geometry
    layout: Layout
    rivals: dict[int, list[Array]] = field(default_factory=dict)


class Placer:
    def __init__(self, timing: Timing, facts: Facts) -> None:
        self._timing, self._facts, self._quadratic = timing, facts, timing.quadratic
        self._tolerance = tolerance(timing.data, timing.sigma)
        self._deviation = self._quadratic.size[self._quadratic.clocks :] ** -0.5
        self._slack = np.full(len(facts.pairs), facts.link_sigma)
        if facts.robust and not facts.link_sigma:
            self._slack = self._deviation.copy()
        self._spread = float(np.hypot(facts.link_sigma, np.hypot(facts.delay_sigma, facts.survey_sigma.max())))
        # Costs are compared in units of the noise that the stamps really show.
        self._unit = max(1.0, timing.cost / timing.freedom) if timing.freedom > 10 else 1.0
        self._rivals: dict[int, list[Array]] = {}

    def geometry(self, positions: Array) -> Geometry:
        return Geometry(self._quadratic, self._facts, ~np.isnan(positions[:, 0]), self._slack, self._facts.robust)

    def _fit(self, layout: Layout, positions: Array) -> Layout:
        geometry, layout = self.geometry(positions), replace(layout, positions=positions)
        if self._facts.robust and self._timing.nullity:
            # One-way flights share an unknown offset. Left where it was, it would make every link look wrong.
            placed = layout.placed[:, None]
            low, high = (np.where(placed, positions, limit) for limit in (self._facts.low, self._facts.high))
            still = Geometry(
                self._quadratic, replace(self._facts, low=low, high=high), layout.placed, self._slack, True
            )
            unbiased = layout.flights - np.where(geometry.soft, geometry.biases(layout), 0.0)
            layout = still.fit(replace(layout, flights=unbiased), precision=0.1, steps=10)
        return geometry.fit(layout)

    def unplaced(self) -> Placement:
        """The fit with anchors alone, in which every other flight is free."""
        facts, flights = self._facts, self._quadratic.flights
        start = Layout(facts.anchors, np.zeros(len(facts.anchors) + 1), flights, np.zeros(self._quadratic.clocks))
        excess = flights - lengths(facts.pairs, facts.anchors)
        data = self._timing.data
        forward = np.bincount(data.pair, data.links.sender < data.links.receiver)
        excess = excess[~np.isnan(excess) & (forward > 0) & (forward < np.bincount(data.pair))]
        if facts.shared_delay_sigma and len(excess):
            start.delays[-1] = np.median(excess) / 2
        return Placement(self.geometry(facts.anchors), self._fit(start, facts.anchors))

    def place(self, base: Placement) -> Placement:
        layout, moves = self._network(base)
        tried = layout.placed.copy()
        while True:
            for options in moves:
                layout = self._best_of(layout, options)
            layout = self._without_loose(layout)
            layout, moves = self._singles(layout, tried)
            if not moves:
                break
        geometry = self.geometry(layout.positions)
        if self._facts.robust and not self._facts.link_sigma:
            geometry, layout = self._hardened(geometry, layout)
        return Placement(geometry, layout, {n: places for n, places in self._rivals.items() if layout.placed[n]})

    def _network(self, base: Placement) -> tuple[Layout, list[list[Move]]]:
        """Place the nodes that depend on ranges to other unknown nodes."""
        ranges, rows = base.geometry.ranges(base.layout)
        unknown = ~self._facts.is_anchor[self._facts.pairs]
        ranged = unknown.any(axis=1) & (base.geometry.factor(base.layout).leak(rows) < self._tolerance)
        if not (ranged & unknown.all(axis=1)).any():
            return base.layout, []
        facts: Facts | None = replace(self._facts, pairs=self._facts.pairs[ranged])
        if facts and not facts.is_anchor.any():
            facts = seeded(facts, ranges[ranged])
        if facts is None:
            return base.layout, []
        space = int((facts.low < facts.high)[~self._facts.is_anchor].sum(axis=1).max())
        members = pinned_down(facts.pairs, facts.is_anchor, max(space, 1))
        inside = members[facts.pairs].all(axis=1)
        if not (members & ~self._facts.is_anchor).any():
            return base.layout, []
        deviation = np.hypot(self._deviation * self._unit**0.5, self._spread)[ranged][inside]
        ranges = ranges[ranged][inside]
        mesh = Mesh(replace(facts, pairs=facts.pairs[inside]), members, ranges, deviation)
        start = mesh.layout()
        layout = self._fit(base.layout, start)
        if not self._facts.is_anchor.any():
            layout = self._framed(layout)

        positions, movable = layout.positions, np.flatnonzero(members & ~self._facts.is_anchor)
        moves = []
        anchors = positions[self._facts.is_anchor]
        if len(anchors) and flatness(anchors) < 0.1:
            moves.append([dict(zip(movable.tolist(), mirrored(positions[movable], anchors), strict=True))])
        axes = np.asarray((facts.low < facts.high)[movable].any(axis=0))
        for move in Flips(mesh, start, axes):
            places = aligned(np.array(list(move.values())), start[members], positions[members])
            moves.append([dict(zip(move, places, strict=True))])
        return layout, moves

    def _framed(self, layout: Layout) -> Layout:
        positions, fixed = own_frame(layout.positions)
        low, high = np.where(fixed, 0.0, -np.inf), np.where(fixed, 0.0, np.inf)
        self._facts = replace(self._facts, low=low, high=high)
        return self._fit(layout, positions)

    def _singles(self, layout: Layout, tried: Array) -> tuple[Layout, list[list[Move]]]:
        """Place each remaining node that has enough neighbours whose own place is beyond doubt."""
        facts, sure = self._facts, layout.placed.copy()
        sure[list(self._rivals)] = False
        across = sure[facts.pairs].sum(axis=1) == 1
        support = np.bincount(facts.pairs[across].ravel(), minlength=len(sure))
        ready = ~tried & (support >= np.maximum((facts.low < facts.high).sum(axis=1), 1))
        if not ready.any():
            return layout, []
        geometry = self.geometry(layout.positions)
        ranges, rows = geometry.ranges(layout)
        factor = geometry.factor(layout, ridge=1e-9)
        positions, moves = layout.positions.copy(), []
        for node in np.flatnonzero(ready).tolist():
            own = (facts.pairs == node).any(axis=1)
            pairs = np.flatnonzero(own & across)
            points = positions[facts.pairs[pairs].sum(axis=1) - node]
            covariance = factor.covariances(rows[pairs], len(pairs))[0] * self._unit
            slack, box = self._spread if facts.robust else None, (facts.low[node], facts.high[node])
            if slack is not None and facts.shared_delay_sigma and not layout.delays[-1]:
                excess = unset_delay(points, ranges[pairs], covariance, box, slack, 2 * facts.shared_delay_sigma)
                layout, ranges = replace(layout, delays=np.append(layout.delays[:-1], excess / 2)), ranges - excess
            if slack is None:
                covariance += self._spread**2 * np.eye(len(pairs))
            information = self._for_search(covariance, pairs, float(np.ptp(points, axis=0).max()))
            found, costs = locate(points, ranges[pairs], information, box, slack)
            positions[node] = found[0]
            moves.append([{node: place} for place in found[1:][costs[1:] < costs[0] + 3 * RIVAL_COST]])
            if moves[-1] and len(pairs) <= positions.shape[1]:
                # Which side it is on is anyone's guess, so its links to other such nodes cannot be used.
                self._slack[own & ~across] = np.inf
        tried |= ready
        return self._fit(layout, positions), moves

    def _for_search(self, covariance: Array, pairs: Array, extent: float) -> Array:
        """The information in some flights, with next to none where only the ridge held them, as in a shared offset."""
        values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
        free = values > 1e6 * np.median(self._deviation[pairs]) ** 2 * self._unit + 2 * self._spread**2
        if free.any():
            values = np.maximum(values, np.where(free, 10 * extent, 1e-4 * extent) ** 2)
        return np.asarray(vectors / np.maximum(values, 1e-15 * values.max()) @ vectors.T)

    def _best_of(self, layout: Layout, options: list[Move]) -> Layout:
        """The best of the layout and its variants, noting the others that fit nearly as well."""
        if not options:
            return layout
        fits = [layout]
        for move in options:
            positions = layout.positions.copy()
            positions[list(move)] = list(move.values())
            fits.append(self._fit(layout, positions))
        best, *others = sorted(fits, key=lambda fit: round(fit.cost - layout.cost, 3))
        others = [other for other in others if other.cost - best.cost < RIVAL_COST * self._unit]
        if others:
            geometry, space = self.geometry(best.positions), best.positions.shape[1]
            factor, rows = geometry.factor(best), geometry.position_rows()
            for node in options[0]:
                covariance = factor.covariances(rows[node * space : (node + 1) * space], space)[0] * self._unit
                information = np.linalg.pinv(covariance, hermitian=True)
                places = [best.positions[node]]
                for other in others:
                    apart = other.positions[node] - np.array(places)
                    # Exact twins are both answers even when their error ellipses overlap.
                    twin = (
                        abs(other.cost - best.cost) < 1e-3
                        and np.linalg.norm(apart, axis=1).min() > 10 * self._timing.sigma
                    )
                    if twin or ((apart @ information * apart).sum(axis=1) > RIVAL_DISTANCE**2).all():
                        places.append(other.positions[node])
                if places[1:]:
                    self._rivals[node] = places[1:]
        return best

    def _without_loose(self, layout: Layout) -> Layout:
        while True:
            geometry = self.geometry(layout.positions)
            leak = geometry.factor(layout).leak(geometry.position_rows()).reshape(layout.positions.shape)
            loose = (leak.max(axis=1) > self._tolerance) & ~self._facts.is_anchor
            if not loose.any():
                return layout
            layout = self._fit(layout, np.where(loose[:, None], np.nan, layout.positions))

    def _hardened(self, geometry: Geometry, layout: Layout) -> tuple[Geometry, Layout]:
        """With no bias expected, trust each link fully or all but drop it."""
        size = np.abs(geometry.biases(layout))
        slack = np.where(size > OUTLIER * self._deviation * self._unit**0.5, size, 0.0)
        geometry = Geometry(self._quadratic, self._facts, layout.placed, np.where(geometry.soft, slack, np.inf), False)
        return geometry, geometry.fit(layout)
