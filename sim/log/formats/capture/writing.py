"""A log as a capture: an interface for each node, and a packet for each stamp, with its row as the comment."""

from typing import BinaryIO

import numpy as np
import pyarrow as pa

from sim.log.formats.capture import frames, wpan
from sim.log.formats.capture.containers import ETHERNET, INBOUND, NANO, OUTBOUND, Packet, pcapng_packet, pcapng_start
from sim.log.formats.capture.framing import Sent, ptp_frames
from sim.log.formats.csv import BATCH
from sim.log.formats.json_lines import json_rows
from sim.log.text import cells
from sim.log.text.table import nulls
from sim.utilities import decimals
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError, listing, warn

_ABOUT = "A log of tickloc. Each interface is a node, and each packet is one of its stamps, on its own clock."
_LONGEST_TEXT = 1500


def write_capture(file: BinaryIO, table: pa.Table, tick_rate: int | None = None) -> None:
    nodes, stamps = _texts(table, "node"), _femtoseconds(table, tick_rate)
    is_sent = [event.strip().lower() == "tx" for event in _texts(table, "event")]
    ids = _texts(table, "message") if "message" in table.column_names else list(map(str, range(len(table))))
    messages = _messages(table, ids, nodes, is_sent, stamps)
    content = ptp_frames(messages) if tick_rate or "time" in table.column_names else {}
    times = _packet_times(table, nodes, stamps)
    if early := sorted({node for node, time in zip(nodes, times, strict=True) if time < 0}):
        warn([f"{listing(early)} have stamps below zero, which wrap round in a capture; give the clocks an origin"])
    wireless = wpan.frames_of({id_: sent.payload for id_, sent in messages.items()})
    links = [(node, wpan.LINK if id_ in wireless else ETHERNET) for id_, node in zip(ids, nodes, strict=True)]
    numbers = {link: number for number, link in enumerate(dict.fromkeys(links))}
    file.write(pcapng_start(_ABOUT, list(numbers)))
    comments = (row.encode() for batch in table.to_batches(BATCH) for row in json_rows(batch))
    for id_, link, time, sent, comment in zip(ids, links, times, is_sent, comments, strict=True):
        frame = wireless.get(id_) or content.get(id_) or _plain_frame(id_, messages[id_])
        file.write(pcapng_packet(Packet(numbers[link], time, frame, OUTBOUND if sent else INBOUND, comment)))


def _texts(table: pa.Table, name: str) -> list[str]:
    if name not in table.column_names:
        return [""] * len(table)
    return list(cells.each_label(table[name].combine_chunks(), str).fill_null("").to_pylist())


def _femtoseconds(table: pa.Table, tick_rate: int | None) -> list[int | None]:
    if "time" in table.column_names:
        whole, part = decimals.split(column := table["time"].combine_chunks())
        rows = zip(whole.tolist(), part.tolist(), nulls(column), strict=True)
        return [None if is_missing else second * FEMTO + rest for second, rest, is_missing in rows]
    if not tick_rate:
        warn(["without the site's tick_rate, the packets' times are not the stamps, and there are no PTP frames"])
        return [None] * len(table)
    return [None if ticks is None else ticks * FEMTO // tick_rate for ticks in table["ticks"].to_pylist()]


def _messages(
    table: pa.Table, ids: list[str], nodes: list[str], is_sent: list[bool], stamps: list[int | None]
) -> dict[str, Sent]:
    """By id, in the order that they were sent."""
    messages: dict[str, Sent] = {}
    others = (_texts(table, name) for name in ("sender", "kind", "to", "payload"))
    for id_, node, sent, stamp, sender, kind, to, payload in zip(ids, nodes, is_sent, stamps, *others, strict=True):
        own = messages.get(id_) or messages.setdefault(id_, Sent())
        own.sender = node if sent else own.sender or sender
        own.kind, own.to, own.payload = own.kind or kind, own.to or to, own.payload or payload
        if stamp is not None:
            own.stamps[node] = stamp
    is_numbered = all(id_.isascii() and id_.isdigit() for id_ in messages)
    return dict(sorted(messages.items(), key=lambda entry: int(entry[0]))) if is_numbered else messages


def _packet_times(table: pa.Table, nodes: list[str], stamps: list[int | None]) -> list[int]:
    """A row with no stamp has its node's stamp before it. Where no row has one, the host's time stands in."""
    if "host_time" in table.column_names and all(stamp is None for stamp in stamps):
        try:
            host = np.nan_to_num(table["host_time"].cast(pa.float64()).to_numpy()).clip(-1e14, 1e14)
        except pa.ArrowException:
            raise InputError("the column 'host_time' must hold seconds as numbers") from None
        return [round(seconds * NANO) * (FEMTO // NANO) for seconds in host.tolist()]
    last = {node: stamp for node, stamp in reversed(list(zip(nodes, stamps, strict=True))) if stamp is not None}
    times = []
    for node, stamp in zip(nodes, stamps, strict=True):
        last[node] = last.get(node, 0) if stamp is None else stamp
        times.append(last[node])
    return times


def _plain_frame(id_: str, sent: Sent) -> bytes:
    to = frames.address(sent.to) if sent.to else frames.BROADCAST
    text = f"{sent.kind or 'message'} {id_} from {sent.sender or 'unknown'} to {sent.to or 'all'}"
    return frames.ethernet(to, frames.address(sent.sender), frames.EXPERIMENTAL_TYPE, text.encode()[:_LONGEST_TEXT])
