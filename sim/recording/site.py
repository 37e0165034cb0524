"""The site of a run: what its estimators, and its nodes' firmware, may know."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sim import streams
from sim.log.anchor_paths import AnchorPath
from sim.log.site import Site
from sim.recording.sensing import stated_noise
from sim.recording.stamps import Logger
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import MAX_SAMPLES, check_limit
from sim.utilities.files import naming
from sim.utilities.settings import merged
from sim.world.motion import Motion
from sim.world.sensors import Fixes
from sim.world.stations import Station
from sim.world.topology import NodeSettings
from sim.world.world import World

# Unless their interval is stated, a moving anchor has so many fixes in a run, and one at each waypoint.
_USUAL_FIXES = 2000


def epoch_of(world: World, modulus: int | None) -> float:
    """The reference time at which offsets are stated: the run's start, unless the counter wraps."""
    return 0.0 if modulus else world.named[world.roster.reference].clock.origin / FEMTO


def site_of(world: World, logger: Logger, known: Mapping[str, Any], end: float) -> Site:
    """`known` holds the user's own keys, which take precedence. Anchors' paths reach to the true time `end`."""
    anchors = [world.named[name] for name in world.roster.anchors]
    keys: dict[str, Any] = {
        "speed": world.channel.speed,
        "reference": world.roster.reference,
        "anchors": {
            anchor.name: _path(anchor, world.seed, end) if anchor.path else anchor.surveyed(world.seed)
            for anchor in anchors
        },
        "stamps": logger.stamp_format,
    }
    optional = {
        "epoch": epoch_of(world, logger.modulus),
        "dimensions": None if anchors else len(world.stations[0].start),
        "nodes": {station.name: facts for station in world.stations if (facts := _facts(station.settings))},
        "clocks": world.clocks and world.clocks.known,
        "readings": stated_noise(world),
        # Walls cut many tags off from any one anchor.
        "model": world.walls and {"any_reference": True},
    }
    keys.update((key, value) for key, value in optional.items() if value)
    with naming("site"):
        return Site(**(merged(keys, known) if known else keys))


def _path(anchor: Station, seed: int, end: float) -> AnchorPath:
    """It lasts a little longer than the run, for the frames that are then still on their way."""
    fixes, motion = anchor.settings.fixes or Fixes(), anchor.settings.motion
    interval = fixes.interval or (end or 1.0) / _USUAL_FIXES
    check_limit(end / interval, MAX_SAMPLES, "fixes of an anchor's path", "lengthen their interval")
    times = interval * np.arange(math.ceil(end / interval) + 2)
    if isinstance(motion, Motion) and not fixes.interval:
        times = np.union1d(times.round(9), [point[0] for point in motion.waypoints if 0 < point[0] < end])
    points = np.array([anchor.position(time) for time in times.tolist()]) - anchor.start + anchor.surveyed(seed)
    points += streams.generator(seed, "fixes", anchor.name).normal(0, fixes.sigma, points.shape)
    columns: dict[str, Any] = {
        "host_time": times,
        "position": points,
        "sigma": [fixes.sigma] * len(times) * (fixes.sigma > 0),
    }
    return AnchorPath(**columns)


def _facts(node: NodeSettings) -> dict[str, Any]:
    survey_sigma = node.survey_sigma * (node.role == "anchor")
    facts = {"survey_sigma": survey_sigma, "mounted_on": node.mounted_on, "reply_time": node.reply_time}
    return {key: value for key, value in facts.items() if value}
