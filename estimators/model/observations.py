"""A log's links as the small numbers that the link equation takes, for every node with a path to the reference."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from estimators.model import link
from estimators.model.assumptions import Assumptions
from sim.log.counters.epochs import STEADY
from sim.log.links import Links
from sim.utilities.arrays import Array, groups, run_starts
from sim.utilities.errors import InputError, choices

# Up to this many possible keys, a table numbers them faster than a sort.
_MOST_TABLED = 4_000_000


class UndeterminedError(InputError):
    """The log cannot determine what was asked for. The message names the node and the reason."""


@dataclass(frozen=True)
class Observations:
    """The links that have a path to the reference. `pair` indexes `pairs`, which lists each two nodes once.

    `starts` is the first row of each message, and `message` its number among these. A message without a
    transmit stamp is not `stamped`; its gaps count from its first reception. `first` and `last` are each
    node's earliest and latest stamp, and NaN for a node with none. Logs with the very same messages may be
    observed together, with their stamps stacked along a leading axis.

    A node stamps on the clock of its `keeper`, within `shift_sigma` metres, and is at the `place` of some node. Both
    are most often the node itself. Pairs are of places.
    """

    links: Links
    speed: float
    reference: int
    origin: Array
    starts: Array
    message: Array
    stamped: Array
    pair: Array
    pairs: Array
    sent: Array
    heard: Array
    gap: Array
    first: Array
    last: Array
    reached: Array
    keeper: Array
    shift_sigma: Array
    place: Array

    @property
    def names(self) -> tuple[str, ...]:
        return self.links.names

    @cached_property
    def clocked(self) -> Array:
        """The nodes whose clocks are unknowns."""
        clocked = ~np.isnan(self.first.reshape(-1, len(self.names))[0])
        clocked[self.reference] = False
        return np.asarray(clocked)

    @cached_property
    def brief(self) -> Array:
        """The nodes whose clocks last one exchange."""
        counter_epochs = self.links.counter_epochs
        return (
            np.asarray(counter_epochs.clocks.is_brief[self.keeper])
            if counter_epochs
            else np.zeros(len(self.names), dtype=bool)
        )

    @property
    def brief_names(self) -> tuple[str, ...]:
        return tuple(compress(self.names, self.brief & ~np.isnan(self.first)))

    @cached_property
    def curved(self) -> Array:
        """Of the `clocked` nodes, the keepers of the clocks that run on through the log."""
        return np.asarray(self.clocked & (self.keeper == np.arange(len(self.names))) & ~self.brief)

    @cached_property
    def source(self) -> Array:
        """The node whose stamp each gap counts from."""
        return np.where(self.stamped, self.links.sender, self.links.receiver[self.starts[self.message]])

    @property
    def counter_epochs(self) -> tuple[Array, Array]:
        """Those of each link's transmit stamp, if it has one, and of its receive stamp."""
        if counter_epochs := self.links.counter_epochs:
            return np.where(self.stamped, counter_epochs.sent, STEADY), counter_epochs.heard
        return (steady := np.broadcast_to(STEADY, len(self.message))), steady

    @cached_property
    def span(self) -> Array:
        return np.where(self.last > self.first, self.last - self.first, 1.0)

    @property
    def direction(self) -> Array:
        """A number for each link that is the same for one sender and one receiver."""
        return np.asarray(2 * self.pair + (self.place[self.links.sender] > self.place[self.links.receiver]))

    @property
    def both_ways(self) -> Array:
        """Whether each pair has links in both directions."""
        return np.asarray(np.bincount(self.direction, minlength=2 * len(self.pairs)).reshape(-1, 2).all(axis=1))

    def series(self, used: Array | bool = True) -> list[Array]:
        """The rows whose gaps follow the same two clocks along the same paths, in order.

        A gap without a transmit stamp counts from the message's first reception, so that receiver is the other clock.
        """
        links, count, lead = self.links, len(self.names), self.starts[self.message]
        lasting = ~(self.brief[self.source] | self.brief[links.receiver])
        rows = np.flatnonzero(used & lasting & (self.stamped | (np.arange(len(lead)) != lead)))
        key = self.direction.astype(np.int64) * (count + 1) + np.where(self.stamped, 0, self.source + 1)
        if (self.place != np.arange(count)).any():
            key = (
                np.unique(key, return_inverse=True)[1] * count**2
                + links.sender.astype(np.int64) * count
                + links.receiver
            )
        return [rows[own] for own in groups(key[rows], self.heard[rows])] if len(rows) else []


