"""The PTP frames for a log's messages.

They hold what the payloads of `ptp` and `gptp` held. Without those, each node is taken to state its own stamps.
"""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from statistics import median_low
from typing import Any

from sim.log.formats.capture import frames, ptp
from sim.log.formats.capture.ptp import (
    ANNOUNCE,
    DELAY_REQ,
    DELAY_RESP,
    FOLLOW_UP,
    PDELAY_FOLLOW_UP,
    PDELAY_REQ,
    PDELAY_RESP,
    SYNC,
    Message,
)
from sim.utilities.decimals import FEMTO

# Other protocols have a `sync` too, but none of these.
_TELLING_KINDS = {FOLLOW_UP, DELAY_REQ, PDELAY_REQ}
_FOLLOWS = {FOLLOW_UP: SYNC, PDELAY_FOLLOW_UP: PDELAY_RESP}
_ANSWERS = {DELAY_RESP: DELAY_REQ, PDELAY_RESP: PDELAY_REQ}
_TO_PEERS = (PDELAY_REQ, PDELAY_RESP, PDELAY_FOLLOW_UP)
# The kind whose interval each kind states, in IEEE 1588; IEEE 802.1AS adds that of Pdelay_Req.
_INTERVALS = {SYNC: SYNC, FOLLOW_UP: SYNC, ANNOUNCE: ANNOUNCE, DELAY_RESP: DELAY_REQ}

# A sender, a kind and an addressee, which is empty for a broadcast.
Stream = tuple[str, str, str]


@dataclass(slots=True)
class Sent:
    """One transmission, with each node's stamp of it in femtoseconds."""

    sender: str = ""
    kind: str = ""
    to: str = ""
    payload: str = ""
    stamps: dict[str, int] = field(default_factory=dict)


def ptp_frames(messages: Mapping[str, Sent]) -> dict[str, bytes]:
    """By id, for those that are PTP messages and have the stamps that they must state."""
    ours = {id_: sent for id_, sent in messages.items() if sent.kind in ptp.KINDS and sent.sender}
    if not _TELLING_KINDS & {sent.kind for sent in ours.values()}:
        return {}
    try:
        stated = {id_: _stated(sent) for id_, sent in ours.items()}
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError):
        stated = {}
    framer = _Framer(ours.values())
    built = ((id_, framer.frame(sent, stated.get(id_, {}))) for id_, sent in ours.items())
    return {id_: frame for id_, frame in built if frame}


def _stated(sent: Sent) -> dict[str, Any]:
    """The fields of a message that its payload gives. It raises for a payload that is not of `ptp` or `gptp`."""
    payload = json.loads(sent.payload)
    if sent.kind == ANNOUNCE:
        return _announced(payload) if isinstance(payload, dict) else {"steps": int(payload)}
    if sent.kind in (SYNC, DELAY_REQ, PDELAY_REQ):
        return {"sequence": int(payload)}
    if isinstance(payload, dict):
        return {
            "sequence": int(payload["sequence"]),
            "stamp": _femtoseconds(payload["origin"]),
            "correction": _femtoseconds(payload["correction"]),
            "rate_ratio": float(payload["rate_ratio"]),
        }
    sequence, stamp = payload
    return {"sequence": int(sequence), "stamp": _femtoseconds(stamp)}


def _announced(payload: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "steps": int(payload["steps"]),
        "priorities": tuple(bytes(int(payload[key]) for key in ("priority1", "priority2"))),
        "other": _identity(payload["grandmaster"]),
        "path": b"".join(map(_identity, payload["path"])),
    }


def _identity(node: object) -> bytes:
    return ptp.identity_of(frames.address(str(node)))


def _femtoseconds(seconds: Any) -> int:
    return round(Fraction(seconds) * FEMTO)


