"""Choosing when slots are, as well as who sends in them. Slots gather in clusters, between a fixed first and last."""

from collections.abc import Iterator, Sequence

import numpy as np

from estimators.tools.design.forecast import Forecast, Timed
from sim.utilities.arrays import Array

# A change must gain this share, so that rounding decides nothing.
_GAIN = 1e-6
# The search goes round again while a round gains this share.
_WORTH_A_ROUND = 5e-3
# Beyond this many links, single changes would take minutes, so only the regular patterns are tried.
_MOST_LINKS_REFINED = 600
_STARTS_REFINED = 2


def improved(forecast: Forecast, starts: Sequence[Timed], least: Array, gap: float | None) -> list[Timed]:
    """Some good schedules. Slots in a cluster are `gap` apart; with no gap, the times stay as they are."""
    candidates = [*starts, *(own for start in starts for own in (_clustered(start, gap) if gap else ()))]
    allowed = [own for own in candidates if (np.bincount(own.choice, minlength=len(least)) >= least).all()]
    best = sorted(allowed, key=lambda own: float(f"{forecast.cost(own):.6g}"))[:_STARTS_REFINED]
    if forecast.sizes[starts[0].choice].sum() > _MOST_LINKS_REFINED:
        return best
    return [_refined(forecast, own, least, gap) for own in best]


def _times(first: float, last: float, apart: Array, gap: float) -> Array:
    """Slots that are `gap` apart, except where `apart` marks a step that shares the rest of the time."""
    steps = gap + apart * (last - first - gap * len(apart)) / apart.sum()
    return np.asarray(np.r_[first, first + np.cumsum(steps)[:-1], last])


def _clustered(start: Timed, gap: float) -> Iterator[Timed]:
    """Clusters of each size that divides the slots; and all in one, with the fewest left for an end."""
    count = len(start.times)
    steps = np.arange(1, count)
    regular = [steps % size == 0 for size in range(2, count) if count % size == 0 or size <= 4]
    for apart in (*regular, steps == count - 1, (steps == 1) | (steps == count - 1)):
        yield Timed(_times(start.times[0], start.times[-1], apart, gap), start.choice)


def _refined(forecast: Forecast, timed: Timed, least: Array, gap: float | None) -> Timed:
    cost, before = forecast.cost(timed), np.inf
    while cost < before * (1 - _WORTH_A_ROUND):
        before = cost
        timed, cost = _with_better_senders(forecast, timed, cost, least)
        if gap:
            timed, cost = _with_better_times(forecast, timed, cost, gap)
    return timed


def _with_better_senders(forecast: Forecast, timed: Timed, cost: float, least: Array) -> tuple[Timed, float]:
    timed = Timed(timed.times, timed.choice.copy())
    for slot, own in enumerate(timed.choice.tolist()):
        if (timed.choice == own).sum() > least[own]:
            costs = forecast.costs_of_choices(timed, slot)
            if costs.min() < cost * (1 - _GAIN):
                best = int(np.argmax(costs < costs.min() * (1 + _GAIN / 2)))
                timed.choice[slot], cost = best, float(costs[best])
    return timed, cost


def _with_better_times(forecast: Forecast, timed: Timed, cost: float, gap: float) -> tuple[Timed, float]:
    """Split a cluster or join two, at each step in turn."""
    for step in range(len(timed.times) - 1):
        apart = np.diff(timed.times) > gap * (1 + _GAIN)
        apart[step] = not apart[step]
        if apart.any():
            other = Timed(_times(timed.times[0], timed.times[-1], apart, gap), timed.choice)
            if (own := forecast.cost(other)) < cost * (1 - _GAIN):
                timed, cost = other, own
    return timed, cost
