"""Many tags as several small groups, each of which has a filter of its own.

Tags that do not hear each other are coupled only through the anchors: their clocks, delays and places. Each group takes
all that passes between anchors, and its own tags' links. Its filter is exact for those, so its standard deviations are
honest. It lacks only what the other tags say of the anchors' clocks, which is little beside the anchors' own messages.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, UndeterminedError, observe
from estimators.tracking.course import Part
from sim.utilities.arrays import Array, groups

_NO_GROUP = -1
# One filter takes so many anchors, or this multiple of those that a tag hears at a time.
FEW_ANCHORS, _MORE_ANCHORS = 16, 1.5


def tag_of(assumed: Assumptions, name: str) -> str | None:
    """The unknown node at whose place a radio is, or None for one that is at an anchor's."""
    place = assumed.mounts.get(name, name)
    return place if assumed.is_sought(place) else None


def tags_among(data: Observations, assumed: Assumptions) -> Array:
    return np.array([tag_of(assumed, name) is not None for name in data.names])


def most_anchors(heard: int) -> int:
    return max(FEW_ANCHORS, int(_MORE_ANCHORS * heard))


def can_split(assumed: Assumptions) -> bool:
    """Not if a tag's clock is the reference, or one that others stamp on."""
    return not any(tag_of(assumed, name) for name in (assumed.reference, *assumed.keepers))


def split(whole: Part, assumed: Assumptions) -> list[Part]:
    """A log for each group. One with both stamps and readings stays whole, as does a swarm with no anchors."""
    if whole.readings is None and whole.stamps and assumed.anchors:
        return [Part(stamps) for stamps in _split_stamps(whole.stamps, assumed)]
    if whole.stamps is None and whole.readings is not None and assumed.anchors:
        return [Part(None, readings) for readings in _split_readings(whole.readings, assumed)]
    return [whole]


def _split_readings(readings: pd.DataFrame, assumed: Assumptions) -> list[pd.DataFrame]:
    """Those between anchors go with the first group."""
    columns = [
        readings[end].map(lambda name: tag_of(assumed, name), na_action="ignore") for end in ("node", "peer", "other")
    ]
    codes, tags = pd.factorize(np.concatenate([column.to_numpy(object) for column in columns]), sort=True)
    ends = codes.reshape(len(columns), -1)
    if not len(tags):
        return [readings]
    ties = np.tile(ends.max(axis=0), len(columns))[codes >= 0], codes[codes >= 0]
    graph = sparse.coo_array((np.ones(len(ties[0])), ties), shape=(len(tags), len(tags)))
    cluster = sparse.csgraph.connected_components(graph, directed=False)[1]
    group = np.fromiter(_packed(((size, set()) for size in np.bincount(cluster)), assumed), int)
    return [readings.iloc[rows] for rows in groups(np.append(group[cluster], 0)[ends.max(axis=0)])]


def _split_stamps(data: Observations, assumed: Assumptions) -> list[Observations]:
    """It stays whole if some tag has a path to the reference only through another group."""
    links, group = data.links, _group_numbers(data, assumed)
    if not (can_split(assumed) and group.max() > 0):
        return [data]
    owners = np.maximum(group[links.sender], group[links.receiver])
    common, parts = np.flatnonzero(owners == _NO_GROUP), []
    for rows in groups(owners)[bool(len(common)) :]:
        chosen = links.select(np.sort(np.append(common, rows)))
        # The site may need a node that has no link here, such as the keeper of a shared clock.
        part = chosen.among(np.flatnonzero((group == _NO_GROUP) | (group == owners[rows[0]])))
        try:
            parts.append(observe(part, assumed))
        except UndeterminedError:
            return [data]
        if not parts[-1].reached[np.append(part.sender, part.receiver)].all():
            return [data]
    return parts


def _group_numbers(data: Observations, assumed: Assumptions) -> Array:
    """For each node. Tags that hear each other stay together, however many they are."""
    count, is_tag = len(data.names), tags_among(data, assumed)
    ties = np.vstack((data.pairs[is_tag[data.pairs].all(axis=1)], np.column_stack((np.arange(count), data.place))))
    graph = sparse.coo_array((np.ones(len(ties)), ties.T), shape=(count, count))
    cluster = sparse.csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(cluster, is_tag & (data.place == np.arange(count)) & data.reached).astype(int)
    heard: list[set[int]] = [set() for _ in sizes]
    for tag, anchor in np.vstack((data.pairs, data.pairs[:, ::-1])).tolist():
        if is_tag[tag] and not is_tag[anchor]:
            heard[cluster[tag]].add(anchor)
    # In a large site, tags that hear the same anchors belong together.
    order = sorted(range(len(sizes)), key=lambda number: (~is_tag).sum() > FEW_ANCHORS and sorted(heard[number]))
    group = np.fromiter(_packed(((sizes[number], heard[number]) for number in order), assumed), int)[np.argsort(order)]
    return np.where(is_tag, group[cluster], _NO_GROUP)


def _packed(clusters: Iterable[tuple[int, set[int]]], assumed: Assumptions) -> Iterator[int]:
    """The group of each cluster of tags, from its size and the anchors that it hears."""
    number, filled, anchors = 0, 0, set[int]()
    for size, heard in clusters:
        is_full = filled + size > assumed.tuning.group_size or len(anchors | heard) > most_anchors(len(heard))
        if filled and size and is_full:
            number, filled, anchors = number + 1, 0, set()
        filled, anchors = filled + size, anchors | heard
        yield number
