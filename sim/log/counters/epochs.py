"""Clocks that last one exchange.

A counter epoch is a run of one clock's stamps that are known to be on one count. Estimators give each counter epoch an
offset of its own, while the rate carries over. So that stamps still say roughly when things happened, each counter
epoch is moved to the host's time, or to what the other clocks show.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sim.log.counters.seconds import Stamps
from sim.log.counters.unwrap import RATE_TOLERANCE, wrapped_step
from sim.log.site import Site
from sim.utilities.arrays import Array, groups, run_starts

# The counter epoch of a stamp on a clock that runs on through the log.
STEADY = -1
# A clock is straight within a counter epoch, so a counter epoch ends with the exchange in which it reaches so many
# stamps.
MOST_STAMPS = 32
# Two clocks agree on a span to within a flight there and back, and this share of it for their rates. Yet they never
# differ by more than the second share, whatever the flights.
_RATE_SHARE, _MOST_SHARE = 1e-3, 0.25
# Rates are measured over so many stretches of a log, whose scatter covers the host's error and the drift.
_STRETCHES = 8
# No rate is known better than this from one end of a log to the other.
_LEAST_RATE_SIGMA = 1e-8


class Brief(NamedTuple):
    """For each clock: whether it `is_brief`, and whether that is because it `restarts`.

    Where only the count of wraps is lost, `rate` is a clock's over the reference's, less 1, with its `rate_sigma`.
    Otherwise it is 0, within the site's spread. Unless the log is `timed`, counter epochs are only in the right order.
    """

    is_brief: Array
    restarts: Array
    rate: Array
    rate_sigma: Array
    timed: bool


def cut_into_epochs(
    stamps: Stamps, is_brief: Array, lasts: Array, restarts: Array, reference: int, steps: Array, site: Site
) -> tuple[Stamps, Array, Brief]:
    """The stamps as moved, and the counter epoch of each. A clock that `lasts` can time the span between exchanges."""
    rank = stamps.message if stamps.host is None else _rank_by_host(stamps.message, stamps.host)
    order, period = np.lexsort((rank, stamps.clock)), site.stamps.period
    ordered, rank = stamps.select(order), rank[order]
    meetings = _meetings(ordered, rank, is_brief)

    in_exchange = _covered(_within_exchanges(ordered, steps, period), len(order))
    in_exchange &= ~_covered(_refuted(ordered, meetings, lasts, site), len(order))
    witnessed = _covered(_witnessed(ordered, meetings, lasts, site), len(order))
    new = _capped(~(in_exchange | witnessed), ~in_exchange)
    moved = _moved(ordered, rank, new, is_brief[ordered.clock], lasts, period)

    back = np.argsort(order)
    counter_epoch = np.where(is_brief[ordered.clock], new.cumsum() - 1, STEADY)
    rate, rate_sigma = _rates(ordered, meetings, restarts, reference, site)
    timed = stamps.host is not None or bool(lasts[stamps.clock].any())
    return moved.select(back), counter_epoch[back], Brief(is_brief, restarts, rate, rate_sigma, timed)


def _rank_by_host(message: Array, host: Array) -> Array:
    earliest = pd.Series(host).groupby(message).transform("min").to_numpy()
    order, rank = np.lexsort((message, earliest)), np.empty(len(message), dtype=np.int64)
    rank[order] = run_starts(message[order]).cumsum()
    return rank


def _meetings(stamps: Stamps, rank: Array, is_brief: Array) -> list[Array]:
    """For each two clocks of which one is brief, their rows of the messages that both stamped, in order."""
    rows = pd.DataFrame({"rank": rank, "clock": stamps.clock, "row": np.arange(len(rank))})
    both = rows[is_brief[stamps.clock]].merge(rows, on="rank")
    both = both[(both["clock_x"] < both["clock_y"]) | ~is_brief[both["clock_y"]]]
    key, pairs = (
        (both["clock_x"].astype(np.int64) * len(is_brief) + both["clock_y"]).to_numpy(),
        both[["row_x", "row_y"]],
    )
    return [own for own in map(pairs.to_numpy().__getitem__, groups(key, both["rank"].to_numpy())) if len(own) > 1]


def _within_exchanges(stamps: Stamps, steps: Array, period: float) -> Array:
    """Pairs of one clock's rows in one exchange, unless its counter went back or a wrap may lie between them."""
    rows = pd.DataFrame({"message": stamps.message, "clock": stamps.clock, "row": np.arange(len(stamps.clock))})
    first = pd.DataFrame(steps, columns=["message", "next"]).merge(rows)
    both = first.merge(rows.rename(columns={"message": "next"}), on=["next", "clock"])
    earlier, later = both["row_x"].to_numpy(), both["row_y"].to_numpy()
    span = wrapped_step(stamps.between(earlier, later), period)
    by_host = span if stamps.host is None else stamps.host[later] - stamps.host[earlier]
    return np.asarray(np.column_stack((earlier, later))[(span > 0) & (by_host - span < period / 2)])


