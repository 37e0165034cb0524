"""The classical formulas applied to each exchange of a log. They need no count of a counter's wraps."""

from typing import Any

import numpy as np
import pandas as pd

from estimators import formulas
from estimators.checks.screening import STEEPEST
from estimators.model.assumptions import Assumptions
from estimators.model.observations import known_delays
from sim.log.counters.epochs import STEADY
from sim.log.links import PairedLog
from sim.log.matching.exchanges import NONE
from sim.log.site import Site, as_site
from sim.utilities.arrays import Array, groups
from sim.utilities.errors import InputError, warn
from sim.utilities.files import Files, PathLike, naming
from sim.utilities.offsets import offset_column

_WRONG_SIGN = (
    "rate_offset runs against the skews that the stamps show; it is the sender's rate over the receiver's, less 1, so "
    "negate it, or negate rate_unit under [table]"
)


class _Exchanges:
    """For each exchange, the links of its poll, its response, and its third message (-1 without one)."""

    def __init__(self, log: pd.DataFrame | Files, site: Site) -> None:
        paired = PairedLog(log, site)
        self.site, self.links, self._running = site, paired.raw_links(), paired.links()
        warn(self.links.notes)
        self.poll, self.response, self.third, borrowed = paired.exchanges
        if not len(self.poll):
            raise InputError("the log has no exchange: a message, and then one back between the same two nodes")
        if counter_epochs := self._running.counter_epochs:
            # The next poll is on another count.
            brief = (counter_epochs.sent[self.poll] != STEADY) | (counter_epochs.heard[self.poll] != STEADY)
            self.third = np.where(borrowed & brief, NONE, self.third)
        self.final = (self.third != NONE) & (self.links.sender[self.third] == self.links.sender[self.poll])

    def between(self, later: tuple[Array, Array], earlier: tuple[Array, Array], signed: bool = False) -> Array:
        span = (later[0] - earlier[0]) + (later[1] - earlier[1])
        if not self.site.stamps.modulus:
            return np.asarray(span)
        period = self.site.stamps.period
        wraps = np.floor(span / period + 0.5 * signed)
        return np.asarray((later[0] - earlier[0] - wraps * period) + (later[1] - earlier[1]))

    def sent(self, rows: Array) -> tuple[Array, Array]:
        return self.links.sent_whole[rows], np.where(rows < 0, np.nan, self.links.sent_part[rows])

    def heard(self, rows: Array) -> tuple[Array, Array]:
        return self.links.heard_whole[rows], np.where(rows < 0, np.nan, self.links.heard_part[rows])

    def durations(self) -> tuple[Array, Array, Array, Array]:
        """a's round and b's reply; then, on a's and on b's clock, the span between one sender's two messages."""
        repeated = np.where(self.final, self.poll, self.response)
        sending = self.between(self.sent(self.third), self.sent(repeated))
        hearing = self.between(self.heard(self.third), self.heard(repeated))
        return (
            self.between(self.heard(self.response), self.sent(self.poll)),
            self.between(self.sent(self.response), self.heard(self.poll)),
            np.where(self.final, sending, hearing),
            np.where(self.final, hearing, sending),
        )

    def skews(self) -> Array:
        """b's rate over a's, from the five nearest polls between them."""
        links, running, counter_epochs = self.links, self._running, self._running.counter_epochs
        times = (running.sent_whole - running.sent_whole.min()) + running.sent_part
        if counter_epochs and not counter_epochs.clocks.restarts.any():
            # What one clock gains on the other needs no count of wraps, and the time it takes only a rough one.
            warn(["skews take the time between polls from host_time, since the counters' wraps cannot be counted"])
        gaps = (links.heard_whole - links.sent_whole, links.heard_part - links.sent_part)
        skews = np.full(len(self.poll), np.nan)
        for own in groups(links.sender[self.poll].astype(np.int64) * len(links.names) + links.receiver[self.poll]):
            later, earlier = self.poll[own[1:]], self.poll[own[:-1]]
            gained = self.between((gaps[0][later], gaps[1][later]), (gaps[0][earlier], gaps[1][earlier]), signed=True)
            span = times[later] - times[earlier]
            rates = pd.Series(np.append(1 + gained / np.where(span == 0, np.nan, span), np.nan))
            skews[own] = rates.rolling(4, center=True, min_periods=1).median()
        if counter_epochs:
            restarts = counter_epochs.clocks.restarts[Assumptions(self.site).keeper(links.names)]
            skews[restarts[links.sender[self.poll]] | restarts[links.receiver[self.poll]]] = np.nan
        return np.where(np.abs(skews - 1) < STEEPEST, skews, np.nan)

    def carrier_skews(self) -> Array | None:
        """b's rate over a's, from the carrier of the poll, of the response, or of both."""
        if (offsets := self.links.rate_offset) is None:
            return None
        return np.asarray(
            pd.DataFrame({"a": 1 + offsets[self.response], "b": 1 / (1 + offsets[self.poll])}).mean(axis=1)
        )

    def offsets(self, round_trip: Array, asymmetry: Array) -> Any:
        """The responder's clock less the initiator's, as a column."""
        (heard_whole, heard_part), (sent_whole, sent_part) = self.heard(self.poll), self.sent(self.poll)
        whole = (heard_whole - sent_whole) * (not self.site.stamps.modulus)
        outward = self.between((heard_whole - whole, heard_part), (sent_whole, sent_part), signed=True)
        rest = formulas.clock_offset(outward, round_trip - outward, asymmetry)
        made_up = np.isin(self.links.names, list(self.site.reply_times))[self.links.receiver[self.poll]]
        return offset_column(whole, np.where(made_up, np.nan, rest), self.site.stamps.rx_sigma or 0.0)

    def table(self, which: Array | slice = slice(None)) -> pd.DataFrame:
        links, poll = self.links, self.poll[which]
        names = np.array(links.names, dtype=object)
        columns = {
            "message": links.ids[links.message[poll]],
            "initiator": names[links.sender[poll]],
            "responder": names[links.receiver[poll]],
        }
        timed = {} if links.host_time is None else {"host_time": links.host_time[self.response[which]]}
        return pd.DataFrame(columns | timed)


