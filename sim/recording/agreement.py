"""How well the nodes agree on the time and on a root, with no reference; and how soon they do again after an event."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd

from sim.recording.kept_time import KeptTime, Readings
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError
from sim.world.hops import Hop
from sim.world.radio import Airwaves
from sim.world.stations import Station
from sim.world.world import World

# From each true time on, the node that a node names as its root, or None.
Roots = Mapping[Station, Sequence[tuple[int, Station | None]]]
_NOBODY = -1
# The samples that are worked on at once have at most so many entries for all links together.
_MOST_ENTRIES = 2_000_000


def agreement_of(kept: KeptTime, roots: Roots, world: World, airwaves: Airwaves | None) -> pd.DataFrame:
    """See `Run.agreement`."""
    nodes, count = [world.named[name] for name in world.roster.everyone], len(kept.grid)
    keepers, links = set(kept.keepers), _Links(nodes, kept, airwaves)
    times = Readings(*np.full((2, len(nodes), count), np.nan))
    for row, station in enumerate(nodes):
        if station in keepers:
            times.whole[row], times.part[row] = kept.of(station)
    is_on = np.array([kept.is_on(own) for own in nodes], bool).reshape(len(nodes), count)
    has_time = ~np.isnan(times.whole)
    table = {name: np.full(count, np.nan) for name in ("spread", "neighbours", "part_spread")}
    table |= {"nodes": has_time.sum(axis=0), "missing": (is_on & ~has_time).sum(axis=0) * bool(keepers)}
    table["parts"] = np.zeros(count, int)
    named = _named_roots(nodes, roots, kept.grid) if roots else None
    if named is not None:
        table["roots"] = (is_on & (named == np.arange(len(nodes))[:, None])).sum(axis=0)
        table["elected"] = np.ones(count, bool)
    for samples, ends, parts in links.stretches(is_on):
        some = Readings(times.whole[:, samples], times.part[:, samples])
        table["parts"][samples] = len(parts)
        table["spread"][samples] = _spread(some)
        table["neighbours"][samples] = _greatest(np.abs(_rows(some, ends[0]).less(_rows(some, ends[1]))))
        for part in parts:
            table["part_spread"][samples] = np.fmax(table["part_spread"][samples], _spread(_rows(some, part)))
            if named is not None:
                own = named[part, samples]
                table["elected"][samples] &= (own == own[0]).all(axis=0) & np.isin(own[0], part)
    return pd.DataFrame(table, index=pd.Index(kept.seconds, name="true_time"))


class _Links:
    """The pairs of nodes of which one can hear the other, by their rows."""

    def __init__(self, nodes: Sequence[Station], kept: KeptTime, airwaves: Airwaves | None) -> None:
        rows = {station.index: row for row, station in enumerate(nodes)}
        hops = [own.hops[index] for own in nodes for index in _heard_by(own, airwaves) if index in rows]
        self._ends = np.array([(rows[hop.sender.index], rows[hop.receiver.index]) for hop in hops], int).reshape(-1, 2)
        self._varying = [number for number, hop in enumerate(hops) if hop.separations or _may_part(hop)]
        exists = [_exists(hops[number], kept) for number in self._varying]
        self._exists = np.array(exists, bool).reshape(len(exists), len(kept.grid))

    def stretches(self, is_on: Array) -> Iterator[tuple[slice, Array, list[list[int]]]]:
        """Samples over which nothing changes, with both ends of each link, and the rows of each connected part."""
        state, count = np.concatenate([is_on, self._exists]), is_on.shape[1]
        changes = 1 + np.flatnonzero((state[:, 1:] != state[:, :-1]).any(axis=0))
        step = max(1, _MOST_ENTRIES // (len(self._ends) + len(is_on) + 1))
        for first, stop in pairwise([0, *changes.tolist(), count] if count else []):
            is_up = is_on[self._ends, first].all(axis=1)
            is_up[self._varying] &= self._exists[:, first]
            ends = np.unique(np.sort(self._ends[is_up], axis=1), axis=0)
            graph = nx.empty_graph(np.flatnonzero(is_on[:, first]).tolist())
            graph.add_edges_from(ends.tolist())
            parts = list(map(list, nx.connected_components(graph)))
            yield from ((slice(start, min(start + step, stop)), ends.T, parts) for start in range(first, stop, step))


def _heard_by(sender: Station, airwaves: Airwaves | None) -> Sequence[int]:
    return airwaves.audible(sender) if airwaves else list(sender.hops)


def _may_part(hop: Hop) -> bool:
    return hop.link.radio_range is not None and bool(hop.sender.path or hop.receiver.path)


def _exists(hop: Hop, kept: KeptTime) -> Array:
    exists = np.array(list(map(hop.spans, kept.seconds.tolist()))) if _may_part(hop) else np.ones(len(kept.grid), bool)
    for span in hop.separations:
        exists[bisect_left(kept.grid, span.start) : bisect_left(kept.grid, span.end)] = False
    return exists


def _named_roots(nodes: Sequence[Station], roots: Roots, grid: range) -> Array:
    """For each node and sample, the row of the root that it names."""
    rows, named = {own: row for row, own in enumerate(nodes)}, np.full((len(nodes), len(grid)), _NOBODY, np.int32)
    for row, station in enumerate(nodes):
        for time, root in roots.get(station, ()):
            named[row, bisect_left(grid, time) :] = rows.get(root, _NOBODY) if root else _NOBODY
    return named


def _rows(times: Readings, rows: Array | list[int]) -> Readings:
    return Readings(times.whole[rows], times.part[rows])


def _greatest(values: Array) -> Array:
    """Of each column, or NaN if it has no number."""
    return np.asarray(np.fmax.reduce(values, axis=0, initial=np.nan))


def _spread(times: Readings) -> Array:
    # Counted from a second that is near them all, the times are small enough for floats.
    since = (times.whole - _greatest(times.whole)) * 1e15 + times.part
    return np.asarray((_greatest(since) + _greatest(-since)) / 1e15)


def has_recovered(agreement: pd.DataFrame, tolerance: float) -> Array:
    """At each sample, whether all nodes that are on keep time, within the tolerance and under one root in each part."""
    if not 0 < tolerance < math.inf:
        raise InputError(f"the tolerance must be a positive number of seconds, not {tolerance}")
    if not agreement["nodes"].any():
        raise InputError("no node keeps time, so there is no recovery to judge; call node.report(time=...)")
    is_apart = agreement["part_spread"] > tolerance
    return np.asarray(~is_apart & (agreement["missing"] == 0) & agreement.get("elected", True))


def recovery_times(agreement: pd.DataFrame, events: Array, tolerance: float) -> Array:
    """The seconds from each true time until the network has recovered and stays so up to the next, or else NaN."""
    times, is_well = agreement.index.to_numpy(), has_recovered(agreement, tolerance)
    distinct, which = np.unique(events, return_inverse=True)
    firsts, found = np.searchsorted(times, distinct).tolist(), np.full(len(distinct), np.nan)
    for number, (first, stop) in enumerate(pairwise([*firsts, len(times)])):
        if first < stop and is_well[stop - 1]:
            unwell = first + np.flatnonzero(~is_well[first:stop])
            found[number] = times[unwell[-1] + 1] - distinct[number] if len(unwell) else 0.0
    return np.asarray(found[which])
