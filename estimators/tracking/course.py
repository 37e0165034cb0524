"""A recorded log as the tracker's table of stamps, and what one pass over it has found."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from estimators.checks.breaks import has_lasting_jump
from estimators.checks.screening import strays
from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, known_delays
from estimators.model.waits import Queues
from estimators.result import ResidualTable
from estimators.timing.equations import rough_times
from estimators.tracking.filter import Entry
from estimators.tracking.kernel.records import ABSENT, FIX, STAMP
from estimators.tracking.kernel.units import to_si_units
from estimators.tracking.roster import Roster
from estimators.tracking.state import ClockStart
from estimators.tracking.tables import appended, blank, copied
from sim.utilities.arrays import Array
from sim.utilities.offsets import offset_column

# No log counts as shorter than this (s).
_SHORTEST = 1e-3


def stamp_table(data: Observations, roster: Roster, marks_strays: bool = True) -> Array:
    """The log's messages in a first order. Its nodes and pairs join the roster."""
    links = data.links
    node = np.array([roster.node(name) for name in links.names])
    pair = np.array([roster.pair(a, b) for a, b in node[data.pairs].tolist()])
    place, (sent_in, heard_in) = node[data.place], data.counter_epochs
    if links.counter_epochs:
        clocks = links.counter_epochs.clocks
        for own in np.flatnonzero(data.brief & (data.keeper == np.arange(len(node)))).tolist():
            roster.make_brief(node[own], clocks.rate[own], clocks.rate_sigma[own])
    host = np.full(len(links), np.nan) if links.host_time is None else links.host_time
    first = data.starts
    sent = blank(STAMP, len(first), node=place[links.sender[first]], pair=ABSENT, host_time=host[first])
    sent["radio"], sent["counter_epoch"] = node[links.sender[first]], sent_in[first]
    sent["whole"], sent["part"] = links.sent_whole[first], links.sent_part[first]
    sent["rows"] = np.diff(first, append=len(links)) + 1
    heard = blank(
        STAMP, len(links), node=place[links.receiver], pair=pair[data.pair], host_time=host[first][data.message]
    )
    heard["whole"], heard["part"] = links.heard_whole, links.heard_part
    heard["radio"], heard["counter_epoch"] = node[links.receiver], heard_in
    heard["known_delay"], heard["stray"] = known_delays(links, roster.assumed), marks_strays and strays(data)
    rank = np.argsort(message_order(data, roster.assumed))
    stamps = appended(sent, heard).take(np.argsort(np.append(rank, rank[data.message]), kind="stable"))
    stamps["nlos_factor"] = 1.0
    return with_fixes(stamps, roster)


def message_order(data: Observations, assumed: Assumptions) -> Array:
    """The messages by host time, or by their stamps, or by their ids where a clock's jump defeats that."""
    if data.links.host_time is not None:
        return np.argsort(np.minimum.reduceat(data.links.host_time, data.starts), kind="stable")
    by_reference = np.where(data.links.receiver == data.reference, data.heard, np.nan)
    by_reference = np.where(data.stamped & (data.links.sender == data.reference), data.sent, by_reference)
    # If the reference stamped every message, and in the order of their ids, there is no need to fit the clocks.
    longest_flight = assumed.longest_detour / assumed.speed
    if (np.diff(np.fmin.reduceat(by_reference, data.starts)) >= longest_flight).all():
        return np.arange(len(data.starts))
    times = None if has_lasting_jump(data.links, assumed) else rough_times(data)
    return np.arange(len(data.starts)) if times is None else np.argsort(times, kind="stable")


def with_fixes(stamps: Array, roster: Roster) -> Array:
    """Give each stamp of an unknown node its row among the fixes."""
    unknown = ~roster.nodes["is_known"][stamps["node"]]
    stamps["fix"] = np.where(unknown, unknown.cumsum() - 1, ABSENT)
    return stamps


def empty_fixes(stamps: Array) -> Array:
    return np.zeros(stamps["fix"].max(initial=ABSENT) + 1, FIX)


def message_starts(stamps: Array) -> Array:
    return np.flatnonzero(stamps["pair"] == ABSENT)


def of_message(stamps: Array, column: str) -> Array:
    """For each stamp, that column of its sender's row."""
    starts = message_starts(stamps)
    return np.repeat(stamps[column][starts], stamps["rows"][starts])


def only(stamps: Array, kept: Array) -> Array:
    """The `kept` rows, in messages that still have their sender and something to say."""
    starts = message_starts(stamps)
    counts = np.add.reduceat(kept.astype(int), starts)
    useful = kept[starts] & (counts - np.isnan(stamps["part"][starts]) >= 2)
    chosen: Array = stamps.compress(kept & np.repeat(useful, stamps["rows"][starts]))
    chosen["rows"][message_starts(chosen)] = counts[useful]
    return chosen