def exchange_ranges(log: pd.DataFrame | Files, site: Site | PathLike) -> pd.DataFrame:
    """A row for each poll and response, with what each formula makes of it.

    `single_sided`, `skew_corrected` (with the skew from neighbouring polls), `symmetric` and `double_sided` are ranges
    in metres, less the site's antenna delays; the last two need a third message. `offset` (the responder's clock less
    the initiator's) and `round_trip` are in seconds. A log with a `rate_offset` also gets `carrier_corrected`, the
    single-sided range with the skew that the carrier shows.

    Args:
        log: A DataFrame, or a file in any format that `read_log` takes.
        site: A `Site`, or its TOML file.
    """
    site = as_site(site)
    with naming(log):
        found = _Exchanges(log, site)
    round_a, reply_b, span_a, span_b = found.durations()
    second = (span_b - reply_b, span_a - round_a)
    skews = found.skews() if np.isnan(span_a).all() else span_b / span_a
    flights = {
        "single_sided": formulas.single_sided(round_a, reply_b),
        "skew_corrected": formulas.single_sided(round_a, reply_b, skews),
        "symmetric": np.where(found.final, formulas.symmetric_double_sided(round_a, reply_b, *second), np.nan),
        "double_sided": np.where(
            found.final,
            formulas.double_sided(round_a, reply_b, *second),
            formulas.single_sided(round_a, reply_b, span_b / span_a),
        ),
    }
    if (by_carrier := found.carrier_skews()) is not None:
        warn([_WRONG_SIGN] * bool(np.nansum((by_carrier - 1) * (skews - 1)) < -np.nansum((skews - 1) ** 2) / 2))
        flights["carrier_corrected"] = formulas.single_sided(round_a, reply_b, by_carrier)
    delays = known_delays(found.links, Assumptions(site))
    out, back = delays[found.poll], delays[found.response]
    return found.table().assign(
        **{name: (flight - (out + back) / 2) * site.speed for name, flight in flights.items()},
        offset=found.offsets(round_a - reply_b, out - back),
        round_trip=round_a - reply_b,
    )


def listener_differences(log: pd.DataFrame | Files, site: Site | PathLike) -> pd.DataFrame:
    """A row for each listener to each exchange of three messages.

    `difference` is the listener's distance to the responder less its distance to the initiator, in metres.

    Args:
        log: A DataFrame, or a file in any format that `read_log` takes.
        site: A `Site`, or its TOML file.
    """
    site = as_site(site)
    with naming(log):
        found = _Exchanges(log, site)
    links = found.links
    heard = pd.DataFrame({"message": links.message, "listener": links.receiver, "row": np.arange(len(links))})
    whole = np.flatnonzero(found.third >= 0)
    table = pd.DataFrame({"exchange": whole})
    for name, rows in (("poll", found.poll), ("response", found.response), ("third", found.third)):
        table = table.assign(message=links.message[rows[table["exchange"]]])
        table = table.merge(heard.rename(columns={"row": name}))
    which, poll, response, third = (table[name].to_numpy() for name in ("exchange", "poll", "response", "third"))
    round_a, reply_b, span_a, span_b = (part[which] for part in found.durations())
    span = found.between(found.heard(third), found.heard(np.where(found.final[which], poll, response)))
    gap = found.between(found.heard(response), found.heard(poll))
    difference = formulas.listener_difference(gap, round_a * span / span_a, reply_b * span / span_b)
    delays = known_delays(links, Assumptions(site))
    listeners = np.array(links.names, dtype=object)[table["listener"]]
    return found.table(which).assign(
        listener=listeners, difference=(difference - delays[response] + delays[poll]) * site.speed
    )