def _with_witness(stamps: Stamps, meetings: list[Array], lasts: Array) -> Iterator[tuple[Array, Array]]:
    """The meetings with a clock that lasts, which gets the second column, and the spans between their rows."""
    for rows in meetings:
        sure = lasts[stamps.clock[rows[0]]]
        if sure.any():
            rows = rows[:, ::-1] if sure[0] else rows
            yield rows, stamps.between(rows[:-1], rows[1:])


def _witnessed(stamps: Stamps, meetings: list[Array], lasts: Array, site: Site) -> Array:
    """Pairs of one clock's rows over which it agrees with another clock, where one of the two lasts."""
    flight, found = site.reach / site.speed, [np.zeros((0, 2), dtype=np.int64)]
    for rows, spans in _with_witness(stamps, meetings, lasts):
        alike = agree(spans[:, 0], spans[:, 1], flight, site.stamps.period)
        found.append(np.column_stack((rows[:-1][alike].ravel(), rows[1:][alike].ravel())))
    return np.vstack(found)


def _refuted(stamps: Stamps, meetings: list[Array], lasts: Array, site: Site) -> Array:
    """Successive rows between which a clock restarted, as one that lasts shows. Anchors must limit the flights."""
    flight, found = site.reach / site.speed, [np.zeros((0, 2), dtype=np.int64)]
    for rows, spans in _with_witness(stamps, meetings, lasts) if len(site.anchors) > 1 else ():
        apart = np.abs(_signed(spans[:, 0] - spans[:, 1], site.stamps.period))
        allowed = 2 * flight + _MOST_SHARE * np.abs(_signed(spans[:, 1], site.stamps.period))
        pairs = np.column_stack((rows[:-1, 0], rows[1:, 0]))
        found.append(pairs[(apart > allowed) & (np.ptp(pairs, axis=1) == 1)])
    return np.vstack(found)


def agree(span: Any, true_span: Any, flight: float, period: float) -> Any:
    """Whether a counter ran on between two messages, going by another clock that stamped both."""
    length = np.abs(true_span)
    allowed = np.minimum(2 * flight + _RATE_SHARE * length, _MOST_SHARE * length)
    return (np.abs(_signed(span - true_span, period)) <= allowed) & (length < period / 2)


def _signed(span: Array, period: float) -> Array:
    return span if period == math.inf else span - np.rint(span / period) * period


def _covered(pairs: Array, count: int) -> Array:
    """Whether the gap before each row lies between the two rows of some pair."""
    opened, closed = (np.bincount(end + 1, minlength=count + 1) for end in np.sort(pairs, axis=1).T)
    return np.asarray((opened - closed).cumsum()[:-1] > 0)


