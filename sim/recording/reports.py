"""What the nodes reported, beside the truth at that moment."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sim.log.schema import stamp_series
from sim.recording.agreement import agreement_of
from sim.recording.kept_time import KeptTime
from sim.scripting.journal import Journal
from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError
from sim.world.energy import Usage
from sim.world.radio import Airwaves
from sim.world.world import World


class Values(NamedTuple):
    """Numbers at true times, each about a node or a pair of them. Those not `counted` would bias an average."""

    time: Array
    node: Array
    peer: Array
    value: Array
    counted: Array

    def where(self, rows: Array) -> "Values":
        return Values(*(column[rows] for column in self))


class _Compared(NamedTuple):
    """The rows of the reports that hold one quantity, what they say, and the truth."""

    rows: Array
    found: Array
    true: Array
    errors: Array


class Reported:
    """A finished run's journal. `end` is the true time at which the run ended, and nodes go by their index.

    If the journal skipped its samples, `again` gives the same run with them.
    """

    def __init__(self, journal: Journal, world: World, end: int, again: Callable[[], "Reported"] | None = None) -> None:
        self.journal, self._world, self.end, self._again = journal, world, end, again
        self.names, self._reports = list(world.named), journal.reports
        self._reference = world.named[world.roster.reference]

    def expected(self, quantity: str) -> Sequence[str]:
        """The nodes that a protocol which reports this quantity ought to serve."""
        roster = self._world.roster
        return [name for name in roster.everyone if name != roster.reference] if quantity == "time" else roster.tags

    def errors(self, quantity: str) -> Values:
        """The errors of `position`, `range` or `time`. Time counts at its samples, and the reference's not at all."""
        if quantity == "position":
            return self._values(self._positions.rows, self._positions.errors)
        if quantity == "range":
            ranges, peers = self._ranges
            return self._values(ranges.rows, ranges.errors)._replace(peer=peers)
        told = self._values(self._times.rows, self._times.errors, counted=False)
        parts = [told.where((told.node != self._reference.index) & ~np.isnan(told.value))]
        for station, errors in self._sampled.kept.errors.items():
            node = np.full(len(errors), station.index)
            parts.append(Values(self.kept.seconds, node, node, errors, node >= 0).where(~np.isnan(errors)))
        return Values(*map(np.concatenate, zip(*parts, strict=True)))

    def fixes(self) -> tuple[Array, Array]:
        """The reported positions and the true ones, in the order of their `errors`."""
        return self._positions.found, self._positions.true

    def by_report(self) -> list[tuple[str, Array, Array]]:
        """Each quantity, the numbers of the reports that hold it, and their errors."""
        found = {"position": self._positions, "time": self._times, "range": self._ranges[0]}
        return [(quantity, own.rows, own.errors) for quantity, own in found.items()]

    @cached_property
    def numbers(self) -> dict[str, Values]:
        """The users' own numbers, without those that are not finite."""
        found: dict[str, dict[int, float]] = {}
        for row, report in enumerate(self._reports):
            for name, value in report.numbers.items():
                if math.isfinite(value):
                    found.setdefault(name, {})[row] = value
        return {name: self._values(np.array(list(own)), np.array(list(own.values()))) for name, own in found.items()}

    def _values(self, rows: Array, values: Array, counted: bool = True) -> Values:
        node = self._subjects[rows]
        return Values(self._seconds[rows], node, node, values, np.full(len(rows), counted))

    @cached_property
    def _seconds(self) -> Array:
        return np.array([report.time / FEMTO for report in self._reports])

    @cached_property
    def _subjects(self) -> Array:
        return np.array([report.subject.index for report in self._reports], dtype=int)

    @cached_property
    def _positions(self) -> _Compared:
        fixes = {row: report for row, report in enumerate(self._reports) if report.position}
        found = np.array([fix.position for fix in fixes.values()]).reshape(-1, len(self._reference.start))
        true = np.array([fix.subject.position(fix.time / FEMTO) for fix in fixes.values()]).reshape(found.shape)
        return _Compared(np.array(list(fixes), dtype=int), found, true, np.linalg.norm(found - true, axis=1))

    @cached_property
    def _times(self) -> _Compared:
        """The readings are femtoseconds, as Python's integers, or None while the reference has no time."""
        told = {row: report for row, report in enumerate(self._reports) if report.correction is not None}
        found = np.array([report.reading + (report.correction or 0) for report in told.values()], dtype=object)
        true, known = self.kept.scale([report.time for report in told.values()])
        errors = np.where(known, ((found - true) / FEMTO).astype(float), np.nan)
        true[~known] = None
        return _Compared(np.array(list(told), dtype=int), found, true, errors)

    @cached_property
    def _ranges(self) -> tuple[_Compared, Array]:
        """An entry for each range, and its other end."""
        entries = []
        for row, report in enumerate(self._reports):
            for name, distance in report.ranges.items():
                peer, seconds = self._world.named[name], report.time / FEMTO
                true = math.dist(report.subject.position(seconds), peer.position(seconds))
                entries.append((row, peer.index, distance, true))
        rows, peers, found, truths = np.array(entries).reshape(-1, 4).T
        return _Compared(rows.astype(int), found, truths, found - truths), peers.astype(int)

    @property
    def interval(self) -> float:
        """The seconds between samples of the time error."""
        return self.journal.grid(self.end).step / FEMTO

    @cached_property
    def kept(self) -> KeptTime:
        return KeptTime(self.journal, self._world, self.end)

    @property
    def _sampled(self) -> "Reported":
        return self._again() if self._again else self

    def agreement(self, airwaves: Airwaves | None) -> pd.DataFrame:
        own = self._sampled
        return agreement_of(own.kept, own.journal.roots, own._world, airwaves)

    def _named(self, nodes: Array) -> pd.Categorical:
        return pd.Categorical.from_codes(nodes, self.names)

    @cached_property
    def reports(self) -> pd.DataFrame:
        reporters = np.array([report.reporter.index for report in self._reports], dtype=int)
        table = pd.DataFrame(
            {"true_time": self._seconds, "node": self._named(self._subjects), "reporter": self._named(reporters)}
        )
        fixes, times, ranges = self._positions, self._times, self.ranges
        axes = list("xyz"[: fixes.found.shape[1]])
        positions = np.column_stack([fixes.found, fixes.true, fixes.errors])
        clocks = {"time": _exact(times.found), "reference_time": _exact(times.true), "time_error": times.errors}
        worst = ranges.loc[ranges["range_error"].abs().groupby(ranges["report"]).idxmax()]
        parts = (
            pd.DataFrame(positions, fixes.rows, [*axes, *(f"true_{axis}" for axis in axes), "position_error"]),
            pd.DataFrame(clocks).set_axis(times.rows),
            worst.set_index("report").drop(columns=["true_time", "node"]),
            pd.DataFrame([report.numbers for report in self._reports], dtype=float),
        )
        if self.journal.roots:
            if "root" in parts[-1]:
                raise InputError("root is reported both as a node's name and as a number; rename the number")
            table["root"] = self._named(np.array([own.root.index if own.root else -1 for own in self._reports]))
        return pd.concat([table, *(part.reindex(table.index) for part in parts)], axis=1)

    @cached_property
    def ranges(self) -> pd.DataFrame:
        (rows, found, true, errors), peers = self._ranges
        ends = {"node": self._named(self._subjects[rows]), "peer": self._named(peers)}
        values = {"range": found, "true_range": true, "range_error": errors}
        return pd.DataFrame({"report": rows, "true_time": self._seconds[rows], **ends, **values})

    @cached_property
    def time_errors(self) -> pd.DataFrame:
        columns = {station.name: errors for station, errors in self._sampled.kept.errors.items()}
        return pd.DataFrame(columns, index=pd.Index(self.kept.seconds, name="true_time"))

    def energy(self, usage: Mapping[str, Usage]) -> pd.DataFrame:
        """Each node's usage, with the positions reported for it."""
        table = pd.DataFrame(list(usage.values()), index=pd.Index(list(usage), name="node"))
        fixes = np.bincount(self._subjects[self._positions.rows], minlength=len(usage))
        return table.assign(fixes=fixes, energy_per_fix=table["energy"] / np.where(fixes, fixes, np.nan))


def _exact(readings: Array) -> pd.Series:
    whole, part = np.array([divmod(reading or 0, FEMTO) for reading in readings], dtype=np.int64).reshape(-1, 2).T
    return stamp_series(
        decimals.from_words(decimals.words(whole, part), np.array([own is not None for own in readings], bool))
    )
