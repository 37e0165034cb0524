"""Starting each node's scripts, and starting them again."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from types import GeneratorType
from typing import Any

from sim.engine.events import Life, Steps
from sim.engine.faults import RESTART, Fault
from sim.engine.medium import Medium
from sim.engine.tracing import Step, Trace
from sim.log.site import Site
from sim.scripting.journal import Journal
from sim.scripting.node import Node
from sim.scripting.schedule import Schedule, check_senders
from sim.time import femto
from sim.utilities.errors import InputError, choices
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


class _TracedNode(Node):
    trace: Trace

    def _ring(self, number: int) -> None:
        if number in self._timers and self._engine.time < self._life.until:
            self.trace.steps.append(Step(self._engine.time, self.name))
        super()._ring(number)


class Host:
    def __init__(self, medium: Medium, journal: Journal, site: Callable[[], Site], trace: Trace | None) -> None:
        self._medium, self._journal, self._site, self._trace = medium, journal, site, trace
        self._lives: dict[Station, Life] = {}

    def launch(self, scripts: Mapping[str, Sequence[Script]], options: Mapping[str, Any]) -> None:
        self._scripts, self._options = scripts, options
        engine, world = self._medium.engine, self._medium.world
        for station in world.stations:
            engine.call(station.joins, partial(self._boot, station))
        for fault in self._trace.faults if self._trace else ():
            if fault.action == RESTART:
                engine.call(femto(fault.seconds), partial(self._restart, world.named[fault.node], fault))

    def close(self) -> None:
        _end(self._lives.values())

    def _boot(self, station: Station, _: object = None) -> None:
        engine = self._medium.engine
        restarts = self._lives[station].restarts + 1 if station in self._lives else 0
        life = self._lives[station] = Life(station.name, station.fails, restarts)
        node = (_TracedNode if self._trace else Node)(station, life, self._medium, self._journal, self._site)
        if self._trace and isinstance(node, _TracedNode) and station.name in self._scripts:
            node.trace = self._trace
            node.trace.steps.append(Step(engine.time, station.name))
        engine.running = station.name
        for script in self._scripts.get(station.name, ()):
            if isinstance(steps := script(node, **self._options), GeneratorType):
                node.start(steps)

    def _restart(self, station: Station, fault: Fault, _: object) -> None:
        """The node loses its processes, timers, handlers, unread messages and reported time. Its clock runs on."""
        medium = self._medium
        if self._trace and station in self._lives and medium.engine.time < station.fails:
            self._trace.applied[fault] = -1
            self._lives[station].until = medium.engine.time
            _end([self._lives[station]])
            medium.mailboxes[station.index].empty()
            medium.tune(station, True, station.settings.starts_overhearing, station.settings.channel)
            self._journal.forget(station)
            self._boot(station)


def _end(lives: Iterable[Life]) -> None:
    """Every action is taken, even if one of them fails."""
    with ExitStack() as stack:
        for life in lives:
            for action in life.endings:
                stack.callback(action)
            life.endings.clear()
