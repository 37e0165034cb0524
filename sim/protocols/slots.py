"""Steps that many protocols share: taking turns, backing off, and matching an answer."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count

from sim.engine.events import Steps
from sim.engine.mailbox import Message
from sim.scripting.node import Node
from sim.time import Instant
from sim.utilities.errors import InputError


def turns(node: Node, senders: Sequence[str], period: float, rounds: int | None) -> Iterator[Instant]:
    """The local start of the node's own share of each period, for ever or for some rounds.

    Periods count from the node's origin, and those that its offset or late joining has passed are skipped.
    """
    if not period > 0:
        raise InputError(f"the period must be positive, not {period}")
    first = node.origin + period * (senders.index(node.name) + 0.05) / len(senders)
    missed = max(0, -int((first - node.now) // period))
    start = first + missed * period
    for _ in repeated(rounds):
        yield start
        start += period


def numbered_turns(node: Node, period: float, rounds: int | None) -> Iterator[tuple[int, Instant]]:
    """The turns of a lone sender, numbered by its clock so that the count goes on after a restart."""
    for start in turns(node, [node.name], period, rounds):
        yield int((start - node.origin) // period), start


def periods_gone(node: Node, period: float) -> int:
    """A first sequence number that is no lower than those used before a restart."""
    return max(0, int((node.now - node.origin) // period))


def rank_of(node: Node) -> int:
    """Its place in an election: the reference comes first, and then the anchors and the tags in their order."""
    everyone, reference = node.roster.everyone, node.roster.reference
    return 0 if node.name == reference else 1 + everyone.index(node.name)


def repeated(rounds: int | None) -> Iterable[int]:
    """The numbers of some rounds, or of rounds without end."""
    return count() if rounds is None else range(rounds)


def back_off(node: Node, longest: float) -> Steps:
    """Wait a random time within `longest`, and again for as long as the channel is busy."""
    yield node.sleep(node.rng.uniform(0, longest))
    while node.channel_busy():
        yield node.sleep(node.rng.uniform(0, longest))


def answers(number: int) -> Callable[[Message], bool]:
    """A test for `receive`: whether a message's payload begins with this sequence number."""
    return lambda message: bool(message.payload[0] == number)
