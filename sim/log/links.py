"""The link view of a log: each reception beside its transmission, paired by message id."""

from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.base import decimals
from sim.log.base.arrays import Array, groups, run_starts
from sim.log.base.errors import MAX_NODES, InputError, check_limit, listing, warn
from sim.log.base.files import PathLike
from sim.log.read import read_with_notes
from sim.log.schema import EVENTS, as_names, exact_stamps, name_codes, recoded, stamp_series
from sim.log.site import Site, StampFormat
from sim.log.text.table import flags, nulls
from sim.log.unwrap import add_wraps, wraps_by_host_time, wraps_by_order


@dataclass(frozen=True)
class Links:
    """One entry per reception, sorted by message. This is what every estimator starts from.

    A stamp is `whole + part` seconds, an integer and a small float, so it keeps a femtosecond at any date.
    `sent_part` is NaN where the sender took no stamp. `message` indexes `ids`; nodes index `names`.
    `resolution` is the decimal step that the stamps seem to be rounded to.
    """

    names: tuple[str, ...]
    ids: Array
    message: Array
    sender: Array
    receiver: Array
    sent_whole: Array
    sent_part: Array
    heard_whole: Array
    heard_part: Array
    host_time: Array | None = None
    resolution: float = 0.0
    notes: tuple[str, ...] = field(default=())

    def __len__(self) -> int:
        return len(self.message)

    def select(self, rows: Array) -> "Links":
        columns = ("message", "sender", "receiver", "sent_whole", "sent_part", "heard_whole", "heard_part")
        chosen = {name: getattr(self, name)[rows] for name in columns}
        return replace(self, host_time=None if self.host_time is None else self.host_time[rows], **chosen)


Log: TypeAlias = pd.DataFrame | Links | PathLike


@dataclass(frozen=True)
class Pairing:
    """A log's rows matched up: for each reception, its row and its transmission's row (-1 if there is none)."""

    names: list[str]
    ids: Array
    message: Array
    node: Array
    stamps: pa.Array
    heard_row: Array
    sent_row: Array
    sender: Array
    notes: list[str]


def link_view(log: pd.DataFrame) -> pd.DataFrame:
    """One row per reception: `message, sender, receiver, sent, heard, passive`, then the log's other columns.

    `sent` and `heard` are the raw stamps. `passive` marks a reception by anyone but the addressee.
    """
    pairing = pair_rows(log)
    warn(pairing.notes)
    heard, sent = pairing.heard_row, pairing.sent_row
    view = pd.DataFrame(
        {
            "message": pairing.ids[pairing.message[heard]],
            "sender": pd.Categorical.from_codes(pairing.sender, pairing.names),
            "receiver": pd.Categorical.from_codes(pairing.node[heard], pairing.names),
            "sent": stamp_series(pairing.stamps.take(pa.array(sent, mask=sent < 0))),
            "heard": stamp_series(pairing.stamps.take(heard)),
            "passive": False,
        }
    )
    for name in log.columns.difference([*view.columns, "node", "event", "time", "ticks"], sort=False):
        column = log[name].iloc[heard].reset_index(drop=True)
        if name in ("kind", "to"):
            of_sender = log[name].iloc[np.where(sent < 0, heard, sent)].reset_index(drop=True)
            column = pd.Series(as_names(column.where(column.notna(), of_sender)))
        view[name] = column
    if "to" in view:
        view["passive"] = view["to"].notna() & (view["to"].astype(object) != view["receiver"].astype(object))
    return view


