"""Anchors on a ceiling or along a wall, whose two sides the ranges can hardly tell apart.

A path that strays through such a plane seldom finds its way back. So it is also tried folded onto one side, and is kept
there unless the log clearly speaks against that.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimators.tracking.acquisition import own_pairs
from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT
from estimators.tracking.learning import SIGNIFICANT_GAIN, refine

# Anchors within this share of the site's extent of the outermost one are in a plane with it.
_THICKNESS = 0.03
_PASSES = 3
# An obstruction on the few links that leave a ceiling looks like a path through it, and may gain this much a stamp.
_GAIN_OF_OBSTRUCTION = 0.02


class _Side(NamedTuple):
    """The side of the plane at `level` on an `axis` that lies in the direction of `sign`. It may have all `alone`.

    A `wall` has more anchors than it takes to span a plane.
    """

    node: int
    axis: int
    level: float
    sign: float
    alone: bool
    wall: bool


def keep_to_one_side(course: Course) -> tuple[Course, list[str]]:
    """The course, or a folded one with limits that keep it so, and a warning wherever both sides fit."""
    notes = []
    for side in list(_sides(course)):
        cost, (folded, folded_cost) = refine(course.copy(), _PASSES).cost, _folded(course, side)
        if side.alone:
            mirrored, mirrored_cost = _folded(course, side._replace(sign=-side.sign))
            if mirrored_cost < folded_cost - SIGNIFICANT_GAIN:
                folded, folded_cost = mirrored, mirrored_cost
            elif mirrored_cost < folded_cost + SIGNIFICANT_GAIN:
                notes.append(_ambiguity(course, side))
        stamps = np.count_nonzero(course.stamps["node"] == side.node)
        may_be_obstructed = side.wall and course.roster.assumed.robust
        if folded_cost < cost + SIGNIFICANT_GAIN:
            course = folded
        elif may_be_obstructed and folded_cost < cost + _GAIN_OF_OBSTRUCTION * stamps:
            course = folded
            notes.append(doubt(course, side.node, side.axis))
    return course, notes


def has_sides(course: Course) -> bool:
    return next(_sides(course), None) is not None


def _sides(course: Course) -> Iterator[_Side]:
    """The inner side of each plane that a path crosses, or that holds all of a node's anchors."""
    roster, stamps = course.roster, course.stamps
    centre, thickness = np.mean(list(roster.assumed.anchors.values()), axis=0), _THICKNESS * roster.extent
    for number in np.unique(stamps["node"][stamps["fix"] != ABSENT]).tolist():
        node, others = roster.nodes[number], roster.nodes[own_pairs(roster, number)[1]]
        places, path = others["place"][others["is_anchor"]], stamps["guide"][stamps["node"] == number]
        for axis in np.flatnonzero(node["is_free"]).tolist() if len(places) else ():
            alone = bool(np.ptp(places[:, axis]) < thickness and others["is_anchor"].all())
            # With nothing else to go by, a node is taken to be below its anchors.
            for sign in (1.0 if centre[axis] > places[:, axis].max() + thickness else -1.0,) if alone else (1.0, -1.0):
                depths = sign * places[:, axis]
                in_plane = depths < depths.min() + thickness
                level = sign * float(depths[in_plane].mean())
                most = in_plane.sum() >= max(node["is_free"].sum(), 2 * len(places) / 3)
                crosses = alone or (sign * (path[:, axis] - level) < 0).any()
                if most and crosses and node["low"][axis] + thickness < level < node["high"][axis] - thickness:
                    yield _Side(number, axis, level, sign, alone, wall=in_plane.sum() > node["is_free"].sum())


def _folded(course: Course, side: _Side) -> tuple[Course, float]:
    folded = course.copy()
    rows, guide = folded.stamps["node"] == side.node, folded.stamps["guide"][:, side.axis]
    guide[rows] = side.level + side.sign * np.abs(guide[rows] - side.level)
    folded.roster.nodes["low" if side.sign > 0 else "high"][side.node, side.axis] = side.level
    return folded, refine(folded, _PASSES).cost


def doubt(folded: Course, number: int, axis: int) -> str:
    """For a node that is kept on one side of a plane, though its links would take it through."""
    roster, letter = folded.roster, "xyz"[axis]
    node, stated = roster.nodes[number], roster.assumed.node(roster.names[number], roster.space)
    kept, level = (
        ("above", node["low"][axis]) if node["low"][axis] > stated.low[axis] else ("below", node["high"][axis])
    )
    return (
        f"node {roster.names[number]}: it passes through its anchors' plane at {letter} = {level:.3g} m, or a link out "
        f"of that plane is obstructed; it is kept {kept} it, but {letter} is in doubt: state its bounds"
    )


def _ambiguity(course: Course, side: _Side) -> str:
    name, axis = course.roster.names[side.node], "xyz"[side.axis]
    return (
        f"node {name}: its anchors are all near {axis} = {side.level:.3g} m, so the track's mirror image fits about as "
        f"well; it is taken to be {'above' if side.sign > 0 else 'below'} that, unless the site has bounds on {axis}"
    )
