"""One message in the air, and the nodes that stamp it."""

from collections import deque
from typing import Any

import numpy as np

from sim import streams
from sim.clocks.oscillator import Oscillator
from sim.engine.mailbox import CAPACITY, Mailbox
from sim.utilities.decimals import FEMTO
from sim.world.channel import Transit
from sim.world.radio import Strengths
from sim.world.stations import UNREACHED, Fate, Passage, Station, World

# A frame as a cause of interference: sender, start, airtime, and its delay and strength at each node that it reaches.
Frame = tuple[int, int, int, dict[int, int], Strengths | None]
# A reception that a script reacts to: its delay, slot and lag (in seconds, and added to the clock's base), the
# receiver's clock and mailbox, and whether it is addressed to another node.
Stop = tuple[int, int, float, int, Oscillator, Mailbox, bool]
_DRAWS = 64


class Audience:
    """The nodes that stamp one sender's messages of one kind and addressee.

    `members[0]` is the sender. `reacting` holds the slots whose scripts have asked for such messages, and `stops`
    is how a message reaches them; the others cost no event.
    """

    def __init__(self, sender: Station, kind: str, to: Station | None, receivers: list[Station], world: World) -> None:
        self.sender, self.kind, self.to = sender, kind, to.name if to else None
        self.hops = [sender.hops[station.index] for station in receivers]
        # An addressee that cannot get the message still has its loss recorded.
        self.missed: list[Passage] = []
        if to is not None and to not in receivers:
            receivers.append(to)
            self.missed.append((0, 0, Fate.RECEIVER_OFF) if to.index in sender.hops else UNREACHED)
        self.members = [sender, *receivers]
        self.salt = world.salt(sender.name, kind, self.to)
        fixed = [hop.fixed for hop in self.hops]
        self.passages: list[Passage] = [(0, 0, 0), *[passage or UNREACHED for passage in fixed], *self.missed]
        self.varies = None in fixed
        self.reacting: list[int] = []
        self.stops: list[Stop] = []
        self.recent: deque[Transmission] = deque(maxlen=CAPACITY)
        self.count = 0
        self._drawn: tuple[int, list[list[int]]] = (-1, [])

    def noise(self, count: int) -> list[int]:
        """Each member's stamp noise on one of these messages."""
        page = count // _DRAWS
        if page != self._drawn[0]:
            settings = [member.clock.settings for member in self.members]
            sigmas = np.array([settings[0].tx_sigma, *(own.rx_sigma for own in settings[1:])]) * 1e15
            keys = np.array([member.key ^ self.salt for member in self.members], dtype=np.uint64)
            draws = streams.normals(keys, np.arange(page * _DRAWS, (page + 1) * _DRAWS)[:, None])
            self._drawn = (page, np.rint(draws * sigmas).astype(np.int64).tolist())
        return self._drawn[1][count % _DRAWS]

    def stamp(self, slot: int, count: int, local: int) -> int:
        """A true reading as the radio reports it, with its noise and on its ticks."""
        return self.members[slot].clock.quantise(local + self.noise(count)[slot])


class Transmission:
    __slots__ = (
        "airtime",
        "audience",
        "count",
        "id",
        "lags",
        "local",
        "passages",
        "payload",
        "rivals",
        "seconds",
        "strengths",
        "time",
    )

    def __init__(
        self, number: int, audience: Audience, time: int, local: int | None, airtime: int, payload: Any
    ) -> None:
        self.id, self.audience, self.time, self.local = number, audience, time, local
        self.airtime, self.payload = airtime, payload
        self.seconds = time / FEMTO
        self.count = audience.count
        self.passages = audience.passages
        self.rivals: list[Frame] | None = None
        self.strengths: Strengths | None = None
        self.lags: dict[int, int] | None = None

    def transit(self, receiver: str) -> Transit:
        audience = self.audience
        return Transit(audience.kind, audience.sender.name, audience.to, receiver, self.payload, self.id)