def pair_rows(log: pd.DataFrame) -> Pairing:
    stamps = exact_stamps(log)
    message, ids = _message_numbers(log["message"])
    node, labels = name_codes(log["node"])
    stated, senders = name_codes(log["sender"]) if "sender" in log else (None, [])
    names = sorted({*labels, *senders})
    check_limit(len(names), MAX_NODES, "nodes", "check that the 'node' column holds names")
    node = recoded(node, labels, names) if senders else node
    event, events = name_codes(log["event"])
    event = recoded(event, [text.strip().lower() for text in events], list(EVENTS))
    sent = event == EVENTS.index("tx")
    for bad, problem in (
        (message < 0, "has no message id"),
        (node < 0, "has no node"),
        (event < 0, "has an event that is neither 'tx' nor 'rx'"),
    ):
        if bad.any():
            raise InputError(f"row {np.argmax(bad) + 1} of the log {problem}; mend or remove it")

    rows, notes = _distinct_rows(message, node, sent, stamps, ids, names)
    sent_row = np.full(len(ids), -1)
    is_sent = sent[rows]
    sending, heard_row = rows[is_sent], rows[~is_sent]
    sent_row[message[sending]] = sending
    sent_row = sent_row[message[heard_row]]
    sender = np.where(
        sent_row < 0, -1 if stated is None else recoded(stated, senders, names)[heard_row], node[sent_row]
    )
    blank, own = nulls(stamps)[heard_row], sender == node[heard_row]
    for bad, problem in (
        (sender < 0, "have no tx row to name their sender"),
        (own, "are by the sender itself"),
        (blank, "have no stamp"),
    ):
        if bad.any():
            which = listing(ids[np.unique(message[heard_row[bad]])], 3)
            notes.append(f"{bad.sum()} receptions {problem} and were left out (message {which})")
    used = (sender >= 0) & ~own & ~blank if notes else slice(None)
    return Pairing(names, ids, message, node, stamps, heard_row[used], sent_row[used], sender[used], notes)


def _message_numbers(column: pd.Series) -> tuple[Array, Array]:
    """Numeric ids in numeric order, and others in the order of their first rows."""
    if column.dtype == np.int64 and (np.diff(values := column.to_numpy()) >= 0).all():
        new = run_starts(values)
        return new.cumsum() - 1, values[new]
    message, ids = pd.factorize(column, sort=pd.api.types.is_numeric_dtype(column))
    return message, np.asarray(ids)


