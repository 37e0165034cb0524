"""The walls that a straight path crosses, compiled by Numba.

A path that runs exactly through a corner, or the end of a wall, is judged as the better of the two paths just beside
it. So it crosses once where two walls meet, and not at all where it only touches one, whichever way it goes.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from sim.utilities.arrays import Array
from sim.utilities.compiling import Compiler, inner, unchecked
from sim.world.floor import segments as tables
from sim.world.floor.segments import CIRCLE, IN_A_CIRCLE, SEGMENT, TOUCHING

# The loss in dB, the extra path in metres, and the number of walls.
Crossing = tuple[float, float, float]
Place = tuple[float, float, float]

_compiled = Compiler([Path(__file__), Path(tables.__file__)])


@inner
def _separates(segment: Any, start: Place, end: Place) -> bool:
    """Whether the two are on opposite sides of the segment's line, and the path passes that below the wall's top."""
    along_x, along_y = segment.x1 - segment.x0, segment.y1 - segment.y0
    first = along_x * (start[1] - segment.y0) - along_y * (start[0] - segment.x0)
    second = along_x * (end[1] - segment.y0) - along_y * (end[0] - segment.x0)
    touching = TOUCHING * math.sqrt(along_x * along_x + along_y * along_y)
    if min(first, second) >= -touching or max(first, second) <= touching:
        return False
    return bool(start[2] + (end[2] - start[2]) * first / (first - second) < segment.height - TOUCHING)


@inner
def _with(crossing: Crossing, segment: Any) -> Crossing:
    return crossing[0] + segment.loss, crossing[1] + segment.extra_path, crossing[2] + 1.0


@inner
def _crossed(segments: Array, circles: Array, start: Place, end: Place) -> Crossing:
    left = right = (0.0, 0.0, 0.0)
    if end < start:
        # Both directions then round alike.
        start, end = end, start
    x, y = start[0], start[1]
    length = math.sqrt((end[0] - x) ** 2 + (end[1] - y) ** 2)
    if length == 0:
        return left
    ahead_x, ahead_y = (end[0] - x) / length, (end[1] - y) / length
    for number in range(len(circles)):
        circle = circles[number]
        aside = ahead_x * (circle.y - y) - ahead_y * (circle.x - x)
        ahead = ahead_x * (circle.x - x) + ahead_y * (circle.y - y)
        if abs(aside) > circle.radius or not -circle.radius <= ahead <= length + circle.radius:
            continue
        for index in range(number * IN_A_CIRCLE, min((number + 1) * IN_A_CIRCLE, len(segments))):
            segment = segments[index]
            first = ahead_x * (segment.y0 - y) - ahead_y * (segment.x0 - x)
            second = ahead_x * (segment.y1 - y) - ahead_y * (segment.x1 - x)
            meets_left = (first > TOUCHING) != (second > TOUCHING)
            meets_right = (first > -TOUCHING) != (second > -TOUCHING)
            if (meets_left or meets_right) and _separates(segment, start, end):
                left = _with(left, segment) if meets_left else left
                right = _with(right, segment) if meets_right else right
    return left if left < right else right


@_compiled
def _one(segments: Array, circles: Array, x0: float, y0: float, z0: float, x1: float, y1: float, z1: float) -> Crossing:
    return _crossed(segments, circles, (x0, y0, z0), (x1, y1, z1))


@_compiled
def between_all(segments: Array, circles: Array, starts: Array, ends: Array, found: Array) -> None:
    """`found` is by part of a `Crossing`, start and end."""
    for row in range(len(starts)):
        for column in range(len(ends)):
            start, end = starts[row], ends[column]
            crossing = _crossed(segments, circles, (start[0], start[1], start[2]), (end[0], end[1], end[2]))
            found[0, row, column], found[1, row, column], found[2, row, column] = crossing


between = unchecked(_one, np.zeros(0, SEGMENT), np.zeros(0, CIRCLE), *(0.0,) * 6)
