"""Frames that are on their way, and what a receiver that is turned on, off or to another channel makes of them."""

import math
from collections.abc import Callable

from sim.engine.frames import Transmission
from sim.time import femto
from sim.utilities.decimals import FEMTO
from sim.world.fates import Fate, Passage
from sim.world.hops import Hop
from sim.world.stations import Station
from sim.world.world import World


class Flights:
    """`frames` has at least those that may yet end somewhere, in the order that they left.

    A frame's fates are first set as if no receiver changed, and each change mends those that it bears on. No frame
    lasts for more than `longest` beyond the time that its wave takes to get anywhere.
    """

    def __init__(self, world: World, admit: Callable[[Transmission, Station, Passage], int]) -> None:
        """`admit` makes a node a member of a frame's audience, and gives its slot."""
        self._world, self._admit = world, admit
        self.frames: list[Transmission] = []
        self.longest = femto(world.longest_fixed_delay)
        self._centre = world.stations[0].start
        # The furthest from the centre that any frame has left from.
        self._radius = max(math.dist(self._centre, station.start) for station in world.stations)

    def note_departure(self, sender: Station, seconds: float) -> None:
        self._radius = max(self._radius, math.dist(self._centre, sender.position(seconds)))

    def horizon(self, stations: list[Station], now: int) -> int:
        """A frame whose stamp left before this true time has ended at all these nodes."""
        moving = [math.dist(self._centre, own.position(now / FEMTO)) for own in stations if own.path]
        away = max(self._radius, *moving) if moving else self._radius
        # The factor allows for rounding.
        return now - self.longest - femto(1.001 * (self._radius + away) / self._world.channel.speed) - 1

    def retuned(self, station: Station, now: int) -> None:
        """Call this after the change."""
        if not self.frames:
            return
        horizon = self.horizon([station], now)
        for sent in reversed(self.frames):
            # With a longer preamble, one that left before it may have a later stamp.
            if sent.time + self.longest < horizon:
                break
            if sent.time >= horizon and (hop := sent.audience.stream.sender.hops.get(station.index)):
                self._mend(sent, hop, now)

    def _mend(self, sent: Transmission, hop: Hop, now: int) -> None:
        audience, station = sent.audience, hop.receiver
        is_wanted = audience.stream.addressee in (None, station) or station.overhears
        fate = station.refusal(audience.channel) if is_wanted else Fate.RECEIVER_OFF
        slot, unheard = audience.slot_of(station), _fate_if_unheard(sent, station)
        if fate == unheard:
            return
        passage = passage_to(sent, hop)
        has_no_delay = passage[2] == Fate.OUT_OF_RANGE and not passage[0]
        arrival = sent.time + (femto(hop.flight(sent.seconds)) if has_no_delay else passage[0])
        if now >= arrival + sent.airtime:
            return
        if now <= arrival - sent.acquisition:
            sent.miss(slot if slot and unheard is None else self._admit(sent, station, passage), fate)
        elif fate and slot and unheard is None and slot not in (sent.missed or ()):
            sent.miss(slot, fate)


def _fate_if_unheard(sent: Transmission, station: Station) -> int | None:
    """The fate of a node whose passage of this frame has not been entered, since it was not listening for it."""
    audience = sent.audience
    if (slot := audience.slot_of(station)) is None:
        return audience.absent.get(station.index, Fate.RECEIVER_OFF)
    is_placeholder = audience.unheard and sent.passages[slot] is audience.unheard[0]
    return sent.passages[slot][2] if is_placeholder else None


def passage_to(sent: Transmission, hop: Hop) -> Passage:
    """Drawn only once for a frame, whether or not the receiver is in its audience."""
    index = hop.receiver.index
    if sent.reach and index in sent.reach:
        return sent.reach[index]
    if hop.fixed:
        return hop.fixed
    if (slot := sent.audience.slot_of(hop.receiver)) and slot <= len(sent.audience.hops):
        return sent.passages[slot]
    sent.reach = sent.reach or {}
    return sent.reach.setdefault(index, hop.spare.cross(sent))
