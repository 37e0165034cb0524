"""Running a protocol on a network."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from sim import protocols
from sim.clocks.settings import Clock, TrueClocks
from sim.engine.deadlines import Deadlines
from sim.engine.events import Engine, ScriptError
from sim.engine.faults import Faults, as_faults
from sim.engine.leftovers import Leftovers, mistakes
from sim.engine.medium import Medium
from sim.engine.tracing import Trace, TracedMedium
from sim.firmware.script import Firmware
from sim.log.readings import together
from sim.log.write import STAMPS, is_streamed, needs_payloads, table_writer
from sim.recording.blocks import Block, Recorder
from sim.recording.reports import Reported
from sim.recording.restarts import Restarts
from sim.recording.sensing import Sensing, reading_table
from sim.recording.site import site_of
from sim.recording.stamps import Logger
from sim.recording.truth import Truth
from sim.run import Run, partial_name
from sim.scripting.hosting import Host, Protocol, scripts_of
from sim.scripting.journal import Journal
from sim.scripting.logbook import Logbook, Row
from sim.scripting.schedule import Schedule
from sim.scripting.slips import unused_generators
from sim.sizing import Pace, check_schedule
from sim.time import NEVER, femto
from sim.utilities.decimals import FEMTO
from sim.utilities.display import counted
from sim.utilities.errors import InputError, TicklocWarning, choices, listing, warn
from sim.utilities.files import PathLike, naming
from sim.utilities.garbage import collecting_after
from sim.utilities.settings import Settings, Stated, as_settings
from sim.world.channel import Channel
from sim.world.energy import Energy, meters_of
from sim.world.events import Churn, Event, Events, as_events, drawn
from sim.world.floor.walls import StatedWalls, as_walls
from sim.world.motion import Motion
from sim.world.radio import Airwaves, Radio
from sim.world.venue import Venue
from sim.world.world import World

Value = TypeVar("Value")

_STREAMED_ROWS = 250_000
# At its usual pace, the garbage collector takes two fifths of a run of thousands of nodes, in going over them all.
_OBJECTS_FOR_A_NODE = 100
_BUILT_IN = set(map(id, protocols.BY_NAME.values()))


class _Once(Generic[Value]):
    """A value that is made when it is first asked for. Unlike with `functools.cache`, a run can still be pickled."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make

    @cached_property
    def _value(self) -> Value:
        return self._make()

    def __call__(self) -> Value:
        return self._value


class _Outlet:
    """Where finished blocks go: to the truth, and to the file that the log is streamed to, if any."""

    def __init__(
        self, truth: Truth, logger: Logger, path: PathLike | None, restarts: Restarts | None, pace: Pace
    ) -> None:
        self._restarts, self._pace = restarts, pace
        self._truth, self._logger, self.path = truth, logger, None if path is None else Path(path)
        self._waiting: list[Block] = []
        self.kinds: dict[str, int] = {}
        self._has_readings: bool | None = None

    def attach(self, world: World, logbook: Logbook) -> None:
        self._logbook, self._sensing = logbook, Sensing(world, logbook)

    def finish(self, end: int) -> None:
        """Read the sensors that need no script. Stamps beside readings need the host's time."""
        self.readings = self._sensing.rows(end / FEMTO)
        self._logger.has_host |= bool(self.readings)

    @contextmanager
    def opened(self) -> Iterator[None]:
        if self.path is None:
            yield
            return
        with table_writer(self.path, lambda: self.path, STAMPS, self._logger.tick_rate) as self._append:
            yield
            self._drain(self.readings)

    def cut_short(self) -> None:
        self.path = self.path and partial_name(self.path)

    def emit(self, block: Block) -> None:
        truth, block = self._truth, self._restarts.applied(block) if self._restarts else block
        truth.add(block)
        self._sensing.add(block)
        if self.path is None or not is_streamed(self.path):
            self._pace.check_stamps(truth.transmission_count + truth.fates["received"])
        if self.path:
            self._waiting.append(block)
            if sum(len(own.node) for own in self._waiting) >= _STREAMED_ROWS:
                self._drain()

    def _drain(self, readings: Sequence[Row] = ()) -> None:
        """The first rows settle whether the file has columns for readings, which come at its end."""
        if self._has_readings is None:
            self._has_readings = self._logger.has_sensors or bool(self._logbook.rows)
            self._logger.has_host |= self._has_readings
            self._logbook.is_closed = not self._has_readings
        log = self._logger.frame(self._waiting, list(self.kinds))
        if self._has_readings:
            log = together(log, [reading_table(readings)])
            log = log.astype(dict.fromkeys(log.select_dtypes("category"), "string"))
        self._append(log)
        self._waiting.clear()


