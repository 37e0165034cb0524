"""Frames that are on the air together: collisions, half duplex, capture, and equal frames that add up."""

from contextlib import suppress
from typing import Any

import numpy as np

from sim.engine.frames import Transmission
from sim.time import femto
from sim.world.fates import KEPT_AWAY, Fate, Passage
from sim.world.radio import Airwaves
from sim.world.stations import Station, are_compatible
from sim.world.world import World

# A reception's fate, and the id of the other frame that decided it, or -1.
Verdict = tuple[int, int]
NO_OTHER = -1
_RECEIVED: Verdict = (Fate.RECEIVED, NO_OTHER)


class Air:
    """`is_used` once any frame has had a length."""

    def __init__(self, world: World, airwaves: Airwaves | None) -> None:
        self._channel, self._airwaves = world.channel, airwaves
        constructive = airwaves.radio.constructive if airwaves else None
        self._together = None if constructive is None else femto(constructive)
        self.adds_up = constructive is not None
        self.is_contended = world.channel.collisions or world.channel.half_duplex or self.adds_up
        self.is_used = False
        # Each frame with the true time at which it has passed every node.
        self._frames: list[tuple[int, Transmission]] = []
        # The passages of senders whose frames all fare alike, and the longest delay among them.
        self._reaches: dict[Station, tuple[dict[int, Passage], int]] = {}

    def occupy(self, sent: Transmission, now: int) -> int:
        """Put a frame on the air, and tell it and those still there about each other. Gives its longest delay."""
        self.is_used = self.is_used or _has_length(sent)
        sent.reach, longest = self._reaches.get(sent.audience.stream.sender) or self._drawn_reach(sent)
        self._frames = [entry for entry in self._frames if entry[0] > now]
        if self.is_contended and self._frames:
            sent.rivals, sent.in_doubt = [other for _, other in self._frames], True
            for other in sent.rivals:
                other.rivals, other.in_doubt = other.rivals or [], True
                other.rivals.append(sent)
        lingering = 0 if self._together is None else self._together + 1
        self._frames.append((sent.time + sent.airtime + longest + lingering, sent))
        return longest

    def _drawn_reach(self, sent: Transmission) -> tuple[dict[int, Passage], int]:
        sender, hops = sent.audience.stream.sender, sent.audience.hops
        drawn = {hop.receiver.index: passage for hop, passage in zip(hops, sent.passages[1:], strict=False)}
        reach = {index: drawn.get(index) or hop.cross(sent) for index, hop in sender.hops.items()}
        found = reach, max((delay for delay, _, _ in reach.values()), default=0)
        if all(hop.fixed for hop in sender.hops.values()):
            self._reaches[sender] = found
        return found

    def verdict(self, sent: Transmission, slot: int) -> Verdict:
        """What became of a reception, once its frame has ended there."""
        if sent.settled:
            return sent.settled[slot - 1]
        fate = (sent.missed.get(slot) if sent.missed else 0) or sent.passages[slot][2]
        if fate or not sent.rivals:
            return fate, NO_OTHER
        receiver = sent.audience.members[slot]
        arrival = _arrival(sent, receiver)
        assert arrival is not None
        twins = self._twins(sent, receiver, arrival) if self.adds_up else []
        if twins and (verdict := self._as_part_of_first(sent, twins, receiver, arrival)):
            return verdict
        start, end, others = arrival - sent.acquisition, arrival + sent.airtime, []
        # Frames of no length neither harm nor are harmed.
        for rival in filter(_has_length, sent.rivals if _has_length(sent) else ()):
            is_own = rival.audience.stream.sender is receiver
            time = rival.time if is_own else _arrival(rival, receiver)
            if time is not None and time - rival.preamble < end and start < time + rival.airtime:
                if is_own and self._channel.half_duplex:
                    return Fate.HALF_DUPLEX, rival.id
                if not is_own and are_compatible(rival.audience.channel, sent.audience.channel) and rival not in twins:
                    others.append(rival)
        return self._against(sent, twins, others, receiver.index) if others and self._channel.collisions else _RECEIVED

    def settle(self, sent: Transmission) -> list[Verdict]:
        """Every receiver's verdict, once the frame has ended everywhere. It then holds on to no other frame."""
        sent.settled = [self.verdict(sent, slot) for slot in range(1, len(sent.passages))]
        sent.rivals, sent.missed = None, {slot: fate for slot, (fate, _) in enumerate(sent.settled, 1) if fate}
        return sent.settled

    def _against(
        self, sent: Transmission, twins: list[Transmission], others: list[Transmission], receiver: int
    ) -> Verdict:
        """The strongest of the others is named, or else the first to leave."""
        if not self._airwaves:
            return Fate.COLLISION, others[0].id

        def strength(frame: Transmission) -> float:
            return (frame.strengths or {})[receiver]

        if self._airwaves.survives(list(map(strength, (sent, *twins))), list(map(strength, others)), receiver):
            return _RECEIVED
        return Fate.COLLISION, max(others, key=strength).id

    def _twins(self, sent: Transmission, receiver: Station, arrival: int) -> list[Transmission]:
        """The equal frames that arrive together with it."""
        times = ((rival, _arrival(rival, receiver)) for rival in sent.rivals or ())
        near = (rival for rival, time in times if time is not None and abs(time - arrival) <= (self._together or 0))
        return [rival for rival in near if _are_equal(rival, sent)]

    def _as_part_of_first(
        self, sent: Transmission, twins: list[Transmission], receiver: Station, arrival: int
    ) -> Verdict | None:
        """It shares the fate of an earlier twin that the receiver has locked on to."""
        for time, number, twin in sorted((_arrival(twin, receiver) or 0, twin.id, twin) for twin in twins):
            if (time, number) < (arrival, sent.id) and (slot := twin.audience.slot_of(receiver)):
                fate, other = self.verdict(twin, slot)
                if fate == Fate.RECEIVED:
                    return Fate.COMBINED, number
                if fate in (Fate.COLLISION, Fate.HALF_DUPLEX):
                    return fate, other
        return None

    def busy(self, station: Station, now: int) -> bool:
        """Whether any frame that it could hear is passing the station's antenna now, its own included."""
        for _, sent in self._frames:
            is_own = sent.audience.stream.sender is station
            time = sent.time if is_own else _arrival(sent, station)
            is_passing = time is not None and time - sent.preamble <= now < time + sent.airtime
            if is_passing and (is_own or self._is_audible(sent, station)):
                return True
        return False

    def _is_audible(self, sent: Transmission, station: Station) -> bool:
        airwaves, strengths = self._airwaves, sent.strengths
        is_faint = airwaves and strengths and strengths[station.index] < airwaves.sensitivity[station.index]
        return are_compatible(sent.audience.channel, station.setting) and not is_faint


def _has_length(sent: Transmission) -> bool:
    return bool(sent.airtime or sent.preamble)


def _arrival(sent: Transmission, receiver: Station) -> int | None:
    """The true time at which its stamp passes a node that it reaches."""
    passage = (sent.reach or {}).get(receiver.index)
    return None if passage is None or passage[2] in KEPT_AWAY else sent.time + passage[0]


def _are_equal(one: Transmission, other: Transmission) -> bool:
    first, second = (
        (own.audience.stream.kind, own.audience.stream.to, own.audience.channel, own.airtime) for own in (one, other)
    )
    return first == second and _is_same_payload(one.payload, other.payload)


def _is_same_payload(one: Any, other: Any) -> bool:
    """Arrays have no one truth value, even within a tuple."""
    with suppress(ValueError):
        return one is other or bool(one == other)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_is_same_payload(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_is_same_payload, one, other))
    return bool(np.array_equal(one, other))
