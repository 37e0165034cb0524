"""Running a protocol on a network, and what comes out."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from types import GeneratorType
from typing import Any

import pandas as pd
import simpy

from sim.clocks.settings import Clock
from sim.engine.events import Engine, Steps
from sim.engine.medium import Medium
from sim.log.base.arrays import Array
from sim.log.base.display import counted, shown
from sim.log.base.errors import MAX_STAMPS, InputError, check_limit, choices, warn
from sim.log.base.files import PathLike, naming, write_text
from sim.log.base.settings import merged
from sim.log.links import Links, to_links
from sim.log.read import read_log
from sim.log.site import Site, write_site
from sim.log.write import table_writer, write_log
from sim.recording.blocks import Block, Recorder
from sim.recording.stamps import Logger, joined
from sim.recording.truth import Truth, traffic
from sim.scripting.node import Node
from sim.scripting.schedule import Schedule, check_senders
from sim.time import NEVER, femto
from sim.world.channel import Channel
from sim.world.stations import World

Script = Callable[..., Steps | None]
Protocol = Script | Mapping[str, Script | Sequence[Script]]

_STREAMED_ROWS = 250_000


@dataclass(frozen=True, repr=False)
class Run:
    """One simulation: the `log`, the `site` that an estimator may know, and separately the `truth`."""

    truth: Truth
    warnings: tuple[str, ...]
    _world: World
    _logger: Logger
    _stamps_seen: bool
    _stream: Path | None
    _known: Mapping[str, Any]

    def __repr__(self) -> str:
        roster = self._world.roster
        nodes = f"{counted(len(roster.anchors), 'anchor')} and {counted(len(roster.tags), 'tag')}"
        where = f"the log is in {self._stream}" if self._stream else "the stamps are in .log"
        heading = f"Run of {nodes}, seed {self._world.seed}, reference {roster.reference}\n{traffic(self.truth)}"
        return shown(f"{heading}\n{where}; see also .site and .truth", warnings=self.warnings)

    @cached_property
    def log(self) -> pd.DataFrame:
        if self._stream:
            return read_log(self._stream)
        return self._logger.frame([self._logger.columns(block) for block in self.truth.blocks], self.truth.kinds)

    @cached_property
    def site(self) -> Site:
        world = self._world
        anchors = [world.named[name] for name in world.roster.anchors]
        keys: dict[str, Any] = {
            "speed": world.channel.speed,
            "reference": world.roster.reference,
            "anchors": {anchor.name: anchor.surveyed(world.seed) for anchor in anchors},
            "stamps": self._logger.stamp_format,
        }
        optional = {
            "epoch": self.truth.epoch,
            "dimensions": None if anchors else len(world.stations[0].start),
            "nodes": {a.name: {"survey_sigma": a.settings.survey_sigma} for a in anchors if a.settings.survey_sigma},
        }
        keys.update((key, value) for key, value in optional.items() if value)
        with naming("site"):
            return Site(**(merged(keys, self._known) if self._known else keys))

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
) -> Run:
    """Run a protocol for `duration` true seconds, or until every script has ended.

    `graph` is a networkx graph whose edges say who hears whom. `protocol` is a script, called for every
    node as `script(node, **options)`, or a mapping from node names to one or more scripts. `clock` serves
    the nodes that have none of their own. The `reference` is the last anchor unless named; with
    `ideal_reference` it draws no skew or offset, so its second is the one that the speed is stated in.
    `site` holds keys to add to the run's site, such as its `model`. `stream_to` writes the log to a Parquet or
    CSV file as it grows, and keeps none of it in memory.
    """
    if duration is not None and not 0 < duration < 1e12:
        raise InputError(f"the duration must be a positive number of seconds, not {duration}")
    world = World(graph, clock or Clock(), channel or Channel(), int(seed), reference, ideal_reference)
    scripts = _scripts(world, protocol)
    logger = Logger(world)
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
    medium = recorder.medium = Medium(world, engine, recorder.record)
    for station in world.stations:
        boot = partial(_boot, engine, Node(station, medium), scripts.get(station.name, ()), options or {})
        engine.call(station.joins, boot)
    with ExitStack() as stack:
        if stream_to is not None:
            append = stack.enter_context(table_writer(stream_to))
        engine.advance(NEVER if duration is None else femto(duration))
        recorder.finish()
        if stream_to is not None:
            drain()
    truth.kinds = list(recorder.kinds)
    notes = _notes(world, logger, medium)
    warn(notes)
    stream = None if stream_to is None else Path(stream_to)
    return Run(truth, notes, world, logger, medium.stamps_seen, stream, site or {})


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


def _notes(world: World, logger: Logger, medium: Medium) -> tuple[str, ...]:
    notes = []
    channel = world.channel
    if medium.late:
        notes.append(f"{medium.late} sends were asked for at a local time already past, and left at once")
    if not logger.tick_rate and any(station.clock.settings.counter_bits for station in world.stations):
        notes.append("the nodes' counters differ, so the log is in seconds and does not wrap")
    if (channel.collisions or channel.half_duplex) and medium.count and not medium.aired:
        notes.append("collisions and half duplex have no effect on frames of no length; set an airtime")
    return tuple(notes)