def simulate(
    graph: Any,
    protocol: Protocol,
    duration: float | None = None,
    *,
    clock: Clock | None = None,
    channel: Channel | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    reference: str | None = None,
    ideal_reference: bool = True,
    site: Mapping[str, Any] | None = None,
    stream_to: PathLike | None = None,
    radio: Radio | None = None,
    energy: Energy | None = None,
    sample_interval: float | None = None,
    reporting: bool | None = None,
    faults: Faults | None = None,
    trace: bool = False,
    clocks: Mapping[str, Any] | None = None,
    payloads: bool = False,
    events: Events = (),
    churn: Churn | Mapping[str, Any] | None = None,
    walls: StatedWalls = (),
) -> Run:
    """Run a protocol on a network of drifting clocks.

    A script's exception becomes a `ScriptError`, whose `run` is what had happened until then.

    Args:
        graph: A networkx graph whose edges say who hears whom, such as `network` makes.
        protocol: A script, called for every node as `script(node, **options)`; or a mapping from names, `anchors` and
            `tags` to one or more scripts.
        duration: True seconds; by default until every script has ended.
        clock: The `Clock` of the nodes that have none of their own.
        channel: The `Channel`.
        options: The scripts' keyword arguments.
        seed: The same seed gives the same log.
        reference: The node whose clock defines time; by default the last anchor.
        ideal_reference: The reference draws no skew or offset, so its second is the one that the speed is stated in.
        site: Keys to add to the run's site, such as its `model`.
        stream_to: A file to write the log to as it grows. None of it is then kept in memory.
        radio: A `Radio`, which gives frames a strength.
        energy: An `Energy`, to count what each node uses.
        sample_interval: The true seconds between samples of the time error; by default there are one to two thousand.
        reporting: What `node.reporting` tells the scripts. By default true, but a built-in protocol runs at full speed,
            and again with the same seed if its reports are read.
        faults: `Fault`s to inject, or their file.
        trace: Keep the payloads for the run's page, as `faults` do too.
        clocks: The keys of a site's `[clocks]`, for nodes that really share a clock or restart their counters; by
            default they do as `site` says.
        payloads: Put each message's payload in the log, as JSON. A capture and `Firmware` do so anyway.
        events: `Event`s: power cuts, partitions, clock steps and pauses at stated times.
        churn: A `Churn`: power cuts at random.
        walls: `Wall`s, which weaken and delay the frames that cross them.
    """
    if duration is not None and not 0 < duration < 1e12:
        raise InputError(f"the duration must be a positive number of seconds, not {duration}")
    clock, channel = as_settings(Clock, clock) or _plain(Clock), as_settings(Channel, channel) or _plain(Channel)
    radio, energy = as_settings(Radio, radio), as_settings(Energy, energy)
    true_clocks = _true_clocks((site or {}).get("clocks") if clocks is None else clocks)
    venue = graph if isinstance(graph, Venue) else Venue(graph)
    schedule = protocol if isinstance(protocol, Schedule) else None
    if schedule and not (stream_to and is_streamed(stream_to)) and channel.radio_range is None:
        check_schedule(schedule, venue.graph, duration)
    events, churn, walls = as_events(events), as_settings(Churn, churn), as_walls(walls)
    traced = Trace(as_faults(faults or (), map(str, venue.graph))) if trace or faults is not None else None
    added = _added_events(venue.graph, churn, traced, int(seed), duration)
    with collecting_after(_OBJECTS_FOR_A_NODE * len(venue.graph)):
        world = venue.world(clock, channel, int(seed), reference, ideal_reference, true_clocks, events, added, walls)
    scripts = scripts_of(world, protocol)
    theirs = {id(script): script for own in scripts.values() for script in own if id(script) not in _BUILT_IN}
    has_firmware = any(isinstance(script, Firmware) for script in theirs.values())
    payloads = payloads or has_firmware or (stream_to is not None and needs_payloads(stream_to))
    logger = Logger(world, radio, payloads)
    known = _Once(partial(site_of, world, logger, site or {}, duration or _usual_end(world)))
    if stream_to is not None:
        # A slip in the site must not show only after the log has replaced another.
        known()
    truth = Truth(world, None, stream_to is None, schedule, logger.modulus)
    engine = Engine(patience=200_000 + 20 * sum(len(station.hops) for station in world.stations))
    is_steady = not (theirs or events or added) and all(station.settings.fails is None for station in world.stations)
    pace = Pace(
        engine, {script for own in scripts.values() for script in own} if is_steady else (), options or {}, duration
    )
    outlet = _Outlet(truth, logger, stream_to, Restarts(world) if world.restarting else None, pace)
    recorder = Recorder(world, outlet.emit, outlet.kinds, scheduled=schedule is not None)
    airwaves, meters = Airwaves(radio, world) if radio else None, meters_of(world, energy)
    record = recorder.record_with_payload if payloads else recorder.record
    deadlines = [Deadlines(keeps_switches=stream_to is None) for _ in world.stations]
    medium = (TracedMedium if traced else Medium)(world, engine, record, airwaves, meters, deadlines)
    recorder.attach(medium)
    if traced and isinstance(medium, TracedMedium):
        medium.trace_into(traced)

    until = NEVER if duration is None else femto(duration)
    put_off = reporting is None and not (theirs or energy or traced)
    wanted = not put_off and reporting is not False
    journal = Journal(world, engine, until, sample_interval, wanted, skips_samples=not (wanted or traced))
    outlet.attach(world, journal.logbook)
    host = Host(medium, journal, known, traced)
    host.launch(scripts, options or {})
    with outlet.opened(), closing(host), collecting_after(_OBJECTS_FOR_A_NODE * len(world.stations)):
        failure = _advance(engine, until, pace)
        recorder.finish()
        medium.close()
        journal.close(cut_short=bool(failure))
        end = engine.time if duration is None or failure else until
        outlet.finish(end)
        if failure:
            outlet.cut_short()
    truth.kinds = list(outlet.kinds)

    notes = [note for script in theirs.values() for note in unused_generators(script)]
    notes += [*engine.slips, *(mistakes(medium) if theirs and not failure else ())]
    notes += [f"{listing(nodes, 3)}: {text}" for text, nodes in journal.warnings.items()]
    notes += venue.warnings + world.timeline.warnings + _after_the_end(events, duration)
    notes += _notes(world, logger, medium, radio, energy) + _unmet(traced)
    usage = {station.name: meter.usage(end) for station, meter in zip(world.stations, meters, strict=False)}
    reported = partial(Reported, journal, world, end)
    if (lacks_reports := put_off and journal.declined and not failure) or journal.skipped:
        same: dict[str, Any] = {"clock": clock, "channel": channel, "options": dict(options or {}), "seed": seed}
        same |= {"reference": reference, "ideal_reference": ideal_reference, "site": site, "radio": radio}
        same |= {"clocks": clocks, "events": events, "churn": churn, "walls": walls}
        again = partial(simulate, venue.graph.copy(), protocol, duration, sample_interval=sample_interval, **same)
        repeated = _Once(partial(_reported_again, again, truth, bool(failure)))
        reported = partial(repeated) if lacks_reports else partial(reported, repeated)
    recorded = (logger, medium.stamps_seen, outlet.path, site or {}, airwaves, usage, _Once(reported))
    run = Run(
        truth,
        tuple(notes),
        world,
        *recorded,
        Leftovers.of(medium),
        traced,
        end,
        deadlines,
        journal.lines,
        outlet.readings,
    )
    warn(notes)
    if failure:
        failure.run = run
        raise failure
    return run


