"""A log as estimators take it: each reception beside its transmission, on counters that run on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from sim.log.counters.continuity import Continued, continued
from sim.log.counters.epochs import STEADY, Brief
from sim.log.counters.seconds import Stamps, host_times, in_seconds, tick_of
from sim.log.matching.detections import with_ids
from sim.log.matching.exchanges import Exchanges, find_exchanges
from sim.log.matching.pairing import pair_rows
from sim.log.matching.replies import with_replies
from sim.log.read import read_with_notes
from sim.log.readings import RATE_OFFSET, apart, checked, stamps_of
from sim.log.site import Site, stand_ins
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError
from sim.utilities.files import Files

# Even sound from a fast vehicle is shifted by less than this share.
_MOST_RATE_OFFSET = 0.2


class CounterEpochs(NamedTuple):
    """For each link, the number of the counter epoch that each of its stamps is in; see `counters.epochs`."""

    sent: Array
    heard: Array
    clocks: Brief


@dataclass(frozen=True)
class Links:
    """One entry per reception, sorted by message. This is what every estimator starts from.

    A stamp is `whole + part` seconds, an integer and a small float, so it keeps a femtosecond at any date.
    `sent_part` is NaN where the sender took no stamp. `message` indexes `ids`; nodes index `names`.
    `resolution` is the decimal step that the stamps seem to be rounded to, and `tick` that of their counter. There are
    `counter_epochs` if some clocks last only one exchange. A link that is only planned may have a `weight`, the share
    of its information that counts. The log's `readings`, as `readings.checked` leaves them, go along with its links.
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
    counter_epochs: CounterEpochs | None = None
    weight: Array | None = None
    tick: float = 0.0
    sent_host_time: Array | None = None
    rate_offset: Array | None = None
    readings: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.message)

    @property
    def all_names(self) -> tuple[str, ...]:
        """With those that only the readings have."""
        if self.readings is None:
            return self.names
        in_readings = (name for end in ("node", "peer", "other") for name in self.readings[end].dropna().unique())
        return (*self.names, *sorted(set(in_readings).difference(self.names)))

    def select(self, rows: Array) -> "Links":
        columns = ("message", "sender", "receiver", "sent_whole", "sent_part", "heard_whole", "heard_part")
        optional = ("host_time", "weight", "sent_host_time", "rate_offset")
        chosen = {name: column[rows] for name in (*columns, *optional) if (column := getattr(self, name)) is not None}
        if counter_epochs := self.counter_epochs:
            chosen["counter_epochs"] = counter_epochs._replace(
                sent=counter_epochs.sent[rows], heard=counter_epochs.heard[rows]
            )
        return replace(self, **chosen)

    def among(self, nodes: Array) -> "Links":
        """With no names but those of these `nodes`, which are in order and include all that have a link."""
        sender, receiver = (nodes.searchsorted(own).astype(own.dtype) for own in (self.sender, self.receiver))
        if counter_epochs := self.counter_epochs:
            *columns, timed = counter_epochs.clocks
            counter_epochs = counter_epochs._replace(
                clocks=Brief._make((*(column[nodes] for column in columns), timed))
            )
        names = tuple(self.names[node] for node in nodes.tolist())
        return replace(self, names=names, sender=sender, receiver=receiver, counter_epochs=counter_epochs)


Log: TypeAlias = pd.DataFrame | Links | Files


def to_links(log: Log, site: Site) -> Links:
    """The links of a frame or a file, on counters that run on. A log of readings alone has none."""
    if isinstance(log, Links):
        return log
    frame, notes = (log, []) if isinstance(log, pd.DataFrame) else read_with_notes(log, site)
    stamps, readings = apart(frame)
    links = _no_links(notes) if stamps is None else PairedLog(stamps, site, notes).links()
    if readings is None:
        return links
    readings, notes = checked(readings, site)
    if not (len(readings) or len(links)):
        raise InputError("the log has no reading with a value")
    return replace(links, readings=readings if len(readings) else None, notes=(*links.notes, *notes))


def _no_links(notes: Sequence[str]) -> Links:
    whole, part = np.zeros(0, dtype=np.int64), np.zeros(0)
    return Links((), whole, whole, whole, whole, whole, part, whole, part, notes=tuple(notes))


