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
    if np.count_nonzero(~is_tag) <= FEW_ANCHORS or not can_split(assumed) or links.spells:
        return [data]
    rank = np.argsort(message_order(data, assumed))[data.message]
    rows = np.flatnonzero(is_tag[links.sender] != is_tag[links.receiver])
    rows = rows[np.argsort(rank[rows], kind="stable")]
    heard = np.where(is_tag[links.sender], links.receiver, links.sender)[rows]
    overlap, ties = _OVERLAP * int(is_tag.sum()), _ties(data, is_tag)
    parts = []
    for start, stop in _spans(heard, overlap):
        kept = _with_way_to_reference(data, np.unique(heard[start:stop]), ties)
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
        most = most_anchors(np.count_nonzero(arrivals < least))
        stop = start + arrivals[most] if most < len(arrivals) else len(heard)
        stop = stop if stop + least < len(heard) else len(heard)
        yield start, stop
        start = stop


def _ties(data: Observations, is_tag: Array) -> sparse.coo_array:
    """The number of links from each anchor's clock to each other's."""
    links, count = data.links, len(data.names)
    rows = ~(is_tag[links.sender] | is_tag[links.receiver]) & data.stamped
    ends = data.keeper[links.sender[rows]], data.keeper[links.receiver[rows]]
    return sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count)).tocoo()


def _with_way_to_reference(data: Observations, near: Array, ties: sparse.coo_array) -> Array | None:
    """Whether each node is `near`, or on the way from those to the reference. None if one has no such way.

    The way takes few and busy links, and those between near anchors are as good as free.
    """
    kept, clocks = np.zeros(len(data.names), dtype=bool), data.keeper[near]
    kept[near] = kept[clocks] = True
    costs = ties.copy()
    costs.data = np.where(kept[ties.row] & kept[ties.col], 1 / max(ties.sum(), 1), 1.0) / ties.data
    before = sparse.csgraph.dijkstra(costs.tocsr(), False, data.reference, return_predecessors=True)[1]
    while len(clocks := np.unique(clocks[clocks != data.reference])):
        kept[clocks] = True
        if ((clocks := before[clocks]) < 0).any():
            return None
    kept[data.reference] = True
    kept[data.place[kept]] = True
    return kept
