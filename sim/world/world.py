"""The true state of a run: a graph, checked, with its nodes and links as they really are."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from sim import streams
from sim.clocks.oscillator import Oscillator
from sim.clocks.settings import Clock, TrueClocks
from sim.utilities.copies import shallow_copy
from sim.utilities.errors import MAX_EDGES, InputError, check_limit, choices
from sim.utilities.files import naming
from sim.world.channel import Channel, Link
from sim.world.events import ON, PARTITION, STEP, Event
from sim.world.floor.walls import NO_WALLS, Walls
from sim.world.hops import Hop
from sim.world.stations import Roster, Station
from sim.world.timeline import Timeline
from sim.world.topology import LATER_NODE_KEYS, NodeSettings, check_names

_NODE_KEYS, _LINK_KEYS = NodeSettings.model_fields, Link.model_fields


class World:
    """A graph, checked and with its random parts drawn."""

    def __init__(
        self,
        graph: Any,
        clock: Clock,
        channel: Channel,
        seed: int,
        reference: str | None,
        ideal_reference: bool,
        clocks: TrueClocks | None,
        events: Sequence[Event] = (),
        added: Sequence[Event] = (),
        walls: Walls = NO_WALLS,
    ) -> None:
        """The `added` events are drawn or injected, and not stated."""
        self.seed, self.channel, self.clocks, self.walls = seed, channel, clocks, walls
        walls.check_speed(channel.speed)
        names = [str(node) for node in graph]
        check_names(names)
        if graph.is_multigraph() or not names:
            raise InputError("the topology must be a networkx Graph or DiGraph with at least one node")
        if len(names) ** 2 > MAX_EDGES:
            check_limit(graph.number_of_edges(), MAX_EDGES, "links", "set a radio range")
        settings = {}
        for name, (_, attributes) in zip(names, graph.nodes(data=True), strict=True):
            with naming(f"node {name}"):
                place = {"position": attributes["pos"]} if "pos" in attributes else {}
                settings[name] = NodeSettings(**{**place, **_known(attributes, _NODE_KEYS)})
        anchors, tags = (tuple(n for n in names if settings[n].role == role) for role in ("anchor", "tag"))
        reference = (anchors[-1] if anchors else names[0]) if reference is None else str(reference)
        if reference not in settings:
            raise InputError(f"the reference {reference!r} is not a node; {choices(reference, names)}")
        self.roster = Roster(anchors, tags, reference)
        if ideal_reference:
            own = settings[reference].clock
            nominal = {"skew_spread": 0.0, "offset_spread": 0.0} | ({} if own else {"skew": 1.0, "offset": 0.0})
            settings[reference] = settings[reference].model_copy(
                update={"clock": (own or clock).model_copy(update=nominal)}
            )
        self.keepers, self.restarting = self._arranged(names)
        self._check_events((*events, *added), settings)
        self.timeline = Timeline(events, added)
        self.stations: list[Station] = []
        for index, name in enumerate(names):
            with naming(f"node {name}"):
                oscillator = self._oscillator(name, settings, clock)
                self.stations.append(Station(index, name, _mounted(name, settings), self, oscillator))
                if len(self.stations[-1].start) != len(self.stations[0].start):
                    raise InputError(f"it needs as many coordinates as node {names[0]}")
        self.named = {station.name: station for station in self.stations}
        self.has_outliers, self.has_jitter = False, any(station.has_jitter for station in self.stations)
        self.has_liars = any(own.lies for own in settings.values())
        for name in names if self.has_liars else ():
            if lies := settings[name].lies:
                _check_among(f"node {name}: lies.peers", lies.peers or (), settings)
        self.longest_fixed_delay = 0.0
        self._connect(graph)
        if walls and any(station.path for station in self.stations):
            # No path crosses a wall's straight piece twice.
            self.longest_fixed_delay += float(walls.segments["extra_path"].sum()) / channel.speed

    def afresh(self) -> "World":
        """A copy as it was before any run, at a fraction of the cost of building it."""
        twin = shallow_copy(self)
        stations = twin.stations = [station.afresh() for station in self.stations]
        twin.named = {station.name: station for station in stations}
        for old, new in zip(self.stations, stations, strict=True):
            new.hops = {index: hop.afresh(new, stations[index], twin) for index, hop in old.hops.items()}
        return twin

    def _arranged(self, names: Sequence[str]) -> tuple[dict[str, str], list[str]]:
        """The node whose clock each sharing node stamps on, and the nodes whose counters restart."""
        if not (clocks := self.clocks):
            return {}, []
        clocks.check(anchors := self.roster.anchors)
        keepers, restarting = clocks.keepers(anchors, self.roster.reference), clocks.restarting(anchors)
        _check_among("clocks", (*keepers, *restarting), names)
        return keepers, restarting

    def _check_events(self, events: Iterable[Event], settings: Mapping[str, NodeSettings]) -> None:
        for event in events:
            _check_among("events", event.nodes, settings)
            if event.action == PARTITION and len(event.nodes) == len(settings):
                raise InputError(f"events: the partition at {event.at:g} s names every node; name only one side")
            for name in event.nodes:
                if name in self.keepers and (event.action == STEP or event.clock == "restarts"):
                    raise InputError(f"events: {name}'s clock is shared, so it cannot step or restart by itself")
                if event.action == ON and (fails := settings[name].fails) is not None and fails <= event.at:
                    raise InputError(f"events: {name} fails for good at {fails:g} s; to bring it back, use off there")

    def _oscillator(self, name: str, settings: Mapping[str, NodeSettings], usual: Clock) -> Oscillator:
        """On a shared clock, only the noise of its stamps is a node's own."""
        own = settings[name].clock or usual
        if not (self.clocks and name in self.keepers):
            return Oscillator(own, self.seed, name)
        keeper, noise = self.keepers[name], {"rx_sigma": own.rx_sigma, "tx_sigma": own.tx_sigma}
        shift = float(streams.generator(self.seed, "shift", name).normal(0.0, self.clocks.shared_sigma))
        return Oscillator((settings[keeper].clock or usual).model_copy(update=noise), self.seed, keeper, shift)

    @cached_property
    def is_static(self) -> bool:
        """Whether every link treats all messages alike."""
        return all(hop.fixed for station in self.stations for hop in station.hops.values())

    def salt(self, sender: str, kind: str, to: str | None) -> int:
        """With a station's `key`, this gives the stream of its stamp noise on such messages."""
        return streams.key(self.seed, sender, kind, to)

    def check_named(self, key: str, names: Iterable[str]) -> None:
        _check_among(key, names, self.named)

    def _connect(self, graph: Any) -> None:
        if len(self.stations) > 1 and not any(heard_by for _, heard_by in graph.adjacency()):
            raise InputError("the graph has no edges, so nobody hears anybody; add them, or use sim.network")
        numbers = {node: index for index, node in enumerate(graph)}
        for sender, (_, heard_by) in zip(self.stations, graph.adjacency(), strict=True):
            for index, attributes in sorted([(numbers[node], attributes) for node, attributes in heard_by.items()]):
                receiver = self.stations[index]
                link: Link = self.channel
                if attributes:
                    with naming(f"link {sender.name}-{receiver.name}"):
                        link = link_of(self.channel, attributes)
                fixed = link.radio_range and not (sender.path or receiver.path)
                beyond = fixed and math.dist(sender.start, receiver.start) > (link.radio_range or 0)
                if receiver is not sender and not beyond:
                    hop = sender.hops[receiver.index] = Hop(sender, receiver, link, self)
                    self.has_outliers |= bool(link.outliers)
                    if hop.extra > self.longest_fixed_delay:
                        self.longest_fixed_delay = hop.extra


