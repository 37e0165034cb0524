"""A recorded log as the tracker's table of stamps, and what one pass over it has found."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.checks.breaks import has_lasting_jump
from estimators.checks.screening import strays
from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, UndeterminedError, known_delays
from estimators.model.sensors import wrapped
from estimators.model.waits import Queues
from estimators.result import STAMP_KIND, ResidualTable
from estimators.timing.equations import rough_times
from estimators.tracking.damping import Damping
from estimators.tracking.filter import Entry
from estimators.tracking.kernel.records import ABSENT, FIX, STAMP
from estimators.tracking.kernel.units import to_si_units
from estimators.tracking.readings.rows import TURNED_SO_FAR, ReadingRows, carrier_rows
from estimators.tracking.roster import Roster
from estimators.tracking.state import ClockStart
from estimators.tracking.tables import appended, blank, copied
from sim.log.anchor_paths import GEODETIC_AXES
from sim.log.readings import FORWARD
from sim.utilities.arrays import Array, groups
from sim.utilities.errors import InputError
from sim.utilities.offsets import offset_column

# No log counts as shorter than this (s).
_SHORTEST = 1e-3


class Part(NamedTuple):
    """A log, or a part of one that is tracked by itself. It may lack either."""

    stamps: Observations | None
    readings: pd.DataFrame | None = None

    @property
    def is_of_stamps(self) -> bool:
        """Whether it has nothing else."""
        return self.readings is None and self.stamps is not None and self.stamps.links.rate_offset is None


def stamp_table(part: Part, roster: Roster, marks_strays: bool = True) -> tuple[Array, list[str]]:
    """The log's messages in a first order, and notes on what is left out. Its nodes and pairs join the roster."""
    stamps, rows = (
        _of_stamps(part.stamps, roster, marks_strays) if part.stamps else np.zeros(0, STAMP),
        ReadingRows(roster),
    )
    if part.readings is not None:
        if np.isnan(stamps["logged"]).any():
            raise InputError("the log's stamps have no host_time, so its readings cannot be put among them; add that")
        stamps = appended(stamps, readings := rows(part.readings))
        times = of_message(stamps, "logged")
        # The stamps keep their order.
        times[: -len(readings) or None] = np.maximum.accumulate(times[: -len(readings) or None])
        stamps = stamps.take(np.argsort(times, kind="stable"))
    if not len(stamps):
        raise UndeterminedError("; ".join(["the log has nothing that says where a node is", *rows.notes]))
    return with_fixes(stamps, roster), list(rows.notes)


