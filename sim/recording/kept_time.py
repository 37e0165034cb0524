"""The time that each node keeps, worked out from its clock and its reports when somebody asks."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sim.scripting.journal import Belief, Journal
from sim.time import Line
from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO
from sim.world.stations import Station
from sim.world.world import World


class Readings(NamedTuple):
    """Whole seconds and the femtoseconds beyond them. Both are floats, which hold them exactly; NaN is no reading."""

    whole: Array
    part: Array

    @classmethod
    def of(cls, femtoseconds: Array, known: Array) -> "Readings":
        return cls(
            *(np.where(known, own.astype(float), np.nan) for own in (femtoseconds // FEMTO, femtoseconds % FEMTO))
        )

    def less(self, other: "Readings") -> Array:
        """In seconds."""
        return np.asarray(((self.whole - other.whole) * FEMTO + (self.part - other.part)) / FEMTO)


class KeptTime:
    """The `grid` has the true times of the samples, in femtoseconds, and `seconds` has them in seconds."""

    def __init__(self, journal: Journal, world: World, end: int) -> None:
        self._beliefs, self._world, self._has_fixed_root = journal.beliefs, world, journal.has_fixed_root
        self.reference = world.named[world.roster.reference]
        self.grid = journal.grid(end)
        self.seconds = np.array([time / FEMTO for time in self.grid])

    @cached_property
    def keepers(self) -> list[Station]:
        """The nodes that keep time at some point. If any does, so does the reference."""
        beliefs = self._beliefs
        return [own for own in self._world.stations if own in beliefs or (beliefs and own is self.reference)]

    def is_on(self, station: Station) -> Array:
        grid, is_on = self.grid, np.zeros(len(self.grid), bool)
        is_on[bisect_left(grid, station.joins) : bisect_left(grid, station.fails)] = True
        for outage in station.outages:
            is_on[bisect_left(grid, outage.start) : bisect_left(grid, outage.end)] = False
        return is_on

    def of(self, station: Station) -> Readings:
        """What a node takes the time to be at each sample. A reference that reports none has its clock's."""
        times, known = self._believed(station, self.grid)
        return Readings.of(times, known & self.is_on(station))

    def scale(self, moments: Sequence[int]) -> tuple[Array, Array]:
        """The femtoseconds that time errors count from at true times in order, and whether there are any.

        They are the reference's clock. With no fixed root, they are any other time that it keeps, while it is on.
        """
        reference = self.reference
        if self._has_fixed_root or not self._reference_keeps_other_time:
            return np.array(reference.clock.readings(moments), dtype=object), np.ones(len(moments), bool)
        times, known = self._believed(reference, moments)
        return times, known & np.array([reference.is_on(moment, moment) for moment in moments], bool)

    @cached_property
    def _reference_keeps_other_time(self) -> bool:
        return self.reference in self._beliefs and _departs_from_clock(self._beliefs[self.reference])

    @property
    def warnings(self) -> list[str]:
        if not (self._has_fixed_root and self._reference_keeps_other_time):
            return []
        return [
            f"time errors count from the clock of {self.reference.name}, which itself reports another time; if the "
            "protocol has no fixed root, add root=None to its reports, or see run.agreement"
        ]

    @cached_property
    def errors(self) -> dict[Station, Array]:
        others = [own for own in self.keepers if own is not self.reference]
        scale = Readings.of(*self.scale(self.grid if others else ()))
        return {station: self.of(station).less(scale) for station in others}

    def _believed(self, station: Station, moments: Sequence[int]) -> tuple[Array, Array]:
        """As Python's integers, and whether the node has a time at all."""
        times = np.array(station.clock.readings(moments), dtype=object)
        if (belief := self._beliefs.get(station)) is None:
            return times, np.ones(len(times), bool)
        known = np.zeros(len(times), bool)
        starts = [bisect_left(moments, time) for time in belief.since]
        for first, stop, held in zip(starts, [*starts[1:], len(times)], belief.corrections, strict=True):
            if first == stop:
                continue
            if held is None:
                for place in range(first, stop):
                    if (correction := belief.sampled.get(moments[place])) is not None:
                        times[place], known[place] = times[place] + correction, True
                continue
            times[first:stop] = _along(held, times[first:stop]) if isinstance(held, Line) else times[first:stop] + held
            known[first:stop] = True
        return times, known


def _along(line: Line, readings: Array) -> list[int]:
    own, other, excess = line.own.femtoseconds, line.other.femtoseconds, float(line.rate) - 1
    return [other + (elapsed := reading - own) + round(elapsed * excess) for reading in readings.tolist()]


def _departs_from_clock(belief: Belief) -> bool:
    held = (own.rate != 1 or own.own != own.other if isinstance(own, Line) else own for own in belief.corrections)
    return any(held) or any(belief.sampled.values())