def _added_events(
    graph: Any, churn: Churn | None, trace: Trace | None, seed: int, duration: float | None
) -> tuple[Event, ...]:
    """Those that are injected, and those that churn draws."""
    injected = [fault for fault in trace.faults if isinstance(fault, Event)] if trace else []
    if churn is None:
        return tuple(injected)
    names = list(map(str, graph))
    for name in set(churn.nodes or ()) - set(names):
        raise InputError(f"churn.nodes: there is no node {name!r}; {choices(name, names)}")
    return (*injected, *drawn(churn, names, seed, duration))


def _usual_end(world: World) -> float:
    """How far the scripts' site has the anchors' paths, in a run with no duration: to the last waypoint."""
    motions = (station.settings.motion for station in world.stations)
    return max(
        (motion.waypoints[-1][0] for motion in motions if isinstance(motion, Motion) and motion.waypoints), default=0.0
    )


def _after_the_end(events: Sequence[Event], duration: float | None) -> list[str]:
    late = [event for event in events if duration is not None and event.at >= duration]
    return [f"an event had no effect, since the run ends at {duration:g} s: {event}" for event in late[:1]]


def _advance(engine: Engine, until: int, pace: Pace) -> ScriptError | None:
    try:
        engine.advance(until, pace.check_events)
    except ScriptError as error:
        return error
    return None


