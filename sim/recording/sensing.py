"""The readings of a run: those that scripts take and record, and those that sensors log by themselves."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sim.log.readings import AZIMUTH, DIFFERENCE, FORWARD, HEIGHT, RANGE, TURN
from sim.recording.blocks import Block
from sim.scripting.logbook import Logbook, Row
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import MAX_STAMPS, check_limit
from sim.world.sensors import Instruments
from sim.world.stations import Station
from sim.world.world import World

# A host logs to the microsecond.
_DIGITS = 6
_TYPES = {
    "host_time": float,
    "value": float,
    "sigma": float,
    **dict.fromkeys(("kind", "node", "peer", "other"), "string"),
}


def reading_table(rows: Sequence[Row]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=Row._fields).astype(_TYPES)
    return table.assign(host_time=table["host_time"].round(_DIGITS)).sort_values("host_time", kind="stable")


class Sensing:
    """Sensors that need no script cost no events. They are read once the run is over."""

    def __init__(self, world: World, logbook: Logbook) -> None:
        self._world, self._logbook = world, logbook
        self._carriers = {station: sensors for station in world.stations if (sensors := station.settings.sensors)}
        self._arrays = [station.index for station, sensors in self._carriers.items() if sensors.azimuth.every_frame]
        self._of_frames: list[Row] = []
        self._instruments: dict[Station, Instruments] = {}

    def _of(self, station: Station) -> Instruments:
        if station not in self._instruments:
            self._instruments[station] = self._logbook.new_instruments(station, "by itself")
        return self._instruments[station]

    def add(self, block: Block) -> None:
        """The azimuths of the frames that were received."""
        if not self._arrays:
            return
        (rows, message), stations = block.heard, self._world.stations
        chosen = np.isin(block.node[rows], self._arrays)
        for row, sent in zip(rows[chosen].tolist(), message[chosen].tolist(), strict=True):
            sender, receiver = stations[block.node[block.starts[sent]]], stations[block.node[row]]
            left = float(block.seconds[sent])
            angle = self._of(receiver).azimuth(left + block.delay[row] / FEMTO, sender.position(left))
            self._of_frames.append(Row(left, AZIMUTH, sender.name, receiver.name, angle))

    def rows(self, end: float) -> list[Row]:
        """Up to this true time. It is called once."""
        periodic = (row for station in self._carriers for row in self._periodic(station, end))
        return [*self._logbook.rows, *self._of_frames, *periodic]

    def _times(self, station: Station, period: float | None, end: float) -> Iterator[float]:
        count = math.floor(end / period + 1e-9) + 1 if period else 0
        check_limit(count, MAX_STAMPS, "readings of a sensor", "lengthen its period")
        times = (step * (period or 0.0) for step in range(count))
        return (time for time in times if station.is_on(round(time * FEMTO), round(time * FEMTO)))

    def _periodic(self, station: Station, end: float) -> Iterator[Row]:
        instruments, name = self._of(station), station.name
        sensors = instruments.sensors
        for time in self._times(station, sensors.height.period, end):
            yield Row(time, HEIGHT, name, None, instruments.height(time))
        for time in self._times(station, sensors.odometer.period, end):
            forward, turn = instruments.odometry(time)
            yield from (Row(time, FORWARD, name, None, forward), Row(time, TURN, name, None, turn))
        for time in self._times(station, sensors.ranger.period, end):
            peers = [hop.receiver for hop in station.hops.values() if hop.spans(time)]
            peers = [peer for peer in peers if peer.is_on(round(time * FEMTO), round(time * FEMTO))]
            if sensors.ranger.differences:
                peers = [peer for peer in peers if peer.settings.role == "anchor"]
            ranges = {peer.name: instruments.range(time, peer.name, peer.position(time)) for peer in peers}
            if not sensors.ranger.differences:
                yield from (Row(time, RANGE, name, peer, value) for peer, value in ranges.items())
                continue
            for peer in peers[1:]:
                first = peers[0].name
                yield Row(time, DIFFERENCE, name, peer.name, ranges[peer.name] - ranges[first], other=first)


def stated_noise(world: World) -> dict[str, dict[str, float]]:
    """A site's `[readings]`. Where nodes differ in a noise, or it grows with distance, it is left to be learnt."""
    found: dict[str, dict[str, set[float]]] = {}

    def state(kind: str, **sigmas: float) -> None:
        for key, sigma in sigmas.items():
            found.setdefault(kind, {}).setdefault(key, set()).add(sigma)

    for sensors in filter(None, (station.settings.sensors for station in world.stations)):
        stated, odometer, ranger = sensors.model_fields_set, sensors.odometer, sensors.ranger
        each: dict[str, Any] = {HEIGHT: sensors.height, AZIMUTH: sensors.azimuth}
        for kind in each.keys() & stated:
            state(kind, sigma=each[kind].sigma, bias_sigma=math.hypot(each[kind].bias, each[kind].bias_sigma))
        if "odometer" in stated:
            state(FORWARD, sigma=odometer.sigma, scale_sigma=math.hypot(odometer.scale, odometer.scale_sigma))
            state(TURN, sigma=odometer.turn_sigma, bias_sigma=math.hypot(odometer.gyro_bias, odometer.gyro_bias_sigma))
        if "ranger" in stated:
            both = math.sqrt(1 + ranger.differences)
            sigmas = {"sigma": both * ranger.sigma * (not ranger.growth), "bias_sigma": both * ranger.bias_sigma}
            state(DIFFERENCE if ranger.differences else RANGE, **sigmas)
    state("rate_offset", sigma=world.channel.rate_sigma or 0.0)
    agreed = {kind: {key: min(s) for key, s in keys.items() if len(s) == 1 and min(s)} for kind, keys in found.items()}
    return {kind: keys for kind, keys in sorted(agreed.items()) if keys}
