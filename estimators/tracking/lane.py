"""One filter of a live tracker: messages go in by their nodes' names, and fixes come out."""

import copy
import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.sensors import wrapped
from estimators.tracking.course import message_starts, with_fixes
from estimators.tracking.filter import Filter
from estimators.tracking.fixes import Fix
from estimators.tracking.kernel.records import ABSENT, FIX, STAMP
from estimators.tracking.kernel.units import to_si_units
from estimators.tracking.readings.rows import ReadingRows, carrier_rows
from estimators.tracking.roster import Roster
from estimators.tracking.sorter import Sorter
from estimators.tracking.state import ClockStart
from estimators.tracking.tables import appended, blank
from sim.log.counters.live import Reading
from sim.utilities.arrays import Array
from sim.utilities.decimals import exact

_UNSTAMPED = Reading(0, math.nan, ABSENT)
# The rows of the latest so many kinds of message are kept ready.
_MOST_FORMS = 32


def _wander(assumed: Assumptions) -> Diffusion | None:
    wander = assumed.wander_without_log()
    if wander is None or not assumed.fits_wander:
        return wander
    margin = assumed.tuning.wander_margin
    return Diffusion(wander.phase, margin**2 * wander.rate, margin * wander.ageing)


class Lane:
    """`tags` are those whose messages it is given."""

    def __init__(self, assumed: Assumptions, lag: float) -> None:
        self._roster = Roster(assumed, _wander(assumed))
        self.filter = Filter(self._roster, assumed.noise.adapts)
        self.sorter = Sorter(self.filter, lag)
        self.readings = ReadingRows(self._roster)
        self.beyond_paths: dict[str, None] = {}
        self.tags: set[str] = set()
        self._forms: dict[tuple[str, ...], bytes] = {}

    def copy(self) -> "Lane":
        return copy.deepcopy(self, {id(fixed): fixed for fixed in (self._roster.assumed, self._roster.equations)})

    def add(
        self, sender: str, stamps: Mapping[str, Reading], host_time: float | None, rates: Mapping[str, float]
    ) -> list[Fix]:
        """There are `stamps` for each receiver, and perhaps for the sender."""
        if len(stamps) < 2:
            return []
        names = (sender, *[name for name in stamps if name != sender])
        message = np.frombuffer(bytearray(self._forms.get(names) or self._form(names)), STAMP)
        readings = [stamps.get(name, _UNSTAMPED) for name in names]
        message["whole"], message["part"], message["counter_epoch"] = zip(*readings, strict=True)
        message["host_time"] = message["logged"] = math.nan if host_time is None else host_time
        if rates and np.isfinite(offsets := np.array([rates.get(name, math.nan) for name in names[1:]], float)).any():
            carriers = carrier_rows(self._roster, message[:1], message[1:], np.zeros(len(offsets), int), offsets)[0]
            message = with_fixes(appended(message, carriers), self._roster)
        return self._taken(self.sorter.add(message))

    def measure(self, readings: pd.DataFrame) -> list[Fix]:
        rows = self.readings(readings)
        messages = np.split(rows, message_starts(rows)[1:]) if len(rows) else []
        return [fix for message in messages for fix in self._taken(self.sorter.add(with_fixes(message, self._roster)))]

    def flush(self) -> list[Fix]:
        return self._taken(self.sorter.release())

    def _form(self, names: tuple[str, ...]) -> bytes:
        """The rows of a message from the first of these to the others, without its stamps."""
        roster = self._roster
        radios, nodes = ([number(name) for name in names] for number in (roster.node, roster.place))
        pairs = [ABSENT, *(roster.pair(nodes[0], node) for node in nodes[1:])]
        message = blank(STAMP, len(nodes), node=nodes, radio=radios, pair=pairs, rows=len(nodes))
        if roster.assumed.knows_delays:
            message["known_delay"] = [roster.assumed.known_delay(names[0], name) for name in names]
        if len(self._forms) >= _MOST_FORMS:
            del self._forms[next(iter(self._forms))]
        self._forms[names] = with_fixes(message, roster).tobytes()
        return self._forms[names]

    def _taken(self, messages: Iterable[Array]) -> list[Fix]:
        found = []
        for message in messages:
            rows = zip(message["node"].tolist(), message["fix"].tolist(), message["repeats"].tolist(), strict=True)
            unknown = [(number, repeats) for number, fix, repeats in rows if fix != ABSENT]
            numbers, fixes = [number for number, repeats in unknown if not repeats], np.zeros(len(unknown), FIX)
            self.filter.run(message, fixes)
            if self._roster.paths and not math.isnan(message["path_time"][0]):
                nodes = message["node"]
                for node in nodes[
                    ~self._roster.paths.cover(self._roster.nodes["path"][nodes], message["path_time"][0])
                ]:
                    note = f"the path of {self._roster.names[node]} does not cover some messages, which are left out"
                    self.beyond_paths[note] = None
            # There are none until the reference has been heard, since they would have no time.
            if numbers and self.filter.epoch:
                found += self._reported(message, numbers, fixes[: len(numbers)], self.filter.epoch)
        return found

    def _reported(self, message: Array, numbers: list[int], fixes: Array, epoch: ClockStart) -> list[Fix]:
        roster, space, sent, earth = self._roster, self._roster.space, message[0], self._roster.assumed.earth
        wholes, leads = zip(*[self._lead(number, epoch) for number in numbers], strict=True)
        to_si_units(fixes, np.array(leads), space, roster.assumed.speed)
        time, host_time = self.filter.reported(float(sent["time"])), float(sent["host_time"])
        when, size, found = (time, None if math.isnan(host_time) else host_time), 2 * space + 2, []
        for row, number in enumerate(numbers):
            if (fix := fixes[row])["taken"]:
                mean, covariance = fix["mean"], fix["covariance"][:size, :size]
                rest, skew = mean[size - 2 : size].tolist()
                offset = None if math.isnan(rest) else exact(wholes[row], rest)
                position = earth.geodetic(earth.lowered(mean[:space])) if earth else mean[:space]
                heading = wrapped(fix["heading"][0] + self.filter.intake.turned[number]) if fix["has_heading"] else None
                motion, clock = (position, mean[space : 2 * space]), (wholes[row] + rest, skew)
                found.append(Fix(roster.names[number], *when, *motion, *clock, covariance, offset, heading))
        return found

    def _lead(self, number: int, epoch: ClockStart) -> tuple[int, float]:
        """The origin of a node's clock less the reference's: whole seconds, and the rest or NaN."""
        nodes = self.filter.state.nodes
        clock = nodes[nodes[number]["keeper"]]
        if not clock["started"] or clock["brief"]:
            return 0, math.nan
        if clock["keeper"] == self._roster.reference:
            return 0, 0.0
        return int(clock["origin"]) - epoch.origin, float(clock["fraction"]) - epoch.fraction
