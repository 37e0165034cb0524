"""The SimPy environment, its guards, and the light events built on it.

This is the only module that touches the private state of SimPy's events.
"""

from collections.abc import Callable, Generator
from typing import Any

import simpy

from sim.log.decimals import FEMTO
from sim.log.errors import MAX_EVENTS, InputError

Steps = Generator[simpy.Event, Any, Any]


class ScriptError(InputError):
    """A protocol script failed. The message names the node and the time; the cause is chained."""


class Engine(simpy.Environment):
    """SimPy on integer femtoseconds of true time, stopping scripts that never let it advance."""

    def __init__(self, patience: int) -> None:
        super().__init__(0)
        self.time = 0
        self.spins = 0
        self.patience = patience
        self.running: str | None = None
        self.failure: tuple[str, BaseException] | None = None

    def call(self, delay: int, action: Callable[[Any], None], value: Any = None) -> None:
        """Run `action(event)` after a delay, with the value in `event.value`."""
        event = _blank(simpy.Event)
        event.env, event.callbacks, event._ok, event._value = self, [action], True, value
        self.schedule(event, simpy.events.NORMAL, delay)

    def done(self, value: Any) -> simpy.Event:
        """An event that has already happened, so that yielding it costs no trip through the queue."""
        event = _blank(simpy.Event)
        event.env, event._ok, event._value = self, True, value
        event.callbacks = None  # type: ignore[assignment]
        return event

    def stalled(self) -> ScriptError:
        return ScriptError(
            f"time has not advanced in {self.patience:,} steps; every loop must yield a sleep, a receive "
            "or a send at a later time"
        )

    def supervise(self, name: str, steps: Steps, until: float) -> Steps:
        """Drive a script's generator until its node fails, noting whose it is when something goes wrong."""
        resume, value = steps.send, None
        while self.time < until:
            self.running = name
            self.spins += 1
            try:
                if self.spins > self.patience:
                    raise self.stalled()
                event = resume(value)
                if not isinstance(event, simpy.Event):
                    raise ScriptError(f"it yielded {event!r}; yield an event, such as node.sleep(seconds)")
            except StopIteration as end:
                return end.value
            except Exception as error:
                self.failure = (name, error)
                raise
            try:
                resume, value = steps.send, (yield event)
            except Exception as error:
                resume, value = steps.throw, error
        return None

    def advance(self, until: float) -> None:
        """Process every event before true time `until`."""
        peek, step = self.peek, self.step
        try:
            for _ in range(MAX_EVENTS):
                time = peek()
                if time != self.time:
                    if time >= until:
                        return
                    if type(time) is not int:
                        raise ScriptError("SimPy's own time-outs count whole femtoseconds; use node.sleep")
                    self.time, self.spins, self.failure = time, 0, None
                else:
                    self.spins += 1
                    if self.spins > self.patience:
                        raise self.stalled()
                step()
        except Exception as error:
            name, cause = self.failure or (self.running, error)
            what = str(cause) if isinstance(cause, InputError) else f"{type(cause).__name__}: {cause}"
            raise ScriptError(f"node {name} at true time {self.time / FEMTO:.12g} s: {what}") from cause
        raise InputError(f"the run passed the limit of {MAX_EVENTS:,} events; give it a shorter duration")


_blank = object.__new__


def fire(event: simpy.Event, value: Any) -> None:
    """Succeed an event and resume what waits for it at once, from within the event being processed."""
    callbacks = event.callbacks
    event._ok, event._value = True, value
    event.callbacks = None  # type: ignore[assignment]
    for callback in callbacks:
        callback(event)
