"""FTSP's election of a root (Maróti, Kusy, Simon and Lédeczi, 2004), which PulseSync uses too."""

from typing import NamedTuple

from sim.protocols.lines import Line, Regression
from sim.protocols.slots import periods_gone, rank_of
from sim.scripting.node import Embed, Node
from sim.time import Instant
from sim.utilities.errors import InputError


class Flood(NamedTuple):
    """The `time` of a `root`, whose `rank` is its ID."""

    sequence: int
    time: Instant
    rank: int
    root: str


class Election:
    """The node with the lowest ID becomes the root, and `line` is what this node takes the root's time to be.

    A node that hears nothing new from a root with a lower ID than its own for `timeout` periods is the root itself,
    and goes on with the line that it has. It takes a root back only for a newer sequence number; else its neighbours,
    which time out a little later, would keep a dead root alive.
    """

    def __init__(self, node: Node, period: float, table: int, needed: int, timeout: int, clear_above: float) -> None:
        if not (period > 0 and timeout >= 2 and clear_above > 0):
            raise InputError("an election needs a positive period and clear_above, and a root_timeout of 2 or more")
        self._node, self._period, self._needed = node, period, needed
        self._timeout, self._clear_above = timeout, clear_above
        self._own, self._entries = (rank_of(node), node.name), Regression(table)
        self._root: tuple[int, str] | None = None
        # Periods since it started, and since it last heard from a better root.
        self._periods = self._silence = 0
        # Each root's newest sequence number, and the period in which that came.
        self._newest: dict[str, tuple[int, int]] = {}
        self.line = Line(node.origin, node.origin)

    @property
    def is_root(self) -> bool:
        return self._root == self._own

    @property
    def is_synchronised(self) -> bool:
        return self.is_root or len(self._entries.pairs) >= self._needed

    def tick(self) -> None:
        """Call this once in each period."""
        self._periods, self._silence = self._periods + 1, self._silence + 1
        if not self.is_root and self._silence > self._timeout:
            self._root = self._own
            self._node.report(time=self.line, root=self._node.name)
        if self.is_root:
            name = self._node.name
            number = self._newest[name][0] + 1 if name in self._newest else periods_gone(self._node, self._period)
            self._newest[name] = (number, self._periods)

    def learn(self, flood: Flood, stamp: Instant, delay: float) -> bool:
        """Whether a message had anything new."""
        root, time, pairs = (flood.rank, flood.root), flood.time + delay, self._entries.pairs
        number, period = self._newest.get(flood.root, (-1, 0))
        # A root that has restarted may count from 0 again, so old numbers are forgotten.
        is_old = flood.sequence <= number and self._periods - period <= 2 * self._timeout
        if is_old or (self._root is not None and root > self._root):
            return False
        self._newest[flood.root] = (flood.sequence, self._periods)
        if root == self._own:
            # Its own time from before a restart, which tells it only where to count on from.
            return False
        if root < self._own:
            self._silence = 0
        has_rate = len(pairs) >= max(self._needed, 2)
        if abs(self.line(stamp) - time) > self._clear_above if has_rate else root != self._root:
            pairs.clear()
        fitted, is_another, self._root = self._entries.add(stamp, time), root != self._root, root
        if self.is_synchronised:
            self.line = fitted
            self._node.report(time=fitted, root=flood.root)
        elif is_another:
            self._node.report(root=flood.root)
        return True

    def embedded(self, line: Line) -> Embed:
        """A payload with the root's newest number, and its time by a line as the frame leaves."""
        assert self._root is not None
        (rank, root), (number, _) = self._root, self._newest[self._root[1]]
        return lambda stamp: Flood(number, line(stamp), rank, root)
