"""Putting messages that come late back in order, ahead of the filter."""

import heapq
import math

from estimators.tracking.filter import Filter
from estimators.tracking.fixes import Snapshot
from estimators.tracking.members import Message
from sim.log.base.errors import InputError

# Keeps the memory bounded whatever the lag.
_MOST_WAITING = 100_000
# It takes two links for each node, one for its offset and one for its rate, before stamps say when a message was sent.
_LINKS_PER_CLOCK = 2
# Messages within this many seconds of each other may swap places without harm.
_HARMLESS_SWAP = 0.02
# Outliers seldom make up more of a log than this.
_MOST_GATED = 0.2


class Sorter:
    """Holds messages for `lag` seconds and passes them to the filter in the order that they were sent."""

    def __init__(self, tracker: Filter, lag: float) -> None:
        if not 0 <= lag < math.inf:
            raise InputError(f"the lag is a number of seconds that is not negative, not {lag}")
        self.filter, self._lag = tracker, lag
        self.late = 0
        self._waiting: list[tuple[float, int, Message]] = []
        self._latest: float | None = None
        self._count = self._restarts = 0

    def add(self, message: Message) -> list[Snapshot]:
        tracker = self.filter
        if self._restarts != tracker.restarts:
            self._restarts, self._latest = tracker.restarts, tracker.state.time
        time = tracker.time_of(message.stamps(), self._latest)
        if time is None or tracker.links < _LINKS_PER_CLOCK * len(tracker.state.members):
            # Until the clocks are known, the order of arrival is all that there is to go by.
            return [*self.release(), *tracker.step(message)]
        if self._latest is not None and time < self._latest - self._lag - _HARMLESS_SWAP - tracker.longest_flight:
            self.late += 1
            return []
        self._latest = time if self._latest is None else max(self._latest, time)
        self._count += 1
        heapq.heappush(self._waiting, (time, self._count, message))
        return self.release(self._latest - self._lag)

    def release(self, until: float = math.inf) -> list[Snapshot]:
        snapshots = []
        while self._waiting and (self._waiting[0][0] <= until or len(self._waiting) > _MOST_WAITING):
            _, _, message = heapq.heappop(self._waiting)
            snapshots += self.filter.step(message)
        return snapshots

    def warnings(self) -> list[str]:
        tracker = self.filter
        notes = [text + f" ({count} times in all)" * (count > 1) for text, count in tracker.notes.values()]
        if self.late:
            notes.append(f"{self.late} messages came more than the lag of {self._lag:g} s late and were left out")
        if tracker.gated > _MOST_GATED * tracker.links:
            notes.append(
                f"the model does not fit: {tracker.gated / tracker.links:.0%} of the links failed the gate; check "
                "rx_sigma, and wander and acceleration under [model]"
            )
        return notes