class PairedLog:
    """A log with all that its site adds to it: the ids of detections, and the stamps of known replies.

    `raw` has each row's stamp as it was logged.
    """

    def __init__(self, log: pd.DataFrame | Files, site: Site, earlier_notes: Sequence[str] = ()) -> None:
        whole_log, notes = (log, []) if isinstance(log, pd.DataFrame) else read_with_notes(log, site)
        frame, more = with_ids(stamps_of(whole_log), site)
        site.check_for_stamps()
        self.frame, self._site = with_replies(frame, site), site
        self.pairing = pairing = pair_rows(self.frame, site.keeper_names() | site.mounts)
        if not len(pairing.heard_row):
            raise InputError("; ".join([*pairing.notes, "the log has no reception that matches a transmission"]))
        whole, part, self._resolution = in_seconds(pairing.stamps, site.stamps, pairing.heard_row)
        self._tick = tick_of(pairing.stamps, site.stamps)
        clock = stand_ins(pairing.names, site.keeper_names())[pairing.node] if site.clocks.shared else pairing.node
        self.raw = Stamps(pairing.message, clock, whole, part, host_times(self.frame, pairing.message))
        self._notes = (*earlier_notes, *notes, *more, *pairing.notes)

    @cached_property
    def exchanges(self) -> Exchanges:
        return find_exchanges(self.frame, self.pairing, self.raw)

    @cached_property
    def running(self) -> Continued:
        """The stamps on counters that run on."""
        pairing = self.pairing
        return continued(self.raw, self._in_links, pairing.names, self._site, lambda: self.exchanges.steps(pairing))

    @property
    def _in_links(self) -> Array:
        used, sent_row = np.zeros(len(self.pairing.node), dtype=bool), self.pairing.sent_row
        used[self.pairing.heard_row] = used[sent_row[sent_row >= 0]] = True
        return used

    @property
    def is_continued(self) -> Array:
        """Whether each row has a stamp that is `running`. Where counters break, only those in links are followed."""
        unbroken = not self._site.stamps.modulus and self.running.counter_epoch is None
        return np.asarray((self._in_links | unbroken) & ~np.isnan(self.raw.part))

    def raw_links(self) -> Links:
        return self._links(self.raw, self._notes, None)

    def links(self) -> Links:
        stamps, notes, counter_epoch, brief = self.running
        if counter_epoch is None or brief is None:
            return self._links(stamps, (*self._notes, *notes), None)
        heard, sent = self.pairing.heard_row, self.pairing.sent_row
        counter_epochs = CounterEpochs(np.where(sent < 0, STEADY, counter_epoch[sent]), counter_epoch[heard], brief)
        return self._links(stamps, (*self._notes, *notes), counter_epochs)

    def _links(self, stamps: Stamps, notes: tuple[str, ...], counter_epochs: CounterEpochs | None) -> Links:
        pairing, heard, sent = self.pairing, self.pairing.heard_row, self.pairing.sent_row
        return Links(
            tuple(pairing.names),
            pairing.ids,
            pairing.message[heard],
            pairing.sender,
            pairing.node[heard],
            stamps.whole[sent],
            np.where(sent < 0, np.nan, stamps.part[sent]),
            stamps.whole[heard],
            stamps.part[heard],
            None if stamps.host is None else stamps.host[heard],
            self._resolution,
            notes,
            counter_epochs,
            tick=self._tick,
            sent_host_time=None if stamps.host is None else stamps.host[np.where(sent < 0, heard, sent)],
            rate_offset=self._rate_offsets(),
        )

    def _rate_offsets(self) -> Array | None:
        if RATE_OFFSET not in self.frame:
            return None
        try:
            offsets = self.frame[RATE_OFFSET].to_numpy(float, na_value=np.nan)[self.pairing.heard_row]
        except (TypeError, ValueError):
            raise InputError(f"the column {RATE_OFFSET!r} must hold numbers") from None
        if np.isfinite(offsets).any() and np.nanmedian(np.abs(offsets)) > _MOST_RATE_OFFSET:
            raise InputError(
                f"the log's {RATE_OFFSET} is about {np.nanmedian(np.abs(offsets)):.3g}, and should be a share such "
                "as 2e-6; if it is in ppm, divide it by a million, or set rate_unit = 1e-6 under [table]"
            )
        return np.asarray(offsets) if np.isfinite(offsets).any() else None
