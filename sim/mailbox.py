"""A node's received messages: buffered, or handed to the processes and handlers that wait for them."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import simpy

from sim.events import Engine, fire
from sim.time import Instant

# Unread messages of each kind that a node holds; older ones stay in the log only.
CAPACITY = 256


@dataclass(slots=True)
class Message:
    """A reception as firmware sees it. `stamp` is on the receiver's clock, and `id` is the log's `message`."""

    kind: str
    sender: str
    to: str | None
    stamp: Instant
    payload: Any
    id: int


class Wait(simpy.Event):
    """A receive in progress."""

    def __init__(
        self,
        engine: Engine,
        kind: str | None,
        sender: str | None,
        where: Callable[[Message], object] | None,
        overheard: bool,
    ) -> None:
        self.env, self.callbacks = engine, []
        self.kind, self.sender, self.where, self.overheard = kind, sender, where, overheard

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
        self._engine, self._name = engine, name
        self.subscriptions: set[tuple[str | None, bool]] = set()
        self.handlers: list[tuple[str | None, bool, Callable[[Message], None]]] = []
        self._waits: list[Wait] = []
        self._unread: dict[tuple[str, bool], deque[tuple[int, Message]]] = {}
        self._arrivals = 0

    def wants(self, kind: str, to: str | None) -> bool:
        own = to is None or to == self._name
        return any(wanted in (None, kind) and (own or overheard) for wanted, overheard in self.subscriptions)

    def deliver(self, message: Message) -> None:
        """Give a message to every handler of its kind and to the first process that waits for it."""
        overheard = message.to is not None and message.to != self._name
        self._engine.running = self._name
        handled = False
        for kind, takes_overheard, handler in self.handlers:
            if (kind is None or kind == message.kind) and (takes_overheard or not overheard):
                handler(message)
                handled = True
        if self._waits:
            for wait in self._waits[:]:
                if not wait.callbacks:
                    # It lost a race with another event, and must not swallow this message.
                    self._waits.remove(wait)
                    wait.callbacks = _Dormant(partial(self._wake, wait))
                elif wait.accepts(message, overheard):
                    self._waits.remove(wait)
                    fire(wait, message)
                    return
        if not handled:
            self.keep(message)

    def keep(self, message: Message) -> None:
        key = (message.kind, message.to not in (None, self._name))
        if key not in self._unread:
            self._unread[key] = deque(maxlen=CAPACITY)
        self._arrivals += 1
        self._unread[key].append((self._arrivals, message))

    def start(self, wait: Wait) -> bool:
        """Satisfy a receive from the buffer and return True, or else queue it."""
        oldest = None
        for (kind, overheard), queue in self._unread.items():
            if queue and wait.kind in (None, kind):
                found = next((entry for entry in queue if wait.accepts(entry[1], overheard)), None)
                if found and (oldest is None or found[0] < oldest[0][0]):
                    oldest = (found, queue)
        if oldest is None:
            self._waits.append(wait)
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
            if wait in self._waits:
                self._waits.remove(wait)
            fire(wait, None)
