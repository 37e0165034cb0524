"""A recorded log, tracked in parts that are put together: each recording, group of tags and stretch of time."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd

from estimators.checks import breaks, diagnosis
from estimators.layout.suspects import MOST_LIKELY
from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError, observe
from estimators.tracking.course import Part
from estimators.tracking.fixes import Paths
from estimators.tracking.frame import in_own_frame
from estimators.tracking.groups import split
from estimators.tracking.neighbourhoods import stretches
from estimators.tracking.passes import Passes
from estimators.tracking.preparing import prepared, why_unplaced
from estimators.tracking.scouting import first_wander
from estimators.tracking.sorter import check_lag
from sim.log.links import Links
from sim.utilities.arrays import Array, groups
from sim.utilities.errors import InputError
from sim.utilities.offsets import exact_offsets
from sim.utilities.progress import counting

_NUMBER = re.compile(r"(?<![\w-])[-+]?\d[\d.,]*(e[-+]\d+)?(?!\w)")


class _Tables:
    """All that is kept of some passes, where it is known which of the two results is wanted."""

    def __init__(self, passes: Passes, smooth: bool) -> None:
        self._tables, self._residuals = {smooth: passes.table(smooth)}, {smooth: passes.residuals(smooth)}
        self.times = passes.times

    def table(self, smooth: bool) -> pd.DataFrame:
        return self._tables[smooth]

    def residuals(self, smooth: bool) -> pd.DataFrame:
        return self._residuals[smooth]


# A group's stretches of time in order, and a recording's groups.
_Group = list[Passes | _Tables]
_Recording = list[_Group]


class Replay:
    """If only the `table` and `residuals` for one value of `smooth` will be asked for, saying so saves much memory."""

    def __init__(self, links: Links, assumed: Assumptions, lag: float, smooth: bool | None = None) -> None:
        check_lag(lag)
        notes = list(diagnosis.input_notes(links, assumed))
        if links.counter_epochs and not links.counter_epochs.clocks.timed:
            raise InputError("no clock runs on through the log, so it cannot say when a node was where; add host_time")
        whole, assumed = prepared(links, assumed)
        if not any(map(assumed.is_sought, links.all_names)):
            raise InputError("every node in the log is an anchor, so there is nothing to track")
        self._links, self._assumed, self.origin = links, assumed, assumed.frame and assumed.frame.origin
        self._lag, self._smooth, self.brief_clocks = lag, smooth, whole.stamps.brief_names if whole.stamps else ()
        self._placed, self._said, self._speeds = set[str](), list[list[str]](), list[tuple[float, float]]()
        self._failed: Passes | None = None
        self._recordings = list(filter(None, map(self._track, self._each_recording(whole, notes))))
        reasons = [
            f"node {name}: {reason}" for name, reason in why_unplaced(links, whole, assumed, self._placed).items()
        ]
        if not self._placed:
            cause = (self._failed and ("; ".join(self._failed.off_paths) or self._failed.likely_cause())) or "; ".join(
                reasons[:3]
            )
            raise UndeterminedError(
                diagnosis.with_notes(f"no node could be placed before the log ended: {cause}", links)
            )
        self.speed = min(self._speeds, key=lambda speed: speed[1], default=None)
        unplaced = (f"never placed: {reason}" for reason in reasons)
        self.warnings = list(dict.fromkeys((*notes, *_once(self._said), *unplaced)))

    def _each_recording(self, whole: Part, notes: list[str]) -> Iterator[Part]:
        recording = breaks.recordings(self._links, self._assumed) if whole.readings is None else np.zeros(0)
        if not recording.any():
            yield whole
            return
        notes.append(f"{breaks.joined(self._links, recording)}; each is tracked by itself, with times of its own")
        for number, rows in enumerate(groups(recording), 1):
            try:
                yield Part(observe(self._links.select(rows), self._assumed))
            except UndeterminedError as error:
                notes.append(f"recording {number} is left out: {error}")

    def _track(self, recording: Part) -> _Recording:
        assumed, parts = self._assumed, split(recording, self._assumed)
        wander = cache(partial(first_wander, recording.stamps, assumed))
        tracked: _Recording = []
        for part in counting("groups of tags", parts) if len(parts) > 1 else parts:
            tracked.append([])
            for stretch in stretches(part, assumed):
                passes = Passes(stretch, assumed, wander, self._lag, sparing=len(parts) > 1 and part.is_of_stamps)
                self._said.append(passes.off_paths)
                if not passes.placed:
                    self._failed = passes
                    continue
                self._placed |= passes.placed
                self._said.append(passes.warnings)
                self._speeds += filter(None, [passes.speed])
                tracked[-1].append(passes if self._smooth is None else _Tables(passes, self._smooth))
        return list(filter(None, tracked))

    def table(self, smooth: bool) -> pd.DataFrame:
        return self._together(lambda part: part.table(smooth))

    def residuals(self, smooth: bool) -> pd.DataFrame:
        """Several groups may have those of a link between anchors, and they are taken from the first."""
        return self._together(lambda part: part.residuals(smooth), _without_repeated_links)

    def bound(self, paths: Paths, smooth: bool) -> pd.DataFrame:
        """Each part's is that for the links which it uses."""
        truth = self.on_its_axes(paths)
        return self._together(lambda part: cast(Passes, part).bound(truth, smooth))

    def on_its_axes(self, paths: Paths) -> Paths:
        """They are the site's, unless it has no anchors."""
        return in_own_frame(paths, self._assumed.frame, self.table(smooth=True)) if self._assumed.frame else paths

    def _together(
        self,
        table_of: Callable[[Passes | _Tables], pd.DataFrame],
        thinned: Callable[[list[pd.DataFrame]], Iterable[pd.DataFrame]] = iter,
    ) -> pd.DataFrame:
        """Recording after recording, and each in order of time."""
        tables = []
        for recording in self._recordings:
            of_groups = list(thinned([_spliced(group, list(map(table_of, group))) for group in recording]))
            table = _concatenated(of_groups)
            tables.append(table.sort_values("time", kind="stable", ignore_index=True) if len(of_groups) > 1 else table)
        return _concatenated(tables)


