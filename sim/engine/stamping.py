"""The receive stamps that scripts react to. Those of one frame are worked out together, as it leaves."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sim.clocks.oscillator import Oscillator
from sim.engine.frames import Transmission
from sim.engine.mailbox import Mailbox
from sim.time import large_part
from sim.world.stations import Station
from sim.world.world import World

# With fewer clocks that wander, calling the compiled loop costs more than it saves.
_FEWEST_COMPILED = 3


# A reception that a script gets: the femtoseconds after the frame has left at which it is due, its slot, how much later
# it is stamped if it is a copy, the receiver's clock and mailbox, and whether it is addressed to another node.
# Python unpacks a plain tuple much faster than a named one.
Stop = tuple[int, int, int, Oscillator, Mailbox, bool]


class Route:
    """A frame's `stops` in order. It serves every frame of that audience with the same `passages`.

    It `is_plain` if there are stops, and every receiver is prompt.
    """

    def __init__(self, sent: Transmission, stops: list[Stop]) -> None:
        members, passages = sent.audience.members, sent.passages
        self.stops, self.passages, self._stream = stops, passages, sent.audience.stream
        # Each stop's receiver, and the femtoseconds from the transmit stamp to its own.
        self._ends = [(members[stop[1]], passages[stop[1]][1]) for stop in stops]
        self.is_plain = bool(stops) and all(own.is_prompt for own, _ in self._ends)

    def stamps(self, sent: Transmission) -> list[int]:
        """Each stop's stamp, were its clock never stepped or steered."""
        time, seconds, stream = sent.time, sent.seconds, self._stream
        return [
            stream.stamp(own, sent.count, time, own.clock.arrival(time, seconds, lag, 0)) for own, lag in self._ends
        ]


class _StraightRoute(Route):
    """To clocks that have only a skew and an offset."""

    def __init__(self, sent: Transmission, stops: list[Stop]) -> None:
        super().__init__(sent, stops)
        column = self._stream.column
        self._lines = [(lag + own.clock.base, own.clock.rate, lag * 1e-15, column(own)) for own, lag in self._ends]

    def stamps(self, sent: Transmission) -> list[int]:
        time, seconds, noise, stamps = sent.time, sent.seconds, self._stream.noise(sent.count), []
        # Python 3.11 runs this faster than a comprehension.
        for lead, rate, lag, column in self._lines:
            stamps.append(time + (lead + (rate * (seconds + lag) * 1e15).__round__() + noise[column]))
        return stamps


class _CompiledRoute(Route):
    """To clocks that wander. The recorder is left their wander, so that it need not work that out again."""

    def __init__(self, sent: Transmission, stops: list[Stop], compiled: Callable[..., bool]) -> None:
        super().__init__(sent, stops)
        self._compiled, self._slots = compiled, np.array([stop[1] for stop in stops])
        self._rows = np.zeros((len(stops), 3), np.int64)
        self._rows[:, 0], self._rows[:, 1] = zip(*[(own.index, lag) for own, lag in self._ends], strict=True)
        self._stamps = self._rows[:, 2]
        self._bases = [large_part(own.clock.base) for own, _ in self._ends]
        self._has_bases = any(self._bases)
        self._salt = int.from_bytes(self._stream.salt.to_bytes(8), signed=True)

    def stamps(self, sent: Transmission) -> list[int]:
        wander, whole = np.empty(len(self._slots)), large_part(sent.time)
        if not self._compiled(self._rows, sent.seconds, sent.time - whole, self._salt, sent.count, wander):
            return super().stamps(sent)
        sent.wander = self._slots, wander
        stamps: list[int] = self._stamps.tolist()
        if whole or self._has_bases:
            return [whole + base + stamp for base, stamp in zip(self._bases, stamps, strict=False)]
        return stamps


class Router:
    """Chooses the quickest way to a frame's stamps. All give the same."""

    def __init__(self, world: World) -> None:
        self._stations: list[Station] = world.stations
        self._are_straight = not any(own.clock.effects or own.clock.tick_rate for own in world.stations)

    def route(self, sent: Transmission, stops: list[Stop]) -> Route:
        if self._are_straight:
            return _StraightRoute(sent, stops)
        clocks = [stop[3] for stop in stops]
        wander = len(clocks) >= _FEWEST_COMPILED and any(own.noise for own in clocks)
        if wander and not any(own.needs_arrays for own in clocks):
            return _CompiledRoute(sent, stops, self._compiled)
        return Route(sent, stops)

    @cached_property
    def _compiled(self) -> Callable[..., bool]:
        from sim.clocks.stamps import stamper

        return stamper([own.clock for own in self._stations], [own.key for own in self._stations])
