"""Running a protocol on a network, and what comes out."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from types import GeneratorType
from typing import Any, Generic, TypeVar

import networkx as nx
import pandas as pd
import simpy

from sim import protocols
from sim.clocks.settings import Clock
from sim.engine.events import Engine, Steps
from sim.engine.medium import Medium
from sim.log.base.arrays import Array
from sim.log.base.display import counted, shown
from sim.log.base.errors import MAX_STAMPS, InputError, TicklocWarning, check_limit, choices, warn
from sim.log.base.files import PathLike, naming, write_text
from sim.log.base.settings import Settings
from sim.log.links import Links, to_links
from sim.log.read import read_log
from sim.log.site import Site, write_site
from sim.log.write import table_writer, write_log
from sim.recording.blocks import Block, Recorder
from sim.recording.reports import Reported
from sim.recording.site import site_of
from sim.recording.stamps import Logger, joined
from sim.recording.truth import Truth, traffic
from sim.scripting.journal import Journal
from sim.scripting.node import Node
from sim.scripting.schedule import Schedule, check_senders
from sim.time import NEVER, femto
from sim.world.channel import Channel
from sim.world.energy import Energy, Usage, meters_of
from sim.world.radio import Airwaves, Radio
from sim.world.stations import World

Script = Callable[..., Steps | None]
Protocol = Script | Mapping[str, Script | Sequence[Script]]
Stated = TypeVar("Stated", bound=Settings)
Value = TypeVar("Value")

_STREAMED_ROWS = 250_000
_BUILT_IN = {id(getattr(protocols, name)) for name in protocols.__all__}


class _Once(Generic[Value]):
    """A value that is made when it is first asked for. Unlike with `functools.cache`, a run can still be pickled."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make

    @cached_property
    def _value(self) -> Value:
        return self._make()

    def __call__(self) -> Value:
        return self._value


@dataclass(frozen=True, repr=False)
class Run:
    """One simulation: the `log`, the `site` that an estimator may know, and separately the `truth`.

    docs/reports.md describes `reports`, `reported_ranges`, `time_errors` and `energy`.
    """

    truth: Truth
    warnings: tuple[str, ...]
    _world: World
    _logger: Logger
    _stamps_seen: bool
    _stream: Path | None
    _known: Mapping[str, Any]
    _airwaves: Airwaves | None
    _usage: Mapping[str, Usage]
    _reported: Callable[[], Reported]

    def __repr__(self) -> str:
        roster = self._world.roster
        nodes = f"{counted(len(roster.anchors), 'anchor')} and {counted(len(roster.tags), 'tag')}"
        where = f"the log is in {self._stream}" if self._stream else "the stamps are in .log"
        heading = f"Run of {nodes}, seed {self._world.seed}, reference {roster.reference}\n{traffic(self.truth)}"
        return shown(f"{heading}\n{where}; see also .site, .truth and .reports", warnings=self.warnings)

    @cached_property
    def log(self) -> pd.DataFrame:
        if self._stream:
            return read_log(self._stream)
        return self._logger.frame([self._logger.columns(block) for block in self.truth.blocks], self.truth.kinds)

    @cached_property
    def site(self) -> Site:
        return site_of(self._world, self._logger, self._known)

    @property
    def reports(self) -> pd.DataFrame:
        """A row for each call of `node.report`, with the truth at that moment and the error."""
        return self._reported().reports

    @property
    def reported_ranges(self) -> pd.DataFrame:
        """A row for each range in `reports`, which shows only the worst of those that were reported together."""
        return self._reported().ranges

    @property
    def time_errors(self) -> pd.DataFrame:
        """A column for each node that keeps the reference's time: its error in seconds, at evenly spaced true times."""
        return self._reported().time_errors

    @cached_property
    def energy(self) -> pd.DataFrame:
        """Each node's seconds `sending`, `listening` and `asleep`, its `energy` (J), `fixes` and `energy_per_fix`."""
        if not self._usage:
            raise InputError("this run counted no energy; give it the currents, as energy=Energy(...) or [energy]")
        return self._reported().energy(self._usage)

    def save(self, folder: PathLike) -> None:
        """Write `log.csv` (unless the log was streamed), `site.toml` and `truth.json`."""
        if not self._stream:
            write_log(self.log, Path(folder, "log.csv"))
        write_site(self.site, Path(folder, "site.toml"))
        write_text(Path(folder, "truth.json"), self.truth.to_json())