def _spliced(group: _Group, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Each stretch gives way to the next in the middle of their overlap."""
    if len(tables) == 1:
        return tables[0]
    cuts = [-np.inf, *(_cut(earlier.times, later.times) for earlier, later in pairwise(group)), np.inf]
    return _concatenated(
        [table[table["time"].between(*span)] for table, span in zip(tables, pairwise(cuts), strict=True)]
    )


def _cut(earlier: Array, later: Array) -> float:
    """Between two messages, since the stretches' times for one message differ a little."""
    if earlier.max() < later.min():
        return float(earlier.max() + later.min()) / 2
    times = np.unique(later)
    following = max(int(times.searchsorted((earlier.max() + later.min()) / 2)), 1)
    return float(times[following - 1 : following + 1].mean())


def _without_repeated_links(tables: list[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    yield tables[0]
    earlier: set[tuple[str, str]] = set()
    for before, table in pairwise(tables):
        earlier.update(before[["sender", "receiver"]].drop_duplicates().itertuples(index=False, name=None))
        yield table[~pd.MultiIndex.from_frame(table[["sender", "receiver"]]).isin(earlier)]


def _concatenated(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """If one table's offsets need exact decimals, all get them."""
    if len(tables) == 1:
        return tables[0]
    if "offset" in tables[0] and any(table["offset"].dtype != float for table in tables):
        tables = [_with_exact_offsets(table) if table["offset"].dtype == float else table for table in tables]
    return pd.concat(tables, ignore_index=True)


def _with_exact_offsets(table: pd.DataFrame) -> pd.DataFrame:
    offsets = table["offset"].to_numpy()
    return table.assign(offset=exact_offsets(0 * offsets, offsets))


def _once(warnings: Iterable[list[str]]) -> Iterator[str]:
    """Each group's warnings, but for those whose gist an earlier group has given."""
    earlier: set[str] = set()
    for of_part in warnings:
        gists = list(map(_gist, of_part))
        yield from (text for text, gist in zip(of_part, gists, strict=True) if gist not in earlier)
        earlier.update(gists)


def _gist(warning: str) -> str:
    """Its likely cause, if it names one, and without figures. A node's name may be a number, and so stays."""
    return warning if warning.startswith("node ") else _NUMBER.sub("", warning.rpartition(MOST_LIKELY)[2])
