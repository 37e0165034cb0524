"""What a log tells of one node's ranges to its peers, with all else that it has to find allowed for.

That does not depend on where the node is, so one fit of the clocks serves a whole map.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.layout.geometry import Geometry, Layout
from estimators.model.assumptions import Assumptions
from estimators.numerics.algebra import RIDGE, Factor, dense
from estimators.numerics.points import lengths
from estimators.result import Places
from estimators.static.bounds import Bounds
from sim.log.links import Links
from sim.utilities.arrays import Array

# Only the ridge holds a combination of unknowns whose variance is so many times what each one's own stamps would give.
_FREE = 1e-3 / RIDGE


class Ranges(NamedTuple):
    """The errors that bear on the range to each of the `peers`, which are at these `places`.

    For each peer there are some terms: the range's own error in metres, those of the peer's coordinates, and the
    slowness of the waves. They have a `mean`, a `covariance`, and some `free` combinations that the log says nothing
    of, such as the offset that one-way ranges share. `noise` is each range's variance from its stamps alone.
    """

    peers: tuple[str, ...]
    places: Array
    mean: Array
    covariance: Array
    free: Array
    noise: Array


def ranges_of(links: Links, assumed: Assumptions, positions: Places, node: str, biases: Array | None = None) -> Ranges:
    """`biases` are the metres by which each two other nodes' range reads long. The fit does not know them."""
    bounds, number = Bounds(links, assumed), links.names.index(node)
    true = bounds.placement({**positions, node: np.full(assumed.space or 0, np.nan)})
    pairs, places = true.geometry.facts.pairs, true.layout.positions
    geometry, layout = _fitted(true.geometry, true.layout, assumed, None if biases is None else biases[*pairs.T])
    own = np.flatnonzero((pairs == number).sum(axis=1) == 1)
    peers, space = pairs[own].sum(axis=1) - number, places.shape[1]

    values, by_ranges = geometry.ranges(layout)
    by_places = dense(geometry.position_rows()[(space * peers[:, None] + np.arange(space)).ravel()])
    by_slowness = np.broadcast_to(dense(geometry.slowness_row()), (len(own), 1, geometry.width))
    rows = np.hstack((dense(by_ranges[own])[:, None], by_places.reshape(len(own), space, geometry.width), by_slowness))
    mean = np.column_stack((values[own], (layout.positions - places)[peers], np.full(len(own), layout.slowness)))
    covariance, free = _split(geometry, layout, rows.reshape(mean.size, geometry.width))
    noise = 1 / geometry.quadratic.size[geometry.quadratic.clocks + own]
    names = tuple(links.names[peer] for peer in peers)
    return Ranges(
        names, places[peers], mean, covariance.reshape(mean.shape * 2), free.reshape(*mean.shape, free.shape[1]), noise
    )


def _fitted(true: Geometry, layout: Layout, assumed: Assumptions, biases: Array | None) -> tuple[Geometry, Layout]:
    """The fit to stamps without noise, in which the node's own ranges are 0."""
    flights = np.nan_to_num(lengths(true.facts.pairs, layout.positions) + (0.0 if biases is None else biases))
    quadratic = replace(true.quadratic, flights=flights, downhill=np.zeros(len(true.quadratic.downhill)))
    is_biased = biases is not None and bool(biases.any())
    slack, is_robust = true.slack, is_biased and assumed.robust
    if is_robust and not assumed.link_sigma:
        slack = quadratic.size[quadratic.clocks :] ** -0.5
    geometry, exact = Geometry(quadratic, true.facts, layout.placed, slack, is_robust), replace(layout, flights=flights)
    return geometry, geometry.fit(exact) if is_biased else exact


def _split(geometry: Geometry, layout: Layout, rows: Array) -> tuple[Array, Array]:
    """The covariance of some combinations of the unknowns, apart from their free directions; and those directions."""
    information, _, size = geometry.linearise(layout)
    factor, used = Factor(information, size), rows.any(axis=1)
    unit = np.sqrt(rows[used] ** 2 @ (1 / np.where(size > 0, size, 1.0)))
    scaled = rows[used] / unit[:, None]
    variances, vectors = np.linalg.eigh(scaled @ factor.solve(scaled.T))
    is_free, directions = variances > _FREE, np.zeros((len(rows), len(variances)))
    directions[used] = vectors * unit[:, None]
    # The rest is solved for again, since the huge variances have rounded it.
    rest, held = vectors[:, ~is_free].T @ scaled, directions[:, ~is_free]
    free = directions[:, is_free]
    # Any variance along a free direction changes nothing, and this one keeps the covariance invertible.
    return held @ rest @ factor.solve(rest.T) @ held.T + free @ free.T, free
