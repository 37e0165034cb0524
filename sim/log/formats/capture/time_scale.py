"""The time that Syncs carry, against the capturing host's clock.

Behind a bridge it is the grandmaster's, while the bridge answers Pdelay_Req on a clock of its own.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

import numpy as np

from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO

# A peer keeps another time if it is further from the Syncs than this many times their scatter, and than the coarsest
# tick that IEEE 802.1AS allows.
_SCATTERS, _LEAST_GAP = 10, 40e-9
# No two clocks of a network differ in rate by more.
_WORST_RATE = 1e-2


class Link(NamedTuple):
    """A message's place among the packets, and its two stamps in femtoseconds."""

    number: int
    kind: str
    sender: str
    receiver: str
    sent: int
    heard: int


Exchange = tuple[Link, Link]


def shifted(links: Sequence[Link], shifts: Mapping[str, int]) -> list[Link]:
    """With so much added to each of some clocks' stamps."""
    return [
        link._replace(sent=link.sent + shifts.get(link.sender, 0), heard=link.heard + shifts.get(link.receiver, 0))
        for link in links
    ]


def is_ahead_by(syncs: Sequence[Link], master: str, lead: int) -> bool:
    """Whether a master's time is nearer to leading the host's by that much than by nothing or by twice as much."""
    leads = [link.sent - link.heard for link in syncs if link.sender == master]
    return bool(leads) and 2 * abs(median_low(leads) - lead) < abs(lead)


class MasterTime:
    """For each reading of the host's clock, when a Sync that came just then had left the master with the most."""

    def __init__(self, syncs: Sequence[Link]) -> None:
        self.name = Counter(link.sender for link in syncs).most_common(1)[0][0]
        own = sorted((link for link in syncs if link.sender == self.name), key=lambda link: link.heard)
        # Floats hold only what is left when the first stamp and the middle lead are taken off.
        self._start, self._lead = own[0].heard, own[len(own) // 2].sent - own[len(own) // 2].heard
        self._times = np.array([(link.heard - self._start) / FEMTO for link in own])
        self._leads = np.array([(link.sent - link.heard - self._lead) / FEMTO for link in own])

    def _departure(self, reading: int) -> int | None:
        if not 0 <= (time := (reading - self._start) / FEMTO) <= self._times[-1]:
            return None
        return reading + self._lead + round(float(np.interp(time, self._times, self._leads)) * FEMTO)

    def _gaps(self, pairs: Sequence[tuple[int, int]]) -> Array:
        """From the host's readings and the master's stamps: the seconds by which those are later than a Sync's."""
        departures = ((stamp, self._departure(reading)) for reading, stamp in pairs)
        return np.array([(stamp - departure) / FEMTO for stamp, departure in departures if departure is not None])

    def is_kept_by(self, exchanges: Sequence[Exchange]) -> bool:
        """Whether the responses are stamped in this time. It is taken to be so if there is too little to tell."""
        gaps = self._gaps([(response.heard, response.sent) for _, response in exchanges])
        if not len(gaps):
            return True
        scatter = np.median(np.abs(np.diff(self._leads, 2))) if len(self._leads) > 2 else 0.0
        return bool(np.median(np.abs(gaps)) <= max(_SCATTERS * scatter, _LEAST_GAP))

    def translated(self, exchanges: Sequence[Exchange]) -> list[Exchange]:
        """As if the master had answered, after as long as the peer took. Those beyond the Syncs are left out."""
        timed = [(*own, left) for own in exchanges if (left := self._departure(own[1].heard)) is not None]
        rates = [
            (later[2] - earlier[2]) / (later[1].sent - earlier[1].sent)
            for earlier, later in pairwise(timed)
            if later[1].sent > earlier[1].sent
        ]
        # A peer that states only how long it took tells nothing of its rate.
        rate = median if rates and abs((median := float(np.median(rates))) - 1) < _WORST_RATE else 1.0
        return [
            (
                request._replace(receiver=self.name, heard=left - round(rate * (response.sent - request.heard))),
                response._replace(sender=self.name, sent=left),
            )
            for request, response, left in timed
        ]

    def is_overtaken(self, requests: Sequence[Link]) -> bool:
        """Whether requests reach the master before a Sync that came as they left had set out."""
        trips = self._gaps([(link.sent, link.heard) for link in requests if link.receiver == self.name])
        return bool(len(trips) and np.median(trips) <= 0)
