"""One direction of a link, and what it does to each message."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

from sim import streams
from sim.utilities.copies import shallow_copy
from sim.utilities.errors import InputError
from sim.world.channel import MAX_DELAY, Delay, Link, Transit, message_parameter, new_loss
from sim.world.fates import UNREACHED, Fate, Passage
from sim.world.floor.walls import CLEAR
from sim.world.stations import Station

if TYPE_CHECKING:
    from sim.world.world import World

_RECEIVED = int(Fate.RECEIVED)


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

    # The metres of NLOS bias that it has drawn, whatever the walls add.
    obstruction = 0.0
    # Only between nodes that move do the walls on the way change. These are they, for a frame that left at that time.
    _passes_walls, _crossing, _crossed_at = False, CLEAR, math.nan

    def __init__(self, sender: Station, receiver: Station, link: Link, world: "World") -> None:
        self.sender, self.receiver, self.link, self._speed = sender, receiver, link, world.channel.speed
        self.extra = 0.0 if callable(link.delay) else link.delay
        if link.asymmetry and (link.asymmetry > 0) == (sender.name < receiver.name):
            self.extra += abs(link.asymmetry)
        if link.nlos_bias:
            low, high = link.nlos_limits
            chance, size = streams.generator(world.seed, "nlos", *sorted((sender.name, receiver.name))).random(2)
            self.obstruction = float((chance < link.nlos_probability) * (low + size * (high - low)))
            self.extra += self.obstruction / self._speed
        if world.walls and (sender.path or receiver.path):
            self._walls, self._passes_walls = world.walls, True
        elif world.walls:
            self._crossing = world.walls.between(sender.start, receiver.start)
            self.extra += self._crossing[1] / self._speed
        self._antennas = sender.transmit_delay + receiver.receive_delay
        self.fixed: Passage | None = None
        self.separations = world.timeline.separations(sender.name, receiver.name)
        is_drawn = link.loss or link.outliers or callable(link.delay)
        if sender.path is None and receiver.steady and not (is_drawn or self.separations or sender.outages):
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

    def _ends(self, seconds: float) -> tuple[Sequence[float], Sequence[float], float]:
        """Where a frame that leaves at a true time starts and arrives, and the distance between."""
        source, receiver = self.sender.position(seconds), self.receiver
        distance = math.dist(source, target := receiver.position(seconds))
        if receiver.path and distance / self._speed > 1e-5:
            # A slow wave meets the receiver somewhere else than where it was.
            for _ in range(4):
                distance = math.dist(source, target := receiver.position(seconds + distance / self._speed))
        return source, target, distance

    def _way(self, seconds: float) -> tuple[float, float]:
        """How far a frame goes that leaves at a true time, and the seconds that walls add to it beyond `extra`."""
        source, target, distance = self._ends(seconds)
        if not self._passes_walls:
            return distance, 0.0
        self._crossing, self._crossed_at = self._walls.between(source, target), seconds
        return distance, self._crossing[1] / self._speed

    def crossing(self, seconds: float) -> tuple[float, float, float]:
        """The loss (dB), the extra path (m) and the number of the walls that a frame meets if it leaves then."""
        if self._passes_walls and seconds != self._crossed_at:
            self._way(seconds)
        return self._crossing

    def flight(self, seconds: float) -> float:
        """The seconds that it takes, but for any random delay."""
        distance, in_walls = self._way(seconds)
        return distance / self._speed + self.extra + in_walls

    def spans(self, seconds: float) -> bool:
        """Whether the two nodes are within the link's radio range at a true time."""
        reach = self.link.radio_range
        return reach is None or math.dist(self.sender.position(seconds), self.receiver.position(seconds)) <= reach

    def cross(self, sent: Departure) -> Passage:
        """Draw what happens to a message that leaves now, apart from collisions."""
        if self.fixed:
            return self.fixed
        link, receiver, time, seconds, airtime = self.link, self.receiver, sent.time, sent.seconds, sent.airtime
        distance, in_walls = self._way(seconds)
        fate = Fate.LOSS if self._loss and self._ask("loss", self._loss, sent, distance) else Fate.RECEIVED
        delay = self._ask("delay", self._delay, sent, distance) if self._delay else 0.0
        error = link.outliers(self._rng["outliers"]) if link.outliers else 0.0
        if link.radio_range is not None and distance > link.radio_range:
            return UNREACHED
        arrival, lag, _ = passage = self._passage(distance, delay, error, fate, in_walls)
        if self.separations and self.separations.meet(time, time + arrival + airtime):
            return arrival, lag, Fate.PARTITIONED
        if not (receiver.steady or receiver.is_on(time + arrival - sent.acquisition, time + arrival + airtime)):
            return arrival, lag, Fate.RECEIVER_OFF
        if self.sender.outages and self.sender.outages.meet(time, time + airtime):
            # A power cut has broken the frame off.
            return arrival, lag, Fate.LOSS
        return passage

    def _ask(self, use: str, model: Callable[..., Any], sent: Departure, distance: float) -> Any:
        if not self._sees or (parameter := self._sees.get(use)) is None:
            return model(self._rng[use], sent.seconds, distance)
        message = sent.transit(self.receiver.name)
        if parameter.kind == parameter.POSITIONAL_ONLY:
            return model(self._rng[use], sent.seconds, distance, message)
        return model(self._rng[use], sent.seconds, distance, **{parameter.name: message})

    def _passage(self, distance: float, delay: float, error: float, fate: int, in_walls: float = 0.0) -> Passage:
        total = distance / self._speed + self.extra + in_walls + delay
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
