"""Which nodes a set of ranges pins to one place, and frames for layouts that have no anchors."""

import numpy as np
from scipy import sparse

from estimators.numerics.algebra import Factor, rows_matrix
from sim.utilities.arrays import Array

# Each pass takes out what the ridge left of a random stress's imbalance.
_BALANCING_PASSES = 3
# On points of unit spread, a node that is free moves by about 1, and one that is not by rounding.
_STILL = 1e-6


def pinned_down(edges: Array, pinned: Array, space: int) -> Array:
    """The nodes that generic ranges along `edges` place uniquely, given the `pinned` ones.

    All layouts with the same ranges lie in the kernel of a random equilibrium stress (Gortler, Healy and
    Thurston, 2010), so a node outside that kernel's support cannot flex, flip or fold. Leaving the others out
    can loosen more nodes, hence the loop.
    """
    rng = np.random.default_rng(0)
    points = rng.standard_normal((len(pinned), space))
    kept = np.ones(len(pinned), dtype=bool)
    while True:
        edges = edges[kept[edges].all(axis=1) & ~pinned[edges].all(axis=1)]
        degree = np.bincount(edges.ravel(), minlength=len(pinned))
        loose = kept & ~pinned & (degree <= space)
        free = kept & ~pinned
        if not loose.any() and free.any():
            loose[free] = _movable_under_stress(edges, free, points, rng)
        if not loose.any():
            return kept
        kept &= ~loose


def _movable_under_stress(edges: Array, free: Array, points: Array, rng: np.random.Generator) -> Array:
    count, space = int(free.sum()), points.shape[1]
    number = np.where(free, free.cumsum() - 1, -1)[edges]
    columns = np.where(number[..., None] >= 0, number[..., None] * space + np.arange(space), -1)
    along = points[edges[:, 0]] - points[edges[:, 1]]
    rigidity = rows_matrix(columns.reshape(len(edges), -1), np.hstack((along, -along)), count * space, dense=False)
    normal = rigidity.T @ rigidity
    factor, stress = Factor(normal, normal.diagonal()), rng.standard_normal(len(edges))
    for _ in range(_BALANCING_PASSES):
        stress = stress - rigidity @ factor.solve(rigidity.T @ stress)
    incidence = rows_matrix(number, np.array([1.0, -1.0]), count, dense=False)
    matrix = incidence.T @ sparse.diags_array(stress) @ incidence
    return Factor(matrix, np.ones(count), definite=False).is_undetermined(sparse.eye_array(count), _STILL)


def own_frame(positions: Array) -> tuple[Array, Array]:
    """A layout on axes through far-apart nodes, and the coordinates that those nodes then fix at zero."""
    space = positions.shape[1]
    fixed = np.zeros(positions.shape, dtype=bool)
    first = np.nanargmax(np.linalg.norm(positions - np.nanmean(positions, axis=0), axis=1))
    fixed[first] = True
    rest = centred = positions - positions[first]
    axes = []
    for axis in range(space):
        sizes = np.linalg.norm(rest, axis=1)
        node = np.nanargmax(sizes)
        axes.append(rest[node] / max(sizes[node], 1e-12))
        fixed[node, axis + 1 :] = True
        rest = rest - np.outer(rest @ axes[-1], axes[-1])
    return np.where(fixed, 0.0, centred @ np.array(axes).T), fixed


def without_rigid_motion(rows: Array, positions: Array) -> Array:
    """Derivatives of the coordinates, less the shift and rotation that alignment with the truth would remove."""
    placed = ~np.isnan(positions[:, :1])
    centred = np.nan_to_num(positions - np.nanmean(positions, axis=0))
    space = positions.shape[1]
    motions = [placed * axis for axis in np.eye(space)]
    for a, b in zip(*np.triu_indices(space, 1), strict=True):
        motions.append(np.zeros(positions.shape))
        motions[-1][:, a], motions[-1][:, b] = -centred[:, b], centred[:, a]
    basis = np.linalg.qr(np.reshape(motions, (len(motions), -1)).T)[0]
    return np.asarray(rows - basis @ (basis.T @ rows))
