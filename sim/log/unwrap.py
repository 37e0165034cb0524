"""Counting how often each node's counter wrapped."""

import numpy as np

from sim.log.base.arrays import Array, groups
from sim.log.base.errors import InputError

# Two crystals, or a crystal and the host, may differ by this much in rate.
_RATE_TOLERANCE = 50e-6


def wraps_by_host_time(names: list[str], node: Array, stamp: Array, host: Array, period: float) -> Array:
    """The wraps to add to each stamp (seconds), so that every clock keeps pace with the host's."""
    wraps = np.zeros(len(node), dtype=np.int64)
    for rows in groups(node, host):
        lead = (stamp[rows] - (host[rows] - host[rows[0]])) / period
        steps = np.diff(lead)
        rough = np.abs(steps - np.rint(steps)) > 0.25
        gaps = np.diff(host[rows])
        unsure = f"the wraps of node {names[node[rows[0]]]}'s counter (one every {period:.4g} s) cannot be counted"
        mend = "use the per-exchange formulas (tickloc ranges)"
        if len(gaps) and gaps.max() * _RATE_TOLERANCE > period / 2:
            at = host[rows[np.argmax(gaps)]]
            raise InputError(
                f"{unsure} over the {gaps.max():.4g} s of silence after host_time {at:.3f}; split the log, or {mend}"
            )
        # A restart makes one rough step and a corrupt stamp two; more than a few mean a coarse host clock.
        moved = gaps > 0
        if rough[moved].sum() > 2 + 0.1 * moved.sum():
            raise InputError(f"{unsure}: host_time is too coarse, or disagrees with it; {mend}")
        stray = np.r_[False, rough] & np.r_[rough, False]
        steady = np.unwrap(lead[~stray], period=1.0)
        wraps[rows] = np.rint(steady[np.cumsum(~stray) - 1] - lead)
    return wraps


def wrapped_step(step: float, period: float) -> float:
    """The time from one message to the next: forward, or a little back where two have swapped places."""
    return (step + period / 16) % period - period / 16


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


def add_wraps(whole: Array, part: Array, wraps: Array, bits: int, rate: int) -> tuple[Array, Array]:
    """Stamps moved on by whole wraps, in integers so that no error builds up."""
    counts, index = np.unique(wraps, return_inverse=True)
    shifts = [divmod(count * 2**bits, rate) for count in counts.tolist()]
    if any(abs(seconds) > 10**14 for seconds, _ in shifts):
        raise InputError("the stamps unwrap to an impossible time; check host_time, tick_rate and counter_bits")
    seconds = np.array([seconds for seconds, _ in shifts], dtype=np.int64)
    rest = np.array([ticks / rate for _, ticks in shifts])
    return whole + seconds[index], part + rest[index]
