"""One message in the air, and the nodes that stamp it."""

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from sim import streams
from sim.engine.mailbox import CAPACITY
from sim.time import femto
from sim.utilities.arrays import Array
from sim.utilities.copies import shallow_copy
from sim.utilities.decimals import FEMTO
from sim.world.carrier import rate_offsets
from sim.world.channel import Transit
from sim.world.fates import UNREACHED, Fate, Passage
from sim.world.lies import lie_about
from sim.world.phy import Shape
from sim.world.radio import Strengths
from sim.world.stations import Station, Tuning
from sim.world.world import World

if TYPE_CHECKING:
    from sim.engine.stamping import Route

# Stamp noise is drawn for many messages at once: at first up to so many rows and draws, and then ever more draws.
_FIRST_ROWS, _FEWEST_DRAWS, _MOST_DRAWS = 40, 256, 4096
_NO_NOISE: Array = np.zeros((0, 0), np.int64)


# A frame's `Shape` in femtoseconds: its preamble, acquisition and airtime. Python reads a plain tuple fastest.
Span = tuple[int, int, int]


def span_of(shape: Shape) -> Span:
    return femto(shape.preamble), femto(shape.acquisition), femto(shape.airtime)


class Stream:
    """One sender's messages of one kind and addressee. Their `count` keys their noise, whoever listens."""

    def __init__(self, sender: Station, kind: str, to: Station | None, world: World) -> None:
        self.sender, self.kind, self.addressee, self.to = sender, kind, to, to.name if to else None
        self.world, self.salt = world, world.salt(sender.name, kind, self.to)
        self.count = 0
        # Its latest audiences, since nodes that sleep and wake bring the same few back.
        self.audiences: dict[tuple[object, ...], Audience] = {}
        self._columns = {sender: 0, to: 1} if to else {sender: 0}
        # The count of the first message whose noise is at hand, and a row for it and each that follows.
        self._first, self._drawn = 0, _NO_NOISE
        # The row last asked for, and its count. As Python's integers, all rows would take five times the memory.
        self._row_count = -1
        self._row: list[int] = []

    def column(self, station: Station) -> int:
        """Where `noise` has a node's from now on."""
        if station not in self._columns:
            self._columns[station], self._drawn, self._row_count = len(self._columns), _NO_NOISE, -1
        return self._columns[station]

    def noise(self, count: int) -> list[int]:
        """The femtoseconds of stamp noise on one of these messages."""
        if count == self._row_count:
            return self._row
        if not 0 <= (row := count - self._first) < len(self._drawn):
            row, receivers = 0, list(self._columns)[1:]
            sigmas = [self.sender.clock.settings.tx_sigma, *(own.clock.settings.rx_sigma for own in receivers)]
            keys = np.array([own.key ^ self.salt for own in self._columns], dtype=np.uint64)
            rows = 1 + min(max(count, min(_FIRST_ROWS, _FEWEST_DRAWS // len(keys))), _MOST_DRAWS // len(keys))
            draws = streams.normals(keys, np.arange(count, count + rows)[:, None])
            self._first, self._drawn = count, np.rint(draws * (np.array(sigmas) * 1e15)).astype(np.int64)
        row_of_noise: list[int] = self._drawn[row].tolist()
        self._row_count, self._row = count, row_of_noise
        return self._row

    def lie(self, station: Station, count: int, time: int) -> int:
        """The femtoseconds that a node adds to its stamp of the message that leaves at a true time."""
        if not (lies := station.settings.lies):
            return 0
        is_sent, key = station is self.sender, streams.key(station.key, "lies", self.salt, count)
        return lie_about(lies, key, time, self.kind, self.to if is_sent else self.sender.name, is_sent)

    def stamp(self, station: Station, count: int, time: int, local: int) -> int:
        """A true reading as the radio reports it, with its noise and any lie, and on its ticks."""
        column = self.column(station)
        if self.world.has_liars:
            local += self.lie(station, count, time)
        return station.clock.quantise(local + self.noise(count)[column])


class Audience:
    """The nodes that a stream's frames concern, as their receivers are tuned when one leaves.

    `members[0]` is the sender, and the `hops` lead to those that follow. The others are `absent`, each with the fate
    that this brings, and cost nothing unless they tune in while a frame is on its way. An addressee is always a member.
    So are the nodes that are `cycling` their receivers, which would otherwise make a new audience for every frame.

    `reacting` holds the slots of members whose scripts have asked for such messages, and `route` is how a message
    reaches them. The rest cost no event; the `recent` frames are kept in case they ask later.
    """

    def __init__(self, stream: Stream, concerned: list[Station], channel: Tuning) -> None:
        sender, to = stream.sender, stream.addressee
        self.stream, self.channel = stream, channel
        refusals = {own: own.refusal(channel) for own in concerned if own.tuning != channel and not own.cycles}
        self.absent = {own.index: fate for own, fate in refusals.items() if fate}
        self.members = [sender, *[own for own in concerned if own.index not in self.absent]]
        self.cycling = [(slot, own) for slot, own in enumerate(self.members) if slot and own.cycles]
        self.hops = [sender.hops[own.index] for own in self.members[1:]]
        fixed = [hop.fixed for hop in self.hops]
        self.varies = None in fixed or sender.path is not None
        self.unheard: list[Passage] = []
        if to is not None and to not in self.members:
            self.members.append(to)
            self.unheard.append((0, 0, self.absent.pop(to.index)) if to.index in sender.hops else UNREACHED)
        self.passages: list[Passage] = [(0, 0, 0), *[passage or UNREACHED for passage in fixed], *self.unheard]
        self.reacting: list[int] = []
        self.route: Route | None = None
        self.recent: deque[Transmission] | None = None
        # What the recorder keeps of it.
        self.table: tuple[Array, int, int] | None = None

    def slot_of(self, station: Station) -> int | None:
        return self.members.index(station) if station in self.members else None

    def keep_recent(self) -> None:
        self.recent = deque(maxlen=CAPACITY) if self.recent is None else self.recent

    def joined_by(self, station: Station) -> "Audience":
        """For the one frame that a node tuned in to on its way. The other members keep their slots."""
        twin = shallow_copy(self)
        twin.members = self.members if station in self.members else [*self.members, station]
        twin.absent = {index: fate for index, fate in self.absent.items() if index != station.index}
        twin.varies, twin.reacting, twin.route, twin.recent, twin.table = True, [], None, None, None
        return twin


class Transmission:
    """`time` is the true time of its stamp, and `local` the sender's reading then, unless it is not stamped.

    `reach` has its passages to nodes that are not members too, as far as they are drawn. It is `in_doubt` if its
    `passages` may not tell its fates: it has `rivals` on the air, or some slots have `missed` it as they are tuned.
    Its fates against those rivals are `settled` in the end.
    `wander` is that of the receivers' clocks, where it has been worked out already.
    """

    reach: dict[int, Passage] | None = None
    missed: dict[int, int] | None = None
    rivals: "list[Transmission] | None" = None
    settled: list[tuple[int, int]] | None = None
    lags: dict[int, int] | None = None
    wander: tuple[Array, Array] | None = None

    def __init__(self, number: int, audience: Audience, time: int, local: int | None, span: Span, payload: Any) -> None:
        self.id = number
        self.audience = audience
        self.time = time
        self.local = local
        self.span = span
        self.airtime = span[2]
        self.payload = payload
        self.seconds = time / FEMTO
        self.count = audience.stream.count
        self.passages = audience.passages
        self.in_doubt = False
        self.strengths: Strengths | None = None

    @property
    def preamble(self) -> int:
        return self.span[0]

    @property
    def acquisition(self) -> int:
        return self.span[1]

    def transit(self, receiver: str) -> Transit:
        stream = self.audience.stream
        return Transit(stream.kind, stream.sender.name, stream.to, receiver, self.payload, self.id)

    def rate_offset(self, slot: int) -> float:
        stream, receiver = self.audience.stream, self.audience.members[slot]
        nodes, key = np.array([[stream.sender.index], [receiver.index]]), np.array([receiver.key ^ stream.salt], "u8")
        left, came = self.seconds + np.array([[0.0], [self.passages[slot][0] * 1e-15]])
        return float(rate_offsets(stream.world, nodes[0], nodes[1], left, came, key, np.array([self.count]))[0])

    def miss(self, slot: int, fate: int) -> None:
        """`Fate.RECEIVED` takes that back."""
        self.missed, self.in_doubt = self.missed or {}, True
        if fate == Fate.RECEIVED:
            self.missed.pop(slot, None)
        else:
            self.missed[slot] = fate
