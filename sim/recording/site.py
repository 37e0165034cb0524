"""The site of a run: what its estimators, and its nodes' firmware, may know."""

from collections.abc import Mapping
from typing import Any

from sim.log.site import Site
from sim.recording.stamps import Logger
from sim.utilities.decimals import FEMTO
from sim.utilities.files import naming
from sim.utilities.settings import merged
from sim.world.topology import NodeSettings
from sim.world.world import World


def epoch_of(world: World, counter_bits: int | None) -> float:
    """The reference time at which offsets are stated: the run's start, unless the counter wraps."""
    return 0.0 if counter_bits else world.named[world.roster.reference].clock.origin / FEMTO


def site_of(world: World, logger: Logger, known: Mapping[str, Any]) -> Site:
    """`known` holds the user's own keys, which take precedence."""
    anchors = [world.named[name] for name in world.roster.anchors]
    keys: dict[str, Any] = {
        "speed": world.channel.speed,
        "reference": world.roster.reference,
        "anchors": {anchor.name: anchor.surveyed(world.seed) for anchor in anchors},
        "stamps": logger.stamp_format,
    }
    optional = {
        "epoch": epoch_of(world, logger.counter_bits),
        "dimensions": None if anchors else len(world.stations[0].start),
        "nodes": {station.name: facts for station in world.stations if (facts := _facts(station.settings))},
        "clocks": world.clocks and world.clocks.known,
        # Walls cut many tags off from any one anchor.
        "model": world.walls and {"any_reference": True},
    }
    keys.update((key, value) for key, value in optional.items() if value)
    with naming("site"):
        return Site(**(merged(keys, known) if known else keys))


def _facts(node: NodeSettings) -> dict[str, Any]:
    survey_sigma = node.survey_sigma * (node.role == "anchor")
    facts = {"survey_sigma": survey_sigma, "mounted_on": node.mounted_on, "reply_time": node.reply_time}
    return {key: value for key, value in facts.items() if value}
