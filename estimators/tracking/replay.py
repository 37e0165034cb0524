"""A recorded log, tracked one group of tags after another, with the groups' results put together."""

import re
from collections.abc import Iterable, Iterator
from functools import cache, partial

import pandas as pd

from estimators.checks import diagnosis
from estimators.layout.suspects import MOST_LIKELY
from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, UndeterminedError, observe
from estimators.tracking.fixes import Paths
from estimators.tracking.groups import split
from estimators.tracking.passes import Passes
from estimators.tracking.scouting import first_wander
from estimators.tracking.sorter import check_lag
from sim.log.links import Links
from sim.utilities.errors import InputError
from sim.utilities.offsets import exact_offsets
from sim.utilities.progress import counting

_NUMBER = re.compile(r"(?<![\w-])[-+]?\d[\d.,]*(e[-+]\d+)?(?!\w)")


class _Tables:
    """All that is kept of a group's passes, where it is known which of the two results is wanted."""

    def __init__(self, passes: Passes, smooth: bool) -> None:
        self._tables, self._residuals = {smooth: passes.table(smooth)}, {smooth: passes.residuals(smooth)}

    def table(self, smooth: bool) -> pd.DataFrame:
        return self._tables[smooth]

    def residuals(self, smooth: bool) -> pd.DataFrame:
        return self._residuals[smooth]


class Replay:
    """If only the `table` and `residuals` for one value of `smooth` will be asked for, saying so saves much memory."""

    def __init__(self, links: Links, assumed: Assumptions, lag: float, smooth: bool | None = None) -> None:
        check_lag(lag)
        notes = list(diagnosis.input_notes(links, assumed))
        if not any(map(assumed.is_sought, links.names)):
            raise InputError("every node in the log is an anchor, so there is nothing to track")
        if links.spells and not links.spells.clocks.timed:
            raise InputError("no clock runs on through the log, so it cannot say when a node was where; add host_time")
        self._links, self._assumed, data = links, assumed, observe(links, assumed)
        self._groups: list[Passes | _Tables] = []
        self.brief_clocks = data.brief_names
        placed, said, speeds = set(), [], list[tuple[float, float]]()
        wander, parts = cache(partial(first_wander, data, assumed)), split(data, assumed)
        for part in counting("groups of tags", parts) if len(parts) > 1 else parts:
            passes = Passes(part, assumed, wander, lag, sparing=len(parts) > 1)
            if passes.placed:
                placed |= passes.placed
                said.append(passes.warnings)
                speeds += filter(None, [passes.speed])
                self._groups.append(passes if smooth is None else _Tables(passes, smooth))
        reasons = self._why_unplaced(data, placed)
        if not placed:
            cause = passes.likely_cause() or "; ".join(reasons[:3])
            raise UndeterminedError(
                diagnosis.with_notes(f"no node could be placed before the log ended: {cause}", links)
            )
        self.speed = min(speeds, key=lambda speed: speed[1], default=None)
        self.warnings = list(dict.fromkeys((*notes, *_once(said), *(f"never placed: {reason}" for reason in reasons))))

    def _why_unplaced(self, data: Observations, placed: set[str]) -> list[str]:
        links, assumed = self._links, self._assumed
        return [
            f"node {name}: {diagnosis.why_untracked(links, node, data.reached[node], assumed)}"
            for node, name in enumerate(links.names)
            if name not in placed and assumed.is_sought(name)
        ]

    def table(self, smooth: bool) -> pd.DataFrame:
        return _merged([group.table(smooth) for group in self._groups])

    def residuals(self, smooth: bool) -> pd.DataFrame:
        """Every group has those between anchors, and they are taken from the first."""
        first, *others = (group.residuals(smooth) for group in self._groups)
        anchors = list(self._assumed.anchors)
        return _merged(
            [first, *(own[~(own["sender"].isin(anchors) & own["receiver"].isin(anchors))] for own in others)]
        )

    def bound(self, paths: Paths, smooth: bool) -> pd.DataFrame:
        """Each group's is that for the links which it uses."""
        return _merged([group.bound(paths, smooth) for group in self._groups if isinstance(group, Passes)])


def _merged(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """In order of time. If one group's offsets need exact decimals, all get them."""
    if len(tables) == 1:
        return tables[0]
    if "offset" in tables[0] and any(table["offset"].dtype != float for table in tables):
        tables = [_with_exact_offsets(table) if table["offset"].dtype == float else table for table in tables]
    return pd.concat(tables).sort_values("time", kind="stable", ignore_index=True)


def _with_exact_offsets(table: pd.DataFrame) -> pd.DataFrame:
    offsets = table["offset"].to_numpy()
    return table.assign(offset=exact_offsets(0 * offsets, offsets))


def _once(warnings: Iterable[list[str]]) -> Iterator[str]:
    """Each group's warnings, but for those whose gist an earlier group has given."""
    earlier: set[str] = set()
    for own in warnings:
        gists = list(map(_gist, own))
        yield from (text for text, gist in zip(own, gists, strict=True) if gist not in earlier)
        earlier.update(gists)


def _gist(warning: str) -> str:
    """Its likely cause, if it names one, and without figures. A node's name may be a number, and so stays."""
    return warning if warning.startswith("node ") else _NUMBER.sub("", warning.rpartition(MOST_LIKELY)[2])
