"""A first layout for a network of ranges, from no guess: scale it out, relax it, and regrow what is folded."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from estimators.layout.facts import Facts
from estimators.layout.geometry import ROUGH, Geometry, Layout
from estimators.layout.search import RIVAL_COST, locate
from estimators.model.losses import BIAS_LOSS
from estimators.numerics.points import aligned, lengths
from estimators.timing.reduction import DENSE_PAIRS, Quadratic
from sim.utilities.arrays import Array

# A range that misses by this many standard deviations marks a fold. Noise gets there on one edge in 150,000.
_STRAINED = 4.5
# After so many folds in a row that would not mend, the ranges themselves are taken to be at fault.
_HOPELESS = 3
# A region is regrown so many times at each size, since close calls are tossed for, and widened by a hop so often.
_TOSSES, _WIDENINGS = 2, 4
# A layout that costs more than this share of the old one, less 1, is the same minimum fitted more closely.
_CHEAPER = 0.98
# As shares of the median range: a shake that takes a flat layout out of its plane, where it feels no force to
# leave, and how far to trust a range to a neighbour that is itself strained.
_SHAKE, _STRAINED_NEIGHBOUR = 0.02, 0.01
# If the best connected nodes are in no triangle or tetrahedron, the rest will hardly be.
_HUBS = 10


def scaled_out(distances: Array, space: int) -> Array:
    """Classical multidimensional scaling."""
    squares = distances**2
    gram = -(squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()) / 2
    values, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - space, len(gram) - 1))
    return np.asarray(vectors[:, ::-1] * np.sqrt(values[::-1].clip(0)))


class Mesh:
    """Ranges with standard deviations along the edges `facts.pairs`, among `members`."""

    def __init__(self, facts: Facts, members: Array, ranges: Array, deviation: Array) -> None:
        self.facts, self.members, self.ranges, self.deviation = facts, members, ranges, deviation
        self.movable = members & ~facts.is_anchor
        weight = deviation**-2.0
        matrix = np.diag(weight) if len(weight) <= DENSE_PAIRS else sparse.diags_array(weight, format="csr")
        low, high = (np.where(facts.is_anchor[:, None], facts.anchors, limit) for limit in (facts.low, facts.high))
        plain = Facts(facts.pairs, facts.anchors, low, high, np.zeros(len(members)))
        self._geometry = Geometry(Quadratic(matrix, 0 * weight, weight, ranges), plain, members, 0 * weight, False)
        a, b = facts.pairs.T
        edge = np.arange(1, len(a) + 1)
        self.edges = sparse.csr_array((np.r_[edge, edge], (np.r_[a, b], np.r_[b, a])), shape=(len(members),) * 2)
        self._rng = np.random.default_rng(0)

    def layout(self) -> Array:
        positions = self.relaxed(self._from_shortest_paths())
        given_up, failures = np.zeros(len(self.ranges), dtype=bool), 0
        while failures < _HOPELESS:
            strain = np.where(given_up, 0.0, np.abs(self._strain(positions)))
            if strain.max() < _STRAINED:
                break
            worst = np.argmax(strain)
            mended = self._mended(positions, self.facts.pairs[worst])
            if mended is None:
                given_up[np.isin(self.facts.pairs, self.facts.pairs[worst]).any(axis=1)] = True
                failures += 1
            else:
                positions, failures = mended, 0
                given_up[:] = False
        return positions

    def _strain(self, positions: Array) -> Array:
        return np.asarray((self.ranges - lengths(self.facts.pairs, positions)) / self.deviation)

    def cost(self, positions: Array) -> float:
        strain = self._strain(positions)
        return float(BIAS_LOSS.cost(strain).sum() if self.facts.robust else strain @ strain)

    def relaxed(self, positions: Array) -> Array:
        start = Layout(positions, np.zeros(len(positions) + 1), self.ranges, np.zeros(0))
        return self._geometry.fit(start, ROUGH).positions

    def _from_shortest_paths(self) -> Array:
        facts, members = self.facts, np.flatnonzero(self.members)
        graph = sparse.csr_array((np.maximum(self.ranges, 1e-9), tuple(facts.pairs.T)), shape=self.edges.shape)
        graph = graph[members][:, members].tolil()
        anchors = np.flatnonzero(facts.is_anchor[members])
        known = facts.anchors[members[anchors]]
        graph[np.ix_(anchors, anchors)] = np.linalg.norm(known[:, None] - known, axis=2)
        scaled = scaled_out(sparse.csgraph.shortest_path(graph.tocsr(), directed=False), known.shape[1])
        positions = facts.anchors.copy()
        positions[members] = aligned(scaled, scaled[anchors], known)
        return np.asarray(positions + self._rng.normal(0, _SHAKE * np.median(self.ranges), positions.shape))

    def _mended(self, positions: Array, ends: Array) -> Array | None:
        """A cheaper layout, from regrowing ever larger regions around a strained edge."""
        cost = self.cost(positions)
        region = np.isin(np.arange(len(positions)), ends)
        for _ in range(_WIDENINGS):
            for _ in range(_TOSSES):
                trial = self.relaxed(self._regrown(positions, region & self.movable))
                if self.cost(trial) < _CHEAPER * cost - 1:
                    return trial
            region = region | (self.edges @ region > 0)
        return None

    def _regrown(self, positions: Array, region: Array) -> Array:
        """Place the region's nodes again one by one, the best connected first, tossing for close calls."""
        positions, waiting = positions.copy(), region.copy()
        links = self.edges.sign()
        while waiting.any():
            support = (links @ ~waiting + self._rng.random(len(waiting))) * waiting
            node = int(np.argmax(support))
            neighbours, edges = self.around(node)
            neighbours, edges = neighbours[~waiting[neighbours]], edges[~waiting[neighbours]]
            waiting[node] = False
            if len(neighbours) >= positions.shape[1]:
                deviation = self.deviation[edges] + _STRAINED_NEIGHBOUR * np.median(self.ranges)
                box = self.facts.box(node)
                found, costs = locate(positions[neighbours], self.ranges[edges], np.diag(deviation**-2.0), box, None)
                positions[node] = self._rng.choice(found[costs < costs[0] + RIVAL_COST])
        return positions

    def around(self, node: int) -> tuple[Array, Array]:
        """A node's neighbours, and the edges to them."""
        row = slice(*self.edges.indptr[node : node + 2])
        return self.edges.indices[row], self.edges.data[row] - 1


def seeded(facts: Facts, ranges: Array) -> Facts | None:
    """Facts in which a large triangle or tetrahedron of mutually ranged nodes stands in for anchors."""
    count, space = facts.anchors.shape
    near: list[dict[int, float]] = [{} for _ in range(count)]
    for (a, b), distance in zip(facts.pairs.tolist(), ranges.tolist(), strict=True):
        near[a][b] = near[b][a] = distance

    def shape(clique: list[int]) -> Array:
        return scaled_out(np.array([[near[a].get(b, 0.0) for b in clique] for a in clique]), len(clique) - 1)

    def volume(clique: list[int]) -> float:
        return float(np.linalg.norm(shape(clique), axis=0).prod())

    for hub in sorted(range(count), key=lambda node: -len(near[node]))[:_HUBS]:
        for second in sorted(near[hub], key=lambda node: -near[hub][node]):
            clique = [hub, second]
            while len(clique) <= space and (common := set.intersection(*(set(near[node]) for node in clique))):
                clique.append(max(sorted(common), key=lambda node: volume([*clique, node])))
            if len(clique) > space:
                anchors = facts.anchors.copy()
                anchors[clique] = shape(clique)
                return replace(facts, anchors=anchors)
    return None
