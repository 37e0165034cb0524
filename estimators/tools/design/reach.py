"""Which of some planned links exist, and how much each one's stamps are worth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from estimators.model.assumptions import Assumptions
from sim.log.links import Links
from sim.utilities.arrays import Array, groups
from sim.world.propagation import Propagation, Quality


@dataclass(frozen=True)
class Reach:
    """A graph says who may hear whom at all, and may give an edge settings of its own. With none, all may."""

    propagation: Propagation
    graph: Any = None

    @cached_property
    def _nodes(self) -> dict[str, Any]:
        return {str(node): node for node in self.graph or ()}

    def _link(self, sender: str, receiver: str) -> Any:
        return self.propagation.link(self.graph, self._nodes.get(sender), self._nodes.get(receiver))

    def between(self, sender: str, receiver: str, starts: Array, ends: Array) -> Quality:
        """With the sender at each of the `starts`, and the receiver at each of the `ends`."""
        return self.propagation.quality(self._link(sender, receiver), sender, [receiver], starts, ends)

    def of_pairs(self, names: Sequence[str], places: Array, senders: Array, receivers: Array) -> Quality:
        """One value for each sender and its receiver, by their numbers."""
        found = np.zeros((len(Quality._fields), len(senders)))
        links = [self._link(names[a], names[b]) for a, b in zip(senders.tolist(), receivers.tolist(), strict=True)]
        setting = np.unique(list(map(id, links)), return_inverse=True)[1]
        for rows in groups(setting * len(names) + senders) if links else ():
            sender, heard_by = senders[rows[0]], receivers[rows]
            ends = (names[sender], [names[node] for node in heard_by], places[[sender]], places[heard_by])
            found[:, rows] = np.array(self.propagation.quality(links[rows[0]], *ends))[:, 0]
        return Quality(*found)


def directions_of(links: Links) -> tuple[Array, Array, Array, Array]:
    """Each distinct sender and receiver, how many links they have, and which of them each link is."""
    count = len(links.names)
    key = links.sender.astype(np.int64) * count + links.receiver
    keys, which, messages = np.unique(key, return_inverse=True, return_counts=True)
    return keys // count, keys % count, messages, which


def exists(chance: Array, messages: Array | int) -> Array:
    """A link exists if it is as likely as not that one of its messages gets through."""
    return np.asarray((1 - chance) ** messages <= 0.5)


def worth(quality: Quality, messages: Array | int, assumed: Assumptions) -> Array:
    """The information that a planned stamp gives on average, as a share of what it would on a perfect link."""
    noisier = 1 + (quality.noise * assumed.speed / (assumed.noise.receive or np.inf)) ** 2
    return np.asarray(quality.chance * exists(quality.chance, messages) / noisier)


def weighted(links: Links, weight: Array) -> Links:
    """Without those of no weight."""
    return links if (weight == 1).all() else replace(links, weight=weight).select(weight > 0)


def within_reach(links: Links, places: Array, reach: Reach, assumed: Assumptions) -> Links:
    """The links that exist with the nodes at these places, each weighted by its `worth`."""
    senders, receivers, messages, which = directions_of(links)
    return weighted(links, worth(reach.of_pairs(links.names, places, senders, receivers), messages, assumed)[which])