@dataclass
class Course:
    """Messages in order with their times, the moments at which something began anew, and the fixes."""

    roster: Roster
    stamps: Array
    events: Sequence[ClockStart | Entry]
    fixes: Array
    queues: Queues | None = None

    def copy(self, roster: Roster | None = None) -> "Course":
        events = [replace(event) if isinstance(event, ClockStart) else event for event in self.events]
        return Course(roster or self.roster.copy(), copied(self.stamps), events, copied(self.fixes), copy(self.queues))

    def directions(self) -> tuple[Array, Array]:
        """The rows of the receptions, and for each its place among the pairs' two noise variances."""
        rows = np.flatnonzero(self.stamps["pair"] != ABSENT)
        pair = self.stamps["pair"][rows]
        return rows, 2 * pair + (self.roster.pairs["a"][pair] == self.stamps["node"][rows])

    @property
    def taken(self) -> Array:
        """The rows of the stamps that have a fix."""
        return np.flatnonzero(np.append(self.fixes["taken"], False)[self.stamps["fix"]])

    @property
    def length(self) -> float:
        """In seconds."""
        return max(float(np.ptp(of_message(self.stamps, "time"))), _SHORTEST)

    def rows_like(self, other: "Course", rows: Array) -> Array:
        """The rows of the stamps that are those `rows` of another course over the same messages."""
        own, theirs = (
            of_message(c.stamps, "number") * len(self.roster.names) + c.stamps["radio"] for c in (self, other)
        )
        return np.flatnonzero(np.isin(own, theirs[rows]))

    @property
    def _epoch(self) -> ClockStart:
        """The reference's last start before any jump."""
        starts = (own for own in self._clock_starts if own.node == self.roster.reference)
        return list(takewhile(lambda start: not start.jumped, starts))[-1]

    @property
    def _clock_starts(self) -> list[ClockStart]:
        return [event for event in self.events if isinstance(event, ClockStart)]

    def times(self) -> Array:
        """When each stamp's message was sent, on the reference's clock. That runs on through a restart."""
        return np.asarray(self._epoch.origin + (self._epoch.fraction + of_message(self.stamps, "time")))

    def _leads(self, rows: Array) -> tuple[Array, Array]:
        """For the clock of each row's node, its origin less the reference's: whole seconds, and the rest or NaN."""
        whole, rest, epoch, nodes = np.zeros(len(rows)), np.full(len(rows), np.nan), self._epoch, self.roster.nodes
        number, node = of_message(self.stamps, "number")[rows], nodes["keeper"][self.stamps["node"][rows]]
        for start in self._clock_starts:
            since = (node == start.node) & (number >= max(start.message, epoch.message))
            whole[since], rest[since] = start.origin - epoch.origin, start.fraction - epoch.fraction
        whole[node == epoch.node] = rest[node == epoch.node] = 0.0
        return whole, np.where(nodes["brief"][node], np.nan, rest)

    def table(self, rows: Array | None = None, widens: bool = False) -> pd.DataFrame:
        """The fixes as `track` gives them: those that were taken, or those of some `rows` of the stamps.

        A fix beyond its node's limits is moved onto them. If the table `widens`, its variance grows by as much.
        """
        roster, rows = self.roster, self.taken if rows is None else rows
        stamps, axes = self.stamps.take(rows), "xyz"[: roster.space]
        fixes, (whole, lead) = self.fixes.take(stamps["fix"]), self._leads(rows)
        names = [*axes, *(f"v{axis}" for axis in axes), "offset", "skew"]
        to_si_units(fixes, lead, roster.space, roster.assumed.speed)
        mean, covariance = fixes["mean"][:, : len(names)], fixes["covariance"][:, : len(names), : len(names)]
        low, high = (roster.nodes[end][stamps["node"], : len(axes)] for end in ("low", "high"))
        places, each = np.clip(mean[:, : len(axes)], low, high), np.arange(len(axes))
        covariance[:, each, each] += widens * (low < high) * (mean[:, each] - places) ** 2
        mean[:, each] = places
        deviations = np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)))
        columns: dict[str, Any] = {
            "node": [roster.names[node] for node in stamps["node"].tolist()],
            "time": self.times()[rows],
            "host_time": stamps["host_time"],
            **dict(zip(names, mean.T, strict=True)),
            **{f"{name}_sigma": column for name, column in zip(names, deviations.T, strict=True)},
        }
        columns["offset"] = offset_column(whole, columns["offset"], columns["offset_sigma"])
        for a, b in zip(*np.triu_indices(len(axes), 1), strict=True):
            columns[f"{axes[a]}{axes[b]}_covariance"] = covariance[:, a, b]
        return pd.DataFrame(columns)

    def residuals(self) -> pd.DataFrame:
        """In the form of `Estimate.residuals`."""
        rows = np.flatnonzero(self.stamps["pair"] != ABSENT)
        own = self.stamps.take(rows)
        nodes = of_message(self.stamps, "node")[rows], own["node"]
        residuals = ResidualTable(
            self.times()[rows], *nodes, own["residual"], np.sqrt(own["residual_variance"]), own["excess"] > 0
        )
        return residuals.table(self.roster.names)
