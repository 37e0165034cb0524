"""A node as it really is: where it is, its clock, and how its receiver is tuned."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

from sim import streams
from sim.clocks.oscillator import Oscillator
from sim.time import NEVER, femto
from sim.utilities.copies import shallow_copy
from sim.utilities.errors import InputError
from sim.world.channel import Delay
from sim.world.fates import Fate
from sim.world.motion import Motion, Path, path_of
from sim.world.topology import NodeSettings

if TYPE_CHECKING:
    from sim.world.hops import Hop
    from sim.world.world import World

# A channel's number or name, alone or with a mode.
Tuning = int | str | tuple[int | str, str]

# As plain numbers, which are quicker to fetch.
_RECEIVER_OFF, _OTHER_CHANNEL = int(Fate.RECEIVER_OFF), int(Fate.OTHER_CHANNEL)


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
        path = (
            path_of(motion, settings.position, world.seed, host, world.walls) if isinstance(motion, Motion) else motion
        )
        # One broadcast asks for its sender's position once for each receiver.
        self.path: Path | None = None if path is None else lru_cache(maxsize=2)(path)
        if self.path is None and settings.position is None:
            raise InputError("it has no 'position'; give every node 2 or 3 coordinates")
        self.start = tuple(map(float, self.path(0.0))) if self.path else settings.position or ()
        if settings.sensors and "height" in settings.sensors.model_fields_set and len(self.start) < 3:
            raise InputError("it has a sensor of height, and no z; give every node 3 coordinates")
        self.outages = world.timeline.outages(name)
        self.is_always_on = not settings.joins and settings.fails is None and not self.outages
        self.steady = self.path is None and self.is_always_on
        # Whether its scripts get each frame as it ends, and with its true stamp.
        self.is_prompt = not (settings.latency or settings.lies or name in world.timeline.paused)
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

    def is_on(self, first: int, last: int) -> bool:
        """Whether it has power all through these true times."""
        return self.joins <= first and last < self.fails and not (self.outages and self.outages.meet(first, last))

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
