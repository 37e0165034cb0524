"""A live tracker's messages, each sent on to the groups of tags that it concerns."""

from collections import Counter
from collections.abc import Iterable, Mapping

import pandas as pd

from estimators.model.assumptions import HOST, Assumptions
from estimators.tracking.filter import warnings_of
from estimators.tracking.fixes import Fix
from estimators.tracking.groups import can_split, tag_of
from estimators.tracking.lane import Lane
from estimators.tracking.sorter import lateness
from sim.log.counters.live import Reading

# A group that has had so many messages since another heard the reference, and has not heard it, joins that one.
_PATIENCE = 50


class Stream:
    """A group begins as a copy of a spare one, which has no tags and so knows only what the anchors have said.

    Tags that turn out to hear each other across groups move to the first, where they are sought afresh.
    """

    def __init__(self, assumed: Assumptions, lag: float) -> None:
        self._lag, self._late = lag, 0
        self._spare = Lane(assumed, lag)
        # If the tags cannot be split, the spare lane takes them all.
        self._assumed, self._splits = assumed, can_split(assumed)
        self._lanes: list[Lane] = []
        self._homes: dict[str, Lane] = {}
        self._unheard: Counter[Lane] = Counter()

    def warnings(self) -> list[str]:
        lanes = self._lanes or [self._spare]
        notes = dict.fromkeys(note for lane in lanes for note in (*lane.readings.notes, *lane.beyond_paths))
        return [*warnings_of([lane.filter for lane in lanes]), *lateness(self._late, self._lag), *notes]

    def add(
        self, sender: str, stamps: Mapping[str, Reading], host_time: float | None, rates: Mapping[str, float]
    ) -> list[Fix]:
        """There are `stamps` for each receiver, and perhaps for the sender."""
        if len(stamps) < 2:
            return []
        fixes: list[Fix] = []
        if own := self._tag_of(sender):
            tags = dict.fromkeys((own, *filter(None, map(self._tag_of, stamps))))
            fixes += self._gather(tags)
            shares = {self._homes[own]: stamps}
        else:
            shares = self._shares(stamps)
        is_late = False
        for lane, share in shares.items():
            before = lane.sorter.late
            fixes += lane.add(sender, share, host_time, rates)
            is_late |= lane.sorter.late > before
        self._late += is_late
        for lane in shares:
            if lane.tags and not lane.filter.epoch:
                fixes += self._seek_reference(lane)
        return fixes

    def measure(self, readings: pd.DataFrame) -> list[Fix]:
        """Readings between anchors alone are of no use to a tag."""
        if not self._splits:
            return self._spare.measure(readings)
        rows = zip(*(readings[end].astype(object).fillna(HOST) for end in ("node", "peer", "other")), strict=True)
        tags = [tuple(dict.fromkeys(filter(None, map(self._tag_of, names)))) for names in rows]
        fixes = [fix for together in dict.fromkeys(tags) for fix in self._gather(together)]
        homes = [self._homes[of_row[0]] if of_row else None for of_row in tags]
        for lane in filter(None, dict.fromkeys(homes)):
            before = lane.sorter.late
            fixes += lane.measure(readings[[home is lane for home in homes]])
            self._late += lane.sorter.late - before
        return fixes

    def flush(self) -> list[Fix]:
        return [fix for lane in (*self._lanes, self._spare) for fix in lane.flush()]

    def _tag_of(self, name: str) -> str | None:
        return tag_of(self._assumed, name) if self._splits else None

    def _shares(self, stamps: Mapping[str, Reading]) -> dict[Lane, Mapping[str, Reading]]:
        """Each lane's part of an anchor's message."""
        common = {name: stamp for name, stamp in stamps.items() if not self._tag_of(name)}
        own: dict[Lane, dict[str, Reading]] = {}
        for name, stamp in stamps.items():
            if tag := self._tag_of(name):
                own.setdefault(self._homes.get(tag) or self._admit(tag), common.copy())[name] = stamp
        everyone = (self._spare, *self._lanes) if len(common) > 1 else ()
        return {**dict.fromkeys(everyone, common), **own}

    def _admit(self, tag: str) -> Lane:
        if not self._lanes or len(self._lanes[-1].tags) >= self._assumed.tuning.group_size:
            self._lanes.append(self._spare.copy())
        self._lanes[-1].tags.add(tag)
        self._homes[tag] = self._lanes[-1]
        return self._lanes[-1]

    def _gather(self, tags: Iterable[str]) -> list[Fix]:
        """Bring the tags of one message into one lane."""
        lanes = {self._homes.get(tag) or self._admit(tag) for tag in tags}
        return self._move(tags, self._lanes[0]) if len(lanes) > 1 else []

    def _move(self, tags: Iterable[str], lane: Lane) -> list[Fix]:
        """Returns the last fixes of any lane that this leaves empty."""
        for tag in tags:
            self._homes[tag].tags.remove(tag)
            self._homes[tag] = lane
            lane.tags.add(tag)
        fixes = [fix for own in self._lanes if not own.tags for fix in own.flush()]
        self._lanes = [own for own in self._lanes if own.tags]
        return fixes

    def _seek_reference(self, lane: Lane) -> list[Fix]:
        """Where anchors do not hear each other, a group's path to the reference may lead through other tags."""
        if (tied := next((own for own in self._lanes if own.filter.epoch), None)) is None:
            return []
        self._unheard[lane] += 1
        return self._move(list(lane.tags), tied) if self._unheard[lane] >= _PATIENCE else []
