"""Timers that a node's own clock steps do not move, as a daemon has them on its monotonic clock."""

from collections.abc import Callable

from sim.scripting.node import Node
from sim.scripting.timekeeping import Timer
from sim.time import Instant


class Timers:
    """Each has a name, and setting it again replaces it."""

    def __init__(self, node: Node) -> None:
        self._node, self._is_stopped = node, False
        self._pending: dict[object, tuple[Instant, Callable[[], object], Timer]] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._pending

    def set(self, name: object, seconds: float, action: Callable[[], object]) -> None:
        self._set_at(name, self._node.now + seconds, action)

    def repeat(self, name: object, period: float, action: Callable[[], object]) -> None:
        def ring() -> None:
            self.set(name, period, ring)
            action()

        self.set(name, period, ring)

    def cancel(self, name: object) -> None:
        if name in self._pending:
            self._pending.pop(name)[2].cancel()

    def stop(self) -> None:
        """None rings from now on, so that a run with no duration ends."""
        for name in list(self._pending):
            self.cancel(name)
        self._is_stopped = True

    def step_clock(self, seconds: float) -> None:
        self._node.step_clock(seconds)
        for name, (due, action, _) in list(self._pending.items()):
            self._set_at(name, due + seconds, action)

    def _set_at(self, name: object, due: Instant, action: Callable[[], object]) -> None:
        def ring() -> None:
            del self._pending[name]
            action()

        self.cancel(name)
        if not self._is_stopped:
            self._pending[name] = (due, action, self._node.call_at(due, ring))
