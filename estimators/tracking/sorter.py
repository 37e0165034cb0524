"""Putting messages that come late back in order, ahead of the filter."""

import heapq
import math
from collections.abc import Iterator

from estimators.tracking.filter import Filter
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError

# Keeps the memory bounded whatever the lag.
_MOST_WAITING = 100_000
# It takes two links for each node, one for its offset and one for its rate, before stamps say when a message was sent.
_LINKS_PER_CLOCK = 2
# Messages within this many seconds of each other may swap places without harm.
HARMLESS_SWAP = 0.02


class Sorter:
    """Holds messages for `lag` seconds, and gives them out in the order that they were sent.

    It goes by the filter's clocks, so each message that it gives out must reach the filter before the next is taken.
    """

    def __init__(self, tracker: Filter, lag: float) -> None:
        check_lag(lag)
        self._filter, self._lag = tracker, lag
        self._waiting: list[tuple[float, int, Array]] = []
        self._latest = -math.inf
        self._count = self._restarts = self.late = 0

    def add(self, message: Array) -> Iterator[Array]:
        tracker = self._filter
        if self._restarts != tracker.restarts:
            self._restarts, self._latest = tracker.restarts, float(tracker.state.common["time"])
        time = tracker.time_of(message, self._latest)
        if math.isnan(time) or tracker.links < _LINKS_PER_CLOCK * len(tracker.roster.names):
            # Until the clocks are known, the order of arrival is all that there is to go by.
            yield from self.release()
            yield message
        elif time < self._latest - self._lag - HARMLESS_SWAP - tracker.roster.longest_flight:
            self.late += 1
        else:
            self._latest = max(self._latest, time)
            self._count += 1
            heapq.heappush(self._waiting, (time, self._count, message))
            yield from self.release(self._latest - self._lag)

    def release(self, until: float = math.inf) -> Iterator[Array]:
        while self._waiting and (self._waiting[0][0] <= until or len(self._waiting) > _MOST_WAITING):
            yield heapq.heappop(self._waiting)[-1]


def check_lag(lag: float) -> None:
    if not 0 <= lag < math.inf:
        raise InputError(f"the lag is a number of seconds that is not negative, not {lag}")


def lateness(count: int, lag: float) -> list[str]:
    return [f"{count} messages came more than the lag of {lag:g} s late and were left out"] * bool(count)
