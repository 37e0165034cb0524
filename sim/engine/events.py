"""The SimPy environment, its guards, and the light events built on it.

This is the only module that touches the private state of SimPy's events.
"""

import math
import sysconfig
import traceback
from collections.abc import Callable, Container, Generator, Iterator
from dataclasses import dataclass, field
from heapq import heapify, heappop, heappush
from itertools import count
from pathlib import Path
from types import GeneratorType
from typing import Any

import simpy
from simpy.events import NORMAL, Event, EventPriority

from sim.time import NEVER
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError, LimitError

Steps = Generator[Event, Any, Any]
"""The type of a script that yields, for your annotations."""
# A run is asked whether it may go on after each so many events.
_STRETCH = 20_000


class ScriptError(InputError):
    """A protocol script failed. The message names the node, the time and the line; the cause is chained.

    `run` is the `Run` up to that moment. It stays behind when the error is sent to another process.
    """

    run: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args


@dataclass(slots=True)
class Life:
    """A node's scripts run `until` this true time, at which it fails or restarts. It has had `restarts` before.

    They stand still while the time is before `paused_until`.
    """

    name: str
    until: int
    restarts: int = 0
    paused_until: int = 0
    # What its scripts asked to have done when they stop.
    endings: list[Callable[[], object]] = field(default_factory=list)


