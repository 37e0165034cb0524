"""Parts of a network that hang on a nearly straight hinge, and so might as well lie on its other side.

A patch is grown from the anchors, taking in each node whose links to the patch rule out its mirror
image. Wherever growth stops, each piece that is left is reflected in its hinge, and then entered anyway at a
node that is later tried alone. Growth can enter a small group before its hinge, so these are also sought directly.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from estimators.layout.search import RIVAL_COST, RIVAL_DISTANCE
from estimators.layout.unfolding import Mesh
from estimators.numerics.points import mirrored
from sim.utilities.arrays import Array, groups

# Neighbours give way too, so an image that misses its ranges by far more than a rival's cost may still fit.
_NODE_DOUBT, _PIECE_DOUBT = 40 * RIVAL_COST, 400 * RIVAL_COST
_SETTLED_DOUBT = 4 * RIVAL_COST
# Larger groups are found by the patch's growth. A node with more than three links for each axis, or a group with more
# than four neighbours for each, hardly ever has them all in line.
_SMALL_GROUP, _FEW_LINKS, _FEW_NEIGHBOURS = 5, 3, 4


class Flips:
    def __init__(self, mesh: Mesh, positions: Array, axes: Array) -> None:
        """`axes` marks the coordinates that are not known."""
        self._mesh, self._positions, self._axes = mesh, positions, axes
        self._links = mesh.edges.sign()
        self._sure = ~mesh.movable

    def __iter__(self) -> Iterator[dict[int, Array]]:
        degree, sure = self._links.sum(axis=1), self._sure
        tried, entered = np.zeros(len(sure)), []
        while len(rest := np.flatnonzero(~sure)):
            support = self._links @ sure
            ready = rest[support[rest] > np.maximum(tried[rest], self._axes.sum())]
            tried[ready] = support[ready]
            for node in ready.tolist():
                sure[node] = self._image(np.array([node]))[1] > _PIECE_DOUBT
            if len(ready):
                continue
            for rows in groups(
                scipy.sparse.csgraph.connected_components(self._links[rest][:, rest], directed=False)[1]
            ):
                piece = rest[rows]
                if len(piece) > 1 and support[piece].any():
                    yield from self._if_doubtful(piece)
                entered.append(piece[np.argmax(support[piece] * degree[piece])])
                sure[entered[-1]] = True
        sparse = np.flatnonzero(self._mesh.movable & (degree <= _FEW_LINKS * self._axes.sum() + 1))
        pieces = {(node,) for node in entered} | {
            piece for node in sparse.tolist() for piece in self._small_groups(node)
        }
        for piece in map(np.array, sorted(pieces)):
            sure[piece] = False
            yield from self._if_doubtful(piece)
            sure[piece] = True

    def _small_groups(self, node: int) -> Iterator[tuple[int, ...]]:
        """Small groups around a node, each grown from the last so as to leave its neighbours most nearly in line."""

        def rim(group: set[int]) -> set[int]:
            return {other for member in group for other in self._mesh.around(member)[0].tolist()} - group

        def thickness(group: set[int]) -> float:
            points = self._positions[sorted(rim(group))][:, self._axes]
            points = points - points.mean(axis=0)
            return float(np.linalg.eigvalsh(points.T @ points)[0])

        group = {node}
        while len(group) < _SMALL_GROUP and (options := [n for n in sorted(rim(group)) if self._mesh.movable[n]]):
            group = min((group | {other} for other in options), key=thickness)
            if len(rim(group)) > _FEW_NEIGHBOURS * self._axes.sum():
                return
            yield tuple(sorted(group))

    def _if_doubtful(self, piece: Array) -> Iterator[dict[int, Array]]:
        """The piece's image, if the ranges alone still fit once it has settled there. That is cheap to try."""
        mesh, (images, cost) = self._mesh, self._image(piece)
        if self._is_far(images, piece) and cost < (_NODE_DOUBT if len(piece) == 1 else _PIECE_DOUBT * len(piece)):
            trial = self._positions.copy()
            trial[piece] = images
            trial = mesh.relaxed(trial)
            if self._is_far(trial[piece], piece) and mesh.cost(trial) < mesh.cost(self._positions) + _SETTLED_DOUBT:
                yield dict(zip(piece.tolist(), trial[piece], strict=True))

    def _is_far(self, places: Array, piece: Array) -> bool:
        apart = np.linalg.norm(places - self._positions[piece], axis=1).max()
        return bool(apart > RIVAL_DISTANCE * self._mesh.deviation.min())

    def _image(self, piece: Array) -> tuple[Array, float]:
        """Some nodes reflected in their neighbours in the patch, and the cost of their ranges to those."""
        mesh, positions, axes = self._mesh, self._positions, self._axes
        around = [mesh.around(node) for node in piece.tolist()]
        own = np.repeat(np.arange(len(piece)), [len(edges) for _, edges in around])
        others, edges = (np.concatenate(part) for part in zip(*around, strict=True))
        own, others, edges = (part[self._sure[others]] for part in (own, others, edges))
        images = positions[piece]
        images[:, axes] = mirrored(images[:, axes], positions[np.unique(others)][:, axes])
        residuals = (np.linalg.norm(images[own] - positions[others], axis=1) - mesh.ranges[edges]) / mesh.deviation[
            edges
        ]
        return images, float(residuals @ residuals)
