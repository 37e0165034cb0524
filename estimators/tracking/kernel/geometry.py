"""The distance that a message travels, linearised: between nodes that move, along known paths, and over the Earth."""

import math

from estimators.model import earth, link
from estimators.tracking.kernel.compiled import inner
from estimators.tracking.kernel.kalman import add_term
from estimators.tracking.kernel.records import ABSENT, PATH_AXES, PATH_TIME, PATH_VARIANCE, Belief, Record
from sim.utilities.arrays import Array

_dip, _FLIGHT = inner(earth.dip), link.FLIGHT
# The rows of `Belief.points`: where a link's two ends are linearised, and the unit vector from the first.
_SOURCE, _TARGET, _ALONG = range(3)
# Two points closer than this (m) have no direction between them.
_COINCIDENT = 1e-9
# A radio's bias from a strong signal is stated at the first of these ranges (m), and grows no more below the second.
_NEAR, _NEAREST = 2.0, 0.5
# The hosts' clocks may put a message beyond the end of a path by this share of the path's last step.
PATH_SLACK = 0.1


@inner
def follow_path(belief: Belief, node: Record, time: float) -> bool:
    """Look up the `displacement` of a node with a known path. Returns whether the path covers that time."""
    path, first, last = belief.paths, node.path[0], node.path[1]
    if first == ABSENT:
        return True
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if path[middle, PATH_TIME] <= time else (first, middle)
    share = (time - path[first, PATH_TIME]) / (path[last, PATH_TIME] - path[first, PATH_TIME])
    within = min(share, 1.0) if share > 0 else 0.0
    node.path_variance = path[first, PATH_VARIANCE] * (1 - within) + path[last, PATH_VARIANCE] * within
    for axis in range(belief.common[0].space):
        node.displacement[axis] = path[first, PATH_AXES + axis] * (1 - within) + path[last, PATH_AXES + axis] * within
    return bool(abs(share - within) <= PATH_SLACK)


@inner
def _locate(belief: Belief, row: Record, ahead: float, smoothing: bool, point: Array) -> float:
    """Where to linearise for one end of a link, so many seconds after the state's time.

    Returns what the curve of the Earth adds to its z.
    """
    node, latitude = belief.nodes[row.node], belief.common[0].latitude
    for axis in range(belief.common[0].space):
        if node.position == ABSENT or (smoothing and node.is_known):
            point[axis] = node.nominal[axis]
        elif smoothing:
            point[axis] = row.nominal[axis]
        else:
            moved = 0.0 if node.velocity == ABSENT else ahead * belief.mean[node.velocity + axis]
            point[axis] = belief.mean[node.position + axis] + moved
        point[axis] += node.displacement[axis]
    dip = 0.0 if math.isnan(latitude) else _dip(point[0], point[1], point[2], latitude)
    point[2] += dip
    return float(dip)


@inner
def _curvature(belief: Belief, row: Record, distance: float, smoothing: bool) -> float:
    """What linearising leaves out at one end: an error e across a link of length d lengthens it by ‖e‖²/2d.

    The error of a known path counts with that.
    """
    node, along, space = belief.nodes[row.node], belief.points[_ALONG], belief.common[0].space
    if node.position == ABSENT or (smoothing and node.is_known):
        return float(node.path_variance)
    across = 0.0
    for a in range(space):
        for b in range(space):
            entry = (
                row.nominal_covariance[a, b] if smoothing else belief.covariance[node.position + a, node.position + b]
            )
            across += entry * ((a == b) - along[a] * along[b])
    return float(node.path_variance + max(across, 0.0) ** 2 / (2 * distance**2 + abs(across) + _COINCIDENT))


@inner
def add_distance(
    belief: Belief, terms: int, message: Array, heard: Record, smoothing: bool
) -> tuple[int, float, float]:
    """From where the sender is when the message leaves, to where the receiver is when it arrives.

    Returns the number of terms, the part of the distance that no state carries, and the variance left out.
    """
    common, sent, points = belief.common[0], message[0], belief.points
    leaves = sent.time - common.time
    follow_path(belief, belief.nodes[sent.node], sent.path_time)
    follow_path(belief, belief.nodes[heard.node], sent.path_time)
    source_dip = _locate(belief, sent, leaves, smoothing, points[_SOURCE])
    target_dip = _locate(belief, heard, leaves, smoothing, points[_TARGET])
    distance = 0.0
    for axis in range(common.space):
        distance += (points[_TARGET, axis] - points[_SOURCE, axis]) ** 2
    distance = max(math.sqrt(distance), _COINCIDENT)
    slowness = common.nominal if smoothing or common.slowness == ABSENT else belief.mean[common.slowness]
    terms = add_term(belief, terms, common.slowness, -_FLIGHT * distance)
    fixed, arrives = -slowness * distance, leaves + distance / common.speed
    follow_path(belief, belief.nodes[heard.node], sent.path_time + distance / common.speed)
    for axis in range(common.space):
        points[_ALONG, axis] = (points[_TARGET, axis] - points[_SOURCE, axis]) / distance
        for row, sign, ahead in ((sent, -1.0, leaves), (heard, 1.0, arrives)):
            node, slope = belief.nodes[row.node], sign * points[_ALONG, axis] * (1 + slowness)
            fixed += slope * node.displacement[axis]
            if node.position == ABSENT:
                fixed += slope * node.place[axis]
                continue
            terms = add_term(belief, terms, node.position + axis, -_FLIGHT * slope)
            if node.velocity != ABSENT:
                terms = add_term(belief, terms, node.velocity + axis, -_FLIGHT * slope * ahead)
    fixed += points[_ALONG, 2] * (1 + slowness) * (target_dip - source_dip)
    terms = add_term(belief, terms, common.by_nearness, -_FLIGHT * _NEAR / max(distance, _NEAREST))
    return terms, fixed, _curvature(belief, sent, distance, smoothing) + _curvature(belief, heard, distance, smoothing)
