"""Straight pieces of wall, in the tables that the search for crossings reads."""

import numpy as np

from sim.utilities.arrays import Array

SEGMENT = np.dtype([(name, float) for name in ("x0", "y0", "x1", "y1", "height", "loss", "extra_path")])
# A circle round each run of so many segments lets a path skip them all.
CIRCLE, IN_A_CIRCLE = np.dtype([(name, float) for name in ("x", "y", "radius")]), 16
# A point that is within this many metres of a line is on it.
TOUCHING = 1e-6


def ends_of(segments: Array) -> Array:
    """By segment, end and axis."""
    return np.column_stack([segments[name] for name in ("x0", "y0", "x1", "y1")]).reshape(-1, 2, 2)


def in_circles(segments: Array) -> tuple[Array, Array]:
    """The segments, in an order that keeps neighbours together, and the circle round each run of them."""
    segments = segments[_nearby_together(np.arange(len(segments)), ends_of(segments).mean(axis=1))]
    ends, circles = ends_of(segments), []
    for start in range(0, len(segments), IN_A_CIRCLE):
        points = ends[start : start + IN_A_CIRCLE].reshape(-1, 2)
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        circles.append((*centre, np.hypot(*(points - centre).T).max() + 2 * TOUCHING))
    return segments, np.array(circles, CIRCLE)


def _nearby_together(rows: Array, middles: Array) -> Array:
    """Halve them across their longer side, again and again, and always between two runs."""
    if len(rows) <= IN_A_CIRCLE:
        return rows
    own = middles[rows]
    rows = rows[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    half = IN_A_CIRCLE * ((len(rows) - 1) // (2 * IN_A_CIRCLE) + 1)
    return np.concatenate([_nearby_together(part, middles) for part in (rows[:half], rows[half:])])