def link_of(channel: Channel, attributes: Mapping[Any, Any]) -> Link:
    """The settings of an edge that has these attributes."""
    return channel.changed(**_known(attributes, _LINK_KEYS)) if attributes else channel


def _check_among(key: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{key}: there is no node {name!r}; {choices(name, known)}")


def _mounted(name: str, settings: Mapping[str, NodeSettings]) -> NodeSettings:
    """A node's settings, with the place of any node that it is mounted on."""
    own = settings[name]
    if not (host := own.mounted_on):
        return own
    _check_among("mounted_on", [host], settings)
    if settings[host].mounted_on:
        raise InputError(f"it is mounted on {host}, which has no place of its own; name one that has")
    return own.model_copy(update={"position": settings[host].position, "motion": settings[host].motion})


def _known(attributes: Mapping[Any, Any], fields: Mapping[str, object]) -> dict[str, Any]:
    """Graphs carry attributes for other tools too, so only a near miss of one of ours is an error."""
    for name in attributes:
        if (
            name not in fields
            and name != "pos"
            and (mend := choices(name, fields.keys() - LATER_NODE_KEYS, 0.8)).startswith("did")
        ):
            raise InputError(f"unknown attribute {name!r}; {mend}")
    return {name: value for name, value in attributes.items() if name in fields}
