"""A clock that is stepped: all its links' gaps shift at once, one way where it hears and the other where it sends."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from estimators.checks.screening import without_drift
from estimators.model.observations import Observations
from sim.utilities.arrays import Array

# A shift lasts if it shows between the medians of so many gaps before and after it.
_AROUND = 5
# It must be this many times a link's usual change from one gap to the next, and at least so many metres.
_CLEAR, _LEAST = 10.0, 1e-3
# This share of a node's links must agree on the time and the size, the latter to within this share of it.
_MOST_LINKS, _TOLERANCE = 0.7, 0.3


class _Shift(NamedTuple):
    """As one end of a link sees it: between two times of its own, its stamps grew by so many metres."""

    node: int
    earliest: float
    latest: float
    size: float
    row: int


def clock_step(data: Observations, advice: str) -> str | None:
    """Which clock was stepped, when and by how much, in words."""
    links, shifts, spans = data.links, [], []
    for rows in data.series():
        if len(rows) >= 2 * _AROUND:
            found = _largest_shift(without_drift(data, rows))
            for node, time, sign in ((links.receiver[rows[0]], data.heard, 1), (data.source[rows[0]], data.sent, -1)):
                spans.append((node, time[rows[_AROUND - 1]], time[rows[-_AROUND]]))
                if found:
                    before, after = rows[found[0] - 1 : found[0] + 1]
                    shifts.append(_Shift(node, time[before], time[after], sign * found[1], after))
    scores = [_agreement(shift, shifts, np.array(spans)) for shift in shifts]
    if not any(scores):
        return _frequent_steps(data)
    best = [shift for shift, score in zip(shifts, scores, strict=True) if score == max(scores)]
    which = " or ".join(dict.fromkeys(data.names[shift.node] for shift in best))
    return (
        f"the clock of {which} steps by {best[0].size / data.speed:.3g} s near message "
        f"{links.ids[links.message[best[0].row]]}; {advice}"
    )


def _largest_shift(gaps: Array) -> tuple[int, float] | None:
    """The index of the first gap after it, and its size."""
    changes = np.diff(gaps)
    medians = np.median(sliding_window_view(gaps, _AROUND), axis=1)
    lasting, sudden = medians[_AROUND:] - medians[:-_AROUND], changes[_AROUND - 1 : 1 - _AROUND]
    sizes = np.where(np.abs(lasting - sudden) < _TOLERANCE * np.abs(sudden), np.abs(sudden), 0.0)
    index = int(sizes.argmax())
    clear = sizes[index] > max(_CLEAR * np.median(np.abs(changes)), _LEAST)
    return (index + _AROUND, float(sudden[index])) if clear else None


def _agreement(shift: _Shift, shifts: list[_Shift], spans: Array) -> int:
    """How many of the node's links show this shift, or 0 if too few of those that could."""
    alike = sum(
        other.node == shift.node
        and other.earliest < shift.latest
        and other.latest > shift.earliest
        and abs(other.size - shift.size) < _TOLERANCE * abs(shift.size)
        for other in shifts
    )
    node, first, last = spans.T
    watching = np.count_nonzero((node == shift.node) & (first < shift.latest) & (last > shift.earliest))
    return alike if alike >= max(2, _MOST_LINKS * watching) else 0


def _frequent_steps(data: Observations) -> str | None:
    """Steps that come too often for any to stand alone. Unlike changes of path, they leave the round trip as it was."""
    links = data.links
    directions = {(data.source[rows[0]], links.receiver[rows[0]]): rows for rows in data.series()}
    for (sender, receiver), rows in directions.items():
        back = directions.get((receiver, sender))
        if back is None or min(len(rows), len(back)) < _AROUND:
            continue
        jumps = _jumps(data.heard[rows], data.gap[rows])
        if np.count_nonzero(jumps) > 1:
            nearest = np.rint(np.interp(back, rows, np.arange(len(rows)))).astype(int)
            trips = data.gap[back] + data.gap[rows[nearest]]
            if _CLEAR * _spread(trips) < _spread(np.cumsum(jumps)):
                return (
                    f"the clock of {data.names[sender]} or {data.names[receiver]} steps {np.count_nonzero(jumps)} "
                    f"times or more, by up to {np.abs(jumps).max() / data.speed:.3g} s; no one curve can follow it"
                )
    return None


def _jumps(times: Array, gaps: Array) -> Array:
    """Each change from one gap to the next that noise and drift cannot explain, and otherwise zero."""
    spans = np.maximum(np.diff(times), 1e-12)
    changes = np.diff(gaps) - np.median(np.diff(gaps) / spans) * spans
    usual = np.maximum(np.median(np.abs(changes)), np.median(np.abs(changes) / spans) * spans)
    is_large = np.abs(changes) > np.maximum(_CLEAR**2 * usual, _LEAST)
    # An outlier is a jump there and another straight back.
    beside = np.maximum(np.abs(np.roll(changes, 1)), np.abs(np.roll(changes, -1)))
    return np.where(is_large & (np.abs(changes) > _CLEAR * beside), changes, 0.0)


def _spread(values: Array) -> float:
    return float(np.quantile(np.abs(values - np.median(values)), 0.75))