def observe(links: Links, assumed: Assumptions) -> Observations:
    names, count = links.names, len(links.names)
    if assumed.reference not in names:
        mend = choices(assumed.reference, names)
        if assumed.reference in assumed.anchors:
            mend = "choose another reference" + ", or set any_reference under [model]" * (not assumed.any_reference)
        raise UndeterminedError(
            f"the reference {assumed.reference!r} is not in the log, so no node has a path to it; {mend}"
        )
    reference = names.index(assumed.reference)
    new = run_starts(links.message)
    starts, message = np.flatnonzero(new), np.cumsum(new) - 1
    stamped = ~np.isnan(links.sent_part.reshape(-1, len(links))[0]) if len(links) else new
    source, source_whole, source_part = links.sender, links.sent_whole, links.sent_part
    if not stamped.all():
        # One reception of an unstamped message only tells when it was sent.
        useful = stamped | (np.diff(starts, append=len(new)) > 1)[message]
        if not useful.all():
            return observe(links.select(useful), assumed)
        lead = starts[message]
        source = np.where(stamped, source, links.receiver[lead])
        source_whole = np.where(stamped, source_whole, links.heard_whole[lead])
        source_part = np.where(stamped, source_part, links.heard_part[lead])

    keeper, place = assumed.keeper(names), assumed.place(names)
    clocks = (keeper[source], keeper[links.receiver]) if assumed.keepers else (source, links.receiver)
    origin, reached = (own[..., keeper] for own in _origins(count, reference, *clocks, source_whole, links.heard_whole))
    if not reached[links.receiver].any():
        raise UndeterminedError(
            f"no node has a path to the reference {assumed.reference}, which has too few usable stamps; "
            "choose another reference"
        )
    if not reached[links.receiver].all():
        return observe(links.select(reached[links.receiver]), assumed)
    sent_whole, heard_whole = source_whole - origin[..., source], links.heard_whole - origin[..., links.receiver]
    gap = link.gap(
        heard_whole - sent_whole, links.heard_part - source_part, known_delays(links, assumed), assumed.speed
    )
    sent, heard = sent_whole + source_part, heard_whole + links.heard_part
    first, last = np.full(origin.shape, np.nan), np.full(origin.shape, np.nan)
    for clock, stamp in zip(clocks, (sent, heard), strict=True):
        entry = (np.arange(0, origin.size, count)[:, None] + clock).ravel()
        np.fmin.at(first.reshape(-1), entry, stamp.ravel())
        np.fmax.at(last.reshape(-1), entry, stamp.ravel())
    ends = (place[links.sender], place[links.receiver]) if assumed.mounts else (links.sender, links.receiver)
    keys, pair = _numbered(np.minimum(*ends).astype(np.int64) * count + np.maximum(*ends), count * count)
    pairs = np.array(np.divmod(keys, count)).T
    reached[links.sender] = reached[pairs] = True
    measured = (starts, message, stamped, pair, pairs, sent, heard, gap, first[..., keeper], last[..., keeper], reached)
    shift_sigma = np.array([assumed.shift_sigma(name) for name in names]) if assumed.shared_sigma else np.zeros(count)
    return Observations(links, assumed.speed, reference, origin, *measured, keeper, shift_sigma, place)


def _numbered(key: Array, limit: int) -> tuple[Array, Array]:
    """The distinct keys, and each row's number among them."""
    if limit > _MOST_TABLED:
        return np.unique(key, return_inverse=True)
    seen = np.zeros(limit, dtype=bool)
    seen[key] = True
    return seen.nonzero()[0], (seen.cumsum() - 1)[key]


def _origins(
    count: int, reference: int, source: Array, receiver: Array, sent: Array, heard: Array
) -> tuple[Array, Array]:
    """Whole seconds that make all clocks agree to about a second, passed from the reference hop by hop."""
    origin, reached = np.zeros((*sent.shape[:-1], count), dtype=np.int64), np.zeros(count, dtype=bool)
    for node, stamps in ((receiver, heard), (source, sent)):
        if (own := node == reference).any():
            origin[..., reference], reached[reference] = stamps[..., own.argmax()], True
    while len(crossing := (reached[source] != reached[receiver]).nonzero()[0]):
        a, b, lead = source[crossing], receiver[crossing], heard[..., crossing] - sent[..., crossing]
        outward = reached[a]
        new = np.where(outward, b, a)
        origin[..., new] = np.where(outward, origin[..., a] + lead, origin[..., b] - lead)
        reached[new] = True
    return origin, reached


def known_delays(links: Links, assumed: Assumptions) -> Array:
    """`Assumptions.known_delay` for each link."""
    if not assumed.knows_delays:
        return np.zeros(len(links))
    names, count = links.names, len(links.names)
    keys, path = _numbered(links.sender.astype(np.int64) * count + links.receiver, count * count)
    delays = [assumed.known_delay(names[key // count], names[key % count]) for key in keys.tolist()]
    return np.asarray(np.array(delays)[path])
