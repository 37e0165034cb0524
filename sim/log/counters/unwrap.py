"""Counting how often each node's counter wrapped."""

from typing import Any, NamedTuple

import numpy as np

from sim.utilities.arrays import Array, groups
from sim.utilities.errors import InputError

# Two crystals, or a crystal and the host, may differ by this much in rate.
RATE_TOLERANCE = 50e-6
# A host that counts in whole periods is off by up to one, and by this with its latency. A lost wrap makes it two.
_COARSEST = 1.25


class Doubt(NamedTuple):
    """Why a counter's wraps cannot be counted. If it is `coarse`, that holds between any two exchanges."""

    reason: str
    coarse: bool


_COARSE = Doubt("host_time is too coarse, or disagrees with them", coarse=True)


def wraps_by_host_time(node: Array, stamp: Array, host: Array, period: float) -> tuple[Array, dict[int, Doubt]]:
    """The wraps to add to each stamp (seconds), so that every clock keeps pace with the host's, and those in doubt."""
    wraps, doubts = np.zeros(len(node), dtype=np.int64), {}
    for rows in groups(node, host):
        lead = (stamp[rows] - (host[rows] - host[rows[0]])) / period
        steps, gaps = np.diff(lead), np.diff(host[rows])
        rough, moved = np.abs(steps - np.rint(steps)) > 0.25, gaps > 0
        unseen = np.bincount(moved.cumsum(), (steps - np.rint(steps)) * ~(rough | moved), 1)
        # A restart makes one rough step and a corrupt stamp two; more than a few mean a coarse host clock. So does a
        # counter that gains half a period while the host stands still.
        if rough[moved].sum() > 2 + 0.1 * moved.sum() or unseen.max() > 0.5:
            doubts[int(node[rows[0]])] = _COARSE
        elif len(gaps) and gaps.max() * RATE_TOLERANCE > period / 2:
            silence = f"there are {gaps.max():.4g} s of silence after host_time {host[rows[np.argmax(gaps)]]:.3f}"
            doubts[int(node[rows[0]])] = Doubt(silence, coarse=False)
        stray = np.r_[False, rough] & np.r_[rough, False]
        steady = np.unwrap(lead[~stray], period=1.0)
        wraps[rows] = np.rint(steady[np.cumsum(~stray) - 1] - lead)
    clocks = np.unique(node).tolist()
    if sum(doubt.coarse for doubt in doubts.values()) > len(clocks) / 2:
        # The host is at fault, and the other counters only agree with it by luck.
        doubts = dict.fromkeys(clocks, _COARSE)
    return wraps, doubts


def wrapped_step(step: Any, period: float) -> Any:
    """The time from one message to the next: forward, or a little back where two have swapped places."""
    return step if period == np.inf else (step + period / 16) % period - period / 16


def wraps_by_order(message: Array, node: Array, stamp: Array, period: float) -> Array:
    """The same from the order of the messages, if the network is never silent for most of a period.

    Each message ties the counters that stamped it together, so a node may miss any number of wraps while
    others are talking. Rows must be sorted by message.
    """
    lead: dict[int, float] = {}
    wraps = np.zeros(len(node), dtype=np.int64)
    now = 0.0
    nodes, stamps = node.tolist(), stamp.tolist()
    for rows in map(np.ndarray.tolist, groups(message)):
        known = next((row for row in rows if nodes[row] in lead), None)
        if known is not None:
            now += wrapped_step(stamps[known] - lead[nodes[known]] - now, period)
        for row in rows:
            count = round((now + lead.get(nodes[row], stamps[row] - now) - stamps[row]) / period)
            lead[nodes[row]] = stamps[row] + count * period - now
            wraps[row] = count
    return wraps


def keeps_pace(node: Array, stamp: Array, host: Array, period: float) -> bool:
    """Whether unwrapped stamps agree with a host that counts in steps of up to a period."""
    most = _COARSEST * period + min(RATE_TOLERANCE * np.ptp(host), period / 2)
    return all(np.ptp(stamp[rows] - host[rows]) < most for rows in groups(node))


def add_wraps(whole: Array, part: Array, wraps: Array, modulus: int, rate: int) -> tuple[Array, Array]:
    """Stamps moved on by whole wraps, in integers so that no error builds up."""
    counts, index = np.unique(wraps, return_inverse=True)
    shifts = [divmod(count * modulus, rate) for count in counts.tolist()]
    if any(abs(seconds) > 10**14 for seconds, _ in shifts):
        raise InputError("the stamps unwrap to an impossible time; check host_time, tick_rate and counter_bits")
    seconds = np.array([seconds for seconds, _ in shifts], dtype=np.int64)
    rest = np.array([ticks / rate for _, ticks in shifts])
    return whole + seconds[index], part + rest[index]
