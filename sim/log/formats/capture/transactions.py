"""Gathering a capture's PTP messages into transactions: a Sync or a request, with what follows it or answers it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sim.log.formats.capture import ptp
from sim.log.formats.capture.ptp import Message
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError

_OPENER = {
    ptp.FOLLOW_UP: ptp.SYNC,
    ptp.DELAY_RESP: ptp.DELAY_REQ,
    ptp.PDELAY_RESP: ptp.PDELAY_REQ,
    ptp.PDELAY_FOLLOW_UP: ptp.PDELAY_REQ,
}
_FOLLOWED = {ptp.FOLLOW_UP: ptp.SYNC, ptp.PDELAY_FOLLOW_UP: ptp.PDELAY_RESP}
# Sequence numbers wrap and start again, so a port's transaction is closed once it has begun so many more. An answer may
# still come for as long as linuxptp waits for one.
_OPEN, LONGEST_WAIT = 8, 5 * FEMTO
_MOST_REPEATED = 0.1


class Seen(NamedTuple):
    """A message, with the capturing host's `time` for it, its place among the packets, and its direction or 0."""

    message: Message
    time: int
    number: int
    direction: int
    source: bytes = b""
    destination: bytes = b""


Transaction = dict[str, Seen]


class _Begun(NamedTuple):
    """The `number`-th transaction of a port, with the address of its other end."""

    transaction: Transaction
    number: int
    time: int
    peer: bytes


class _Port:
    """The transactions that one port opens with one kind of message. In unicast, each peer has numbers of its own."""

    def __init__(self, opener: str, every: list[Transaction]) -> None:
        self._opener, self._every, self._count = opener, every, 0
        self._numbered: dict[int, list[_Begun]] = {}

    def transaction_of(self, seen: Seen, peer: bytes) -> Transaction:
        opens, sequence = seen.message.kind == self._opener, seen.message.sequence
        begun = [own for own in self._numbered.get(sequence, ()) if self._is_open(own, seen.time)]
        usable = [own for own in begun if not opens or own.number > self._count - _OPEN]
        # The addresses do not match where a request went to a multicast group.
        found = [own for own in usable if own.peer == peer]
        found = found or [own for own in usable if not (opens and self._opener in own.transaction)]
        if not found:
            self._count += 1
            self._every.append({})
            found = [_Begun(self._every[-1], self._count, seen.time, peer)]
            self._numbered[sequence] = begun + found
        return found[-1].transaction

    def _is_open(self, begun: _Begun, time: int) -> bool:
        return begun.number > self._count - _OPEN or abs(time - begun.time) <= LONGEST_WAIT


def transactions(messages: Sequence[Seen]) -> dict[str, list[Transaction]]:
    """By the kind that opens them. One may lack some of its messages, but not that one."""
    every: dict[str, list[Transaction]] = {kind: [] for kind in _OPENER.values()}
    ports: dict[tuple[str, int, bytes], _Port] = {}
    repeated = 0
    for seen in _with_two_step_flags(messages):
        message = seen.message
        if (opener := _OPENER.get(message.kind, message.kind)) not in every:
            continue
        is_answer = message.kind not in (opener, ptp.FOLLOW_UP)
        if (key := (opener, message.domain, message.other if is_answer else message.port)) not in ports:
            ports[key] = _Port(opener, every[opener])
        transaction = ports[key].transaction_of(seen, seen.source if is_answer else seen.destination)
        first = transaction.setdefault(message.kind, seen)
        repeated += first is not seen and first.message.port == message.port
    if repeated > _MOST_REPEATED * len(messages):
        raise InputError(
            f"{repeated:,} PTP messages are in the capture twice, so it was taken at several places; "
            "keep the packets of one interface"
        )
    return {opener: [own for own in found if opener in own] for opener, found in every.items()}


def _with_two_step_flags(messages: Sequence[Seen]) -> Iterator[Seen]:
    """Some switches send follow-ups and leave the flag clear, which IEEE 802.1AS-2011 has a receiver ignore."""
    followed = {(_FOLLOWED.get(own.kind), own.domain, own.port) for own, *_ in messages}
    for seen in messages:
        message = seen.message
        is_unflagged = not message.two_step and (message.kind, message.domain, message.port) in followed
        yield seen._replace(message=message._replace(two_step=True)) if is_unflagged else seen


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


def echoes_correction(exchange: Transaction) -> bool:
    """Whether a peer's answer includes the request's correction. Under IEEE 802.1AS it may have only a fraction."""
    last = exchange.get(ptp.PDELAY_FOLLOW_UP)
    return not (last and last.message.is_gptp and abs(last.message.correction) < ptp.NANOSECOND)