def _capped(new: Array, may_cut: Array) -> Array:
    rows = np.arange(len(new))
    lengths = (rows - np.maximum.accumulate(rows * new))[may_cut] // MOST_STAMPS
    capped = new.copy()
    capped[may_cut] |= run_starts(lengths)
    return capped


def _moved(stamps: Stamps, rank: Array, new: Array, brief: Array, lasts: Array, period: float) -> Stamps:
    """Each brief clock's counter epoch is unwrapped by itself, and starts at the rough time of its first message."""
    rows = np.arange(len(new))
    first = np.maximum.accumulate(rows * new)
    steps = stamps.between(rows - 1, rows)
    wraps = (
        np.zeros(len(rows)) if period == math.inf else np.rint((wrapped_step(steps, period) - steps) / period).cumsum()
    )
    elapsed = stamps.between(first, rows) + (0.0 if period == math.inf else (wraps - wraps[first]) * period)
    start = (_rough_times(stamps, rank, first, elapsed, lasts) if stamps.host is None else stamps.host)[first]
    whole = np.floor(start).astype(np.int64)
    return stamps._replace(
        whole=np.where(brief, whole, stamps.whole), part=np.where(brief, start - whole + elapsed, stamps.part)
    )


def _rough_times(stamps: Stamps, rank: Array, first: Array, elapsed: Array, lasts: Array) -> Array:
    """Without a host, time is passed on from each message to the next by any count that runs through both."""
    steady = lasts[stamps.clock]
    counts = np.where(steady, -1 - stamps.clock, first).tolist()
    readings = np.where(steady, stamps.whole + stamps.part, elapsed).tolist()
    lead: dict[int, float] = {}
    times, now = np.zeros(len(rank)), 0.0
    for rows in map(np.ndarray.tolist, groups(rank, ~steady)):
        now = next((readings[row] - lead[counts[row]] for row in rows if counts[row] in lead), now)
        lead.update((counts[row], readings[row] - now) for row in rows)
        times[rows] = now
    return times


def _rates(stamps: Stamps, meetings: list[Array], restarts: Array, reference: int, site: Site) -> tuple[Array, Array]:
    """What one counter gains on another needs no count of wraps, and the time that it takes only a rough one."""
    spread, count = site.clocks.skew_sigma, len(restarts)
    information, pull = np.eye(count) / spread**2, np.zeros(count)
    for rows in meetings:
        clocks = stamps.clock[rows[0]]
        if not restarts[clocks].any() and (measured := _gain(stamps, rows, site.stamps.period)):
            signs, (gain, doubt) = np.array([1.0, -1.0]), measured
            information[np.ix_(clocks, clocks)] += np.outer(signs, signs) / doubt**2
            pull[clocks] += signs * gain / doubt**2
    others, rate, sigma = np.arange(count) != reference, np.zeros(count), np.zeros(count)
    covariance = np.linalg.inv(information[np.ix_(others, others)])
    rate[others], sigma[others] = covariance @ pull[others], np.sqrt(covariance.diagonal())
    return rate, sigma


def _gain(stamps: Stamps, rows: Array, period: float) -> tuple[float, float] | None:
    """By how much the first of two clocks is the faster, and the deviation of that at any one time."""
    if stamps.host is None or period == math.inf:
        return None
    spans, waits = stamps.between(rows[:-1], rows[1:]), np.diff(stamps.host[rows[:, 0]])
    sure = waits * RATE_TOLERANCE < period / 2
    firsts = np.arange(_STRETCHES) * sure.sum() // _STRETCHES
    if np.diff(firsts).min() < 1:
        return None
    gains, lengths = (np.add.reduceat(own[sure], firsts) for own in (_signed(spans[:, 0] - spans[:, 1], period), waits))
    if not (lengths > 0).all():
        return None
    return float(gains.sum() / lengths.sum()), max(float(np.std(gains / lengths, ddof=1)), _LEAST_RATE_SIGMA)
