"""A log's messages, with one node moved to each of many points, and only the links that it would have there.

The clocks are fitted once. Where a link does not exist, its range is left out, and its stamps still help to follow
the clocks. So there the figures may be a little low, most of all for one-way protocols on clocks that wander.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.observations import UndeterminedError
from estimators.result import Places
from estimators.static.parts import parts_of
from estimators.tools.design.fixes import Fixes, Heard
from estimators.tools.design.ranging import Ranges, ranges_of
from estimators.tools.design.reach import Reach, directions_of, weighted, worth
from sim.log.links import Links
from sim.utilities.arrays import Array
from sim.world.propagation import Quality

# The points that are worked on at once have at most so many entries in their covariances, for each term.
_MOST_ENTRIES = 50_000


class Errors(NamedTuple):
    """At each point: the RMSE in metres, infinite with no fix; whether that is for a second position that fits; and
    the number of anchors with which the node has every link that its messages need.
    """

    rmse: Array
    is_ambiguous: Array
    anchors: Array

    @classmethod
    def without_fix(cls, anchors: Array) -> "Errors":
        return cls(np.full(len(anchors), np.inf), np.zeros(len(anchors), dtype=bool), anchors)


class Mapper:
    """`links` are all that the node would have if it were in reach of every peer. The others stay at their `positions`.

    With `replies`, a message between the node and a peer counts only if the other direction gets through as well.
    """

    def __init__(
        self,
        links: Links,
        assumed: Assumptions,
        reach: Reach,
        positions: Places,
        node: str,
        points: Array,
        replies: bool = False,
    ) -> None:
        self.assumed, self.node, self.replies = assumed, node, replies
        self._links, self._positions, self._points = links, positions, points
        names, hosts = links.names, assumed.place(links.names)
        places = np.array([assumed.anchors.get(names[host]) or positions[names[host]] for host in hosts], float)
        senders, receivers, messages, self._direction = directions_of(links)
        fixed = reach.of_pairs(names, places, senders, receivers)
        self._weights = worth(fixed, messages, assumed)
        self._biases = np.zeros((len(names),) * 2)
        self._biases[hosts[senders], hosts[receivers]] = fixed.bias

        # For each peer's place, the directions of its links with the node.
        is_mapped, ways = hosts == names.index(node), dict[int, list[int]]()
        for way in np.flatnonzero(is_mapped[senders] != is_mapped[receivers]).tolist():
            ways.setdefault(hosts[receivers[way] if is_mapped[senders[way]] else senders[way]], []).append(way)

        def quality(way: int) -> Quality:
            sender, receiver = senders[way], receivers[way]
            ends = (points, places[[receiver]]) if is_mapped[sender] else (places[[sender]], points)
            return Quality._make(part.ravel() for part in reach.between(names[sender], names[receiver], *ends))

        self._heard: dict[str, Heard] = {}
        # For each peer, the sender, the receiver and the number of messages in each direction.
        self.traffic: dict[str, list[tuple[str, str, int]]] = {}
        for peer, own in ways.items():
            self.traffic[names[peer]] = [(names[senders[way]], names[receivers[way]], messages[way]) for way in own]
            both = Quality(*np.array(list(map(quality, own))).swapaxes(0, 1))
            self._weights[own], self._heard[names[peer]] = heard_of(both, messages[own, None], assumed, replies)

    def ranges(self, is_biased: bool = False) -> Ranges | None:
        """None if the node has no usable link anywhere."""
        for nodes, links, assumed in parts_of(weighted(self._links, self._weights[self._direction]), self.assumed):
            if self.node in links.names:
                biases = np.maximum(self._biases, self._biases.T)[np.ix_(nodes, nodes)] if is_biased else None
                try:
                    return ranges_of(links, assumed, self._positions, self.node, biases)
                except UndeterminedError:
                    break
        return None

    def _fixes(self, is_biased: bool) -> Iterator[tuple[Array, Fixes]]:
        """Groups of points that hear equally many peers."""
        if (ranges := self.ranges(is_biased)) is None or not ranges.peers:
            return
        heard = Heard(*np.array([self._heard[name] for name in ranges.peers]).transpose(1, 2, 0))
        counts, prior = (heard.worth > 0).sum(axis=1), self.assumed.node(self.node, self._points.shape[1])
        left = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        while len(left):
            most = counts[left[0]]
            rows, left = np.split(left, [min(_MOST_ENTRIES // most**2 + 1, np.count_nonzero(counts[left] == most))])
            own = Heard._make(part[rows] for part in heard)
            yield rows, Fixes(ranges, own, self._points[rows], prior, self.assumed.link_sigma)

    def bounds(self) -> Array:
        """The root of the Cramér-Rao bound in metres, which is infinite where the position is not determined."""
        found = np.full(len(self._points), np.inf)
        for rows, fixes in self._fixes(is_biased=False):
            found[rows] = fixes.bounds()
        return found

    def errors(self) -> Errors:
        """What maximum likelihood would reach under the site's model, with NLOS biases that it is not told of."""
        heard = [own.worth > 0 for name, own in self._heard.items() if name in self.assumed.anchors]
        found = Errors.without_fix(sum(heard, np.zeros(len(self._points), dtype=int)))
        for rows, fixes in self._fixes(is_biased=True):
            found.rmse[rows], found.is_ambiguous[rows] = fixes.errors(self.assumed.robust)
        found.rmse[found.is_ambiguous] = np.inf
        return found


def heard_of(ways: Quality, messages: Array, assumed: Assumptions, replies: bool) -> tuple[Array, Heard]:
    """From the directions of a range's links, along the first axis: each one's greatest worth, and the range's own.

    A range is half the sum of its two directions, so their variances add.
    """
    if replies:
        ways = ways._replace(chance=np.broadcast_to(ways.chance.prod(axis=0), ways.chance.shape))
    worths = worth(ways, messages, assumed)
    worths = worths * worths.all(axis=0)
    best = worths.max(axis=tuple(range(1, worths.ndim)), keepdims=True, initial=0.0)
    at_best, variance = ((1 / (messages * np.where(own > 0, own, 1.0))).sum(axis=0) for own in (best, worths))
    return best.ravel(), Heard(worths.all(axis=0) * at_best / variance, ways.bias.mean(axis=0), ways.spread.max(axis=0))