class _Framer:
    """Takes the messages in the order that they were sent."""

    def __init__(self, messages: Iterable[Sent]) -> None:
        departures: dict[Stream, list[int]] = {}
        for sent in messages:
            own = departures.setdefault((sent.sender, sent.kind, sent.to), [])
            own += [sent.stamps[sent.sender]] if sent.sender in sent.stamps else []
        self._kinds = {kind for _, kind, _ in departures}
        self._is_gptp = PDELAY_REQ in self._kinds
        self._has_ports = self._is_gptp or any(kind == ANNOUNCE and to for _, kind, to in departures)
        self._intervals = _intervals(departures)
        self._grandmaster = next((sender for sender, kind, _ in departures if kind in (ANNOUNCE, SYNC)), "")
        self._ports: dict[str, dict[str, int]] = {}
        self._counts: Counter[Stream] = Counter()
        self._latest: dict[Stream, tuple[Sent, int]] = {}

    def frame(self, sent: Sent, stated: Mapping[str, Any]) -> bytes | None:
        stream, kind = (sent.sender, sent.kind, sent.to), sent.kind
        fields = {"sequence": self._counts[stream], **self._derived(sent), **stated}
        self._counts[stream] += 1
        self._latest[stream] = (sent, fields["sequence"])
        if fields.get("stamp", 0) is None:
            return None
        if kind in (*_ANSWERS, PDELAY_FOLLOW_UP):
            fields["other"] = self._port(sent.to, sent.sender)
        elif kind == ANNOUNCE:
            fields.setdefault("other", _identity(self._grandmaster))
        periodic = kind if kind == PDELAY_REQ else _INTERVALS.get(kind, "")
        port, interval = self._port(sent.sender, sent.to), self._intervals.get(periodic)
        message = Message(kind, port, is_gptp=self._is_gptp, interval=interval, **fields)
        to = ptp.PEER_MULTICAST if self._is_gptp or kind in _TO_PEERS else ptp.MULTICAST
        return frames.ethernet(to, frames.address(sent.sender), frames.PTP_TYPE, ptp.encode(message))

    def _port(self, node: str, peer: str) -> bytes:
        """In gPTP, and as a boundary clock, a node has a port for each neighbour."""
        ports = self._ports.setdefault(node, {})
        number = ports.setdefault(peer, len(ports) + 1) if self._has_ports and peer else 1
        return _identity(node) + number.to_bytes(2)

    def _derived(self, sent: Sent) -> dict[str, Any]:
        """Its fields, going by the log's stamps. A `stamp` is None if the log lacks it."""
        sender, kind, to = sent.sender, sent.kind, sent.to
        if kind == SYNC:
            return {"two_step": True} if FOLLOW_UP in self._kinds else {"stamp": sent.stamps.get(sender)}
        if kind in _FOLLOWS:
            earlier = self._latest.get((sender, _FOLLOWS[kind], to))
        elif kind in _ANSWERS:
            earlier = self._latest.get((to, _ANSWERS[kind], sender)) or self._latest.get((to, _ANSWERS[kind], ""))
        else:
            return {"steps": int(sender != self._grandmaster)}
        about, sequence = earlier or (Sent(), 0)
        stamp, own = about.stamps.get(sender), sent.stamps.get(sender)
        if kind == PDELAY_RESP and PDELAY_FOLLOW_UP not in self._kinds and stamp is not None and own is not None:
            return {"sequence": sequence, "correction": own - stamp}
        return {"sequence": sequence, "stamp": stamp, "two_step": kind == PDELAY_RESP}


def _intervals(departures: Mapping[Stream, list[int]]) -> dict[str, float]:
    """The usual seconds from one message of a kind to the next."""
    gaps: dict[str, list[int]] = {}
    for (_, kind, _), stamps in departures.items():
        gaps.setdefault(kind, []).extend(later - earlier for earlier, later in pairwise(stamps) if later > earlier)
    return {kind: median_low(own) / FEMTO for kind, own in gaps.items() if own}
