"""Detections without ids: working out which receptions are one transmission.

Receivers are taken one at a time, the busiest first. Each one's clock is aligned with the transmissions that are known
so far. A detection then joins the transmission that it coincides with, or else is a new one.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from sim.log.counters.seconds import Stamps, host_times, in_seconds
from sim.log.counters.unwrap import wraps_by_host_time
from sim.log.matching.alignment import Alignment, Transmissions, align
from sim.log.schema import EVENTS, SENT, as_names, event_codes, exact_stamps, name_codes, recoded
from sim.log.site import Site, stand_ins
from sim.utilities.arrays import Array, groups, run_starts
from sim.utilities.errors import InputError, listing

# Receptions of one transmission differ by their flights, and by so many deviations of the noise.
_NOISE_WIDTH = 8.0
# Clocks cannot be aligned to the nanoseconds that radio flights take, nor need they be (s).
_LEAST_WINDOW = 1e-5
# A window stays within this share of the time between a sender's transmissions.
_MOST_SHARE = 0.45
# Echoes shorten the waits at a receiver and losses lengthen them. This quantile gets past two echoes for each ping.
_TYPICAL_WAIT = 0.75
# More strays and echoes than this share are worth a warning.
_MOST_LONE = 0.5


def with_ids(log: pd.DataFrame, site: Site) -> tuple[pd.DataFrame, list[str]]:
    """The log with a message id in every row. An echo or a stray gets one to itself, and so says nothing."""
    if "sender" not in log or ("message" in log and log["message"].notna().all()):
        return log, []
    log = log.reset_index(drop=True)
    if "event" not in log:
        log.insert(
            log.columns.get_loc("node") + 1 if "node" in log else 0, "event", pd.Categorical(["rx"] * len(log), EVENTS)
        )
    if "message" not in log:
        log.insert(0, "message", pd.Series(pd.NA, log.index, dtype="Int64"))
    rows = np.flatnonzero(log["message"].isna())
    number, notes = _Detections(log.iloc[rows], site).matched() if len(rows) else (rows, [])
    return log.assign(message=_beside(log["message"], rows, number)), notes


def _beside(ids: pd.Series, rows: Array, number: Array) -> Array:
    """New ids in these rows, that none of the others has."""
    if pd.api.types.is_numeric_dtype(ids) or ids.isna().all():
        filled = ids.astype("Int64").fillna(-1).to_numpy(np.int64, copy=True)
        filled[rows] = filled.max(initial=-1) + 1 + number
    else:
        filled = ids.to_numpy(object, copy=True)
        filled[rows] = [f"detected {own}" for own in number.tolist()]
    return np.asarray(filled)


class _Detections:
    """`time` counts from each clock's `origin`. A transmit stamp is a detection by the sender itself."""

    def __init__(self, log: pd.DataFrame, site: Site) -> None:
        whole, part, resolution = in_seconds(exact_stamps(log), site.stamps)
        sends = event_codes(log["event"]) == SENT
        senders = pd.Series(as_names(log["sender"]), dtype=object).mask(sends, as_names(log["node"]))
        (node, labels), (self.sender, self.senders) = name_codes(log["node"]), name_codes(senders)
        if (nameless := (node < 0) | (self.sender < 0)).any():
            raise InputError(
                f"row {log.index[nameless][0] + 1} of the log has no message id, so it needs a node and a sender"
            )
        keepers = site.keeper_names()
        self.names = sorted({*labels, *(keepers.get(name, name) for name in labels)})
        self.node = recoded(node, labels, self.names)
        clock, host = stand_ins(self.names, keepers)[self.node], host_times(log, np.arange(len(log)))
        self.clock, (self.time, self.origin) = clock, _local_times(Stamps(clock, clock, whole, part, host), site)

        self._flights = site.reach / site.speed
        self._interval = self._intervals()
        window = max(self._flights + _NOISE_WIDTH * (site.stamps.rx_sigma or 0.0) + 2 * resolution, _LEAST_WINDOW)
        self._window = np.minimum(window, _MOST_SHARE * self._interval)

    @cached_property
    def _waits(self) -> tuple[Array, Array]:
        """The rows by sender, receiver and time, and how long after the last one each came, or infinity."""
        order = np.lexsort((self.time, self.node, self.sender))
        waits = np.diff(self.time[order], prepend=np.nan)
        return order, np.where(run_starts(self.sender[order], self.node[order]), np.inf, waits)

    def _intervals(self) -> Array:
        """The usual time between each sender's transmissions, as the receivers that hear it best have it."""
        order, waits = self._waits
        table = pd.DataFrame({"sender": self.sender[order], "node": self.node[order], "wait": waits})
        each = table[np.isfinite(waits) & (waits > 0)].groupby(["sender", "node"])["wait"]
        counts, typical = each.size(), each.quantile(_TYPICAL_WAIT)
        well_heard = typical[counts >= counts.groupby("sender").transform("max") / 2]
        return np.asarray(well_heard.groupby("sender").min().reindex(range(len(self.senders)), fill_value=np.inf))

    def _direct(self) -> Array:
        """The rows that are neither echoes nor blank."""
        order, waits = self._waits
        lingers = np.minimum(2 * self._window, self._interval / 2)[self.sender[order]]
        return np.asarray(order[(waits > lingers) & ~np.isnan(self.time[order])])

    def matched(self) -> tuple[Array, list[str]]:
        """Each detection's message, numbered in the order of time, and the warnings."""
        direct = self._direct()
        waiting = sorted((direct[own] for own in groups(self.node[direct], self.time[direct])), key=len, reverse=True)
        known, number = Transmissions(self._window, self._interval), np.full(len(self.time), -1)
        clocks: dict[int, Alignment] = {int(self.clock[rows[0]]): Alignment.none() for rows in waiting[:1]}
        first = self.origin[next(iter(clocks), 0)]
        while True:
            rest = []
            for rows in waiting:
                clock, sender, time = int(self.clock[rows[0]]), self.sender[rows], self.time[rows]
                if found := clocks.get(clock) or align(known, sender, time, self.origin[clock] - first):
                    clocks[clock] = found
                    number[rows] = known.join(sender, found.common(time), found.scatter)
                else:
                    rest.append(rows)
            if len(rest) == len(waiting):
                break
            waiting = rest

        number[number >= 0] = known.rank()[number[number >= 0]]
        number[number < 0] = len(known) + np.arange(np.count_nonzero(number < 0))
        guessed = [self.names[clock] for clock, own in clocks.items() if own.guessed]
        return number, self._notes(number, [self.names[self.node[rows[0]]] for rows in waiting], guessed)

    def _notes(self, number: Array, unaligned: Sequence[str], guessed: Sequence[str]) -> list[str]:
        notes = []
        if unaligned:
            notes.append(
                f"the detections of {listing(sorted(unaligned))} match no other receiver's, and were left out; if the "
                "receivers keep one time, say so with shared under [clocks]"
            )
        if guessed:
            notes.append(
                f"the senders are so regular that the clocks of {listing(sorted(guessed))} could be whole periods off; "
                "each was taken to be as near to the others, or to host_time, as fits"
            )
        if hasty := [self.senders[own] for own in np.flatnonzero(self._interval < self._flights / 2).tolist()]:
            notes.append(
                f"{listing(hasty)} send again before a transmission has crossed the site, so detections may be "
                "matched wrongly; give the log message ids"
            )
        if (lone := np.mean(np.bincount(number)[number] == 1)) > _MOST_LONE and not unaligned:
            notes.append(f"{lone:.0%} of the detections match no other; check the speed, the unit and [clocks]")
        return notes


def _local_times(stamps: Stamps, site: Site) -> tuple[Array, Array]:
    """Unwrapped seconds from each clock's origin, and when that origin was: by the host, or else by the clock."""
    time, origin, period = np.zeros(len(stamps.clock)), np.zeros(stamps.clock.max() + 1), site.stamps.period
    for rows in groups(stamps.clock):
        time[rows] = own = (stamps.whole[rows] - stamps.whole[rows[0]]) + stamps.part[rows]
        rows, own = rows[~np.isnan(own)], own[~np.isnan(own)]
        if not len(rows):
            continue
        host = None if stamps.host is None else stamps.host[rows]
        if site.stamps.modulus and host is None:
            time[rows] = np.unwrap(own, period=period)
        elif site.stamps.modulus and host is not None:
            time[rows] += period * wraps_by_host_time(stamps.clock[rows], own, host, period)[0]
        origin[stamps.clock[rows[0]]] = stamps.whole[rows[0]] if host is None else np.median(host - time[rows])
    return time, origin
