"""The blocks of many short runs of one schedule, computed together and without events.

That is possible where nothing reacts or is drawn: nobody replies, and each link treats all messages alike.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sim import streams
from sim.recording.blocks import Block
from sim.recording.readings import Dials, split
from sim.scripting.schedule import Schedule
from sim.time import femto
from sim.utilities.arrays import Array, ranges
from sim.utilities.decimals import FEMTO
from sim.world.world import World

# The true time at which a message leaves, the number of its slot, and the sender's reading then.
Departure = tuple[int, int, int]
# For each node, the number and the local time of each of its slots.
_Times = list[list[tuple[int, int]]]
_LATEST: WeakKeyDictionary[World, tuple[_Times, list[Departure] | None]] = WeakKeyDictionary()
_UNUSED = dict.fromkeys(
    ("payload", "strength", "weakness", "outlier", "lie", "other", "rate_offset", "absent", "drawn"), np.zeros(0)
)


def shape_of(world: World) -> object:
    """This is equal for worlds in which the same nodes stamp each message."""
    return [(station.name, station.overhears, *station.hops) for station in world.stations]


class Timetable:
    """A schedule's rows in the worlds of one shape: for each slot its sender's, and then one for each receiver.

    It `is_whole` unless an addressee cannot hear.
    """

    def __init__(self, schedule: Schedule, world: World) -> None:
        self._slots, self.is_whole = schedule.slots, True
        self._times: _Times = [[] for _ in world.stations]
        counts: Counter[tuple[str, str, str | None]] = Counter()
        # The number of each stream of messages and of each hop. A sender's own row has no hop, and is the first.
        self._streams: dict[tuple[str, str, str | None], int] = {}
        self._hops: dict[tuple[int, int], int] = {}
        self._codes: dict[bytes, tuple[Array, list[str]]] = {}
        rows: list[tuple[int, int, int, int]] = []
        slots = []
        for number, (time, name, to, kind, _) in enumerate(self._slots):
            sender, addressee, stream = world.named[name], None if to is None else world.named[to], (name, kind, to)
            hearers = sender.concerned(addressee)
            self.is_whole &= addressee is None or addressee in hearers
            self._times[sender.index].append((number, femto(time)))
            stream_number = self._streams.setdefault(stream, len(self._streams))
            slots.append((len(rows), 1 + len(hearers), addressee.index if addressee else -1))
            hops = [self._hops.setdefault((sender.index, own.index), 1 + len(self._hops)) for own in hearers]
            for station, hop in zip((sender, *hearers), (0, *hops), strict=True):
                rows.append((station.index, hop, stream_number, counts[stream]))
            counts[stream] += 1
        self._rows = np.array(rows).T
        self._first_rows, self._sizes, self._addressees = np.array(slots).T

    def departures(self, world: World) -> list[Departure] | None:
        """In order. None if it takes the scripts to say what happens, since a send is late or two are at one time."""
        # Protocols that are compared often send at the same times.
        if world not in _LATEST or _LATEST[world][0] != self._times:
            _LATEST[world] = self._times, self._departures(world)
        return _LATEST[world][1]

    def _departures(self, world: World) -> list[Departure] | None:
        airtime, found = femto(world.channel.shape().airtime), []
        for station, times in zip(world.stations, self._times, strict=True):
            clock, now = station.clock, 0
            reading = clock.read(now)
            for slot, since_origin in times:
                if (local := clock.origin + since_origin) <= reading:
                    return None
                now = clock.when(local, now, reading)
                found.append((now, slot, local))
                now, reading = (now + airtime, clock.read(now + airtime)) if airtime else (now, local)
        return sorted(found) if len({time for time, _, _ in found}) == len(found) else None

    def blocks(
        self, worlds: Sequence[World], departures: Sequence[list[Departure]]
    ) -> Iterator[tuple[Block, list[str]]]:
        """What the `Recorder` would make of each world's run, and the kinds that its codes stand for."""
        times, slots, readings = zip(*chain.from_iterable(departures), strict=True)
        slot, count = np.array(slots, dtype=np.int32), len(worlds)
        sizes = self._sizes[slot]
        node, hop, stream, number = self._rows.take(ranges(self._first_rows[slot], sizes), axis=1)
        run = np.arange(count).repeat(self._rows.shape[1])

        stations = [station for world in worlds for station in world.stations]
        seat = run * len(worlds[0].stations) + node
        passages = np.fromiter(chain.from_iterable(chain.from_iterable(map(self._passages, worlds))), np.int64)
        delay, lag, fate = passages.reshape(count, -1, 3)[run, hop].T
        seconds, sent = np.array([time / FEMTO for time in times]), split(times)
        left = sent[0].repeat(sizes), sent[1].repeat(sizes)
        whole, part = Dials([own.clock for own in stations]).read(left, seconds.repeat(sizes), seat, delay, lag)
        whole[hop == 0], part[hop == 0] = split(readings)
        salts = np.array([[world.salt(*own) for own in self._streams] for world in worlds], dtype=np.uint64)
        draw = streams.normals(
            np.array([own.key for own in stations], dtype=np.uint64)[seat] ^ salts[run, stream], number
        )

        of_messages = {
            "sizes": sizes,
            "seconds": seconds,
            "airtime": np.full(len(slot), femto(worlds[0].channel.shape().airtime) / FEMTO),
            "stamped": np.ones(len(slot), dtype=bool),
            "to": self._addressees[slot].astype(np.int16),
            "slot": slot,
            "sent_whole": sent[0],
            "sent_part": sent[1],
        }
        of_rows = {"node": node.astype(np.int16), "fate": fate.astype(np.int8)}
        of_rows |= {"delay": delay, "whole": whole, "part": part, "draw": draw}
        columns = {name: column.reshape(count, -1) for name, column in (of_messages | of_rows).items()}
        for index in range(count):
            codes, kinds = self._kinds(columns["slot"][index])
            yield Block(0, kind=codes, **_UNUSED, **{name: column[index] for name, column in columns.items()}), kinds

    def _passages(self, world: World) -> list[Any]:
        stations = world.stations
        return [(0, 0, 0), *[stations[sender].hops[receiver].fixed for sender, receiver in self._hops]]

    def _kinds(self, slots: Array) -> tuple[Array, list[str]]:
        """Kinds are numbered as they first appear."""
        if (order := slots.tobytes()) not in self._codes:
            known = {"": -1}
            codes = [known.setdefault(self._slots[slot].kind, len(known) - 1) for slot in slots.tolist()]
            self._codes[order] = np.array(codes, dtype=np.int32), list(known)[1:]
        return self._codes[order]