def links_of(run: Run) -> Links:
    """The run's links, by way of its log only where ticks must be unwrapped."""
    if run._stream or run._logger.tick_rate or not run.truth.fates["received"]:
        return to_links(run.log, run.site)
    return run._logger.links(joined(run.truth.blocks))


def reported_of(run: Run) -> Reported:
    return run._reported()


def hops_of(run: Run) -> dict[str, int]:
    """The fewest hops from the reference to each node that its messages can reach at the start."""
    world, airwaves = run._world, run._airwaves
    graph = nx.DiGraph()
    for sender in world.stations:
        heard_by = airwaves.audible(sender) if airwaves else sender.hops
        # A listener passes nothing on.
        speaks = sender.settings.role != "listener"
        graph.add_node(sender.index)
        graph.add_edges_from((sender.index, index) for index in heard_by if speaks and sender.hops[index].spans(0.0))
    found = nx.single_source_shortest_path_length(graph, world.named[world.roster.reference].index)
    return {world.stations[index].name: hops for index, hops in found.items()}


def with_noise(run: Run, rx_sigma: float | None, tx_sigma: float | None) -> Run | None:
    """The same run under other stamp noise, or None if a script saw a stamp and so might act differently."""
    if run._stamps_seen:
        return None
    other = replace(run, _logger=run._logger.with_noise(rx_sigma, tx_sigma))
    if not run._known:
        # All else in the site is already validated.
        vars(other)["site"] = run.site.model_copy(update={"stamps": other._logger.stamp_format})
    return other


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
) -> Run:
    """Run a protocol for `duration` true seconds, or until every script has ended.

    `graph` is a networkx graph whose edges say who hears whom. `protocol` is a script, called for every
    node as `script(node, **options)`, or a mapping from node names to one or more scripts. `clock` serves
    the nodes that have none of their own. The `reference` is the last anchor unless named; with
    `ideal_reference` it draws no skew or offset, so its second is the one that the speed is stated in.
    `site` holds keys to add to the run's site, such as its `model`. `stream_to` writes the log to a Parquet or
    CSV file as it grows, and keeps none of it in memory.

    `radio` gives frames a strength, and `energy` counts what each node uses. Time error is sampled every
    `sample_interval` true seconds, or else one to two thousand times. `reporting` is what `node.reporting` tells the
    scripts. By default that is true, but a built-in protocol is left to run at full speed, and is run again with
    the same seed if its reports are read.
    """
    if duration is not None and not 0 < duration < 1e12:
        raise InputError(f"the duration must be a positive number of seconds, not {duration}")
    clock, channel = _settings(Clock, clock) or Clock(), _settings(Channel, channel) or Channel()
    radio, energy = _settings(Radio, radio), _settings(Energy, energy)
    world = World(graph, clock, channel, int(seed), reference, ideal_reference)
    scripts = _scripts(world, protocol)
    logger = Logger(world, radio)
    schedule = protocol if isinstance(protocol, Schedule) else None
    truth = Truth(world, logger.counter_bits, stream_to is None, schedule)
    engine = Engine(patience=200_000 + 20 * sum(len(station.hops) for station in world.stations))
    waiting: list[dict[str, Array]] = []

    def emit(block: Block) -> None:
        truth.add(block)
        if stream_to is None:
            stamps = truth.transmission_count + truth.fates["received"]
            check_limit(stamps, MAX_STAMPS, "stamps in memory", "stream the log to a file")
        else:
            waiting.append(logger.columns(block))
            if sum(len(part["node"]) for part in waiting) >= _STREAMED_ROWS:
                drain()

    def drain() -> None:
        append(logger.frame(waiting, list(recorder.kinds)))
        waiting.clear()

    recorder = Recorder(world, emit, scheduled=schedule is not None)
    airwaves, meters = Airwaves(radio, world) if radio else None, meters_of(world, energy)
    medium = recorder.medium = Medium(world, engine, recorder.record, airwaves, meters)
    until = NEVER if duration is None else femto(duration)
    built_in = all(id(script) in _BUILT_IN for own in scripts.values() for script in own)
    put_off = built_in and reporting is None and not energy
    journal = Journal(world, engine, until, sample_interval, wanted=not put_off and reporting is not False)
    installed = _Once(partial(site_of, world, logger, site or {}))
    for station in world.stations:
        node = Node(station, medium, journal, installed)
        engine.call(station.joins, partial(_boot, engine, node, scripts.get(station.name, ()), options or {}))
    with ExitStack() as stack:
        if stream_to is not None:
            append = stack.enter_context(table_writer(stream_to))
        engine.advance(until)
        recorder.finish()
        journal.close()
        if stream_to is not None:
            drain()
    truth.kinds = list(recorder.kinds)
    notes = _notes(world, logger, medium, radio, energy)
    warn(notes)
    end = engine.time if duration is None else until
    usage = {station.name: meter.usage(end) for station, meter in zip(world.stations, meters, strict=False)}
    reported = partial(Reported, journal, world, end)
    if put_off and journal.declined:
        same: dict[str, Any] = {"clock": clock, "channel": channel, "options": dict(options or {}), "seed": seed}
        same |= {"reference": reference, "ideal_reference": ideal_reference, "site": site, "radio": radio}
        again = partial(simulate, graph.copy(), protocol, duration, sample_interval=sample_interval, **same)
        reported = partial(_reported_again, again, truth)
    stream = None if stream_to is None else Path(stream_to)
    return Run(truth, notes, world, logger, medium.stamps_seen, stream, site or {}, airwaves, usage, _Once(reported))


