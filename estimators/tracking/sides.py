"""Anchors on a ceiling or along a wall, whose two sides the ranges can hardly tell apart.

A path that strays through such a plane seldom finds its way back. So it is also tried folded onto one side, and is kept
there unless the log clearly speaks against that.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from estimators.checks.diagnosis import flat_word
from estimators.model.losses import OUTLIER
from estimators.tracking.acquisition import own_pairs
from estimators.tracking.course import Course
from estimators.tracking.kernel.records import ABSENT, STAMPS, Record
from estimators.tracking.learning import refine
from estimators.tracking.roster import Roster
from estimators.tracking.variances import SIGNIFICANT_GAIN
from sim.log.readings import DIFFERENCE, RANGE, RATE_OFFSET
from sim.utilities.arrays import Array

# Anchors within this share of the site's extent of the outermost one are in a plane with it.
_THICKNESS = 0.03
_PASSES = 3
# An obstruction on the few links that leave a ceiling looks like a path through it, and may gain this much a stamp:
# twice the most that it does on the NESL walk, whichever anchors are left out.
_GAIN_OF_OBSTRUCTION = 0.05


class _Side(NamedTuple):
    """The side of a plane where `normal · position > offset`. The plane may have all of the node's anchors, `alone`.

    A `wall` has more anchors than it takes to span a plane.
    """

    node: int
    normal: Array
    offset: float
    alone: bool
    wall: bool

    @property
    def axis(self) -> int | None:
        """The one that the plane is square to, if any."""
        return int(np.abs(self.normal).argmax()) if np.count_nonzero(self.normal) == 1 else None

    @property
    def opposite(self) -> "_Side":
        return self._replace(normal=-self.normal, offset=-self.offset)


def keep_to_one_side(course: Course) -> tuple[Course, list[str]]:
    """The course, or a folded one with limits that keep it so, and a warning wherever both sides fit."""
    notes = []
    for side in list(_sides(course)):
        cost, (folded, folded_cost) = _refined_cost(course.copy(), side), _folded(course, side)
        if side.alone and _biases_hide(folded, side):
            course = folded
            notes.append(_ambiguity(course, side, is_kept=True))
            continue
        is_ambiguous = False
        if side.alone:
            mirrored, mirrored_cost = _folded(course, side.opposite)
            is_ambiguous = abs(mirrored_cost - folded_cost) < SIGNIFICANT_GAIN
            if mirrored_cost < folded_cost - SIGNIFICANT_GAIN:
                folded, folded_cost = mirrored, mirrored_cost
        stamps = np.count_nonzero(course.stamps["node"] == side.node)
        may_be_obstructed = side.wall and course.roster.assumed.robust
        if folded_cost < cost + SIGNIFICANT_GAIN:
            course = folded
        elif may_be_obstructed and side.axis is not None and folded_cost < cost + _GAIN_OF_OBSTRUCTION * stamps:
            course = folded
            notes.append(doubt(course, side.node, side.axis))
        if is_ambiguous:
            notes.append(_ambiguity(course, side, is_kept=course is folded))
    return course, notes


def _biases_hide(course: Course, side: _Side) -> bool:
    """Whether mirroring changes the ranges by no more than their biases may. Any gain is then an accident."""
    roster, path = course.roster, course.stamps["nominal"][course.stamps["node"] == side.node]
    pairs, anchors = _ranging(roster, side.node)
    image = path + 2 * np.outer(side.offset - path @ side.normal, side.normal)
    change = cdist(path, roster.nodes["place"][anchors]) - cdist(image, roster.nodes["place"][anchors])
    return bool(
        np.mean(change**2) < OUTLIER**2 * np.median((roster.pairs["bias_variance"] * roster.pairs["unit"] ** 2)[pairs])
    )


def _ranging(roster: Roster, number: int) -> tuple[Array, Array]:
    """A node's pairs that measure a distance, and their other ends. None, if anything else may tell its side."""
    pairs, others = own_pairs(roster, number)
    kinds = roster.pairs["kind"][pairs]
    of_lengths = np.isin(kinds, [STAMPS, roster.kinds[RANGE], roster.kinds[DIFFERENCE]])
    tells_side = ~of_lengths & (kinds != roster.kinds[RATE_OFFSET]) | (roster.nodes["path"][others, 0] != ABSENT)
    return pairs[of_lengths & ~tells_side.any()], others[of_lengths & ~tells_side.any()]


def has_links_out_of_plane(roster: Roster, number: int, axis: int) -> bool:
    """Whether a node ranges to anything but anchors in one plane, square to this axis."""
    others = roster.nodes[_ranging(roster, number)[1]]
    return bool(not others["is_known"].all() or np.ptp(others["place"][:, axis]) >= _THICKNESS * roster.extent)


def has_sides(course: Course) -> bool:
    return next(_sides(course), None) is not None


