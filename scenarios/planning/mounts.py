"""The places that are tried for anchors."""

import math

import numpy as np
import shapely

from scenarios.definition.planning import Mount
from scenarios.planning.premises import Premises
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError
from sim.utilities.files import naming
from sim.world.floor import areas
from sim.world.floor.areas import Geometry

# An anchor on a wall is on one side of it, by so many metres along each axis.
_OFF_THE_WALL = 0.05
_SIDES = _OFF_THE_WALL * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
# However many mounts and heights share the places, each gets so many.
_FEWEST_EACH = 40
# Places are in whole millimetres.
_DECIMALS = 3


def candidates(premises: Premises, count: int) -> Array:
    """About so many, spread over the plan's mounts."""
    mounts, found = premises.wanted.mounts, []
    for number, mount in enumerate(mounts):
        with naming(f"plan.mounts.{number}"):
            heights, own = _heights(mount, premises), []
            for height in heights:
                points = _on(mount, premises, height, max(count // (len(mounts) * len(heights)), _FEWEST_EACH))
                own.append(np.column_stack((points, np.full(len(points), height)))[:, : premises.space])
            if not sum(map(len, own)):
                raise InputError("no anchor can go there: it is within solid walls, or there is no wall that high")
            found += own
    return np.unique(np.concatenate(found), axis=0)


def _heights(mount: Mount, premises: Premises) -> list[float]:
    if premises.space == 2:
        if mount.height:
            raise InputError("the nodes have two coordinates; give them three, or leave the height out")
        return [0.0]
    if not (own := mount.height or [place[2] for place in premises.anchors.values()]):
        raise InputError("give the height at which anchors are mounted")
    return sorted(set(own) if mount.height else {min(own), max(own)})


def _on(mount: Mount, premises: Premises, height: float, count: int) -> Array:
    walls, within = premises.walls, premises.outline
    lines = areas.lines(walls, height)
    if mount.points:
        points = np.array(mount.points)
    elif mount.line:
        points = _along(shapely.LineString(mount.line), count)
    elif mount.walls:
        points = _along(shapely.line_merge(lines.intersection(within.buffer(2 * _OFF_THE_WALL))), count // 2)
    else:
        within = areas.polygon(mount.area) if mount.area else within
        inside = areas.grid_in(within, math.sqrt(2 * within.area / count))
        points = np.vstack((inside, _along(within.boundary, count // 2)))
    points = _off_the_walls(points, lines, within).round(_DECIMALS)
    return np.asarray(points[~areas.holds(areas.solids(walls, height), points)])


def _along(lines: Geometry, count: int) -> Array:
    """Evenly spread, and at the corners too unless those are very many."""
    if lines.is_empty:
        return np.zeros((0, 2))
    corners = shapely.get_coordinates(lines)
    spread = shapely.get_coordinates(shapely.line_interpolate_point(lines, np.arange(count) / count, normalized=True))
    return np.vstack((spread, corners[: len(corners) * (2 * len(corners) <= count)]))


def _off_the_walls(points: Array, lines: Geometry, area: Geometry) -> Array:
    """A point on a wall would see both ways. It gives way to one on each side, or only to those within the area."""
    shapely.prepare(lines)
    is_on = shapely.dwithin(lines, shapely.points(points), _OFF_THE_WALL / 2)
    found = [points[~is_on]]
    for point in points[is_on]:
        beside = point + _SIDES
        beside = beside[~shapely.dwithin(lines, shapely.points(beside), _OFF_THE_WALL / 2)]
        beside = beside[is_inside] if (is_inside := areas.holds(area, beside)).any() else beside
        # Two that no wall parts are as good as one.
        for number, place in enumerate(beside):
            if all(lines.intersects(shapely.LineString([place, other])) for other in beside[:number]):
                found.append(place[None])
    return np.concatenate(found)
