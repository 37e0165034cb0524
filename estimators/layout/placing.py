"""From timing to the best layout: which nodes can be placed, where, and where else."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimators.layout.crowd import Crowd
from estimators.layout.facts import Facts
from estimators.layout.flips import Flips
from estimators.layout.geometry import OWN, ROUGH, SHARED, Geometry, Layout
from estimators.layout.rigidity import own_frame, pinned_down
from estimators.layout.rivals import COST_DECIMALS, rival_places
from estimators.layout.search import RIVAL_COST, locate, unset_delay
from estimators.layout.unfolding import Mesh, seeded
from estimators.model import link
from estimators.model.losses import OUTLIER
from estimators.numerics.points import NEARLY_FLAT, aligned, extent, flatness, lengths, mirrored
from estimators.timing.fitting import Timing
from estimators.timing.unevenness import scatter
from sim.utilities.arrays import Array
from sim.utilities.progress import counting

# With fewer degrees of freedom, the stamps' misfit is too unsteady to rescale the costs by.
_LEAST_FREEDOM = 10
# A node's search sees only its own links, so what costs this much more there may still win in the whole fit.
_WORTH_FITTING = 3 * RIVAL_COST
# In a search, a combination of flights that only this ridge holds gets 10⁹ times the variance of a measured flight.
# From a thousandth of that, it is taken to be free.
_SEARCH_RIDGE, _FREE_VARIANCE = 1e-9, 1e6
# As multiples of the neighbours' extent: the standard deviation that a search then gives it, and the least for the
# others.
_FREE_DEVIATION, _LEAST_DEVIATION = 10.0, 1e-4
# The widest ratio of variances that can be inverted in double precision.
_LEAST_VARIANCE_RATIO = 1e-15
# Shifting one-way flights by their shared offset is nearly linear, and takes few steps.
_OFFSET_ONLY = ROUGH._replace(most_steps=10)
# So many single nodes are a crowd. Where only they tie the clocks, it takes them some rounds to settle.
_CROWD, _MOST_CROWD_ROUNDS = 10, 4
# A node that has run off along an asymptote lends a little of its play to sound ones. So only nodes with this share of
# the most are given up at once, and the others are judged again without them.
_LOOSEST_SHARE = 0.1

# Other places for some nodes, which are tried together.
Move = dict[int, Array]


@dataclass(frozen=True)
class Placement:
    """`rivals` holds, for some nodes, other positions that fit about as well."""

    geometry: Geometry
    layout: Layout
    rivals: dict[int, list[Array]] = field(default_factory=dict)


class Placer:
    """The search for a layout: first the network of unknown nodes that range to each other, then the rest singly."""

    def __init__(self, timing: Timing, facts: Facts) -> None:
        self._timing, self._facts, self._quadratic = timing, facts, timing.quadratic
        # Each flight's standard deviation if the clocks were known.
        self._deviation = self._quadratic.size[self._quadratic.clocks :] ** -0.5
        self._slack = np.full(len(facts.pairs), facts.link_sigma)
        if facts.robust and not facts.link_sigma:
            self._slack = self._deviation.copy()
        elif facts.robust and timing.residuals.uneven:
            # The reflections that make a link scatter also bias it.
            self._slack *= scatter(timing.data, np.asarray(timing.solver.unevenness))
        # How far a range may be from the distance between two nodes' nominal places, whatever the noise.
        self._spread = float(np.hypot(facts.link_sigma, np.hypot(facts.delay_sigma, facts.survey_sigma.max())))
        # Costs are compared in units of the noise that the stamps really show.
        misfit = timing.residuals.misfit
        self._unit = max(1.0, misfit.ratio()) if misfit.freedom > _LEAST_FREEDOM else 1.0
        self._rivals: dict[int, list[Array]] = {}

    def geometry(self, positions: Array) -> Geometry:
        return Geometry(self._quadratic, self._facts, ~np.isnan(positions[:, 0]), self._slack, self._facts.robust)

    def _fit(self, layout: Layout, positions: Array) -> Layout:
        geometry, layout = self.geometry(positions), replace(layout, positions=positions)
        if self._facts.robust and self._quadratic.nullity:
            # One-way flights share an unknown offset. Left where it was, it would make every link look wrong.
            placed = layout.placed[:, None]
            low, high = (np.where(placed, positions, limit) for limit in (self._facts.low, self._facts.high))
            still = Geometry(
                self._quadratic, replace(self._facts, low=low, high=high), layout.placed, self._slack, True
            )
            unbiased = layout.flights - np.where(geometry.soft, geometry.biases(layout), 0.0)
            layout = still.fit(replace(layout, flights=unbiased), _OFFSET_ONLY)
        return geometry.fit(layout)

    def unplaced(self) -> Placement:
        """The fit with anchors alone, in which every other flight is free."""
        facts, flights = self._facts, self._quadratic.flights
        start = Layout(facts.anchors, np.zeros(len(facts.anchors) + 1), flights, np.zeros(self._quadratic.clocks))
        excess = flights - lengths(facts.pairs, facts.anchors)
        excess = excess[~np.isnan(excess) & self._timing.data.both_ways]
        if facts.shared_delay_sigma and len(excess):
            start.delays[SHARED] = np.median(excess) / link.ENDS
        return Placement(self.geometry(facts.anchors), self._fit(start, facts.anchors))

    def place(self, base: Placement) -> Placement:
        layout, moves = self._network(base)
        tried = layout.placed.copy()
        while True:
            for options in counting("trying other places", moves):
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
        """Place the nodes that depend on ranges to other unknown nodes, and list the flips that are worth a try."""
        mesh = self._mesh(base)
        if mesh is None:
            return base.layout, []
        start = mesh.layout()
        layout = self._fit(base.layout, start)
        if not self._facts.is_anchor.any():
            layout = self._framed(layout)

        positions, members = layout.positions, mesh.members
        movable, anchors = np.flatnonzero(members & ~self._facts.is_anchor), positions[self._facts.is_anchor]
        moves = []
        if len(anchors) and flatness(anchors) < NEARLY_FLAT:
            moves.append([dict(zip(movable.tolist(), mirrored(positions[movable], anchors), strict=True))])
        for move in Flips(mesh, start, np.asarray(mesh.facts.is_free[movable].any(axis=0))):
            places = aligned(np.array(list(move.values())), start[members], positions[members])
            moves.append([dict(zip(move, places, strict=True))])
        return layout, moves

    def _mesh(self, base: Placement) -> Mesh | None:
        """The measured ranges among the nodes that they pin down, if any two unknown nodes have one."""
        ranges, rows = base.geometry.ranges(base.layout)
        unknown = ~self._facts.is_anchor[self._facts.pairs]
        unknown &= self._facts.pairs[:, :1] != self._facts.pairs[:, 1:]
        ranged = unknown.any(axis=1) & ~base.geometry.factor(base.layout).is_undetermined(rows, self._timing.tolerance)
        if not (ranged & unknown.all(axis=1)).any():
            return None
        own = replace(self._facts, pairs=self._facts.pairs[ranged])
        facts = own if own.is_anchor.any() else seeded(own, ranges[ranged])
        if facts is None:
            return None
        space = int(facts.is_free[~own.is_anchor].sum(axis=1).max())
        members = pinned_down(facts.pairs, facts.is_anchor, max(space, 1))
        if not (members & ~own.is_anchor).any():
            return None
        inside = members[facts.pairs].all(axis=1)
        deviation = np.hypot(self._deviation * self._unit**0.5, self._spread)
        return Mesh(
            replace(facts, pairs=facts.pairs[inside]), members, ranges[ranged][inside], deviation[ranged][inside]
        )

    def _framed(self, layout: Layout) -> Layout:
        positions, fixed = own_frame(layout.positions)
        low, high = np.where(fixed, 0.0, -np.inf), np.where(fixed, 0.0, np.inf)
        self._facts = replace(self._facts, low=low, high=high)
        return self._fit(layout, positions)

    def _singles(self, layout: Layout, tried: Array) -> tuple[Layout, list[list[Move]]]:
        """Place each remaining node that has enough neighbours whose own place is beyond doubt."""
        to_sure, ready = self._ready(layout, tried)
        if not ready.any():
            return layout, []
        geometry, own = self.geometry(layout.positions), self._facts.pairs_of(ready)
        ranges, rows = geometry.ranges(layout)
        usable = {node: pairs[to_sure[pairs]] for node, pairs in own.items()}
        covariances = geometry.factor(layout, _SEARCH_RIDGE).covariances_of(rows, usable)
        positions, others = layout.positions.copy(), {}
        for node, pairs in counting("placing nodes", usable.items()):
            neighbours = positions[self._facts.pairs[pairs].sum(axis=1) - node]
            covariance = covariances[node] * self._unit
            if excess := self._unset_delay(layout, node, neighbours, ranges[pairs], covariance):
                layout = replace(layout, delays=np.append(layout.delays[OWN], excess / link.ENDS))
                ranges = ranges - excess

            found = self._candidates(node, pairs, neighbours, ranges[pairs], covariance)
            positions[node], others[node] = found[0], found[1:]
            if len(found) > 1 and len(pairs) <= positions.shape[1]:
                # Which side it is on is anyone's guess, so its links to other such nodes cannot be used.
                self._slack[np.setdiff1d(own[node], pairs)] = np.inf
        tried |= ready
        layout = self._fit(layout, positions)
        if len(own) >= _CROWD:
            return self._best_in_crowd(layout, own, others), [[]]
        return layout, [[{node: place} for place in places] for node, places in others.items()]

    def _ready(self, layout: Layout, tried: Array) -> tuple[Array, Array]:
        """The pairs of which one end is sure, and the untried nodes with one such pair for each free coordinate."""
        facts, sure = self._facts, layout.placed.copy()
        sure[list(self._rivals)] = False
        to_sure = sure[facts.pairs].sum(axis=1) == 1
        support = np.bincount(facts.pairs[to_sure].ravel(), minlength=len(sure))
        return to_sure, ~tried & (support >= np.maximum(facts.is_free.sum(axis=1), 1))

    def _unset_delay(self, layout: Layout, node: int, neighbours: Array, ranges: Array, covariance: Array) -> float:
        """`search.unset_delay`, unless the model rules one out or the shared delay already has a value."""
        facts = self._facts
        if not (facts.robust and facts.shared_delay_sigma) or layout.delays[SHARED]:
            return 0.0
        sigma = link.ENDS * facts.shared_delay_sigma
        return unset_delay(neighbours, ranges, covariance, facts.box(node), self._spread, sigma)

    def _candidates(self, node: int, pairs: Array, neighbours: Array, ranges: Array, covariance: Array) -> Array:
        """A node's likeliest position, and then the others that are worth fitting."""
        slack = self._spread if self._facts.robust else None
        if slack is None:
            covariance = covariance + self._spread**2 * np.eye(len(pairs))
        information = self._for_search(covariance, pairs, extent(neighbours))
        found, costs = locate(neighbours, ranges, information, self._facts.box(node), slack)
        return np.vstack((found[:1], found[1:][costs[1:] < costs[0] + _WORTH_FITTING]))

    def _for_search(self, covariance: Array, pairs: Array, size: float) -> Array:
        """The information in some flights, with next to none where only the ridge held them, as in a shared offset."""
        values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
        measured = np.median(self._deviation[pairs]) ** 2 * self._unit
        free = values > _FREE_VARIANCE * measured + 2 * self._spread**2
        if free.any():
            values = np.maximum(values, (np.where(free, _FREE_DEVIATION, _LEAST_DEVIATION) * size) ** 2)
        return np.asarray(vectors / np.maximum(values, _LEAST_VARIANCE_RATIO * values.max()) @ vectors.T)

    def _best_of(self, layout: Layout, options: list[Move]) -> Layout:
        """The best of the layout and its variants, noting the others that fit nearly as well."""
        if not options:
            return layout
        fits = [layout]
        for move in options:
            positions = layout.positions.copy()
            positions[list(move)] = list(move.values())
            fits.append(self._fit(layout, positions))
        best, *others = sorted(fits, key=lambda fit: round(fit.cost - layout.cost, COST_DECIMALS))
        others = [other for other in others if other.cost - best.cost < RIVAL_COST * self._unit]
        if others:
            fits = [best, *others]
            excess = np.array([fit.cost - best.cost for fit in fits])
            self._note_rivals(
                best, {node: (np.array([fit.positions[node] for fit in fits]), excess) for node in options[0]}
            )
        return best

    def _best_in_crowd(self, layout: Layout, own: dict[int, Array], others: dict[int, Array]) -> Layout:
        """As `_best_of`, for all these nodes at once. Each has its `own` pairs, and `others` places to try."""
        for _ in range(_MOST_CROWD_ROUNDS):
            crowd, positions = Crowd(self.geometry(layout.positions), layout), layout.positions.copy()
            found = {node: crowd.places(node, own[node], others[node]) for node in counting("comparing places", own)}
            positions[list(found)] = [places[0] for places, _ in found.values()]
            before, moved = layout.cost, self._fit(layout, positions)
            layout = moved if moved.cost < before else layout
            if before - layout.cost < RIVAL_COST * self._unit:
                break
        near = {node: excess < RIVAL_COST * self._unit for node, (_, excess) in found.items()}
        self._note_rivals(
            layout, {node: (places[near[node]], excess[near[node]]) for node, (places, excess) in found.items()}
        )
        return layout

    def _note_rivals(self, best: Layout, found: dict[int, tuple[Array, Array]]) -> None:
        """From some nodes' places, the best first, and the excess cost of each."""
        geometry, axes = self.geometry(best.positions), np.arange(best.positions.shape[1])
        rows = {node: node * len(axes) + axes for node in found}
        for node, covariance in geometry.factor(best).covariances_of(geometry.position_rows(), rows).items():
            if rivals := rival_places(*found[node], covariance * self._unit, self._timing.sigma):
                self._rivals[node] = rivals

    def _without_loose(self, layout: Layout) -> Layout:
        while True:
            geometry = self.geometry(layout.positions)
            play = geometry.play(geometry.factor(layout))
            loose = play > max(self._timing.tolerance, _LOOSEST_SHARE * play.max())
            if not loose.any():
                return layout
            layout = self._fit(layout, np.where(loose[:, None], np.nan, layout.positions))

    def _hardened(self, geometry: Geometry, layout: Layout) -> tuple[Geometry, Layout]:
        """With no bias expected, trust each link fully or all but drop it."""
        size = np.abs(geometry.biases(layout))
        slack = np.where(size > OUTLIER * self._deviation * self._unit**0.5, size, 0.0)
        geometry = Geometry(self._quadratic, self._facts, layout.placed, np.where(geometry.soft, slack, np.inf), False)
        return geometry, geometry.fit(layout)
