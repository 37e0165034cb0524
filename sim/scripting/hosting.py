"""Starting each node's scripts, and starting them again."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from types import GeneratorType
from typing import Any

from sim.engine.events import Life, Steps
from sim.engine.faults import RESTART, Fault, Injected
from sim.engine.medium import Medium
from sim.engine.tracing import Step, Trace
from sim.log.site import Site
from sim.scripting.journal import Journal
from sim.scripting.node import Node
from sim.scripting.schedule import Schedule, check_senders
from sim.scripting.timekeeping import reset_timers
from sim.scripting.watched import WatchedNode
from sim.time import femto
from sim.utilities.errors import InputError, choices
from sim.world.events import Event
from sim.world.stations import Station
from sim.world.world import World

Script = Callable[..., Steps | None]
Protocol = Script | Mapping[str, Script | Sequence[Script]]


def scripts_of(world: World, protocol: Protocol) -> dict[str, Sequence[Script]]:
    """In a mapping, "anchors" and "tags" stand for all those that have no entry of their own."""
    if isinstance(protocol, Schedule):
        check_senders(protocol, world.roster.everyone, list(world.named))
    if callable(protocol):
        return dict.fromkeys(world.roster.everyone, (protocol,))
    if not isinstance(protocol, Mapping):
        raise InputError(f"a protocol is a function of a node, or a mapping from names to such, not {protocol!r}")
    given = {str(name): (scripts,) if callable(scripts) else scripts for name, scripts in protocol.items()}
    roles = {"anchors": world.roster.anchors, "tags": world.roster.tags}
    found: dict[str, Sequence[Script]] = {}
    for name in [name for name in given if name not in world.named]:
        if name not in roles:
            raise InputError(f"there is a script for {name!r}, which is not a node; {choices(name, world.named)}")
        found |= dict.fromkeys(roles[name], given.pop(name))
    return found | given


class Host:
    """Starts and stops the nodes' scripts, and carries out the events that reach into a node."""

    def __init__(self, medium: Medium, journal: Journal, site: Callable[[], Site], trace: Trace | None) -> None:
        self._medium, self._journal, self._site, self._trace = medium, journal, site, trace
        self._lives: dict[Station, Life] = {}
        self._nodes: dict[Station, Node] = {}

    def launch(self, scripts: Mapping[str, Sequence[Script]], options: Mapping[str, Any]) -> None:
        self._scripts, self._options = scripts, options
        engine, world = self._medium.engine, self._medium.world
        for station in world.stations:
            if not station.outages.meet(station.joins, station.joins):
                engine.call(station.joins, self._boot, station)
        for station in world.stations:
            for outage in station.outages:
                engine.call(outage.start, self._stop, station)
                if station.joins <= outage.end < station.fails:
                    engine.call(outage.end, partial(self._power_on, station), outage.restarts_clock)
        for events, act in ((world.timeline.clock_steps, self._step), (world.timeline.pauses, self._pause)):
            for event in events:
                for name in event.nodes:
                    engine.call(femto(event.at), partial(act, world.named[name]), femto(event.seconds or 0.0))
        for fault in self._trace.faults if self._trace else ():
            if isinstance(fault, Event):
                engine.call(femto(fault.at), self._note_applied, fault)
            elif fault.action == RESTART:
                engine.call(femto(fault.seconds), self._restart, fault)

    def close(self) -> None:
        _end(self._lives.values())

    def _is_running(self, station: Station) -> bool:
        return station in self._lives and self._medium.engine.time < self._lives[station].until

    def _boot(self, station: Station) -> None:
        medium, trace = self._medium, self._trace
        is_late = medium.engine.time > station.joins
        restarts = self._lives[station].restarts + 1 if station in self._lives else int(is_late)
        life = self._lives[station] = Life(station.name, station.fails, restarts)
        is_watched = trace or station.name in medium.world.timeline.paused
        node = (WatchedNode if is_watched else Node)(station, life, medium, self._journal, self._site)
        self._nodes[station] = node
        if trace and isinstance(node, WatchedNode) and station.name in self._scripts:
            node.trace = trace
            trace.steps.append(Step(medium.engine.time, station.name))
        medium.engine.running = station.name
        for script in self._scripts.get(station.name, ()):
            if isinstance(steps := script(node, **self._options), GeneratorType):
                node.start(steps)

    def _stop(self, station: Station) -> None:
        """The node loses its processes, timers, handlers, unread messages and reported time."""
        medium = self._medium
        if self._is_running(station):
            self._lives[station].until = medium.engine.time
            _end([self._lives[station]])
            medium.mailboxes[station.index].empty()
            medium.tune(station, True, station.settings.starts_overhearing, station.settings.channel)
            self._journal.forget(station)

    def _power_on(self, station: Station, restarts_clock: bool) -> None:
        self._stop(station)
        if restarts_clock:
            clock, now = station.clock, self._medium.engine.time
            clock.adjust(now, clock.origin - clock.read(now), 0.0)
            self._journal.forget(station, clock_too=True)
        self._medium.mailboxes[station.index].empty()
        self._boot(station)

    def _restart(self, fault: Fault) -> None:
        if self._is_running(station := self._medium.world.named[fault.node]):
            self._note_applied(fault)
            self._power_on(station, restarts_clock=False)

    def _step(self, station: Station, step: int) -> None:
        station.clock.adjust(self._medium.engine.time, step, station.clock.steering)
        if self._is_running(station):
            reset_timers(self._nodes[station])

    def _pause(self, station: Station, length: int) -> None:
        if self._is_running(station):
            life, mailbox = self._lives[station], self._medium.mailboxes[station.index]
            life.paused_until = mailbox.paused_until = max(life.paused_until, self._medium.engine.time + length)

    def _note_applied(self, fault: Injected) -> None:
        assert self._trace is not None
        self._trace.applied[fault] = -1


def _end(lives: Iterable[Life]) -> None:
    """Every action is taken, even if one of them fails."""
    with ExitStack() as stack:
        for life in lives:
            for action in life.endings:
                stack.callback(action)
            life.endings.clear()
