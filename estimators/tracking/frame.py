"""The axes of a swarm that has no anchors, and is tracked relative to itself."""

from collections import defaultdict

import numpy as np
import pandas as pd

from estimators.model.assumptions import Assumptions, OwnFrame
from estimators.timing.equations import round_trip_flights
from estimators.tracking.course import Part
from estimators.tracking.fixes import Paths
from estimators.tracking.state import ROOM
from sim.log.readings import AZIMUTH, FORWARD, HEIGHT, RANGE
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError

# How close two nodes come is judged by this quantile of their ranges.
_CLOSEST = 0.05
# A true heading is that of the way gone in so many seconds, and so many fixes tell which mirror image a track is.
_MOMENT, _COMPARED = 1e-4, 100
_AT_ZERO, _POSITIVE = (0.0, 0.0), (0.0, np.inf)


def own_frame(part: Part, assumed: Assumptions) -> OwnFrame:
    """The origin is the reference, or else the first node by name.

    If nodes have odometers, it is the first of those, and the axes stay where it started, with x as it was heading.
    Otherwise they go with it: the node that keeps farthest from it is on the x axis, and in 3-D the next is in the
    plane z = 0. Azimuths give the axes' directions, and heights give z, so then less is held.
    """
    space, kinds = assumed.space or 2, set() if part.readings is None else set(part.readings["kind"].unique())
    apart, extent = _distances(part, assumed)
    pinned = space - (space == 3 and HEIGHT in kinds)
    steps = part.readings[part.readings["kind"] == FORWARD] if part.readings is not None else None
    wheeled = set() if steps is None else {assumed.mounts.get(name, name) for name in steps["node"].unique()}
    if wheeled := {name for name in wheeled & apart.keys() if assumed.node(name, space).acceleration}:
        origin = assumed.reference if assumed.reference in wheeled else min(wheeled)
        return OwnFrame(space, extent, {}, origin, pinned, heads_along_x=AZIMUTH not in kinds)
    origin = assumed.reference if assumed.reference in apart else min(apart)
    limits, chosen = {origin: dict.fromkeys(range(pinned), _AT_ZERO)}, [origin]
    for axis in range(0 if AZIMUTH in kinds else pinned - 1):
        if not (shared := sorted(set.intersection(*(set(apart[name]) for name in chosen)))):
            break
        chosen.append(max(shared, key=lambda other: min(apart[name][other] for name in chosen)))
        limits[chosen[-1]] = dict.fromkeys(range(axis + 1, pinned), _AT_ZERO) | ({} if axis else {0: _POSITIVE})
    return OwnFrame(space, extent, limits, origin, pinned, heads_along_x=False)


def _distances(part: Part, assumed: Assumptions) -> tuple[dict[str, dict[str, float]], float]:
    """How close each two nodes come, and the size of the swarm."""
    found: list[tuple[str, str, float, float]] = []
    if part.stamps:
        names, pairs = part.stamps.names, part.stamps.pairs[part.stamps.both_ways]
        # Clocks that wander hide the times of flight from this rough fit.
        flights = np.abs(rough) if len(rough := round_trip_flights(part.stamps)) else np.full(len(pairs), ROOM)
        found += [(names[a], names[b], far, far) for (a, b), far in zip(pairs, flights, strict=True)]
    if part.readings is not None:
        ranges = part.readings[part.readings["kind"] == RANGE].groupby(["node", "peer"], observed=True)["value"]
        found += [(*ends, values.quantile(_CLOSEST), values.median()) for ends, values in ranges]
    if not (found := [entry for entry in found if np.isfinite(entry[2])]):
        raise InputError("with no anchors, nodes must range to each other; add anchors to the site")
    apart: dict[str, dict[str, float]] = defaultdict(dict)
    for a, b, closest, _ in found:
        a, b = (assumed.mounts.get(name, name) for name in (a, b))
        apart[a][b] = apart[b][a] = closest
    return apart, max(1.0, *(typical for *_, typical in found))


def in_own_frame(paths: Paths, frame: OwnFrame, track: pd.DataFrame) -> Paths:
    """True paths on the swarm's axes. Its `track` says when they began, and which mirror image they are."""
    pinned, start = slice(frame.pinned), float(track["time"].min())

    def offset(name: str, time: float, when: float) -> Array:
        place = np.array(paths(name, time), dtype=float)
        place[pinned] -= np.asarray(paths(frame.origin, when))[pinned]
        return place

    if not frame.limits:
        moments = (start + _MOMENT, *track["time"][track["node"] == frame.origin])
        ways = (complex(*offset(frame.origin, time, start)[:2]) for time in moments)
        facing = next((way / abs(way) for way in ways if way), 1.0) if frame.heads_along_x else 1.0
        turn = np.eye(frame.space)
        turn[:2, :2] = (facing.real, facing.imag), (-facing.imag, facing.real)
        return lambda name, time: turn @ offset(name, time, start)

    def placed(name: str, time: float) -> Array:
        axes = np.eye(frame.space)
        if towards := [offset(other, time, time)[pinned] for other in list(frame.limits)[1:]]:
            found, sizes = np.linalg.qr(np.array(towards).T, mode="complete")
            found[:, : len(towards)] *= np.sign(sizes.diagonal())
            found[:, -1] *= np.sign(np.linalg.det(found))
            axes[pinned, pinned] = found.T
        return np.asarray(axes @ offset(name, time, time))

    some = track.iloc[:: len(track) // _COMPARED + 1]
    found = some[list("xyz"[: frame.space])].to_numpy()
    true = np.array([placed(name, time) for name, time in zip(some["node"], some["time"], strict=True)])
    sides = np.where((found * true).sum(axis=0) < 0, -1.0, 1.0)
    return lambda name, time: sides * placed(name, time)
