"""A large site's log in overlapping stretches of time, each with only the anchors that its tags hear then.

A filter's cost grows with the square of its states, and far anchors say next to nothing of a tag. Those that tie the
near ones to the reference's clock are kept, so times and offsets mean what they do in one filter.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, observe
from estimators.tracking.course import message_order
from estimators.tracking.groups import FEW_ANCHORS, can_split, most_anchors, tags_among
from sim.utilities.arrays import Array

# A stretch reaches so many links of each tag into the next on either side: about ten rounds, for its filter to
# settle.
_OVERLAP = 200


def stretches(data: Observations, assumed: Assumptions) -> list[Observations]:
    """In order of time. The log stays whole if the anchors' own messages do not tie those that are heard to the
    reference.
    """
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
