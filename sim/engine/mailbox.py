"""A node's received messages: buffered, or handed to the processes and handlers that wait for them."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from types import GeneratorType
from typing import Any

import simpy

from sim.engine.events import Engine, Steps, fire
from sim.time import Instant

# Unread messages of each kind that a node holds; older ones stay in the log only.
CAPACITY = 256


class _Carried:
    """What a message knows of its frame, which is no part of its value."""

    __slots__ = ("_frame", "_slot")

    def _come_from(self, frame: Any, slot: int) -> None:
        # The `Transmission`; a copy has only the rate offset in its place.
        self._frame, self._slot = frame, slot


@dataclass(slots=True)
class Message(_Carried):
    """A reception as firmware sees it.

    Attributes:
        kind: Its type.
        sender: The sender's name.
        to: The addressee, or None for a broadcast.
        stamp: The time of arrival, on the receiver's clock.
        payload: What was sent with it.
        id: The log's `message`.
        rssi: Its strength (dBm), if the run has a `Radio`.
    """

    kind: str
    sender: str
    to: str | None
    stamp: Instant
    payload: Any
    id: int
    rssi: float | None = None

    @property
    def rate_offset(self) -> float | None:
        """The sender's rate over the receiver's, less 1, as measured from the carrier: with Doppler and noise."""
        frame = getattr(self, "_frame", None)
        return frame if frame is None or isinstance(frame, float) else float(frame.rate_offset(self._slot))

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        return None, {field.name: getattr(self, field.name) for field in fields(self)} | {"_frame": self.rate_offset}


def departure_of(message: Message) -> float | None:
    """The true time at which its frame left, in seconds."""
    return getattr(getattr(message, "_frame", None), "seconds", None)


class Wait(simpy.Event):
    """A receive in progress."""

    kind: str | None
    sender: str | None = None
    where: Callable[[Message], object] | None = None
    overheard = False
    # The true time at which a message came for it.
    ended_at: int | None = None

    def accepts(self, message: Message, overheard: bool) -> bool:
        return (
            (self.kind is None or self.kind == message.kind)
            and (self.overheard or not overheard)
            and (self.sender is None or self.sender == message.sender)
            and (self.where is None or bool(self.where(message)))
        )


class _Dormant(list[Any]):
    """The callbacks of a receive that nobody is waiting for. Waiting for it again wakes it."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake

    def append(self, callback: Any) -> None:
        super().append(callback)
        if len(self) == 1:
            self._wake()


class Mailbox:
    def __init__(self, engine: Engine, name: str) -> None:
        self._engine, self.name = engine, name
        self.subscriptions: set[tuple[str | None, bool]] = set()
        # Each one's kind, whether it takes overheard messages, and whether it leaves a message unread.
        self.handlers: list[tuple[str | None, bool, bool, Callable[[Message], object]]] = []
        # By kind, a handler that alone takes such messages, unless they are overheard or a process waits.
        self.sole_handlers: dict[str, Callable[[Message], object]] = {}
        self.collision_handlers: list[Callable[[], object]] = []
        self.start_process: Callable[[Steps], object]
        self.waits: list[Wait] = []
        self.unread: dict[tuple[str, bool], deque[tuple[int, Message]]] = {}
        # The true times at which it last forgot all, and until which its scripts stand still.
        self.emptied_at = self.paused_until = 0

    def empty(self) -> None:
        """Forget all, as at a restart."""
        self.handlers, self.waits, self.unread, self.emptied_at = [], [], {}, self._engine.time
        self.sole_handlers, self.collision_handlers, self.paused_until = {}, [], 0

    def add_handler(self, kind: str | None, overheard: bool, keeps: bool, handler: Callable[[Message], object]) -> None:
        self.handlers.append((kind, overheard, keeps, handler))
        counts = Counter(own for own, *_ in self.handlers)
        alone = ((own, call) for own, _, keeps, call in self.handlers if counts[own] == 1 and not keeps)
        self.sole_handlers = {own: call for own, call in alone if own is not None and None not in counts}

    def wants(self, kind: str, to: str | None) -> bool:
        asked = self.subscriptions
        if (to is None or to == self.name) and ((kind, False) in asked or (None, False) in asked):
            return True
        return (kind, True) in asked or (None, True) in asked

    def deliver(self, message: Message, overheard: bool) -> None:
        """Give a message to every handler of its kind and to the first process that waits for it."""
        self._engine.running = self.name
        handled, waits = False, self.waits
        for kind, takes_overheard, keeps, handler in self.handlers:
            if (kind == message.kind or kind is None) and (takes_overheard or not overheard):
                handled = handled or not keeps
                if type(result := handler(message)) is GeneratorType:
                    self.start_process(result)
        if waits:
            # Mostly the first wait is for this kind, with no other condition.
            wait = waits[0]
            if wait.kind in (message.kind, None) and wait.callbacks and not (overheard or wait.sender or wait.where):
                del waits[0]
                wait.ended_at = self._engine.time
                return fire(wait, message)
            for wait in waits[:]:
                if not wait.callbacks:
                    # It lost a race with another event, and must not swallow this message.
                    waits.remove(wait)
                    wait.callbacks = _Dormant(partial(self._wake, wait))
                elif wait.accepts(message, overheard):
                    waits.remove(wait)
                    wait.ended_at = self._engine.time
                    return fire(wait, message)
        if not handled:
            self.keep(message, self._engine.time)

    def keep(self, message: Message, arrival: int) -> None:
        key = (message.kind, message.to not in (None, self.name))
        if key not in self.unread:
            self.unread[key] = deque(maxlen=CAPACITY)
        self.unread[key].append((arrival, message))

    def start(self, wait: Wait) -> bool:
        """Satisfy a receive from the buffer and return True, or else queue it."""
        oldest = None
        for (kind, overheard), queue in self.unread.items():
            if queue and wait.kind in (None, kind):
                found = next((entry for entry in queue if wait.accepts(entry[1], overheard)), None)
                if found and (oldest is None or found[0] < oldest[0][0]):
                    oldest = (found, queue)
        if oldest is None:
            self.waits.append(wait)
            return False
        entry, queue = oldest
        queue.remove(entry)
        wait.succeed(entry[1])
        return True

    def _wake(self, wait: Wait) -> None:
        if not wait.triggered:
            wait.callbacks = list(wait.callbacks)
            self.start(wait)

    def give_up(self, wait: Wait) -> None:
        if not wait.triggered:
            if wait in self.waits:
                self.waits.remove(wait)
            fire(wait, None)
