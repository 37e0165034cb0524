"""Many short runs of one schedule at once, for studies. Each is the `Run` that `simulate` would give."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from sim.engine.events import Engine
from sim.engine.leftovers import Leftovers
from sim.recording.blocks import Block
from sim.recording.reports import Reported
from sim.recording.stamps import Logger
from sim.recording.timetable import Timetable, shape_of
from sim.recording.truth import Truth
from sim.run import Run
from sim.scripting.journal import Journal
from sim.scripting.schedule import Schedule, check_senders
from sim.time import NEVER, femto
from sim.world.world import World

# In a longer run, setting it up is a small part of the cost.
_MOST_STAMPS = 5000


def needs_no_events(schedule: Schedule, world: World) -> bool:
    """Whether a run is short, and nothing in it reacts, is drawn as it goes, or could call for a warning."""
    stations, channel = world.stations, world.channel
    if not schedule.is_fixed or len(schedule.slots) * len(stations) > _MOST_STAMPS:
        return False
    if channel.collisions or channel.half_duplex or world.restarting or world.has_liars:
        return False
    if channel.shape().preamble or channel.rate_sigma is not None or len({own.setting for own in stations}) > 1:
        return False
    return all(own.steady and not (own.clock.tick_rate or own.settings.sensors) for own in stations) and all(
        hop.fixed for own in stations for hop in own.hops.values()
    )


def simulate_together(schedule: Schedule, worlds: Sequence[World], site: Mapping[str, Any]) -> list[Run | None]:
    """The run in each world, with no radio and no energy. It is None where only `simulate` can tell."""
    runs: list[Run | None] = [None] * len(worlds)
    first, shape = worlds[0], shape_of(worlds[0])
    check_senders(schedule, first.roster.everyone, list(first.named))
    timetable = Timetable(schedule, first)
    departures = {
        number: own
        for number, world in enumerate(worlds if timetable.is_whole else ())
        if shape_of(world) == shape and needs_no_events(schedule, world) and (own := timetable.departures(world))
    }
    if departures:
        blocks = list(timetable.blocks([worlds[number] for number in departures], list(departures.values())))
        for (number, own), (block, kinds) in zip(departures.items(), blocks, strict=True):
            runs[number] = _run(schedule, worlds[number], block, kinds, own[-1][0], site)
    return runs


def _run(schedule: Schedule, world: World, block: Block, kinds: list[str], last: int, site: Mapping[str, Any]) -> Run:
    truth, end = Truth(world, None, True, schedule), last + femto(world.channel.shape().airtime)
    truth.add(block)
    truth.kinds = kinds
    left = Leftovers(quiet=True, waiting=[], ended=set(), unread={}, wanted={name: set() for name in world.named})
    reported = partial(_no_reports, world, end)
    return Run(truth, (), world, Logger(world, None, False), False, None, site, None, {}, reported, left, None, end, ())


def _no_reports(world: World, end: int) -> Reported:
    return Reported(Journal(world, Engine(patience=0), NEVER, None, wanted=True), world, end)