def _of_stamps(data: Observations, roster: Roster, marks_strays: bool) -> Array:
    links = data.links
    node = np.array([roster.node(name) for name in links.names])
    pair = np.array([roster.pair(a, b) for a, b in node[data.pairs].tolist()])
    place, (sent_in, heard_in) = node[data.place], data.counter_epochs
    if links.counter_epochs:
        clocks = links.counter_epochs.clocks
        for brief in np.flatnonzero(data.brief & (data.keeper == np.arange(len(node)))).tolist():
            roster.make_brief(node[brief], clocks.rate[brief], clocks.rate_sigma[brief])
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
    sent["logged"] = (host if links.sent_host_time is None else links.sent_host_time)[first]
    stamps, ranks = appended(sent, heard), np.append(rank, rank[data.message])
    if links.rate_offset is not None and np.isfinite(links.rate_offset).any() and not roster.assumed.queueing:
        carriers, message = carrier_rows(roster, sent, heard, data.message, links.rate_offset)
        stamps, ranks = appended(stamps, carriers), np.append(ranks, rank[message])
    stamps["nlos_factor"] = 1.0
    return stamps.take(np.argsort(ranks, kind="stable"))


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
    useful = kept[starts] & (counts - (np.isnan(stamps["part"][starts]) & ~stamps["is_reading"][starts]) >= 2)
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
    damping: Damping | None = None

    def copy(self, roster: Roster | None = None) -> "Course":
        events = [replace(event) if isinstance(event, ClockStart) else event for event in self.events]
        stamps, fixes = copied(self.stamps), copied(self.fixes)
        return Course(roster or self.roster.copy(), stamps, events, fixes, copy(self.queues), self.damping)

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

    @property
    def epoch(self) -> ClockStart:
        """The reference's last start before any jump."""
        starts = (start for start in self._clock_starts if start.node == self.roster.reference)
        return list(takewhile(lambda start: not start.jumped, starts))[-1]

    @property
    def _clock_starts(self) -> list[ClockStart]:
        return [event for event in self.events if isinstance(event, ClockStart)]

    def times(self) -> Array:
        """When each stamp's message was sent, on the reference's clock. That runs on through a restart."""
        return np.asarray(self.epoch.origin + (self.epoch.fraction + of_message(self.stamps, "time")))

    def _leads(self, rows: Array) -> tuple[Array, Array]:
        """For the clock of each row's node, its origin less the reference's: whole seconds, and the rest or NaN."""
        whole, rest, epoch, nodes = np.zeros(len(rows)), np.full(len(rows), np.nan), self.epoch, self.roster.nodes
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
        roster, rows = self.roster, self._reported(self.taken if rows is None else rows)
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
        if earth := roster.assumed.earth:
            columns |= dict(zip(GEODETIC_AXES, earth.geodetic(earth.lowered(places)).T, strict=True))
        return pd.DataFrame(columns | self._of_odometers(rows, fixes))

    def _reported(self, rows: Array) -> Array:
        """Of a node's rows in readings at one time, only the last."""
        if not self.roster.most_inputs:
            return rows
        rows = rows[~self.stamps["repeats"][rows]]
        keys = pd.DataFrame({name: self.stamps[name][rows] for name in ("node", "host_time", "is_reading")})
        return np.asarray(rows[~(keys.duplicated(keep="last") & keys["is_reading"])])

    def _of_odometers(self, rows: Array, fixes: Array) -> dict[str, Array]:
        roster, nodes, marks = self.roster, self.stamps["node"][rows], np.flatnonzero(self.stamps["marks"])
        if not len(marks):
            return {}
        turned, scale = np.zeros(len(rows)), np.full(len(rows), np.nan)
        for steps in (marks[of_node] for of_node in groups(self.stamps["node"][marks])):
            head, sums = self.stamps[steps[0]], np.append(0.0, self.stamps["given"][steps, TURNED_SO_FAR])
            turned[nodes == head["node"]] = sums[steps.searchsorted(rows[nodes == head["node"]], side="right")]
            number = roster.parameter_numbers.get((roster.kinds[FORWARD], "scale", head["radio"]))
            scale[nodes == head["node"]] = np.nan if number is None else roster.parameters["nominal"][number]
        known = np.where(fixes["has_heading"], 1.0, np.nan)[:, None]
        mean, sigma = known * fixes["heading"], known * np.sqrt(np.abs(fixes["heading_covariance"].diagonal(0, 1, 2)))
        return {
            "heading": wrapped(mean[:, 0] + turned),
            "heading_sigma": sigma[:, 0],
            "gyro_bias": -mean[:, 1],
            "gyro_bias_sigma": sigma[:, 1],
            "odometer_bias": scale,
        }

    def residuals(self) -> pd.DataFrame:
        """In the form of `Estimate.residuals`."""
        return self.residual_table().table(self.roster.names)

    def residual_table(self) -> ResidualTable:
        rows, roster = np.flatnonzero(self.stamps["pair"] != ABSENT), self.roster
        heard, kinds = self.stamps.take(rows), None
        unit, nodes = (
            np.where(heard["is_reading"], heard["unit"], 1.0),
            (of_message(self.stamps, "node")[rows], heard["node"]),
        )
        if roster.most_inputs:
            kinds = np.array([STAMP_KIND, *roster.kinds], dtype=object)[roster.pairs["kind"][heard["pair"]]]
        sizes = unit * heard["residual"], unit * np.sqrt(heard["residual_variance"])
        return ResidualTable(self.times()[rows], *nodes, *sizes, heard["excess"] > 0, kinds)
