"""The nodes, pairs and messages that the tracker deals with, and where each has its states."""

from dataclasses import dataclass, field
from typing import NamedTuple

from estimators.model.assumptions import NodePrior

# A stamp as whole seconds and a small rest.
Stamp = tuple[int, float]
# In place of an index, for a state that the node or pair does not have.
ABSENT = -1


@dataclass
class Member:
    """A node, with the index of the first of each kind of its states.

    `clock` holds x, x′ and x″ near the node's latest stamp. An anchor has a `position` only if its survey is
    uncertain, and never a `velocity`, which otherwise follows the position.
    """

    name: str
    prior: NodePrior
    placed: bool
    origin: int | None = None
    clock: int = ABSENT
    clock_number: int = ABSENT
    position: int = ABSENT
    velocity: int = ABSENT
    delay: int = ABSENT
    pairs: dict[str, "Pair"] = field(default_factory=dict)
    # Links since the last try at placing it, tries so far, gated links in a row, and the recent share gated.
    links: int = 0
    tries: int = 0
    streak: int = 0
    trouble: float = 0.0

    @property
    def is_anchor(self) -> bool:
        return self.prior.anchor is not None


@dataclass
class Pair:
    """While it is not `tied`, its state is the whole flight; after that, the bias on top of distance and delays.

    A pair of anchors keeps its whole flight, which is `unchecked` against their distance until it is measured.
    `known_delays` are in seconds, by the sender's name, and `delay_terms` the states of the unknown ones with
    their factors in the flight.
    """

    a: Member
    b: Member
    state: int
    tied: bool
    known_delays: dict[str, float]
    delay_terms: list[tuple[int, float]]
    unchecked: bool = False
    links: int = 0
    trouble: float = 0.0

    @property
    def joins_anchors(self) -> bool:
        return self.a.is_anchor and self.b.is_anchor


class Stamped(NamedTuple):
    """A stamp, and the node that took it."""

    member: Member
    stamp: Stamp


class Message(NamedTuple):
    sender: Member
    sent: Stamp | None
    heard: list[Stamped]
    host_time: float | None

    def stamps(self) -> list[Stamped]:
        """The transmit stamp first, if there is one."""
        return self.heard if self.sent is None else [Stamped(self.sender, self.sent), *self.heard]