def _settings(kind: type[Stated], given: Any) -> Stated | None:
    """A table of keys may stand for the settings, as in a scenario."""
    if isinstance(given, Mapping):
        with naming(kind.__name__.lower()):
            return kind(**given)
    if given is None or isinstance(given, kind):
        return given
    raise InputError(f"{kind.__name__.lower()} must be a {kind.__name__}(...) or a table of its keys, not {given!r}")


def _reported_again(again: Callable[..., Run], first: Truth) -> Reported:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TicklocWarning)
        run = again(reporting=True)
    if (run.truth.fates, run.truth.end) != (first.fates, first.end):
        raise InputError(
            "the reports are worked out by running again, but that went otherwise, so a loss, delay or motion "
            "depends on more than the seed; pass reporting=True"
        )
    return run._reported()


def _scripts(world: World, protocol: Protocol) -> dict[str, Sequence[Script]]:
    if isinstance(protocol, Schedule):
        check_senders(protocol, world.roster.everyone, list(world.named))
    if callable(protocol):
        return dict.fromkeys(world.roster.everyone, (protocol,))
    if not isinstance(protocol, Mapping):
        raise InputError(f"a protocol is a function of a node, or a mapping from names to such, not {protocol!r}")
    for name in map(str, protocol):
        if name not in world.named:
            raise InputError(f"there is a script for {name!r}, which is not a node; {choices(name, world.named)}")
    return {str(name): (scripts,) if callable(scripts) else scripts for name, scripts in protocol.items()}


def _boot(engine: Engine, node: Node, scripts: Sequence[Script], options: Mapping[str, Any], _: simpy.Event) -> None:
    engine.running = node.name
    for script in scripts:
        if isinstance(steps := script(node, **options), GeneratorType):
            node.start(steps)


def _notes(world: World, logger: Logger, medium: Medium, radio: Radio | None, energy: Energy | None) -> tuple[str, ...]:
    notes = []
    channel = world.channel
    if medium.late:
        notes.append(f"{medium.late} sends were asked for at a local time already past, and left at once")
    if not logger.tick_rate and any(station.clock.settings.counter_bits for station in world.stations):
        notes.append("the nodes' counters differ, so the log is in seconds and does not wrap")
    if (channel.collisions or channel.half_duplex) and medium.count and not medium.aired:
        notes.append("collisions and half duplex have no effect on frames of no length; set an airtime")
    if radio and radio.capture is not None and not channel.collisions:
        notes.append("capture has no effect while frames do not collide; set the channel's collisions and airtime")
    if energy and medium.count and not medium.aired:
        notes.append("frames of no length take no energy to send; set an airtime")
    return tuple(notes)