def _distinct_rows(
    message: Array, node: Array, sent: Array, stamps: pa.Array, ids: Array, names: list[str]
) -> tuple[Array, list[str]]:
    """Row numbers sorted by message, with repeats dropped and contradictions left out."""
    # All tx rows of a message share a slot, since a message has one sender.
    slot = message * (len(names) + 1) + np.where(sent, 0, node + 1)
    rows = np.argsort(slot, kind="stable")
    first = run_starts(slot[rows])
    if first.all():
        return rows, []
    again = np.flatnonzero(~first)
    these, those = stamps.take(rows[again]), stamps.take(rows[again - 1])
    same = flags(pc.equal(these, those)) | flags(pc.and_(pc.is_null(these), pc.is_null(those)))
    clashes = rows[again[~(same & (node[rows[again]] == node[rows[again - 1]]))]]
    rows = rows[first]
    if not len(clashes):
        return rows, []
    reused = np.unique(message[clashes[sent[clashes]]])
    if len(reused) > max(2, len(ids) // 20):
        raise InputError(
            f"message {listing(ids[reused], 3)} each have several different tx rows; "
            "give every transmission its own id (a sequence number that wraps is not enough)"
        )
    rows = rows[~np.isin(slot[rows], slot[clashes]) & ~np.isin(message[rows], reused)]
    which = listing(ids[np.unique(message[clashes])], 3)
    return rows, [f"message {which}: logged twice with different stamps, so those stamps were left out"]


def to_links(log: Log, site: Site, unwrap: bool = True) -> Links:
    """The links of a frame or a file, with counters unwrapped unless that is turned off."""
    if isinstance(log, Links):
        return log
    frame, notes = (log, []) if isinstance(log, pd.DataFrame) else read_with_notes(log, site)
    pairing = pair_rows(frame)
    if not len(pairing.heard_row):
        raise InputError("; ".join([*pairing.notes, "the log has no reception that matches a transmission"]))
    whole, part, resolution = _seconds(pairing.stamps, site.stamps)
    host = _host_times(frame, pairing)
    notes += pairing.notes
    if unwrap and site.stamps.counter_bits:
        whole, part = _unwrapped(pairing, whole, part, host, site.stamps, notes)
    heard, sent = pairing.heard_row, pairing.sent_row
    return Links(
        tuple(pairing.names),
        pairing.ids,
        pairing.message[heard],
        pairing.sender,
        pairing.node[heard],
        whole[sent],
        np.where(sent < 0, np.nan, part[sent]),
        whole[heard],
        part[heard],
        None if host is None else host[heard],
        resolution,
        tuple(notes),
    )


def _seconds(stamps: pa.Array, stamp_format: StampFormat) -> tuple[Array, Array, float]:
    """Whole and part seconds, and the typical decimal step of the stamps."""
    missing = nulls(stamps)
    sample = np.flatnonzero(~missing)[:: len(stamps) // 1000 + 1]
    if stamps.type == decimals.SECONDS:
        rate = decimals.FEMTO
        whole, rest = decimals.split(stamps)
        digits = rest[sample]
    else:
        if not stamp_format.tick_rate:
            raise InputError("the log counts ticks; add tick_rate or radio under [stamps] in the site")
        rate = stamp_format.tick_rate
        counter = stamps.fill_null(0).to_numpy()
        whole, rest = np.divmod(counter, counter.dtype.type(rate))
        digits = counter[sample]
    # The largest power of ten that divides three quarters of the stamps.
    step = 1
    while len(sample) >= 8 and step < 10**15 and np.count_nonzero(digits % (10 * step)) < len(sample) / 4:
        step *= 10
    return whole.astype(np.int64), np.where(missing, np.nan, rest / rate), step / rate if step > 1 else 0.0


def _host_times(frame: pd.DataFrame, pairing: Pairing) -> Array | None:
    """Each row's host time, taken from the rest of its message where it has none."""
    if "host_time" not in frame:
        return None
    try:
        host = frame["host_time"].astype(float).reset_index(drop=True)
    except (TypeError, ValueError):
        raise InputError("the column 'host_time' must hold seconds as numbers") from None
    if host.isna().all():
        return None
    if host.isna().any():
        host = host.fillna(host.groupby(pairing.message).transform("min"))
        order = np.argsort(pairing.message, kind="stable")
        host = host.iloc[order].reset_index(drop=True).interpolate(limit_direction="both").set_axis(order)
    return np.asarray(host.sort_index())


def _unwrapped(
    pairing: Pairing,
    whole: Array,
    part: Array,
    host: Array | None,
    stamp_format: StampFormat,
    notes: list[str],
) -> tuple[Array, Array]:
    bits, rate = stamp_format.counter_bits or 0, stamp_format.tick_rate or 1
    period = 2**bits / rate
    used = np.zeros(len(whole), dtype=bool)
    used[pairing.heard_row] = used[pairing.sent_row[pairing.sent_row >= 0]] = True
    rows = np.flatnonzero(used & ~np.isnan(part))
    rows = rows[np.argsort(pairing.message[rows], kind="stable")]
    node, stamp = pairing.node[rows], whole[rows] + part[rows]
    wraps = np.zeros(len(whole), dtype=np.int64)
    if host is not None:
        wraps[rows] = wraps_by_host_time(pairing.names, node, stamp, host[rows], period)
    elif all(np.ptp(stamp[own]) < period for own in groups(node)):
        wraps[rows] = wraps_by_order(pairing.message[rows], node, stamp, period)
        if wraps.any():
            notes.append(
                "counter wraps were counted from the order of the messages, which cannot show a silence longer "
                f"than {period:.4g} s; add a host_time column if there may be one"
            )
    return add_wraps(whole, part, wraps, bits, rate) if wraps.any() else (whole, part)