def _sides(course: Course) -> Iterator[_Side]:
    """The inner side of each plane that a path crosses, or that holds all of a node's anchors."""
    roster, stamps = course.roster, course.stamps
    centre, thickness = np.append(roster.centre, np.zeros(3 - roster.space)), _THICKNESS * roster.extent
    for number in np.unique(stamps["node"][stamps["fix"] != ABSENT]).tolist():
        node, (pairs, others) = roster.nodes[number], _ranging(roster, number)
        if not len(pairs):
            continue
        others = roster.nodes[others]
        places, path = others["place"][others["is_known"]], stamps["nominal"][stamps["node"] == number]
        for normal in _normals(places, node["is_free"] > 0, thickness) if len(places) else ():
            alone = bool(np.ptp(places @ normal) < thickness and others["is_known"].all())
            # With nothing else to go by, a node is taken to be below its anchors.
            is_above = centre @ normal > (places @ normal).max() + thickness
            for inward in (normal if is_above else -normal,) if alone else (normal, -normal):
                depths = places @ inward
                in_plane = depths < depths.min() + thickness
                offset, count = float(depths[in_plane].mean()), in_plane.sum()
                most = count >= max(node["is_free"].sum(), 2 * len(places) / 3)
                crosses = alone or (path @ inward < offset).any()
                if most and crosses and _has_room(node, inward, offset, thickness):
                    yield _Side(number, inward, offset, alone, wall=count > node["is_free"].sum())


def _normals(places: Array, is_free: Array, thickness: float) -> list[Array]:
    """The free axes, or else the upward normal of a slanting plane that holds all these places."""
    axes, flat = list(np.eye(3)[is_free]), places[:, is_free] - places[:, is_free].mean(axis=0)
    if len(places) < len(axes) or not axes or (np.ptp(flat, axis=0) < thickness).any():
        return axes
    normal = np.zeros(3)
    normal[is_free] = np.linalg.eigh(flat.T @ flat)[1][:, 0]
    return [normal * np.sign(normal[np.abs(normal).argmax()])] if np.ptp(places @ normal) < thickness else axes


def _has_room(node: Record, normal: Array, offset: float, thickness: float) -> bool:
    """Whether its limits allow a node on both sides of a plane."""
    used = normal != 0
    corners = np.array([node["low"][used], node["high"][used]]) * normal[used]
    return bool(corners.min(axis=0).sum() + thickness < offset < corners.max(axis=0).sum() - thickness)


def _folded(course: Course, side: _Side) -> tuple[Course, float]:
    folded = replace(course.copy(), damping=None)
    rows, nominal = folded.stamps["node"] == side.node, folded.stamps["nominal"]
    nominal[rows] += 2 * np.outer((side.offset - nominal[rows] @ side.normal).clip(0), side.normal)
    if side.axis is not None:
        sign = side.normal[side.axis]
        folded.roster.nodes["low" if sign > 0 else "high"][side.node, side.axis] = sign * side.offset
    return folded, _refined_cost(folded, side)


def _refined_cost(course: Course, side: _Side) -> float:
    """With all anchors in the plane, folding changes no range, and a pass that overshoots says nothing against it.

    Otherwise a link may press the path against the plane, which only whole steps reach in so few passes.
    """
    if side.alone:
        return min(refine(course, 1).cost for _ in range(_PASSES))
    for _ in range(_PASSES):
        course.damping = None
        cost = refine(course, 1).cost
    return cost


def doubt(folded: Course, number: int, axis: int) -> str:
    """For a node that is kept on one side of a plane, though its links would take it through."""
    roster, letter = folded.roster, "xyz"[axis]
    node, stated = roster.nodes[number], roster.assumed.node(roster.names[number], roster.space)
    kept, offset = (
        ("above", node["low"][axis]) if node["low"][axis] > stated.low[axis] else ("below", node["high"][axis])
    )
    return (
        f"node {roster.names[number]}: it passes through its anchors' plane at {letter} = {offset:.3g} m, or a link "
        f"out of that plane is obstructed; it is kept {kept} it, but {letter} is in doubt: state its bounds"
    )


def _ambiguity(course: Course, side: _Side, is_kept: bool) -> str:
    name = course.roster.names[side.node]
    if side.axis is None or not is_kept:
        return (
            f"node {name}: its anchors are {flat_word(course.roster.space)}, so the track's mirror image fits about as "
            "well, and either may be shown; give the node bounds that leave one out, or add an anchor off their plane"
        )
    axis, sign = "xyz"[side.axis], side.normal[side.axis]
    return (
        f"node {name}: its anchors are all near {axis} = {sign * side.offset:.3g} m, so the track's mirror image fits "
        f"about as well; it is taken to be {'above' if sign > 0 else 'below'} that, and how far is in doubt too: "
        f"state {axis} or its bounds in the site"
    )
