"""Points in space: distances and directions, mirror images, alignment and flatness."""

import numpy as np

from sim.utilities.arrays import Array

# The lowest and the highest value of each coordinate.
Box = tuple[Array, Array]

# Points whose `flatness` is below this are so nearly in line, or in a plane, that both sides of them may fit.
NEARLY_FLAT = 0.1
# Two points closer than this (m) have no direction between them.
_COINCIDENT = 1e-12


def quadratic_form(vector: Array, matrix: Array) -> Array:
    return np.asarray((vector[..., None, :] @ matrix @ vector[..., None])[..., 0, 0])


def separation(first: Array, second: Array) -> tuple[Array, Array]:
    """The distance between two points, and its derivative by the first: the unit vector from the second."""
    apart = first - second
    distance = np.sqrt(np.einsum("...i,...i", apart, apart))
    return distance, apart / np.maximum(distance, _COINCIDENT)[..., None]


def directions(position: Array, points: Array) -> tuple[Array, Array]:
    """The `separation` of one position from each of several points."""
    return separation(position[..., None, :], points)


def lengths(pairs: Array, positions: Array) -> Array:
    """The distance within each pair. Leading axes of `positions` may be a batch."""
    apart = positions[..., pairs[:, 0], :] - positions[..., pairs[:, 1], :]
    return np.asarray(np.sqrt((apart * apart).sum(axis=-1)))


def extent(points: Array) -> float:
    """The longest side of the box around some points."""
    return float(np.ptp(points, axis=0).max())


def mirrored(position: Array, points: Array) -> Array:
    """A position reflected in the line or plane that the points lie closest to."""
    centre = points.mean(axis=-2)
    spread = points - centre[..., None, :]
    normal = np.linalg.eigh(spread.mT @ spread)[1][..., 0]
    return np.asarray(position - 2 * normal * ((position - centre) * normal).sum(axis=-1, keepdims=True))


def aligned(points: Array, model: Array, target: Array) -> Array:
    """`points` after the rotation, reflection and shift that best take `model` to `target`."""
    left, _, right = np.linalg.svd((model - model.mean(axis=0)).T @ (target - target.mean(axis=0)))
    return np.asarray((points - model.mean(axis=0)) @ left @ right + target.mean(axis=0))


def flatness(points: Array) -> Array:
    """The points' least extent over their greatest. Leading axes may be a batch."""
    if points.shape[-2] <= points.shape[-1]:
        return np.zeros(points.shape[:-2])
    extents = np.linalg.svd(points - points.mean(axis=-2, keepdims=True), compute_uv=False)
    return np.asarray(extents[..., -1] / np.maximum(extents[..., 0], 1e-300))
