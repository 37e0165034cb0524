"""The part of a node that keeps time: reading and adjusting its clock, and the timers that run on it."""

import weakref
from collections.abc import Callable
from typing import Any

import simpy

from sim.engine.events import Engine, Life, fire
from sim.scripting.journal import Journal
from sim.world.stations import Station

# What a timer does, given the clock's reading and its own argument.
Action = Callable[[int, Any], None]


class Sleepers(list[Any]):
    """The callbacks of a timer. One is removed when the timer loses a race with another event."""

    had_one = False

    def remove(self, callback: Any) -> None:
        self.had_one = True
        super().remove(callback)


class Timer:
    """What `call_at` returns."""

    __slots__ = ("_action", "_number", "_timers")

    def __init__(self, action: Callable[[], object], timers: dict[int, Any], number: int) -> None:
        self._action: Callable[[], object] | None = action
        self._timers, self._number = timers, number

    def cancel(self) -> None:
        """The call is not made, if it has not been."""
        # Adjusting the clock gives the timer another number, so it may ring all the same.
        self._timers.pop(self._number, None)
        self._action = None

    def ring(self, *_: object) -> None:
        if self._action:
            self._action()


class Timekeeper:
    """A base of `Node`, with none of its public members."""

    def __init__(self, station: Station, life: Life, engine: Engine, journal: Journal) -> None:
        self._station, self._life, self._engine, self._journal = station, life, engine, journal
        self._clock = station.clock
        self._timers: dict[int, tuple[int, Action, Any]] = {}
        self._timer_count = 0
        # A true time, and the clock's reading then.
        self._known = (-1, 0)

    def _adjust(self, step: int, steering: float) -> None:
        if self._engine.time >= self._life.until:
            return
        self._clock.adjust(self._engine.time, step, steering)
        self._journal.adjusted(self._station, stepped=bool(step))
        reset_timers(self)

    def _read(self) -> int:
        engine = self._engine
        engine.spins += 1
        if engine.spins > engine.patience:
            raise engine.stalled()
        if self._known[0] != engine.time:
            self._known = (engine.time, self._clock.read(engine.time))
        return self._known[1]

    def _alarm(self, local: int) -> simpy.Event:
        event = simpy.Event(self._engine)
        event.callbacks = Sleepers()
        self._set_timer(local, self._wake, event)
        return event

    def _wake(self, local: int, event: Any) -> None:
        if not event.callbacks and not event.callbacks.had_one:
            # A script may keep a timer to look at later. If it did not, the event is gone once this call returns.
            self._engine.call(self._engine.time, self._check_kept, weakref.ref(event))
        fire(event, None)

    def _check_kept(self, event: Any) -> None:
        if event() is None:
            self._engine.slips[
                "a script called node.sleep without yield, so it did not sleep; write yield node.sleep"
            ] = None

    def _set_timer(self, local: int, action: Action, argument: Any) -> None:
        """Act when the clock reaches `local`, or at once if it is past it. The clock must just have been read."""
        now, local_now = self._known
        self._timer_count = number = self._timer_count + 1
        if local > local_now:
            self._timers[number] = (local, action, argument)
            self._engine.call(self._clock.when(local, now, local_now), self._ring, number)
        else:
            self._timers[number] = (local_now, action, argument)
            self._engine.call(now, self._ring, number)

    def _ring(self, number: int) -> None:
        # A timer that was set again after a clock adjustment leaves its old call behind.
        timer, engine = self._timers.pop(number, None), self._engine
        if timer and engine.time < self._life.until:
            local, action, argument = timer
            engine.running, self._known = self._life.name, (engine.time, local)
            action(local, argument)


def reset_timers(node: Timekeeper) -> None:
    """Keep them to their local times, after the clock has been stepped or steered."""
    node._known = (-1, 0)
    node._read()
    pending = sorted(node._timers.values(), key=lambda timer: timer[0])
    node._timers.clear()
    for timer in pending:
        node._set_timer(*timer)
