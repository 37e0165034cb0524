"""The true state of a run: where each node is, its clock, and what each link does to a message."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, Protocol

from sim import streams
from sim.clocks.oscillator import Oscillator
from sim.clocks.settings import Clock, TrueClocks
from sim.time import NEVER, femto
from sim.utilities.copies import shallow_copy
from sim.utilities.errors import MAX_EDGES, InputError, check_limit, choices
from sim.utilities.files import naming
from sim.world.channel import MAX_DELAY, Channel, Delay, Link, Transit, message_parameter, new_loss
from sim.world.motion import Motion, Path, path_of
from sim.world.topology import LATER_NODE_KEYS, NodeSettings, check_names


class Fate(IntEnum):
    RECEIVED = 0
    LOSS = 1
    COLLISION = 2
    HALF_DUPLEX = 3
    OUT_OF_RANGE = 4
    RECEIVER_OFF = 5
    OTHER_CHANNEL = 6
    # It was received as part of an equal frame.
    COMBINED = 7


FATES = tuple(fate.name.lower().replace("_", "-") for fate in Fate)
# A run lists the later fates only if some reception met one.
USUAL_FATES = FATES[: Fate.OTHER_CHANNEL]
# A channel's number or name, alone or with a mode.
Tuning = int | str | tuple[int | str, str]

# One message on one link: when it arrives and when it is stamped (fs after sending), and its fate.
Passage = tuple[int, int, int]
UNREACHED: Passage = (0, 0, Fate.OUT_OF_RANGE)
# As plain numbers, which are quicker to fetch.
_RECEIVED, _RECEIVER_OFF, _OTHER_CHANNEL = int(Fate.RECEIVED), int(Fate.RECEIVER_OFF), int(Fate.OTHER_CHANNEL)
_NODE_KEYS, _LINK_KEYS = NodeSettings.model_fields, Link.model_fields


def channel_of(setting: Tuning) -> int | str:
    return setting[0] if isinstance(setting, tuple) else setting


def are_compatible(one: Tuning | None, other: Tuning) -> bool:
    """Whether two radios hear each other. One that states no mode goes with every mode of its channel."""
    return one == other or (type(one) is tuple and one[0] == other) or (type(other) is tuple and other[0] == one)


@dataclass(frozen=True)
class Roster:
    """The configuration that every node is given: who the anchors and the tags are, and the reference."""

    anchors: tuple[str, ...]
    tags: tuple[str, ...]
    reference: str

    @property
    def everyone(self) -> tuple[str, ...]:
        return self.anchors + self.tags


class Station:
    """A node as it really is, which its script cannot see."""

    def __init__(self, index: int, name: str, settings: NodeSettings, world: "World", clock: Oscillator) -> None:
        self.index, self.name, self.settings, self.clock = index, name, settings, clock
        self.key = streams.key(world.seed, "stamps", name)
        self.tune(True, settings.starts_overhearing, settings.channel)
        # Whether its receiver goes off and on, so that audiences keep it as a member even while it is off.
        self.cycles = False
        # When it last did either, and for how long it had been as it was.
        self.switched_at, self.last_span = femto(settings.joins), 0
        self.latency, self.has_jitter = settings.latency, isinstance(settings.latency, Delay)
        self.joins = femto(settings.joins)
        self.fails = NEVER if settings.fails is None else femto(settings.fails)
        motion, host = settings.motion, settings.mounted_on or name
        path = path_of(motion, settings.position, world.seed, host) if isinstance(motion, Motion) else motion
        # One broadcast asks for its sender's position once for each receiver.
        self.path: Path | None = None if path is None else lru_cache(maxsize=2)(path)
        if self.path is None and settings.position is None:
            raise InputError("it has no 'position'; give every node 2 or 3 coordinates")
        self.start = tuple(map(float, self.path(0.0))) if self.path else settings.position or ()
        self.steady = self.path is None and not settings.joins and settings.fails is None
        delay, channel = settings.antenna_delay, world.channel
        if delay is None:
            delay = channel.antenna_delay
            if channel.antenna_delay_spread:
                delay += channel.antenna_delay_spread * streams.spread(world.seed, "antenna", name)
        self.transmit_delay, self.receive_delay = delay if isinstance(delay, tuple) else (delay, delay)
        self.hops: dict[int, Hop] = {}

    def tune(self, listens: bool, overhears: bool, setting: Tuning) -> None:
        self.listens, self.overhears, self.setting = listens, overhears, setting
        # What it hears, if anything.
        self.tuning = setting if listens else None

    def refusal(self, setting: Tuning) -> int:
        """Why it would not get a frame that was sent with a setting, as it is tuned now, or 0."""
        if not self.listens:
            return _RECEIVER_OFF
        return 0 if self.tuning == setting or are_compatible(self.tuning, setting) else _OTHER_CHANNEL

    def latency_of(self, salt: int, count: int) -> int:
        """The femtoseconds until its script gets the `count`-th message of a stream, whichever others it gets."""
        if not isinstance(self.latency, Delay):
            return femto(self.latency)
        return femto(
            self.latency.quantile(((streams.key(self.key, "latency", salt, count) >> 12) + 0.5) * streams.UNIT)
        )

    @cached_property
    def random_delays(self) -> list["Hop"]:
        """Its hops whose delay is known only once it is drawn."""
        return [hop for hop in self.hops.values() if callable(hop.link.delay)]

    def afresh(self) -> "Station":
        """As it was before any script ran, but for its hops."""
        twin = shallow_copy(self)
        twin.clock, twin.hops = self.clock.afresh(), {}
        twin.tune(True, self.settings.starts_overhearing, self.settings.channel)
        twin.cycles, twin.switched_at, twin.last_span = False, self.joins, 0
        for from_hops in ("random_delays", "_receivers"):
            vars(twin).pop(from_hops, None)
        return twin

    def concerned(self, to: "Station | None") -> list["Station"]:
        """The nodes that would stamp a message of its own, `to` one or else to all, if they were on its channel."""
        return self._receivers if to is None else [own for own in self._receivers if own.overhears or own is to]

    @cached_property
    def _receivers(self) -> list["Station"]:
        return [hop.receiver for hop in self.hops.values()]

    def position(self, time: float) -> Sequence[float]:
        return self.path(time) if self.path else self.start

    def surveyed(self, seed: int) -> Sequence[float]:
        if not self.settings.survey_sigma:
            return self.start
        return tuple(streams.generator(seed, "survey", self.name).normal(self.start, self.settings.survey_sigma))


class Departure(Protocol):
    """What a link needs to know of a message: when it leaves, in femtoseconds and in seconds, and its length."""

    time: int
    seconds: float
    airtime: int

    @property
    def acquisition(self) -> int: ...

    def transit(self, receiver: str) -> Transit: ...


class Hop:
    """One direction of one link. `fixed` is the passage of every message, where nothing varies.

    `extra` is the seconds that it always adds to the flight.
    """

    # The metres that an obstacle adds to the path.
    obstruction = 0.0

    def __init__(self, sender: Station, receiver: Station, link: Link, world: "World") -> None:
        self.sender, self.receiver, self.link, self._speed = sender, receiver, link, world.channel.speed
        self.extra = 0.0 if callable(link.delay) else link.delay
        if link.asymmetry and (link.asymmetry > 0) == (sender.name < receiver.name):
            self.extra += abs(link.asymmetry)
        if link.nlos_bias:
            low, high = link.nlos_bias if isinstance(link.nlos_bias, tuple) else (link.nlos_bias,) * 2
            chance, size = streams.generator(world.seed, "nlos", *sorted((sender.name, receiver.name))).random(2)
            self.obstruction = float((chance < link.nlos_probability) * (low + size * (high - low)))
            self.extra += self.obstruction / self._speed
        self._antennas = sender.transmit_delay + receiver.receive_delay
        self.fixed: Passage | None = None
        if sender.path is None and receiver.steady and not (link.loss or link.outliers or callable(link.delay)):
            self.fixed = self._passage(math.dist(sender.start, receiver.start), 0.0, 0.0, _RECEIVED)
            return
        self._seed = world.seed
        self._start_draws()

    def _start_draws(self, *labels: str) -> None:
        link, sender, receiver = self.link, self.sender, self.receiver
        self._loss = new_loss(link)
        self._delay = copy.deepcopy(link.delay) if callable(link.delay) else None
        # Only a user's own model can ask for the message.
        theirs = {"loss": link.loss, "delay": None if isinstance(link.delay, Delay) else link.delay}
        self._sees = {use: message_parameter(model) for use, model in theirs.items() if callable(model)}
        self._rng = {
            use: streams.generator(self._seed, use, sender.name, receiver.name, *labels)
            for use, wanted in (("loss", self._loss), ("delay", self._delay), ("outliers", link.outliers))
            if wanted
        }

    def afresh(self, sender: Station, receiver: Station, world: "World") -> "Hop":
        """Between the twins of its ends, with nothing drawn yet."""
        if not self.fixed:
            return Hop(sender, receiver, self.link, world)
        twin = shallow_copy(self)
        twin.sender, twin.receiver = sender, receiver
        return twin

    @cached_property
    def spare(self) -> "Hop":
        """A twin with draws of its own, for frames of no length that leave while the receiver is off.

        So the other frames fare alike however many such there are.
        """
        twin = shallow_copy(self)
        twin._start_draws("spare")
        return twin

    def _distance(self, seconds: float) -> float:
        """How far a frame goes that leaves at a true time."""
        source, receiver = self.sender.position(seconds), self.receiver
        distance = math.dist(source, receiver.position(seconds))
        if receiver.path and distance / self._speed > 1e-5:
            # A slow wave meets the receiver somewhere else than where it was.
            for _ in range(4):
                distance = math.dist(source, receiver.position(seconds + distance / self._speed))
        return distance

    def flight(self, seconds: float) -> float:
        """The seconds that it takes, but for any random delay."""
        return self._distance(seconds) / self._speed + self.extra

    def spans(self, seconds: float) -> bool:
        """Whether the two nodes are within the link's radio range at a true time."""
        reach = self.link.radio_range
        return reach is None or math.dist(self.sender.position(seconds), self.receiver.position(seconds)) <= reach

    def cross(self, sent: Departure) -> Passage:
        """Draw what happens to a message that leaves now, apart from collisions."""
        if self.fixed:
            return self.fixed
        link, receiver, time, seconds, airtime = self.link, self.receiver, sent.time, sent.seconds, sent.airtime
        distance = self._distance(seconds)
        fate = Fate.LOSS if self._loss and self._ask("loss", self._loss, sent, distance) else Fate.RECEIVED
        delay = self._ask("delay", self._delay, sent, distance) if self._delay else 0.0
        error = link.outliers(self._rng["outliers"]) if link.outliers else 0.0
        if link.radio_range is not None and distance > link.radio_range:
            return UNREACHED
        arrival, lag, _ = passage = self._passage(distance, delay, error, fate)
        if receiver.steady:
            return passage
        awake = receiver.joins <= time + arrival - sent.acquisition and time + arrival + airtime < receiver.fails
        return passage if awake else (arrival, lag, Fate.RECEIVER_OFF)

    def _ask(self, use: str, model: Callable[..., Any], sent: Departure, distance: float) -> Any:
        if not self._sees or (parameter := self._sees.get(use)) is None:
            return model(self._rng[use], sent.seconds, distance)
        message = sent.transit(self.receiver.name)
        if parameter.kind == parameter.POSITIONAL_ONLY:
            return model(self._rng[use], sent.seconds, distance, message)
        return model(self._rng[use], sent.seconds, distance, **{parameter.name: message})

    def _passage(self, distance: float, delay: float, error: float, fate: int) -> Passage:
        total = distance / self._speed + self.extra + delay
        if not delay >= 0:
            raise InputError(
                f"the delay model gave {delay:g} s for a message from {self.sender.name} to {self.receiver.name}; that "
                "adds to the time of flight and must be 0 or more, so make the channel's speed the highest there is"
            )
        if not total + abs(self._antennas + error) <= MAX_DELAY:
            raise InputError(
                f"a message from {self.sender.name} to {self.receiver.name} would take {total:g} s; "
                f"the most is {MAX_DELAY:g} s, so check the speed, positions and delay model"
            )
        return (total * 1e15).__round__(), ((total + self._antennas + error) * 1e15).__round__(), int(fate)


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
    ) -> None:
        self.seed, self.channel, self.clocks = seed, channel, clocks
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
        self.stations: list[Station] = []
        for index, name in enumerate(names):
            with naming(f"node {name}"):
                oscillator = self._oscillator(name, settings, clock)
                self.stations.append(Station(index, name, _mounted(name, settings), self, oscillator))
                if len(self.stations[-1].start) != len(self.stations[0].start):
                    raise InputError(f"it needs as many coordinates as node {names[0]}")
        self.named = {station.name: station for station in self.stations}
        self.has_outliers, self.has_jitter = False, any(station.has_jitter for station in self.stations)
        self.longest_fixed_delay = 0.0
        self._connect(graph)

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
                        link = link.changed(**_known(attributes, _LINK_KEYS))
                fixed = link.radio_range and not (sender.path or receiver.path)
                beyond = fixed and math.dist(sender.start, receiver.start) > (link.radio_range or 0)
                if receiver is not sender and not beyond:
                    hop = sender.hops[receiver.index] = Hop(sender, receiver, link, self)
                    self.has_outliers |= bool(link.outliers)
                    if hop.extra > self.longest_fixed_delay:
                        self.longest_fixed_delay = hop.extra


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
