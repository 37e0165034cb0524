"""What scripts read from their nodes' sensors, and the other readings that they add to the log."""

import math
import numbers
from typing import NamedTuple

from sim.utilities.errors import InputError, choices
from sim.world.sensors import Instruments, Sensors
from sim.world.stations import Station
from sim.world.world import World


class Row(NamedTuple):
    """Of the log. A run's host keeps true time."""

    host_time: float
    kind: str
    node: str
    peer: str | None
    value: float
    sigma: float | None = None
    other: str | None = None


class Logbook:
    """It `is_closed` once a streamed log has begun with no columns for readings."""

    def __init__(self, world: World) -> None:
        self._world, self._instruments = world, dict[Station, Instruments]()
        self.rows: list[Row] = []
        self.is_closed = False

    def new_instruments(self, station: Station, reader: str) -> Instruments:
        return Instruments(
            station.settings.sensors or Sensors(), station.position, self._world.seed, station.name, reader
        )

    def instruments(self, station: Station) -> Instruments:
        if station not in self._instruments:
            self._instruments[station] = self.new_instruments(station, "script")
        return self._instruments[station]

    def add(self, row: Row) -> None:
        if self.is_closed:
            raise InputError("the streamed log has begun with no columns for readings; give a node sensors={}")
        if not (isinstance(row.kind, str) and row.kind.strip()):
            raise InputError(f"a reading's kind is a word such as 'range', not {row.kind!r}")
        for number in (row.value, *[row.sigma] * (row.sigma is not None)):
            if not (isinstance(number, numbers.Real) and math.isfinite(number)):
                raise InputError(f"a reading's value and sigma must be finite numbers, not {number!r}")
        for name in (name for name in (row.peer, row.other) if name is not None and name not in self._world.named):
            raise InputError(f"the reading names {name!r}, which is not a node; {choices(name, self._world.named)}")
        self.rows.append(row)
