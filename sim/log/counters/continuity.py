"""Making a log's counters run on: by counting their wraps, or else by cutting them into counter epochs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sim.log.counters.epochs import MOST_STAMPS, STEADY, Brief, cut_into_epochs
from sim.log.counters.seconds import Stamps
from sim.log.counters.unwrap import Doubt, add_wraps, keeps_pace, wraps_by_host_time, wraps_by_order
from sim.log.site import Site, stand_ins
from sim.utilities.arrays import Array, groups
from sim.utilities.errors import listing

# A counter is seen to restart if it goes back so often, and gains less than this share of the host's time.
_FEWEST_RESTARTS, _SLOWEST_PACE = 3, 0.5
_BY_EXCHANGE = "so each exchange is used by itself, in the order of host_time, and gives no offset"


class Continued(NamedTuple):
    """Each row's stamp, and its `counter_epoch` if any clocks are `brief`."""

    stamps: Stamps
    notes: list[str]
    counter_epoch: Array | None = None
    brief: Brief | None = None


def continued(stamps: Stamps, used: Array, names: Sequence[str], site: Site, steps: Callable[[], Array]) -> Continued:
    """Only the `used` rows are touched. `steps` gives the pairs of messages that follow each other in an exchange."""
    if not (site.stamps.modulus or site.restarting or stamps.host is not None):
        return Continued(stamps, [])
    rows = np.flatnonzero(used & ~np.isnan(stamps.part))
    rows = rows[np.argsort(stamps.message[rows], kind="stable")]
    keeper, restarts = stand_ins(names, site.keeper_names()), np.zeros(len(names), dtype=bool)
    restarts[keeper[np.isin(names, site.restarting)]] = True

    own, doubts, notes = _unwrapped(stamps.select(rows), restarts, site)
    if seen := [clock for clock in _seen_to_restart(own) if not restarts[clock]]:
        restarts[seen] = True
        notes.append(
            f"the counters of {listing(names[clock] for clock in seen)} keep starting afresh, {_BY_EXCHANGE}; "
            "list them as restarts under [clocks], or set counter_bits under [stamps] if they wrap"
        )
    if doubts := {clock: doubt for clock, doubt in doubts.items() if not restarts[clock]}:
        notes.append(
            f"the wraps of the counters of {listing(names[clock] for clock in doubts)} (one every "
            f"{site.stamps.period:.4g} s) cannot be counted, since {next(iter(doubts.values())).reason}, {_BY_EXCHANGE}"
        )

    counter_epoch = brief = None
    if restarts.any() or doubts:
        counter_epoch, broken, lasts = np.full(len(used), STEADY), restarts.copy(), ~restarts
        broken[list(doubts)], lasts[[clock for clock, doubt in doubts.items() if doubt.coarse]] = True, False
        reference = keeper[names.index(site.reference)] if site.reference in names else -1
        is_brief = ~_tied_to(reference, own, broken)
        own, counter_epoch[rows], brief = cut_into_epochs(own, is_brief, lasts, restarts, reference, steps(), site)
    whole, part = stamps.whole.copy(), stamps.part.copy()
    whole[rows], part[rows] = own.whole, own.part
    return Continued(stamps._replace(whole=whole, part=part), notes, counter_epoch, brief)


def _unwrapped(stamps: Stamps, restarts: Array, site: Site) -> tuple[Stamps, dict[int, Doubt], list[str]]:
    modulus, rate, period = site.stamps.modulus, site.stamps.tick_rate, site.stamps.period
    doubts: dict[int, Doubt] = {}
    notes, counted = [], ~restarts[stamps.clock]
    if not (modulus and rate and counted.any()):
        return stamps, doubts, []
    wraps, clock = np.zeros(len(counted), dtype=np.int64), stamps.clock[counted]
    seconds = (stamps.whole + stamps.part)[counted]
    if stamps.host is not None:
        wraps[counted], doubts = wraps_by_host_time(clock, seconds, stamps.host[counted], period)
        if site.stamps.counter_modulus and any(doubt.coarse for doubt in doubts.values()):
            by_order = wraps_by_order(stamps.message[counted], clock, seconds, period)
            if keeps_pace(clock, seconds + by_order * period, stamps.host[counted], period):
                wraps[counted], doubts = by_order, {}
    elif all(np.ptp(seconds[own]) < period for own in groups(clock)):
        wraps[counted] = wraps_by_order(stamps.message[counted], clock, seconds, period)
        if wraps.any():
            notes.append(
                "counter wraps were counted from the order of the messages, which cannot show a silence longer "
                f"than {period:.4g} s; add a host_time column if there may be one"
            )
    whole, part = add_wraps(stamps.whole, stamps.part, wraps, modulus, rate) if wraps.any() else stamps[2:4]
    return stamps._replace(whole=whole, part=part), doubts, notes


def _seen_to_restart(stamps: Stamps) -> list[int]:
    found = []
    for rows in groups(stamps.clock, stamps.host) if stamps.host is not None else ():
        steps, length = stamps.between(rows[:-1], rows[1:]), np.ptp(np.asarray(stamps.host)[rows])
        goes_back = np.count_nonzero(steps < 0) >= max(_FEWEST_RESTARTS, len(rows) / MOST_STAMPS)
        # In a wrong unit a counter is slow too, but then rows that are out of order take back little of it.
        if goes_back and abs(steps.sum()) < _SLOWEST_PACE * min(length, steps.clip(0).sum()):
            found.append(int(stamps.clock[rows[0]]))
    return found


def _tied_to(reference: int, stamps: Stamps, broken: Array) -> Array:
    """The clocks that unbroken ones lead to from the reference. The others have no known offset either."""
    kept, count = ~broken[stamps.clock], len(broken)
    edges = (np.ones(kept.sum()), (stamps.clock[kept], count + stamps.message[kept]))
    graph = sparse.coo_array(edges, shape=(count + stamps.message.max() + 1,) * 2)
    part = sparse.csgraph.connected_components(graph, directed=False)[1]
    return np.asarray((part[:count] == part[reference]) & ~broken & (reference >= 0))
