"""Computing every stamp in arrays, a block of transmissions at a time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress
from operator import attrgetter
from typing import Any

import numpy as np

from sim import streams
from sim.engine.air import NO_OTHER
from sim.engine.frames import Audience, Transmission
from sim.engine.medium import Medium
from sim.recording.payloads import payload_text
from sim.recording.readings import Dials, split
from sim.utilities.arrays import Array, ranges
from sim.utilities.decimals import FEMTO
from sim.world.carrier import rate_offsets
from sim.world.world import World

# Small enough for a block's arrays to stay in the processor's cache.
_BLOCK_ROWS = 16_384
_FIELDS = attrgetter("audience", "in_doubt", "time", "seconds", "local", "airtime", "count")


@dataclass(frozen=True)
class Block:
    """Some transmissions, and for each a row for its sender followed by one for each would-be receiver.

    The reading without noise is `whole` seconds plus `part` femtoseconds, and `draw` is its unit noise.
    """

    first_id: int
    # One entry per transmission:
    sizes: Array
    seconds: Array
    airtime: Array
    stamped: Array
    kind: Array
    to: Array
    slot: Array
    # Its true time, in whole seconds and femtoseconds:
    sent_whole: Array
    sent_part: Array
    # Empty unless payloads are kept:
    payload: Array
    # One entry per row:
    node: Array
    delay: Array
    fate: Array
    whole: Array
    part: Array
    draw: Array
    # Empty if the run has no radio:
    strength: Array
    # The femtoseconds that the strength adds to a stamp, and that an outlier does. Empty if the run has no such cause.
    weakness: Array
    outlier: Array
    # The femtoseconds that a node falsely adds to its stamp, and that the reading includes. Empty if none lies.
    lie: Array
    # The id of the other frame that decided its fate, or -1. Empty unless frames can meet.
    other: Array
    # Empty unless the channel has a `rate_sigma`:
    rate_offset: Array
    # For each transmission, the nodes that have no row since they were not listening, and their fates. Empty if no
    # frame of the block has any.
    absent: Array
    # For each transmission, its passages to those nodes, or to a sleeping addressee, where their delays are random.
    # Empty likewise.
    drawn: Array

    @cached_property
    def starts(self) -> Array:
        return np.asarray(self.sizes.cumsum() - self.sizes)

    @cached_property
    def heard(self) -> tuple[Array, Array]:
        """The rows of the receptions that succeeded, and each one's transmission."""
        used = self.fate == 0
        used[self.starts] = False
        rows = used.nonzero()[0]
        return rows, self.starts.searchsorted(rows) - 1


