"""The walls on a path, by trying every one in exact fractions."""

from fractions import Fraction
from itertools import pairwise

# Far less than any distance between the test's points and lines, and far more than nothing.
_BESIDE = Fraction(1, 10**12)


def crossed(walls, start, end):
    """The loss, the extra path and the count, of the better of two paths just beside this one."""
    start, end = (tuple(map(Fraction, (*point, 0)[:3])) for point in (start, end))
    ahead = (end[0] - start[0], end[1] - start[1])
    found = []
    for side in (_BESIDE, -_BESIDE):
        origin, total = (start[0] - side * ahead[1], start[1] + side * ahead[0]), [0.0, 0.0, 0]
        for wall in walls:
            for first, second in pairwise([tuple(map(Fraction, point)) for point in wall["points"]]):
                along = (second[0] - first[0], second[1] - first[1])
                if not (slant := _cross(ahead, along)):
                    continue
                on_wall = _cross((first[0] - origin[0], first[1] - origin[1]), ahead) / slant
                on_path = _cross((first[0] - start[0], first[1] - start[1]), along) / slant
                is_below = start[2] + on_path * (end[2] - start[2]) < wall.get("height", float("inf"))
                if 0 < on_wall < 1 and 0 < on_path < 1 and is_below:
                    total = [total[0] + wall["loss"], total[1] + wall["extra_path"], total[2] + 1]
        found.append(tuple(total))
    return min(found)


def _cross(one, other):
    return one[0] * other[1] - one[1] * other[0]
