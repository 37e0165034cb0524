"""Many tags as several small groups, each of which has a filter of its own.

Tags that do not hear each other are coupled only through the anchors: their clocks, delays and places. Each group takes
all that passes between anchors, and its own tags' links. Its filter is exact for those, so its deviations are honest.
It lacks only what the other tags say of the anchors' clocks, which is little beside the anchors' own messages.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from estimators.model.assumptions import Assumptions
from estimators.model.observations import Observations, UndeterminedError, observe
from sim.utilities.arrays import Array, groups

# Each group repeats the work on the anchors' messages, and its own grows with the square of its states. Smaller groups
# would also know the anchors' clocks less well: a lone tag's error is a tenth above that among twenty in one filter.
GROUP_SIZE = 5
_NO_GROUP = -1


def tag_of(assumed: Assumptions, name: str) -> str | None:
    """The unknown node at whose place a radio is, or None for one that is at an anchor's."""
    place = assumed.mounts.get(name, name)
    return place if assumed.is_sought(place) else None


def can_split(assumed: Assumptions) -> bool:
    """Not if a tag's clock is the reference, or one that others stamp on."""
    return not any(tag_of(assumed, name) for name in (assumed.reference, *assumed.keepers))


def split(data: Observations, assumed: Assumptions) -> list[Observations]:
    """A log for each group. It stays whole if some tag has a path to the reference only through another group."""
    links, group = data.links, _group_numbers(data, assumed)
    if not (can_split(assumed) and group.max() > 0):
        return [data]
    owners = np.maximum(group[links.sender], group[links.receiver])
    common, parts = np.flatnonzero(owners == _NO_GROUP), []
    for own in groups(owners)[bool(len(common)) :]:
        chosen = links.select(np.sort(np.append(common, own)))
        # The site may need a node that has no link here, such as the keeper of a shared clock.
        part = chosen.among(np.flatnonzero((group == _NO_GROUP) | (group == owners[own[0]])))
        try:
            parts.append(observe(part, assumed))
        except UndeterminedError:
            return [data]
        if not parts[-1].reached[np.append(part.sender, part.receiver)].all():
            return [data]
    return parts


def _group_numbers(data: Observations, assumed: Assumptions) -> Array:
    """For each node. Tags that hear each other stay together, however many they are."""
    count = len(data.names)
    is_tag = np.array([tag_of(assumed, name) is not None for name in data.names])
    ties = np.vstack((data.pairs[is_tag[data.pairs].all(axis=1)], np.column_stack((np.arange(count), data.place))))
    graph = sparse.coo_array((np.ones(len(ties)), ties.T), shape=(count, count))
    cluster = sparse.csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(cluster, is_tag & (data.place == np.arange(count)) & data.reached).astype(int)
    return np.where(is_tag, np.fromiter(_packed(sizes.tolist()), int)[cluster], _NO_GROUP)


def _packed(sizes: list[int]) -> Iterator[int]:
    number = filled = 0
    for size in sizes:
        if filled and size and filled + size > GROUP_SIZE:
            number, filled = number + 1, 0
        filled += size
        yield number
