"""The receive stamps that scripts react to. Those of one frame are worked out together, as it leaves."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sim.clocks.oscillator import Oscillator
from sim.engine.frames import Transmission
from sim.engine.mailbox import Mailbox
from sim.utilities.decimals import FEMTO
from sim.world.stations import Station, World

# With fewer clocks that wander, calling the compiled loop costs more than it saves.
_FEWEST_COMPILED = 3


class Stop(NamedTuple):
    """A reception that a script gets so many femtoseconds after the frame has left: as it is `due`.

    A copy of a frame is stamped `later` than the frame.
    """

    due: int
    slot: int
    later: int
    clock: Oscillator
    mailbox: Mailbox
    overheard: bool


class Route:
    """A frame's `stops` in order. It serves every frame that fares alike."""

    def __init__(self, sent: Transmission, stops: list[Stop], stamper: "Stamper") -> None:
        self.stops, self._stamper = stops, stamper
        self._receivers = [sent.audience.members[stop[1]] for stop in stops]
        self._lags = [sent.passages[stop[1]][1] for stop in stops]
        self._stream = sent.audience.stream
        clocks = [stop[3] for stop in stops]
        self.has_latency = any(own.latency for own in self._receivers)
        if (
            len(stops) >= _FEWEST_COMPILED
            and any(own.noise for own in clocks)
            and not any(own.needs_arrays for own in clocks)
        ):
            self.stamps = self._compiled
        elif not any(own.effects or own.tick_rate for own in clocks):
            self.stamps = self._straight
        else:
            self.stamps = self._one_by_one

    @cached_property
    def _terms(self) -> list[tuple[Oscillator, int, int]]:
        return [
            (own.clock, lag, self._stream.column(own)) for own, lag in zip(self._receivers, self._lags, strict=True)
        ]

    def _one_by_one(self, sent: Transmission) -> list[int]:
        """Each stop's stamp, were its clock never stepped or steered."""
        terms, noise = self._terms, self._stream.noise(sent.count)
        time, seconds = sent.time, sent.seconds
        return [clock.quantise(clock.arrival(time, seconds, lag, 0) + noise[column]) for clock, lag, column in terms]

    @cached_property
    def _lines(self) -> list[tuple[int, float, float, int]]:
        return [(lag + clock.base, clock.rate, lag * 1e-15, column) for clock, lag, column in self._terms]

    def _straight(self, sent: Transmission) -> list[int]:
        lines, noise = self._lines, self._stream.noise(sent.count)
        time, seconds = sent.time, sent.seconds
        return [
            time + lead + (rate * (seconds + lag) * 1e15).__round__() + noise[own] for lead, rate, lag, own in lines
        ]

    @cached_property
    def _arrays(self) -> tuple[Any, ...]:
        rows = np.zeros((len(self.stops), 3), np.int64)
        rows[:, 0], rows[:, 1] = [own.index for own in self._receivers], self._lags
        bases = [own.clock.base - own.clock.base % FEMTO for own in self._receivers]
        salt = int.from_bytes(self._stream.salt.to_bytes(8), signed=True)
        return rows, rows[:, 2], np.array([stop[1] for stop in self.stops]), bases, salt

    def _compiled(self, sent: Transmission) -> list[int]:
        (rows, stamps, slots, bases, salt), part = self._arrays, sent.time % FEMTO
        wander, whole = np.empty(len(slots)), sent.time - part
        if not self._stamper.compiled(rows, sent.seconds, part, salt, sent.count, wander):
            return self._one_by_one(sent)
        sent.wander = slots, wander
        return [whole + base + stamp for base, stamp in zip(bases, stamps.tolist(), strict=False)]


class Stamper:
    """What the routes of a run share."""

    def __init__(self, world: World) -> None:
        self._stations: list[Station] = world.stations

    @cached_property
    def compiled(self) -> Callable[..., bool]:
        from sim.clocks.stamps import stamper

        return stamper([own.clock for own in self._stations], [own.key for own in self._stations])
