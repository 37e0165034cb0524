"""The filter behind a live tracker: messages go in by their nodes' names, and fixes come out."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.tracking.course import empty_fixes, with_fixes
from estimators.tracking.filter import Filter
from estimators.tracking.fixes import OFFSET, SKEW, Fix, in_si_units
from estimators.tracking.kernel.records import ABSENT, STAMP
from estimators.tracking.roster import Roster, blank
from estimators.tracking.sorter import Sorter
from sim.log.base.arrays import Array
from sim.log.base.decimals import exact
from sim.log.counters.live import Reading

# Too much wander does a filter little harm, and too little loses the track. A radio that is warming up has several
# times its typical deviation, so a tracker that cannot fit the wander allows for this many.
_WARMING_UP = 4.0


def _wander(assumed: Assumptions) -> Diffusion | None:
    wander = assumed.wander_without_log()
    if wander is None or not assumed.fits_wander:
        return wander
    return Diffusion(wander.phase, _WARMING_UP**2 * wander.rate, _WARMING_UP * wander.ageing)


class Stream:
    def __init__(self, assumed: Assumptions, lag: float) -> None:
        self._roster = Roster(assumed, _wander(assumed))
        self._filter = Filter(self._roster, assumed.noise.adapts)
        self._sorter = Sorter(self._filter, lag)

    def warnings(self) -> list[str]:
        return self._filter.warnings() + self._sorter.warnings()

    def add(self, sender: str, stamps: Mapping[str, Reading], host_time: float | None) -> list[Fix]:
        """There are `stamps` for each receiver, and perhaps for the sender."""
        if len(stamps) < 2:
            return []
        roster, names = self._roster, [sender, *(name for name in stamps if name != sender)]
        radios, nodes = ([number(name) for name in names] for number in (roster.node, roster.place))
        pairs = [ABSENT, *(roster.pair(nodes[0], node) for node in nodes[1:])]
        message = blank(STAMP, len(nodes), node=nodes, radio=radios, pair=pairs, rows=len(nodes))
        message[["whole", "part", "spell"]] = [tuple(stamps.get(name, (0, math.nan, ABSENT))) for name in names]
        if roster.assumed.knows_delays:
            message["known_delay"] = [roster.assumed.known_delay(sender, name) for name in names]
        message["host_time"] = math.nan if host_time is None else host_time
        return self._taken(self._sorter.add(with_fixes(message, roster)))

    def flush(self) -> list[Fix]:
        return self._taken(self._sorter.release())

    def _taken(self, messages: Iterable[Array]) -> list[Fix]:
        return [fix for message in messages for fix in self._fixes(message)]

    def _fixes(self, message: Array) -> list[Fix]:
        """There are none until the reference has been heard, since they would have no time."""
        tracker, roster, fixes = self._filter, self._roster, empty_fixes(message)
        tracker.run(message, fixes)
        if tracker.epoch is None or not fixes["taken"].any():
            return []
        numbers = message["node"][message["fix"] != ABSENT][fixes["taken"]]
        clocks = tracker.state.nodes[tracker.state.nodes["keeper"][numbers]]
        apart = clocks["keeper"] != roster.reference
        wholes, lead = (
            (clocks["origin"] - tracker.epoch.origin) * apart,
            (clocks["fraction"] - tracker.epoch.fraction) * apart,
        )
        lead[~clocks["started"] | clocks["brief"]] = np.nan
        states = in_si_units(fixes[fixes["taken"]], lead, roster.space, roster.assumed.speed)
        time, host_time = tracker.reported(float(message["time"][0])), float(message["host_time"][0])
        when = time, None if math.isnan(host_time) else host_time
        found = []
        for number, whole, mean, covariance in zip(numbers.tolist(), wholes.tolist(), *states, strict=True):
            position, velocity = mean[:OFFSET].reshape(2, -1)
            clock = whole + mean[OFFSET], mean[SKEW]
            offset = None if math.isnan(mean[OFFSET]) else exact(whole, mean[OFFSET])
            found.append(Fix(roster.names[number], *when, position, velocity, *clock, covariance, offset))
        return found
