"""A run's events as spans of true time: when each node is off, and who is cut off from whom."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sim.time import NEVER, femto
from sim.utilities.errors import listing
from sim.world.events import HEAL, OFF, ON, PARTITION, PAUSE, STEP, Event


class Span(NamedTuple):
    """From the true time `start` until just before `end`. A power cut may restart the clock as it ends."""

    start: int
    end: int
    restarts_clock: bool = False


class Spans(tuple[Span, ...]):
    """In order, with those that overlap made one."""

    def __new__(cls, spans: Iterable[Span] = ()) -> "Spans":
        merged: list[Span] = []
        for span in sorted(spans):
            if merged and span.start < merged[-1].end:
                last = merged.pop()
                span = Span(last.start, max(last.end, span.end), last.restarts_clock or span.restarts_clock)
            merged.append(span)
        return super().__new__(cls, merged)

    def meet(self, first: int, last: int) -> bool:
        """Whether any of them covers a moment from `first` to `last`."""
        begun = bisect_right(self, last, key=_start)
        return bool(begun) and self[begun - 1].end > first

    def covered(self, start: int, end: int) -> int:
        """How much of the time from `start` to `end` they cover."""
        near = self[max(bisect_left(self, start, key=_start) - 1, 0) : bisect_left(self, end, key=_start)]
        return sum(max(0, min(own.end, end) - max(own.start, start)) for own in near)


def _start(span: Span) -> int:
    return span.start


class Partition(NamedTuple):
    span: Span
    nodes: frozenset[str]


class Timeline:
    """The `stated` events act on each other, as `on` ends an `off`. Each of those `added` ends only by itself.

    `clock_steps` and `pauses` are in order of time, and `warnings` tell of events that change nothing.
    """

    def __init__(self, stated: Sequence[Event] = (), added: Sequence[Event] = ()) -> None:
        self.warnings: list[str] = []
        self.partitions: list[Partition] = []
        self._cuts: dict[str, list[Span]] = {}
        for event in sorted(stated, key=_time):
            self._enter(event)
        for event in added:
            if event.action == OFF:
                for name in event.nodes:
                    self._cuts.setdefault(name, []).append(_span(event))
            elif event.action == PARTITION:
                self._enter(event)
        events = sorted((*stated, *added), key=_time)
        self.clock_steps = [event for event in events if event.action == STEP]
        self.pauses = [event for event in events if event.action == PAUSE]
        self.paused = {name for event in self.pauses for name in event.nodes}

    def outages(self, name: str) -> Spans:
        return Spans(self._cuts[name]) if name in self._cuts else _NONE

    def separations(self, one: str, other: str) -> Spans:
        if not self.partitions:
            return _NONE
        return Spans(span for span, nodes in self.partitions if (one in nodes) != (other in nodes))

    def _enter(self, event: Event) -> None:
        if event.action == PARTITION:
            self.partitions.append(Partition(_span(event), frozenset(event.nodes)))
        elif event.action == HEAL:
            self._heal(event)
        elif event.action in (OFF, ON) and (unchanged := [own for own in event.nodes if not self._switch(own, event)]):
            mend = "; a node that starts late has joins" * (event.action == ON)
            self.warnings.append(f"{listing(unchanged)} was already {event.action} at {event.at:.9g} s{mend}")

    def _heal(self, event: Event) -> None:
        time = femto(event.at)
        if not any(span.end > time for span, _ in self.partitions):
            self.warnings.append(f"there was no partition to heal at {event.at:.9g} s")
        self.partitions = [Partition(Span(span.start, min(span.end, time)), nodes) for span, nodes in self.partitions]

    def _switch(self, name: str, event: Event) -> bool:
        """Whether that changes the node's power."""
        cuts, time = self._cuts.setdefault(name, []), femto(event.at)
        is_off = bool(cuts) and cuts[-1].end > time
        if event.action == OFF:
            cuts.append(_span(event))
            cuts[:] = Spans(cuts)
        elif is_off:
            cuts[-1] = Span(cuts[-1].start, time, cuts[-1].restarts_clock or event.clock == "restarts")
        return is_off == (event.action == ON)


_NONE = Spans()


def _time(event: Event) -> float:
    return event.at


def _span(event: Event) -> Span:
    start = femto(event.at)
    return Span(start, NEVER if event.seconds is None else start + femto(event.seconds), event.clock == "restarts")
