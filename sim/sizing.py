"""Refusing a run that would pass a limit, before it has taken minutes and gigabytes to do so."""

import inspect
import math
from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

from sim.engine.events import Engine
from sim.scripting.schedule import Schedule
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import MAX_EVENTS, MAX_STAMPS, check_limit

_IN_MEMORY = ("stamps in memory", "shorten the run, or stream the log to a file")
# So many periods show a protocol's pace, and up to so many more may have begun.
_SHOWN_AFTER, _BEGUN = 10, 2


def check_schedule(schedule: Schedule, graph: Any, duration: float | None) -> None:
    """Count the stamps that it asks for, in a graph whose every edge is a link."""
    if len(schedule.slots) * len(graph) <= MAX_STAMPS:
        return
    named = {str(node): node for node in graph}
    overhearing = {
        node for node, own in graph.nodes(data=True) if own.get("overhears") or own.get("role") == "listener"
    }
    slots = (slot for slot in schedule.slots if duration is None or slot.time < duration)
    stamps = 0
    for (sender, is_broadcast), count in Counter((slot.sender, slot.to is None) for slot in slots).items():
        hearing = graph.adj[named[sender]].keys() if sender in named else set()
        stamps += count * (1 + (len(hearing) if is_broadcast else 1 + len(hearing & overhearing)))
    check_limit(stamps, MAX_STAMPS, *_IN_MEMORY)


class Pace:
    """Checks a run's counts. A built-in protocol repeats itself, so its first periods tell what the whole will take."""

    def __init__(
        self, engine: Engine, scripts: Collection[Any], options: Mapping[str, Any], duration: float | None
    ) -> None:
        """`scripts` are built-in ones that run for the whole `duration`, or none if the run is not of that kind."""
        self._engine, self._scripts, self._options, self._duration = engine, scripts, options, duration

    @cached_property
    def _period(self) -> float:
        if not self._scripts or self._options.get("rounds") is not None:
            return math.inf
        usual = (inspect.signature(script).parameters["period"].default for script in self._scripts)
        return float(self._options.get("period") or max(usual))

    def _in_all(self, count: int) -> float:
        # Most runs are too short to be worth a look at their scripts.
        time = self._engine.time / FEMTO
        if not self._duration or count * self._duration <= MAX_STAMPS * time or time < _SHOWN_AFTER * self._period:
            return count
        return max(count, count * self._duration / (time + _BEGUN * self._period))

    def check_events(self, count: int) -> None:
        check_limit(self._in_all(count), MAX_EVENTS, "events", "give the run a shorter duration")

    def check_stamps(self, count: int) -> None:
        check_limit(self._in_all(count), MAX_STAMPS, *_IN_MEMORY)