class Recorder:
    """Collects transmissions, and passes them on as blocks once nothing can change their receptions."""

    def __init__(self, world: World, emit: Callable[[Block], None], kinds: dict[str, int], scheduled: bool) -> None:
        """`kinds` is given the code of each kind of message, as it first appears."""
        self._world, self._emit, self._scheduled = world, emit, scheduled
        self._medium: Medium
        self._kinds = kinds
        self._pending: list[Transmission]
        self._payloads: dict[int, str | None] = {}
        self._rows = 0
        self._dials = Dials([station.clock for station in world.stations])
        self._keys = np.array([station.key for station in world.stations], dtype=np.uint64)

    def attach(self, medium: Medium) -> None:
        self._medium, self._pending = medium, medium.flights.frames

    def record(self, sent: Transmission) -> None:
        self._pending.append(sent)
        self._rows += len(sent.passages)
        if self._rows >= _BLOCK_ROWS:
            self._rows = 0
            self._flush(self._finished())

    def record_with_payload(self, sent: Transmission) -> None:
        """The payload is taken down as it is now, since a script may change it later."""
        self._payloads[sent.id] = payload_text(sent.payload)
        self.record(sent)

    def finish(self) -> None:
        self._flush(len(self._pending))

    def _finished(self) -> int:
        """How many of the oldest pending frames have ended everywhere."""
        horizon = self._medium.flights.horizon(self._world.stations, self._medium.engine.time)
        return next(index for index, sent in enumerate(self._pending) if sent.time >= horizon)

    def _flush(self, count: int) -> None:
        if count:
            batch = self._pending[:count]
            del self._pending[:count]
            self._emit(self._expand(batch))

    def _table(self, audience: Audience) -> tuple[Array, int, int]:
        """An audience's columns (node, delay, lag, fate), and the codes of its kind and addressee."""
        if audience.table is None:
            stream, nodes = audience.stream, [member.index for member in audience.members]
            passages = [(0, 0, 0)] * len(nodes) if audience.varies else audience.passages
            kind = self._kinds.setdefault(stream.kind, len(self._kinds)) if stream.kind else -1
            to = stream.addressee.index if stream.addressee else -1
            audience.table = (np.array([nodes, *zip(*passages, strict=True)]), kind, to)
        return audience.table

    def _judge(self, batch: list[Transmission], doubts: Sequence[bool], starts: Array, fate: Array) -> Array:
        """Enter the fates that the passages do not tell, and give each row's other frame."""
        air = self._medium.air
        other = np.full(len(fate) * air.is_contended, NO_OTHER)
        for sent, start in compress(zip(batch, starts.tolist(), strict=True), doubts) if any(doubts) else ():
            if sent.rivals:
                rows = slice(start + 1, start + len(sent.passages))
                fate[rows], other[rows] = np.array(air.settle(sent), np.int64).reshape(-1, 2).T
            elif sent.missed:
                fate[[start + slot for slot in sent.missed]] = list(sent.missed.values())
        return other

    def _expand(self, batch: list[Transmission]) -> Block:
        audiences, doubts, times, true_seconds, readings, airtimes, own_counts = zip(*map(_FIELDS, batch), strict=True)
        numbers = {audience: number for number, audience in enumerate(dict.fromkeys(audiences))}
        which = np.fromiter(map(numbers.get, audiences), np.intp, len(batch))
        tables, kinds, addressees = zip(*map(self._table, numbers), strict=True)
        widths = np.array([table.shape[1] for table in tables])
        sizes = widths[which]
        starts = sizes.cumsum() - sizes
        entry = ranges((widths.cumsum() - widths)[which], sizes)
        node, delay, lag, fate = np.concatenate(tables, axis=1).take(entry, axis=1)
        if any(varies := [audience.varies for audience in numbers]):
            drawn = chain.from_iterable(sent.passages for sent in batch if sent.audience.varies)
            rows = np.array(varies)[which].repeat(sizes)
            delay[rows], lag[rows], fate[rows] = np.array(list(drawn)).T
        other = self._judge(batch, doubts, starts, fate)

        seconds, departures = np.array(true_seconds, float), split(times)
        left = departures[0].repeat(sizes), departures[1].repeat(sizes)
        known = _known_wander(batch, starts, fate) if self._dials.wander else None
        whole, part = self._dials.read(left, seconds.repeat(sizes), node, delay, lag, known)
        whole[starts], part[starts] = split([own or 0 for own in readings] if None in readings else readings)
        if len(lie := self._lies(batch)):
            part += lie
        counts = np.array(own_counts, np.int64).repeat(sizes)
        salts = np.array([audience.stream.salt for audience in numbers], dtype=np.uint64)[which].repeat(sizes)
        keys = self._keys.take(node) ^ salts
        weakness = _by_receiver(batch, attrgetter("lags"), 0)
        return Block(
            batch[0].id,
            sizes,
            seconds,
            np.array(airtimes, np.int64) / FEMTO,
            np.array([own is not None for own in readings], bool),
            np.array(kinds, dtype=np.int32)[which],
            np.array(addressees, dtype=np.int16)[which],
            np.array([sent.payload for sent in batch], np.int32)
            if self._scheduled
            else np.full(len(batch), -1, np.int32),
            *departures,
            np.array([self._payloads.pop(sent.id) for sent in batch] if self._payloads else [], dtype=object),
            node.astype(np.int16),
            delay,
            fate.astype(np.int8),
            whole,
            part,
            streams.normals(keys, counts),
            _by_receiver(batch, attrgetter("strengths"), np.nan),
            weakness,
            self._outliers(starts, sizes, node, delay, lag, weakness),
            lie,
            other,
            self._rate_offsets(starts, sizes, seconds, node, delay, fate, keys, counts),
            _objects([audience.absent for audience in numbers])[which]
            if any(own.absent for own in numbers)
            else np.zeros(0, object),
            _drawn_for_unheard(batch, numbers),
        )

    def _lies(self, batch: list[Transmission]) -> Array:
        if not self._world.has_liars:
            return np.zeros(0, np.int64)
        rows = ((sent, member) for sent in batch for member in sent.audience.members)
        return np.fromiter((sent.audience.stream.lie(member, sent.count, sent.time) for sent, member in rows), np.int64)

    def _rate_offsets(
        self,
        starts: Array,
        sizes: Array,
        seconds: Array,
        node: Array,
        delay: Array,
        fate: Array,
        keys: Array,
        counts: Array,
    ) -> Array:
        if self._world.channel.rate_sigma is None:
            return np.zeros(0)
        sender, left, offsets = node[starts].repeat(sizes), seconds.repeat(sizes), np.full(len(node), np.nan)
        rows = np.flatnonzero((fate == 0) & (node != sender))
        came = left[rows] + delay[rows] * 1e-15
        offsets[rows] = rate_offsets(self._world, sender[rows], node[rows], left[rows], came, keys[rows], counts[rows])
        return offsets

    def _outliers(self, starts: Array, sizes: Array, node: Array, delay: Array, lag: Array, weakness: Array) -> Array:
        """By how much each stamp is late, when its antennas and its strength are allowed for."""
        if not self._world.has_outliers:
            return np.zeros(0, np.int64)
        sender = node[starts].repeat(sizes)
        leaving, coming = np.array([(own.transmit_delay, own.receive_delay) for own in self._world.stations]).T
        antennas = np.rint((leaving[sender] + coming[node]) * 1e15).astype(np.int64)
        rest = lag - delay - antennas - (weakness if len(weakness) else 0)
        # Delays are rounded from floats, which leaves a little where there is no outlier.
        return np.where((sender == node) | (np.abs(rest) <= 2 + 4 * np.spacing(delay.astype(float))), 0, rest)


