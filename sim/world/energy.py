"""The time that a node spends sending, listening and asleep, and the energy that this takes."""

from typing import NamedTuple

from sim.utilities.decimals import FEMTO
from sim.utilities.settings import Name, NonNegative, Positive, Settings
from sim.world.stations import Station
from sim.world.world import World


class Supply(Settings):
    """What one node has in place of the common values."""

    voltage: Positive | None = None
    send: NonNegative | None = None
    listen: NonNegative | None = None
    sleep: NonNegative | None = None


class Energy(Settings):
    """What a node's radio draws. It sends for the preamble and airtime of its frames, and otherwise listens or sleeps.

    Attributes:
        voltage: Of the supply (V).
        send: The current (A) while sending.
        listen: The current (A) while the receiver is on.
        sleep: The current (A) after `node.listen(False)`.
        nodes: Other values for single nodes, by name.
    """

    voltage: Positive
    send: NonNegative
    listen: NonNegative
    sleep: NonNegative = 0.0
    nodes: dict[Name, Supply] = {}


class Usage(NamedTuple):
    """Seconds in each state, and joules in all."""

    sending: float
    listening: float
    asleep: float
    energy: float


class Meter:
    """One node's femtoseconds in each state, while it has power."""

    def __init__(self, station: Station, energy: Energy) -> None:
        own = energy.nodes.get(station.name, Supply()).model_dump(exclude_none=True)
        self._station, self._supply = station, energy.model_copy(update=own)
        self._sending = self._listening = self._asleep = 0
        self._counted_to = self._sends_until = station.joins

    def send(self, time: int, airtime: int) -> None:
        self.count(time)
        self._sends_until = max(self._sends_until, time + airtime)

    def count(self, time: int) -> None:
        """Bring the totals up to a true time. This must be done before the receiver is turned on or off."""
        start, end = self._counted_to, min(time, self._station.fails)
        if end > start:
            sent_until = max(start, min(end, self._sends_until))
            sending, rest = sent_until - start, end - sent_until
            if outages := self._station.outages:
                sending, rest = sending - outages.covered(start, sent_until), rest - outages.covered(sent_until, end)
            self._sending += sending
            if self._station.listens:
                self._listening += rest
            else:
                self._asleep += rest
            self._counted_to = end

    def usage(self, end: int) -> Usage:
        self.count(end)
        sending, listening, asleep = (span / FEMTO for span in (self._sending, self._listening, self._asleep))
        supply = self._supply
        charge = sending * supply.send + listening * supply.listen + asleep * supply.sleep
        return Usage(sending, listening, asleep, supply.voltage * charge)


def meters_of(world: World, energy: Energy | None) -> list[Meter]:
    """One for each node, or none if no energy is counted."""
    if energy is None:
        return []
    world.check_named("energy.nodes", energy.nodes)
    return [Meter(station, energy) for station in world.stations]
