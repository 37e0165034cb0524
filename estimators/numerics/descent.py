"""Levenberg-Marquardt, for one large problem or for many small ones at once.

The damping, the choice of steps and the end of the search are here. A problem supplies the linear algebra.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from estimators.numerics.algebra import HOLDING_RIDGE, RIDGE
from estimators.numerics.points import Box
from sim.utilities.arrays import Array

# Damping is a share of the diagonal. The first step has none, since most starts are close. A failed step brings in
# enough to shorten the weakest directions, and each further failure or success changes it tenfold.
_FIRST_DAMPING, _DAMPING_RATIO = 1e-4, 10.0
# Less than the first is as good as none. With more than the second, a step that still fails is lost in rounding.
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e6
# A hopeless descent has slowed down when a step gains less than this share of its excess.
_SLOW_SHARE = 0.05


class Effort(NamedTuple):
    """A descent ends at a gain below `least_gain` or `least_share` of the cost, or after `most_steps` that succeed.

    Where the problems are starts of one search, one that costs `hopeless` more than the best ends once it slows down.
    """

    least_gain: float
    least_share: float
    most_steps: int
    hopeless: float = np.inf


class Problems(Protocol):
    """Independent least-squares problems, each of which stands at a point. Arrays have an entry for each."""

    @property
    def cost(self) -> Array: ...

    def attempt(self, damping: Array) -> tuple[Array, Array]:
        """Try a damped Gauss-Newton step. Returns the gain that the linear model promises, and the cost reached."""

    def accept(self, better: Array) -> None:
        """Move these to the points that were just tried."""

    def retire(self, finished: Array) -> None:
        """Keep the results of these, and leave them out of all later arrays."""


def levenberg_marquardt(problems: Problems, effort: Effort) -> None:
    """Take each problem to its nearest minimum, or as far as the `effort` goes."""
    damping = np.zeros(len(problems.cost))
    steps, best = np.zeros(len(damping), dtype=int), np.inf
    while len(damping):
        before = problems.cost.copy()
        promised, reached = problems.attempt(damping)
        better = reached <= before
        problems.accept(better)
        steps += better

        gain = np.fmax(before - reached, promised)
        worthwhile = gain > np.maximum(effort.least_gain, effort.least_share * problems.cost)
        if effort.hopeless < np.inf:
            best = min(best, problems.cost.min())
            worthwhile &= np.fmax(before - reached, 0.0) >= _SLOW_SHARE * (problems.cost - best - effort.hopeless)
        going = worthwhile & (steps < effort.most_steps) & (better | (damping <= _MOST_DAMPING))

        eased = damping / _DAMPING_RATIO * (damping > _LEAST_DAMPING)
        damping = np.where(better, eased, np.maximum(damping * _DAMPING_RATIO, _FIRST_DAMPING))
        if not going.all():
            problems.retire(~going)
            damping, steps = damping[going], steps[going]


def held_by_limits(value: Array, downhill: Array, low: Array, high: Array) -> Array:
    """The unknowns that must sit out a step: those that are known, and those pressing against a limit."""
    return np.asarray((low == high) | ((value <= low) & (downhill < 0)) | ((value >= high) & (downhill > 0)))


class ManyStarts:
    """Small problems within a `box`. In the end each has `found` a point, with its `costs`.

    `linearised` gives `[J r]ᵀ·W·[J r]` at each point: the normal matrix, bordered by the way downhill, with the cost in
    the corner.
    """

    def __init__(self, starts: Array, box: Box | None, linearised: Callable[[Array], Array]) -> None:
        self._box, self._linearised = box, linearised
        self._here = self._trial = self._limited(starts)
        self._products = self._trial_products = linearised(self._here)
        self._numbers = np.arange(len(starts))
        self.found, self.costs = np.empty(starts.shape), np.empty(len(starts))

    def _limited(self, position: Array) -> Array:
        return position.copy() if self._box is None else np.clip(position, *self._box)

    @property
    def cost(self) -> Array:
        return self._products[:, -1, -1]

    def attempt(self, damping: Array) -> tuple[Array, Array]:
        normal, downhill = self._products[:, :-1, :-1], self._products[:, :-1, -1]
        ridge = (damping + RIDGE)[:, None]
        if self._box is not None:
            ridge = np.where(held_by_limits(self._here, downhill, *self._box), HOLDING_RIDGE, ridge)
        ridge = ridge * normal.trace(axis1=1, axis2=2)[:, None] + np.finfo(float).tiny
        step = np.linalg.solve(normal + ridge[..., None] * np.eye(normal.shape[1]), downhill[..., None])[..., 0]
        self._trial = self._limited(self._here + step)
        self._trial_products = self._linearised(self._trial)
        return (step * downhill).sum(axis=1), self._trial_products[:, -1, -1]

    def accept(self, better: Array) -> None:
        np.copyto(self._here, self._trial, where=better[:, None])
        np.copyto(self._products, self._trial_products, where=better[:, None, None])

    def retire(self, finished: Array) -> None:
        self.found[self._numbers], self.costs[self._numbers] = self._here, self.cost
        rest = np.flatnonzero(~finished)
        self._numbers, self._here, self._products = self._numbers[rest], self._here[rest], self._products[rest]
