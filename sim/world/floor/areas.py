"""Parts of the floor, as shapely's geometries. Importing this loads shapely."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import shapely

from sim.utilities.arrays import Array
from sim.utilities.errors import InputError
from sim.world.floor.segments import TOUCHING, ends_of
from sim.world.floor.walls import Walls

Geometry = Any
Points = Sequence[Sequence[float]]
_DRAWS_AT_ONCE, _MOST_BATCHES = 64, 1000


def polygon(points: Points) -> Geometry:
    if len(set(map(tuple, points))) < 3:
        raise InputError("an area needs three or more corners, each [x, y]")
    if not (area := shapely.Polygon(points)).is_valid:
        reason = shapely.is_valid_reason(area).partition("[")[2].rstrip("]").replace(" ", ", ")
        raise InputError(f"the outline meets itself at ({reason}); list the corners in order round the area")
    return area


def solids(walls: Walls, above: float = 0.0) -> Geometry:
    """The floor that is taken up by the solid walls that reach `above` a height."""
    outlines = [wall.outline for wall in walls if wall.solid and (wall.height or np.inf) > above]
    return shapely.union_all([shapely.make_valid(shapely.Polygon(outline)) for outline in outlines])


def lines(walls: Walls, above: float = 0.0) -> Geometry:
    """Those of the walls that reach `above` a height."""
    return shapely.multilinestrings(ends_of(walls.segments[walls.segments["height"] > above]))


def open_floor(area: Geometry, walls: Walls) -> Geometry:
    """The part of an area in which a tag can be."""
    if (free := area.difference(solids(walls))).is_empty:
        raise InputError("solid walls cover the whole area")
    shapely.prepare(free)
    return free


def holds(area: Geometry, points: Array) -> Array:
    """Whether each point is in the area or on its edge."""
    return np.asarray(shapely.dwithin(area, shapely.points(points[..., :2]), TOUCHING))


def drawn_in(area: Geometry, rng: np.random.Generator, count: int) -> Array:
    """Points that are uniform over an area."""
    low, high = np.reshape(area.bounds, (2, 2))
    batches = (rng.uniform(low, high, (_DRAWS_AT_ONCE * count, 2)) for _ in range(_MOST_BATCHES))
    found = list(islice((point for batch in batches for point in batch[shapely.contains_xy(area, *batch.T)]), count))
    if len(found) < count:
        raise InputError("the area is too thin to draw places in")
    return np.array(found)


def grid_in(area: Geometry, spacing: float) -> Array:
    """The centres of those square cells that lie in an area, row by row. The grid is centred on the area's box."""
    low, high = np.reshape(area.bounds, (2, 2))
    counts = np.maximum(np.round((high - low) / spacing), 1)
    axes = [(a + b) / 2 + spacing * (np.arange(n) - (n - 1) / 2) for a, b, n in zip(low, high, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2).round(9)
    return np.asarray(points[shapely.contains_xy(area, *points.T)])
