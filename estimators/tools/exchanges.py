"""The classical formulas applied to each exchange of a log. They need no count of a counter's wraps."""

import numpy as np
import pandas as pd

from estimators import formulas
from estimators.model.assumptions import Assumptions
from estimators.model.observations import known_delays
from sim.log.base.arrays import Array, groups
from sim.log.base.errors import InputError, warn
from sim.log.base.files import PathLike, naming
from sim.log.links import link_view, to_links
from sim.log.read import read_log
from sim.log.site import Site, as_site

_OPENERS = ("poll", "request", "sync")


class _Exchanges:
    """For each exchange, the links of its poll, its response, and its third message (-1 without one)."""

    def __init__(self, log: pd.DataFrame | PathLike, site: Site) -> None:
        self.frame = log if isinstance(log, pd.DataFrame) else read_log(log, site)
        self.site, self.links = site, to_links(self.frame, site, unwrap=False)
        view, links = link_view(self.frame), self.links
        rows = np.flatnonzero(~view["passive"].to_numpy() & ~np.isnan(links.sent_part))
        low, high = np.minimum(links.sender, links.receiver), np.maximum(links.sender, links.receiver)
        group = low.astype(np.int64) * len(links.names) + high
        if "exchange" in view:
            group = group + pd.factorize(view["exchange"])[0] * len(links.names) ** 2
        host = np.zeros(len(links)) if links.host_time is None else links.host_time
        rows = rows[np.lexsort((links.message[rows], host[rows], group[rows]))]
        group, sender = np.r_[group[rows], -1, -1], np.r_[links.sender[rows], -1, -1]
        new = np.r_[True, group[1:] != group[:-1]]
        kinds = view["kind"].astype(object).to_numpy()[rows] if "kind" in view else np.zeros(0)
        if "exchange" in view:
            opens = new
        elif len(present := set(kinds[pd.notna(kinds)])) > 1:
            opener = next((kind for kind in _OPENERS if kind in present), kinds[np.argmin(links.message[rows])])
            opens = np.r_[kinds == opener, False, False]
        else:
            opens = sender == sender[np.flatnonzero(new)[new.cumsum() - 1]]
        first = np.flatnonzero(opens[:-2] & ~new[1:-1] & (sender[:-2] != sender[1:-1]))
        if not len(first):
            raise InputError("the log has no exchange: a message, and then one back between the same two nodes")
        first = first[np.argsort(links.message[rows[first + 1]], kind="stable")]
        rows = np.r_[rows, -1]
        # Without kinds, the next poll is as good a third message as any.
        closes = ~new[first + 2] & (~opens[first + 2] | ("kind" not in view))
        self.poll, self.response, self.third = rows[first], rows[first + 1], np.where(closes, rows[first + 2], -1)
        self.final = (self.third >= 0) & (links.sender[self.third] == links.sender[self.poll])

    def between(self, later: tuple[Array, Array], earlier: tuple[Array, Array], signed: bool = False) -> Array:
        span = (later[0] - earlier[0]) + (later[1] - earlier[1])
        stamps = self.site.stamps
        if not (stamps.counter_bits and stamps.tick_rate):
            return np.asarray(span)
        period = 2**stamps.counter_bits / stamps.tick_rate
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
        links = self.links
        try:
            unwrapped = to_links(self.frame, self.site)
            times = (unwrapped.sent_whole - unwrapped.sent_whole.min()) + unwrapped.sent_part
        except InputError as error:
            if links.host_time is None:
                raise
            # What one clock gains on the other needs no count of wraps, and the time it takes only a rough one.
            warn([f"skews take the time between polls from host_time, since {str(error).partition(';')[0]}"])
            times = links.host_time
        gaps = (links.heard_whole - links.sent_whole, links.heard_part - links.sent_part)
        skews = np.full(len(self.poll), np.nan)
        for own in groups(links.sender[self.poll].astype(np.int64) * len(links.names) + links.receiver[self.poll]):
            later, earlier = self.poll[own[1:]], self.poll[own[:-1]]
            gained = self.between((gaps[0][later], gaps[1][later]), (gaps[0][earlier], gaps[1][earlier]), signed=True)
            span = times[later] - times[earlier]
            rates = pd.Series(np.append(1 + gained / np.where(span == 0, np.nan, span), np.nan))
            skews[own] = rates.rolling(4, center=True, min_periods=1).median()
        return skews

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


def exchange_ranges(log: pd.DataFrame | PathLike, site: Site | PathLike) -> pd.DataFrame:
    """A row for each poll and response, with what each formula makes of it.

    `single_sided`, `skew_corrected` (with the skew from neighbouring polls), `symmetric` and `double_sided` are
    ranges in metres, less the site's antenna delays; the last two need a third message. `offset` (the
    responder's clock less the initiator's) and `round_trip` are in seconds.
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
    delays = known_delays(found.links, Assumptions(site))
    out, back = delays[found.poll], delays[found.response]
    outward = found.between(found.heard(found.poll), found.sent(found.poll), signed=True)
    return found.table().assign(
        **{name: (flight - (out + back) / 2) * site.speed for name, flight in flights.items()},
        offset=formulas.clock_offset(outward, round_a - reply_b - outward, out - back),
        round_trip=round_a - reply_b,
    )


def listener_differences(log: pd.DataFrame | PathLike, site: Site | PathLike) -> pd.DataFrame:
    """A row for each listener to each exchange of three messages.

    `difference` is the listener's distance to the responder less its distance to the initiator, in metres.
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