def _unmet(trace: Trace | None) -> list[str]:
    unmet = [fault for fault in trace.faults if fault not in trace.applied] if trace else []
    return [f"a fault had no effect, since the run has no such moment or reception: {fault}" for fault in unmet]


@cache
def _plain(kind: type[Stated]) -> Stated:
    return kind()


def _true_clocks(given: Any) -> TrueClocks | None:
    keys = given.stated() if isinstance(given, Settings) else given
    if not isinstance(keys, Mapping | None):
        raise InputError(f'clocks must be a table of keys, such as {{"shared": "anchors"}}, not {given!r}')
    with naming("clocks"):
        return TrueClocks(**keys) if keys else None


def _reported_again(again: Callable[..., Run], first: Truth, is_cut_short: bool) -> Reported:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TicklocWarning)
        try:
            run = again(reporting=True)
        except ScriptError as error:
            if not is_cut_short:
                raise
            run = error.run
    if (run.truth.fates, run.truth.end) != (first.fates, first.end):
        raise InputError(
            "the reports are worked out by running again, but that went otherwise, so a loss, delay or motion "
            "depends on more than the seed; pass reporting=True"
        )
    return run._reported()


def _notes(world: World, logger: Logger, medium: Medium, radio: Radio | None, energy: Energy | None) -> list[str]:
    notes = []
    channel = world.channel
    failed = sum(own.failed for own in medium.deadlines)
    if late := sum(own.late for own in medium.deadlines) - failed:
        when = "too soon for their preambles" if channel.shape().preamble else "already past"
        notes.append(f"{late} sends were asked for at a local time {when}, and left at once")
    if failed:
        notes.append(f"{counted(failed, 'delayed send')} came too late and did not leave; run.margins says by how much")
    if not logger.tick_rate and any(station.clock.settings.modulus for station in world.stations):
        notes.append("the nodes' counters differ, so the log is in seconds and does not wrap")
    if (channel.collisions or channel.half_duplex) and medium.count and not medium.air.is_used:
        notes.append("collisions and half duplex have no effect on frames of no length; set an airtime")
    if radio and radio.capture is not None and not channel.collisions:
        notes.append("capture has no effect while frames do not collide; set the channel's collisions and airtime")
    if energy and medium.count and not medium.air.is_used:
        notes.append("frames of no length take no energy to send; set an airtime")
    if world.walls:
        notes += world.walls.warnings(np.array([station.start for station in world.stations]), radio is not None)
    return notes
