"""Gathering a capture's PTP messages into transactions: a Sync or a request, with what follows it or answers it."""

from collections.abc import Iterable
from typing import NamedTuple

from sim.log.formats.capture import ptp
from sim.log.formats.capture.ptp import Message
from sim.utilities.errors import InputError

_OPENER = {
    ptp.FOLLOW_UP: ptp.SYNC,
    ptp.DELAY_RESP: ptp.DELAY_REQ,
    ptp.PDELAY_RESP: ptp.PDELAY_REQ,
    ptp.PDELAY_FOLLOW_UP: ptp.PDELAY_REQ,
}
# Sequence numbers wrap and start again, so a port's transaction is closed once it has begun so many more.
_OPEN = 8
_MOST_REPEATED = 0.1


class Seen(NamedTuple):
    """A message, with the capturing host's `time` for it, its place among the packets, and its direction or 0."""

    message: Message
    time: int
    number: int
    direction: int


Transaction = dict[str, Seen]


def transactions(messages: Iterable[Seen]) -> dict[str, list[Transaction]]:
    """By the kind that opens them. One may lack some of its messages, but not that one."""
    every: dict[str, list[Transaction]] = {kind: [] for kind in _OPENER.values()}
    opened: dict[tuple[str, int, bytes], dict[int, Transaction]] = {}
    count = repeated = 0
    for seen in messages:
        message, count = seen.message, count + 1
        if (opener := _OPENER.get(message.kind, message.kind)) not in every:
            continue
        port = message.port if message.kind in (opener, ptp.FOLLOW_UP) else message.other
        recent = opened.setdefault((opener, message.domain, port), {})
        if message.sequence not in recent:
            every[opener].append(recent.setdefault(message.sequence, {}))
            if len(recent) > _OPEN:
                del recent[next(iter(recent))]
        repeated += recent[message.sequence].setdefault(message.kind, seen) is not seen
    if repeated > _MOST_REPEATED * count:
        raise InputError(
            f"{repeated:,} PTP messages are in the capture twice, so it was taken at several places; "
            "keep the packets of one interface"
        )
    return {opener: [own for own in found if opener in own] for opener, found in every.items()}


def sync_departure(sync: Transaction) -> int | None:
    """The master's time when the Sync left the last clock on its way, with all the corrections."""
    first = sync[ptp.SYNC].message
    if not first.two_step:
        return first.stamp + first.correction
    if ptp.FOLLOW_UP not in sync:
        return None
    return stated(sync[ptp.FOLLOW_UP].message) + first.correction


def stated(message: Message) -> int:
    return message.stamp + ptp.correction_sign(message) * message.correction


def at_responder(exchange: Transaction) -> tuple[int, int] | None:
    """When a Pdelay_Req came and its response left. Some responders give only the time between the two, from zero."""
    if ptp.PDELAY_RESP not in exchange:
        return None
    response = exchange[ptp.PDELAY_RESP].message
    if not response.two_step:
        return 0, response.correction
    if ptp.PDELAY_FOLLOW_UP not in exchange or (last := exchange[ptp.PDELAY_FOLLOW_UP].message).port != response.port:
        return None
    return stated(response), stated(last)
