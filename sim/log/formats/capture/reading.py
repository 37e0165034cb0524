"""A capture as a log: the rows that tickloc wrote into it, or else the stamps of its PTP messages."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median_low

import numpy as np
import pandas as pd

from sim.log.formats.capture import frames, ptp
from sim.log.formats.capture.containers import INBOUND, OUTBOUND, Capture
from sim.log.formats.capture.time_scale import Exchange, Link, MasterTime, is_ahead_by, shifted
from sim.log.formats.capture.transactions import (
    LONGEST_WAIT,
    Seen,
    Transaction,
    at_responder,
    echoes_correction,
    stated,
    sync_departure,
    transactions,
)
from sim.log.formats.json_lines import as_row, table_of_rows
from sim.log.formats.stamp_rows import as_log
from sim.log.schema import EVENTS, stamp_series
from sim.utilities import decimals
from sim.utilities.decimals import FEMTO
from sim.utilities.display import counted
from sim.utilities.errors import InputError, choices, listing
from sim.utilities.sources import Source

# Seconds beyond these are damage.
_LATEST = 10**13 * FEMTO
# Packets that are stamped on one clock are never out of order by more.
_MOST_DISORDER = FEMTO // 1000


def read_capture(source: Source, captured_at: str | None) -> tuple[pd.DataFrame, bool]:
    """The log, and whether the file has ids of its own for the messages."""
    capture = Capture(source)
    comments = (as_row(packet.comment) or {} for packet in capture.packets)
    table = table_of_rows((number, row) for number, row in enumerate(comments, 1) if "node" in row)
    count, table.notes = len(table.lines), source.notes
    # One node's packets, picked out of a whole log's, are what a real capture at that node would be.
    is_one_of_many = len({packet.interface for packet in capture.packets}) == 1 < len(capture.interfaces)
    if (not count or is_one_of_many) and (seen := list(_ptp_messages(capture, source.notes))):
        return _Host(seen, [own.name for own in capture.interfaces], captured_at, source.notes).log(), False
    if not count:
        hint = "; its snap length has cut packets short" * any(packet.is_cut for packet in capture.packets)
        raise InputError(
            f"the capture has {counted(len(capture.packets), 'packet')}, and no message of PTP version 2{hint}"
        )
    if others := len(capture.packets) - count:
        source.notes.append(f"passed over: {counted(others, 'packet')} with no row of the log in the comment")
    return (log := as_log(table)), "message" in log


def _ptp_messages(capture: Capture, notes: list[str]) -> Iterator[Seen]:
    interfaces: dict[tuple[str, int], int] = {}
    cut: Counter[str | None] = Counter()
    for number, packet in enumerate(capture.packets):
        interface = capture.interfaces[packet.interface]
        carried = frames.ptp_payload(packet.frame, interface.link)
        if carried and (message := ptp.decode(carried.payload)):
            # Files that are joined end to end each list the interface again.
            interfaces.setdefault((interface.name, interface.place), packet.interface)
            direction = frames.direction(packet, interface.link)
            yield Seen(message, packet.time, number, direction, carried.source, carried.destination)
        elif carried and packet.is_cut:
            cut[ptp.kind_of(carried.payload)] += 1
    if count := cut.total() - cut[None]:
        note = f"{counted(count, 'PTP message')} cut short by the snap length; capture again, with tcpdump -s 0"
        if count > cut[ptp.ANNOUNCE]:
            raise InputError(f"the capture has {note}")
        notes.append(f"passed over: {note}")
    if len(interfaces) > 1:
        raise InputError(
            f"PTP was captured on {len(interfaces)} interfaces, whose clocks may differ; "
            f"keep one, as tshark -Y frame.interface_id=={min(interfaces.values())} does"
        )


class _Host:
    """The capturing host. The packets' times are its stamps, and the messages state those of the others."""

    def __init__(self, seen: list[Seen], nodes: Sequence[str], captured_at: str | None, notes: list[str]) -> None:
        self._seen, self._found, self._notes = seen, transactions(seen), notes
        self._known = {ptp.identity_of(frames.address(node)): node for node in nodes}
        self._domains = Counter(own[ptp.SYNC].message.domain for own in self._found[ptp.SYNC])
        self._identity = self._chosen(captured_at)
        self._name = self._named(self._identity)
        # A slave with a delayAsymmetry sends minus that as each request's correction, which the answer echoes.
        corrections = {own.message.correction for own, _ in self._answered()}
        self._asymmetry = -corrections.pop() if len(corrections) == 1 else 0

    def _named(self, port: bytes, domain: int | None = None) -> str:
        """A clock keeps another time in each domain."""
        name = self._known.get(port[:8]) or ptp.identity_text(port)
        is_usual = domain is None or not self._domains or domain == self._domains.most_common(1)[0][0]
        return name if is_usual else f"{name} in domain {domain}"

    def _chosen(self, captured_at: str | None) -> bytes:
        requests = [own[kind] for kind in (ptp.DELAY_REQ, ptp.PDELAY_REQ) for own in self._found[kind]]
        asking = {self._named(own.message.port): own.message.port[:8] for own in requests if own.direction != INBOUND}
        if not asking:
            raise InputError(
                "the capturing host sends no Delay_Req or Pdelay_Req, so no delay is known; capture at a slave"
            )
        if captured_at:
            if (name := captured_at if captured_at in asking else captured_at.lower()) not in asking:
                raise InputError(f"captured_at: {captured_at!r} asks for no delay here; {choices(name, asking)}")
            return asking[name]
        masters = {own[ptp.SYNC].message.port[:8] for own in self._found[ptp.SYNC]}
        slaves = [identity for identity in asking.values() if identity not in masters or len(asking) == 1]
        if len(slaves) != 1:
            raise InputError(
                f"the capture does not say at which of {listing(asking)} it was taken; "
                "name one as captured_at in the site"
            )
        return slaves[0]

    def _own(self, kind: str) -> list[Transaction]:
        return [own for own in self._found[kind] if own[kind].message.port[:8] == self._identity]

    def _answered(self) -> list[tuple[Seen, Seen]]:
        """Its requests, each with its answer."""
        kinds = ((ptp.DELAY_REQ, ptp.DELAY_RESP), (ptp.PDELAY_REQ, ptp.PDELAY_RESP))
        return [(own[request], own[answer]) for request, answer in kinds for own in self._own(request) if answer in own]

    def _syncs(self) -> Iterator[Link]:
        for own in self._found[ptp.SYNC]:
            message, time, number, direction, *_ = own[ptp.SYNC]
            if (
                direction != OUTBOUND
                and message.port[:8] != self._identity
                and (sent := sync_departure(own)) is not None
            ):
                yield Link(number, ptp.SYNC, self._named(message.port, message.domain), self._name, sent, time)

    def _delay_requests(self) -> Iterator[Link]:
        for own in self._own(ptp.DELAY_REQ):
            if ptp.DELAY_RESP in own:
                request, response = own[ptp.DELAY_REQ], own[ptp.DELAY_RESP].message
                master = self._named(response.port, response.domain)
                yield Link(
                    request.number, ptp.DELAY_REQ, self._name, master, request.time, stated(response) - self._asymmetry
                )

    def _peer_delays(self) -> Iterator[Exchange]:
        for own in self._own(ptp.PDELAY_REQ):
            if stamps := at_responder(own):
                request, response = own[ptp.PDELAY_REQ], own[ptp.PDELAY_RESP]
                peer, left = self._named(response.message.port), stamps[1] + self._asymmetry * echoes_correction(own)
                yield (
                    Link(request.number, ptp.PDELAY_REQ, self._name, peer, request.time, stamps[0]),
                    Link(response.number, ptp.PDELAY_RESP, peer, self._name, left, response.time),
                )

    def log(self) -> pd.DataFrame:
        syncs, requests, exchanges = list(self._syncs()), list(self._delay_requests()), list(self._peer_delays())
        if not (requests or exchanges):
            raise InputError(
                f"no request of {self._name} for a delay is answered in full; capture for longer, both ways"
            )
        renamed: dict[str, str] = {}
        has_one_clock = self._has_one_clock()
        if syncs:
            master = MasterTime(syncs)
            exchanges, renamed = self._on_one_time(master, exchanges)
            if has_one_clock and master.is_overtaken([*requests, *(request for request, _ in exchanges)]):
                self._notes.append(
                    f"round trips take no time, so the capture was not taken at {self._name}; "
                    "what is given as its clock is that of the capturing host"
                )
        links = sorted([*syncs, *requests, *(link for pair in exchanges for link in pair)])
        links = shifted(shifted(links, self._to_utc(syncs)), self._for_asymmetry(syncs))
        if any(abs(stamp) >= _LATEST for link in links for stamp in (link.sent, link.heard)):
            raise InputError("the capture has a time that no clock shows, so it is damaged; capture again")
        return _as_log(links, renamed)

    def _has_one_clock(self) -> bool:
        """Linux gives a card's own stamps only to incoming packets. Outgoing ones get the system's time."""
        before = {later.number: earlier.time for earlier, later in pairwise(self._seen)}
        answered = self._answered()
        wait = median_low(answer.time - request.time for request, answer in answered)
        lead = median_low(request.time - before.get(request.number, request.time) for request, _ in answered)
        if min(wait, lead) > -_MOST_DISORDER and wait <= LONGEST_WAIT:
            return True
        self._notes.append(
            f"answers are captured {wait / FEMTO:.3g} s after their requests, so incoming packets seem to have the "
            "card's stamps and outgoing ones the system's; offsets and delays are then wrong by half the difference of "
            "those clocks. Capture with software stamps (tcpdump -j host), or at a tap"
        )
        return False

    def _to_utc(self, syncs: list[Link]) -> dict[str, int]:
        """What to add to the stamps of masters that keep TAI, if the capture's times are UTC."""
        announces = (own.message for own in self._seen if own.message.utc_offset)
        offsets = Counter((self._named(own.port, own.domain), own.utc_offset) for own in announces)
        shifts = {
            name: -offset for (name, offset), _ in offsets.most_common()[::-1] if is_ahead_by(syncs, name, offset)
        }
        self._notes += [
            f"the capture is in UTC, and {name} announces TAI, {-shift // FEMTO} s ahead; its stamps were put in UTC"
            for name, shift in shifts.items()
        ]
        return shifts

    def _for_asymmetry(self, syncs: list[Link]) -> dict[str, int]:
        if not (self._asymmetry and syncs):
            return {}
        self._notes.append(
            f"the requests of {self._name} state a delayAsymmetry of {self._asymmetry / ptp.NANOSECOND:g} ns, "
            "which was applied as that slave applies it; give the site no asymmetry for this link"
        )
        return dict.fromkeys((link.sender for link in syncs), self._asymmetry)

    def _on_one_time(self, master: MasterTime, exchanges: list[Exchange]) -> tuple[list[Exchange], dict[str, str]]:
        """The exchanges with the peer that the Syncs come through must be in their time. Gives any new name too."""
        peers = Counter(response.sender for _, response in exchanges)
        peer = master.name if master.name in peers or not peers else peers.most_common(1)[0][0]
        upstream = [own for own in exchanges if own[1].sender == peer]
        if peer == master.name and master.is_kept_by(upstream):
            return exchanges, {}
        name = self._grandmaster() or master.name
        self._notes.append(
            f"the peer {peer} does not answer Pdelay_Req in the time that the Syncs carry, "
            f"so its stamps were moved to that time, and stand as those of {name}"
        )
        return [*(own for own in exchanges if own[1].sender != peer), *master.translated(upstream)], {master.name: name}

    def _grandmaster(self) -> str | None:
        named = {own.message.other for own in self._seen if own.message.kind == ptp.ANNOUNCE} - {self._identity}
        return self._named(named.pop()) if len(named) == 1 else None


def _as_log(links: list[Link], renamed: dict[str, str]) -> pd.DataFrame:
    nodes = [renamed.get(node, node) for link in links for node in (link.sender, link.receiver)]
    stamps = decimals.from_femtoseconds([stamp for link in links for stamp in (link.sent, link.heard)])
    return pd.DataFrame(
        {
            "message": np.arange(len(links)).repeat(2),
            "node": pd.Categorical(nodes),
            "event": pd.Categorical(["tx", "rx"] * len(links), EVENTS),
            "time": stamp_series(stamps),
            "kind": pd.Categorical(np.repeat([link.kind for link in links], 2)),
            "to": pd.Categorical(np.repeat(nodes[1::2], 2)),
        }
    )
