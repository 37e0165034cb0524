"""Choosing delays that change an order.

Delaying a reception delays some later moments with it, at any node, and leaves the others where they were. Comparing
two runs with different delays tells which are which. The order next changes when one that moves passes one that stays.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise

from scenarios.exploring.attempts import Attempts, Moment, Timeline, Tried
from sim.engine.faults import Fault

# Delays are whole multiples of this many decimal places of a second: 3 cm of radio range.
_PLACES = 10
# A moment has moved with a delay if it has by that much to within this share, which allows for skew.
_ALIKE = 1e-3


def just_past(seconds: float) -> float:
    return round(seconds + 1.5 * max(10.0**-_PLACES, 1e-13 * seconds), _PLACES)


def sweep(attempts: Attempts, base: Tried, fault: Fault) -> Iterator[tuple[Tried, bool]]:
    """Try the fault with its own, longest delay, and then with a delay just past each change of order below that.

    `base` is the run in which the delay is zero. Each run comes with whether its order is new.
    """
    others = [own for own in base.faults if not (isinstance(own, Fault) and own.address == fault.address)]
    longest = attempts([*others, fault])
    yield longest, True
    assert base.timeline is not None
    assert longest.timeline is not None
    now, other, delay, other_delay, changed = base.timeline, longest.timeline, 0.0, fault.seconds, True
    start = now.receptions[fault.address]
    stride = 0.0
    while (room := _room(now, other, other_delay - delay, start, changed)) < math.inf:
        if (further := just_past(delay + max(room, stride))) >= fault.seconds:
            return
        tried = attempts([*others, fault._replace(seconds=further)])
        assert tried.timeline is not None
        was_sure, changed = not changed, _order(tried.timeline) != _order(now)
        yield tried, changed
        # A moment that moves in steps, or by only a part of the delay, would be crept up on for ever.
        stride = 2 * (further - delay) if was_sure and not changed else 0.0
        now, other, delay, other_delay = tried.timeline, now, further, delay


def _order(timeline: Timeline) -> dict[str, list[object]]:
    return {node: [reception for _, reception in moments] for node, moments in timeline.moments.items()}


def _room(now: Timeline, other: Timeline, change: float, start: float, in_doubt: bool) -> float:
    """How much more delay it takes for one moment to reach the next at its node. `other` has `change` more delay.

    A moment that `other` has neither in place nor moved may do either. Two such count only while `in_doubt`.
    """
    room = math.inf
    for node, moments in now.moments.items():
        later = [moment for moment in moments if moment[0] >= start]
        kinds = _classified(later, other.moments.get(node, []), change)
        for ((first, _), first_moves), ((second, _), second_moves) in pairwise(zip(later, kinds, strict=True)):
            unknown = first_moves is None and second_moves is None
            if first_moves is not False and not second_moves and (in_doubt or not unknown):
                room = min(room, second - first)
    return room


def _classified(moments: list[Moment], others: list[Moment], change: float) -> Iterator[bool | None]:
    """Whether each moment moves with the delay, or None if that cannot be told."""
    times: dict[object, list[float]] = {}
    for time, reception in others:
        times.setdefault(reception, []).append(time)

    def has(own: list[float], time: float, slack: float) -> bool:
        place = bisect_left(own, time - slack)
        return place < len(own) and own[place] <= time + slack

    for time, reception in moments:
        own = times.get(reception, [])
        stays, moves = has(own, time, 0.0), has(own, time + change, _ALIKE * abs(change))
        yield None if stays == moves else moves


def direct(timeline: Timeline, fault: Fault) -> list[float]:
    """With no run to compare: the delays that pass each later moment at the receiver, and the longest."""
    start = timeline.receptions[fault.address]
    later = (time for time, own in timeline.moments.get(fault.node, []) if time >= start and own != fault.address)
    delays = (just_past(time - start) for time in later)
    return [*dict.fromkeys(delay for delay in delays if delay < fault.seconds), fault.seconds]