def _by_receiver(batch: list[Transmission], values: Callable[[Transmission], Any], absent: float) -> Array:
    """Each row's entry in its transmission's `values`, if the run has those. A sender has none, nor has an addressee
    that the frame has no link to."""
    if values(batch[0]) is None:
        return np.zeros(0, type(absent))
    rows = (values(sent).get(member.index, absent) for sent in batch for member in sent.audience.members)
    return np.fromiter(rows, type(absent))


def _known_wander(batch: list[Transmission], starts: Array, fate: Array) -> Array:
    """Each row's wander where it has been worked out, 0 where none is needed, and otherwise NaN."""
    wander = np.where(fate == 0, np.nan, 0.0)
    wander[starts] = 0.0
    if known := [(number, *sent.wander) for number, sent in enumerate(batch) if sent.wander]:
        numbers, slots, values = zip(*known, strict=True)
        wander[starts[list(numbers)].repeat(list(map(len, slots))) + np.concatenate(slots)] = np.concatenate(values)
    return wander


def _drawn_for_unheard(batch: list[Transmission], audiences: Iterable[Audience]) -> Array:
    with_draws = {own for own in audiences if (own.absent or own.unheard) and own.stream.sender.random_delays}
    if not with_draws:
        return np.zeros(0, object)
    return _objects([(sent.reach or {}) if sent.audience in with_draws else {} for sent in batch])


def _objects(values: list[Any]) -> Array:
    return np.fromiter(values, object, len(values))