class Engine(simpy.Environment):
    """SimPy on integer femtoseconds of true time, stopping scripts that never let it advance."""

    def __init__(self, patience: int) -> None:
        super().__init__(0)
        self.time = 0
        self._until = 0
        # The earlier of the run's end and the time that is watched.
        self.horizon = 0
        # What is to come, as a heap. An entry has a true time, a priority, a number, an action and its argument.
        self.queue: list[tuple[int, int, int, Callable[[Any], None], Any]] = []
        self._numbers = count()
        self._look: Callable[[int], None]
        self.spins = 0
        self.patience = patience
        self.running: str | None = None
        # The node, the error and the true time of the latest exception in a process.
        self.failure: tuple[str, BaseException, int] | None = None
        # Each generator that has not ended, with when it started; and the node and function of those that have.
        self.processes: dict[Any, tuple[Life, int, simpy.Process]] = {}
        self.ended: set[tuple[str, str]] = set()
        # Warnings about what scripts did, each once.
        self.slips: dict[str, None] = {}

    @property
    def now(self) -> int:
        return self.time

    def schedule(self, event: Event, priority: EventPriority = NORMAL, delay: Any = 0) -> None:
        heappush(self.queue, (self.time + delay, priority, next(self._numbers), _process, event))

    def peek(self) -> Any:
        return self.queue[0][0] if self.queue else math.inf

    def pending(self) -> Event:
        """A new event, at half the cost."""
        event = _blank(Event)
        event.env, event.callbacks = self, []
        return event

    def call(self, time: int, action: Callable[[Any], None], value: Any = None) -> None:
        """Run `action(value)` at a true time. That costs less than an event."""
        heappush(self.queue, (time, NORMAL, next(self._numbers), action, value))

    def withdraw(self, action: Callable[[Any], None], kept: Container[Any]) -> None:
        """Take back each `call` of an action but those with the `kept` values, so that it keeps no run going."""
        self.queue[:] = [own for own in self.queue if own[3] != action or own[4] in kept]
        heapify(self.queue)

    def series(self, times: Iterator[int]) -> None:
        """Resume a generator at each true time that it yields, just as if an event for each were scheduled now.

        The whole series holds one place in the queue, and goes back to it only when another event comes between. For
        a later time that is before both the `horizon` and the `queue`'s first, the generator need not even yield: it
        may set `time`, and `spins` to 0.
        """
        number = next(self._numbers)
        heappush(self.queue, (next(times), NORMAL, number, self._continue, (times, number)))

    def _continue(self, series: tuple[Iterator[int], int]) -> None:
        times, number = series
        queue = self.queue
        for time in times:
            if time >= self.horizon or (queue and queue[0][0] <= time and queue[0] < (time, NORMAL, number)):
                heappush(queue, (time, NORMAL, number, self._continue, series))
                return
            if time != self.time:
                self.time, self.spins = time, 0

    def watch(self, time: int, look: Callable[[int], None]) -> None:
        """Call `look(time)` before the events of a later true time. Being no event, this keeps no run going."""
        self.horizon, self._look = min(time, self._until), look

    @property
    def ahead(self) -> int:
        """The true time of the next event, or the present if there is none."""
        return int(self.queue[0][0]) if self.queue else self.time

    @property
    def quiet(self) -> bool:
        return not self.queue

    def done(self, value: Any) -> Event:
        """An event that has already happened, so that yielding it costs no trip through the queue."""
        event = _blank(Event)
        event.env, event._ok, event._value = self, True, value
        event.callbacks = None  # type: ignore[assignment]
        return event

    def stalled(self) -> ScriptError:
        return ScriptError(
            f"time has not advanced in {self.patience:,} steps; every loop must yield a sleep, a receive "
            "or a send at a later time"
        )

    def begin(self, life: Life, steps: Steps) -> simpy.Process:
        process = self.process(self._supervise(life, steps))
        self.processes[steps] = (life, self.time, process)
        return process

    def _supervise(self, life: Life, steps: Any) -> Steps:
        """Drive a script's generator until its node fails, noting whose it is when something goes wrong."""
        resume = send = steps.send
        name, value = life.name, None
        while self.time < life.until:
            if self.time < life.paused_until:
                yield self.timeout(life.paused_until - self.time)
                continue
            self.running = name
            self.spins += 1
            try:
                if self.spins > self.patience:
                    raise self.stalled()
                event = resume(value)
                if not isinstance(event, Event):
                    mend = "yield an event, such as node.sleep(seconds)"
                    if isinstance(event, GeneratorType):
                        mend = f"write yield from {event.__name__}(...)"
                    # Raised inside the script, so that the error has its line.
                    steps.throw(wrong := ScriptError(f"it yielded {event!r}; {mend}"))
                    raise wrong
            except StopIteration as end:
                self.processes.pop(steps, None)
                self.ended.add((name, steps.__name__))
                return end.value
            except Exception as error:
                self.processes.pop(steps, None)
                self.failure = (name, error, self.time)
                raise
            try:
                resume, value = send, (yield event)
            except Exception as error:
                resume, value = steps.throw, error
        return None

    def advance(self, until: int, check: Callable[[int], None]) -> None:
        """Process every event before true time `until`. Now and then `check` is given their number so far."""
        self._until = self.horizon = until
        try:
            for done in count(_STRETCH, _STRETCH):
                if self._stretch(until):
                    return
                check(done)
        except LimitError as error:
            raise LimitError(*error.args) from None
        except Exception as error:
            name, cause = self.failure[:2] if self.failure and self.failure[2] == self.time else (self.running, error)
            what = str(cause) if isinstance(cause, InputError) else f"{type(cause).__name__}: {cause}"
            raise ScriptError(f"node {name} at true time {self.time / FEMTO:.12g} s: {what}{_line(cause)}") from cause

    def _stretch(self, until: int) -> bool:
        """Whether the run has ended."""
        queue = self.queue
        for _ in range(_STRETCH):
            if not queue and until in (NEVER, self.time):
                return True
            time = queue[0][0] if queue else until
            if time != self.time:
                if time >= self.horizon:
                    if self.horizon == until:
                        return True
                    self._pause()
                    continue
                if type(time) is not int:
                    raise ScriptError("SimPy's own time-outs count whole femtoseconds; use node.sleep")
                self.time, self.spins = time, 0
            else:
                self.spins += 1
                if self.spins > self.patience:
                    raise self.stalled()
            _, _, _, action, value = heappop(queue)
            action(value)
        return False

    def _pause(self) -> None:
        self.time, self.spins, self.horizon = self.horizon, 0, self._until
        self._look(self.time)


_blank = object.__new__
_SIM = Path(__file__).parents[1]


def _line(error: BaseException) -> str:
    """The deepest line of a script that an error passed through, in brackets. Libraries' lines say little."""
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    frames = [(Path(frame.f_code.co_filename), line) for frame, line in traceback.walk_tb(error.__traceback__)]
    scripts = [
        (file, line)
        for file, line in frames
        if "simpy" not in file.parts and (not file.is_relative_to(_SIM) or file.is_relative_to(_SIM / "protocols"))
    ]
    own = [
        (file, line) for file, line in scripts if file == scripts[0][0] or not any(map(file.is_relative_to, libraries))
    ]
    return f" (at {own[-1][0].name}:{own[-1][1]})" if own else ""


def fire(event: Event, value: Any) -> None:
    """Succeed an event and resume what waits for it at once, from within the event being processed."""
    callbacks = event.callbacks
    event._ok, event._value = True, value
    event.callbacks = None  # type: ignore[assignment]
    for callback in callbacks:
        callback(event)


def _process(event: Event) -> None:
    """What SimPy's own `step` does with an event that is due."""
    callbacks = event.callbacks
    event.callbacks = None  # type: ignore[assignment]
    for callback in callbacks:
        callback(event)
    if not event._ok and not event.defused:
        raise event._value
