"""A large site's log, or a long one of readings, in overlapping stretches of time.

Each has only the anchors that its tags hear then. A filter's cost grows with the square of its states, and far anchors
say next to nothing of a tag. Those that tie the near ones to the reference's clock are kept, so times and offsets mean
what they do in one filter.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, observe
from estimators.tracking.course import Part, message_order
from estimators.tracking.groups import FEW_ANCHORS, can_split, most_anchors, tags_among
from sim.log.readings import FORWARD
from sim.utilities.arrays import Array

# A stretch reaches so many links of each tag into the next on either side: about ten rounds, for its filter to
# settle.
_OVERLAP = 200
# The smoother needs about 4 kB for each reading, so a stretch has at most so many.
_MOST_READINGS = 100_000


def stretches(part: Part, assumed: Assumptions) -> list[Part]:
    """In order of time."""
    if part.readings is None and part.stamps:
        return [Part(stamps) for stamps in _of_stamps(part.stamps, assumed)]
    if part.stamps is None and part.readings is not None:
        return [Part(None, readings) for readings in _of_readings(part.readings, assumed)]
    return [part]


def _of_readings(readings: pd.DataFrame, assumed: Assumptions) -> list[pd.DataFrame]:
    """Odometry counts from the log's start, so a log with that stays whole."""
    node, peer = (pd.Index(list(assumed.anchors)).get_indexer(readings[end].astype(object)) for end in ("node", "peer"))
    rows = np.flatnonzero((node < 0) != (peer < 0))
    if not len(rows) or (readings["kind"] == FORWARD).any():
        return [readings]
    tags = np.where(node < 0, readings["node"].astype(object), readings["peer"].astype(object))[rows]
    overlap, times = _OVERLAP * len(set(tags)), readings["host_time"].iloc[rows].to_numpy()
    edges = np.concatenate(([-np.inf] * overlap, times, [np.inf] * (overlap + 1)))
    is_large = len(assumed.anchors) > FEW_ANCHORS
    spans = _shortened(_spans(np.maximum(node, peer)[rows], overlap) if is_large else [(0, len(rows))])
    return [readings[readings["host_time"].between(edges[start], edges[stop + 2 * overlap])] for start, stop in spans]


def _of_stamps(data: Observations, assumed: Assumptions) -> list[Observations]:
    """The log stays whole if the anchors' own messages do not tie those that are heard to the reference."""
    links, is_tag = data.links, tags_among(data, assumed)
    if np.count_nonzero(~is_tag) <= FEW_ANCHORS or not can_split(assumed) or links.counter_epochs:
        return [data]
    rank = np.argsort(message_order(data, assumed))[data.message]
    rows = np.flatnonzero(is_tag[links.sender] != is_tag[links.receiver])
    rows = rows[np.argsort(rank[rows], kind="stable")]
    heard = np.where(is_tag[links.sender], links.receiver, links.sender)[rows]
    overlap, ways = _OVERLAP * int(is_tag.sum()), _Ways(data, is_tag)
    parts = []
    for start, stop in _spans(heard, overlap):
        kept = ways.needed_by(np.unique(heard[start:stop]))
        if kept is None:
            return [data]
        kept |= is_tag
        first = rank[rows[start - overlap]] if start >= overlap else 0
        last = rank[rows[stop + overlap]] if stop + overlap < len(rows) else len(rank)
        chosen = links.select(kept[links.sender] & kept[links.receiver] & (rank >= first) & (rank <= last))
        if data.keeper[data.reference] not in data.keeper[np.append(chosen.sender, chosen.receiver)]:
            return [data]
        parts.append(observe(chosen.among(np.flatnonzero(kept)), assumed))
        if not parts[-1].reached[np.isin(np.flatnonzero(kept), heard[start:stop])].all():
            return [data]
    return parts or [data]


def _spans(heard: Array, least: int) -> Iterator[tuple[int, int]]:
    """Runs of at `least` so many links, each of which ends before it has many more anchors than it began with."""
    start = 0
    while start < len(heard):
        arrivals = np.sort(np.unique(heard[start:], return_index=True)[1])
        most = most_anchors(int(arrivals.searchsorted(least)))
        stop = start + arrivals[most] if most < len(arrivals) else len(heard)
        stop = stop if stop + least < len(heard) else len(heard)
        yield start, stop
        start = stop


def _shortened(spans: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    for start, stop in spans:
        yield from pairwise(
            np.linspace(start, stop, math.ceil((stop - start) / _MOST_READINGS) + 1, dtype=int).tolist()
        )


class _Ways:
    """The ways from each anchor's clock to the reference's, over few and busy links between anchors."""

    def __init__(self, data: Observations, is_tag: Array) -> None:
        links, count, self._data = data.links, len(data.names), data
        rows = ~(is_tag[links.sender] | is_tag[links.receiver]) & data.stamped
        ends = data.keeper[links.sender[rows]], data.keeper[links.receiver[rows]]
        self._costs = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
        self._costs.data = 1 / self._costs.data
        self._distance, self._before = sparse.csgraph.dijkstra(self._costs, False, data.reference, True)

    def needed_by(self, near: Array) -> Array | None:
        """Whether each node is `near`, or ties those to the reference. None if one cannot be tied."""
        data, kept = self._data, np.zeros(len(self._data.names), dtype=bool)
        kept[near] = kept[data.reference] = True
        clocks = np.unique(data.keeper[kept])
        if np.isinf(self._distance[clocks]).any():
            return None
        while len(loose := self._loose(clocks)):
            clock = loose[self._distance[loose].argmin()]
            while (clock := self._before[clock]) >= 0:
                clocks = np.union1d(clocks, clock)
        kept[clocks] = True
        kept[data.place[kept]] = True
        return kept

    def _loose(self, clocks: Array) -> Array:
        """Those that their links among each other do not tie to the reference."""
        part = sparse.csgraph.connected_components(self._costs[clocks][:, clocks], directed=False)[1]
        return np.asarray(clocks[part != part[clocks == self._data.reference]])
