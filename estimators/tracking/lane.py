"""One filter of a live tracker: messages go in by their nodes' names, and fixes come out."""

import copy
import math
from collections.abc import Iterable, Mapping

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.tracking.course import with_fixes
from estimators.tracking.filter import Filter
from estimators.tracking.fixes import Fix
from estimators.tracking.kernel.records import ABSENT, FIX, STAMP
from estimators.tracking.kernel.units import to_si_units
from estimators.tracking.roster import Roster
from estimators.tracking.sorter import Sorter
from estimators.tracking.state import ClockStart
from estimators.tracking.tables import blank
from sim.log.counters.live import Reading
from sim.utilities.arrays import Array
from sim.utilities.decimals import exact

_UNSTAMPED = Reading(0, math.nan, ABSENT)
# The rows of the latest so many kinds of message are kept ready.
_MOST_FORMS = 32
# Too much wander does a filter little harm, and too little loses the track. A radio that is warming up has several
# times its typical standard deviation, so a tracker that cannot fit the wander allows for this many.
_WARMING_UP = 4.0


def _wander(assumed: Assumptions) -> Diffusion | None:
    wander = assumed.wander_without_log()
    if wander is None or not assumed.fits_wander:
        return wander
    return Diffusion(wander.phase, _WARMING_UP**2 * wander.rate, _WARMING_UP * wander.ageing)


class Lane:
    """`tags` are those whose messages it is given."""

    def __init__(self, assumed: Assumptions, lag: float) -> None:
        self._roster = Roster(assumed, _wander(assumed))
        self.filter = Filter(self._roster, assumed.noise.adapts)
        self.sorter = Sorter(self.filter, lag)
        self.tags: set[str] = set()
        self._forms: dict[tuple[str, ...], bytes] = {}

    def copy(self) -> "Lane":
        return copy.deepcopy(self, {id(self._roster.assumed): self._roster.assumed})

    def add(self, sender: str, stamps: Mapping[str, Reading], host_time: float | None) -> list[Fix]:
        """There are `stamps` for each receiver, and perhaps for the sender."""
        if len(stamps) < 2:
            return []
        names = (sender, *[name for name in stamps if name != sender])
        message = np.frombuffer(bytearray(self._forms.get(names) or self._form(names)), STAMP)
        readings = [stamps.get(name, _UNSTAMPED) for name in names]
        message["whole"], message["part"], message["counter_epoch"] = zip(*readings, strict=True)
        message["host_time"] = math.nan if host_time is None else host_time
        return self._taken(self.sorter.add(message))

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
            places = zip(message["node"].tolist(), message["fix"].tolist(), strict=True)
            numbers = [number for number, fix in places if fix != ABSENT]
            fixes = np.zeros(len(numbers), FIX)
            self.filter.run(message, fixes)
            # There are none until the reference has been heard, since they would have no time.
            if numbers and self.filter.epoch:
                found += self._reported(message, numbers, fixes, self.filter.epoch)
        return found

    def _reported(self, message: Array, numbers: list[int], fixes: Array, epoch: ClockStart) -> list[Fix]:
        roster, space, sent = self._roster, self._roster.space, message[0]
        wholes, leads = zip(*[self._lead(number, epoch) for number in numbers], strict=True)
        to_si_units(fixes, np.array(leads), space, roster.assumed.speed)
        time, host_time = self.filter.reported(float(sent["time"])), float(sent["host_time"])
        when, size, found = (time, None if math.isnan(host_time) else host_time), 2 * space + 2, []
        for row, number in enumerate(numbers):
            if (fix := fixes[row])["taken"]:
                mean, covariance = fix["mean"], fix["covariance"][:size, :size]
                rest, skew = mean[size - 2 : size].tolist()
                offset = None if math.isnan(rest) else exact(wholes[row], rest)
                moving = mean[:space], mean[space : 2 * space]
                found.append(Fix(roster.names[number], *when, *moving, wholes[row] + rest, skew, covariance, offset))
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
