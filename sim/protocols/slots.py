"""Sharing a period among several senders."""

from collections.abc import Iterator, Sequence
from itertools import repeat

from sim.log.base.errors import InputError
from sim.scripting.node import Node
from sim.time import Instant


def turns(node: Node, senders: Sequence[str], period: float, rounds: int | None) -> Iterator[Instant]:
    """The local start of the node's own share of each period, for ever or for some rounds.

    Periods count from the node's origin, and those that its offset or late joining has passed are skipped.
    """
    if not period > 0:
        raise InputError(f"the period must be positive, not {period}")
    first = node.origin + period * (senders.index(node.name) + 0.05) / len(senders)
    missed = max(0, -int((first - node.now) // period))
    start = first + missed * period
    for _ in repeat(None) if rounds is None else range(rounds):
        yield start
        start += period
