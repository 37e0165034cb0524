"""FTSP's election of a root (Maróti, Kusy, Simon and Lédeczi, 2004), which PulseSync uses too."""

from typing import NamedTuple

from sim.protocols.lines import Line, Regression
from sim.protocols.slots import rank_of
from sim.scripting.node import Embed, Node
from sim.time import Instant
from sim.utilities.errors import InputError

# A root counts on from this times its restarts, so that its numbers only ever rise.
_NUMBERS_IN_A_LIFE = 2**32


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

    def __init__(self, node: Node, table: int, needed: int, timeout: int, clear_above: float) -> None:
        if not (timeout >= 2 and clear_above > 0):
            raise InputError("an election needs a positive clear_above, and a root_timeout of 2 or more")
        self._node, self._needed = node, needed
        self._timeout, self._clear_above = timeout, clear_above
        self._own, self._entries = (rank_of(node), node.name), Regression(table)
        self._root: tuple[int, str] | None = None
        # The periods since it last heard from a better root, and each root's newest sequence number.
        self._silence, self._newest = 0, {node.name: node.restarts * _NUMBERS_IN_A_LIFE - 1}
        self.line = Line(node.origin, node.origin)

    @property
    def is_root(self) -> bool:
        return self._root == self._own

    @property
    def is_synchronised(self) -> bool:
        return self.is_root or len(self._entries.pairs) >= self._needed

    def tick(self) -> None:
        """Call this once in each period."""
        self._silence += 1
        if not self.is_root and self._silence > self._timeout:
            self._root = self._own
            self._node.report(time=self.line, root=self._node.name)
        if self.is_root:
            self._newest[self._node.name] += 1

    def learn(self, flood: Flood, stamp: Instant, delay: float) -> bool:
        """Whether a message had anything new."""
        root, time, pairs = (flood.rank, flood.root), flood.time + delay, self._entries.pairs
        if flood.sequence <= self._newest.get(flood.root, -1) or (self._root is not None and root > self._root):
            return False
        self._newest[flood.root] = flood.sequence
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
        (rank, root), number = self._root, self._newest[self._root[1]]
        return lambda stamp: Flood(number, line(stamp), rank, root)
