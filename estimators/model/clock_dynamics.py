"""How a clock's correction x (m) runs on: it has a rate x′ and a constant ageing x″, and noise drives x and x′.

A coordinate of a moving node obeys the same law, with no ageing and with noise in its velocity alone.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim.log.site import Wander
from sim.utilities.arrays import Array


def transition(span: Any) -> tuple[tuple[Any, Any, Any], tuple[Any, Any, Any]]:
    """The factors of (x, x′, x″) that give x, and those that give x′, `span` seconds later."""
    return (1.0, span, span * span / 2), (0.0, 1.0, span)


def gained(phase: Any, rate: Any, span: Any) -> tuple[Any, Any, Any]:
    """The covariance (xx, xy, yy) that x and its rate y gain over a span, from white noise of these densities."""
    return phase * span + rate * span**3 / 3, rate * span**2 / 2, rate * span


def skew_of(excess: Array) -> Array:
    """The paper's ω for a clock whose x′/ν is `excess`; NaN if it would stand still or run backwards."""
    return np.asarray(1 / np.where(excess > -1, 1 + excess, np.nan))


@dataclass(frozen=True)
class Diffusion:
    """Wander in metres: the densities of white noise in x′ and in x″, and the spread of the constant x″."""

    phase: float = 0.0
    rate: float = 0.0
    ageing: float = 0.0

    @classmethod
    def of(cls, wander: Wander, speed: float) -> "Diffusion":
        rate = 2 * math.pi**2 * wander.random_walk_fm * speed**2
        return cls(wander.white_fm / 2 * speed**2, rate, wander.ageing_sigma * speed)

    def wander(self, speed: float) -> Wander:
        return Wander(
            white_fm=2 * self.phase / speed**2,
            random_walk_fm=self.rate / (2 * math.pi**2 * speed**2),
            ageing_sigma=self.ageing / speed,
        )

    def step(self, span: Any) -> tuple[Any, Any, Any]:
        return gained(self.phase, self.rate, span)

    def covariance(self, first: Array, second: Array) -> Array:
        """That of x at two times, if x and its rate were 0 at time 0."""
        earlier, apart = np.minimum(first, second), np.abs(first - second)
        own, with_rate, _ = self.step(earlier)
        return np.asarray(own + with_rate * apart + (self.ageing * first * second / 2) ** 2)

    def generalised_covariance(self, lag: Array) -> Array:
        """What stands for the covariance of x at two times, in any sum of x that cancels a straight line."""
        return np.asarray(-self.phase * lag / 2 + self.rate * lag**3 / 12)
